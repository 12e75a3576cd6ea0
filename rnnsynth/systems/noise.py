"""The noise of a stochastic system, dq = F dt + G(q, u, t) dW, in Itô's sense."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rnnsynth.expressions.program import Program


@dataclass(frozen=True)
class NoiseTerm:
    """One entry of G."""

    state: int
    source: int  # which of the independent Wiener processes
    size: Program
    columns: Sequence[int]  # of its variables among the system's; -1 is time


def source_count(terms: Sequence[NoiseTerm]) -> int:
    return 1 + max((term.source for term in terms), default=-1)


def kicks(terms: Sequence[NoiseTerm], size: int, points: np.ndarray, time: float, wiener: np.ndarray) -> np.ndarray:
    """G dW: points (N, variables) and increments (N, sources) -> (N, size).

    Where a term is undefined, as sqrt(x) is once a step has crossed zero, it counts as zero.
    """
    timed, total = np.column_stack([points, np.full(len(points), time)]), np.zeros((len(points), size))
    for term in terms:
        total[:, term.state] += np.nan_to_num(term.size(timed[:, term.columns])[:, 0]) * wiener[:, term.source]
    return total
