"""The stable limit cycle that an orbit of x' = f(x) approaches, by shooting from its first return.

Every distance is in scales, which are the half ranges of the region unless a caller gives others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.invariants.autonomous import Autonomous, Field, Follow
from rnnsynth.solvers.driver import integrate

_PATH_POINTS = 1000
_ORBIT_TOLERANCE = 1e-9  # of the solver, for one orbit
_DIFFERENCE_TOLERANCE = 1e-12  # for several, whose differences give a derivative
_RETURN_ROWS = 2001  # of the orbit in which a first return is looked for
_LEAST_SIZE = 1e-4  # an orbit that moves no farther is at a fixed point
_NEAR_RETURN = 0.05  # of the orbit's size: how near to its start it must come back
_MOST_SHOOTING_STEPS = 8
_DIFFERENCE = 1e-6  # between the starts whose ends give the monodromy matrix
_SHOT_ROWS = 9  # of each such orbit, which are enough to see its size
_SHRUNK = 0.05  # of the first orbit's size, below which Newton's method has been drawn to a fixed point
_NEUTRAL = 1e-6  # of the largest singular value: a direction with a smaller one, as among many cycles, gets no step
_LONGEST_SHOOTING_STEP = 0.5  # after a longer one, the cycle would not be the one that the orbit has come near
_CLOSES = 1e-8  # the distance between the cycle's start and its end
_LARGEST_MULTIPLIER = 1.01  # of a stable cycle. One is always 1, but for the error of the differences
_MOST_TURNS = 100  # of a cycle within one return
_TURN_CLOSES = 1e-5  # how near its start each of them ends


@dataclass(frozen=True)
class Cycle:
    period: float
    path: np.ndarray  # (_PATH_POINTS, n), once around


class PointOnCycle(NamedTuple):
    state: np.ndarray  # (n,)
    period: float


def stable_cycle(dynamics: Autonomous, state: np.ndarray, duration: float) -> Cycle | None:
    """Return the stable cycle that the orbit from that state is near, if its period is within the duration."""

    def follow(starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        tolerance = _ORBIT_TOLERANCE if len(starts) == 1 else _DIFFERENCE_TOLERANCE
        if dynamics.orbits:
            return dynamics.orbits(starts, times, tolerance)
        return integrate(dynamics.flow, starts, times, tolerance).states

    on_cycle = find_cycle(follow, dynamics.field, dynamics.scale, state, duration)
    if on_cycle is None:
        return None
    times = np.linspace(0, on_cycle.period, _PATH_POINTS)
    return Cycle(period=on_cycle.period, path=follow(on_cycle.state[None], times)[0])


def find_cycle(
    follow: Follow, field: Field, scale: np.ndarray, state: np.ndarray, duration: float
) -> PointOnCycle | None:
    """Return a point and the period of the stable cycle that the orbit from that state is near, or None.

    The Poincaré section is the plane through the state, at right angles to the orbit. The orbit's first return to it
    gives a guess of the period, which Newton's method then improves together with the point.
    """
    times = np.linspace(0, duration, _RETURN_ROWS)
    path = (follow(state[None], times)[0] - state) / scale
    size = np.abs(path).max()
    if not size > _LEAST_SIZE:
        return None

    normal = field(state[None])[0] / scale
    normal /= np.linalg.norm(normal)
    period = _first_return(times, path, normal, size)
    if period is None:
        return None

    closed = _shoot(follow, field, scale, PointOnCycle(state, period), normal, size)
    if closed is None:
        return None
    return PointOnCycle(closed.state, _least_period(follow, scale, closed.state, closed.period))


def _first_return(times: np.ndarray, path: np.ndarray, normal: np.ndarray, size: float) -> float | None:
    """Return when a path (T, n) from 0 first passes the section again, in the same direction and near its start."""
    heights = path @ normal
    passes = (heights[:-1] < 0) & (heights[1:] >= 0)

    distances = np.linalg.norm(path, axis=1)
    step_lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    is_near = np.minimum(distances[:-1], distances[1:]) < _NEAR_RETURN * size + step_lengths

    returns = np.flatnonzero(passes & is_near)
    if not len(returns):
        return None
    rows = slice(returns[0], returns[0] + 2)
    return float(np.interp(0, heights[rows], times[rows]))


def _shoot(
    follow: Follow, field: Field, scale: np.ndarray, guess: PointOnCycle, normal: np.ndarray, size: float
) -> PointOnCycle | None:
    """Solve φ(x, T) = x on the section by Newton's method. Return None if that fails, or if the cycle is unstable.

    φ(x, T) is where the orbit from x is after the time T, and M = ∂φ/∂x is the monodromy matrix. Each step solves

        (M - I) δx + T f(φ) δT/T = x - φ        normal · δx = 0
    """
    state, period = guess
    n = len(state)
    offsets = np.vstack([np.zeros(n), _DIFFERENCE * np.diag(scale)])
    for _ in range(_MOST_SHOOTING_STEPS):
        paths = follow(state + offsets, np.linspace(0, period, _SHOT_ROWS))
        ends = paths[:, -1]
        if not np.isfinite(ends).all():
            return None
        if np.ptp(paths[0] / scale, axis=0).max() < _SHRUNK * size:
            return None

        miss = (ends[0] - state) / scale
        monodromy = ((ends[1:] - ends[0]) / scale).T / _DIFFERENCE
        by_log_period = field(ends[:1]).T / scale[:, None] * period
        matrix = np.block([[monodromy - np.eye(n), by_log_period], [normal, np.zeros(1)]])
        step = np.linalg.lstsq(matrix, np.append(-miss, 0), rcond=_NEUTRAL)[0]
        if np.abs(step).max() > _LONGEST_SHOOTING_STEP:
            return None
        state = state + step[:n] * scale
        period = period * (1 + step[n])

        if np.abs(miss).max() < _CLOSES:
            is_stable = np.abs(np.linalg.eigvals(monodromy)).max() < _LARGEST_MULTIPLIER
            return PointOnCycle(state, float(period)) if is_stable else None
    return None


def _least_period(follow: Follow, scale: np.ndarray, state: np.ndarray, period: float) -> float:
    """Return the least period / k, for a whole k, after which the cycle closes.

    An orbit that winds about a cycle first comes back near itself after several of the cycle's turns.
    """
    candidates = period / np.arange(_MOST_TURNS, 0, -1)
    ends = follow(state[None], np.append(0, candidates))[0, 1:]
    misses = np.abs((ends - state) / scale).max(axis=1)
    closes = misses <= max(_TURN_CLOSES, misses[-1])
    return float(candidates[closes.argmax()])
