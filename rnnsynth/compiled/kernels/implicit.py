"""Radau IIA collocation (Hairer & Wanner 1996, section IV.8) on one orbit, for a Jacobian of low rank.

The stages' increments Z (s, d) solve S Z / h = f(y + Z), where S differentiates the polynomial through them. In the
eigenvectors of S, Newton's method needs (μ/h - J)⁻¹ for each eigenvalue μ. With J = -leak I + L G, where L = [I; B] has
n columns, Woodbury's identity gives

    (c - L G)⁻¹ b = (b + L (c - G L)⁻¹ G b) / c,        c = μ/h + leak

so only n × n matrices are factorised, and a step costs n² m for m = d - n hidden units.
"""

import math

import numpy as np

from rnnsynth.compiled.arguments import (
    DIVERGED,
    LAST_STEP,
    NEXT_ROW,
    NEXT_STEP,
    STATUS,
    STEPS,
    TIME,
    ImplicitMethod,
    OrbitState,
    SolverTask,
)
from rnnsynth.compiled.kernels import lu, stepping
from rnnsynth.compiled.kernels.basics import add_multiple, copy, dot, evaluate, fill, inlined, kernel

_MAX_ITERATIONS = 10  # of Newton's method, after which a shorter step is tried
_CONVERGED = 0.02  # of the allowed error: a correction this small ends Newton's method
_ACCEPTABLE = 0.5  # of the allowed error: the last correction must be below this, once rounding stalls the method
_LONGEST_EXTRAPOLATION = 10  # times the last step. Beyond that, its polynomial is not used as the first guess
# The polynomial's error within a step is about this share of h times the jump in its derivative where two steps meet.
# Unlike the usual estimate, this also holds for stiff components between the nodes, where the rows are read off.
_JUMP_SHARE = 0.03

# The rows of ImplicitMethod.stages.
_INCREMENTS = 0  # Z
_LAST_INCREMENTS = 1  # those of the step before
_RESIDUAL = 2
_CORRECTION = 3

# The rows of ImplicitMethod.work.
_STAGE_STATE = 0
_ERROR_WEIGHTS = 1
_START_RATE = 2  # y' at the step's start, from the last step's polynomial or else from the field
_JUMP = 3

# The rows of ImplicitMethod.complex_work.
_MODE = 0  # b
_REDUCED_MODE = 1  # (c - G L)⁻¹ G b, in its first n entries


@kernel
def _linearise(method: ImplicitMethod, t: float, y: np.ndarray, h: float) -> None:
    """Evaluate G at (t, y), and factorise c - G L for each mode."""
    G = method.G
    n = len(method.reduced)
    evaluate(method.gains, t, y, G)
    for i in range(n):
        for j in range(G.shape[1]):
            G[i, j] = G[i, j] if abs(G[i, j]) < math.inf else 0.0  # an infinite entry, as of a root at 0, is left out
        for j in range(n):
            method.reduced[i, j] = G[i, j] + dot(method.B_transposed[j], G[i, n:])

    for mode in range(len(method.eigenvalues)):
        matrix = method.factors[mode]
        for i in range(n):
            for j in range(n):
                matrix[i, j] = -method.reduced[i, j]
            matrix[i, i] += method.eigenvalues[mode] * (1 / h) + method.leak
        lu.factorise(matrix, method.pivots[mode])


@inlined
def _real_multiple(factor: float, z: complex) -> complex:
    """Return factor · z in two products, where numba would take four."""
    return complex(factor * z.real, factor * z.imag)


@kernel
def _solve(method: ImplicitMethod, mode: int, h: float, b: np.ndarray) -> None:
    """Replace b (d,) by (μ/h - J)⁻¹ b, for the eigenvalue μ of that mode."""
    n = len(method.reduced)
    if n == len(b):  # without hidden units, the factors are those of μ/h - J itself
        lu.substitute(method.factors[mode], method.pivots[mode], b)
        return

    # x = (c - G L)⁻¹ G b
    x = method.complex_work[_REDUCED_MODE]
    for i in range(n):
        total = 0j
        for j in range(len(b)):
            total += _real_multiple(method.G[i, j], b[j])
        x[i] = total
    lu.substitute(method.factors[mode], method.pivots[mode], x)

    # b = (b + L x) / c
    for i in range(n):
        b[i] += x[i]
        for j in range(len(b) - n):
            b[n + j] += _real_multiple(method.B_transposed[i, j], x[i])
    inverse_c = lu.reciprocal(method.eigenvalues[mode] * (1 / h) + method.leak)
    for j in range(len(b)):
        b[j] *= inverse_c


@kernel
def _add_combination(factor: float, weights: np.ndarray, Z: np.ndarray, out: np.ndarray) -> None:
    """Add factor · Σ_i weights_i Z_i to `out`."""
    for stage in range(len(weights)):
        add_multiple(factor * weights[stage], Z[stage], out)


@kernel
def _add_polynomial(nodes: np.ndarray, Z: np.ndarray, x: float, out: np.ndarray) -> None:
    """Add p(x) to `out`, for the polynomial with p(0) = 0 and p(nodes_i) = Z_i, by Lagrange's formula."""
    for stage in range(len(nodes)):
        weight = x / nodes[stage]
        for other in range(len(nodes)):
            if other != stage:
                weight *= (x - nodes[other]) / (nodes[stage] - nodes[other])
        add_multiple(weight, Z[stage], out)


@kernel
def _weighted_rms(values: np.ndarray, weights: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += (values[i] * weights[i]) ** 2
    return math.sqrt(total / len(values))


@kernel
def _newton_step(task: SolverTask, orbit: OrbitState, method: ImplicitMethod, h: float) -> float:
    """Correct Z by one step of Newton's method, and return the correction's size relative to the allowed error."""
    Z = method.stages[_INCREMENTS]
    residual = method.stages[_RESIDUAL]
    correction = method.stages[_CORRECTION]
    state = method.work[_STAGE_STATE]
    b = method.complex_work[_MODE]

    # residual = f(y + Z) - S Z / h
    for stage in range(len(Z)):
        copy(orbit.y, state)
        add_multiple(1.0, Z[stage], state)
        time = stepping.stage_time(task, orbit, orbit.clock[TIME] + method.nodes[stage] * h)
        evaluate(task.rate, time, state, residual[stage])
        _add_combination(-1 / h, method.differentiation[stage], Z, residual[stage])
        fill(correction[stage], 0.0)

    # Each mode of the residual is solved for on its own, and adds its part to the correction.
    for mode in range(len(method.eigenvalues)):
        for i in range(len(b)):
            b[i] = 0
            for stage in range(len(Z)):
                b[i] += method.to_modes[mode, stage] * residual[stage, i]
        _solve(method, mode, h, b)
        for stage in range(len(Z)):
            for i in range(len(b)):
                correction[stage, i] += (method.from_modes[stage, mode] * b[i]).real

    size = 0.0
    for stage in range(len(Z)):
        add_multiple(1.0, correction[stage], Z[stage])
        size += _weighted_rms(correction[stage], method.work[_ERROR_WEIGHTS]) / len(Z)
    return size


@kernel
def _collocate(task: SolverTask, orbit: OrbitState, method: ImplicitMethod, h: float) -> bool:
    """Find Z by Newton's method, and return whether that converged.

    The first guess is the last step's polynomial, carried on into this step.
    """
    Z = method.stages[_INCREMENTS]
    last_Z = method.stages[_LAST_INCREMENTS]
    last_step = orbit.clock[LAST_STEP]
    for stage in range(len(Z)):
        fill(Z[stage], 0.0)
        if h < _LONGEST_EXTRAPOLATION * last_step:
            x = 1 + method.nodes[stage] * h / last_step
            _add_polynomial(method.nodes, last_Z, x, Z[stage])
            add_multiple(-1.0, last_Z[-1], Z[stage])  # increments count from the end of the last step

    last_size = math.inf
    for _ in range(_MAX_ITERATIONS):
        size = _newton_step(task, orbit, method, h)
        if size < _CONVERGED or not size < last_size:
            return size < _ACCEPTABLE
        last_size = size
    return last_size < _ACCEPTABLE


@inlined
def _error(method: ImplicitMethod, h: float) -> float:
    """Return the step's error relative to the allowed one, from the jump in y' at its start."""
    at_start = method.differentiation[len(method.nodes)]
    jump = method.work[_JUMP]
    copy(method.work[_START_RATE], jump)
    _add_combination(-1 / h, at_start, method.stages[_INCREMENTS], jump)
    return _JUMP_SHARE * h * _weighted_rms(jump, method.work[_ERROR_WEIGHTS])


@kernel
def _accept(task: SolverTask, orbit: OrbitState, method: ImplicitMethod, h: float, end: float) -> None:
    """Record the states at every output time within the step, and move the orbit to its end."""
    Z = method.stages[_INCREMENTS]
    while stepping.row_is_due(task, orbit, end):
        x = (task.times[orbit.counts[NEXT_ROW]] - orbit.clock[TIME]) / h
        row = orbit.record[stepping.claim_row(orbit)]
        copy(orbit.carry, row)
        _add_polynomial(method.nodes, Z, x, row)
        add_multiple(1.0, orbit.y, row)
    stepping.move(orbit, Z[-1])  # the last node is the step's end

    # The next step needs this polynomial, and its derivative at the end.
    start_rate = method.work[_START_RATE]
    fill(start_rate, 0.0)
    _add_combination(1 / h, method.differentiation[len(Z) - 1], Z, start_rate)
    for stage in range(len(Z)):
        copy(Z[stage], method.stages[_LAST_INCREMENTS, stage])

    is_at_stop = stepping.arrive(task, orbit, end)
    orbit.clock[LAST_STEP] = 0.0 if is_at_stop else h


@kernel
def advance(task: SolverTask, orbit: OrbitState, method: ImplicitMethod) -> None:
    """Take steps until the orbit ends, or until it is time to return to Python.

    LAST_STEP is 0 where the last step tells nothing of the next: at the start, after a stop, and after a forced step.
    """
    error_order = len(method.nodes) + 1
    while stepping.may_step(orbit):
        orbit.counts[STEPS] += 1
        t = orbit.clock[TIME]
        end = stepping.step_end(task, orbit, orbit.clock[NEXT_STEP])
        h = end - t

        if orbit.clock[LAST_STEP] == 0:
            evaluate(task.rate, t, orbit.y, method.work[_START_RATE])
        stepping.set_error_weights(task, orbit.y, h, method.work[_ERROR_WEIGHTS])
        _linearise(method, t, orbit.y, h)
        has_converged = _collocate(task, orbit, method, h)
        is_forced = stepping.cannot_shrink(task, t, h)

        error = _error(method, h)
        trusted_error = error if has_converged else math.inf
        orbit.clock[NEXT_STEP] = stepping.next_step(trusted_error, -1 / error_order, h, orbit.clock[NEXT_STEP])

        if is_forced and not error < math.inf:
            orbit.counts[STATUS] = DIVERGED
        elif is_forced or trusted_error <= 1:
            _accept(task, orbit, method, h, end)
            if is_forced:
                orbit.clock[LAST_STEP] = 0.0
