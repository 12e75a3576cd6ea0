"""Grids of times."""

import numpy as np


def subdivided(times: np.ndarray, counts: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """Cut each interval between two times into that many equal parts.

    Return the finer grid, and the indices at which the given times stand in it.
    """
    parts = np.broadcast_to(counts, len(times) - 1)
    indices = np.append(0, np.cumsum(parts))
    finer = np.interp(np.arange(indices[-1] + 1), indices, times)
    return finer, indices


def midpoints(grid: np.ndarray) -> np.ndarray:
    return (grid[:-1] + grid[1:]) / 2


def strictly_between(times: np.ndarray, begin: float, end: float) -> np.ndarray:
    return times[(times > begin) & (times < end)]
