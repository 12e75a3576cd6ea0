"""The region over which a field is fitted and its error is measured: a box, or a tube around orbits."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_ROUNDING = 1e-9  # of a half range: how far outside a point may be, and still count as inside
_TREE_POINTS, _TREE_DIMENSIONS = 20_000, 6  # with more points and no more dimensions, a k-d tree pays for its import


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """A generator of its own for each purpose, so that training never sees the points that measure it."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def trial_stream(seed: int, part: int) -> np.random.Generator:
    """The noise of the trials in that part of a batch. The parts are those that differ in their inputs."""
    return random_stream(seed, f"trials {part}" if part else "trials")


def even_points(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Points of the unit cube. In few dimensions they are a randomly shifted Kronecker sequence, which has no gaps."""
    if dimension > 6:
        return rng.random((count, dimension))
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return (rng.random(dimension) + np.arange(count)[:, None] * ratio ** -np.arange(1.0, dimension + 1)) % 1


def _closest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """For each point, the index of the centre that is nearest."""
    if len(points) > _TREE_POINTS and points.shape[1] <= _TREE_DIMENSIONS and np.isfinite(points).all():
        from scipy.spatial import KDTree

        return KDTree(centres).query(points)[1]
    lengths, blocks = (centres**2).sum(axis=1), np.array_split(points, 1 + len(points) // 2000)
    return np.concatenate([np.argmin(lengths - 2 * block @ centres.T, axis=1) for block in blocks])


@dataclass(frozen=True)
class Region:
    """A box; or, with `centres`, the points of the box within `radius` of one of them, in units of its half widths.

    The region of coupled networks has `tubes` instead: each holds some of the columns to a member's own region.
    """

    low: np.ndarray
    high: np.ndarray
    centres: np.ndarray | None = None
    radius: float = 0.0
    tubes: tuple[tuple[list[int], "Region"], ...] = ()

    @property
    def kind(self) -> str:
        return "box" if self.centres is None and not self.tubes else "tube"

    @property
    def middle(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def half(self) -> np.ndarray:
        return (self.high - self.low) / 2

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return (points - self.middle) / self.half

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        return np.clip(self.middle + points * self.half, self.low, self.high)

    def restricted(self, columns: Sequence[int]) -> "Region":
        index = list(columns)
        centres = None if self.centres is None else self.centres[:, index]
        shared = [([at for at, column in enumerate(own) if column in index], own, tube) for own, tube in self.tubes]
        tubes = tuple(
            ([index.index(own[at]) for at in kept], tube.restricted(kept)) for kept, own, tube in shared if kept
        )
        return Region(self.low[index], self.high[index], centres, self.radius, tubes)

    def _by_tubes(self, points: np.ndarray, draw: Callable[["Region", np.ndarray], np.ndarray]) -> np.ndarray:
        """The points, with each tube's columns replaced by what `draw` makes of them."""
        for columns, tube in self.tubes:
            points[:, columns] = draw(tube, points[:, columns])
        return points

    def uniform(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent points: uniform in a box, and uniform about a random centre in a tube."""
        if self.centres is None:
            points = self.from_unit(rng.uniform(-1, 1, (count, len(self.low))))
            return self._by_tubes(points, lambda tube, _: tube.uniform(count, rng))
        return self._in_tube(rng.random(count) ** (1 / len(self.low)), rng)

    def crowded(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points to fit on. They crowd towards a box's faces, which is what lowers the largest error."""
        if self.centres is None:
            return self.from_unit(np.cos(np.pi * even_points(count, len(self.low), rng)))
        return self._in_tube(np.sin(np.pi / 2 * rng.random(count)) ** 2, rng)

    def covering(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points to measure on: those in even rows are uniform, and the others on faces, edges and corners."""
        if self.centres is None:
            unit = 2 * even_points(count, len(self.low), rng) - 1
            share = np.where(np.arange(count) % 2, rng.random(count), 0.0)
            points = self.from_unit(np.where(rng.random(unit.shape) < share[:, None], np.sign(unit), unit))
            return self._by_tubes(points, lambda tube, _: tube.covering(count, rng))
        shares = rng.random(count)
        distances = np.where(np.arange(count) % 2, np.minimum(2 * shares, 1), shares ** (1 / len(self.low)))
        return self._in_tube(distances, rng)

    def _in_tube(self, distances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        assert self.centres is not None
        offsets = rng.standard_normal((len(distances), len(self.low)))
        offsets *= (self.radius * distances / np.linalg.norm(offsets, axis=1))[:, None]
        return self.from_unit(self.to_unit(self.centres[rng.integers(len(self.centres), size=len(offsets))]) + offsets)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The points, each moved into the region if it is outside."""
        points = np.clip(points, self.low, self.high)
        if self.centres is None:
            return self._by_tubes(points, Region.nearest)
        unit, centres = self.to_unit(points), self.to_unit(self.centres)
        closest = centres[_closest(unit, centres)]
        distance = np.linalg.norm(unit - closest, axis=1, keepdims=True)
        pulled = self.from_unit(closest + (unit - closest) * self.radius / np.maximum(distance, self.radius))
        return np.where(distance > self.radius, pulled, points)

    def contains(self, points: np.ndarray) -> np.ndarray:
        if self.kind == "box":  # a column at a time, which is far quicker for many points
            limits = zip(points.T, self.low - _ROUNDING * self.half, self.high + _ROUNDING * self.half)
            return np.logical_and.reduce([(values >= low) & (values <= high) for values, low, high in limits])
        return (np.abs(self.nearest(points) - points) <= _ROUNDING * self.half).all(axis=1)

    def to_record(self) -> dict[str, Any]:
        tube = {} if self.centres is None else {"centres": self.centres.tolist(), "radius": self.radius}
        tubes = {"tubes": [[columns, each.to_record()] for columns, each in self.tubes]} if self.tubes else {}
        return {"kind": self.kind, "low": self.low.tolist(), "high": self.high.tolist()} | tube | tubes

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Region":
        centres = np.array(record["centres"], dtype=float) if "centres" in record else None
        low, high = np.array(record["low"], dtype=float), np.array(record["high"], dtype=float)
        tubes = tuple((list(columns), Region.from_record(each)) for columns, each in record.get("tubes", ()))
        return Region(low, high, centres, float(record.get("radius", 0.0)), tubes)


def climb(
    height: Callable[[np.ndarray], np.ndarray],
    region: Region,
    starts: np.ndarray,
    rng: np.random.Generator,
    rounds: int = 30,
) -> tuple[np.ndarray, float]:
    """The highest point found by a shrinking random search from each start. It needs no gradient, so kinks are fine."""
    points, heights = starts.copy(), height(starts)
    rows, trials = np.arange(len(points)), 12
    reach = np.full(len(points), 0.05)
    for _ in range(rounds):
        moves = rng.standard_normal((len(points), trials, points.shape[1]))
        moves[:, ::2] *= rng.random(moves[:, ::2].shape) < 0.5  # along faces and axes too
        tried = points[:, None] + moves * reach[:, None, None] * region.half
        tried = region.nearest(tried.reshape(-1, points.shape[1])).reshape(moves.shape)
        found = height(tried.reshape(-1, points.shape[1])).reshape(len(points), trials)
        best = found.argmax(axis=1)
        better = found[rows, best] > heights
        points[better], heights[better] = tried[rows, best][better], found[rows, best][better]
        reach *= np.where(better, 0.85, 0.4)
    return points[heights.argmax()], float(heights.max())
