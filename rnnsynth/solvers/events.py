"""The one hook for events: every solver stops exactly at each, and starts anew from the values after it.

A row at an event's time holds the values after the event.
"""

from typing import NamedTuple

import numpy as np

from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.solvers.failures import FailureLog, OrbitFailure
from rnnsynth.solvers.flow import Advance, FailureCause, Observer, Solution, Spikes
from rnnsynth.systems.signals import Jumps


class _DueJump(NamedTuple):
    number: int  # its index among the flow's jumps
    time: float


def across_events(advance: Advance, jumps: Jumps, starts: np.ndarray, times: np.ndarray, observe: Observer) -> Solution:
    """Follow the starts (orbits, d) through the times, by `advance` between two events and by `jumps` at each.

    The starts are the values after any events at the first of the times.
    """
    due_jumps = _due_jumps(jumps, times)
    if not due_jumps:
        return advance(starts, times)

    orbits = _InterruptedOrbits(advance, starts, times, observe)
    for jump in due_jumps:
        orbits.follow_to(jump.time)
        orbits.jump_to(jumps.apply(jump.number, orbits.y))
        if all(orbits.failures.messages):
            return orbits.solution()
    orbits.follow_to(times[-1])
    return orbits.solution()


def _due_jumps(jumps: Jumps, times: np.ndarray) -> list[_DueJump]:
    """Return the jumps after the first of the times, up to and with the last.

    A jump that rounding has put just after a row is moved onto that row, which then holds the values after it.
    """
    earliest = jumps.times * (1 - SAME_TIME)
    next_rows = np.searchsorted(times, earliest).clip(max=len(times) - 1)
    row_times = times[next_rows]
    is_on_a_row = (earliest <= row_times) & (row_times <= jumps.times)
    jump_times = np.where(is_on_a_row, row_times, jumps.times)

    is_due = (jump_times > times[0]) & (jump_times <= times[-1])
    return [_DueJump(int(number), float(jump_times[number])) for number in np.flatnonzero(is_due)]


class _InterruptedOrbits:
    """Orbits that are followed from one event to the next. `y` (orbits, d) holds them at the time `now`."""

    def __init__(self, advance: Advance, starts: np.ndarray, times: np.ndarray, observe: Observer) -> None:
        self.advance = advance
        self.times = times
        self.observe = observe
        self.y = starts
        self.now = times[0]

        first_rows = observe(starts)
        self.record = np.full((len(starts), len(times), first_rows.shape[1]), np.nan)
        self.record[:, 0] = first_rows
        self.failures = FailureLog(len(starts))
        self.stiff = False
        self.operations = 0.0
        self.spikes_by_stretch: list[list[Spikes]] = []

    def follow_to(self, end: float) -> None:
        """Follow the orbits up to that time, and record the rows on the way. One that has failed goes on as NaN."""
        if end == self.now:
            return
        first_row, end_row = np.searchsorted(self.times, [self.now, end], "right")
        stretch_times = np.unique([self.now, *self.times[first_row:end_row], end])
        stretch = self.advance(self.y, stretch_times)
        assert stretch.ends is not None

        # The stretch's own first row is its start, and its last may be an event that lies on no row.
        self.record[:, first_row:end_row] = stretch.states[:, 1 : 1 + end_row - first_row]
        for orbit, message in enumerate(stretch.failures):
            if message:
                self.failures.note(orbit, OrbitFailure(message, stretch.causes.get(orbit, FailureCause.OTHER)))
        self.stiff = self.stiff or stretch.stiff
        self.operations += stretch.operations
        if stretch.spikes:
            self.spikes_by_stretch.append(stretch.spikes)

        has_failed = np.array([message is not None for message in self.failures.messages])
        self.y = np.where(has_failed[:, None], np.nan, stretch.ends)
        self.now = end

    def jump_to(self, y: np.ndarray) -> None:
        """Set the orbits to their values (orbits, d) after an event at the present time."""
        self.y = y
        is_finite = np.isfinite(y).all(axis=1)
        for orbit in np.flatnonzero(~is_finite).tolist():
            self.failures.note(orbit, OrbitFailure(f"has no finite value after the event at t = {self.now:.6g}"))

        row = np.searchsorted(self.times, self.now)
        if row < len(self.times) and self.times[row] == self.now:
            self.record[:, row] = self.observe(y)

    def solution(self) -> Solution:
        spikes = [Spikes.joined(stretches) for stretches in zip(*self.spikes_by_stretch)]
        return Solution(
            states=self.record,
            failures=self.failures.messages,
            causes=self.failures.causes,
            stiff=self.stiff,
            operations=self.operations,
            spikes=spikes or None,
            ends=self.y,
        )
