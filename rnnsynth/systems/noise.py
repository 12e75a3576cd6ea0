"""The noise of a stochastic system, dq = F dt + G(q, u, t) dW, in Itô's sense."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rnnsynth.expressions.program import Program

ITO = -1  # in place of a source: the term is Itô's correction for a change of coordinates, and multiplies dt


@dataclass(frozen=True)
class NoiseTerm:
    """One entry of G."""

    state: int
    source: int  # which of the independent Wiener processes, or ITO
    size: Program
    columns: Sequence[int]  # of its variables among the system's; -1 is time

    @property
    def depends_on_time(self) -> bool:
        return self.size.depends_on([column == -1 for column in self.columns])

    @property
    def is_constant(self) -> bool:
        return not self.size.depends_on([True] * len(self.columns))


def source_count(terms: Sequence[NoiseTerm]) -> int:
    return 1 + max((term.source for term in terms), default=-1)


def noise_sizes(terms: Sequence[NoiseTerm], points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(N, terms), at points (N, variables). One that is undefined, as sqrt(x) is below zero, counts as zero."""
    timed = np.column_stack([points, times])
    with np.errstate(all="ignore"):
        sizes = np.column_stack([term.size(timed[:, term.columns]) for term in terms])
    return np.where(np.isnan(sizes), 0.0, sizes)
