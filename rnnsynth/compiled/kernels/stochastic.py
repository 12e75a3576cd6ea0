"""Steps of noisy trials, as `solvers/stochastic.py` describes them. Each innermost loop is over a block of them."""

from typing import Any

import numpy as np

from rnnsynth.compiled.arguments import NoisyTrials, Tape
from rnnsynth.compiled.kernels.basics import add_multiple, copy, fill, inlined, kernel
from rnnsynth.compiled.kernels.tape import ADD, MUL, apply


@kernel
def _run(tape: Tape, registers: np.ndarray, y: np.ndarray, inputs: np.ndarray, t: float) -> None:
    """The tape on a block. Its constants are in the registers already."""
    n = tape.size - len(inputs)
    for i in range(n):
        copy(y[i], registers[i])
    for i in range(len(inputs)):
        fill(registers[n + i], inputs[i])
    fill(registers[tape.size], t)
    for step in range(len(tape.steps)):
        operation, out = tape.steps[step, 0], registers[tape.steps[step, 1]]
        a, b, c = registers[tape.steps[step, 2]], registers[tape.steps[step, 3]], registers[tape.steps[step, 4]]
        if operation == ADD:
            for j in range(len(out)):
                out[j] = a[j] + b[j]
        elif operation == MUL:
            for j in range(len(out)):
                out[j] = a[j] * b[j]
        else:
            for j in range(len(out)):
                out[j] = apply(operation, a[j], b[j], c[j])


@inlined
def _lift(run: NoisyTrials, unit: int, output: int) -> float:
    """That entry of [I; B], and zero beyond its last column."""
    n = len(run.A)
    if output >= n:
        return 0.0
    return run.B[unit - n, output] if unit >= n else 1.0 if unit == output else 0.0


@kernel
def _advance(run: NoisyTrials, h: float, y: np.ndarray, z: np.ndarray, moves: np.ndarray, new: np.ndarray) -> None:
    """new = y + h (bias - leak (y + z) / 2) + [I; B] moves. The first three moves share one loop, for speed."""
    n, decay = len(moves), h * run.leak / 2
    first, second, third = moves[0], moves[min(1, n - 1)], moves[min(2, n - 1)]
    for i in range(len(y)):
        shift, own, other, result = h * run.bias[i - n] if i >= n else 0.0, y[i], z[i], new[i]
        a, b, c = _lift(run, i, 0), _lift(run, i, 1), _lift(run, i, 2)
        for j in range(len(result)):
            result[j] = own[j] + (shift - decay * (own[j] + other[j]) + a * first[j] + b * second[j] + c * third[j])
        for k in range(3, n):
            if _lift(run, i, k):
                add_multiple(_lift(run, i, k), moves[k], result)


@kernel
def _kicks(run: NoisyTrials, step: int, first: int, y: np.ndarray, out: np.ndarray) -> None:
    """out = G ΔW, for the block that begins with trial `first`."""
    _run(run.noise, run.registers[1], y, run.inputs[step, 1], run.times[step, 1])
    h, wiener, count = run.times[step, 2] - run.times[step, 0], run.wiener[step], min(y.shape[1], len(run.y) - first)
    for i in range(len(out)):
        fill(out[i], 0.0)
    for entry in range(len(run.entries)):
        size, kick, source = (
            run.registers[1, run.noise.outputs[entry, 0]],
            out[run.entries[entry, 0]],
            run.entries[entry, 1],
        )
        for j in range(count):
            kick[j] += (size[j] if size[j] == size[j] else 0.0) * (h if source < 0 else wiener[first + j, source])


@kernel
def _confine(run: NoisyTrials, before: np.ndarray, y: np.ndarray) -> None:
    """Move each output back to a limit that it has passed, or that had absorbed it before the step."""
    moves, n = run.outputs[2], len(run.A)
    for i in range(n):
        low, high = run.limits[0, i], run.limits[1, i]
        for j in range(y.shape[1]):
            stays = (run.absorbing[0, i] > 0 and before[i, j] == low) or (
                run.absorbing[1, i] > 0 and before[i, j] == high
            )
            target = before[i, j] if stays else low if y[i, j] < low else high if y[i, j] > high else y[i, j]
            moves[i, j], y[i, j] = target - y[i, j], target
        for unit in range(len(run.B)):
            add_multiple(run.B[unit, i], moves[i], y[n + unit])


def steps(sigma: Any) -> Any:
    @kernel
    def drive_at(run: NoisyTrials, step: int, side: int, y: np.ndarray, drive: np.ndarray) -> None:
        n, hidden, inputs = len(run.A), run.hidden, run.inputs[step, side]
        for i in range(n):
            fill(drive[i], 0.0)
        if len(run.drift.outputs):
            _run(run.drift, run.registers[0], y, inputs, run.times[step, side])
        for index in range(len(run.drift.outputs)):
            copy(run.registers[0, run.drift.outputs[index, 0]], drive[run.drift.outputs[index, 1]])
        for unit in range(len(run.B)):
            shift, eta = 0.0, y[n + unit]
            for i in range(len(inputs)):
                shift += run.B_in[unit, i] * inputs[i]
            for j in range(len(hidden)):
                hidden[j] = sigma(eta[j] + shift)[0]
            for i in range(n):
                if run.A[i, unit]:
                    add_multiple(run.A[i, unit], hidden, drive[i])

    @inlined
    def heun(run: NoisyTrials, step: int, first: int, y: np.ndarray, new: np.ndarray, confined: bool) -> None:
        """The moves are summed among the outputs, and only then lifted to all units."""
        h, drive, moves = run.times[step, 2] - run.times[step, 0], run.outputs[0], run.outputs[1]
        _kicks(run, step, first, y, moves)
        for last in range(2):
            z, target = (run.units[2], new) if last else (y, run.units[2])
            drive_at(run, step, 2 * last, z, run.outputs[2] if last else drive)
            for i in range(len(moves)):  # by h f(y), and then on to h (f(y) + f(z)) / 2
                add_multiple(-h / 2 if last else h, drive[i], moves[i])
                if last:
                    add_multiple(h / 2, run.outputs[2, i], moves[i])
            _advance(run, h, y, z, moves, target)
            if confined:
                _confine(run, y, target)

    @kernel
    def trial_steps(run: NoisyTrials) -> None:
        confined, block = False, len(run.hidden)
        for i in range(len(run.A)):
            confined |= run.limits[0, i] > -np.inf or run.limits[1, i] < np.inf
        first = 0
        while first < len(run.y):  # a range with a step could raise
            count, turn = min(block, len(run.y) - first), 0
            for j in range(block):  # the last block is filled up with copies
                for i in range(run.y.shape[1]):
                    run.units[0, i, j] = run.y[first + min(j, count - 1), i]
            for step in range(len(run.rows)):
                heun(run, step, first, run.units[turn], run.units[1 - turn], confined)
                turn = 1 - turn
                for j in range(count if run.rows[step] >= 0 else 0):
                    for i in range(run.record.shape[2]):
                        run.record[first + j, run.rows[step], i] = run.units[turn, i, j]
            for j in range(count):
                for i in range(run.y.shape[1]):
                    run.y[first + j, i] = run.units[turn, i, j]
            first += block

    return trial_steps
