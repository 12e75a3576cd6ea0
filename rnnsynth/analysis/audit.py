"""The audit: the saved network against the equations as the user wrote them, in the user's states.

Everything else measures a network against the system that it was fitted to, so a wrong rewrite would pass it all. The
audit's own side uses no rewrite: `systems/written.py` compiles the user's text as it stands, and `narrower.py` smooths
it where no solver can follow it. A delay is solved as a delay, by `solvers/delays.py`. From the fitted system it takes
only the times at which to look and to restart.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.following import Following, Trial, verdict
from rnnsynth.analysis.narrower import narrower
from rnnsynth.analysis.reference import Reference, state_ranges
from rnnsynth.errors import InputError
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import deviations
from rnnsynth.simulation.flow import network_flow
from rnnsynth.simulation.runs import in_user_states, network_turning_rate
from rnnsynth.simulation.trials import network_grid, network_sde
from rnnsynth.solvers import stochastic
from rnnsynth.solvers.delays import NoisyPast, delayed_orbits
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import TOLERANCE, First, Solution
from rnnsynth.solvers.grids import subdivided
from rnnsynth.solvers.noisy_systems import stochastic_flow
from rnnsynth.systems.noise import source_count
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive
from rnnsynth.systems.starts import Past, first_outputs
from rnnsynth.systems.system import System, default_drive, supplied_signals

_TROUGH = 1e-6  # of its largest size. A state that falls below it and keeps its sign is solved relative to its size
_TRIALS, _STRETCHES = 6, 10  # with noise. Restarts keep a trial that passes near a saddle from deciding alone
_SHARE = 0.8  # of those stretches, which must agree
_FINER = 4  # the trials are solved again with steps this many times shorter, which shows the solver's own error
_SOLVER_ROOM = 3  # times that error, by which two solvers in other coordinates may differ
_MOST_STEPS = 5000  # of one stretch, which is cut short beyond them


# What is audited: from the user's states (orbits, n) at the first of the times, with the past of any delays.
Audited = Callable[[np.ndarray, np.ndarray, Past], np.ndarray]


class TrueStates(NamedTuple):
    system: System  # the one that could be followed
    states: np.ndarray  # (orbits, times, n)
    pasts: list[Past]  # of each orbit, if the system has delays


def written_orbits(
    written: System, times: np.ndarray, scale: np.ndarray, tolerance: float = TOLERANCE
) -> tuple[Solution, list[Past]]:
    """The spec's orbits, with their pasts if it has delays."""
    if written.lags:
        return delayed_orbits(written, times, scale)
    return true_orbits(written, default_drive(written), written.starts(), times, scale, tolerance), []


def _true_states(written: System, times: np.ndarray, widths: Mapping[str, float]) -> TrueStates | str:
    """Or why there are none."""
    starts, drive = written.starts(), default_drive(written)
    scale = (
        np.array([widths.get(name, size or 1.0) for name, size in zip(written.states, np.abs(starts).max(axis=0))]) / 2
    )
    found, pasts = written_orbits(written, times, scale)
    if any(found.failures) and written.spec.get("smoothing"):
        written = narrower(written, np.concatenate([drive.points(times, each) for each in found.states]))
        found, pasts = written_orbits(written, times, scale)
    if failure := next(filter(None, found.failures), None):
        return failure
    lowest, highest = found.states.min(axis=(0, 1)), found.states.max(axis=(0, 1))
    deep = (starts > 0).all(axis=0) & (np.abs(lowest) < _TROUGH * highest) & ~np.isin(written.states, list(widths))
    if deep.any() and not any((again := written_orbits(written, times, np.where(deep, 1e-200, scale)))[0].failures):
        found, pasts = again
    return TrueStates(written, found.states, pasts)


def _together(pasts: Sequence[Past]) -> Past:
    """One past for several orbits."""

    def values(name: str, times: np.ndarray) -> np.ndarray:
        return np.array([past[name](times) for past in pasts])

    return {name: partial(values, name) for name in (pasts[0] if pasts else ())}


def _compared(
    true: TrueStates, follow: Audited, schedule: Reference, widths: Mapping[str, float]
) -> tuple[Reference, Trial]:
    written, states, times = true.system, true.states, schedule.times
    sizes = np.maximum(np.abs(states).max(axis=(0, 1)), 1.0)
    ranges = state_ranges(states, np.array([widths.get(name, size) for name, size in zip(written.states, sizes)]))
    reference = replace(schedule, states=states, ranges=ranges, relative=np.zeros(written.size, bool))
    distances = np.zeros_like(states)
    for orbits, rows in (
        (~schedule.restarted, slice(0, None)),
        *((schedule.restarted, each) for each in schedule.stretches),
    ):
        if orbits.any():
            starts = states[orbits, rows.start] if rows.start else written.initial_states[orbits]
            past = _together(list(compress(true.pasts, orbits))) if rows.start else {}
            distances[orbits, rows] = deviations(follow(starts, times[rows], past), states[orbits, rows])
    return reference, Trial(distances, np.zeros(len(states), bool), 0.0)


def audit_orbits(
    written: System, follow: Audited, schedule: Reference, widths: Mapping[str, float], limit: float
) -> Following:
    """`widths` are those of the region, by the names of the outputs."""
    if isinstance(true := _true_states(written, schedule.times, widths), str):
        return Following(np.inf, f"their own orbit {true}")
    return verdict(written.states, *_compared(true, follow, schedule, widths), limit)


def _network_drive(network: Weights, written: System) -> Drive:
    return network.coordinates.drive(supplied_signals(written), written.duration)


class _TrueTrials:
    """Noisy trials of the equations as they are written, one stretch after another."""

    def __init__(self, written: System, quiet: Reference) -> None:
        self.sde = stochastic_flow(written, default_drive(written), np.concatenate(quiet.states), quiet.ranges / 2)
        self.size, starts = written.size, np.resize(written.initial_states, (_TRIALS, written.size))
        self.pasts = [NoisyPast(written, start) for start in starts if written.lags]
        self.delayed = {each.variable for each in written.lags} & set(written.states)

    @property
    def past(self) -> Past:
        return _together([{name: partial(each.value, name) for name in self.delayed} for each in self.pasts])

    def follow(self, states: np.ndarray, grid: np.ndarray, increments: np.ndarray) -> np.ndarray:
        """(trials, len(grid), n)."""
        if not self.pasts:
            return stochastic.solve(self.sde, states, grid, grid, stochastic.replayed(increments), self.size).states
        trials = zip(self.pasts, states, increments.swapaxes(0, 1))
        return np.array([past.follow(self.sde, start, grid, own) for past, start, own in trials])


def _noisy_errors(system: System, written: System, network: Weights, quiet: Reference) -> np.ndarray:
    """(stretches · trials, states): the largest error in each, beyond the solver's own and over the state's range."""
    drive, coordinates, theirs = _network_drive(network, written), network.coordinates, _TrueTrials(written, quiet)
    states, rng = np.resize(written.starts(), (_TRIALS, written.size)), random_stream(0, "audit")
    outputs = first_outputs(coordinates, np.resize(written.initial_states, states.shape), drive)
    ours = network_sde(network, system, outputs, drive, written.duration)
    length = min([written.duration / _STRETCHES, *(np.ptp(quiet.times[each]) for each in quiet.stretches[:1])])
    whole = network_grid(network, ours, outputs, np.array([0, written.duration]))
    errors, paths, first = [], [], 0
    for _ in range(_STRETCHES):
        grid = whole[
            first : min(max(int(np.searchsorted(whole, whole[first] + length)), first + 1), first + _MOST_STEPS) + 1
        ]
        if len(grid) < 2 or not np.isfinite(states).all():
            break
        fine = subdivided(grid, _FINER)[0]
        increments = theirs.sde.wiener(_TRIALS, rng)(np.diff(fine))
        summed = increments.reshape(-1, _FINER, _TRIALS, source_count(written.noise)).sum(axis=1)
        coarse, true = theirs.follow(states, grid, summed), theirs.follow(states, fine, increments)[:, ::_FINER]
        with np.errstate(all="ignore"):
            outputs = first_outputs(coordinates, states, drive, grid[0], theirs.past) if first else outputs
            units, wiener = network.start(outputs, grid[0]), stochastic.replayed(increments)
            found = stochastic.solve(ours, units, fine, fine, wiener, network.visible).states
            found = coordinates.restore_orbits(found, states)[:, ::_FINER]
            own = deviations(coarse, true).max(axis=1)
            errors.append(np.nan_to_num(deviations(found, true).max(axis=1) - _SOLVER_ROOM * own, nan=0, posinf=np.inf))
        paths.append(true)
        states, first = true[:, -1], first + len(grid) - 1
    visited = np.concatenate(paths, axis=1)
    ranges = np.fmax(np.nanmax(visited, axis=(0, 1)) - np.nanmin(visited, axis=(0, 1)), quiet.ranges)
    return np.concatenate(errors).clip(0) / ranges


def _simulation(network: Weights, written: System) -> Audited:
    """What `simulate` gives without noise, from any time on."""
    drive = _network_drive(network, written)
    flow, turning = network_flow(network, drive, written.duration), network_turning_rate(network)

    def solve(starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        return integrate(flow, network.start(starts, times[0]), times, observe=First(len(network.outputs))).states

    return partial(in_user_states, network.coordinates, drive, solve, turning)


def audit(system: System, network: Weights, schedule: Reference, trial: Trial, limit: float) -> Following:
    """`system` is the fitted one, `schedule` its orbits and `trial` the network's. Where nothing was rewritten, those
    are the very orbits that the audit would compute."""
    assert network.region
    written, quiet = system.written or system, replace(schedule, relative=np.zeros_like(schedule.relative))
    if system.written:
        widths = dict(zip(network.outputs, 2 * network.region.half))
        if isinstance(true := _true_states(written, schedule.times, widths), str):
            return Following(np.inf, f"their own orbit {true}")
        written = true.system
        quiet, trial = _compared(true, _simulation(network, written), schedule, widths)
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
