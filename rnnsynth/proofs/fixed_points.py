"""The proof that a hyperbolic fixed point of the system has exactly one of the network near it, of the same type.

1. Krawczyk's test proves a zero of either field in a small box. That bounds their distance.
2. A third test shows that the network has no other zero within that distance of the system's.
3. For either box, there is a symmetric H such that Jᵀ H + H J is positive definite for every Jacobian J in the box.
   Then no eigenvalue of J is on the imaginary axis, and as many have a positive real part as H has positive ones
   (Ostrowski & Schneider 1962).
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.intervals.arrays import EIGENVALUE_ERROR, matrix_norm, matrix_product, norm
from rnnsynth.intervals.balls import Ball, up
from rnnsynth.proofs.fields import Field
from rnnsynth.proofs.neighbourhoods import on_box, zero_within

# The radii, in scales, that are tried in turn for a box around one point. Too small a box fails by the rounding of the
# field's value, and too large a one by the change of its Jacobian.
_RADII = 10.0 ** np.arange(-13, -2)
_NEWTON_STEPS = 12  # that refine a guess, which is near its fixed point already
_SIGN_STEPS = 60  # of the iteration for a matrix's sign, which at first only halves a large eigenvalue in each


@dataclass(frozen=True)
class ProvedPoint:
    state: np.ndarray  # the system's, as it was computed
    distance: float | None = None  # within which the network has exactly one
    type: str | None = None  # stable, saddle or unstable
    unstable_directions: int | None = None
    not_proved: str | None = None


def _refined(field: Field, guess: np.ndarray) -> np.ndarray:
    """Improve a guess of a fixed point by Newton's method, in floats."""
    time = np.zeros(1)
    for _ in range(_NEWTON_STEPS):
        rates = np.nan_to_num(field.rates(time, guess[None])[0])
        jacobian = np.nan_to_num(field.jacobians(time, guess[None])[0])
        scaled_step = np.linalg.lstsq(jacobian * field.scale, rates, rcond=None)[0]
        guess = guess - scaled_step * field.scale
    return guess


def _enclose_fixed_point(field: Field, guess: np.ndarray) -> Ball | None:
    """Return a small box that is proved to hold a fixed point near the guess, or None."""
    centre = _refined(field, guess)
    rates, _ = on_box(field, centre, 0 * centre)
    for radius in np.outer(_RADII, field.scale):
        _, jacobian = on_box(field, centre, radius)
        reach = zero_within(rates, jacobian, radius)
        if reach is not None:
            return Ball(centre, reach)
    return None


def _has_one_zero(field: Field, centre: np.ndarray, radius: np.ndarray) -> bool:
    """Return whether the field is proved to have exactly one zero in the box."""
    rates, _ = on_box(field, centre, 0 * radius)
    _, jacobian = on_box(field, centre, radius)
    return zero_within(rates, jacobian, radius) is not None


def _lyapunov_form(J: np.ndarray) -> np.ndarray:
    """Return a symmetric H for which Jᵀ H + H J should be positive definite. That is checked afterwards.

    Newton's iteration S <- (S + S⁻¹) / 2 gives the matrix sign of J, and with it the projections P₊ and P₋ onto the
    growing and the decaying modes. All modes of J S grow, so a positive definite X solves Lyapunov's equation

        (J S)ᵀ X + X (J S) = P₊ᵀ P₊ + P₋ᵀ P₋,        and H = P₊ᵀ X P₊ - P₋ᵀ X P₋.
    """
    from scipy.linalg import solve_continuous_lyapunov

    sign = J / np.abs(J).max()
    for _ in range(_SIGN_STEPS):
        sign = (sign + np.linalg.pinv(sign)) / 2
    identity = np.eye(len(J))
    growing = (identity + sign) / 2
    decaying = (identity - sign) / 2

    X = solve_continuous_lyapunov((J @ sign).T, growing.T @ growing + decaying.T @ decaying)
    H = growing.T @ X @ growing - decaying.T @ X @ decaying
    return (H + H.T) / 2


def _is_positive_definite(matrices: Ball) -> bool:
    """Return whether every symmetric matrix in the ball is positive definite.

    By Weyl's inequality, its least eigenvalue is at least the centre's, less the norm of the radius.
    """
    solver_error = EIGENVALUE_ERROR * matrix_norm(matrices.centre)
    uncertainty = up(matrix_norm(matrices.radius) + solver_error)
    return bool(np.linalg.eigvalsh(matrices.centre)[0] > uncertainty)


def unstable_directions(jacobian: Ball) -> int | None:
    """Return how many eigenvalues have a positive real part, for every matrix J in the ball.

    Return None unless that number is proved the same for all of them, with no eigenvalue on the imaginary axis.
    """
    if not np.isfinite(jacobian.magnitude).all() or not jacobian.centre.any():
        return None
    H = _lyapunov_form(jacobian.centre)
    if not np.isfinite(H).all():
        return None

    HJ = matrix_product(Ball(H), jacobian)
    transposed = Ball(HJ.centre.T, HJ.radius.T)
    if not _is_positive_definite(HJ + transposed):
        return None

    eigenvalues = np.linalg.eigvalsh(H)
    has_certain_sign = np.abs(eigenvalues) > EIGENVALUE_ERROR * matrix_norm(H)
    if not has_certain_sign.all():
        return None
    return int((eigenvalues > 0).sum())


def _unstable_directions_in(field: Field, box: Ball, scaled_like: Field) -> int | None:
    _, jacobian = on_box(field, box.centre, box.radius)
    centre = scaled_like.in_scaled_states(jacobian.centre)
    radius = scaled_like.in_scaled_states(jacobian.radius)
    return unstable_directions(Ball(centre, radius))


def _type_of(unstable_count: int, dimension: int) -> str:
    if unstable_count == dimension:
        return "unstable"
    if unstable_count == 0:
        return "stable"
    return "saddle"


def prove_fixed_point(true: Field, ours: Field, state: np.ndarray, circles: int = 0) -> ProvedPoint:
    """Return what is proved of the fixed points near `state` of the system's field `true` and the network's `ours`.

    `circles` counts the angles. Each one's circle attracts, and that direction does not count towards the type.
    """
    true_box = _enclose_fixed_point(true, state)
    if true_box is None:
        return ProvedPoint(state, not_proved="it may be degenerate, or the field may jump there")
    network_box = _enclose_fixed_point(ours, true_box.centre)
    if network_box is None:
        return ProvedPoint(state, not_proved="no fixed point of the network could be proved near it")

    separation = (network_box - true_box).magnitude
    distance = float(norm(separation))
    # About the network's point, this radius holds all that is within that distance of the system's.
    covering_radius = up(separation + distance)
    if not _has_one_zero(ours, network_box.centre, covering_radius):
        return ProvedPoint(state, not_proved="the network's could not be proved to be the only one that near")

    true_count = _unstable_directions_in(true, true_box, scaled_like=true)
    network_count = _unstable_directions_in(ours, network_box, scaled_like=true)
    if true_count is None or true_count != network_count:
        return ProvedPoint(state, not_proved="it may not be hyperbolic, or the network's may be of another type")

    point_type = _type_of(true_count, len(state) - circles)
    return ProvedPoint(state, distance=distance, type=point_type, unstable_directions=true_count)
