"""The audit: what `Network.simulate` gives, against what `System.simulate` gives.

Everything else measures a network against the system that it was fitted to, so a wrong rewrite would pass it all. The
true side here uses no rewrite. From the fitted system the audit takes only the times at which to look and to restart.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from rnnsynth.analysis.following import Following, OrbitsBesideReference, verdict
from rnnsynth.analysis.reference import Reference, state_ranges
from rnnsynth.errors import InputError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import deviations
from rnnsynth.simulation.checking.part import FINER, SOLVER_ROOM
from rnnsynth.simulation.checking.yardstick import Yardstick, ranges_of
from rnnsynth.simulation.runs import Follower, NetworkRun, Past
from rnnsynth.simulation.trials import NoisyRun
from rnnsynth.solvers.grids import subdivided
from rnnsynth.solvers.stochastic import bridged, replayed
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.treatments import Case
from rnnsynth.truth.experiment import Experiment, TrueOrbits
from rnnsynth.truth.noisy import NoisyExperiment

_TRIALS, _STRETCHES = 6, 10  # with noise. Restarts keep a trial that passes near a saddle from deciding alone
_SHARE = 0.8  # of those stretches, which must agree
_MOST_STEPS = 5000  # of one stretch, which is cut short beyond them


def _together(pasts: Sequence[Past]) -> Past:
    """One past for several orbits."""

    def values(name: str, times: np.ndarray) -> np.ndarray:
        return np.array([past[name](times) for past in pasts])

    return {name: partial(values, name) for name in pasts[0]}


def _distances(true: TrueOrbits, starts: np.ndarray, follower: Follower, schedule: Reference) -> np.ndarray:
    """(orbits, times, n). They are 0 between the stretches of an orbit that is restarted."""
    distances = np.zeros_like(true.states)
    spans = [(~schedule.restarted, slice(0, None)), *((schedule.restarted, rows) for rows in schedule.stretches)]
    for orbits, rows in spans:
        if not orbits.any():
            continue
        if rows.start:
            past = _together(list(compress(true.pasts, orbits)))
            ours = follower.orbits(true.states[orbits, rows.start], schedule.times[rows], past)
        else:
            ours = follower.orbits(starts[orbits], schedule.times[rows])
        distances[orbits, rows] = deviations(ours.states, true.states[orbits, rows])
    return distances


def quiet_audit(
    experiment: Experiment, starts: np.ndarray, follower: Follower, schedule: Reference, yardstick: Yardstick
) -> tuple[Following, np.ndarray]:
    """The verdict without noise, and the true orbits (orbits, times, n)."""
    true = experiment.orbits(starts, schedule.times, yardstick.solver_scale)
    if failure := next(filter(None, true.failures), None):
        return Following(np.inf, f"their own orbit {failure}"), true.states
    n = starts.shape[1]
    ranges = state_ranges(true.states, yardstick.widths)
    reference = replace(schedule, states=true.states, ranges=ranges, relative=np.zeros(n, bool), visible=n)
    trial = OrbitsBesideReference(_distances(true, starts, follower, schedule), np.zeros(len(starts), bool), 0.0)
    return verdict(experiment.problem.states, reference, trial, yardstick.limit), true.states


def _stretch_edges(grid: np.ndarray, length: float) -> np.ndarray:
    """The places in the grid at which the noisy stretches begin, and that at which the last one ends."""
    edges = [0]
    while len(edges) <= _STRETCHES and edges[-1] < len(grid) - 1:
        end = np.searchsorted(grid, grid[edges[-1]] + length)
        edges.append(int(min(max(end, edges[-1] + 1), edges[-1] + _MOST_STEPS, len(grid) - 1)))
    return np.array(edges)


def _noisy_errors(
    system: FittedSystem, run: NetworkRun, experiment: Experiment, case: Case, quiet: np.ndarray, length: float
) -> np.ndarray:
    """(stretches · trials, n): the largest error in each, beyond the solver's own and over the state's range.

    The true trials are solved on a grid, and again on a finer one. At the start of each stretch, both the network and
    the coarse trial are put back on the fine one. `quiet` are the true orbits without noise.
    """
    yardstick = Yardstick.of_network(run.network, system.problem)
    n, rng = quiet.shape[2], random_stream(0, "audit")
    starts = np.resize(case.starts, (_TRIALS, n))
    ours = NoisyRun(run, system, starts, np.array([0, system.duration]))
    theirs = NoisyExperiment(experiment, starts, np.concatenate(quiet), yardstick.solver_scale)
    grid = np.union1d(ours.grid, experiment.event_times[experiment.event_times < system.duration])
    edges = _stretch_edges(grid, length)
    grid = grid[: edges[-1] + 1]
    fine_grid = subdivided(grid, FINER)[0]
    increments = theirs.sde.wiener(_TRIALS, rng)(np.diff(grid))
    fine_increments = bridged(grid, increments, fine_grid, rng)
    true = theirs.trials(starts, fine_grid, grid, replayed(fine_increments))

    def put_back(edge: int, y: np.ndarray) -> np.ndarray:
        return np.hstack([true.states[:, edge], y[:, n:]])

    kicks = [(float(grid[edge]), partial(put_back, edge)) for edge in edges[1:-1]]
    coarse = theirs.trials(starts, grid, grid, replayed(increments), kicks).states
    errors = []
    for first, last in zip(edges, edges[1:]):
        rows, wiener = slice(first, last + 1), replayed(fine_increments[FINER * first :])
        begin, past = (true.states[:, first], _together(true.pasts)) if first else (starts, None)
        if not np.isfinite(begin).all():
            break
        states = ours.trials(begin, grid[rows], wiener, fine_grid, past).states
        of_solver = deviations(coarse[:, rows], true.states[:, rows]).max(axis=1)
        with np.errstate(invalid="ignore"):
            errors.append(np.fmax(deviations(states, true.states[:, rows]).max(axis=1) - SOLVER_ROOM * of_solver, 0))
    ranges = np.maximum(ranges_of(np.concatenate(true.states)), state_ranges(quiet, yardstick.widths))
    return np.concatenate(errors) / ranges


def audit(system: FittedSystem, network: Weights, case: Case, schedule: Reference) -> Following:
    """On the orbits of that case. `schedule` holds the fitted system's orbits of it."""
    problem, yardstick = system.problem, Yardstick.of_network(network, system.problem)
    experiment = Experiment(problem, case.treatment, system.duration)
    run = NetworkRun(network, case.treatment, system.duration)
    quiet, true = quiet_audit(experiment, case.starts, run, schedule, yardstick)
    if quiet.complaint or not problem.ode.noise:
        return quiet
    length = min([system.duration / _STRETCHES, *(np.ptp(schedule.times[rows]) for rows in schedule.stretches[:1])])
    try:
        errors = _noisy_errors(system, run, experiment, case, true, length)
    except InputError as refusal:
        return Following(np.inf, f"no noisy trial could be compared: {str(refusal).rstrip('.')}")
    error = float(np.quantile(errors.max(axis=1), _SHARE, method="lower"))
    state = problem.states[errors.mean(axis=0).argmax()]
    complaint = f"in noisy trials with the same random numbers, {state} is off by {error:.2g} of its range"
    return replace(quiet, error=max(quiet.error, error), complaint=complaint if error > yardstick.limit else None)
