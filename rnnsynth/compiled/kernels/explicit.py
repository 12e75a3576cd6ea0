"""DOP853 with its dense output (Hairer, Nørsett & Wanner 1993, sections II.5 and II.6), on one orbit.

A step of length h from (t, y) has the stages

    k_i = f(t + c_i h, y + h Σ_j a_ij k_j),        i = 0, ..., 11

and changes y by Δ = h Σ_j b_j k_j. Stage 12 is the rate at the step's end, which is also stage 0 of the next step.
Stages 13 to 15 are computed only if an output time lies within the step. `solvers/tableau.py` has the coefficients.
"""

import math

import numpy as np

from rnnsynth.compiled.arguments import (
    DIVERGED,
    NEXT_ROW,
    NEXT_STEP,
    STATUS,
    STEPS,
    TIME,
    ExplicitMethod,
    OrbitState,
    SolverTask,
)
from rnnsynth.compiled.kernels import stepping
from rnnsynth.compiled.kernels.basics import copy, evaluate, fill, inlined, kernel, summing

_ORDER = 8
# A step aims for an error this many times below the allowed one. Without that, over a tenth of the steps fail on
# Lorenz's orbits.
_MARGIN = 3
_THIRD_ORDER_WEIGHT = 0.01  # in the blend of the two error estimates, as Hairer et al. have it
_TINY = 1e-300  # keeps a step without any error from dividing 0 by 0

# The rows of ExplicitMethod.weights. Those before _FIFTH_ORDER belong to the stages.
_END = 12  # the stage at the step's end, whose weights are the b_j
_FIFTH_ORDER = 16
_THIRD_ORDER = 17
_DENSE = 18  # the first of _DENSE_TERMS rows
_DENSE_TERMS = 4

# The rows of ExplicitMethod.work.
_SUM = 0  # a stage's state, or an error estimate
_CHANGE = 1
_ERROR_WEIGHTS = 2
_PADDED_Y = 3
_HIGH_TERMS = 4  # the first of _DENSE_TERMS rows


@kernel
def _combine(method: ExplicitMethod, row: int, h: float, out: np.ndarray) -> None:
    """Set out = h Σ_j w_j k_j, for that row w of the weights. Each pass over `out` takes four stages."""
    weights = method.weights[row]
    stages = method.weighted_stages[row]
    if weights[0] == 0:
        fill(out, 0.0)
    for j in range(0, len(weights), 4):
        if weights[j] == 0:
            break
        k0 = method.rates[stages[j]]
        k1 = method.rates[stages[j + 1]]
        k2 = method.rates[stages[j + 2]]
        k3 = method.rates[stages[j + 3]]
        w0 = h * weights[j]
        w1 = h * weights[j + 1]
        w2 = h * weights[j + 2]
        w3 = h * weights[j + 3]
        if j:
            for i in range(len(out)):
                out[i] += (w0 * k0[i] + w1 * k1[i]) + (w2 * k2[i] + w3 * k3[i])
        else:  # the first pass overwrites, which spares one that clears
            for i in range(len(out)):
                out[i] = (w0 * k0[i] + w1 * k1[i]) + (w2 * k2[i] + w3 * k3[i])


@kernel
def _compute_stages(
    task: SolverTask, orbit: OrbitState, method: ExplicitMethod, first: int, end: int, h: float
) -> None:
    """Compute k_i for first ≤ i < end."""
    state = method.work[_SUM]
    y = method.work[_PADDED_Y]
    copy(orbit.y, y[: len(orbit.y)])
    for stage in range(first, end):
        _combine(method, stage, h, state)
        for i in range(len(state)):
            state[i] += y[i]
        time = stepping.stage_time(task, orbit, orbit.clock[TIME] + method.nodes[stage] * h)
        evaluate(task.rate, time, state, method.rates[stage])


@summing
def _weighted_squares(values: np.ndarray, weights: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += (values[i] * weights[i]) ** 2
    return total


@inlined
def _error(task: SolverTask, orbit: OrbitState, method: ExplicitMethod, h: float) -> float:
    """Return the step's error relative to the allowed one, so that at most 1 is acceptable.

    With the weighted norms e₅ and e₃ of the estimates of orders 5 and 3, it is e₅² / √(d (e₅² + 0.01 e₃²)). That
    behaves like an estimate of order 8.
    """
    estimate = method.work[_SUM]
    weights = method.work[_ERROR_WEIGHTS]
    # No step could win a margin over rounding, so the allowance for rounding grows by the margin.
    stepping.set_error_weights(task, orbit.y, _MARGIN * h, weights)

    _combine(method, _FIFTH_ORDER, h, estimate)
    fifth = _weighted_squares(estimate, weights)
    _combine(method, _THIRD_ORDER, h, estimate)
    third = _weighted_squares(estimate, weights)

    blend = (fifth + _THIRD_ORDER_WEIGHT * third) * len(orbit.y)
    if not blend < math.inf:  # an overflow here would make a wild step look flawless
        return math.inf
    return fifth / math.sqrt(blend + _TINY)


@inlined
def _record_rows(
    task: SolverTask, orbit: OrbitState, method: ExplicitMethod, change: np.ndarray, h: float, end: float
) -> None:
    """Record the states at every output time within the step, from its polynomial of degree 7. With z = 1 - x,

        y(t + x h) = y + x (Δ + z (r₂ + x (r₃ + z (r₄ + x (r₅ + z (r₆ + x r₇))))))

    r₂ and r₃ match the rates at the step's two ends, and the high terms r₄ to r₇ are sums over all 16 stages.
    """
    kept = orbit.record.shape[1]
    high_terms = method.work[_HIGH_TERMS:]
    first_rate = method.rates[0]
    last_rate = method.rates[_END]
    if task.times[orbit.counts[NEXT_ROW]] < end:  # at the end itself the high terms drop out
        _compute_stages(task, orbit, method, _END + 1, len(method.nodes), h)
        for term in range(_DENSE_TERMS):
            _combine(method, _DENSE + term, h, high_terms[term, :kept])

    while stepping.row_is_due(task, orbit, end):
        x = (task.times[orbit.counts[NEXT_ROW]] - orbit.clock[TIME]) / h
        z = 1 - x
        row = orbit.record[stepping.claim_row(orbit)]
        for i in range(kept):
            from_r6 = high_terms[2, i] + x * high_terms[3, i]
            from_r4 = high_terms[0, i] + x * (high_terms[1, i] + z * from_r6)
            r2 = h * first_rate[i] - change[i]
            r3 = 2 * change[i] - h * (first_rate[i] + last_rate[i])
            from_r2 = r2 + x * (r3 + z * from_r4)
            increment = x * (change[i] + z * from_r2) if z else change[i]
            row[i] = orbit.y[i] + (orbit.carry[i] + increment)


@kernel
def advance(task: SolverTask, orbit: OrbitState, method: ExplicitMethod) -> None:
    """Take steps until the orbit ends, or until it is time to return to Python."""
    change = method.work[_CHANGE]
    knows_first_rate = False  # whether k_0 is already the rate at the current state
    while stepping.may_step(orbit):
        orbit.counts[STEPS] += 1
        t = orbit.clock[TIME]
        end = stepping.step_end(task, orbit, orbit.clock[NEXT_STEP])
        h = end - t

        first_stage = int(knows_first_rate)
        _compute_stages(task, orbit, method, first_stage, _END, h)
        knows_first_rate = True
        error = _error(task, orbit, method, h)
        is_forced = stepping.cannot_shrink(task, t, h)
        orbit.clock[NEXT_STEP] = stepping.next_step(error * _MARGIN, -1 / _ORDER, h, orbit.clock[NEXT_STEP])

        if is_forced and not error < math.inf:
            orbit.counts[STATUS] = DIVERGED
        elif is_forced or error <= 1:
            _combine(method, _END, h, change)
            _compute_stages(task, orbit, method, _END, _END + 1, h)
            if stepping.row_is_due(task, orbit, end):
                _record_rows(task, orbit, method, change, h, end)
            stepping.move(orbit, change)
            copy(method.rates[_END], method.rates[0])
            is_at_stop = stepping.arrive(task, orbit, end)
            knows_first_rate = not is_at_stop
