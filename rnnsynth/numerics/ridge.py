"""Ridge regression (Hoerl & Kennard 1970): the w that minimises ‖X w - y‖² + λ² ‖w‖².

The normal equations are never formed, since they would square the condition number of X, which here reaches 1e16.
`Ridge` factorises for one λ. `ridge_path` serves many, for which one SVD is cheaper than a QR factorisation each.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

_BLOCK = 32  # columns that LAPACK's recursive QR takes at once. It is quicker than the usual one from about 24 columns


class Ridge:
    """The QR factorisation of X (N, m) stacked on λ I: `q` is (N + m, m) and `r` is (m, m)."""

    def __init__(self, design: np.ndarray, penalty: float) -> None:
        rows, columns = design.shape
        stacked = np.empty((rows + columns, columns), order="F")
        stacked[:rows], stacked[rows:] = design, penalty * np.eye(columns)
        if columns < 24:
            self.q, self.r = qr(stacked, mode="economic", overwrite_a=True, check_finite=False)
        else:
            reflectors, blocks, _ = lapack.dgeqrt(min(_BLOCK, columns), stacked, overwrite_a=True)
            self.q = lapack.dgemqrt(reflectors, blocks, np.eye(len(stacked), columns, order="F"), overwrite_c=True)[0]
            self.r = np.triu(reflectors[:columns])

    def solve(self, targets: np.ndarray) -> np.ndarray:
        """y (N, outputs) -> w (m, outputs)."""
        return solve_triangular(self.r, self.q[: len(targets)].T @ targets, check_finite=False)

    def residual(self, targets: np.ndarray) -> np.ndarray:
        """y (N, outputs) -> y - X w stacked on -λ w, (N + m, outputs). Its squared norm is the minimum."""
        left = self.q @ -(self.q[: len(targets)].T @ targets)
        left[: len(targets)] += targets
        return left


def ridge_path(design: np.ndarray, targets: np.ndarray, penalties: Iterable[float]) -> Iterator[np.ndarray]:
    """w for each λ, as V diag(s / (s² + λ²)) Uᵀ y, where X = U diag(s) Vᵀ. y is (N,) or (N, outputs)."""
    columns = design.shape[1]
    root = qr(np.column_stack([design, targets]), mode="r", overwrite_a=True, check_finite=False)[0][:columns]
    left, values, right = np.linalg.svd(root[:, :columns], full_matrices=False)
    for penalty in penalties:
        weights = right.T * (values / (values**2 + penalty**2 + 1e-300)) @ (left.T @ root[:, columns:])
        yield weights.reshape(columns, *targets.shape[1:])
