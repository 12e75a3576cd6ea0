"""How long the orbit remembers a push in each direction, at each training point."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.signals import Drive
from rnnsynth.training.robust.points import TrainingPoints

_ORBITS, _ORBITS_OF_A_FUNCTION = 2400, 200  # in all; every point takes the metric of the nearest that was followed
_PUSH, _TOLERANCE = 1e-3, 1e-8  # the push is small enough to stay linear, and far above the solver's error
_TIMES = 25  # over one turn, for the mean
# Relative to the usual largest. The floor keeps the network contracting where the system does, and the ceiling keeps a
# separatrix from taking all the units.
_FLOOR, _CEILING = 0.05, 3.0


class ErrorPersistence(NamedTuple):
    metric: np.ndarray  # (N, n, n), for each training point, relative to the usual
    time: float  # over which an error of the field usually piles up


def find_memory(
    system: FittedSystem, points: TrainingPoints, horizon: float, rng: np.random.Generator
) -> ErrorPersistence:
    """From the mean of ΦᵀΦ over the horizon, in the points' units, where Φ(t) carries a small push along."""
    n, unit = system.size, points.points / points.scale
    count = min(max((_ORBITS if system.symbolic else _ORBITS_OF_A_FUNCTION) // (n + 1), 2), len(unit))
    anchors = rng.choice(len(unit), count, replace=False)
    starts = (unit[anchors, None] + _PUSH * np.eye(n + 1, unit.shape[1], -1)) * points.scale
    times = np.linspace(0, horizon, _TIMES)
    inputs_held = system.with_inputs_as_states(system.inputs)
    paths = true_orbits(inputs_held, Drive((), {}), np.concatenate(starts), times, points.scale, _TOLERANCE).states
    paths = (paths / points.scale)[..., :n].reshape(count, n + 1, _TIMES, n)
    pushes = np.nan_to_num((paths[:, 1:] - paths[:, :1]) / _PUSH).clip(-1e6, 1e6)
    values, axes = np.linalg.eigh(np.einsum("aktj,altj->akl", pushes, pushes))
    usual = np.median(values[points.weights[anchors] >= points.weights[anchors].max(), -1])
    metrics = axes * np.clip(values / usual, _FLOOR, _CEILING)[:, None] @ axes.transpose(0, 2, 1)
    integral = (usual - 0.5) * times[1]  # of ΦᵀΦ, by the trapezoid rule. A push that dies away in a time T gives T/2
    return ErrorPersistence(metrics[KDTree(unit[anchors]).query(unit)[1]], min(horizon / 2, 2 * integral))
