"""The values of a system's inputs over time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rnnsynth.expressions.program import Program
from rnnsynth.systems.system import TIME, System

Signal = Callable[[np.ndarray], np.ndarray]
# A pulse shorter than this share of the duration can fall between the solver's steps.
_RESOLUTION = 2000


@dataclass(frozen=True)
class Sampled:
    """A signal that runs straight from each sample to the next."""

    times: np.ndarray
    values: np.ndarray

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.values)


def from_program(program: Program) -> Signal:
    return lambda times: program(times[:, None])[:, 0]


def constant(value: float) -> Signal:
    return lambda times: np.full(len(times), value)


class Drive:
    """times (N,) -> inputs (N, k), in the order of `names`. Time is an input that needs no signal."""

    def __init__(self, names: Sequence[str], signals: Mapping[str, Signal]) -> None:
        self.signals: list[Signal] = [np.asarray if name == TIME else signals[name] for name in names]

    def __call__(self, times: np.ndarray) -> np.ndarray:
        values = np.empty((len(times), len(self.signals)))
        for column, signal in enumerate(self.signals):
            values[:, column] = signal(times)
        return values

    def points(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The states with the inputs beside them."""
        return np.concatenate([states, self(times)], axis=1) if self.signals else states

    def stops(self, start: float, end: float) -> np.ndarray:
        if not self.signals:
            return np.empty(0)
        corners = [signal.times for signal in self.signals if isinstance(signal, Sampled)]
        if len(corners) < len(self.signals):
            corners.append(np.linspace(start, end, _RESOLUTION + 1))
        return np.concatenate(corners)


def default_drive(system: System) -> Drive:
    """The spec's signals. An input without one sweeps its range: a sine of three periods over the duration."""

    def sweep(low: float, high: float) -> Signal:
        return lambda times: (low + high) / 2 + 0.45 * (high - low) * np.sin(6 * np.pi * times / system.duration)

    signals = {name: sweep(*limits) for name, limits in zip(system.inputs, system.ranges[system.size :])}
    return Drive(system.inputs, signals | {name: from_program(program) for name, program in system.signals.items()})
