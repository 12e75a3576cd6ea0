"""Radau IIA collocation (Hairer & Wanner 1996, section IV.8) on one orbit, for a Jacobian of low rank.

The stages' increments Z solve S Z / h = f(y + Z). In the eigenvectors of S, Newton's method needs (μ/h - J)⁻¹ for each
eigenvalue μ. With J = -leak I + L G, where L = [I; B] has n columns, Woodbury's identity gives

    (c - L G)⁻¹ b = (b + L (c - G L)⁻¹ G b) / c,        c = μ/h + leak

so only n × n matrices are factorised, and a step costs n² m.
"""

import math

import numpy as np

from rnnsynth.compiled.arguments import DIVERGED, LAST_STEP, ROW, STEP, STEPS, TIME, VERDICT, Implicit, Orbit, Task
from rnnsynth.compiled.kernels import stepping
from rnnsynth.compiled.kernels.basics import add_multiple, copy, dot, evaluate, fill, inlined, kernel

_NOW, _BEFORE, _RESIDUAL, _CORRECTION = range(4)  # of Implicit.stages
_POINT, _WEIGHTS, _SLOPE, _JUMP = range(4)  # of Implicit.work
_MAX_ITERATIONS = 10
_CONVERGED, _STAGNANT = 0.02, 0.5  # of the allowed error: Newton's goal, and what is accepted once rounding stalls it
# The polynomial's error within a step is about this share of h times the jump in its slope where two steps meet.
# Unlike the usual estimate, this also holds for stiff components between the nodes, where the rows are read off.
_JUMP_SHARE = 0.03


@kernel
def _factorise(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """LU with partial pivoting, in place."""
    n = len(matrix)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(matrix[i, k].real) + abs(matrix[i, k].imag) > abs(matrix[best, k].real) + abs(matrix[best, k].imag):
                best = i
        pivots[k] = best
        for j in range(n):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        matrix[k, k] = _reciprocal(matrix[k, k])
        for i in range(k + 1, n):
            matrix[i, k] *= matrix[k, k]
            for j in range(k + 1, n):
                matrix[i, j] -= matrix[i, k] * matrix[k, j]


@inlined
def _reciprocal(z: complex) -> complex:
    return z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))


@kernel
def _substitute(factors: np.ndarray, pivots: np.ndarray, b: np.ndarray) -> None:
    """Solve with those factors, whose diagonal holds reciprocals, in the first entries of b."""
    n = len(factors)
    for i in range(n):
        b[i], b[pivots[i]] = b[pivots[i]], b[i]
    for i in range(n):
        for j in range(i):
            b[i] -= factors[i, j] * b[j]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            b[i] -= factors[i, j] * b[j]
        b[i] *= factors[i, i]


@kernel
def _linearise(method: Implicit, t: float, y: np.ndarray, h: float) -> None:
    """Factorise c - G L for each mode. An infinite slope, as of a root at 0, is left out."""
    evaluate(method.gains, t, y, method.G)
    n, G = len(method.small), method.G
    for i in range(n):
        for j in range(G.shape[1]):
            G[i, j] = G[i, j] if abs(G[i, j]) < math.inf else 0.0
        for j in range(n):
            method.small[i, j] = G[i, j] + dot(method.B_transposed[j], G[i, n:])
    for mode in range(len(method.eigenvalues)):
        matrix = method.factors[mode]
        for i in range(n):
            for j in range(n):
                matrix[i, j] = -method.small[i, j]
            matrix[i, i] += method.eigenvalues[mode] * (1 / h) + method.leak
        _factorise(matrix, method.pivots[mode])


@kernel
def _solve(method: Implicit, mode: int, h: float, b: np.ndarray) -> None:
    """b <- (μ/h - J)⁻¹ b."""
    n, low = len(method.small), method.modes[1]
    if n == len(b):
        _substitute(method.factors[mode], method.pivots[mode], b)
        return
    for i in range(n):
        total = 0j
        for j in range(len(b)):
            total += complex(method.G[i, j] * b[j].real, method.G[i, j] * b[j].imag)
        low[i] = total
    _substitute(method.factors[mode], method.pivots[mode], low)
    for i in range(n):
        b[i] += low[i]
        for j in range(len(b) - n):
            b[n + j] += complex(method.B_transposed[i, j] * low[i].real, method.B_transposed[i, j] * low[i].imag)
    inverse = _reciprocal(method.eigenvalues[mode] * (1 / h) + method.leak)
    for j in range(len(b)):
        b[j] *= inverse


@kernel
def _add_mix(factor: float, weights: np.ndarray, stages: np.ndarray, out: np.ndarray) -> None:
    for stage in range(len(weights)):
        add_multiple(factor * weights[stage], stages[stage], out)


@kernel
def _add_polynomial(nodes: np.ndarray, stages: np.ndarray, x: float, out: np.ndarray) -> None:
    """out += the polynomial that is 0 at 0 and has the stages at the nodes, at x, by Lagrange's formula."""
    for stage in range(len(nodes)):
        weight = x / nodes[stage]
        for other in range(len(nodes)):
            if other != stage:
                weight *= (x - nodes[other]) / (nodes[stage] - nodes[other])
        add_multiple(weight, stages[stage], out)


@kernel
def _norm(values: np.ndarray, weights: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += (values[i] * weights[i]) ** 2
    return math.sqrt(total / len(values))


@kernel
def _iterate(task: Task, orbit: Orbit, method: Implicit, h: float) -> float:
    """One step of Newton's method on Z. Returns its size, relative to the allowed error."""
    Z, residual, correction = method.stages[_NOW], method.stages[_RESIDUAL], method.stages[_CORRECTION]
    point, b, size = method.work[_POINT], method.modes[0], 0.0
    for stage in range(len(Z)):
        copy(orbit.y, point)
        add_multiple(1.0, Z[stage], point)
        time = stepping.stage_time(task, orbit, orbit.clock[TIME] + method.nodes[stage] * h)
        evaluate(task.rate, time, point, residual[stage])
        _add_mix(-1 / h, method.slopes[stage], Z, residual[stage])
        fill(correction[stage], 0.0)
    for mode in range(len(method.eigenvalues)):
        for i in range(len(b)):
            b[i] = 0
            for stage in range(len(Z)):
                b[i] += method.to_modes[mode, stage] * residual[stage, i]
        _solve(method, mode, h, b)
        for stage in range(len(Z)):
            for i in range(len(b)):
                correction[stage, i] += (method.from_modes[stage, mode] * b[i]).real
    for stage in range(len(Z)):
        add_multiple(1.0, correction[stage], Z[stage])
        size += _norm(correction[stage], method.work[_WEIGHTS]) / len(Z)
    return size


@kernel
def _collocate(task: Task, orbit: Orbit, method: Implicit, h: float) -> bool:
    """Find Z, starting from the last step's polynomial sensitivities on. False if Newton's method does not converge."""
    Z, before, last_step = method.stages[_NOW], method.stages[_BEFORE], orbit.clock[LAST_STEP]
    for stage in range(len(Z)):
        fill(Z[stage], 0.0)
        if h < 10 * last_step:
            _add_polynomial(method.nodes, before, 1 + method.nodes[stage] * h / last_step, Z[stage])
            add_multiple(-1.0, before[-1], Z[stage])
    previous = math.inf
    for _ in range(_MAX_ITERATIONS):
        size = _iterate(task, orbit, method, h)
        if size < _CONVERGED or not size < previous:
            return size < _STAGNANT
        previous = size
    return previous < _STAGNANT


@kernel
def _accept(task: Task, orbit: Orbit, method: Implicit, h: float, end: float) -> None:
    Z, slope = method.stages[_NOW], method.work[_SLOPE]
    while stepping.row_is_due(task, orbit, end):
        x = (task.times[orbit.counts[ROW]] - orbit.clock[TIME]) / h
        row = orbit.record[stepping.next_row(orbit)]
        copy(orbit.carry, row)
        _add_polynomial(method.nodes, Z, x, row)
        add_multiple(1.0, orbit.y, row)
    stepping.move(orbit, Z[-1])
    fill(slope, 0.0)
    _add_mix(1 / h, method.slopes[len(Z) - 1], Z, slope)
    for stage in range(len(Z)):
        copy(Z[stage], method.stages[_BEFORE, stage])
    orbit.clock[LAST_STEP] = 0.0 if stepping.arrive(task, orbit, end) else h


@kernel
def advance(task: Task, orbit: Orbit, method: Implicit) -> None:
    """LAST_STEP is 0 where the last step tells nothing of the next: at the start, and after a stop."""
    weights, slope, jump, stages = method.work[_WEIGHTS], method.work[_SLOPE], method.work[_JUMP], len(method.nodes)
    while stepping.may_step(orbit):
        orbit.counts[STEPS] += 1
        t = orbit.clock[TIME]
        end = stepping.step_end(task, orbit, orbit.clock[STEP])
        h = end - t
        if orbit.clock[LAST_STEP] == 0:
            evaluate(task.rate, t, orbit.y, slope)
        stepping.allow(task, orbit.y, h, task.tolerance, weights)
        _linearise(method, t, orbit.y, h)
        converged, forced = _collocate(task, orbit, method, h), h <= 2 * stepping.smallest_step(task, t)
        copy(slope, jump)
        _add_mix(-1 / h, method.slopes[stages], method.stages[_NOW], jump)
        error = _JUMP_SHARE * h * _norm(jump, weights)
        orbit.clock[STEP] = stepping.next_step(
            error if converged else math.inf, -1 / (stages + 1), h, orbit.clock[STEP]
        )
        if forced and not error < math.inf:
            orbit.counts[VERDICT] = DIVERGED
        elif forced or (converged and error <= 1):
            _accept(task, orbit, method, h, end)
            if forced:
                orbit.clock[LAST_STEP] = 0.0
