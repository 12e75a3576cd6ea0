"""Runs of a plant through the rows of a recording by Runge-Kutta's classical method, with their sensitivities.

The plant is x' = f = L z + W σ(V z), with z = (x, u, 1). Its sensitivities S = ∂x/∂(start, W, L, Vᵀ) obey
S' = J S + ∂f/∂weights, where J = ∂f/∂x. They only steer Gauss-Newton steps, so the exponential midpoint rule is enough
for them:

    S <- Φ² S + h Φ ∂f/∂weights,        Φ = exp(J h/2)

J and ∂f/∂weights are taken at the third stage, in the step's middle. `PlantRuns` gives the shapes.
"""

from typing import Any

import numpy as np

from rnnsynth.compiled.arguments import PlantRuns
from rnnsynth.compiled.kernels.basics import add_multiple, copy, dot, fill, inlined, kernel

_NODES = np.array([0.0, 0.5, 0.5, 1.0])  # an array, since an index into a tuple could raise
_MIDDLE_STAGE = 2
_TAYLOR_ORDER = 3  # of the series for Φ

# The rows of PlantRuns.units.
_ARGUMENT = 0  # V z
_ACTIVATION = 1  # σ(V z)
_DERIVATIVE = 2  # σ'(V z)
_GAIN = 3  # a row of W diag σ', or of h Φ W diag σ'

# The rows of PlantRuns.small.
_JACOBIAN = 0
_HALF_STEP = 1  # Φ
_PRODUCT = 2
_WHOLE_STEP = 3  # Φ²

_STATE = 4  # the row of PlantRuns.stages that holds x. Those before it hold the rates of the four stages


@inlined
def _multiply(a: np.ndarray, b: np.ndarray, factor: float, out: np.ndarray) -> None:
    """Set out = factor · a b."""
    for i in range(len(out)):
        fill(out[i], 0.0)
        for j in range(len(b)):
            add_multiple(factor * a[i, j], b[j], out[i])


@inlined
def _set_identity(matrix: np.ndarray) -> None:
    """Set a matrix (n, n or more) to ones on its diagonal, and zeros elsewhere."""
    for i in range(len(matrix)):
        fill(matrix[i], 0.0)
        matrix[i, i] = 1.0


@inlined
def _set_jacobian(run: PlantRuns) -> None:
    """Set J to the first n columns of L + W diag(σ') V."""
    n, m = run.W.shape
    jacobian = run.small[_JACOBIAN]
    derivative = run.units[_DERIVATIVE]
    gain = run.units[_GAIN]
    for i in range(n):
        for j in range(m):
            gain[j] = run.W[i, j] * derivative[j]
        for k in range(n):
            jacobian[i, k] = run.L[i, k] + dot(gain, run.V_transposed[k])


@inlined
def _set_half_step(run: PlantRuns, h: float) -> None:
    """Set Φ = exp(J h/2), by Horner's rule on Taylor's series."""
    half_step = run.small[_HALF_STEP]
    product = run.small[_PRODUCT]
    _set_identity(half_step)
    for order in range(_TAYLOR_ORDER, 0, -1):
        _multiply(run.small[_JACOBIAN], half_step, h / 2 / order, product)
        for i in range(len(half_step)):
            copy(product[i], half_step[i])
            half_step[i, i] += 1


@inlined
def _add_weight_terms(run: PlantRuns, h: float, S: np.ndarray) -> None:
    """Add h Φ ∂f/∂weights to S, whose columns may end after those of W.

    ∂f_k/∂W_kj = σ_j        ∂f_k/∂L_kj = z_j        ∂f_k/∂V_jl = W_kj σ'_j z_l
    """
    n, m = run.W.shape
    d = len(run.z)
    half_step = run.small[_HALF_STEP]
    activation = run.units[_ACTIVATION]
    derivative = run.units[_DERIVATIVE]
    gain = run.units[_GAIN]
    for i in range(n):
        by_W = S[i, n:]
        by_L = by_W[n * m :]
        by_V = by_L[n * d :]
        for k in range(n):
            add_multiple(h * half_step[i, k], activation, by_W[k * m : (k + 1) * m])
        if not len(by_L):
            continue

        fill(gain, 0.0)
        for k in range(n):
            add_multiple(h * half_step[i, k], run.z, by_L[k * d : (k + 1) * d])
            add_multiple(h * half_step[i, k], run.W[k], gain)
        for j in range(m):
            gain[j] *= derivative[j]
        for k in range(d):
            add_multiple(run.z[k], gain, by_V[k * m : (k + 1) * m])


@kernel
def _step_sensitivities(run: PlantRuns, h: float, current: int) -> None:
    """Take one step of S, from run.sensitivities[current] into the other of the two."""
    _set_jacobian(run)
    _set_half_step(run, h)
    half_step = run.small[_HALF_STEP]
    whole_step = run.small[_WHOLE_STEP]
    _multiply(half_step, half_step, 1.0, whole_step)

    new_S = run.sensitivities[1 - current]
    _multiply(whole_step, run.sensitivities[current], 1.0, new_S)
    has_weight_columns = new_S.shape[1] > len(run.W)
    if has_weight_columns:
        _add_weight_terms(run, h, new_S)


@inlined
def _record_and_force(run: PlantRuns, segment: int, row: int, current: int) -> None:
    """Record x and S at that row, and then move each measured state towards its measurement (teacher forcing)."""
    x = run.stages[_STATE]
    copy(x, run.paths[segment, row])
    for i in range(run.measured.shape[2]):
        forcing_share = run.teacher_share[segment, row, i]
        x[i] += forcing_share * (run.measured[segment, row, i] - x[i])
        if not len(run.jacobian):
            continue
        sensitivities = run.sensitivities[current, i]
        copy(sensitivities, run.jacobian[segment, row, i])
        if forcing_share:
            for j in range(len(sensitivities)):
                sensitivities[j] *= 1 - forcing_share


def runs(sigma: Any) -> Any:
    """Return the kernel that runs all segments, for that activation."""

    @inlined
    def rate(run: PlantRuns, out: np.ndarray) -> None:
        """Set out = f at `run.z`, and leave σ and σ' in `run.units`."""
        argument = run.units[_ARGUMENT]
        activation = run.units[_ACTIVATION]
        derivative = run.units[_DERIVATIVE]
        fill(argument, 0.0)
        for k in range(len(run.z)):
            add_multiple(run.z[k], run.V_transposed[k], argument)
        for j in range(len(argument)):
            activation[j], derivative[j] = sigma(argument[j])
        for i in range(len(out)):
            out[i] = dot(run.L[i], run.z) + dot(run.W[i], activation)

    @inlined
    def step(run: PlantRuns, segment: int, row: int, part: int, current: int) -> None:
        """Move x, and S if it is wanted, over one part of the way to this row."""
        x = run.stages[_STATE]
        k = run.stages
        n = len(x)
        parts = run.parts[segment, row]
        h = run.steps[segment, row] / parts
        last_inputs = run.inputs[segment, row - 1]
        next_inputs = run.inputs[segment, row]

        for stage in range(len(_NODES)):
            node = _NODES[stage]
            for i in range(n):
                if stage:
                    run.z[i] = x[i] + node * h * k[stage - 1, i]
                else:
                    run.z[i] = x[i]
            share_of_next = run.ramp * (part + node) / parts
            for i in range(len(last_inputs)):
                run.z[n + i] = last_inputs[i] + share_of_next * (next_inputs[i] - last_inputs[i])
            rate(run, k[stage])
            if stage == _MIDDLE_STAGE and len(run.jacobian):
                _step_sensitivities(run, h, current)

        for i in range(n):
            weighted_rates = k[0, i] + 2 * (k[1, i] + k[2, i]) + k[3, i]
            x[i] += h / 6 * weighted_rates

    @kernel
    def plant_runs(run: PlantRuns) -> None:
        run.z[-1] = 1.0
        current = 0  # which of the two `sensitivities` holds S
        for segment in range(len(run.starts)):
            copy(run.starts[segment], run.stages[_STATE])
            if len(run.jacobian):
                _set_identity(run.sensitivities[current])
            for row in range(run.steps.shape[1]):
                for part in range(run.parts[segment, row]):
                    step(run, segment, row, part, current)
                    current = 1 - current
                _record_and_force(run, segment, row, current)

    return plant_runs
