"""The values of a system's inputs over time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rnnsynth.expressions.program import Program
from rnnsynth.expressions.switches import switch_times

TIME = "t"
Signal = Callable[[np.ndarray], np.ndarray]
# A smooth pulse shorter than this share of the duration can fall between the solver's steps.
_RESOLUTION = 2000


@dataclass(frozen=True)
class Sampled:
    """A signal that runs straight from each sample to the next, or if `held` keeps each value until the next."""

    times: np.ndarray
    values: np.ndarray
    held: bool = False

    def __call__(self, times: np.ndarray) -> np.ndarray:
        if self.held:
            return self.values[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]
        return np.interp(times, self.times, self.values)

    def stops(self, start: float, end: float) -> np.ndarray:
        """Its corners. A sample in line with its neighbours is none."""
        with np.errstate(all="ignore"):
            pieces = self.values if self.held else np.append(np.diff(self.values) / np.diff(self.times), 0.0)
            return self.times[np.append(True, np.diff(pieces) != 0)]


@dataclass(frozen=True)
class Formula:
    """A signal that is a program of t."""

    program: Program

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self.program(times[:, None])[:, 0]

    def stops(self, start: float, end: float) -> np.ndarray:
        """Where it switches, and often enough in between that no step passes over a smooth pulse."""
        if not self.program.steps:
            return np.empty(0)
        return np.concatenate([switch_times(self.program, start, end), _even_stops(start, end)])


CLOCK = Formula(Program([], [], [0]))


@lru_cache(maxsize=64)
def parsed(text: str) -> Formula:
    from rnnsynth.expressions.compiler import compile_program  # which loads SymPy
    from rnnsynth.expressions.scope import Scope

    scope = Scope([TIME])
    return Formula(compile_program([scope.expression("signal", text)], scope.symbols))


def constant(value: float) -> Formula:
    return Formula(Program([value], [], [1]))


def _even_stops(start: float, end: float) -> np.ndarray:
    return np.linspace(start, end, _RESOLUTION + 1)


class Drive:
    """times (N,) -> inputs (N, k), in the order of `names`."""

    def __init__(self, names: Sequence[str], signals: Mapping[str, Signal]) -> None:
        self.signals: list[Signal] = [signals[name] for name in names]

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
        return all(isinstance(signal, Sampled | Formula) for signal in self.signals)

    def stops(self, start: float, end: float) -> np.ndarray:
        """The times that a solver's steps must not cross. A field may hide a pulse in time itself."""
        found = [
            signal.stops(start, end)
            if isinstance(signal, Sampled | Formula) and signal is not CLOCK
            else _even_stops(start, end)
            for signal in self.signals
        ]
        return np.concatenate([np.empty(0), *found])


def sweep(low: float, high: float, duration: float) -> Formula:
    """A sine of three periods through most of the range."""
    constants = [6 * np.pi / duration, 0.45 * (high - low), (low + high) / 2]
    return Formula(Program(constants, [("mul", [0, 1]), ("sin", [4]), ("mul", [5, 2]), ("add", [6, 3])], [7]))
