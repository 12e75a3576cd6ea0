"""What a solver is given and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rnnsynth.systems.signals import Drive
from rnnsynth.systems.system import System

TOLERANCE = 1e-13  # of each state's scale, in one step
STIFF_TOLERANCE = 1e-11  # the tightest that a multistep method of order 5 reaches in float64
DIVERGED = 1e12  # times the state's scale

Observer = Callable[[np.ndarray], np.ndarray]  # states (N, d) -> what is recorded of them, (N, observed)


@dataclass(frozen=True)
class Flow:
    """y' = rate(t, y) for t of shape (N,) and y of shape (N, d)."""

    rate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    scale: np.ndarray  # the size against which each state's error counts; inf leaves a state out of error control
    noise: np.ndarray | float = 0.0  # rounding error of `rate`, which no step size can remove
    jacobian: Callable[[float, np.ndarray], np.ndarray] | None = None  # without it, stiffness is not looked for
    fastest_rate: Callable[[float, np.ndarray], float] | None = None  # a cheaper spectral radius of the Jacobian
    stops: Sequence[float] | np.ndarray = ()  # times that no step may cross, such as a signal's corners


@dataclass(frozen=True)
class Solution:
    states: np.ndarray  # (orbits, times, observed); NaN after a failure
    failures: list[str | None]
    stiff: bool


def system_flow(system: System, drive: Drive, scale: np.ndarray, duration: float) -> Flow:
    def rate(times: np.ndarray, states: np.ndarray) -> np.ndarray:
        points = drive.points(times, states)
        values = system.rate(points)
        return values if values.sum() < np.inf else system.field(points)

    def jacobian(time: float, state: np.ndarray) -> np.ndarray:
        return np.nan_to_num(system.jacobian(drive.points(np.array([time]), state[None]))[0])

    return Flow(rate, scale, jacobian=jacobian, stops=drive.stops(0, duration))


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(matrix, posinf=0, neginf=0))).max())
