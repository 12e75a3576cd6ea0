"""Whole trials of a driven system, and the places in them at which an error would matter most.

A circuit that holds a value or makes a choice spends little of its time where it must be accurate: at rest with no
input, or on the border between two choices. So whole trials are drawn, and each row k gets its influence on the rest of
its trial. With Φ_k as in `training/influence.py`, that is the trace of P_k + I / K, for the Gramian

    P_k = Φ_kᵀ (P_(k+1) + I / K) Φ_k,        P_K = 0.

A state that holds its errors for the whole trial adds 1 to it, and one that forgets them at once adds almost nothing.
The trace of P_k is capped within the recursion, and Φ_k ignores the jumps of events.
The stretches that a network is trained on then begin at rows that are drawn in proportion to their
influence.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from rnnsynth.analysis.attractor import NEAR, evenly_along
from rnnsynth.fitted.draws import drawn_treatments
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.drawn_signals import zero
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive, constant
from rnnsynth.training.influence import interval_propagators

_ROWS = 120  # K
_TOLERANCE = 1e-6  # of the solver

_AT_REST = 0.12  # the share of trials without any input, as in the delay of a task
_HELD = 0.4  # the share of trials in which all inputs are held, as in most tasks. Signals drawn one by one seldom are
_BEYOND_THE_ENDS = 0.15  # of a range. A level that is drawn there is put on its end, as a cue or a context is
_CONDITIONS = 0.15  # the share of trials under the spec's conditions, if it has any
_FROM_SPEC_STARTS = 0.5  # the share of the others with an input that start as the spec's orbits do

_MOST_INFLUENCE = 3.0  # a separatrix has no finite one. With 10, it takes the draws that a held value needs
_EVEN_SHARE = 0.4  # of the mean influence, added to all, or strong inputs beside a tipping point would never be drawn
_FIRST_ROW = 5  # a trial's start counts this many times, since stretches reach it from no earlier row
_FEWER_FOR_A_FUNCTION = 4  # a field that is a Python function is slow, and gets this many times fewer trials


@dataclass(frozen=True)
class Trial:
    """A true orbit from t = 0 on, with the influence of its rows."""

    drive: Drive
    times: np.ndarray  # (K + 1,)
    states: np.ndarray  # (K + 1, n)
    influence: np.ndarray  # (K + 1, n): the diagonal of P_k + I / K, for states in half widths of the region


def _influence(system: FittedSystem, times: np.ndarray, points: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Return `Trial.influence` along the points (K + 1, variables)."""
    n = system.size
    propagators = interval_propagators(system, points, np.diff(times)[:, None], half[:n])[:, :, :n]
    immediate = np.eye(n) / _ROWS

    gramian = np.zeros((n, n))
    diagonals = np.zeros((len(times), n))
    for k in reversed(range(_ROWS)):
        gramian = propagators[k].T @ (gramian + immediate) @ propagators[k]
        size = gramian.trace()
        if size > _MOST_INFLUENCE:
            gramian *= _MOST_INFLUENCE / size
        diagonals[k] = gramian.diagonal()
    return diagonals + immediate.diagonal()


def _held_level(limits: np.ndarray, rng: np.random.Generator) -> float:
    low, high = limits
    margin = _BEYOND_THE_ENDS * (high - low)
    return float(np.clip(rng.uniform(low - margin, high + margin), low, high))


def _drawn_cases(
    system: FittedSystem, visited: np.ndarray, length: float, region: Region, rng: np.random.Generator
) -> Iterator[tuple[Drive, np.ndarray]]:
    """Yield a drive and a start (n,) for each trial, without end. Some starts are among the `visited` (N, n)."""
    conditions = list(system.conditions.values())
    input_limits = dict(zip(system.coordinates.supplied, system.ranges[system.size :]))

    for treatment in drawn_treatments(system, region, length, rng):
        if conditions and rng.random() < _CONDITIONS:
            condition = conditions[rng.integers(len(conditions))]
            yield default_drive(condition), rng.choice(condition.starts())
            continue

        signals = dict(treatment.signals)
        kind = rng.random()
        if kind < _AT_REST:
            signals = {name: zero(tuple(limits), (0, length), rng) for name, limits in input_limits.items()}
        elif kind < _AT_REST + _HELD:
            signals = {name: constant(_held_level(limits, rng)) for name, limits in input_limits.items()}
        drive = default_drive(system, signals)

        if kind >= _AT_REST and rng.random() < _FROM_SPEC_STARTS:
            starts = system.starts(drive)
        else:
            starts = visited
        yield drive, rng.choice(starts)


def drawn_trials(
    system: FittedSystem,
    visited: np.ndarray,
    length: float,
    count: int,
    region: Region,
    rng: np.random.Generator,
) -> list[Trial]:
    """Return up to `count` trials of that length. Those that go far outside the region are left out."""
    if not system.symbolic:
        count = max(count // _FEWER_FOR_A_FUNCTION, 1)

    # The second half also starts where the first has been, which may be a state that the spec's orbits never reach.
    trials: list[Trial] = []
    for batch_size in (count - count // 2, count // 2):
        for drive, start in islice(_drawn_cases(system, visited, length, region, rng), batch_size):
            trial = trial_from(system, drive, start, length, region)
            if trial:
                trials.append(trial)
        if trials:
            paths = np.array([trial.states for trial in trials])
            reached = paths[evenly_along(paths / region.half[: system.size], len(visited))]
            visited = np.vstack([visited, reached])
    return trials


def trial_from(system: FittedSystem, drive: Drive, start: np.ndarray, length: float, region: Region) -> Trial | None:
    """Return the trial of that length from the start (n,), or None if it goes far outside the region."""
    times = np.linspace(0, length, _ROWS + 1)
    half = region.half[: system.size]
    states = true_orbits(system, drive, start[None], times, half, _TOLERANCE).states[0]
    points = drive.points(times, states)
    if not (np.abs(region.to_unit(points)) < NEAR).all():
        return None
    return Trial(drive, times, states, _influence(system, times, points, half))


def influential_places(
    trials: list[Trial], length: float, count: int, rng: np.random.Generator
) -> list[tuple[Trial, int]]:
    """Draw that many trials and rows by their influence, from which a stretch of that length fits into the trial."""
    influence = np.array([trial.influence.sum(axis=1) for trial in trials])  # (trials, K + 1)
    influence += _EVEN_SHARE * influence.mean()
    times = trials[0].times
    chances = influence * (times + length <= times[-1])
    chances[:, 0] = _FIRST_ROW * influence[:, 0]
    places = rng.choice(chances.size, count, p=chances.ravel() / chances.sum())
    return [(trials[number], int(row)) for number, row in zip(*np.unravel_index(places, chances.shape))]
