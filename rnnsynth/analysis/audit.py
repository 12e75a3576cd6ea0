"""The audit: the saved network against the equations as the user wrote them, in the user's states.

Everything else measures a network against the system that it was fitted to, so a wrong rewrite would pass it all. The
audit's own side uses no rewrite: `systems/written.py` compiles the user's text as it stands, and `narrower.py` smooths
it where no solver can follow it. From the fitted system it takes only the times at which to look and to restart.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rnnsynth.analysis.following import Following, Trial, verdict
from rnnsynth.analysis.narrower import narrower
from rnnsynth.analysis.reference import Reference, state_ranges
from rnnsynth.errors import InputError
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import deviations
from rnnsynth.simulation.flow import network_flow
from rnnsynth.simulation.runs import Follow, in_user_states, network_turning_rate
from rnnsynth.simulation.trials import network_grid, network_sde
from rnnsynth.solvers import stochastic
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import First
from rnnsynth.solvers.grids import subdivided
from rnnsynth.solvers.noisy_systems import stochastic_flow
from rnnsynth.systems.noise import source_count
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.system import System, default_drive

_TROUGH = 1e-6  # of its largest size. A state that falls below it and keeps its sign is solved relative to its size
_TRIALS, _STRETCHES = 6, 10  # with noise. Restarts keep a trial that passes near a saddle from deciding alone
_SHARE = 0.8  # of those stretches, which must agree
_FINER = 4  # the trials are solved again with steps this many times shorter, which shows the solver's own error
_SOLVER_ROOM = 3  # times that error, by which two solvers in other coordinates may differ
_MOST_STEPS = 5000  # of one stretch, which is cut short beyond them


def _true_states(written: System, times: np.ndarray, widths: Mapping[str, float]) -> tuple[System, np.ndarray | str]:
    """The system that could be followed, and its orbits (orbits, times, n); or why there are none."""
    starts, drive, sizes = written.initial_states, default_drive(written), np.abs(written.initial_states).max(axis=0)
    scale = np.array([widths.get(name, size or 1.0) for name, size in zip(written.states, sizes)]) / 2
    found = true_orbits(written, drive, starts, times, scale)
    if any(found.failures) and written.spec.get("smoothing"):
        written = narrower(written, np.concatenate([drive.points(times, each) for each in found.states]))
        found = true_orbits(written, drive, starts, times, scale)
    lowest, highest = np.nanmin(found.states, axis=(0, 1)), np.nanmax(found.states, axis=(0, 1))
    deep = (starts > 0).all(axis=0) & (np.abs(lowest) < _TROUGH * highest) & ~np.isin(written.states, list(widths))
    if deep.any() and not any(
        (again := true_orbits(written, drive, starts, times, np.where(deep, 1e-200, scale))).failures
    ):
        found = again
    return written, next(filter(None, found.failures), found.states)


def _compared(
    written: System, true: np.ndarray, follow: Follow, schedule: Reference, widths: Mapping[str, float]
) -> tuple[Reference, Trial]:
    sizes = np.maximum(np.abs(true).max(axis=(0, 1)), 1.0)
    ranges = state_ranges(true, np.array([widths.get(name, size) for name, size in zip(written.states, sizes)]))
    reference = replace(schedule, states=true, ranges=ranges, relative=np.zeros(written.size, bool))
    distances, whole, times = np.zeros_like(true), ~schedule.restarted, schedule.times
    if whole.any():
        distances[whole] = deviations(follow(true[whole, 0], times), true[whole])
    for stretch in schedule.stretches:
        part = true[schedule.restarted, stretch]
        distances[schedule.restarted, stretch] = deviations(follow(part[:, 0], times[stretch]), part)
    return reference, Trial(distances, np.zeros(len(true), bool), 0.0)


def audit_orbits(
    written: System, follow: Follow, schedule: Reference, widths: Mapping[str, float], limit: float
) -> Following:
    """`follow` is what is audited. `widths` are those of the region, by the names of the outputs."""
    written, true = _true_states(written, schedule.times, widths)
    if isinstance(true, str):
        return Following(np.inf, f"their own orbit {true}")
    return verdict(written.states, *_compared(written, true, follow, schedule, widths), limit)


def _noisy_errors(system: System, written: System, network: Weights, quiet: Reference) -> np.ndarray:
    """(stretches · trials, states): the largest error in each, beyond the solver's own and over the state's range."""
    drive, n, coordinates = default_drive(written), written.size, network.coordinates
    theirs = stochastic_flow(written, drive, np.concatenate(quiet.states), quiet.ranges / 2)
    states, rng = np.resize(written.initial_states, (_TRIALS, n)), random_stream(0, "audit")
    supplied = coordinates.drive(dict(zip(written.coordinates.supplied, drive.signals)))
    ours = network_sde(network, system, coordinates.forward(states), supplied, written.duration)
    length = min([written.duration / _STRETCHES, *(np.ptp(quiet.times[each]) for each in quiet.stretches[:1])])
    whole = network_grid(network, ours, coordinates.forward(states), np.array([0, written.duration]))
    errors, paths, first = [], [], 0
    for _ in range(_STRETCHES):
        grid = whole[
            first : min(max(int(np.searchsorted(whole, whole[first] + length)), first + 1), first + _MOST_STEPS) + 1
        ]
        if len(grid) < 2 or not np.isfinite(states).all():
            break
        fine = subdivided(grid, _FINER)[0]
        increments = theirs.wiener(_TRIALS, rng)(np.diff(fine))
        summed = increments.reshape(-1, _FINER, _TRIALS, source_count(written.noise)).sum(axis=1)
        true = stochastic.solve(theirs, states, fine, grid, _replayed(increments), n).states
        coarse = stochastic.solve(theirs, states, grid, grid, _replayed(summed), n).states
        with np.errstate(all="ignore"):
            units = network.start(coordinates.forward(states), grid[0])
            outputs = stochastic.solve(ours, units, fine, fine, _replayed(increments), len(network.outputs)).states
            found = coordinates.restore_orbits(outputs, states)[:, ::_FINER]
            own = deviations(coarse, true).max(axis=1)
            errors.append(np.nan_to_num(deviations(found, true).max(axis=1) - _SOLVER_ROOM * own, nan=0, posinf=np.inf))
        paths.append(true)
        states, first = true[:, -1], first + len(grid) - 1
    visited = np.concatenate(paths, axis=1)
    ranges = np.fmax(np.nanmax(visited, axis=(0, 1)) - np.nanmin(visited, axis=(0, 1)), quiet.ranges)
    return np.concatenate(errors).clip(0) / ranges


def _replayed(increments: np.ndarray) -> stochastic.Wiener:
    """The same random numbers, for another solver."""
    waiting = iter(increments)
    return lambda steps: np.array([next(waiting) for _ in steps])


def _simulation(network: Weights, written: System) -> Follow:
    """What `simulate` gives without noise, from any time on."""
    drive = network.coordinates.drive(dict(zip(written.coordinates.supplied, default_drive(written).signals)))
    flow, turning = network_flow(network, drive, written.duration), network_turning_rate(network)

    def solve(starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        return integrate(flow, network.start(starts, times[0]), times, observe=First(len(network.outputs))).states

    return lambda starts, times: in_user_states(network.coordinates, solve, starts, times, turning)


def audit(system: System, network: Weights, schedule: Reference, trial: Trial, limit: float) -> Following:
    """`system` is the fitted one, `schedule` its orbits and `trial` the network's. Where nothing was rewritten, those
    are the very orbits that the audit would compute."""
    assert network.region
    written, quiet = system.written or system, replace(schedule, relative=np.zeros_like(schedule.relative))
    if system.written:
        widths = dict(zip(network.outputs, 2 * network.region.half))
        written, true = _true_states(written, schedule.times, widths)
        if isinstance(true, str):
            return Following(np.inf, f"their own orbit {true}")
        quiet, trial = _compared(written, true, _simulation(network, written), schedule, widths)
    found = verdict(written.states, quiet, trial, limit)
    if found.complaint or not written.noise:
        return found
    try:
        errors = _noisy_errors(system, written, network, quiet)
    except InputError as refusal:
        return Following(np.inf, f"no noisy trial could be compared: {str(refusal).rstrip('.')}")
    error = float(np.quantile(errors.max(axis=1), _SHARE, method="lower"))
    state = written.states[errors.mean(axis=0).argmax()]
    complaint = f"in noisy trials with the same random numbers, {state} is off by {error:.2g} of its range"
    return replace(found, error=max(found.error, error), complaint=complaint if error > limit else None)
