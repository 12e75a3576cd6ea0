"""Equations and signals as data for the compiled interpreter, `compiled/kernels/tape.py`.

A tape is a straight-line program on numbered registers. The interpreter is compiled once, so new equations need no
compiler. For example, with x in register 0 and the time in register 1, the rate 2 x + sin t could be

    r2 = 2 (a constant)        r3 = mul(r2, r0)        r4 = sin(r1)        r5 = add(r3, r4)

with the one output "r5 goes to place 0 of the result".
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rnnsynth.compiled.arguments import OPERATIONS, Tape
from rnnsynth.compiled.loader import Kernel
from rnnsynth.expressions.program import Program
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.noise import NoiseTerm
from rnnsynth.systems.ode import Ode, Part
from rnnsynth.systems.signals import Drive, Formula, Piecewise, Sampled, Shifted, Signal

_ARGUMENTS = 3  # of every step. Those that its operation does not use are 0


class _Summand(NamedTuple):
    """A value that is added to one place of a tape's result."""

    place: int
    register: int


def kernel(tape: Tape) -> Kernel:
    """Return the interpreter bound to the tape, with registers of its own so that threads can share the tape."""
    return Kernel("tape.run", tape._replace(registers=tape.registers.copy()))


def signals_tape(drive: Drive) -> Tape:
    """Return the tape t -> u, the drive's inputs."""
    writer = _TapeWriter(0)
    return writer.finished(_in_order(writer.variables(drive)))


def rate_tape(system: Ode, drive: Drive) -> Tape:
    """Return the tape (t, q) -> R(q, u) + E q + D u, the system's rates under that drive."""
    writer = _TapeWriter(system.size)
    linear = np.hstack([system.coupling, system.additive])

    # A block of latent states is dense, so each of its rows is one scalar product and not a step for each entry.
    summands = []
    for block in system.latent_blocks:
        for row in range(block.start, block.stop):
            product = writer.scalar_product(linear[row, block], first_variable=block.start)
            summands.append(_Summand(row, product))
        linear[block, block] = 0

    variables = writer.variables(drive)
    summands += _field_summands(writer, variables, linear, system.parts, constant=np.empty(0))
    return writer.finished(summands)


def jacobian_tape(system: Ode, drive: Drive) -> Tape:
    """Return the tape (t, q) -> the Jacobian (n, n) of the rates, row after row. It writes only nonzero entries."""
    n = system.size
    writer = _TapeWriter(n)
    variables = writer.variables(drive)

    summands = []
    for row, column in np.argwhere(system.coupling):
        summands.append(_Summand(row * n + column, writer.constant(system.coupling[row, column])))
    for part in system.parts:
        assert isinstance(part.field, SymbolicField)
        derivatives = writer.program(part.field.derivatives, [variables[column] for column in part.columns])
        for (i, j), derivative in zip(part.field.entries, derivatives):  # i and j count among the part's own variables
            summands.append(_Summand(part.columns[i] * n + part.columns[j], derivative))
    return writer.finished(summands)


def drift_tape(linear: np.ndarray, parts: Sequence[Part], constant: np.ndarray) -> Tape:
    """Return the tape (q, u) -> linear (q, u) + constant + the parts' fields.

    It is for the kernel of noisy trials, which is given the inputs' values.
    """
    size = linear.shape[1]
    writer = _TapeWriter(size)
    return writer.finished(_field_summands(writer, list(range(size)), linear, parts, constant))


def noise_tape(terms: Sequence[NoiseTerm], variables: Sequence[int], size: int) -> Tape:
    """Return the tape that gives each term of the noise.

    It has `size` variables, and `variables` are the registers of those that the terms' columns count among.
    """
    writer = _TapeWriter(size)
    register_of_column = [*variables, writer.time]  # the column -1 stands for the time
    results = []
    for term in terms:
        arguments = [register_of_column[column] for column in term.columns]
        results.append(writer.program(term.size, arguments)[0])
    return writer.finished(_in_order(results))


def _in_order(registers: Sequence[int]) -> list[_Summand]:
    return [_Summand(place, register) for place, register in enumerate(registers)]


def _field_summands(
    writer: "_TapeWriter", variables: list[int], linear: np.ndarray, parts: Sequence[Part], constant: np.ndarray
) -> list[_Summand]:
    """Write linear · variables + constant + the parts' fields, and return the summands of each row."""
    summands = []
    for row, column in np.argwhere(linear):
        coefficient = writer.constant(linear[row, column])
        summands.append(_Summand(row, writer.step("mul", coefficient, variables[column])))

    for row, value in enumerate(constant):
        if value:
            summands.append(_Summand(row, writer.constant(value)))

    for part in parts:
        assert isinstance(part.field, SymbolicField)
        rates = writer.program(part.field.values, [variables[column] for column in part.columns])
        summands += [_Summand(row, rate) for row, rate in zip(part.rows, rates)]
    return summands


class _TapeWriter:
    """Collects a tape of `size` variables. Its methods take and return each value as the number of its register."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.time = size  # the register after the variables
        self._registers = [0.0] * (size + 1)
        self._steps: list[tuple[int, ...]] = []
        self._samples = [np.empty((2, 0))]  # the times and the values of each sampled signal

    def constant(self, value: float) -> int:
        self._registers.append(value)
        return len(self._registers) - 1

    def step(self, operation: str, *arguments: int) -> int:
        """Write one of OPERATIONS, and return the register of its result."""
        result = self.constant(0.0)
        unused = [0] * (_ARGUMENTS - len(arguments))
        self._steps.append((OPERATIONS.index(operation), result, *arguments, *unused))
        return result

    def program(self, program: Program, variables: Sequence[int]) -> list[int]:
        """Write a program's steps, by running it on registers in place of numbers, and return its outputs."""
        operations = {operation: partial(self.step, operation) for operation in OPERATIONS}
        return program.run(variables, operations, self.constant)

    def scalar_product(self, weights: np.ndarray, first_variable: int) -> int:
        """Write Σ_j weights_j x_(first_variable + j) as one step, from the first nonzero weight to the last."""
        nonzero = np.flatnonzero(weights)
        first = int(nonzero[0])
        last = int(nonzero[-1])
        weight_registers = [self.constant(weight) for weight in weights[first : last + 1]]
        return self.step("dot", weight_registers[0], first_variable + first, len(weight_registers))

    def variables(self, drive: Drive) -> list[int]:
        """Write the drive's signals, and return the states and then those inputs."""
        inputs = [self._signal(signal, self.time) for signal in drive.signals]
        return [*range(self.size), *inputs]

    def _signal(self, signal: Signal, time: int) -> int:
        """Write the signal's value at the time which that register holds."""
        if isinstance(signal, Sampled):
            return self._sampled(signal.times, signal.values, time, is_held=signal.held)
        if isinstance(signal, Piecewise):
            return self._piecewise(signal, time)
        if isinstance(signal, Shifted):
            return self._shifted(signal, time)
        assert isinstance(signal, Formula)
        return self.program(signal.program, [time])[0]

    def _sampled(self, times: np.ndarray, values: np.ndarray, time: int, is_held: bool) -> int:
        """Write a look-up in a table, whose values are either held or joined by lines."""
        first = sum(table.shape[1] for table in self._samples)
        self._samples.append(np.array([times, values], dtype=float))
        return self.step("held" if is_held else "joined", time, first, first + len(times))

    def _piecewise(self, signal: Piecewise, time: int) -> int:
        """Write the polynomial of the present piece, in the variable x that runs from -1 to 1 over the piece."""
        begins = signal.knots[:-1]

        def of_present_piece(values: np.ndarray) -> int:
            return self._sampled(begins, values, time, is_held=True)

        elapsed = self.step("sub", time, of_present_piece(begins))
        half_length = of_present_piece(np.diff(signal.knots) / 2)
        x = self.step("sub", self.step("div", elapsed, half_length), self.constant(1.0))
        x = self.step("max", x, self.constant(-1.0))  # beyond the knots, the signal rests
        x = self.step("min", x, self.constant(1.0))

        value = self.constant(0.0)
        for coefficients in signal.coefficients.T:  # Horner's rule, from the highest power down
            value = self.step("mul", value, x)
            value = self.step("add", value, of_present_piece(coefficients))
        return value

    def _shifted(self, signal: Shifted, time: int) -> int:
        earlier = self.step("sub", time, self.constant(signal.lag))
        has_begun = self.step("heaviside", earlier)
        after = self._signal(signal.after, earlier)
        before = self._signal(signal.before, earlier)
        return self.step("where", has_begun, after, before)

    def finished(self, summands: Sequence[_Summand]) -> Tape:
        """Add up the summands of each place of the result, in their order, and return the tape."""
        totals: dict[int, int] = {}
        for place, register in summands:
            if place in totals:
                totals[place] = self.step("add", totals[place], register)
            else:
                totals[place] = register

        outputs = [(register, place) for place, register in totals.items()]
        sample_times, sample_values = np.hstack(self._samples)
        return Tape(
            size=self.size,
            registers=np.array(self._registers, dtype=float),
            steps=np.array(self._steps, dtype=np.int64).reshape(-1, 2 + _ARGUMENTS),
            outputs=np.array(outputs, dtype=np.int64).reshape(-1, 2),
            sample_times=sample_times,
            sample_values=sample_values,
        )
