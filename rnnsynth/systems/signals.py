"""What is done to a system over time: the values of its inputs, and the jumps of its states at events.

A *signal* is any function from times (N,) to values (N,). Its *switches* are the times at which it jumps or has a
corner. A solver must end a step at each of them, or it would lose its order there, or step over a short pulse.
A `Drive` holds all signals and jumps of one run.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from rnnsynth.expressions.program import Program
from rnnsynth.expressions.switches import switch_times

TIME = "t"

Signal = Callable[[np.ndarray], np.ndarray]

# Where a signal may hide a smooth pulse, the solver stops at the ends of this many equal intervals of the run. A pulse
# that is shorter than one of them can fall between its steps.
_PULSE_INTERVALS = 2000

# The default signal of an input, which `sweep` gives.
_FEWEST_PERIODS = 3  # within the duration
_SPREAD_OF_PERIODS = 4  # how many more it may have
_GOLDEN_FRACTION = (5**0.5 - 1) / 2  # whose multiples, modulo 1, stay far apart
_SWEEP_AMPLITUDE = 0.45  # as a share of the input's range, so that the sine keeps clear of both limits


class KnownSignal(ABC):
    """A signal that is data, and no Python function. The compiled solvers can evaluate it, and know its corners."""

    @abstractmethod
    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return its values (N,) at the times (N,)."""

    @abstractmethod
    def switches(self, start: float, end: float) -> np.ndarray:
        """Return the times of its jumps and corners from `start` to `end`. Some may lie outside that span."""

    @property
    def may_pulse(self) -> bool:
        """Whether it may rise and fall unseen between its switches."""
        return False

    @property
    def compilable(self) -> bool:
        """Whether it is data throughout, with no Python function inside."""
        return True


def switches_of(signal: Signal, start: float, end: float) -> np.ndarray:
    """Return the known switches of any signal. None is known of a Python function."""
    if isinstance(signal, KnownSignal):
        return signal.switches(start, end)
    return np.empty(0)


def may_pulse(signal: Signal) -> bool:
    """Return whether any signal may rise and fall between its known switches, as a Python function always may."""
    if isinstance(signal, KnownSignal):
        return signal.may_pulse
    return True


def is_compilable(signal: Signal) -> bool:
    """Return whether the compiled solvers can evaluate the signal."""
    return isinstance(signal, KnownSignal) and signal.compilable


def value_at(signal: Signal, time: float) -> float:
    """Return the signal's value at one time."""
    return float(signal(np.array([time]))[0])


@dataclass(frozen=True)
class Sampled(KnownSignal):
    """A signal that runs straight from each sample to the next, or if `held` keeps each value until the next.

    Before the first sample and after the last it is constant.
    """

    times: np.ndarray  # (samples,), in order
    values: np.ndarray  # (samples,)
    held: bool = False

    def __call__(self, times: np.ndarray) -> np.ndarray:
        if not self.held:
            return np.interp(times, self.times, self.values)
        latest_samples = np.searchsorted(self.times, times, "right") - 1
        return self.values[np.maximum(latest_samples, 0)]

    def switches(self, start: float, end: float) -> np.ndarray:
        """Return the time of the first sample, and of each at which the held value or the slope changes."""
        with np.errstate(all="ignore"):
            if self.held:
                changes = np.diff(self.values)
            else:
                slopes = np.diff(self.values) / np.diff(self.times)
                changes = np.diff(np.append(slopes, 0.0))  # after the last sample it is level
        return self.times[np.append(True, changes != 0)]


@dataclass(frozen=True)
class Formula(KnownSignal):
    """A signal that is a program of t."""

    program: Program

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self.program(times[:, None])[:, 0]

    def switches(self, start: float, end: float) -> np.ndarray:
        return switch_times(self.program, start, end)

    @property
    def is_constant(self) -> bool:
        return not self.program.depends_on([True])

    @property
    def may_pulse(self) -> bool:
        return not self.is_constant


@dataclass(frozen=True)
class Piecewise(KnownSignal):
    """A polynomial between each two knots, in a variable x that runs from -1 to 1 there.

    Before the first knot and after the last it is constant.
    """

    knots: np.ndarray  # (pieces + 1,)
    coefficients: np.ndarray  # (pieces, degree + 1), from the highest power of x down

    def __call__(self, times: np.ndarray) -> np.ndarray:
        latest_knots = np.searchsorted(self.knots, times, "right") - 1
        pieces = np.clip(latest_knots, 0, len(self.coefficients) - 1)
        begins = self.knots[pieces]
        lengths = self.knots[pieces + 1] - begins
        x = np.clip(2 * (times - begins) / lengths - 1, -1, 1)

        # Horner's rule.
        values = np.zeros(np.shape(times))
        for coefficients_of_power in self.coefficients.T:
            values = values * x + coefficients_of_power[pieces]
        return values

    def switches(self, start: float, end: float) -> np.ndarray:
        return self.knots


@dataclass(frozen=True)
class Shifted(KnownSignal):
    """A signal that comes `lag` later: s(t - lag), where s is `before` up to 0 and `after` from 0 on."""

    before: Signal
    after: Signal
    lag: float

    def __call__(self, times: np.ndarray) -> np.ndarray:
        # Each of the two is asked only about its own side of 0, since it may be undefined on the other.
        source_times = times - self.lag
        values_before = self.before(source_times.clip(max=0))
        values_after = self.after(source_times.clip(min=0))
        return np.where(source_times < 0, values_before, values_after)

    def switches(self, start: float, end: float) -> np.ndarray:
        """Return the switches of the two signals and the time at which they meet, each `lag` later."""
        early = switches_of(self.before, -self.lag, 0)
        late = switches_of(self.after, 0, end)
        return np.concatenate([early[early < 0], [0.0], late[late > 0]]) + self.lag

    @property
    def may_pulse(self) -> bool:
        return may_pulse(self.before) or may_pulse(self.after)

    @property
    def compilable(self) -> bool:
        return is_compilable(self.before) and is_compilable(self.after)


# The programs of CLOCK, `constant` and `sweep` are written by hand, so that they need no parser. A program's register 0
# is t. Then come its constants, and then the result of each step.

CLOCK = Formula(Program(constants=[], steps=[], outputs=[0]))  # the signal whose value is t


def constant(value: float) -> Formula:
    return Formula(Program(constants=[value], steps=[], outputs=[1]))


def sweep(low: float, high: float, duration: float, number: int) -> Formula:
    """Return the default signal of the input with that number, which counts from 0: a sine through most of its range.

    The first input has three periods in the duration. The others have from three to seven, spread by the golden ratio,
    so that no two move together, and a network that mixes them up cannot pass.
    """
    periods = _FEWEST_PERIODS + _SPREAD_OF_PERIODS * (number * _GOLDEN_FRACTION % 1)
    frequency = 2 * periods * np.pi / duration  # register 1
    amplitude = _SWEEP_AMPLITUDE * (high - low)  # register 2
    middle = (low + high) / 2  # register 3
    steps = [
        ("mul", [0, 1]),  # register 4: t · frequency
        ("sin", [4]),  # register 5
        ("mul", [5, 2]),  # register 6: sin(t · frequency) · amplitude
        ("add", [6, 3]),  # register 7: sin(t · frequency) · amplitude + middle
    ]
    return Formula(Program(constants=[frequency, amplitude, middle], steps=steps, outputs=[7]))


def parsed(text: str) -> Formula:
    """Return the signal that an expression of t gives."""
    return Formula(compiled((text,), (TIME,)))


@lru_cache(maxsize=4096)
def compiled(texts: tuple[str, ...], variables: tuple[str, ...]) -> Program:
    """Return the program of those expressions, which may use no names but the `variables`."""
    from rnnsynth.expressions.compiler import compile_program  # which loads SymPy
    from rnnsynth.expressions.scope import Scope

    scope = Scope(variables)
    expressions = [scope.expression("signal", text) for text in texts]
    return compile_program(expressions, scope.symbols)


@dataclass(frozen=True)
class Jumps:
    """The instants at which events set states, and what happens at each."""

    times: np.ndarray  # (instants,), in order
    apply: Callable[..., Any]  # apply(index, y) maps the values y (N, d) to those after the instant with that index

    def at_zero(self, y: np.ndarray) -> np.ndarray:
        """Return the values y (N, d) after any events at t = 0.

        A run's first row comes after those events. A solver starts from that row, and so leaves them out.
        """
        if len(self.times) and self.times[0] == 0:
            return self.apply(0, y)
        return y

    def through(self, lift: np.ndarray) -> "Jumps":
        """Return the jumps of all d units of a network, of which these jumps move the first k.

        Where those k jump by Δ, all units jump by lift · Δ, with `lift` of the shape (d, k).
        """

        def apply(index: int, units: np.ndarray) -> np.ndarray:
            before = units[:, : lift.shape[1]]
            change = self.apply(index, before) - before
            return units + change @ lift.T

        return Jumps(times=self.times, apply=apply)


NO_JUMPS = Jumps(times=np.empty(0), apply=lambda _, y: y)


class Drive:
    """The signals of a run's k inputs, in the order of `names`, and the jumps of its states."""

    def __init__(self, names: Sequence[str], signals: Mapping[str, Signal], jumps: Jumps = NO_JUMPS) -> None:
        self.signals: list[Signal] = [signals[name] for name in names]
        self.jumps = jumps

    @staticmethod
    def of(signals: Sequence[Signal], jumps: Jumps = NO_JUMPS) -> "Drive":
        """Return the drive of signals that are in the inputs' order already."""
        by_column = {str(column): signal for column, signal in enumerate(signals)}
        return Drive(list(by_column), by_column, jumps)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return the inputs (N, k) at the times (N,)."""
        inputs = np.empty((len(times), len(self.signals)))
        for column, signal in enumerate(self.signals):
            inputs[:, column] = signal(times)
        return inputs

    def points(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the points (N, n + k) that hold the states (N, n), and then the inputs at the times (N,)."""
        if not self.signals:
            return states
        return np.concatenate([states, self(times)], axis=1)

    @property
    def is_timed(self) -> bool:
        """Whether an orbit depends on the time at which it starts."""
        return len(self.signals) > 0 or len(self.jumps.times) > 0

    @property
    def compilable(self) -> bool:
        """Whether the compiled solvers can evaluate all signals, as they cannot a Python function."""
        return all(is_compilable(signal) for signal in self.signals)

    @property
    def may_pulse(self) -> bool:
        """Whether an input may rise and fall between its switches. A field may hide such a pulse in time itself."""
        return any(may_pulse(signal) for signal in self.signals)

    def switches(self, start: float, end: float) -> np.ndarray:
        """Return the times of the events, and of the inputs' known jumps and corners. They are unsorted."""
        of_inputs = [switches_of(signal, start, end) for signal in self.signals]
        return np.concatenate([self.jumps.times, *of_inputs])

    def pulse_stops(self, start: float, end: float) -> np.ndarray:
        """Return so many times that a solver which stops at each misses no smooth pulse."""
        if not self.may_pulse:
            return np.empty(0)
        return np.linspace(start, end, _PULSE_INTERVALS + 1)

    def stops(self, start: float, end: float) -> np.ndarray:
        """Return all times that a solver's steps must not cross. They are unsorted."""
        return np.concatenate([self.switches(start, end), self.pulse_stops(start, end)])
