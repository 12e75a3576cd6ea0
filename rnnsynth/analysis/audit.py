"""The audit: what `Network.simulate` gives, against what `System.simulate` gives.

Everything else measures a network against the system that it was fitted to, so a wrong rewrite would pass it all. The
true side here uses no rewrite. From the fitted system the audit takes only its `schedule`, which is the times at which
to look and to restart.

The orbits are compared without noise first. If the system has noise, trials with the same random numbers follow.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress, pairwise

import numpy as np

from rnnsynth.analysis.following import Following, OrbitsBesideReference, verdict
from rnnsynth.analysis.reference import Reference, state_ranges
from rnnsynth.errors import InputError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import deviations
from rnnsynth.simulation.checking.part import FINER, SOLVER_ERROR_FACTOR
from rnnsynth.simulation.checking.yardstick import Yardstick, ranges_of
from rnnsynth.simulation.runs import Follower, NetworkRun, Past
from rnnsynth.simulation.trials import NoisyRun
from rnnsynth.solvers.grids import subdivided
from rnnsynth.solvers.stochastic import bridged, replayed
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.treatments import Case
from rnnsynth.truth.experiment import Experiment, TrueOrbits
from rnnsynth.truth.noisy import NoisyExperiment

# With noise.
_TRIALS = 6
_STRETCHES = 10  # of each trial. Restarts keep a trial that passes near a saddle from deciding alone
_AGREEING_SHARE = 0.8  # of all those stretches, which must be within the limit. The others may part by chance
_MOST_STEPS = 5000  # of one stretch, which is cut short beyond them


def _stacked(pasts: Sequence[Past]) -> Past:
    """Return one past for several orbits, whose signals have a row for each."""

    def values(name: str, times: np.ndarray) -> np.ndarray:
        return np.array([past[name](times) for past in pasts])

    return {name: partial(values, name) for name in pasts[0]}


def _distances(true: TrueOrbits, starts: np.ndarray, follower: Follower, schedule: Reference) -> np.ndarray:
    """Return the follower's distances (orbits, times, n). They are 0 between the stretches of a restarted orbit."""
    # Each run is of some orbits over some rows.
    runs = [(~schedule.restarted, slice(0, None))]
    runs += [(schedule.restarted, stretch) for stretch in schedule.stretches]

    distances = np.zeros_like(true.states)
    for orbits, rows in runs:
        if not orbits.any():
            continue
        times = schedule.times[rows]
        if rows.start == 0:
            followed = follower.orbits(starts[orbits], times)
        else:
            past = _stacked(list(compress(true.pasts, orbits)))
            followed = follower.orbits(true.states[orbits, rows.start], times, past)
        distances[orbits, rows] = deviations(followed.states, true.states[orbits, rows])
    return distances


def quiet_audit(
    experiment: Experiment, starts: np.ndarray, follower: Follower, schedule: Reference, yardstick: Yardstick
) -> tuple[Following, np.ndarray]:
    """Return the verdict without noise, and the true orbits (orbits, times, n)."""
    true = experiment.orbits(starts, schedule.times, yardstick.solver_scale)
    failures = [failure for failure in true.failures if failure]
    if failures:
        return Following(np.inf, f"their own orbit {failures[0]}"), true.states

    # The user's states are judged by their ranges alone, and no long run is looked at.
    orbit_count, n = starts.shape
    reference = replace(
        schedule,
        states=true.states,
        ranges=state_ranges(true.states, yardstick.widths),
        relative=np.zeros(n, bool),
        visible=n,
    )
    distances = _distances(true, starts, follower, schedule)
    beside = OrbitsBesideReference(distances=distances, strays=np.zeros(orbit_count, bool), operations=0.0)
    return verdict(experiment.problem.states, reference, beside, yardstick.limit), true.states


def _stretch_edges(grid: np.ndarray, length: float) -> np.ndarray:
    """Return the rows of the grid at which the noisy stretches begin, and that at which the last one ends."""
    last_row = len(grid) - 1
    edges = [0]
    while len(edges) <= _STRETCHES and edges[-1] < last_row:
        begin = edges[-1]
        end = max(int(np.searchsorted(grid, grid[begin] + length)), begin + 1)
        edges.append(min(end, begin + _MOST_STEPS, last_row))
    return np.array(edges)


def _excess_errors(of_network: np.ndarray, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Return the network's largest errors (trials, n) in one stretch, less the room for the solver's own.

    All three are (trials, rows, n). The solver's error is told by the true trials on a coarse and on a fine grid.
    """
    solver_errors = deviations(coarse, fine).max(axis=1)
    network_errors = deviations(of_network, fine).max(axis=1)
    with np.errstate(invalid="ignore"):
        return np.fmax(network_errors - SOLVER_ERROR_FACTOR * solver_errors, 0)


def _noisy_errors(
    system: FittedSystem, run: NetworkRun, experiment: Experiment, case: Case, quiet: np.ndarray, length: float
) -> np.ndarray:
    """Return the largest error (stretches · trials, n) in each stretch, beyond the solver's own and over the range.

    The true trials are solved on a grid, and again on a finer one. At the start of each stretch, both the network and
    the coarse trial are put back on the fine one. `quiet` are the true orbits without noise.
    """
    yardstick = Yardstick.of_network(run.network, system.problem)
    n = quiet.shape[2]
    starts = np.resize(case.starts, (_TRIALS, n))
    noisy_network = NoisyRun(run, system, starts, np.array([0, system.duration]))
    noisy_system = NoisyExperiment(experiment, starts, np.concatenate(quiet), yardstick.solver_scale)

    # The grid has the network's steps and the events, up to the end of the last stretch.
    event_times = experiment.event_times[experiment.event_times < system.duration]
    grid = np.union1d(noisy_network.grid, event_times)
    edges = _stretch_edges(grid, length)
    grid = grid[: edges[-1] + 1]
    fine_grid = subdivided(grid, FINER)[0]

    # One Wiener process serves both grids.
    rng = random_stream(0, "audit")
    increments = noisy_system.sde.wiener(_TRIALS, rng)(np.diff(grid))
    fine_increments = bridged(grid, increments, fine_grid, rng)
    fine = noisy_system.trials(starts, fine_grid, grid, replayed(fine_increments))

    def put_back(row: int, y: np.ndarray) -> np.ndarray:
        return np.hstack([fine.states[:, row], y[:, n:]])

    kicks = [(float(grid[row]), partial(put_back, row)) for row in edges[1:-1]]
    coarse_states = noisy_system.trials(starts, grid, grid, replayed(increments), kicks).states

    errors = []
    for first, last in pairwise(edges):
        if first == 0:
            first_states = starts
            past = None
        else:
            first_states = fine.states[:, first]
            past = _stacked(fine.pasts)
        if not np.isfinite(first_states).all():
            break
        rows = slice(first, last + 1)
        wiener = replayed(fine_increments[FINER * first :])
        network_states = noisy_network.trials(first_states, grid[rows], wiener, fine_grid, past).states
        errors.append(_excess_errors(network_states, coarse_states[:, rows], fine.states[:, rows]))

    ranges = np.maximum(ranges_of(np.concatenate(fine.states)), state_ranges(quiet, yardstick.widths))
    return np.concatenate(errors) / ranges


def _noisy_stretch_length(duration: float, schedule: Reference) -> float:
    """Return an equal part of the duration, or the length of the quiet stretches if that is less."""
    length = duration / _STRETCHES
    if not schedule.stretches:
        return length
    return min(length, np.ptp(schedule.times[schedule.stretches[0]]))


def audit(system: FittedSystem, network: Weights, case: Case, schedule: Reference) -> Following:
    """Return the verdict on the orbits of that case. `schedule` holds the fitted system's orbits of it."""
    problem = system.problem
    yardstick = Yardstick.of_network(network, problem)
    experiment = Experiment(problem, case.treatment, system.duration)
    run = NetworkRun(network, case.treatment, system.duration)
    quiet, true_states = quiet_audit(experiment, case.starts, run, schedule, yardstick)
    if quiet.complaint or not problem.ode.noise:
        return quiet

    length = _noisy_stretch_length(system.duration, schedule)
    try:
        errors = _noisy_errors(system, run, experiment, case, true_states, length)
    except InputError as refusal:
        return Following(np.inf, f"no noisy trial could be compared: {str(refusal).rstrip('.')}")

    error = float(np.quantile(errors.max(axis=1), _AGREEING_SHARE, method="lower"))
    complaint = None
    if error > yardstick.limit:
        worst_state = problem.states[errors.mean(axis=0).argmax()]
        complaint = f"in noisy trials with the same random numbers, {worst_state} is off by {error:.2g} of its range"
    return replace(quiet, error=max(quiet.error, error), complaint=complaint)
