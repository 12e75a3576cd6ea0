"""What a solver is given, a `Flow`, and what it returns, a `Solution`.

The vector y has d entries. For a network those are its n states and then its m hidden units, and for a system d = n.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from rnnsynth.compiled.loader import Kernel
from rnnsynth.solvers.callbacks import Callback
from rnnsynth.systems.signals import NO_JUMPS, Jumps

TOLERANCE = 1e-13  # of each state's scale, in one step
STIFF_TOLERANCE = 1e-11  # the tightest for implicit methods, whose error estimates have a low order
_DIVERGED = 1e12  # times a state's scale and start: the size at which an orbit has diverged

# The times at which a solver's work is counted on the meter. They are those of a typical processor.
SECONDS_PER_OPERATION = 5e-10  # of compiled equations
_SECONDS_PER_UNIT_OPERATION = 1e-10  # of a compiled network, whose units are vector arithmetic
_SECONDS_PER_NUMPY_RATE = 2e-5  # Python's own cost for one rate, however few the states
_SECONDS_PER_NUMPY_VALUE = 2e-8  # and that of each state in it

# Maps states (N, d) to what is recorded of them, (N, observed).
Observer = Callable[[np.ndarray], np.ndarray]

# A solver between two events. It is given y (orbits, d) at the first of some times, and those times.
Advance = Callable[[np.ndarray, np.ndarray], "Solution"]


@dataclass(frozen=True)
class First:
    """The observer that keeps the first `count` states, or all. A compiled solver then interpolates no others."""

    count: int | None = None

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return states[:, : self.count]


@dataclass(frozen=True)
class Watch:
    """A function that is shown an orbit's start and the end of each of its steps, however far apart the rows are."""

    count: int  # of the first states, which it sees
    see: Callable[[np.ndarray, np.ndarray], None]  # takes the times (N,) and those states (N, count)


@dataclass(frozen=True)
class CompiledForm:
    """A flow's compiled form. Its Jacobian is -leak I + [I; B] G, with G of shape (n, d).

    For a system, B has no rows and G is the Jacobian itself. Each call of `rate` or `gains` makes a new kernel with
    scratch space of its own, for one thread.
    """

    rate: Callable[[], Kernel | Callback]
    gains: Callable[[], Kernel | Callback]  # G
    B: np.ndarray  # (d - n, n)
    leak: float
    work: int  # about the operations in one rate
    errors: list[BaseException] | None = None  # what a user's Python function has raised; None if it calls none

    @property
    def seconds(self) -> float:
        """The counted time of one rate."""
        has_hidden_units = len(self.B) > 0
        return self.work * (_SECONDS_PER_UNIT_OPERATION if has_hidden_units else SECONDS_PER_OPERATION)


@dataclass(frozen=True)
class Flow:
    """The equation y' = rate(t, y), with all that a solver needs to know of it."""

    rate: Callable[[np.ndarray, np.ndarray], np.ndarray]  # maps t (N,) and y (N, d) to (N, d)
    scale: np.ndarray  # (d,): the size against which each state's error counts; inf leaves it out of error control
    noise: np.ndarray | float = 0.0  # the rounding error of `rate`, which no step size can remove
    jacobian: Callable[[float, np.ndarray], np.ndarray] | None = None  # without it, stiffness is not looked for
    fastest_rate: Callable[[float, np.ndarray], float] | None = None  # a cheaper way to the Jacobian's spectral radius
    stops: Sequence[float] | np.ndarray = ()  # times that no step may cross, such as a signal's corners
    native: CompiledForm | None = None  # without it, the solver in NumPy is used
    max_steps: float = np.inf  # of one orbit, after which it counts as failed
    # A solver of the flow's own, as for spikes, where `rate` is only an average. This makes one for a number of orbits
    # and an observer.
    solver: Callable[[int, Observer], Advance] | None = None
    jumps: Jumps = NO_JUMPS  # the events that set states
    watch: Watch | None = None  # only the compiled solver serves it
    largest: float | None = None  # the size at which any state has diverged, if its scale says nothing about that

    def limits(self, starts: np.ndarray) -> np.ndarray:
        """Return the sizes at which the orbits from these starts have diverged, in the shape of the starts."""
        if self.largest is not None:
            return np.full(np.shape(starts), self.largest)
        return _DIVERGED * (self.scale + np.abs(starts))

    def fastest_rate_at(self, t: float, y: np.ndarray) -> float:
        """Return the spectral radius of the Jacobian at one state y (d,), or 0 if the flow does not know it."""
        if self.fastest_rate:
            return self.fastest_rate(t, y)
        if self.jacobian:
            return spectral_radius(self.jacobian(t, y))
        return 0.0


class Spikes(NamedTuple):
    """The spikes of one trial: when each was fired, and by which neuron."""

    times: np.ndarray
    neurons: np.ndarray

    @staticmethod
    def joined(parts: Sequence["Spikes"]) -> "Spikes":
        times = np.concatenate([part.times for part in parts])
        neurons = np.concatenate([part.neurons for part in parts])
        return Spikes(times, neurons)


class FailureCause(Enum):
    """Why an orbit ended early, as far as that decides whether a second attempt may help."""

    LEFT_THE_FIELD = auto()  # a state grew beyond its limit, or a rate was not finite
    STALLED = auto()  # the steps became too short to finish
    OTHER = auto()


# How the first two are put to the user, after "the orbit".
LEFT_THE_FIELD = "diverged or left the field's domain"
STALLED = "needed steps too small to finish"


@dataclass(frozen=True)
class Solution:
    """A batch of orbits. One that fails does not disturb the others."""

    states: np.ndarray  # (orbits, times, observed); NaN after a failure
    failures: list[str | None]  # for each orbit, a clause that tells the user why it ended early, if it did
    stiff: bool  # whether any orbit needed an implicit method
    operations: float = 0.0  # about how many it took, where the solver counts them
    spikes: list[Spikes] | None = None  # of each orbit, where they were asked for
    ends: np.ndarray | None = None  # (orbits, d): all of y at the last time
    causes: dict[int, FailureCause] = field(default_factory=dict)  # by the index of a failed orbit, where it is known


def spectral_radius(matrix: np.ndarray) -> float:
    """Return the largest modulus of an eigenvalue. Entries that are not finite count as zero."""
    finite = np.nan_to_num(matrix, posinf=0, neginf=0)
    return float(np.abs(np.linalg.eigvals(finite)).max())


def seconds_per_numpy_rate(values: int) -> float:
    """Return the counted time of one call of a rate in NumPy, on that many values in all."""
    return _SECONDS_PER_NUMPY_RATE + _SECONDS_PER_NUMPY_VALUE * values
