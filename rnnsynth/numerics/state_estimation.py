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

# Starts (S, n) -> the misfits r (S, K), and their slopes by the start (S, K, n). Padding has both at zero.
Misfits = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def estimate_starts(
    misfits: Misfits, guess: np.ndarray, steps: int, longest_move: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The best starts (S, n) and their ‖r‖² (S,). The states should be scaled to a size of about 1."""
    best, lowest, starts = guess.copy(), np.full(len(guess), np.inf), guess
    moves, shares = np.zeros_like(guess), np.ones(len(guess))
    for _ in range(steps + 1):
        misfit, slopes = misfits(starts)
        squares, slopes = (misfit**2).sum(axis=1), np.nan_to_num(slopes).clip(-1e6, 1e6)
        better, converged = squares < lowest, np.abs(squares - lowest) <= (1 - _CONVERGED) * squares
        best[better], lowest[better] = starts[better], squares[better]
        if converged.all():
            break
        prior = GUESS_WEIGHT * squares / slopes.any(axis=2).sum(axis=1).clip(1)
        matrix = slopes.transpose(0, 2, 1) @ slopes + prior[:, None, None] * np.eye(guess.shape[1])
        gradient = (misfit[:, None] @ slopes)[:, 0] + prior[:, None] * (starts - guess)
        moves[better] = -(np.linalg.pinv(matrix[better], 1e-14) @ gradient[better, :, None])[:, :, 0]
        moves /= np.maximum(1, np.abs(moves).max(axis=1, keepdims=True) / longest_move)
        shares = np.where(better, 1.0, shares / _BACKTRACK)
        starts = best + shares[:, None] * moves
    return best, lowest
