"""Branch points at which several eigenvalues pass through 0 together, as they do in symmetric systems.

There the Jacobian ∂G/∂y of shape (r, r + 1) loses k > 1 ranks. With its k left and k + 1 right null vectors Ψ and V,

    G(y) = 0        Ψᵀ (∂G/∂y) V = 0

These are more equations than unknowns, and only the symmetry lets them hold together. A network's error breaks that
symmetry, and scatters folds, Hopf points and simple branch points about the place. So the equations are solved by least
squares, and count as holding if what is left is within the family's `imperfection`.
"""

from functools import partial

import numpy as np
from scipy.optimize import least_squares

from rnnsynth.analysis.bifurcations.branch_points import SHIFT, BranchCrossing, Suspect
from rnnsynth.analysis.bifurcations.continuation import CurvePoint, corrected
from rnnsynth.analysis.bifurcations.fixed_point_curve import FixedPointCurve
from rnnsynth.systems.regions import random_stream

_MOST_LOST_RANKS = 12
_ROUNDS = 2  # of least squares, after each of which Ψ and V are taken anew
_MOST_EVALUATIONS = 20  # in a round
_FARTHEST = 0.2  # in y, of the solution from its guess
_DERIVATIVE_ERROR = 100  # times the imperfection. A fit's derivatives err by far more than its values

_LEAVING_STEP = 0.05  # in y. It is longer than at a simple branch point, since the scattered points reach farther
_DIRECTIONS_PER_RANK = 30


def _null_vectors(curve: FixedPointCurve, y: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Ψ (r, k) and V (r + 1, k + 1), which belong to the smallest singular values at y."""
    left_vectors, _, right_vectors = np.linalg.svd(np.nan_to_num(curve.jacobian(y)))
    return left_vectors[:, -k:], right_vectors[-k - 1 :].T


def _residual(curve: FixedPointCurve, left: np.ndarray, right: np.ndarray, shifted: np.ndarray) -> np.ndarray:
    y = shifted - SHIFT
    off_null_space = left.T @ curve.jacobian(y) @ right
    return np.nan_to_num(np.append(curve.residual(y), off_null_space), nan=1)


def _crossing_of_rank(curve: FixedPointCurve, guess: np.ndarray, k: int) -> BranchCrossing | None:
    y = guess
    for _ in range(_ROUNDS):
        residual = partial(_residual, curve, *_null_vectors(curve, y, k))
        options = {"diff_step": 1e-5, "xtol": 1e-13, "ftol": 1e-6, "gtol": None, "max_nfev": _MOST_EVALUATIONS}
        y = least_squares(residual, y + SHIFT, jac="3-point", **options).x - SHIFT
        if not np.linalg.norm(y - guess) < _FARTHEST:
            return None

    off_branch = np.abs(curve.residual(y)).max()
    off_rank = np.linalg.svd(np.nan_to_num(curve.jacobian(y)), compute_uv=False)[-k]
    imperfection = curve.family.imperfection
    holds = off_branch < imperfection and off_rank < _DERIVATIVE_ERROR * imperfection
    if not (holds and abs(y[-1]) <= 1 and curve.is_in_region(y)):
        return None
    # What is left at this one point says little of the error on the branches around it.
    return BranchCrossing(y=y, gap=imperfection, lost_ranks=k)


def multiple_crossing_near(curve: FixedPointCurve, suspect: Suspect) -> BranchCrossing | None:
    """Return the branch point near the suspect at which the most ranks are lost, if that is more than one."""
    for k in range(min(suspect.vanishing_modes, _MOST_LOST_RANKS), 1, -1):
        crossing = _crossing_of_rank(curve, suspect.y, k)
        if crossing:
            return crossing
    return None


def points_leaving_multiple(curve: FixedPointCurve, crossing: BranchCrossing) -> list[CurvePoint]:
    """Return points on the branches that leave it, from steps in random directions of the null space. Many repeat."""
    k = crossing.lost_ranks
    _, null_space = _null_vectors(curve, crossing.y, k)
    mixtures = random_stream(0, "branches").standard_normal((_DIRECTIONS_PER_RANK * k, k + 1))
    directions = mixtures / np.linalg.norm(mixtures, axis=1, keepdims=True) @ null_space.T
    points = [corrected(curve, crossing.y, direction, _LEAVING_STEP) for direction in directions]
    return [point for point in points if point is not None]
