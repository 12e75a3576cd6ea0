"""A fitted system's orbits at times that resolve them, however unevenly they move, and its noisy trials."""

import numpy as np

from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.solvers import stochastic
from rnnsynth.solvers.equations import system_flow, true_orbits
from rnnsynth.solvers.flow import Solution
from rnnsynth.solvers.noisy_steps import noisy_grid
from rnnsynth.solvers.noisy_systems import fastest_rate, probes_about, stochastic_flow, system_boundaries
from rnnsynth.systems.signals import Drive

EVEN_TIMES = 2001
_EARLY = np.geomspace(1e-12, 1 / EVEN_TIMES, 60)  # shares of the duration, where a stiff system's first transient lies
_JUST_BEFORE = 1e-9  # an event, as a share of its time
_LONGEST_MOVE = 0.02  # of a state's range, between neighbouring times
_PASSES, _MOST_PIECES = 5, 16  # into which one pass cuts an interval
_MAX_ADDED, _MAX_VALUES = 4000, 10_000_000  # times in one pass, and their states
_NOISY_ROWS = 2001  # of a trial that marks out a region, so that a brief spike shows
_COARSER = 5  # times the usual step, and no limit on a kick, as these trials only mark out a region
_MOST_STEPS, _FEWEST_TRIALS = 5_000_000, 4  # of all trials together, which is some seconds


def scale_of_starts(system: FittedSystem) -> np.ndarray:
    """(n,): a first guess at each state's size, before any orbit is known. A latent block has that of its largest."""
    sizes = np.abs(system.starts()).max(axis=0)
    for block in system.latent_blocks:
        sizes[block] = sizes[block].max()
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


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
    system: FittedSystem, drive: Drive, starts: np.ndarray, scale: np.ndarray, tolerance: float
) -> tuple[np.ndarray, Solution]:
    """The orbits at even times, with more wherever a state moves far between two of them."""
    times = np.union1d(np.linspace(0, system.duration, EVEN_TIMES), system.duration * _EARLY)
    times, across = _around_events(times, drive)
    solution = true_orbits(system, drive, starts, times, scale, tolerance)
    room = min(_MAX_ADDED, _MAX_VALUES // (_PASSES * starts.size))
    for _ in range(0 if any(solution.failures) else _PASSES):
        lengths = moves(solution.states[..., : system.output_count]) * ~np.isin(times[1:], across)
        added = np.minimum(lengths // max(_LONGEST_MOVE, lengths.sum() / max(room, 1)), _MOST_PIECES).astype(int)
        if added.max() < 2:
            break
        pieces = [np.linspace(times[k], times[k + 1], added[k] + 2) for k in np.flatnonzero(added)]
        times = np.union1d(times, np.concatenate(pieces))
        solution = true_orbits(system, drive, starts, times, scale, tolerance)
    return times, solution


def noisy_flow(system: FittedSystem, drive: Drive, usual: np.ndarray, scale: np.ndarray) -> stochastic.StochasticFlow:
    """`usual` are states (N, n) that its orbits visit."""
    probes = probes_about(usual, scale)
    boundaries = system_boundaries(system, drive, system.starts(drive), probes, system.ranges, system.duration)
    return stochastic_flow(system, drive, system_flow(system, drive, scale, system.duration), boundaries)


def noisy_orbits(
    system: FittedSystem, drive: Drive, usual: np.ndarray, scale: np.ndarray, trials: int, rng: np.random.Generator
) -> np.ndarray:
    """(trials, times, variables), from its starts in turn, without the trials that fail.

    `usual` are points (N, variables) that its orbits visit without noise.
    """
    n = system.size
    sde = noisy_flow(system, drive, usual[:, :n], scale)
    rows = np.linspace(0, system.duration, _NOISY_ROWS)
    grid = noisy_grid(sde, usual[:, :n], fastest_rate(system, usual) / _COARSER, rows, limit_kicks=False)
    affordable = min(trials, max(_MOST_STEPS // len(grid), _FEWEST_TRIALS))
    stride = max(len(grid) * affordable // (trials * _NOISY_ROWS), 1)  # fewer and longer trials give as many points
    times = grid[::stride]
    starts = np.resize(system.starts(drive), (affordable, n))
    solution = stochastic.solve(sde, starts, grid, times, sde.wiener(affordable, rng), n)
    whole = [path for path, failure in zip(solution.states, solution.failures) if not failure]
    return np.array([drive.points(times, path) for path in whole])
