"""The delay embedding, in which earlier values of the measured states stand in for states that were not measured.

With the dimension d and the delay Δ, the measured states y(t) become

    x(t) = (y(t), y(t - Δ), ..., y(t - (d - 1) Δ)).

A stretch is an array (R, 1 + size + k), whose rows have the time, the `size` measured states and the k inputs.
"""

import numpy as np

_ROUNDING = 1e-6  # of a delay. A row whose oldest copy falls on the first row must not be lost to rounding
_FEWEST_STRETCH_ROWS = 3  # a stretch that the embedding leaves shorter is dropped
_SPLINE_DEGREE = 3

_LARGEST_DIMENSION = 7  # that is tried. A user may ask for more
_FEWEST_POINTS = 15  # for the test of a dimension. Among fewer, the nearest neighbour need not be near
_MOST_POINTS = 20_000  # more are thinned out, which bounds the cost of the search for neighbours
_NEIGHBOURS = 12  # that are searched for one that is not also a neighbour in time
_DELAYS_APART = 2  # points that are closer in time than this many delays are near for a trivial reason
# A neighbour is false if the added coordinates part it from its point by more than the sum of three terms. Without the
# last two, the neighbours in a noisy or a densely sampled recording would be false in any dimension.
_DISTANCE_RATIO = 10  # times the distance in the other coordinates. This is the threshold of Kennel et al.
_NOISE_ROOM = 4  # times the noise
_LEAST_SEPARATION = 0.02  # standard deviations
_NEGLIGIBLE_SHARE = 0.005  # of false neighbours, below which a dimension is enough
_TINY = 1e-300  # keeps a constant column from being divided by zero


def embedded(stretches: list[np.ndarray], size: int, dimension: int, delay: float) -> list[np.ndarray]:
    """Return the stretches with x(t) in the place of y(t), each as (R', 1 + dimension size + k).

    The copies are read from a cubic spline, so the rows need not be evenly spaced. A stretch loses its first rows,
    whose copies would lie before its start.
    """
    from scipy.interpolate import make_interp_spline

    embedded_stretches = []
    for rows in stretches:
        times = rows[:, 0]
        earliest = times[0] + (dimension - 1 - _ROUNDING) * delay
        kept = rows[times >= earliest]
        if len(kept) < _FEWEST_STRETCH_ROWS:
            continue

        degree = min(_SPLINE_DEGREE, len(rows) - 1)
        spline = make_interp_spline(times, rows[:, 1 : 1 + size], k=degree)
        copies = [spline(kept[:, 0] - copy * delay) for copy in range(1, dimension)]
        times_and_states = kept[:, : 1 + size]
        inputs = kept[:, 1 + size :]
        embedded_stretches.append(np.hstack([times_and_states, *copies, inputs]))
    return embedded_stretches


def _nearest_neighbours(points: np.ndarray, times: np.ndarray, least_time: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the index (N,) of each point's nearest neighbour that is more than `least_time` away in time.

    The second array (N,) says whether the point has such a neighbour. Where it has none, its index means nothing.
    """
    from scipy.spatial import KDTree

    _, candidates = KDTree(points).query(points, k=min(_NEIGHBOURS, len(points)))  # the nearest first
    is_apart = np.abs(times[candidates] - times[:, None]) > least_time
    neighbours = candidates[np.arange(len(points)), is_apart.argmax(axis=1)]
    return neighbours, is_apart.any(axis=1)


def _share_of_false_neighbours(rows: np.ndarray, size: int, delay: float, noise: np.ndarray) -> float:
    """Return the share of the rows whose nearest neighbour by the past is not near in the present.

    The rows are embedded in d + 1 dimensions, to test d. With every column in its standard deviations, let p be a
    row's delayed copies and inputs, and y its measured states. The neighbour j of row i, by p, is false if

        |y_i - y_j| > 10 |p_i - p_j| + 4 |noise| + 0.02.
    """
    deviations = rows[:, 1:].std(axis=0) + _TINY
    present, past = np.hsplit(rows[:, 1:] / deviations, [size])
    neighbours, has_neighbour = _nearest_neighbours(past, rows[:, 0], _DELAYS_APART * delay)

    past_distances = np.linalg.norm(past - past[neighbours], axis=1)
    present_distances = np.linalg.norm(present - present[neighbours], axis=1)
    noise_size = np.linalg.norm(noise / deviations[:size])
    allowed = _DISTANCE_RATIO * past_distances + _NOISE_ROOM * noise_size + _LEAST_SEPARATION
    is_false = has_neighbour & (present_distances > allowed)
    return float(np.mean(is_false))


def find_dimension(stretches: list[np.ndarray], size: int, delay: float, noise: np.ndarray) -> int:
    """Return the dimension d, by the method of false nearest neighbours (Kennel et al. 1992).

    Delayed copies are added until points that are near stay near. If that never happens, the dimension with the fewest
    false neighbours is returned. `noise` (size,) is the standard deviation of each state's noise.
    """
    false_shares: list[float] = []
    for dimension in range(1, _LARGEST_DIMENSION + 1):
        with_one_more_copy = embedded(stretches, size, dimension + 1, delay)
        if sum(map(len, with_one_more_copy)) < _FEWEST_POINTS:
            break

        rows = np.concatenate(with_one_more_copy)
        stride = 1 + len(rows) // _MOST_POINTS
        false_share = _share_of_false_neighbours(rows[::stride], size, delay, noise)
        if false_share < _NEGLIGIBLE_SHARE:
            return dimension
        false_shares.append(false_share)

    if not false_shares:
        return 1
    return int(np.argmin(false_shares)) + 1
