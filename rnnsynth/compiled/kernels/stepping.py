"""What the explicit and the implicit solver share: where a step ends, what error it may make, and its bookkeeping."""

import math

import numpy as np

from rnnsynth.compiled.arguments import (
    DIVERGED,
    FINISHED,
    ROW,
    RUNNING,
    STEPS,
    STOP,
    TIME,
    TRAILED,
    UNTIL,
    VERDICT,
    WRITTEN,
    Orbit,
    Task,
)
from rnnsynth.compiled.kernels.basics import inlined

_EPSILON = 2.0**-52
# Rounding shows in the error estimate at any step size. Unless more is allowed, the steps shrink without end.
_NOISE_ROOM = 5
# A state near zero may be the seed of later growth, so it is followed relative to its size, down to this share.
_SMALL = 1e-3


@inlined
def may_step(orbit: Orbit) -> bool:
    counts = orbit.counts
    return counts[VERDICT] == RUNNING and counts[STEPS] < counts[UNTIL] and counts[WRITTEN] < len(orbit.record)


@inlined
def smallest_step(task: Task, t: float) -> float:
    """A few roundings of the time. A jump in an input or in the field can only be crossed by such a step."""
    return 8 * _EPSILON * max(abs(t), _EPSILON * (task.times[-1] - task.times[0]))


@inlined
def step_end(task: Task, orbit: Orbit, h: float) -> float:
    """Steps of about h, but equal up to the next stop, so that the last is no sliver. None overfills the record."""
    counts, t = orbit.counts, orbit.clock[TIME]
    last_row = min(counts[ROW] + len(orbit.record) - counts[WRITTEN], len(task.times)) - 1
    target = min(task.stops[counts[STOP]], task.times[last_row])
    pieces = np.ceil((target - t) / max(h, smallest_step(task, t)))
    return target if pieces <= 1 else t + (target - t) / pieces


@inlined
def stage_time(task: Task, orbit: Orbit, time: float) -> float:
    """Just short of the next stop, where a held signal already has its next value."""
    stop = task.stops[orbit.counts[STOP]]
    return max(min(time, stop - _EPSILON * abs(stop)), orbit.clock[TIME])


@inlined
def allow(task: Task, y: np.ndarray, h: float, tolerance: float, inverse: np.ndarray) -> None:
    """One over each state's allowed error. A state far from zero is still followed on the scale of its range."""
    for i in range(len(y)):
        size, scale = abs(y[i]), task.scale[i]
        near = _SMALL * scale + size
        allowed = tolerance * (near if near < scale else scale) + 4 * _EPSILON * size
        inverse[i] = 1 / (allowed + _NOISE_ROOM * h * task.noise[i])


@inlined
def move(orbit: Orbit, change: np.ndarray) -> None:
    """y += change, by Kahan's compensated sum, which keeps rounding from piling up in the hidden units."""
    y, carry, beyond = orbit.y, orbit.carry, 0
    for i in range(len(y)):
        total = change[i] + carry[i]
        moved = y[i] + total
        carry[i], y[i] = total - (moved - y[i]), moved
        beyond += not abs(moved) <= orbit.limit[i]
    if beyond:
        orbit.counts[VERDICT] = DIVERGED


@inlined
def row_is_due(task: Task, orbit: Orbit, end: float) -> bool:
    counts = orbit.counts
    return counts[ROW] < len(task.times) and task.times[counts[ROW]] <= end


@inlined
def next_row(orbit: Orbit) -> int:
    """Its place in the record."""
    orbit.counts[ROW] += 1
    orbit.counts[WRITTEN] += 1
    return orbit.counts[WRITTEN] - 1


@inlined
def arrive(task: Task, orbit: Orbit, end: float) -> bool:
    """Set the clock, and mark the trail. True at a stop, beyond which the rate may be another."""
    counts, orbit.clock[TIME] = orbit.counts, end
    if counts[TRAILED] < len(orbit.trail):
        orbit.trail[counts[TRAILED], 0] = end
        for i in range(orbit.trail.shape[1] - 1):
            orbit.trail[counts[TRAILED], 1 + i] = orbit.y[i]
        counts[TRAILED] += 1
    if end < task.stops[counts[STOP]]:
        return False
    if counts[STOP] + 1 < len(task.stops):
        counts[STOP] += 1
    elif counts[VERDICT] == RUNNING:
        counts[VERDICT] = FINISHED
    return True


@inlined
def next_step(error: float, exponent: float, h: float, wanted: float) -> float:
    """The usual controller, 0.9 h error^exponent, within a fifth and six times h. An easy step that a stop cut short
    says nothing against the `wanted` length."""
    factor = min(max(0.9 * math.pow(error, exponent), 0.2), 6.0) if error < math.inf else 0.2
    return max(wanted, factor * h) if factor == 6.0 else factor * h
