"""The linear totals that a field conserves."""

import numpy as np

_ZERO = 1e-12  # a singular value of the scaled rates, over the largest


def conserved_totals(rates: np.ndarray) -> np.ndarray:
    """(totals, n): rows w with w · F = 0 for all the sampled rates (N, n). A state that never moves is in none.

    Each rate is divided by its largest value, so that a slow state is not taken for a total.
    """
    sizes = np.abs(rates).max(axis=0)
    if not np.isfinite(sizes).all() or not sizes.any():
        return np.empty((0, len(sizes)))
    moving = np.flatnonzero(sizes)
    _, values, axes = np.linalg.svd(rates[:, moving] / sizes[moving], full_matrices=False)
    kept = axes[values < _ZERO * values[0]]
    return np.where(np.abs(kept) > _ZERO, kept, 0.0) / sizes[moving] @ np.eye(len(sizes))[moving]
