"""Where two branches of fixed points cross, and the way from one to the other.

Along a branch of G(y) = 0, the Jacobian ∂G/∂y of shape (r, r + 1) has the rank r. At a branch point it loses one, so it
has a left null vector ψ and a null plane. The point solves the system of Moore (1980) for y, ψ and a number b:

    G(y) + b ψ = 0        ψᵀ ∂G/∂y = 0        ψ · ψ = 1

With b = 0 two branches cross. The least error in the field parts them, and |b| is the change of G that would join them
again. So branches count as crossing where |b| is below the family's `imperfection`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from rnnsynth.analysis.bifurcations.continuation import CurvePoint, corrected
from rnnsynth.analysis.bifurcations.fixed_point_curve import FixedPointCurve

_DIP = 0.5  # of its largest value on a branch. A minimum of the least singular value that is above this is not tried
_VANISHING = 0.25  # of the largest size that the eigenvalue of the same rank has on the branch
_NEARLY_SINGULAR = 0.03  # a least singular value that may reach 0 within a step
# SciPy's differences are relative to each unknown, and so would vanish at 0. y and b are given to it with this added.
SHIFT = 2
_MOST_EVALUATIONS = 25  # of Moore's system. Most guesses have no solution nearby, and must not cost much
_DEGENERATE = 1e-7  # the least singular value of Moore's Jacobian, below which its solution is no isolated point

_RING_RADIUS = 0.02  # in y, of the ring about a branch point on which its branches are picked up
# A degree apart. They are turned a little, since a branch that runs exactly through a sample shows no change of sign.
_RING_ANGLES = np.linspace(0, 2 * np.pi, 361) + 0.005


class BranchCrossing(NamedTuple):
    """A solution of Moore's system."""

    y: np.ndarray  # (r + 1,)
    gap: float  # the error in G that parts the branches: |b|
    lost_ranks: int = 1  # of ∂G/∂y


class Suspect(NamedTuple):
    y: np.ndarray
    vanishing_modes: int  # how many eigenvalues are far smaller there than they get elsewhere on the branch


def suspected_crossings(curve: FixedPointCurve, points: list[CurvePoint]) -> list[Suspect]:
    """Return those of a branch's points near which another branch may cross it.

    They are where ∂G/∂y comes nearest to losing rank, and where a real eigenvalue is about to change its sign.
    """
    singular_values = [np.linalg.svd(curve.jacobian(point.y), compute_uv=False) for point in points]
    least = np.array(singular_values)[:, -1]
    padded = np.pad(least, 1, constant_values=np.inf)
    is_minimum = (least < padded[:-2]) & (least <= padded[2:])
    is_dip = is_minimum & (least < _DIP * least.max())

    unstable_modes = np.array([point.unstable_modes for point in points])
    changes = np.diff(unstable_modes, append=unstable_modes[-1])
    # An even change is mostly a Hopf point's, which leaves the rank alone.
    real_mode_changes = (changes % 2 == 1) | ((changes != 0) & (least < _NEARLY_SINGULAR))

    sizes = np.sort(np.abs([point.spectrum for point in points]), axis=1)
    is_vanishing = sizes < _VANISHING * sizes.max(axis=0)
    vanishing_modes = np.logical_and.accumulate(is_vanishing, axis=1).sum(axis=1)

    # A memory's Jacobian has small singular values everywhere, and each guess costs much.
    is_suspect = is_dip | real_mode_changes
    if curve.family.latent_count:
        is_suspect &= (vanishing_modes > 0) | (changes % 2 == 1)
    return [Suspect(points[index].y, int(vanishing_modes[index])) for index in np.flatnonzero(is_suspect)]


def _unpacked(unknowns: np.ndarray, r: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return y (r + 1,), ψ (r,) and b from SciPy's unknowns."""
    y = unknowns[: r + 1] - SHIFT
    psi = unknowns[r + 1 : -1]
    b = unknowns[-1] - SHIFT
    return y, psi, b


def _moore_residual(curve: FixedPointCurve, unknowns: np.ndarray) -> np.ndarray:
    """Return the residuals (2 r + 2,) of Moore's system. Where the field has no value, they are 1."""
    y, psi, b = _unpacked(unknowns, curve.family.size)
    off_branch = curve.residual(y) + b * psi
    off_null_vector = psi @ curve.jacobian(y)
    off_unit_length = psi @ psi - 1
    return np.nan_to_num(np.concatenate([off_branch, off_null_vector, [off_unit_length]]), nan=1)


def crossing_near(curve: FixedPointCurve, guess: np.ndarray) -> BranchCrossing | None:
    """Return the branch point that Moore's system gives from a guess of y, or None if it gives none in the region."""
    left_vectors, _, _ = np.linalg.svd(np.nan_to_num(curve.jacobian(guess)))
    psi = left_vectors[:, -1]
    unknowns = np.concatenate([guess + SHIFT, psi, [SHIFT]])  # with b = 0
    fit = least_squares(
        partial(_moore_residual, curve),
        unknowns,
        jac="3-point",
        diff_step=1e-4,
        xtol=1e-13,
        ftol=1e-14,
        gtol=None,
        max_nfev=_MOST_EVALUATIONS,
    )
    y, _, b = _unpacked(fit.x, curve.family.size)

    imperfection = curve.family.imperfection
    is_solved = np.abs(fit.fun).max() < imperfection
    branches_meet = abs(b) < imperfection
    is_isolated = np.linalg.svd(fit.jac, compute_uv=False)[-1] > _DEGENERATE
    is_inside = abs(y[-1]) <= 1 and curve.is_in_region(y)
    if is_solved and branches_meet and is_isolated and is_inside:
        return BranchCrossing(y=y, gap=abs(b))
    return None


def points_leaving(curve: FixedPointCurve, crossing: BranchCrossing) -> list[CurvePoint]:
    """Return a point on each branch that leaves the branch point, with a tangent that points away from it.

    All branches leave within the null plane of ∂G/∂y. There G = 0 holds to first order, and what remains is the one
    equation ψ · G = 0. So they lie where ψ · G changes its sign on a small ring in that plane.
    """
    family = curve.family
    left_vectors, _, right_vectors = np.linalg.svd(curve.jacobian(crossing.y))
    psi = left_vectors[:, -1]
    null_plane = right_vectors[-2:]

    directions = np.column_stack([np.cos(_RING_ANGLES), np.sin(_RING_ANGLES)]) @ null_plane
    ring = crossing.y + _RING_RADIUS * directions
    residuals = family.rates(ring[:, :-1], ring[:, -1]) / family.largest_rates
    along_psi = residuals @ psi
    changes_sign = along_psi[:-1] * along_psi[1:] < 0

    points = []
    for index in np.flatnonzero(changes_sign):
        point = corrected(curve, crossing.y, directions[index], _RING_RADIUS)
        if point is not None:
            points.append(point)
    return points
