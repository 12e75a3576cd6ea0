"""DOP853 with its dense output (Hairer, Nørsett & Wanner 1993, sections II.5 and II.6), on one orbit."""

import math

import numpy as np

from rnnsynth.compiled.arguments import DIVERGED, ROW, STEP, STEPS, TIME, VERDICT, Explicit, Orbit, Task
from rnnsynth.compiled.kernels import stepping
from rnnsynth.compiled.kernels.basics import copy, evaluate, fill, inlined, kernel, summing

_MARGIN = 3  # on the error that a step aims for. Without it, over a tenth of the steps fail on Lorenz's orbits
_END, _ESTIMATES, _DENSE = 12, 16, 18  # rows of the weights


@kernel
def _combine(method: Explicit, row: int, h: float, out: np.ndarray) -> None:
    """out = h Σ_j weight_j slope_j, four stages to a pass."""
    weights, used, slopes = method.weights[row], method.used[row], method.slopes
    if weights[0] == 0:
        fill(out, 0.0)
    for j in range(0, len(weights), 4):
        if weights[j] == 0:
            break
        a, b, c, d = slopes[used[j]], slopes[used[j + 1]], slopes[used[j + 2]], slopes[used[j + 3]]
        wa, wb, wc, wd = h * weights[j], h * weights[j + 1], h * weights[j + 2], h * weights[j + 3]
        if j:
            for i in range(len(out)):
                out[i] += (wa * a[i] + wb * b[i]) + (wc * c[i] + wd * d[i])
        else:  # which spares a pass that clears it
            for i in range(len(out)):
                out[i] = (wa * a[i] + wb * b[i]) + (wc * c[i] + wd * d[i])


@kernel
def _stages(task: Task, orbit: Orbit, method: Explicit, first: int, end: int, h: float) -> None:
    point, y = method.work[0], method.work[3]
    copy(orbit.y, y[: len(orbit.y)])
    for stage in range(first, end):
        _combine(method, stage, h, point)
        for i in range(len(point)):
            point[i] += y[i]
        time = stepping.stage_time(task, orbit, orbit.clock[TIME] + method.nodes[stage] * h)
        evaluate(task.rate, time, point, method.slopes[stage])


@summing
def _squares(values: np.ndarray, weights: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += (values[i] * weights[i]) ** 2
    return total


@inlined
def _error(task: Task, orbit: Orbit, method: Explicit, h: float) -> float:
    """The estimates of orders 5 and 3, blended to behave like one of order 8. At most 1 is acceptable."""
    estimate, weights = method.work[0], method.work[2]
    stepping.allow(task, orbit.y, _MARGIN * h, task.tolerance, weights)  # no step could win a margin over rounding
    _combine(method, _ESTIMATES, h, estimate)
    fifth = _squares(estimate, weights)
    _combine(method, _ESTIMATES + 1, h, estimate)
    blend = (fifth + 0.01 * _squares(estimate, weights)) * len(orbit.y)
    if not blend < math.inf:  # an overflow here would make a wild step look flawless
        return math.inf
    return fifth / math.sqrt(blend + 1e-300)


@inlined
def _interpolate(task: Task, orbit: Orbit, method: Explicit, change: np.ndarray, h: float, end: float) -> None:
    """Record every row that is due within the step, from its polynomial of degree 7."""
    kept, terms = orbit.record.shape[1], method.work[4:]
    first, last = method.slopes[0], method.slopes[_END]
    if task.times[orbit.counts[ROW]] < end:  # at the end itself these terms drop out
        _stages(task, orbit, method, _END + 1, len(method.nodes), h)
        for k in range(4):
            _combine(method, _DENSE + k, h, terms[k, :kept])
    while stepping.row_is_due(task, orbit, end):
        x = (task.times[orbit.counts[ROW]] - orbit.clock[TIME]) / h
        row, rest = orbit.record[stepping.next_row(orbit)], 1 - x
        for i in range(kept):
            high = terms[0, i] + x * (terms[1, i] + rest * (terms[2, i] + x * terms[3, i]))
            bend = h * first[i] - change[i] + x * (2 * change[i] - h * (first[i] + last[i]) + rest * high)
            row[i] = orbit.y[i] + (orbit.carry[i] + (x * (change[i] + rest * bend) if rest else change[i]))


@kernel
def advance(task: Task, orbit: Orbit, method: Explicit) -> None:
    change, known = method.work[1], False  # whether slope 0 is the rate at the current state
    while stepping.may_step(orbit):
        orbit.counts[STEPS] += 1
        t = orbit.clock[TIME]
        end = stepping.step_end(task, orbit, orbit.clock[STEP])
        h = end - t
        _stages(task, orbit, method, int(known), _END, h)
        error, forced, known = _error(task, orbit, method, h), h <= 2 * stepping.smallest_step(task, t), True
        orbit.clock[STEP] = stepping.next_step(error * _MARGIN, -1 / 8, h, orbit.clock[STEP])
        if forced and not error < math.inf:
            orbit.counts[VERDICT] = DIVERGED
        elif forced or error <= 1:
            _combine(method, _END, h, change)
            _stages(task, orbit, method, _END, _END + 1, h)
            if stepping.row_is_due(task, orbit, end):
                _interpolate(task, orbit, method, change, h, end)
            stepping.move(orbit, change)
            copy(method.slopes[_END], method.slopes[0])
            known = not stepping.arrive(task, orbit, end)
