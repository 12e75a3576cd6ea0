"""That a hyperbolic fixed point of the system has exactly one of the network near it, of the same type."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.intervals.arrays import matrix_norm, norm
from rnnsynth.intervals.balls import Ball, up
from rnnsynth.proofs.fields import Field
from rnnsynth.proofs.neighbourhoods import on_box, product, zero_within

_RADII = 10.0 ** np.arange(-13, -2)  # in scales, that are tried in turn for a box around one point
_NEWTON_STEPS, _SIGN_STEPS = 12, 60
_EIGENVALUE_ERROR = 1e-12  # of a symmetric matrix's norm, which is assumed of LAPACK


@dataclass(frozen=True)
class ProvedPoint:
    state: np.ndarray  # the system's, as it was computed
    distance: float | None = None  # within which the network has exactly one
    type: str | None = None  # stable, saddle or unstable
    unstable_directions: int | None = None
    not_proved: str | None = None


def _located(field: Field, guess: np.ndarray) -> Ball | None:
    """A small box that holds a fixed point near the guess."""
    for _ in range(_NEWTON_STEPS):
        rates = np.nan_to_num(field.rates(np.zeros(1), guess[None])[0])
        jacobian = np.nan_to_num(field.jacobians(np.zeros(1), guess[None])[0])
        guess = guess - np.linalg.lstsq(jacobian * field.scale, rates, rcond=None)[0] * field.scale
    value = on_box(field, guess, 0 * guess)[0]
    for radius in np.outer(_RADII, field.scale):
        if (reach := zero_within(value, on_box(field, guess, radius)[1], radius)) is not None:
            return Ball(guess, reach)
    return None


def _cone(jacobian: np.ndarray) -> np.ndarray:
    """A symmetric H for which Jᵀ H + H J is positive definite. Newton's iteration for the sign of J parts the modes."""
    from scipy.linalg import solve_continuous_lyapunov

    sign, eye = jacobian / np.abs(jacobian).max(), np.eye(len(jacobian))
    for _ in range(_SIGN_STEPS):
        sign = (sign + np.linalg.pinv(sign)) / 2
    growing, decaying = (eye + sign) / 2, (eye - sign) / 2
    X = solve_continuous_lyapunov((jacobian @ sign).T, growing.T @ growing + decaying.T @ decaying)
    H = growing.T @ X @ growing - decaying.T @ X @ decaying
    return (H + H.T) / 2


def unstable_directions(jacobian: Ball) -> int | None:
    """The number of eigenvalues with a positive real part, if it is proved the same for all these matrices and none is
    on the axis. With such an H, it is the number of H's positive eigenvalues (Ostrowski & Schneider 1962)."""
    if (
        not np.isfinite(jacobian.magnitude).all()
        or not jacobian.centre.any()
        or not np.isfinite(H := _cone(jacobian.centre)).all()
    ):
        return None
    half = product(Ball(H), jacobian)
    total, own = half + Ball(half.centre.T, half.radius.T), np.linalg.eigvalsh(H)
    doubt = up(matrix_norm(total.radius) + _EIGENVALUE_ERROR * matrix_norm(total.centre))
    clear = np.linalg.eigvalsh(total.centre)[0] > doubt and (np.abs(own) > _EIGENVALUE_ERROR * matrix_norm(H)).all()
    return int((own > 0).sum()) if clear else None


def prove_fixed_point(true: Field, ours: Field, state: np.ndarray, circles: int = 0) -> ProvedPoint:
    """Each angle's circle attracts, and that direction does not count towards the type."""
    if (theirs := _located(true, state)) is None:
        return ProvedPoint(state, not_proved="it may be degenerate, or the field may jump there")
    if (own := _located(ours, theirs.centre)) is None:
        return ProvedPoint(state, not_proved="no fixed point of the network could be proved near it")
    distance = float(norm((own + -theirs).magnitude))
    around = up(
        (own + -theirs).magnitude + distance
    )  # about the network's, it holds all within that distance of theirs
    if zero_within(on_box(ours, own.centre, 0 * around)[0], on_box(ours, own.centre, around)[1], around) is None:
        return ProvedPoint(state, not_proved="the network's could not be proved to be the only one that near")
    jacobians = (on_box(field, box.centre, box.radius)[1] for field, box in ((true, theirs), (ours, own)))
    count, other = (unstable_directions(Ball(true.relative(J.centre), true.relative(J.radius))) for J in jacobians)
    if count is None or count != other:
        return ProvedPoint(state, not_proved="it may not be hyperbolic, or the network's may be of another type")
    return ProvedPoint(state, distance, {0: "stable", len(state) - circles: "unstable"}.get(count, "saddle"), count)
