"""Rows in blocks, so that what is computed for each row need not be held for all at once."""

import numpy as np

_NUMBERS_AT_ONCE = 2**21  # 16 MB, which is large enough for fast matrix products


def in_blocks(rows: np.ndarray, numbers_per_row: int) -> list[np.ndarray]:
    """Split the rows into consecutive blocks of at least one, for work that takes so many numbers for each row."""
    blocks_needed = 1 + len(rows) * numbers_per_row // _NUMBERS_AT_ONCE
    count = max(min(blocks_needed, len(rows)), 1)
    return np.array_split(rows, count)
