"""The region that counts as near a recording: a tube of balls around its rows, within a box."""

import numpy as np

from rnnsynth.systems.regions import Region

_NEAR = 0.25  # the distance from the data, in their half ranges, that still counts as near
_MOST_POINTS = 20_000  # among which the centres are chosen. More are thinned out, to bound the cost
_MOST_CENTRES = 1500  # since a test of whether a point is inside looks at them all. With fewer, the balls are larger
_CLOSE_ENOUGH = 0.02  # of the box's half widths: no centre is added once every point is this close to one


def _farthest_points(points: np.ndarray) -> tuple[list[int], float]:
    """Return the indices of centres among the points (N, n), and a bound on any point's distance from the nearest.

    Each centre is the point that is farthest from all earlier ones (Gonzalez 1985). That keeps the rare excursions
    that every n-th row would miss.
    """
    centres = [0]
    distances = np.full(len(points), np.inf)
    while len(centres) < _MOST_CENTRES and distances.max() > _CLOSE_ENOUGH:
        from_latest = np.linalg.norm(points - points[centres[-1]], axis=1)
        distances = np.minimum(distances, from_latest)
        centres.append(int(distances.argmax()))
    return centres, distances.max()


def tube_around(stretches: list[np.ndarray], noise: np.ndarray) -> Region:
    """Return the tube around stretches whose rows have the time, n states and the inputs.

    Its radius, in the box's half widths, is the sum of the distance that counts as near, the rows' distance from the
    centres, and the size of the noise, whose standard deviations are `noise` (n,).
    """
    points = np.concatenate(stretches)[:, 1:]
    middle = (points.max(axis=0) + points.min(axis=0)) / 2
    half_ranges = np.ptp(points, axis=0) / 2
    for_a_constant_column = np.maximum(np.abs(middle), 1.0)
    half_widths = (1 + _NEAR) * np.where(half_ranges > 0, half_ranges, for_a_constant_column)

    stride = 1 + len(points) // _MOST_POINTS
    points = points[::stride]
    centres, largest_distance = _farthest_points(points / half_widths)

    near = _NEAR / (1 + _NEAR)
    noise_size = float(np.linalg.norm(noise / half_widths[: len(noise)]))
    radius = near + largest_distance + noise_size
    return Region(low=middle - half_widths, high=middle + half_widths, centres=points[centres], radius=float(radius))
