"""Stretches of true orbits, which a circuit learns to follow.

They start about the points on which recipe `robust` trains, under the spec's signals, its conditions and drawn trials.
All values are in that recipe's unit coordinates, in which the attractor's radius is about 1.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.attractor import Truth
from rnnsynth.errors import TrainingError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive
from rnnsynth.training.robust.points import TrainingPoints, other_drives

THICKNESS = 0.1  # in radii: how far a start may be from its point, so that the circuit learns the way back too
# Few of the points are near the spec's own starts. So this share of the stretches that begin at t = 0 starts about
# them, and _BEGINS times that share in a driven system, where others begin later.
_SPEC_STARTS = 0.06
_SPEC_START_WEIGHT = 0.5
_BEGINS = 3  # times of each drive at which stretches begin
_OWN_DRIVES = 0.3  # the share of a driven system's stretches that are under its spec's signals
_CONDITION_COPIES = 3  # a condition counts as this many drawn drives
_SIMILAR_INPUTS = 0.25  # a stretch starts from this share of the points, whose inputs are nearest to its first ones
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


def drawn_stretches(
    system: FittedSystem,
    truth: Truth,
    points: TrainingPoints,
    region: Region,
    times: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> Stretches:
    """Return about `count` stretches over the times (K + 1,), without those that stray far from the region."""
    n = system.size
    drives = _drives(system, truth, region, rng)
    begins = _begins(system, len(drives), times[-1], rng)
    count_per_begin = max(count // begins.size, 1)
    half_times = np.linspace(0, times[-1], 2 * len(times) - 1)
    candidate_count = round(_SIMILAR_INPUTS * len(points.points)) if system.inputs else len(points.points)

    states = []
    inputs = []
    weights = []
    for drive, begins_of_drive in zip(drives, begins):
        for begin in begins_of_drive:
            drive_values = drive(begin + half_times)
            distances = np.linalg.norm((points.points[:, n:] - drive_values[0]) / points.scale[n:], axis=1)
            candidates = np.lexsort([rng.random(len(distances)), distances])[:candidate_count]
            rows = rng.choice(candidates, count_per_begin)
            starts = points.scattered(THICKNESS, rng)[rows, :n]
            start_weights = np.sqrt(points.weights[rows])  # which are meant for squared errors
            if begin == 0:
                is_spec_start = rng.random(len(starts)) < _SPEC_STARTS * min(begins.shape[1], _BEGINS)
                own_starts = truth.starts[rng.integers(len(truth.starts), size=is_spec_start.sum())]
                starts[is_spec_start] += own_starts - points.points[rows[is_spec_start], :n]
                start_weights[is_spec_start] = _SPEC_START_WEIGHT

            paths = true_orbits(system, drive, starts, begin + times, region.half[:n], _TOLERANCE).states
            is_usable = (np.abs((paths - region.middle[:n]) / region.half[:n]) < _FARTHEST).all(axis=(1, 2))
            states.append(paths[is_usable])
            inputs.append(np.tile(drive_values, (is_usable.sum(), 1, 1)))
            weights.append(start_weights[is_usable])

    all_weights = np.concatenate(weights)
    if not len(all_weights):
        raise TrainingError(f"{system.name}: all orbits from near its attractor leave the domain. Give a wider one.")
    return Stretches(
        states=(np.concatenate(states) - points.centre[:n]) / points.scale[:n],
        inputs=(np.concatenate(inputs) - points.centre[n:]) / points.scale[n:],
        weights=all_weights,
    )
