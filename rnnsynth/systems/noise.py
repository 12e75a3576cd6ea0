"""The noise of a stochastic system, dq = F dt + G(q, u, t) dW, in Itô's sense."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rnnsynth.expressions.program import Program
from rnnsynth.expressions.switches import switch_times
from rnnsynth.systems.signals import Drive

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

    def moved(self, places: Sequence[int]) -> "NoiseTerm":
        """The same term, where variable i of its equation has become variable places[i] of another."""
        columns = [-1 if column == -1 else places[column] for column in self.columns]
        return replace(self, state=places[self.state], columns=columns)


def source_count(terms: Sequence[NoiseTerm]) -> int:
    return 1 + max((term.source for term in terms), default=-1)


def joined_noise(members: Sequence[Sequence[NoiseTerm]], places: Sequence[Sequence[int]]) -> tuple[NoiseTerm, ...]:
    """The noise of several equations as that of one. Each keeps Wiener processes of its own."""
    terms: list[NoiseTerm] = []
    for member, own_places in zip(members, places):
        first_source = source_count(terms)
        for term in member:
            source = ITO if term.source == ITO else first_source + term.source
            terms.append(replace(term.moved(own_places), source=source))
    return tuple(terms)


def noise_sizes(terms: Sequence[NoiseTerm], points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(N, terms), at points (N, variables). One that is undefined, as sqrt(x) is below zero, counts as zero."""
    timed = np.column_stack([points, times])
    with np.errstate(all="ignore"):
        sizes = np.column_stack([term.size(timed[:, term.columns]) for term in terms])
    return np.where(np.isnan(sizes), 0.0, sizes)


def noise_switches(terms: Sequence[NoiseTerm], drive: Drive, state: np.ndarray, start: float, end: float) -> np.ndarray:
    """The times at which a term of the noise jumps or has a corner, while the state (n,) stays as it is."""

    def variables(columns: Sequence[int], times: np.ndarray) -> np.ndarray:
        points = drive.points(times, np.tile(state, (len(times), 1)))
        return np.column_stack([points, times])[:, columns]

    switches = [switch_times(term.size, start, end, partial(variables, term.columns)) for term in terms]
    return np.concatenate([np.empty(0), *switches])
