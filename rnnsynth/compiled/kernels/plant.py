"""Runs of a plant through the rows of a recording by Runge-Kutta's classical method, with their sensitivities."""

from typing import Any

import numpy as np

from rnnsynth.compiled.arguments import PlantRuns
from rnnsynth.compiled.kernels.basics import add_multiple, copy, dot, fill, inlined, kernel

_NODES = (0.0, 0.5, 0.5, 1.0)


@inlined
def _multiply(a: np.ndarray, b: np.ndarray, factor: float, out: np.ndarray) -> None:
    """out = factor · a b."""
    for i in range(len(out)):
        fill(out[i], 0.0)
        for j in range(len(b)):
            add_multiple(factor * a[i, j], b[j], out[i])


@kernel
def _carry(run: PlantRuns, h: float, turn: int) -> None:
    """S <- Φ² S + h Φ ∂f/∂weights, with Φ = exp(J h/2) at the step's middle. S moves from side `turn` to the other.

    The sensitivities only steer Gauss-Newton, so this midpoint rule is enough for them.
    """
    (n, m), d = run.W.shape, len(run.z)
    jacobian, half, scratch, whole = run.small[0], run.small[1], run.small[2], run.small[3]
    value, slope, gain, new = run.units[1], run.units[2], run.units[3], run.sensitivities[1 - turn]
    for i in range(n):
        for j in range(m):
            gain[j] = run.W[i, j] * slope[j]
        for k in range(n):
            jacobian[i, k], half[i, k] = run.L[i, k] + dot(gain, run.V_transposed[k]), 1.0 * (i == k)
    for order in range(3, 0, -1):  # Horner's rule on Taylor's series
        _multiply(jacobian, half, h / 2 / order, scratch)
        for i in range(n):
            copy(scratch[i], half[i])
            half[i, i] += 1
    _multiply(half, half, 1.0, whole)
    _multiply(whole, run.sensitivities[turn], 1.0, new)
    for i in range(n if new.shape[1] > n else 0):
        by_W, by_L, by_V = new[i, n:], new[i, n + n * m :], new[i, n + n * m + n * d :]
        for k in range(n):
            add_multiple(h * half[i, k], value, by_W[k * m : (k + 1) * m])
        if not len(by_L):
            continue
        fill(gain, 0.0)
        for k in range(n):
            add_multiple(h * half[i, k], run.z, by_L[k * d : (k + 1) * d])
            add_multiple(h * half[i, k], run.W[k], gain)
        for j in range(m):
            gain[j] *= slope[j]
        for k in range(d):
            add_multiple(run.z[k], gain, by_V[k * m : (k + 1) * m])


def runs(sigma: Any) -> Any:
    @inlined
    def rate(run: PlantRuns, out: np.ndarray) -> None:
        """At `run.z`. It leaves σ and σ' in `run.units`."""
        argument, value, slope = run.units[0], run.units[1], run.units[2]
        fill(argument, 0.0)
        for k in range(len(run.z)):
            add_multiple(run.z[k], run.V_transposed[k], argument)
        for j in range(len(argument)):
            value[j], slope[j] = sigma(argument[j])
        for i in range(len(out)):
            out[i] = dot(run.L[i], run.z) + dot(run.W[i], value)

    @inlined
    def step(run: PlantRuns, segment: int, row: int, part: int, turn: int) -> None:
        """Move x, which is the last row of `run.stages`, over one part of the way to this row."""
        x, k, h = run.stages[4], run.stages, run.steps[segment, row] / run.parts[segment, row]
        before, after, n = run.inputs[segment, row - 1], run.inputs[segment, row], len(x)
        for stage in range(4):
            for i in range(n):
                run.z[i] = x[i] + _NODES[stage] * h * k[stage - 1, i] if stage else x[i]
            for i in range(len(before)):
                run.z[n + i] = before[i] + run.ramp * (part + _NODES[stage]) / run.parts[segment, row] * (
                    after[i] - before[i]
                )
            rate(run, k[stage])
            if stage == 2 and len(run.slopes):
                _carry(run, h, turn)
        for i in range(n):
            x[i] += h / 6 * (k[0, i] + 2 * (k[1, i] + k[2, i]) + k[3, i])

    @kernel
    def plant_runs(run: PlantRuns) -> None:
        x, turn, run.z[-1] = run.stages[4], 0, 1.0
        for segment in range(len(run.starts)):
            copy(run.starts[segment], x)
            for i in range(len(x) if len(run.slopes) else 0):
                fill(run.sensitivities[turn, i], 0.0)
                run.sensitivities[turn, i, i] = 1.0
            for row in range(run.steps.shape[1]):
                for part in range(run.parts[segment, row]):
                    step(run, segment, row, part, turn)
                    turn = 1 - turn
                copy(x, run.paths[segment, row])
                for i in range(run.measured.shape[2]):
                    pull = run.pull[segment, row, i]
                    x[i] += pull * (run.measured[segment, row, i] - x[i])
                    if len(run.slopes):
                        sensitivities = run.sensitivities[turn, i]
                        copy(sensitivities, run.slopes[segment, row, i])
                        for j in range(len(sensitivities) if pull else 0):
                            sensitivities[j] *= 1 - pull

    return plant_runs
