"""The one hook for events: every solver stops exactly at each, and starts anew from the values after it."""

import numpy as np

from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.solvers.flow import Advance, Observer, Solution, Spikes
from rnnsynth.systems.signals import Jumps


def _moments(jumps: Jumps, times: np.ndarray) -> list[tuple[int, float]]:
    """The events after the first of the times, up to the last. One that rounding has put just after a row is moved
    onto it, since a row at an event's time holds the values after the event."""
    rows = times[np.searchsorted(times, jumps.times * (1 - SAME_TIME)).clip(max=len(times) - 1)]
    moments = np.where((rows <= jumps.times) & (rows >= jumps.times * (1 - SAME_TIME)), rows, jumps.times)
    due = np.flatnonzero((moments > times[0]) & (moments <= times[-1]))
    return list(zip(due.tolist(), moments[due].tolist()))


class _Run:
    """Orbits that are followed from one event to the next."""

    def __init__(self, advance: Advance, starts: np.ndarray, times: np.ndarray, observe: Observer) -> None:
        self.advance, self.times, self.observe, self.y, self.now = advance, times, observe, starts, times[0]
        first = observe(starts)
        self.record = np.full((len(starts), len(times), first.shape[1]), np.nan)
        self.record[:, 0] = first
        self.failures: list[str | None] = [None] * len(starts)
        self.stiff, self.operations, self.spikes = False, 0.0, list[list[Spikes]]()

    def follow_to(self, end: float) -> None:
        if end == self.now:
            return
        rows = slice(*np.searchsorted(self.times, [self.now, end], "right"))
        part = self.advance(self.y, np.unique([self.now, *self.times[rows], end]))
        assert part.ends is not None
        self.record[:, rows] = part.states[:, 1 : 1 + rows.stop - rows.start]
        self.failures = [old or new for old, new in zip(self.failures, part.failures)]
        self.y, self.now = np.where([[bool(each)] for each in self.failures], np.nan, part.ends), end
        self.stiff, self.operations = self.stiff or part.stiff, self.operations + part.operations
        self.spikes += [part.spikes] if part.spikes else []

    def jump_to(self, y: np.ndarray) -> None:
        complaint, self.y = f"has no finite value after the event at t = {self.now:.6g}", y
        self.failures = [old or (None if np.isfinite(row).all() else complaint) for old, row in zip(self.failures, y)]
        if (row := np.searchsorted(self.times, self.now)) < len(self.times) and self.times[row] == self.now:
            self.record[:, row] = self.observe(y)

    @property
    def solution(self) -> Solution:
        spikes = [Spikes(*map(np.concatenate, zip(*parts))) for parts in zip(*self.spikes)]
        return Solution(self.record, self.failures, self.stiff, self.operations, spikes or None, self.y)


def across_events(advance: Advance, jumps: Jumps, starts: np.ndarray, times: np.ndarray, observe: Observer) -> Solution:
    """The starts are the values after any events at the first of the times."""
    if not (moments := _moments(jumps, times)):
        return advance(starts, times)
    run = _Run(advance, starts, times, observe)
    for index, moment in moments:
        run.follow_to(moment)
        run.jump_to(jumps.apply(index, run.y))
        if all(run.failures):
            return run.solution
    run.follow_to(times[-1])
    return run.solution
