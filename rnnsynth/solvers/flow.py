"""What a solver is given and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnnsynth.compiled.loader import Kernel
from rnnsynth.solvers.callbacks import Callback
from rnnsynth.systems.signals import NO_JUMPS, Jumps

TOLERANCE = 1e-13  # of each state's scale, in one step
STIFF_TOLERANCE = 1e-11  # for implicit methods, whose error estimates have a low order
DIVERGED = 1e12  # times the state's scale

Observer = Callable[[np.ndarray], np.ndarray]  # states (N, d) -> what is recorded of them, (N, observed)
LEFT_THE_FIELD = "diverged or left the field's domain"
STALLED = "needed steps too small to finish"

SECONDS_PER_OPERATION = 5e-10  # of compiled equations, on a typical processor
_SECONDS_PER_UNIT_OPERATION = 1e-10
SECONDS_PER_NUMPY_RATE = 2e-5  # Python's own cost for one rate, however few the states
SECONDS_PER_NUMPY_VALUE = 2e-8  # and that of each state in it


@dataclass(frozen=True)
class First:
    """The observer that keeps the first few states. A compiled solver then interpolates no others."""

    count: int | None = None

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return states[:, : self.count]


@dataclass(frozen=True)
class Watch:
    """What is shown an orbit's start and each of its steps, however far apart the rows are."""

    count: int  # of the first states, which it sees
    see: Callable[[np.ndarray, np.ndarray], None]  # the times (N,) and those states (N, count)


@dataclass(frozen=True)
class Native:
    """A flow's compiled form. Its Jacobian is -leak I + [I; B] G, with G of shape (n, d).

    Each call of `rate` or `gains` makes a kernel with scratch space of its own, for one thread.
    """

    rate: Callable[[], Kernel | Callback]
    gains: Callable[[], Kernel | Callback]  # G
    B: np.ndarray  # (d - n, n)
    leak: float
    work: int  # about the operations in one rate

    @property
    def seconds(self) -> float:
        """The counted time of one rate. A network's units are vector arithmetic, which is quicker than equations."""
        has_units = len(self.B) > 0
        return self.work * (_SECONDS_PER_UNIT_OPERATION if has_units else SECONDS_PER_OPERATION)

    errors: list[BaseException] | None = None  # where it calls a user's Python function: what that has raised


@dataclass(frozen=True)
class Flow:
    """y' = rate(t, y) for t of shape (N,) and y of shape (N, d)."""

    rate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    scale: np.ndarray  # the size against which each state's error counts; inf leaves a state out of error control
    noise: np.ndarray | float = 0.0  # rounding error of `rate`, which no step size can remove
    jacobian: Callable[[float, np.ndarray], np.ndarray] | None = None  # without it, stiffness is not looked for
    fastest_rate: Callable[[float, np.ndarray], float] | None = None  # a cheaper spectral radius of the Jacobian
    stops: Sequence[float] | np.ndarray = ()  # times that no step may cross, such as a signal's corners
    native: Native | None = None
    max_steps: float = np.inf  # of one orbit, after which it counts as failed
    # A solver of its own, where `rate` is only an average. It is made for that many orbits and for an observer.
    solver: Callable[[int, Observer], "Advance"] | None = None
    jumps: Jumps = NO_JUMPS
    watch: Watch | None = None  # which only the compiled solver serves
    largest: float | None = None  # the size at which any state has diverged, if its scale says nothing about that

    def limits(self, starts: np.ndarray) -> np.ndarray:
        """The sizes at which the orbits from these starts have diverged, in the shape of the starts."""
        if self.largest is not None:
            return np.full(np.shape(starts), self.largest)
        return DIVERGED * (self.scale + np.abs(starts))


class Spikes(NamedTuple):
    times: np.ndarray
    neurons: np.ndarray


@dataclass(frozen=True)
class Solution:
    states: np.ndarray  # (orbits, times, observed); NaN after a failure
    failures: list[str | None]
    stiff: bool
    operations: float = 0.0  # about how many it took, where the solver counts them
    spikes: list[Spikes] | None = None  # of each orbit, where they were asked for
    ends: np.ndarray | None = None  # (orbits, d): all of y at the last time


# A solver between two events: from the (orbits, d) values of y at the first of the times.
Advance = Callable[[np.ndarray, np.ndarray], Solution]


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(matrix, posinf=0, neginf=0))).max())
