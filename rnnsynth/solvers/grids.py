"""Times that resolve a system's orbits, however unevenly they move."""

import numpy as np

from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import Solution
from rnnsynth.systems.signals import Drive
from rnnsynth.systems.system import System

EVEN_TIMES = 2001
_EARLY = np.geomspace(1e-12, 1 / EVEN_TIMES, 60)  # shares of the duration, where a stiff system's first transient lies
_JUST_BEFORE = 1e-9  # an event, as a share of its time
_LONGEST_MOVE = 0.02  # of a state's range, between neighbouring times
_PASSES, _MOST_PIECES = 5, 16  # into which one pass cuts an interval
_MAX_ADDED, _MAX_VALUES = 4000, 10_000_000  # times in one pass, and their states


def moves(states: np.ndarray) -> np.ndarray:
    """(orbits, T, n) -> (T - 1,): the largest change of any state in each interval, as a share of its range."""
    ranges = np.ptp(states, axis=(0, 1))
    ranges = np.maximum(ranges, 1e-9 * np.abs(states).max(axis=(0, 1))) + 1e-300  # rounding is no movement
    return (np.abs(np.diff(states, axis=1)) / ranges).max(axis=(0, 2))


def _around_events(times: np.ndarray, drive: Drive) -> tuple[np.ndarray, np.ndarray]:
    """With a time just before each event and one at it. Also the times that end an interval with a jump."""
    events = drive.jumps.times[(drive.jumps.times > 0) & (drive.jumps.times <= times[-1])]
    times = np.union1d(times, [events * (1 - _JUST_BEFORE), events])
    return times, times[np.searchsorted(times, events * (1 - SAME_TIME))]


def resolved_orbits(
    system: System, drive: Drive, starts: np.ndarray, scale: np.ndarray, tolerance: float
) -> tuple[np.ndarray, Solution]:
    """The orbits at even times, with more wherever a state moves far between two of them."""
    times = np.union1d(np.linspace(0, system.duration, EVEN_TIMES), system.duration * _EARLY)
    times, across = _around_events(times, drive)
    solution = true_orbits(system, drive, starts, times, scale, tolerance)
    room = min(_MAX_ADDED, _MAX_VALUES // (_PASSES * starts.size))
    for _ in range(0 if any(solution.failures) else _PASSES):
        lengths = moves(solution.states[..., : system.coordinates.visible]) * ~np.isin(times[1:], across)
        added = np.minimum(lengths // max(_LONGEST_MOVE, lengths.sum() / max(room, 1)), _MOST_PIECES).astype(int)
        if added.max() < 2:
            break
        pieces = [np.linspace(times[k], times[k + 1], added[k] + 2) for k in np.flatnonzero(added)]
        times = np.union1d(times, np.concatenate(pieces))
        solution = true_orbits(system, drive, starts, times, scale, tolerance)
    return times, solution


def subdivided(times: np.ndarray, counts: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """With each interval cut into that many equal parts; and where the given times stand among the new ones."""
    places = np.append(0, np.cumsum(np.broadcast_to(counts, len(times) - 1)))
    return np.interp(np.arange(places[-1] + 1), places, times), places
