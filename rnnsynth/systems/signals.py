"""What is done to a system over time: the values of its inputs, and the jumps of its states at events."""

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
# A smooth pulse shorter than this share of the duration can fall between the solver's steps.
RESOLUTION = 2000
_GOLDEN = (5**0.5 - 1) / 2


class KnownSignal(ABC):
    """A signal that is data, and no Python function. The compiled solvers can evaluate it, and know its corners."""

    @abstractmethod
    def __call__(self, times: np.ndarray) -> np.ndarray:
        """(N,) -> (N,)."""

    @abstractmethod
    def switches(self, start: float, end: float) -> np.ndarray:
        """The times of its jumps and corners. Some may lie outside that span."""

    @property
    def may_pulse(self) -> bool:
        """Whether it may rise and fall unseen between its switches."""
        return False

    @property
    def compilable(self) -> bool:
        return True


def switches_of(signal: Signal, start: float, end: float) -> np.ndarray:
    return signal.switches(start, end) if isinstance(signal, KnownSignal) else np.empty(0)


def may_pulse(signal: Signal) -> bool:
    return signal.may_pulse if isinstance(signal, KnownSignal) else True


def is_compilable(signal: Signal) -> bool:
    return isinstance(signal, KnownSignal) and signal.compilable


@dataclass(frozen=True)
class Sampled(KnownSignal):
    """A signal that runs straight from each sample to the next, or if `held` keeps each value until the next."""

    times: np.ndarray
    values: np.ndarray
    held: bool = False

    def __call__(self, times: np.ndarray) -> np.ndarray:
        if self.held:
            return self.values[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]
        return np.interp(times, self.times, self.values)

    def switches(self, start: float, end: float) -> np.ndarray:
        """Its corners. A sample in line with its neighbours is none."""
        with np.errstate(all="ignore"):
            pieces = self.values if self.held else np.append(np.diff(self.values) / np.diff(self.times), 0.0)
            return self.times[np.append(True, np.diff(pieces) != 0)]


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
    """A polynomial between each two knots, in a variable x that runs from -1 to 1 there. Beyond the knots it rests."""

    knots: np.ndarray  # (pieces + 1,)
    coefficients: np.ndarray  # (pieces, degree + 1), from the highest power of x down

    def __call__(self, times: np.ndarray) -> np.ndarray:
        piece = np.clip(np.searchsorted(self.knots, times, "right") - 1, 0, len(self.coefficients) - 1)
        begin = self.knots[piece]
        length = self.knots[piece + 1] - begin
        x = np.clip(2 * (times - begin) / length - 1, -1, 1)
        values = np.zeros(np.shape(times))
        for column in self.coefficients.T:
            values = values * x + column[piece]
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
        earlier = times - self.lag
        return np.where(earlier < 0, self.before(earlier.clip(max=0)), self.after(earlier.clip(min=0)))

    def switches(self, start: float, end: float) -> np.ndarray:
        early = switches_of(self.before, -self.lag, 0)
        late = switches_of(self.after, 0, end)
        return np.concatenate([early[early < 0], [0.0], late[late > 0]]) + self.lag

    @property
    def may_pulse(self) -> bool:
        return may_pulse(self.before) or may_pulse(self.after)

    @property
    def compilable(self) -> bool:
        return is_compilable(self.before) and is_compilable(self.after)


CLOCK = Formula(Program([], [], [0]))


@lru_cache(maxsize=4096)
def compiled(texts: tuple[str, ...], variables: tuple[str, ...]) -> Program:
    from rnnsynth.expressions.compiler import compile_program  # which loads SymPy
    from rnnsynth.expressions.scope import Scope

    scope = Scope(variables)
    return compile_program([scope.expression("signal", text) for text in texts], scope.symbols)


def parsed(text: str) -> Formula:
    return Formula(compiled((text,), (TIME,)))


def constant(value: float) -> Formula:
    return Formula(Program([value], [], [1]))


@dataclass(frozen=True)
class Jumps:
    """The instants at which events set states. `apply(index, y)` maps y (N, d) to its value after that instant."""

    times: np.ndarray
    apply: Callable[..., Any]

    def at_zero(self, y: np.ndarray) -> np.ndarray:
        """A run's first row comes after the events at t = 0. A solver starts from that row, and so leaves them out."""
        return self.apply(0, y) if len(self.times) and self.times[0] == 0 else y

    def through(self, lift: np.ndarray) -> "Jumps":
        """For a network's units, of which the first k are those that jump by Δ. All then jump by lift (d, k) · Δ."""

        def apply(index: int, units: np.ndarray) -> np.ndarray:
            before = units[:, : lift.shape[1]]
            return units + (self.apply(index, before) - before) @ lift.T

        return Jumps(self.times, apply)


NO_JUMPS = Jumps(np.empty(0), lambda _, y: y)


class Drive:
    """times (N,) -> inputs (N, k), in the order of `names`."""

    def __init__(self, names: Sequence[str], signals: Mapping[str, Signal], jumps: Jumps = NO_JUMPS) -> None:
        self.signals: list[Signal] = [signals[name] for name in names]
        self.jumps = jumps

    @staticmethod
    def of(signals: Sequence[Signal], jumps: Jumps = NO_JUMPS) -> "Drive":
        named = {str(column): signal for column, signal in enumerate(signals)}
        return Drive(list(named), named, jumps)

    @property
    def is_timed(self) -> bool:
        """Whether an orbit depends on the time at which it starts."""
        return bool(self.signals or len(self.jumps.times))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        values = np.empty((len(times), len(self.signals)))
        for column, signal in enumerate(self.signals):
            values[:, column] = signal(times)
        return values

    def points(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The states with the inputs beside them."""
        return np.concatenate([states, self(times)], axis=1) if self.signals else states

    @property
    def compilable(self) -> bool:
        """False if a signal is a Python function."""
        return all(map(is_compilable, self.signals))

    def switches(self, start: float, end: float) -> np.ndarray:
        """The known jumps and corners of the inputs, and the events."""
        return np.concatenate([self.jumps.times, *(switches_of(signal, start, end) for signal in self.signals)])

    @property
    def may_pulse(self) -> bool:
        """Whether an input may rise and fall between its switches. A field may hide such a pulse in time itself."""
        return any(map(may_pulse, self.signals))

    def pulse_stops(self, start: float, end: float) -> np.ndarray:
        """So many times that a solver which stops at each misses no smooth pulse."""
        return np.linspace(start, end, RESOLUTION + 1) if self.may_pulse else np.empty(0)

    def stops(self, start: float, end: float) -> np.ndarray:
        """The times that a solver's steps must not cross."""
        return np.concatenate([self.switches(start, end), self.pulse_stops(start, end)])


def sweep(low: float, high: float, duration: float, number: int) -> Formula:
    """The default signal of the input with that number, which counts from 0: a sine through most of its range.

    The first input has three periods in the duration. The others have from three to seven, spread by the golden ratio,
    so that no two move together, and a network that mixes them up cannot pass.
    """
    periods = 3 + 4 * (number * _GOLDEN % 1)
    constants = [2 * periods * np.pi / duration, 0.45 * (high - low), (low + high) / 2]
    return Formula(Program(constants, [("mul", [0, 1]), ("sin", [4]), ("mul", [5, 2]), ("add", [6, 3])], [7]))
