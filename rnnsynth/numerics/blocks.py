"""Rows in blocks, so that what is computed for each row need not be held for all at once."""

import numpy as np

_AT_ONCE = 2**21  # numbers: 16 MB, which is large enough for fast matrix products


def in_blocks(rows: np.ndarray, numbers_per_row: int) -> list[np.ndarray]:
    """Consecutive blocks of at least one row, for work that takes so many numbers for each."""
    return np.array_split(rows, max(min(1 + len(rows) * numbers_per_row // _AT_ONCE, len(rows)), 1))
