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

# The times with which an orbit is first followed.
EVEN_TIMES = 2001
_EARLY = np.geomspace(1e-12, 1 / EVEN_TIMES, 60)  # shares of the duration, where a stiff system's first transient lies
_JUST_BEFORE = 1e-9  # an event, as a share of its time

# The passes that add more.
_PASSES = 5  # at the most, since each follows the orbits again
_LONGEST_MOVE = 0.02  # of a state's range, between neighbouring times
_MOST_ADDED_PER_INTERVAL = 16  # in one pass. The next shows in which part of the interval the move lies
_MOST_ADDED_PER_PASS = 4000
_MOST_ADDED_VALUES = 10_000_000  # of all states of all orbits at all added times, which bounds the array's size

_SMALLEST_RANGE = 1e-9  # of a state's size, since rounding is no movement
_TINY = 1e-300  # keeps the range of a state that is always 0 from being 0

# Noisy trials that mark out a region.
_NOISY_ROWS = 2001  # of one trial, so that a brief spike shows
_COARSER = 5  # times the usual step, and no limit on a kick, as these trials only mark out a region
_MOST_STEPS = 5_000_000  # of all trials together, which is some seconds
_FEWEST_TRIALS = 4  # that are run however many steps they take


def scale_of_starts(system: FittedSystem) -> np.ndarray:
    """Return a first guess (n,) at each state's size, before any orbit is known.

    All states of a latent block have the size of its largest. One that starts at 0 gets the largest of all, or else 1.
    """
    sizes = np.abs(system.starts()).max(axis=0)
    for block in system.latent_blocks:
        sizes[block] = sizes[block].max()
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def largest_moves(states: np.ndarray) -> np.ndarray:
    """Return the largest change (T - 1,) of any state in each interval of the orbits (orbits, T, n).

    Each change is a share of its state's range.
    """
    sizes = np.abs(states).max(axis=(0, 1))
    ranges = np.maximum(np.ptp(states, axis=(0, 1)), _SMALLEST_RANGE * sizes) + _TINY
    return (np.abs(np.diff(states, axis=1)) / ranges).max(axis=(0, 2))


def resolved_orbits(
    system: FittedSystem, drive: Drive, starts: np.ndarray, scale: np.ndarray, tolerance: float
) -> tuple[np.ndarray, Solution]:
    """Return times (T,) that resolve the orbits from the starts (orbits, n), and the orbits at those times.

    The times are even at first. Each pass adds more wherever an output moves far between two of them.
    """
    times = np.union1d(np.linspace(0, system.duration, EVEN_TIMES), system.duration * _EARLY)
    times, times_after_jumps = _with_times_around_events(times, drive)
    solution = true_orbits(system, drive, starts, times, scale, tolerance)
    if any(solution.failures):
        return times, solution

    budget = min(_MOST_ADDED_PER_PASS, _MOST_ADDED_VALUES // (_PASSES * starts.size))
    for _ in range(_PASSES):
        distances = largest_moves(solution.states[..., : system.output_count])
        distances[np.isin(times[1:], times_after_jumps)] = 0  # no further times can resolve a jump
        counts = _counts_of_added_times(distances, budget)
        if counts.max() < 2:  # which is not worth another pass
            break
        times = _with_added_times(times, counts)
        solution = true_orbits(system, drive, starts, times, scale, tolerance)
    return times, solution


def _with_times_around_events(times: np.ndarray, drive: Drive) -> tuple[np.ndarray, np.ndarray]:
    """Return the times with one just before each event and one at it, and those of them that first follow a jump."""
    is_within_run = (drive.jumps.times > 0) & (drive.jumps.times <= times[-1])
    event_times = drive.jumps.times[is_within_run]
    times = np.union1d(times, [event_times * (1 - _JUST_BEFORE), event_times])
    rows_after_jumps = np.searchsorted(times, event_times * (1 - SAME_TIME))
    return times, times[rows_after_jumps]


def _counts_of_added_times(distances: np.ndarray, budget: int) -> np.ndarray:
    """Return how many times to add to each interval, given how far the orbits move in it, and at most `budget`."""
    shortest_affordable_move = distances.sum() / max(budget, 1)
    move = max(_LONGEST_MOVE, shortest_affordable_move)
    return np.minimum(distances // move, _MOST_ADDED_PER_INTERVAL).astype(int)


def _with_added_times(times: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the times with that many more, evenly spaced, within each interval."""
    subdivisions = []
    for interval in np.flatnonzero(counts):
        subdivisions.append(np.linspace(times[interval], times[interval + 1], counts[interval] + 2))
    return np.union1d(times, np.concatenate(subdivisions))


def noisy_flow(system: FittedSystem, drive: Drive, usual: np.ndarray, scale: np.ndarray) -> stochastic.StochasticFlow:
    """Return the system with its noise and its boundaries. The `usual` states (N, n) are some that its orbits visit."""
    probes = probes_about(usual, scale)
    boundaries = system_boundaries(system, drive, system.starts(drive), probes, system.ranges, system.duration)
    flow = system_flow(system, drive, scale, system.duration)
    return stochastic_flow(system, drive, flow, boundaries)


def noisy_orbits(
    system: FittedSystem, drive: Drive, usual: np.ndarray, scale: np.ndarray, trials: int, rng: np.random.Generator
) -> np.ndarray:
    """Return rough noisy trials as points (trials, times, variables), from the system's starts in turn.

    The `usual` points (N, variables) are some that its orbits visit without noise. There may be fewer trials than were
    asked for: those that fail are left out, and fewer are run if they need very many steps.
    """
    n = system.size
    usual_states = usual[:, :n]
    sde = noisy_flow(system, drive, usual_states, scale)
    even_times = np.linspace(0, system.duration, _NOISY_ROWS)
    grid = noisy_grid(sde, usual_states, fastest_rate(system, usual) / _COARSER, even_times, limit_kicks=False)

    # Fewer trials keep more of their steps, and so give as many points.
    affordable_trials = max(_MOST_STEPS // len(grid), _FEWEST_TRIALS)
    count = min(trials, affordable_trials)
    stride = max(len(grid) * count // (trials * _NOISY_ROWS), 1)
    times = grid[::stride]

    starts = np.resize(system.starts(drive), (count, n))
    solution = stochastic.solve(sde, starts, grid, times, sde.wiener(count, rng), n)
    completed = [states for states, failure in zip(solution.states, solution.failures) if not failure]
    return np.array([drive.points(times, states) for states in completed])
