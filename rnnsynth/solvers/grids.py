"""Grids of times."""

import numpy as np


def subdivided(times: np.ndarray, counts: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """With each interval cut into that many equal parts; and where the given times stand among the new ones."""
    places = np.append(0, np.cumsum(np.broadcast_to(counts, len(times) - 1)))
    return np.interp(np.arange(places[-1] + 1), places, times), places
