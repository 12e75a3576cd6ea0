"""Orbits that no network could follow for long: chaotic ones, and those whose phase drifts.

Such an orbit is judged in stretches, at the start of which the network is put back on the true orbit.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.numerics.orbit_errors import deviations
from rnnsynth.simulation.checking.true_orbit import TrueOrbit
from rnnsynth.simulation.checking.yardstick import ranges_of
from rnnsynth.simulation.runs import Follower
from rnnsynth.systems.events import instants
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Formula, constant
from rnnsynth.systems.treatments import Treatment
from rnnsynth.truth.experiment import Experiment, TrueOrbits

_KICK = 1e-6  # of a state's scale: far above the solver's error, also where it stores a past, and far below the range
_TOLERANCE = 1e-10  # of the solver, for these orbits
_SATURATED = 1e5  # growth up to which a twin's distance is still linear
GROWTH_IN_EACH_HALF, GROWTH_IN_ALL = 20, 1e4  # chaos parts neighbours all along; a saddle or a seed does so once
# An exponential takes twice as long to grow by a factor G as by √G. A straight line takes √G times, so 10 or more.
_EXPONENTIAL = 7
STEADY = 0.25  # each half of an orbit that keeps moving covers at least this share of what the other does
LYAPUNOV_TIMES = 3.0  # in a stretch of a chaotic orbit
TURNS = 10  # in a stretch of a precise network's oscillation
BEYOND = 0.5  # ranges outside the true orbit's box, past which a long run has left the attractor
AT_REST = 0.1  # of the true orbit's extent, below which a long run has stopped moving
_STRETCHES, _STRETCH_ROWS = 6, 101
_FIRST_PART = 1 / 16  # of a run. Chaos there is enough, since the stretches that are then judged span the whole run
_SAME_BOX = 0.15  # of an attractor's range: how far the extremes of two stretches of it may differ
_FEWEST_TURNS = 2  # of an oscillation whose phase can drift
_ENOUGH_ROWS = 50  # to tell whether a run still moves
# The shares of a span at which a twin is looked at. The early ones resolve a growth that soon saturates.
_SHARES = np.union1d(np.linspace(0, 1, 201), np.geomspace(1e-6, 1, 120))


@dataclass(frozen=True)
class Growth:
    """Of a small kick to a true orbit."""

    log_factor: float
    rate: float  # of that growth, until it saturates
    is_exponential: bool  # and not in proportion to time, as between two cycles of different periods
    visited: np.ndarray  # (N, n): the orbit that was not kicked


def _solved(true: TrueOrbit, experiment: Experiment, times: np.ndarray, *kicks: tuple[float, Callable]) -> TrueOrbits:
    return experiment.once(true.start[None], times, true.yardstick.solver_scale, _TOLERANCE, kicks)


def growth(true: TrueOrbit, experiment: Experiment, begin: float, end: float, keep_zeros: bool) -> Growth:
    """The orbit is kicked at `begin`, and compared with its twin up to `end`.

    With `keep_zeros` the kick is no larger than each state, so that it cannot seed one that is exactly 0.
    """
    n = len(true.start)
    direction = random_stream(0, "twins").choice([-1, -0.6, 0.7, 1], n)

    def kicked(y: np.ndarray) -> np.ndarray:
        sizes = np.minimum(np.abs(y[:, :n]), true.scales) if keep_zeros else true.scales
        return np.hstack([y[:, :n] + _KICK * sizes * direction, y[:, n:]])

    rows = begin + (end - begin) * _SHARES
    times = np.union1d(0.0, rows)
    # Both stop at the kick, so that they take the very same steps before it.
    plain, twin = (_solved(true, experiment, times, (begin, kick)).states[0] for kick in (np.copy, kicked))
    plain, twin = (states[np.searchsorted(times, rows)] for states in (plain, twin))
    apart = np.log(deviations(twin, plain, true.scales).max(axis=1).clip(1e-300, 1) / _KICK)
    # The median over the last fifth passes over the moments of a jump, when a mere delay looks like growth.
    late = min(float(np.median(apart[_SHARES >= 0.8])), np.log(_SATURATED))
    halfway, reached = (rows[max(int((apart >= level).argmax()), 1)] - begin for level in (late / 2, late))
    return Growth(late, late / reached, reached < _EXPONENTIAL * halfway, plain)


def _extent(states: np.ndarray, scales: np.ndarray) -> float:
    return float((ranges_of(states) / scales).max())


def _experiments_for_chaos(true: TrueOrbit) -> list[Experiment]:
    """Chaos takes time to show. Where the signals go on, it is looked for over the spec's duration, and over twice the
    run's, if those are longer. In a very long run, the first part is tried first, which costs far less."""
    experiment, end = true.experiment, float(true.times[-1])
    early = []
    if _FIRST_PART * end > experiment.problem.duration:
        early.append(experiment.lasting(_FIRST_PART * end))
    if all(isinstance(signal, Formula) for signal in experiment.treatment.signals.values()):
        durations = sorted({max(length, experiment.problem.duration) for length in (end, 2 * end)})
        with suppress(InputError):  # as when the longest has too many events
            instants(experiment.events, durations[-1])
            return early + [experiment.lasting(duration) for duration in durations]
    return [*early, experiment.lasting(end)]


def _turn_time(times: np.ndarray, states: np.ndarray, scales: np.ndarray) -> float:
    """The time in which the orbit travels 2π times its RMS radius."""
    unit = states / scales
    radius = np.linalg.norm(unit.std(axis=0))
    length = np.linalg.norm(np.diff(unit, axis=0), axis=1).sum()
    return float(2 * np.pi * radius * np.ptp(times) / length) if length > 0 else np.inf


def _resolved_turn_time(true: TrueOrbit, experiment: Experiment) -> tuple[float, np.ndarray]:
    """Of the later half of the orbit, which is returned too. Rows that miss whole turns are taken closer."""
    half = experiment.duration / 2
    span, whole = half, None
    for _ in range(3):
        times = np.append(0.0, half + np.linspace(0, span, 1001))
        states = _solved(true, experiment, times).states[0, 1:]
        whole = states if whole is None else whole
        turn = _turn_time(times[1:], states, true.scales)
        if not turn < span / 50:
            break
        span /= 30
    assert whole is not None
    return turn, whole


@dataclass(frozen=True)
class Restarts:
    length: float  # of a stretch
    visited: np.ndarray  # (N, n): where the true orbit goes in the long run


def for_chaos(true: TrueOrbit) -> Restarts | None:
    """None unless the orbit parts from its neighbours throughout."""
    for experiment in _experiments_for_chaos(true):
        if restarts := _for_chaos_within(true, experiment):
            return restarts
    return None


def _for_chaos_within(true: TrueOrbit, experiment: Experiment) -> Restarts | None:
    middle = experiment.duration / 2
    halves = []
    for begin in (0.0, middle):
        halves.append(growth(true, experiment, begin, begin + middle, keep_zeros=True))
        if not halves[-1].log_factor > np.log(GROWTH_IN_EACH_HALF):
            return None
    extents = [_extent(half.visited, true.scales) for half in halves]
    if sum(half.log_factor for half in halves) < np.log(GROWTH_IN_ALL) or not min(extents) > STEADY * max(extents):
        return None
    if not any(half.is_exponential for half in halves):
        return None
    length = LYAPUNOV_TIMES / np.mean([half.rate for half in halves])
    recipe = true.yardstick.recipe
    if recipe and true.yardstick.is_rough:
        length = min(length, recipe.orbit_turns * _resolved_turn_time(true, experiment)[0])
    return Restarts(float(length), np.concatenate([true.states, *(half.visited for half in halves)]))


def is_on_attractor(true: TrueOrbit, chaos: Restarts) -> bool:
    """Return whether the orbit's later half spans the same box as another orbit's, which is known to be chaotic."""
    late = true.states[true.times >= true.times[-1] / 2]
    attractor = chaos.visited[-len(_SHARES) :]
    gaps = np.abs([late.min(axis=0) - attractor.min(axis=0), late.max(axis=0) - attractor.max(axis=0)])
    return bool((gaps <= _SAME_BOX * ranges_of(attractor)).all())


def for_drifting_phase(true: TrueOrbit) -> Restarts | None:
    """None unless the system oscillates by itself, with its inputs held and no events. Nothing then sets its phase.

    A state that is merely held, or that an input moves about, is thus judged over the whole run.
    """
    experiment, end = true.experiment, float(true.times[-1])
    middle = np.array([end / 2])
    held = {name: constant(float(signal(middle)[0])) for name, signal in experiment.treatment.signals.items()}
    alone = experiment.lasting(end, experiment.treatment.changed_by(Treatment(held, events=())))
    turn, late = _resolved_turn_time(true, alone)
    keeps_moving = _extent(late, true.scales) > STEADY * _extent(true.states, true.scales)
    if not (keeps_moving and _FEWEST_TURNS * turn < end):
        return None
    recipe = true.yardstick.recipe
    turns = recipe.orbit_turns if recipe and true.yardstick.is_rough else TURNS
    return Restarts(turns * turn, true.states)


def strays(true: TrueOrbit, restarts: Restarts, times: np.ndarray, states: np.ndarray) -> bool:
    """Whether the network's long run (T, n) leaves the place where the true orbit goes, or comes to rest there."""
    visited = restarts.visited[np.isfinite(restarts.visited).all(axis=1)]
    room = BEYOND * ranges_of(visited) + true.yardstick.limit * true.scales
    if not ((states >= visited.min(axis=0) - room) & (states <= visited.max(axis=0) + room)).all():
        return True
    late = times >= times[-1] / 2
    if late.sum() < _ENOUGH_ROWS:
        return False
    return _extent(states[late], true.scales) < AT_REST * _extent(true.at(times[late]), true.scales)


def error_in_stretches(true: TrueOrbit, follower: Follower, restarts: Restarts) -> float:
    """The largest error over a few stretches that are spread over the run. It is without noise on both sides."""
    end = float(true.times[-1])
    length = min(restarts.length, end)
    begins = np.linspace(0, end - length, min(int(np.ceil(end / length)), _STRETCHES))
    stretches = np.minimum(begins[:, None] + np.linspace(0, length, _STRETCH_ROWS), end)
    times = np.unique(stretches)
    orbits = _solved(true, true.experiment, times)
    errors = []
    for rows in stretches:
        states = orbits.states[0, np.searchsorted(times, rows)]
        start, past = (states[0], orbits.pasts[0]) if rows[0] > 0 else (true.start, None)
        ours = follower.orbits(start[None], rows, past).states[0]
        errors.append(deviations(ours, states, true.scales).max())
    return float(max(errors))


def restarted_error(
    true: TrueOrbit, follower: Follower, restarts: Restarts | None, times: np.ndarray, states: np.ndarray
) -> float:
    """The error in stretches. It is infinite where there are no restarts, or where the long run (T, n) strays."""
    if restarts is None or strays(true, restarts, times, states):
        return np.inf
    return error_in_stretches(true, follower, restarts)
