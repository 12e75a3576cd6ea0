"""Orbits that no network could follow for long: chaotic ones, and those whose phase drifts.

Such an orbit is judged in stretches, at the start of which the network is put back on the true orbit. Its long run must
also stay where the true orbit goes. `for_chaos` and `for_drifting_phase` tell whether an orbit is of either kind, and
`restarted_error` judges it.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.numerics.orbit_errors import deviations
from rnnsynth.simulation.checking.sensitivity import SPAN_SHARES, kick_growth, solve_again
from rnnsynth.simulation.checking.true_orbit import TrueOrbit
from rnnsynth.simulation.checking.yardstick import ranges_of
from rnnsynth.simulation.runs import Follower
from rnnsynth.systems.events import instants
from rnnsynth.systems.signals import Formula, constant
from rnnsynth.systems.treatments import Treatment
from rnnsynth.truth.experiment import Experiment

# The test for chaos. Chaos parts neighbours all along, whereas a saddle or a seed does so once.
GROWTH_IN_EACH_HALF = 20
GROWTH_IN_ALL = 1e4
STEADY = 0.25  # each half of an orbit that keeps moving covers at least this share of what the other does
_FIRST_PART = 1 / 16  # of a run. Chaos there is enough, since the stretches that are then judged span the whole run
_SAME_BOX = 0.15  # of an attractor's range: how far the extremes of two stretches of it may differ

# The time of a turn.
_FEWEST_TURNS = 2  # of an oscillation whose phase can drift
_TURN_ROWS = 1001  # from which the time of a turn is measured
_MOST_RESOLVED_TURNS = 50  # that those rows can show. With more, they may miss whole turns
_ZOOM = 30  # the factor by which the rows are then taken closer
_MOST_ZOOMS = 2

# The stretches.
LYAPUNOV_TIMES = 3.0  # in a stretch of a chaotic orbit
TURNS = 10  # in a stretch of a precise network's oscillation
_MOST_STRETCHES = 6
_STRETCH_ROWS = 101

# The long run.
BEYOND = 0.5  # ranges outside the true orbit's box, past which a long run has left the attractor
AT_REST = 0.1  # of the true orbit's extent, below which a long run has stopped moving
_ENOUGH_ROWS = 50  # to tell whether a run still moves


@dataclass(frozen=True)
class Restarts:
    """How one orbit is to be judged in stretches."""

    length: float  # of a stretch
    visited: np.ndarray  # (N, n): where the true orbit goes in the long run


def for_chaos(true: TrueOrbit) -> Restarts | None:
    """Return the restarts for a chaotic orbit, or None unless it parts from its neighbours throughout."""
    for experiment in _experiments_for_chaos(true):
        restarts = _for_chaos_within(true, experiment)
        if restarts:
            return restarts
    return None


def _experiments_for_chaos(true: TrueOrbit) -> list[Experiment]:
    """Return the orbit's experiment with each duration over which chaos is looked for, the shortest first.

    Chaos takes time to show. Where the signals go on, it is looked for over the spec's duration, and over twice the
    run's, if those are longer. In a very long run, the first part is tried first, which costs far less.
    """
    experiment = true.experiment
    end = float(true.times[-1])
    spec_duration = experiment.problem.duration
    early = []
    if _FIRST_PART * end > spec_duration:
        early.append(experiment.lasting(_FIRST_PART * end))

    signals_go_on = all(isinstance(signal, Formula) for signal in experiment.treatment.signals.values())
    if signals_go_on:
        durations = sorted({max(end, spec_duration), max(2 * end, spec_duration)})
        with suppress(InputError):  # as when the longest has too many events
            instants(experiment.events, durations[-1])
            return early + [experiment.lasting(duration) for duration in durations]
    return [*early, experiment.lasting(end)]


def _for_chaos_within(true: TrueOrbit, experiment: Experiment) -> Restarts | None:
    """Return the restarts if a kick grows in each half of the experiment, and the orbit moves alike in both."""
    half_duration = experiment.duration / 2
    halves = []
    for begin in (0.0, half_duration):
        growth = kick_growth(true, experiment, begin, begin + half_duration, keep_zeros=True)
        if not growth.log_factor > np.log(GROWTH_IN_EACH_HALF):
            return None
        halves.append(growth)

    if sum(half.log_factor for half in halves) < np.log(GROWTH_IN_ALL):
        return None
    extents = [_extent(half.visited, true.scales) for half in halves]
    if not min(extents) > STEADY * max(extents):
        return None
    if not any(half.is_exponential for half in halves):
        return None

    lyapunov_exponent = np.mean([half.rate for half in halves])
    length = LYAPUNOV_TIMES / lyapunov_exponent
    recipe = true.yardstick.recipe
    if recipe and true.yardstick.is_rough:
        turn_time, _ = _late_turn_time(true, experiment)
        length = min(length, recipe.orbit_turns * turn_time)
    visited = np.concatenate([true.states, *(half.visited for half in halves)])
    return Restarts(length=float(length), visited=visited)


def is_on_attractor(true: TrueOrbit, chaos: Restarts) -> bool:
    """Return whether the orbit's later half spans the same box as another orbit's, which is known to be chaotic."""
    late = true.states[true.times >= true.times[-1] / 2]
    attractor = chaos.visited[-len(SPAN_SHARES) :]  # the later half in the test for chaos
    low_gaps = np.abs(late.min(axis=0) - attractor.min(axis=0))
    high_gaps = np.abs(late.max(axis=0) - attractor.max(axis=0))
    allowed = _SAME_BOX * ranges_of(attractor)
    return bool((low_gaps <= allowed).all() and (high_gaps <= allowed).all())


def for_drifting_phase(true: TrueOrbit) -> Restarts | None:
    """Return the restarts for an oscillation whose phase nothing sets, or None for any other orbit.

    The system must oscillate by itself, with its inputs held and without events. A state that is merely held, or that
    an input moves about, is thus judged over the whole run.
    """
    experiment = true.experiment
    end = float(true.times[-1])
    middle = np.array([end / 2])
    held = {name: constant(float(signal(middle)[0])) for name, signal in experiment.treatment.signals.items()}
    undriven = experiment.treatment.changed_by(Treatment(signals=held, events=()))
    turn_time, late_states = _late_turn_time(true, experiment.lasting(end, undriven))

    keeps_moving = _extent(late_states, true.scales) > STEADY * _extent(true.states, true.scales)
    if not (keeps_moving and _FEWEST_TURNS * turn_time < end):
        return None
    recipe = true.yardstick.recipe
    turns = recipe.orbit_turns if recipe and true.yardstick.is_rough else TURNS
    return Restarts(length=turns * turn_time, visited=true.states)


def _extent(states: np.ndarray, scales: np.ndarray) -> float:
    """Return the largest range of any of the states (N, n), over its scale."""
    return float((ranges_of(states) / scales).max())


def _late_turn_time(true: TrueOrbit, experiment: Experiment) -> tuple[float, np.ndarray]:
    """Return the time of one turn in the later half of the experiment, and the states (rows, n) over that half."""
    middle = experiment.duration / 2

    def measure(span: float) -> tuple[float, np.ndarray]:
        times = middle + np.linspace(0, span, _TURN_ROWS)
        states = solve_again(true, experiment, np.append(0.0, times)).states[0, 1:]
        return _turn_time(times, states, true.scales), states

    span = middle
    turn_time, late_states = measure(span)
    for _ in range(_MOST_ZOOMS):
        is_unresolved = turn_time < span / _MOST_RESOLVED_TURNS
        if not is_unresolved:
            break
        span /= _ZOOM
        turn_time, _ = measure(span)
    return turn_time, late_states


def _turn_time(times: np.ndarray, states: np.ndarray, scales: np.ndarray) -> float:
    """Return the time in which the orbit travels 2π times its RMS radius. On a circle, that is its period."""
    scaled = states / scales
    radius = np.linalg.norm(scaled.std(axis=0))
    path_length = np.linalg.norm(np.diff(scaled, axis=0), axis=1).sum()
    if not path_length > 0:
        return np.inf
    return float(2 * np.pi * radius * np.ptp(times) / path_length)


def restarted_error(
    true: TrueOrbit, follower: Follower, restarts: Restarts | None, times: np.ndarray, states: np.ndarray
) -> float:
    """Return the error in stretches. It is infinite without restarts, or if the long run `states` (T, n) strays."""
    if restarts is None:
        return np.inf
    if _leaves_the_attractor(true, restarts, states) or _comes_to_rest(true, times, states):
        return np.inf
    return _error_in_stretches(true, follower, restarts)


def _leaves_the_attractor(true: TrueOrbit, restarts: Restarts, states: np.ndarray) -> bool:
    """Return whether the long run (T, n) goes well beyond the box in which the true orbit moves."""
    visited = restarts.visited[np.isfinite(restarts.visited).all(axis=1)]
    margin = BEYOND * ranges_of(visited) + true.yardstick.limit * true.scales
    low = visited.min(axis=0) - margin
    high = visited.max(axis=0) + margin
    return not ((states >= low) & (states <= high)).all()


def _comes_to_rest(true: TrueOrbit, times: np.ndarray, states: np.ndarray) -> bool:
    """Return whether the long run (T, n) moves far less in its later half than the true orbit does."""
    is_late = times >= times[-1] / 2
    if is_late.sum() < _ENOUGH_ROWS:
        return False
    extent = _extent(states[is_late], true.scales)
    true_extent = _extent(true.at(times[is_late]), true.scales)
    return extent < AT_REST * true_extent


def _error_in_stretches(true: TrueOrbit, follower: Follower, restarts: Restarts) -> float:
    """Return the largest error over a few stretches that are spread over the run. Neither side has noise here."""
    end = float(true.times[-1])
    length = min(restarts.length, end)
    stretch_count = min(int(np.ceil(end / length)), _MOST_STRETCHES)
    begins = np.linspace(0, end - length, stretch_count)
    stretches = np.minimum(begins[:, None] + np.linspace(0, length, _STRETCH_ROWS), end)

    all_times = np.unique(stretches)
    solution = solve_again(true, true.experiment, all_times)
    errors = []
    for times in stretches:
        true_states = solution.states[0, np.searchsorted(all_times, times)]
        if times[0] > 0:
            restarted = follower.orbits(true_states[0][None], times, solution.pasts[0])
        else:  # where a start must come before the events of its instant
            restarted = follower.orbits(true.start[None], times, None)
        errors.append(deviations(restarted.states[0], true_states, true.scales).max())
    return float(max(errors))
