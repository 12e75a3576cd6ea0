"""The region over which a field is fitted and its error is measured: a box, or a tube around orbits.

Distances in a region of d dimensions are measured in *unit coordinates*, in which its box is the cube [-1, 1]^d.
"""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_ROUNDING = 1e-9  # of a half range: how far outside a point may be, and still count as inside

_MOST_EVEN_DIMENSIONS = 6  # in more, a few thousand points are too few to lie evenly, and plain random ones serve
_ROOT_ITERATIONS = 60  # each at least halves the error, so these reach the last digit

# With more points and no more dimensions, a k-d tree pays for its import.
_TREE_POINTS = 20_000
_TREE_DIMENSIONS = 6
_POINTS_PER_BLOCK = 2000  # without a tree. It bounds the size of the table of distances

# The random search of `climb`.
_MOVES_PER_ROUND = 12  # from each point
_FIRST_REACH = 0.05  # the standard deviation of a move, in unit coordinates
_SHRINK_AFTER_GAIN = 0.85  # the reach shrinks in every round, but slowly while the point still climbs
_SHRINK_AFTER_MISS = 0.4
_SHARE_OF_AXES = 0.5  # that a move along only some of the axes keeps


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """Return a generator of its own for each purpose, so that training never sees the points that measure it."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def trial_stream(seed: int, part: int) -> np.random.Generator:
    """Return the generator for the noise of the trials in one part of a batch. The parts differ in their inputs."""
    purpose = f"trials {part}" if part else "trials"
    return random_stream(seed, purpose)


def even_points(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Return points (count, dimension) of the cube [0, 1)^dimension, each of which is uniformly distributed.

    In few dimensions they are a Kronecker sequence with a random shift s, which leaves no large gaps:

        x_i = (s + i α) mod 1,    α_j = φ^-j for j = 1 ... d,    where φ^(d + 1) = φ + 1

    In one dimension, φ is the golden ratio.
    """
    if dimension > _MOST_EVEN_DIMENSIONS:
        return rng.random((count, dimension))

    phi = 2.0
    for _ in range(_ROOT_ITERATIONS):
        phi = (1 + phi) ** (1 / (dimension + 1))
    alpha = phi ** -np.arange(1.0, dimension + 1)
    shift = rng.random(dimension)
    return (shift + np.arange(count)[:, None] * alpha) % 1


@dataclass(frozen=True)
class Region:
    """A set of points in d dimensions, of one of three forms:

    - A box, from `low` to `high`.
    - A tube: the points of that box within `radius` of one of the `centres`, in unit coordinates.
    - The region of coupled networks: the box, in which `tubes` restricts the columns of each joined network, or
      member, to that network's own region.
    """

    low: np.ndarray  # (d,)
    high: np.ndarray  # (d,)
    centres: np.ndarray | None = None  # (C, d)
    radius: float = 0.0
    tubes: tuple[tuple[list[int], "Region"], ...] = ()  # each member's columns, with its region

    @property
    def kind(self) -> str:
        """The word "box" or "tube", as network files and messages have it."""
        if self.centres is None and not self.tubes:
            return "box"
        return "tube"

    @property
    def middle(self) -> np.ndarray:
        """The centre (d,) of the box."""
        return (self.low + self.high) / 2

    @property
    def half(self) -> np.ndarray:
        """The half widths (d,) of the box."""
        return (self.high - self.low) / 2

    @property
    def dimension(self) -> int:
        return len(self.low)

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Return the points (..., d) in unit coordinates."""
        return (points - self.middle) / self.half

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """Return the points (..., d) with those unit coordinates, clipped to the box."""
        return np.clip(self.middle + points * self.half, self.low, self.high)

    def restricted(self, columns: Sequence[int]) -> "Region":
        """Return the region's projection onto those columns, in their order."""
        kept = list(columns)
        centres = None if self.centres is None else self.centres[:, kept]

        tubes = []
        for tube_columns, tube in self.tubes:
            kept_of_tube = [index for index, column in enumerate(tube_columns) if column in kept]
            if kept_of_tube:
                new_columns = [kept.index(tube_columns[index]) for index in kept_of_tube]
                tubes.append((new_columns, tube.restricted(kept_of_tube)))

        return Region(low=self.low[kept], high=self.high[kept], centres=centres, radius=self.radius, tubes=tuple(tubes))

    def uniform(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent points (count, d): uniform in a box, and uniform about a random centre in a tube."""
        if self.centres is not None:
            distances = rng.random(count) ** (1 / self.dimension)  # as a ball's volume grows with the power d
            return self._about_centres(distances, rng)

        points = self.from_unit(rng.uniform(-1, 1, (count, self.dimension)))
        for columns, tube in self.tubes:
            points[:, columns] = tube.uniform(count, rng)
        return points

    def crowded(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return points (count, d) to fit on. They crowd towards a box's faces, which is what lowers the largest error.

        Each unit coordinate in a box has the density of Chebyshev's nodes, and so has the distance in a tube. Coupled
        networks are never fitted, so their `tubes` play no part.
        """
        if self.centres is not None:
            distances = np.sin(np.pi / 2 * rng.random(count)) ** 2
            return self._about_centres(distances, rng)
        return self.from_unit(np.cos(np.pi * even_points(count, self.dimension, rng)))

    def covering(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return points (count, d) to measure on. Those in even rows are uniform, and the others seek the boundary."""
        is_odd_row = np.arange(count) % 2 == 1

        if self.centres is not None:
            shares = rng.random(count)
            uniform_distances = shares ** (1 / self.dimension)
            outer_distances = np.minimum(2 * shares, 1)  # half of which are on the surface
            return self._about_centres(np.where(is_odd_row, outer_distances, uniform_distances), rng)

        # In an odd row, each coordinate is moved to its nearer limit with a chance that is drawn for that row. This
        # gives points on faces, on edges and at corners.
        unit = 2 * even_points(count, self.dimension, rng) - 1
        chances = np.where(is_odd_row, rng.random(count), 0.0)
        is_at_limit = rng.random(unit.shape) < chances[:, None]
        points = self.from_unit(np.where(is_at_limit, np.sign(unit), unit))
        for columns, tube in self.tubes:
            points[:, columns] = tube.covering(count, rng)
        return points

    def _about_centres(self, distances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a point at each of the distances (N,), which are shares of the radius, from a random centre.

        Its direction from there is uniform. A point that falls outside the box is clipped to it.
        """
        assert self.centres is not None
        count = len(distances)
        offsets = rng.standard_normal((count, self.dimension))
        stretches = self.radius * distances / np.linalg.norm(offsets, axis=1)
        offsets *= stretches[:, None]
        chosen = rng.integers(len(self.centres), size=count)
        return self.from_unit(self.to_unit(self.centres[chosen]) + offsets)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return the points (N, d), each moved into the region if it is outside.

        A point is clipped to the box first, so in a tube it ends at a near point and not always the very nearest.
        """
        points = np.clip(points, self.low, self.high)
        if self.centres is None:
            for columns, tube in self.tubes:
                points[:, columns] = tube.nearest(points[:, columns])
            return points

        # A point beyond the radius moves straight towards its nearest centre.
        unit = self.to_unit(points)
        unit_centres = self.to_unit(self.centres)
        closest = unit_centres[_nearest_centres(unit, unit_centres)]
        distances = np.linalg.norm(unit - closest, axis=1, keepdims=True)
        moved = self.from_unit(closest + (unit - closest) * self.radius / np.maximum(distances, self.radius))
        return np.where(distances > self.radius, moved, points)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Return whether each of the points (N, d) is in the region, up to rounding."""
        slack = _ROUNDING * self.half
        if self.kind != "box":
            return (np.abs(self.nearest(points) - points) <= slack).all(axis=1)

        # A column at a time, which is far quicker for many points.
        is_within_by_column = []
        for values, low, high in zip(points.T, self.low - slack, self.high + slack):
            is_within_by_column.append((values >= low) & (values <= high))
        return np.logical_and.reduce(is_within_by_column)

    def to_record(self) -> dict[str, Any]:
        """Return the region as a network file keeps it."""
        record: dict[str, Any] = {"kind": self.kind, "low": self.low.tolist(), "high": self.high.tolist()}
        if self.centres is not None:
            record["centres"] = self.centres.tolist()
            record["radius"] = self.radius
        if self.tubes:
            record["tubes"] = [[columns, tube.to_record()] for columns, tube in self.tubes]
        return record

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Region":
        """Return the region that `to_record` has written."""
        centres = np.array(record["centres"], dtype=float) if "centres" in record else None
        low = np.array(record["low"], dtype=float)
        high = np.array(record["high"], dtype=float)
        tubes = tuple((list(columns), Region.from_record(tube)) for columns, tube in record.get("tubes", ()))
        return Region(low=low, high=high, centres=centres, radius=float(record.get("radius", 0.0)), tubes=tubes)


def _nearest_centres(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return, for each of the points (N, d), the index of the nearest of the centres (C, d)."""
    suits_tree = len(points) > _TREE_POINTS and points.shape[1] <= _TREE_DIMENSIONS
    if suits_tree and np.isfinite(points).all():
        from scipy.spatial import KDTree

        _, indices = KDTree(centres).query(points)
        return indices

    # |p - c|² = |p|² + |c|² - 2 p · c, and the first term is the same for all centres.
    squared_lengths = (centres**2).sum(axis=1)
    blocks = np.array_split(points, 1 + len(points) // _POINTS_PER_BLOCK)
    indices_by_block = [np.argmin(squared_lengths - 2 * block @ centres.T, axis=1) for block in blocks]
    return np.concatenate(indices_by_block)


def climb(
    height: Callable[[np.ndarray], np.ndarray],
    region: Region,
    starts: np.ndarray,
    rng: np.random.Generator,
    rounds: int = 30,
) -> tuple[np.ndarray, float]:
    """Return the highest point (d,) of the region that a random search finds, and its height.

    `height` maps points (N, d) to values (N,). The search runs from each of the starts (S, d). In each round a point
    tries a few random moves and takes the best if that is higher, and then its moves get shorter. This needs no
    gradient, so kinks are fine.
    """
    count, dimension = starts.shape
    points = starts.copy()
    heights = height(starts)
    reaches = np.full(count, _FIRST_REACH)
    rows = np.arange(count)

    for _ in range(rounds):
        moves = _random_moves(count, dimension, rng)
        candidates = points[:, None] + moves * reaches[:, None, None] * region.half
        candidates = region.nearest(candidates.reshape(-1, dimension))
        candidate_heights = height(candidates).reshape(count, _MOVES_PER_ROUND)

        best = candidate_heights.argmax(axis=1)
        best_points = candidates.reshape(moves.shape)[rows, best]
        best_heights = candidate_heights[rows, best]

        gains = best_heights > heights
        points[gains] = best_points[gains]
        heights[gains] = best_heights[gains]
        reaches *= np.where(gains, _SHRINK_AFTER_GAIN, _SHRINK_AFTER_MISS)

    return points[heights.argmax()], float(heights.max())


def _random_moves(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Return normal moves (count, moves, d). Every other one keeps only some axes, and so can run along a face."""
    moves = rng.standard_normal((count, _MOVES_PER_ROUND, dimension))
    keeps_axis = rng.random(moves[:, ::2].shape) < _SHARE_OF_AXES
    moves[:, ::2] *= keeps_axis
    return moves
