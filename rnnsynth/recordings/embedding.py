"""Delayed copies of the measured states. A stretch has rows of time, `size` states and the inputs."""

import numpy as np


def embedded(stretches: list[np.ndarray], size: int, dimension: int, delay: float) -> list[np.ndarray]:
    from scipy.interpolate import make_interp_spline

    result = []
    for rows in stretches:
        kept = rows[rows[:, 0] >= rows[0, 0] + (dimension - 1 - 1e-6) * delay]
        if len(kept) >= 3:
            spline = make_interp_spline(rows[:, 0], rows[:, 1 : 1 + size], k=min(3, len(rows) - 1))
            copies = [spline(kept[:, 0] - copy * delay) for copy in range(1, dimension)]
            result.append(np.hstack([kept[:, : 1 + size], *copies, kept[:, 1 + size :]]))
    return result


def find_dimension(stretches: list[np.ndarray], size: int, delay: float, noise: np.ndarray) -> int:
    """False nearest neighbours (Kennel et al. 1992): add delayed copies until points that are near stay near."""
    from scipy.spatial import KDTree

    shares: list[float] = []
    for dimension in range(1, 8):
        longer = embedded(stretches, size, dimension + 1, delay)
        if sum(map(len, longer)) < 15:
            break
        rows = np.concatenate(longer)
        rows = rows[:: 1 + len(rows) // 20_000]
        spread = rows[:, 1:].std(axis=0) + 1e-300
        ahead, past = np.hsplit(rows[:, 1:] / spread, [size])
        near = KDTree(past).query(past, k=min(12, len(past)))[1]
        # A neighbour in time is near for a trivial reason.
        apart = np.abs(rows[near, 0] - rows[:, :1]) > 2 * delay
        other, found = near[np.arange(len(near)), apart.argmax(axis=1)], apart.any(axis=1)
        gap, later = np.linalg.norm(past - past[other], axis=1), np.linalg.norm(ahead - ahead[other], axis=1)
        shares.append(float(np.mean(found & (later > 10 * gap + 4 * np.linalg.norm(noise / spread[:size]) + 0.02))))
        if shares[-1] < 0.005:
            return dimension
    return int(np.argmin(shares)) + 1 if shares else 1
