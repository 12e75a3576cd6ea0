"""The noise of a stochastic system, in Itô's sense:

    dq = F(q, u) dt + G(q, u, t) dW

W is a vector of independent Wiener processes, the *sources*. G is sparse, and is held as a list of its entries.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rnnsynth.expressions.program import Program
from rnnsynth.expressions.switches import switch_times
from rnnsynth.systems.signals import Drive

ITO = -1  # in place of a source: the term is Itô's correction for a change of coordinates, and multiplies dt
TIME_COLUMN = -1  # among a term's `columns`. Time is put after a point's variables, so this index picks it


@dataclass(frozen=True)
class NoiseTerm:
    """The entry of G in the row `state` and the column `source`."""

    state: int
    source: int  # which of the independent Wiener processes, or ITO
    size: Program  # the entry's value
    columns: Sequence[int]  # where each variable of that program stands among the system's, or TIME_COLUMN

    @property
    def depends_on_time(self) -> bool:
        return self.size.depends_on([column == TIME_COLUMN for column in self.columns])

    @property
    def is_constant(self) -> bool:
        return not self.size.depends_on([True for _ in self.columns])

    def moved(self, places: Sequence[int]) -> "NoiseTerm":
        """Return the same term, where variable i of its equation has become variable places[i] of another."""
        columns = [TIME_COLUMN if column == TIME_COLUMN else places[column] for column in self.columns]
        return replace(self, state=places[self.state], columns=columns)


def source_count(terms: Sequence[NoiseTerm]) -> int:
    """Return how many Wiener processes the terms need."""
    last_source = max((term.source for term in terms), default=-1)
    return last_source + 1


def joined_noise(members: Sequence[Sequence[NoiseTerm]], places: Sequence[Sequence[int]]) -> tuple[NoiseTerm, ...]:
    """Return the noise of several equations as that of one. Each member keeps Wiener processes of its own.

    Variable i of member m is variable places[m][i] of the whole.
    """
    terms: list[NoiseTerm] = []
    for member_terms, member_places in zip(members, places):
        first_source = source_count(terms)
        for term in member_terms:
            source = ITO if term.source == ITO else first_source + term.source
            terms.append(replace(term.moved(member_places), source=source))
    return tuple(terms)


def noise_sizes(terms: Sequence[NoiseTerm], points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the terms' values (N, terms) at the points (N, variables) and their times (N,).

    A value that is undefined, as sqrt(x) is below zero, counts as zero.
    """
    points_with_time = np.column_stack([points, times])
    with np.errstate(all="ignore"):
        sizes = np.column_stack([term.size(points_with_time[:, term.columns]) for term in terms])
    return np.where(np.isnan(sizes), 0.0, sizes)


def noise_switches(terms: Sequence[NoiseTerm], drive: Drive, state: np.ndarray, start: float, end: float) -> np.ndarray:
    """Return the times at which a term of the noise jumps or has a corner, while the state (n,) stays as it is."""

    def variables_at(columns: Sequence[int], times: np.ndarray) -> np.ndarray:
        points = drive.points(times, np.tile(state, (len(times), 1)))
        return np.column_stack([points, times])[:, columns]

    switches = [np.empty(0)]
    for term in terms:
        switches.append(switch_times(term.size, start, end, partial(variables_at, term.columns)))
    return np.concatenate(switches)
