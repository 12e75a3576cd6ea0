"""What the explicit and the implicit solver share: where a step ends, what error it may make, and its bookkeeping."""

import math

import numpy as np

from rnnsynth.compiled.arguments import (
    DIVERGED,
    FINISHED,
    NEXT_ROW,
    NEXT_STOP,
    RECORDED,
    RUNNING,
    STATUS,
    STEP_LIMIT,
    STEPS,
    TIME,
    TRAIL_LENGTH,
    OrbitState,
    SolverTask,
)
from rnnsynth.compiled.kernels.basics import inlined

_EPSILON = 2.0**-52
_SMALLEST_STEP = 8 * _EPSILON  # of the time. A shorter step would be mostly rounding
_STATE_ROUNDING = 4 * _EPSILON  # of a state's size: an error that is allowed at any tolerance
# Rounding in a rate shows in the error estimate at any step size. Unless this many times as much is allowed, the steps
# shrink without end.
_NOISE_ALLOWANCE = 5
# A state near zero may be the seed of later growth, so it is followed relative to its size, down to this share of its
# scale.
_SMALLEST_SHARE = 1e-3

# The controller of the step size (Hairer, Nørsett & Wanner 1993, section II.4).
_SAFETY = 0.9  # it aims this far below the longest step that would pass, so that few are rejected
_LEAST_FACTOR = 0.2  # one error estimate may change the step only within these factors
_GREATEST_FACTOR = 6.0


@inlined
def may_step(orbit: OrbitState) -> bool:
    """Return whether the kernel may try another step before it returns to Python."""
    counts = orbit.counts
    return counts[STATUS] == RUNNING and counts[STEPS] < counts[STEP_LIMIT] and counts[RECORDED] < len(orbit.record)


@inlined
def _smallest_step(task: SolverTask, t: float) -> float:
    """Return a few roundings of the time. At t = 0, a rounding of the duration stands in for the time."""
    duration = task.times[-1] - task.times[0]
    return _SMALLEST_STEP * max(abs(t), _EPSILON * duration)


@inlined
def cannot_shrink(task: SolverTask, t: float, h: float) -> bool:
    """Return whether a step is too short to be split, so that it must be taken whatever its error.

    A jump in an input or in the field can only be crossed by such a step.
    """
    return h <= 2 * _smallest_step(task, t)


@inlined
def step_end(task: SolverTask, orbit: OrbitState, h: float) -> float:
    """Return the time at which a step of about h should end.

    The steps up to the next stop are made equal, so that the last is no sliver. None passes more output times than the
    record has room for.
    """
    counts = orbit.counts
    t = orbit.clock[TIME]
    free_rows = len(orbit.record) - counts[RECORDED]
    last_row = min(counts[NEXT_ROW] + free_rows, len(task.times)) - 1
    target = min(task.stops[counts[NEXT_STOP]], task.times[last_row])

    steps_to_target = np.ceil((target - t) / max(h, _smallest_step(task, t)))
    if steps_to_target <= 1:
        return target
    return t + (target - t) / steps_to_target


@inlined
def stage_time(task: SolverTask, orbit: OrbitState, time: float) -> float:
    """Return the time, kept just short of the next stop, at which a held signal already has its next value."""
    stop = task.stops[orbit.counts[NEXT_STOP]]
    just_before_stop = stop - _EPSILON * abs(stop)
    return max(min(time, just_before_stop), orbit.clock[TIME])


@inlined
def set_error_weights(task: SolverTask, y: np.ndarray, h: float, weights: np.ndarray) -> None:
    """Set each state's weight to one over the error that it is allowed in a step of length h.

    The tolerance is relative to the state's size, but never to more than its scale. So a state far from zero is still
    followed on the scale of its range.
    """
    for i in range(len(y)):
        size = abs(y[i])
        scale = task.scale[i]
        floored_size = _SMALLEST_SHARE * scale + size
        reference = floored_size if floored_size < scale else scale
        allowed = task.tolerance * reference + _STATE_ROUNDING * size
        weights[i] = 1 / (allowed + _NOISE_ALLOWANCE * h * task.noise[i])


@inlined
def move(orbit: OrbitState, change: np.ndarray) -> None:
    """Add the change to y, and note if the orbit has diverged.

    Kahan's compensated sum keeps rounding from piling up in the hidden units.
    """
    y = orbit.y
    carry = orbit.carry
    diverged_states = 0  # a count, since a loop with a jump would not be vectorised
    for i in range(len(y)):
        total = change[i] + carry[i]
        moved = y[i] + total
        carry[i] = total - (moved - y[i])
        y[i] = moved
        diverged_states += not abs(moved) <= orbit.limit[i]
    if diverged_states:
        orbit.counts[STATUS] = DIVERGED


@inlined
def row_is_due(task: SolverTask, orbit: OrbitState, end: float) -> bool:
    """Return whether the next output time lies within the step that ends at `end`."""
    row = orbit.counts[NEXT_ROW]
    return row < len(task.times) and task.times[row] <= end


@inlined
def claim_row(orbit: OrbitState) -> int:
    """Count the next output time as recorded, and return its place in the record."""
    orbit.counts[NEXT_ROW] += 1
    orbit.counts[RECORDED] += 1
    return orbit.counts[RECORDED] - 1


@inlined
def arrive(task: SolverTask, orbit: OrbitState, end: float) -> bool:
    """Set the clock to the end of an accepted step, and extend the trail.

    Return whether the step ends at a stop, beyond which the rate may be another.
    """
    counts = orbit.counts
    orbit.clock[TIME] = end

    place = counts[TRAIL_LENGTH]
    if place < len(orbit.trail):
        orbit.trail[place, 0] = end
        for i in range(orbit.trail.shape[1] - 1):
            orbit.trail[place, 1 + i] = orbit.y[i]
        counts[TRAIL_LENGTH] += 1

    if end < task.stops[counts[NEXT_STOP]]:
        return False
    if counts[NEXT_STOP] + 1 < len(task.stops):
        counts[NEXT_STOP] += 1
    elif counts[STATUS] == RUNNING:
        counts[STATUS] = FINISHED
    return True


@inlined
def next_step(error: float, exponent: float, h: float, wanted: float) -> float:
    """Return the length of the next step, about h error^exponent, after one of length h with that relative error.

    `wanted` is the length that this step should have had. An easy step that a stop cut short says nothing against it.
    """
    if error < math.inf:
        factor = min(max(_SAFETY * math.pow(error, exponent), _LEAST_FACTOR), _GREATEST_FACTOR)
    else:
        factor = _LEAST_FACTOR
    if factor == _GREATEST_FACTOR:
        return max(wanted, factor * h)
    return factor * h
