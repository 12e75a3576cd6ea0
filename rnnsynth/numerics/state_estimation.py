"""The start of an orbit from measurements along it, as in variational data assimilation (Le Dimet & Talagrand 1986).

For each orbit apart, Gauss-Newton steps with backtracking minimise

    ‖r(x)‖² + κ s² ‖x - guess‖²

where r is the misfit of the orbit from x, and s² is its mean square. The second term settles only what the
measurements leave open.
"""

from collections.abc import Callable

import numpy as np

GUESS_WEIGHT = 0.1  # κ: the guess counts as a tenth of one measurement
_BACKTRACK = 3  # a step that makes the misfit worse is tried again this many times shorter
_CONVERGED = 0.99  # of the squared misfit, which a step that is worth another one goes below
_LARGEST_DERIVATIVE = 1e6  # only an orbit that has run off has more, and its squares must not overflow
_ROUNDING = 1e-14  # of the largest eigenvalue. Directions below it are not moved along

# From starts (S, n) to the misfits r (S, K) and their Jacobians by the start (S, K, n). Padding has both at zero.
Misfits = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _normal_equations(
    misfit: np.ndarray, jacobian: np.ndarray, squares: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return JᵀJ + κ s² I (S, n, n) and Jᵀ r + κ s² (x - guess) (S, n). The `offsets` are x - guess."""
    measurements = jacobian.any(axis=2).sum(axis=1).clip(1)
    precision = GUESS_WEIGHT * squares / measurements
    identity = np.eye(offsets.shape[1])
    matrix = jacobian.transpose(0, 2, 1) @ jacobian + precision[:, None, None] * identity
    gradient = (misfit[:, None] @ jacobian)[:, 0] + precision[:, None] * offsets
    return matrix, gradient


def estimate_starts(
    misfits: Misfits, guess: np.ndarray, steps: int, longest_move: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best starts (S, n) and their ‖r‖² (S,). The states should be scaled to a size of about 1."""
    best = guess.copy()
    best_squares = np.full(len(guess), np.inf)
    moves = np.zeros_like(guess)  # the full step from each best start
    shares = np.ones(len(guess))  # of that step, which is tried next
    starts = guess
    for _ in range(steps + 1):
        misfit, jacobian = misfits(starts)
        jacobian = np.nan_to_num(jacobian).clip(-_LARGEST_DERIVATIVE, _LARGEST_DERIVATIVE)
        squares = (misfit**2).sum(axis=1)

        is_better = squares < best_squares
        has_converged = np.abs(squares - best_squares) <= (1 - _CONVERGED) * squares
        best[is_better] = starts[is_better]
        best_squares[is_better] = squares[is_better]
        if has_converged.all():
            break

        # A better start gets a new step. Any other tries a shorter share of its last one.
        matrix, gradient = _normal_equations(misfit, jacobian, squares, starts - guess)
        inverse = np.linalg.pinv(matrix[is_better], _ROUNDING)
        moves[is_better] = -(inverse @ gradient[is_better, :, None])[:, :, 0]
        lengths = np.abs(moves).max(axis=1, keepdims=True)
        moves /= np.maximum(1, lengths / longest_move)
        shares = np.where(is_better, 1.0, shares / _BACKTRACK)
        starts = best + shares[:, None] * moves
    return best, best_squares
