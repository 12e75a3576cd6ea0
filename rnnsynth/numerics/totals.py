"""The linear totals that a field conserves."""

import numpy as np

_ROUNDING = 1e-12  # a singular value or a coefficient that is this small beside the largest counts as zero


def conserved_totals(rates: np.ndarray) -> np.ndarray:
    """Return the rows w (totals, n) with w · F = 0 for all the sampled rates F (N, n), which span their null space.

    Each rate is first divided by its largest value, so that a slow state is not taken for a total. A state that never
    moves is in no total.
    """
    sizes = np.abs(rates).max(axis=0)
    n = len(sizes)
    if not np.isfinite(sizes).all() or not sizes.any():
        return np.empty((0, n))

    moving = np.flatnonzero(sizes)
    _, singular_values, directions = np.linalg.svd(rates[:, moving] / sizes[moving], full_matrices=False)
    null_space = directions[singular_values < _ROUNDING * singular_values[0]]
    null_space = np.where(np.abs(null_space) > _ROUNDING, null_space, 0.0)
    to_all_states = np.eye(n)[moving]
    return (null_space / sizes[moving]) @ to_all_states
