"""The true orbit's own event loop. A network's events are carried out by other code, which this one checks.

The values y hold the states and then the parameters that events set, so an event is a plain assignment to y.
"""

import bisect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.solvers.flow import Solution
from rnnsynth.systems.events import Event, Occurrence, instants
from rnnsynth.systems.signals import Signal

_JUST_BEFORE = 1 - 1e-15  # times an event's time: where an input that steps there still has its old value

Change = tuple[float, Callable[[np.ndarray], np.ndarray]]  # a time, and what then becomes of y (orbits, d)
# A solver between two changes: from y (orbits, d) at the first of the times. It is told which orbits are still whole.
Between = Callable[[np.ndarray, np.ndarray, np.ndarray], Solution]


class Assignments:
    """The events of one run, as changes of y."""

    def __init__(self, names: Sequence[str], signals: Mapping[str, Signal]) -> None:
        """`names` are those of y's columns. The `signals` give every other variable that an event may use."""
        self.columns = {name: column for column, name in enumerate(names)}
        self.signals = signals
        self.times: list[float] = []  # of the instants so far
        self.earlier: list[np.ndarray] = []  # y just before each

    def changes(self, events: tuple[Event, ...], duration: float) -> list[Change]:
        def change(instant: list[Occurrence]) -> Change:
            return instant[0].time, lambda y: self._carry_out(instant, y)

        return [change(instant) for instant in instants(events, duration)]

    def _carry_out(self, instant: list[Occurrence], y: np.ndarray) -> np.ndarray:
        self.times.append(instant[0].time)
        self.earlier.append(y)
        for event, triggered, time in instant:
            if event.from_trigger:
                # Only parameters are read this far back, and they have not changed between two instants.
                first_since = bisect.bisect_left(self.times, triggered * (1 - SAME_TIME))
                arguments = self._arguments(event, self.earlier[min(first_since, len(self.times) - 1)], triggered)
            else:
                arguments = self._arguments(event, y, time)
            y = y.copy()
            for target, name in enumerate(event.targets):
                with np.errstate(all="ignore"):
                    y[:, self.columns[name]] = event.program(target)(arguments)[:, 0]
        return y

    def _arguments(self, event: Event, y: np.ndarray, time: float) -> np.ndarray:
        """(orbits, variables + 1): what the event's values depend on, with t last."""
        arguments = np.full((len(y), len(event.variables) + 1), time)
        for column, name in enumerate(event.variables):
            if name in self.columns:
                arguments[:, column] = y[:, self.columns[name]]
            else:
                arguments[:, column] = self.signals[name](np.array([time * _JUST_BEFORE]))[0]
        return arguments


@dataclass(frozen=True)
class Followed:
    values: np.ndarray  # (orbits, times, d); NaN after a failure
    failures: list[str | None]
    operations: float  # about how many the solvers took
    calls: int  # of a solver


def across_changes(between: Between, starts: np.ndarray, times: np.ndarray, changes: Sequence[Change]) -> Followed:
    """Follow the (orbits, d) starts from t = 0, which comes before any change at that time.

    A row at a change's time holds the values after it, and so does a row that rounding has put just before it.
    """
    end = float(times[-1])
    due = sorted((change for change in changes if change[0] * (1 - SAME_TIME) <= end), key=lambda change: change[0])
    begins = [0.0, *(min(time, end) for time, _ in due)]
    first_rows = [0, *np.searchsorted(times, [time * (1 - SAME_TIME) for time, _ in due]), len(times)]

    values = np.full((len(starts), len(times), starts.shape[1]), np.nan)
    failures: list[str | None] = [None] * len(starts)
    y, operations, calls = starts, 0.0, 0
    for segment, (begin, finish) in enumerate(zip(begins, [*begins[1:], end])):
        if segment > 0:
            y = due[segment - 1][1](y)
            for orbit in np.flatnonzero(~np.isfinite(y).all(axis=1)):
                failures[orbit] = failures[orbit] or f"has no finite value after the event at t = {begin:.6g}"
        whole = np.array([failure is None for failure in failures])
        if not whole.any():
            break
        rows = slice(first_rows[segment], first_rows[segment + 1])
        if finish == begin:
            values[whole, rows] = y[whole, None]
            continue
        wanted = times[rows].clip(begin, finish)
        grid = np.unique(np.concatenate([[begin], wanted, [finish]]))
        solution = between(y, grid, whole)
        values[whole, rows] = solution.states[:, np.searchsorted(grid, wanted)]
        y = np.full(y.shape, np.nan)
        y[whole] = solution.states[:, -1]
        for orbit, failure in zip(np.flatnonzero(whole), solution.failures):
            failures[orbit] = failure
        operations += solution.operations
        calls += 1
    return Followed(values, failures, operations, calls)
