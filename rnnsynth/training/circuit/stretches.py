"""Stretches of true orbits, which a circuit learns to follow.

They start about the points on which recipe `robust` trains, under the spec's signals, its conditions and drawn trials.
A driven system also gets stretches from the places of whole trials where an error would matter most.
All values are in that recipe's unit coordinates, in which the attractor's radius is about 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.attractor import Truth
from rnnsynth.errors import TrainingError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive
from rnnsynth.training.robust.points import TrainingPoints, other_drives
from rnnsynth.training.whole_trials import drawn_trials, influential_places

THICKNESS = 0.1  # in radii: how far a start may be from its point, so that the circuit learns the way back too
# Few of the points are near the spec's own starts. So this share of the stretches that begin at t = 0 starts about
# them, and _BEGINS times that share in a driven system, where others begin later.
_SPEC_STARTS = 0.06
_SPEC_START_WEIGHT = 0.5
_BEGINS = 3  # times of each drive at which stretches begin
_OWN_DRIVES = 0.3  # the share of a driven system's stretches that are under its spec's signals
_CONDITION_COPIES = 3  # a condition counts as this many drawn drives
_SIMILAR_INPUTS = 0.25  # a stretch starts from this share of the points, whose inputs are nearest to its first ones
_FROM_TRIALS = 0.6  # of a driven system's stretches. Without them, a circuit makes five times as many wrong choices
_STRETCHES_PER_TRIAL = 3
_TRIAL_STRETCHES = 2  # a trial lasts for this many stretches, or for the spec's duration if that is less
_FARTHEST = 3  # in half ranges from the region's middle. A stretch that goes farther is left out
_TOLERANCE = 1e-7  # of the solver


@dataclass(frozen=True)
class Stretches:
    """N stretches of K steps each."""

    states: np.ndarray  # (N, K + 1, n)
    inputs: np.ndarray  # (N, 2 K + 1, k): at the ends and the middles of the steps, where RK4 needs them
    weights: np.ndarray  # (N,), on their errors


def _drives(system: FittedSystem, truth: Truth, region: Region, rng: np.random.Generator) -> list[Drive]:
    """Return the drives, each as often as it is to count. An event acts from outside, so they have no jumps."""
    others = other_drives(system, region, rng)
    if system.conditions:
        others += others[-len(system.conditions) :] * (_CONDITION_COPIES - 1)
    own_copies = max(round(_OWN_DRIVES / (1 - _OWN_DRIVES) * len(others)), 1)
    return [Drive.of(drive.signals) for drive in [*[truth.drive] * own_copies, *others]]


def _begins(system: FittedSystem, drive_count: int, length: float, rng: np.random.Generator) -> np.ndarray:
    """Return the times (drives, begins) at which stretches begin. The first is 0, and none ends too late."""
    if not system.inputs:
        return np.zeros((drive_count, 1))
    count = _BEGINS if drive_count > 1 else _BEGINS**3  # a term in t has only the spec's drive
    begins = rng.uniform(0, max(system.duration - length, 0), (drive_count, count))
    begins[:, 0] = 0
    return begins


class _Followed(NamedTuple):
    """Some stretches, as `Stretches` has them but in the system's own units."""

    states: np.ndarray
    inputs: np.ndarray
    weights: np.ndarray


def _followed(
    system: FittedSystem, drive: Drive, starts: np.ndarray, weights: np.ndarray, times: np.ndarray, region: Region
) -> _Followed:
    """Return the stretches from the starts (N, n), without those that stray far from the region."""
    n = system.size
    paths = true_orbits(system, drive, starts, times, region.half[:n], _TOLERANCE).states
    is_usable = (np.abs((paths - region.middle[:n]) / region.half[:n]) < _FARTHEST).all(axis=(1, 2))
    half_times = np.linspace(times[0], times[-1], 2 * len(times) - 1)
    inputs = np.tile(drive(half_times), (is_usable.sum(), 1, 1))
    return _Followed(states=paths[is_usable], inputs=inputs, weights=weights[is_usable])


def _from_trials(
    system: FittedSystem,
    points: TrainingPoints,
    region: Region,
    times: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> list[_Followed]:
    """Return about `count` stretches that begin within whole trials."""
    visited = points.points[points.weights == points.weights.max(), : system.size]
    length = min(system.duration, _TRIAL_STRETCHES * times[-1])
    trials = drawn_trials(system, visited, length, max(count // _STRETCHES_PER_TRIAL, 1), region, rng)
    if not trials:
        return []

    parts = []
    for trial, row in influential_places(trials, times[-1], count, rng):
        without_jumps = Drive.of(trial.drive.signals)
        parts.append(
            _followed(system, without_jumps, trial.states[[row]], np.ones(1), trial.times[row] + times, region)
        )
    return parts


def _about_the_points(
    system: FittedSystem,
    truth: Truth,
    points: TrainingPoints,
    region: Region,
    times: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> list[_Followed]:
    """Return about `count` stretches that begin about the training points."""
    n = system.size
    drives = _drives(system, truth, region, rng)
    begins = _begins(system, len(drives), times[-1], rng)
    count_per_begin = max(count // begins.size, 1)
    candidate_count = round(_SIMILAR_INPUTS * len(points.points)) if system.inputs else len(points.points)

    parts = []
    for drive, begins_of_drive in zip(drives, begins):
        for begin in begins_of_drive:
            first_inputs = drive(np.array([begin]))
            distances = np.linalg.norm((points.points[:, n:] - first_inputs) / points.scale[n:], axis=1)
            candidates = np.lexsort([rng.random(len(distances)), distances])[:candidate_count]
            rows = rng.choice(candidates, count_per_begin)
            starts = points.scattered(THICKNESS, rng)[rows, :n]
            start_weights = np.sqrt(points.weights[rows])  # which are meant for squared errors
            if begin == 0:
                is_spec_start = rng.random(len(starts)) < _SPEC_STARTS * min(begins.shape[1], _BEGINS)
                own_starts = truth.starts[rng.integers(len(truth.starts), size=is_spec_start.sum())]
                starts[is_spec_start] += own_starts - points.points[rows[is_spec_start], :n]
                start_weights[is_spec_start] = _SPEC_START_WEIGHT
            parts.append(_followed(system, drive, starts, start_weights, begin + times, region))
    return parts


def drawn_stretches(
    system: FittedSystem,
    truth: Truth,
    points: TrainingPoints,
    region: Region,
    times: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> Stretches:
    """Return about `count` stretches over the times (K + 1,)."""
    n = system.size
    trial_count = round(_FROM_TRIALS * count) if system.coordinates.supplied else 0
    parts = _about_the_points(system, truth, points, region, times, count - trial_count, rng)
    if trial_count:
        parts += _from_trials(system, points, region, times, trial_count, rng)

    states, inputs, all_weights = (np.concatenate(arrays) for arrays in zip(*parts))
    if not len(all_weights):
        raise TrainingError(f"{system.name}: all orbits from near its attractor leave the domain. Give a wider one.")
    return Stretches(
        states=(states - points.centre[:n]) / points.scale[:n],
        inputs=(inputs - points.centre[n:]) / points.scale[n:],
        weights=all_weights,
    )
