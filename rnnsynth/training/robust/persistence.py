"""How long a small push persists in the orbit, for each direction and at each training point.

Let Φ(t) carry a push along the orbit from a point. The push e then adds ∫ ‖Φ(t) e‖² dt = eᵀ M e to the orbit's squared
error over the horizon, with M = ∫ ΦᵀΦ dt. Along a cycle a push stays for ever, so M is large in that direction. Across
the cycle it dies away, so M is small.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.signals import Drive
from rnnsynth.training.robust.points import TrainingPoints

_ORBITS = 2400  # in all; every point takes the metric of the nearest that was followed
_ORBITS_OF_A_FUNCTION = 200  # the same for a field that is a Python function, and so is slow
_PUSH = 1e-3  # small enough to stay linear, and far above the solver's error
_TOLERANCE = 1e-8  # of the solver
_MAX_GROWTH = 1e6  # of a push, which keeps M finite where an orbit runs off
_TIMES = 25  # over one turn, for the integral

# Limits on the eigenvalues of M, relative to the usual largest one.
_FLOOR = 0.05  # keeps the network contracting where the system does
_CEILING = 3.0  # keeps a separatrix from taking all the units


class ErrorPersistence(NamedTuple):
    metric: np.ndarray  # (N, n, n): M for each training point, relative to the usual
    time: float  # over which an error of the field usually piles up


def _carried_pushes(system: FittedSystem, anchors: np.ndarray, scale: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return Φ(t) e_k (anchors, k, times, n) by finite differences, with the inputs held.

    The anchors (count, variables) and the result are in units of `scale`.
    """
    n = system.size
    count, variables = anchors.shape
    pushes = _PUSH * np.eye(n + 1, variables, -1)  # none for the first orbit, and then one for each state
    starts = np.concatenate((anchors[:, None] + pushes) * scale)

    inputs_held = system.with_inputs_as_states(system.inputs)
    paths = true_orbits(inputs_held, Drive((), {}), starts, times, scale, _TOLERANCE).states
    paths = (paths / scale)[..., :n].reshape(count, n + 1, len(times), n)
    return np.nan_to_num((paths[:, 1:] - paths[:, :1]) / _PUSH).clip(-_MAX_GROWTH, _MAX_GROWTH)


def error_persistence(
    system: FittedSystem, training: TrainingPoints, horizon: float, rng: np.random.Generator
) -> ErrorPersistence:
    """Return M at the training points, in their units. It is measured at some of them, which are called anchors."""
    points = training.points / training.scale
    orbits = _ORBITS if system.symbolic else _ORBITS_OF_A_FUNCTION
    count = min(max(orbits // (system.size + 1), 2), len(points))
    anchors = rng.choice(len(points), count, replace=False)

    times = np.linspace(0, horizon, _TIMES)
    carried = _carried_pushes(system, points[anchors], training.scale, times)
    sums = np.einsum("aktj,altj->akl", carried, carried)  # of ΦᵀΦ over the times
    eigenvalues, axes = np.linalg.eigh(sums)

    # The usual is the median of the largest eigenvalue on the attractor, whose points have the highest weight.
    weights = training.weights[anchors]
    usual = np.median(eigenvalues[weights >= weights.max(), -1])
    relative = np.clip(eigenvalues / usual, _FLOOR, _CEILING)
    metrics = (axes * relative[:, None]) @ axes.transpose(0, 2, 1)
    _, nearest_anchor = KDTree(points[anchors]).query(points)

    # By the trapezoid rule, Φ(0) = I counts half. A push that dies away in a time T gives the integral T/2.
    integral = (usual - 0.5) * times[1]
    return ErrorPersistence(metric=metrics[nearest_anchor], time=min(horizon / 2, 2 * integral))
