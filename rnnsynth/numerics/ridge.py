"""Ridge regression (Hoerl & Kennard 1970): the w that minimises ‖X w - y‖² + λ² ‖w‖².

The normal equations are never formed, since they would square the condition number of X, which here reaches 1e16.
`Ridge` factorises for one λ. `ridge_path` serves many, for which one SVD is cheaper than a QR factorisation each.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

_RECURSIVE_FROM = 24  # columns, from which LAPACK's recursive QR is quicker than the usual one
_BLOCK = 32  # columns that the recursive QR takes at once
_TINY = 1e-300  # keeps 0 / 0 at 0 where both a singular value and λ vanish


def _thin_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q (rows, columns) and R (columns, columns) of a tall matrix in Fortran's order, which is overwritten."""
    rows, columns = matrix.shape
    if columns < _RECURSIVE_FROM:
        return qr(matrix, mode="economic", overwrite_a=True, check_finite=False)

    # LAPACK returns Q as Householder reflectors below R. Applied to the identity, they give its first columns.
    reflectors, block_factors, _ = lapack.dgeqrt(min(_BLOCK, columns), matrix, overwrite_a=True)
    identity = np.eye(rows, columns, order="F")
    q, _ = lapack.dgemqrt(reflectors, block_factors, identity, overwrite_c=True)
    return q, np.triu(reflectors[:columns])


class Ridge:
    """The QR factorisation of X (N, m) stacked on λ I, in which `q` is (N + m, m) and `r` is (m, m).

    Ridge regression is plain least squares for that stack, with y stacked on zeros.
    """

    def __init__(self, design: np.ndarray, penalty: float) -> None:
        rows, columns = design.shape
        stacked = np.empty((rows + columns, columns), order="F")
        stacked[:rows] = design
        stacked[rows:] = penalty * np.eye(columns)
        self.q, self.r = _thin_qr(stacked)

    def _rotated(self, targets: np.ndarray) -> np.ndarray:
        """Return Qᵀ [y; 0]."""
        return self.q[: len(targets)].T @ targets

    def solve(self, targets: np.ndarray) -> np.ndarray:
        """Return w = R⁻¹ Qᵀ [y; 0] of shape (m, outputs), for y (N, outputs)."""
        return solve_triangular(self.r, self._rotated(targets), check_finite=False)

    def residual(self, targets: np.ndarray) -> np.ndarray:
        """Return [y - X w; -λ w] = (I - Q Qᵀ) [y; 0] of shape (N + m, outputs). Its squared norm is the minimum."""
        residual = self.q @ -self._rotated(targets)
        residual[: len(targets)] += targets
        return residual


def ridge_path(design: np.ndarray, targets: np.ndarray, penalties: Iterable[float]) -> Iterator[np.ndarray]:
    """Yield w = V diag(s / (s² + λ²)) Uᵀ y for each λ, where X = U diag(s) Vᵀ. y is (N,) or (N, outputs).

    A QR factorisation of [X y] first reduces the N rows to m, which changes no solution.
    """
    columns = design.shape[1]
    [triangle] = qr(np.column_stack([design, targets]), mode="r", overwrite_a=True, check_finite=False)
    reduced_design = triangle[:columns, :columns]
    reduced_targets = triangle[:columns, columns:]

    U, singular_values, V_transposed = np.linalg.svd(reduced_design, full_matrices=False)
    for penalty in penalties:
        shrunk_inverses = singular_values / (singular_values**2 + penalty**2 + _TINY)
        weights = (V_transposed.T * shrunk_inverses) @ (U.T @ reduced_targets)
        yield weights.reshape(columns, *targets.shape[1:])
