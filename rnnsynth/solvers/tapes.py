"""Equations and signals as data for the compiled interpreter."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rnnsynth.compiled.arguments import OPERATIONS, Tape
from rnnsynth.compiled.loader import Kernel
from rnnsynth.expressions.program import Program
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.noise import NoiseTerm
from rnnsynth.systems.ode import Ode, Part
from rnnsynth.systems.signals import Drive, Formula, Piecewise, Sampled, Shifted, Signal


class _Writer:
    """Collects a tape. Every value is the number of its register: the states, then time, then whatever is added."""

    def __init__(self, size: int) -> None:
        self.size, self.registers = size, [0.0] * (size + 1)
        self.steps: list[tuple[int, ...]] = []
        self.samples = [np.empty((2, 0))]  # the times and the values of each sampled signal

    def constant(self, value: float) -> int:
        self.registers.append(value)
        return len(self.registers) - 1

    def step(self, name: str, *arguments: int) -> int:
        result = self.constant(0.0)
        self.steps.append((OPERATIONS.index(name), result, *arguments, 0, 0)[:5])
        return result

    def program(self, program: Program, variables: Sequence[int]) -> list[int]:
        return program.run(variables, {name: partial(self.step, name) for name in OPERATIONS}, self.constant)

    def _sampled(self, times: np.ndarray, values: np.ndarray, clock: int, held: bool = True) -> int:
        first = sum(table.shape[1] for table in self.samples)
        self.samples.append(np.array([times, values], dtype=float))
        return self.step("held" if held else "joined", clock, first, first + len(times))

    def _piecewise(self, signal: Piecewise, clock: int) -> int:
        """Horner's rule, on coefficients that are each held from one knot to the next."""
        begins = signal.knots[:-1]
        since = self.step("sub", clock, self._sampled(begins, begins, clock))
        half_length = self._sampled(begins, np.diff(signal.knots) / 2, clock)
        x = self.step("sub", self.step("div", since, half_length), self.constant(1.0))
        x = self.step("min", self.step("max", x, self.constant(-1.0)), self.constant(1.0))
        value = self.constant(0.0)
        for column in signal.coefficients.T:
            value = self.step("add", self.step("mul", value, x), self._sampled(begins, column, clock))
        return value

    def signal(self, signal: Signal, clock: int) -> int:
        """The signal's value at the time that the register `clock` holds."""
        if isinstance(signal, Sampled):
            return self._sampled(signal.times, signal.values, clock, signal.held)
        if isinstance(signal, Piecewise):
            return self._piecewise(signal, clock)
        if isinstance(signal, Shifted):
            earlier = self.step("sub", clock, self.constant(signal.lag))
            has_begun = self.step("heaviside", earlier)
            return self.step(
                "where", has_begun, self.signal(signal.after, earlier), self.signal(signal.before, earlier)
            )
        assert isinstance(signal, Formula)
        return self.program(signal.program, [clock])[0]

    def variables(self, drive: Drive) -> list[int]:
        """The states, then the inputs."""
        return [*range(self.size), *(self.signal(signal, self.size) for signal in drive.signals)]

    def tape(self, terms: Sequence[tuple[int, int]]) -> Tape:
        """`terms` are (place in the result, register). Those of one place are added up."""
        totals: dict[int, int] = {}
        for place, register in terms:
            totals[place] = self.step("add", totals[place], register) if place in totals else register
        outputs = np.array([(register, place) for place, register in totals.items()], dtype=np.int64).reshape(-1, 2)
        steps = np.array(self.steps, dtype=np.int64).reshape(-1, 5)
        return Tape(self.size, np.array(self.registers, dtype=float), steps, outputs, *np.hstack(self.samples))


def kernel(tape: Tape) -> Kernel:
    """With registers of its own, so that threads can share the tape."""
    return Kernel("tape.run", tape._replace(registers=tape.registers.copy()))


def signals_tape(drive: Drive) -> Tape:
    writer = _Writer(0)
    return writer.tape(list(enumerate(writer.variables(drive))))


def _field_terms(
    writer: _Writer, variables: list[int], linear: np.ndarray, parts: Sequence[Part], constant: np.ndarray
) -> list[tuple[int, int]]:
    terms = [
        (row, writer.step("mul", writer.constant(linear[row, column]), variables[column]))
        for row, column in np.argwhere(linear)
    ]
    terms += [(row, writer.constant(value)) for row, value in enumerate(constant) if value]
    for part in parts:
        assert isinstance(part.field, SymbolicField)
        terms += zip(part.rows, writer.program(part.field.values, [variables[column] for column in part.columns]))
    return terms


def rate_tape(system: Ode, drive: Drive) -> Tape:
    """Each row of a block of latent states is one step, from its first nonzero entry to its last."""
    writer, linear, terms = _Writer(system.size), np.hstack([system.coupling, system.additive]), []
    for columns in system.latent_blocks:
        for row in range(columns.start, columns.stop):
            used = columns.start + np.flatnonzero(linear[row, columns])
            weights = list(map(writer.constant, linear[row, used[0] : used[-1] + 1]))
            terms.append((row, writer.step("dot", weights[0], int(used[0]), len(weights))))
        linear[columns, columns] = 0
    return writer.tape(terms + _field_terms(writer, writer.variables(drive), linear, system.parts, np.empty(0)))


def drift_tape(linear: np.ndarray, parts: Sequence[Part], constant: np.ndarray) -> Tape:
    """linear · (states, inputs) + constant + the parts' fields, for a kernel that is given the inputs' values."""
    writer = _Writer(linear.shape[1])
    return writer.tape(_field_terms(writer, list(range(linear.shape[1])), linear, parts, constant))


def noise_tape(terms: Sequence[NoiseTerm], variables: Sequence[int], size: int) -> Tape:
    """Each term's size. `variables` are the registers of the system's, among the `size` that come before time."""
    writer = _Writer(size)
    sizes = [writer.program(term.size, [[*variables, size][column] for column in term.columns])[0] for term in terms]
    return writer.tape(list(enumerate(sizes)))


def jacobian_tape(system: Ode, drive: Drive) -> Tape:
    """It writes the nonzero entries of the (n, n) matrix."""
    writer, n = _Writer(system.size), system.size
    variables = writer.variables(drive)
    terms = [(i * n + j, writer.constant(system.coupling[i, j])) for i, j in np.argwhere(system.coupling)]
    for part in system.parts:
        assert isinstance(part.field, SymbolicField)
        slopes = writer.program(part.field.derivatives, [variables[column] for column in part.columns])
        terms += [(part.columns[i] * n + part.columns[j], slope) for (i, j), slope in zip(part.field.entries, slopes)]
    return writer.tape(terms)
