"""The true orbit's own event loop. A network's events are carried out by other code, which this one checks.

The values y hold the states and then the parameters that events set, so an event is a plain assignment to y. A run is
cut into segments at the times of these changes, and a solver follows each segment on its own.
"""

import bisect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.solvers.flow import Solution
from rnnsynth.systems.events import Event, Occurrence, instants
from rnnsynth.systems.signals import Signal, value_at

_JUST_BEFORE = 1 - 1e-15  # times an event's time: where an input that steps there still has its old value

Change = tuple[float, Callable[[np.ndarray], np.ndarray]]  # a time, and what then becomes of y (orbits, d)

# A solver for one segment. It is given y (orbits, d) at the first of the times, those times (T,), and which orbits
# (orbits,) have not failed. Its solution holds only those.
SegmentSolver = Callable[[np.ndarray, np.ndarray, np.ndarray], Solution]


class Assignments:
    """The events of one run, as changes of y. It remembers earlier values of y, so it serves that run alone."""

    def __init__(self, names: Sequence[str], signals: Mapping[str, Signal]) -> None:
        """The `names` are those of y's columns. The `signals` give every other variable that an event may use."""
        self.columns = {name: column for column, name in enumerate(names)}
        self.signals = signals
        self.instant_times: list[float] = []  # of the instants so far
        self.values_before: list[np.ndarray] = []  # y just before each of them

    def changes(self, events: tuple[Event, ...], duration: float) -> list[Change]:
        """Return one change for each instant up to the duration. They must be applied in order."""
        return [(instant[0].time, partial(self._carry_out, instant)) for instant in instants(events, duration)]

    def _carry_out(self, instant: list[Occurrence], y: np.ndarray) -> np.ndarray:
        """Return y (orbits, d) after the occurrences of one instant. Each sees what those before it have set."""
        self.instant_times.append(instant[0].time)
        self.values_before.append(y)

        for occurrence in instant:
            event = occurrence.event
            if event.from_trigger:
                arguments = self._arguments(event, self._values_at_trigger(occurrence), occurrence.triggered)
            else:
                arguments = self._arguments(event, y, occurrence.time)

            y = y.copy()
            for target, name in enumerate(event.targets):
                with np.errstate(all="ignore"):
                    y[:, self.columns[name]] = event.program(target)(arguments)[:, 0]
        return y

    def _values_at_trigger(self, occurrence: Occurrence) -> np.ndarray:
        """Return y as it was just before the first instant since the trigger.

        If the event has waited, it reads only parameters, and they have not changed between two instants.
        """
        first_since = bisect.bisect_left(self.instant_times, occurrence.triggered * (1 - SAME_TIME))
        return self.values_before[min(first_since, len(self.instant_times) - 1)]

    def _arguments(self, event: Event, y: np.ndarray, time: float) -> np.ndarray:
        """Return what the event's values depend on, (orbits, variables + 1), with t last."""
        arguments = np.full((len(y), len(event.variables) + 1), time)
        for column, name in enumerate(event.variables):
            if name in self.columns:
                arguments[:, column] = y[:, self.columns[name]]
            else:
                arguments[:, column] = value_at(self.signals[name], time * _JUST_BEFORE)
        return arguments


@dataclass(frozen=True)
class SegmentedSolution:
    """The values y of a run, put together from all its segments."""

    values: np.ndarray  # (orbits, times, d); NaN after a failure
    failures: list[str | None]  # why each orbit has failed, if it has
    operations: float  # about how many the solvers took
    calls: int  # of a solver


@dataclass(frozen=True)
class _RunSegment:
    """The part of a run from one change to the next."""

    change: Callable[[np.ndarray], np.ndarray] | None  # what happens at its beginning. The first has none
    begin: float
    end: float
    rows: slice  # those of the run's times that it gives the values for


def across_changes(
    solve: SegmentSolver, starts: np.ndarray, times: np.ndarray, changes: Sequence[Change]
) -> SegmentedSolution:
    """Follow the starts (orbits, d) from t = 0, which comes before any change at that time.

    A row at a change's time holds the values after it, and so does a row that rounding has put just before it.
    """
    values = np.full((len(starts), len(times), starts.shape[1]), np.nan)
    failures: list[str | None] = [None] * len(starts)
    operations = 0.0
    calls = 0

    y = starts
    for segment in _segments(times, changes):
        if segment.change is not None:
            y = segment.change(y)
            for orbit in np.flatnonzero(~np.isfinite(y).all(axis=1)):
                if not failures[orbit]:
                    failures[orbit] = f"has no finite value after the event at t = {segment.begin:.6g}"

        is_alive = np.array([failure is None for failure in failures])
        if not is_alive.any():
            break
        if segment.begin == segment.end:
            values[is_alive, segment.rows] = y[is_alive, None]
            continue

        row_times = times[segment.rows].clip(segment.begin, segment.end)
        grid = np.unique(np.concatenate([[segment.begin], row_times, [segment.end]]))
        solution = solve(y, grid, is_alive)
        operations += solution.operations
        calls += 1

        values[is_alive, segment.rows] = solution.states[:, np.searchsorted(grid, row_times)]
        for orbit, failure in zip(np.flatnonzero(is_alive), solution.failures):
            failures[orbit] = failure
        y = np.full(y.shape, np.nan)
        y[is_alive] = solution.states[:, -1]

    return SegmentedSolution(values=values, failures=failures, operations=operations, calls=calls)


def _segments(times: np.ndarray, changes: Sequence[Change]) -> list[_RunSegment]:
    """Return the run from 0 to the last of the times, cut at each change. Changes at one time keep their order."""
    run_end = float(times[-1])
    due = [(time, apply) for time, apply in changes if time * (1 - SAME_TIME) <= run_end]
    due.sort(key=lambda change: change[0])
    change_times = [time for time, _ in due]

    # Segment i lies between the edges i and i + 1.
    edges = [0.0, *(min(time, run_end) for time in change_times), run_end]
    rows_of_changes = np.searchsorted(times, [time * (1 - SAME_TIME) for time in change_times])
    row_edges = [0, *rows_of_changes, len(times)]

    segments = []
    for index, change in enumerate([None, *(apply for _, apply in due)]):
        rows = slice(row_edges[index], row_edges[index + 1])
        segments.append(_RunSegment(change=change, begin=edges[index], end=edges[index + 1], rows=rows))
    return segments
