"""Steps of noisy trials, by the method of `solvers/stochastic.py`, for the equations that `NoisyTrials` gives.

The drive and the noise reach all d units through [I; B]. So they are first summed among the n states, as the `moves`,
and only then lifted. With b = (0, bias), a step from y is

    z     = y + h (b - leak y)           + [I; B] (G ΔW + h drive(y))
    y_new = y + h (b - leak (y + z) / 2) + [I; B] (G ΔW + h (drive(y) + drive(z)) / 2)

Each innermost loop runs over a block of trials, so y and z have the shape (d, block).
"""

from typing import Any

import numpy as np

from rnnsynth.compiled.arguments import NOT_RECORDED, NoisyTrials, Tape
from rnnsynth.compiled.kernels.basics import add_multiple, copy, fill, inlined, kernel
from rnnsynth.compiled.kernels.tape import ADD, MUL, apply

# The three times of a step, in NoisyTrials.times and NoisyTrials.inputs.
_BEGIN = 0
_MIDDLE = 1
_END = 2

# The rows of NoisyTrials.state_work.
_FIRST_DRIVE = 0
_MOVES = 1
_SECOND_DRIVE = 2
_CORRECTION = 2  # shares its row with the second drive, since the two are never needed at once

# The rows of NoisyTrials.registers.
_DRIFT = 0
_NOISE = 1

_PREDICTED = 2  # the row of NoisyTrials.units that holds z. The two before it hold y and y_new, in turns


@kernel
def _run_tape(tape: Tape, registers: np.ndarray, y: np.ndarray, inputs: np.ndarray, t: float) -> None:
    """Run the tape on a block of trials. Its constants are in the registers (registers, block) already."""
    n = tape.size - len(inputs)
    for i in range(n):
        copy(y[i], registers[i])
    for i in range(len(inputs)):
        fill(registers[n + i], inputs[i])
    fill(registers[tape.size], t)

    for step in range(len(tape.steps)):
        operation = tape.steps[step, 0]
        result = registers[tape.steps[step, 1]]
        a = registers[tape.steps[step, 2]]
        b = registers[tape.steps[step, 3]]
        c = registers[tape.steps[step, 4]]
        # The two commonest operations have loops of their own, which can be vectorised.
        if operation == ADD:
            for j in range(len(result)):
                result[j] = a[j] + b[j]
        elif operation == MUL:
            for j in range(len(result)):
                result[j] = a[j] * b[j]
        else:
            for j in range(len(result)):
                result[j] = apply(operation, a[j], b[j], c[j])


@inlined
def _lift(run: NoisyTrials, unit: int, state: int) -> float:
    """Return that entry of [I; B], or zero beyond its last column."""
    n = len(run.A)
    if state >= n:
        return 0.0
    if unit >= n:
        return run.B[unit - n, state]
    return 1.0 if unit == state else 0.0


@kernel
def _advance(run: NoisyTrials, h: float, y: np.ndarray, z: np.ndarray, moves: np.ndarray, new: np.ndarray) -> None:
    """Set new = y + h (b - leak (y + z) / 2) + [I; B] moves. The first three moves share one loop, for speed."""
    n = len(moves)
    decay = h * run.leak / 2
    move0 = moves[0]
    move1 = moves[min(1, n - 1)]  # a move that does not exist has a lift of zero
    move2 = moves[min(2, n - 1)]
    for unit in range(len(y)):
        shift = h * run.bias[unit - n] if unit >= n else 0.0
        y_row = y[unit]
        z_row = z[unit]
        new_row = new[unit]
        lift0 = _lift(run, unit, 0)
        lift1 = _lift(run, unit, 1)
        lift2 = _lift(run, unit, 2)
        for j in range(len(new_row)):
            undriven = shift - decay * (y_row[j] + z_row[j])
            change = undriven + lift0 * move0[j] + lift1 * move1[j] + lift2 * move2[j]
            new_row[j] = y_row[j] + change
        for state in range(3, n):
            lift = _lift(run, unit, state)
            if lift:
                add_multiple(lift, moves[state], new_row)


@kernel
def _set_kicks(run: NoisyTrials, step: int, first_trial: int, y: np.ndarray, out: np.ndarray) -> None:
    """Set out (n, block) = G ΔW, for the block that begins with `first_trial`."""
    registers = run.registers[_NOISE]
    _run_tape(run.noise, registers, y, run.inputs[step, _MIDDLE], run.times[step, _MIDDLE])
    h = run.times[step, _END] - run.times[step, _BEGIN]
    wiener = run.wiener[step]
    trials = min(y.shape[1], len(run.y) - first_trial)

    for i in range(len(out)):
        fill(out[i], 0.0)
    for entry in range(len(run.entries)):
        sizes = registers[run.noise.outputs[entry, 0]]
        kicks = out[run.entries[entry, 0]]
        source = run.entries[entry, 1]
        for j in range(trials):
            size = sizes[j] if sizes[j] == sizes[j] else 0.0  # noise that is undefined counts as none
            increment = h if source < 0 else wiener[first_trial + j, source]
            kicks[j] += size * increment

    first_spread = len(out) - len(run.spread)
    for row in range(len(run.spread)):
        for column in range(run.spread.shape[1]):
            add_multiple(run.spread[row, column], out[column], out[first_spread + row])


@kernel
def _confine(run: NoisyTrials, before: np.ndarray, y: np.ndarray) -> None:
    """Move each state back to a limit that it has passed, or that had absorbed it before the step.

    The hidden units move with it, by B times as much.
    """
    n = len(run.A)
    correction = run.state_work[_CORRECTION]
    for i in range(n):
        low = run.limits[0, i]
        high = run.limits[1, i]
        low_absorbs = run.absorbing[0, i] > 0
        high_absorbs = run.absorbing[1, i] > 0
        for j in range(y.shape[1]):
            was = before[i, j]
            if (low_absorbs and was == low) or (high_absorbs and was == high):
                confined = was
            elif y[i, j] < low:
                confined = low
            elif y[i, j] > high:
                confined = high
            else:
                confined = y[i, j]
            correction[i, j] = confined - y[i, j]
            y[i, j] = confined
        for unit in range(len(run.B)):
            add_multiple(run.B[unit, i], correction[i], y[n + unit])


@inlined
def _has_limits(run: NoisyTrials) -> bool:
    has_limits = False
    for i in range(len(run.A)):
        has_limits |= run.limits[0, i] > -np.inf or run.limits[1, i] < np.inf
    return has_limits


@inlined
def _load_block(run: NoisyTrials, first_trial: int, trials: int, y: np.ndarray) -> None:
    """Copy that many trials into y (d, block). The last block is filled up with copies of the last trial."""
    for j in range(y.shape[1]):
        trial = first_trial + min(j, trials - 1)
        for unit in range(len(y)):
            y[unit, j] = run.y[trial, unit]


@inlined
def _record_block(run: NoisyTrials, first_trial: int, trials: int, y: np.ndarray, row: int) -> None:
    for j in range(trials):
        for unit in range(run.record.shape[2]):
            run.record[first_trial + j, row, unit] = y[unit, j]


@inlined
def _store_block(run: NoisyTrials, first_trial: int, trials: int, y: np.ndarray) -> None:
    for j in range(trials):
        for unit in range(len(y)):
            run.y[first_trial + j, unit] = y[unit, j]


def steps(sigma: Any) -> Any:
    """Return the kernel that takes all trials through all steps, for that activation."""

    @kernel
    def set_drive(run: NoisyTrials, t: float, inputs: np.ndarray, y: np.ndarray, drive: np.ndarray) -> None:
        """Set drive (n, block) = f(ω, u, t) + A σ(η + B_in u)."""
        n = len(run.A)
        for i in range(n):
            fill(drive[i], 0.0)

        registers = run.registers[_DRIFT]
        outputs = run.drift.outputs
        if len(outputs):
            _run_tape(run.drift, registers, y, inputs, t)
        for output in range(len(outputs)):
            copy(registers[outputs[output, 0]], drive[outputs[output, 1]])

        activations = run.activations
        for unit in range(len(run.B)):
            eta = y[n + unit]
            from_inputs = 0.0
            for i in range(len(inputs)):
                from_inputs += run.B_in[unit, i] * inputs[i]
            for j in range(len(activations)):
                activations[j] = sigma(eta[j] + from_inputs)[0]
            for i in range(n):
                if run.A[i, unit]:
                    add_multiple(run.A[i, unit], activations, drive[i])

    @inlined
    def heun_step(
        run: NoisyTrials, step: int, first_trial: int, y: np.ndarray, new: np.ndarray, has_limits: bool
    ) -> None:
        h = run.times[step, _END] - run.times[step, _BEGIN]
        z = run.units[_PREDICTED]
        moves = run.state_work[_MOVES]
        first_drive = run.state_work[_FIRST_DRIVE]
        second_drive = run.state_work[_SECOND_DRIVE]

        # The predictor: moves = G ΔW + h drive(y).
        _set_kicks(run, step, first_trial, y, moves)
        set_drive(run, run.times[step, _BEGIN], run.inputs[step, _BEGIN], y, first_drive)
        for i in range(len(moves)):
            add_multiple(h, first_drive[i], moves[i])
        _advance(run, h, y, y, moves, z)
        if has_limits:
            _confine(run, y, z)

        # The corrector: half of h drive(y) gives way to half of h drive(z).
        set_drive(run, run.times[step, _END], run.inputs[step, _END], z, second_drive)
        for i in range(len(moves)):
            add_multiple(-h / 2, first_drive[i], moves[i])
            add_multiple(h / 2, second_drive[i], moves[i])
        _advance(run, h, y, z, moves, new)
        if has_limits:
            _confine(run, y, new)

    @kernel
    def trial_steps(run: NoisyTrials) -> None:
        has_limits = _has_limits(run)
        block = len(run.activations)
        first_trial = 0
        while first_trial < len(run.y):  # a range with a step could raise
            trials = min(block, len(run.y) - first_trial)
            current = 0  # which of the first two `units` holds y
            _load_block(run, first_trial, trials, run.units[current])
            for step in range(len(run.rows)):
                heun_step(run, step, first_trial, run.units[current], run.units[1 - current], has_limits)
                current = 1 - current
                if run.rows[step] != NOT_RECORDED:
                    _record_block(run, first_trial, trials, run.units[current], run.rows[step])
            _store_block(run, first_trial, trials, run.units[current])
            first_trial += block

    return trial_steps
