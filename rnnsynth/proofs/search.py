"""Branch and bound: an upper bound of a function over a box, from upper bounds over smaller boxes.

The open boxes and the closed ones together always cover the whole box, and each has a proved bound. So the largest of
those bounds is true whenever the search ends. The target and the choice of cuts decide only how tight it is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rnnsynth.meter import current
from rnnsynth.progress import Progress

# The counted time of the bookkeeping. `enclose` counts its own work.
_SECONDS_PER_ROUND = 5e-4
_SECONDS_PER_OPEN_BOX = 1e-7

_SMALLEST_SIDE = 1e-13  # of the whole box's. A box with no longer side is near the spacing of floats, and is closed
# A half that is below the target is closed however far below it is. So in rating a cut, each half's excess over the
# target is raised by this share of the target's distance from the attained value.
_LEAST_EXCESS = 0.1
_LENGTH_PREFERENCE = 0.03  # for each doubling of a side. It is small, so that it only decides between similar cuts
_TINY = 1e-300  # these two keep logarithms finite
_HUGE = 1e300

# (low, high) of shape (boxes, d) -> for each box a proved upper bound, and a value that the function about attains.
Enclose = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# (the largest value attained so far, the number of splits so far) -> the bound that is tight enough.
TargetRule = Callable[[float, int], float]


@dataclass(frozen=True)
class Maximum:
    bound: float  # always a true upper bound, perhaps inf
    is_tight: bool  # whether the search went on until no box was open


@dataclass(frozen=True)
class _BoundedBoxes:
    """Boxes, each with a proved upper bound of the function on it."""

    low: np.ndarray  # (..., d)
    high: np.ndarray  # (..., d)
    bounds: np.ndarray  # (...)

    def __len__(self) -> int:
        return len(self.bounds)

    def indexed(self, *index: np.ndarray | int) -> "_BoundedBoxes":
        return _BoundedBoxes(self.low[index], self.high[index], self.bounds[index])

    def relative_sides(self, whole_sides: np.ndarray) -> np.ndarray:
        return (self.high - self.low) / whole_sides

    @staticmethod
    def joined(*groups: "_BoundedBoxes") -> "_BoundedBoxes":
        return _BoundedBoxes(
            low=np.concatenate([group.low for group in groups]),
            high=np.concatenate([group.high for group in groups]),
            bounds=np.concatenate([group.bounds for group in groups]),
        )


def _halve_every_way(parents: _BoundedBoxes, enclose: Enclose) -> tuple[_BoundedBoxes, float]:
    """Cut each box across each coordinate in turn. Return the halves, and the largest value that was seen on them.

    The halves have the axes (2, boxes, d): the lower or the upper half, its parent, and the coordinate that was cut.
    """
    count, dimension = parents.low.shape
    is_cut = np.eye(dimension, dtype=bool)
    middle = ((parents.low + parents.high) / 2)[:, None]
    parent_low = np.broadcast_to(parents.low[:, None], (count, dimension, dimension))
    parent_high = np.broadcast_to(parents.high[:, None], (count, dimension, dimension))
    low = np.array([parent_low, np.where(is_cut, middle, parent_low)])
    high = np.array([np.where(is_cut, middle, parent_high), parent_high])

    with np.errstate(all="ignore"):
        bounds, values = enclose(low.reshape(-1, dimension), high.reshape(-1, dimension))
        # A parent's bound holds on its halves too. `fmin` also takes it in place of a NaN.
        bounds = np.fmin(bounds.reshape(2, count, dimension), parents.bounds[:, None])
    largest_value = values[np.isfinite(values)].max(initial=-np.inf)
    return _BoundedBoxes(low, high, bounds), largest_value


def _best_cuts(half_bounds: np.ndarray, sides: np.ndarray, goal: float, attained: float) -> np.ndarray:
    """Return for each box the coordinate whose cut lowers the bounds (2, boxes, d) most, or else its longest side.

    Thin features need the former.
    """
    with np.errstate(all="ignore"):
        excess = np.clip(half_bounds - goal, 0, _HUGE) + _LEAST_EXCESS * abs(goal - attained)
        log_excess = np.log(excess + _TINY).sum(axis=0)
    cost = log_excess - _LENGTH_PREFERENCE * np.log2(sides + _TINY)
    return np.nan_to_num(cost).argmin(axis=1)


def bound_maximum(
    enclose: Enclose,
    low: np.ndarray,
    high: np.ndarray,
    target: TargetRule,
    batch: int,
    max_splits: float = np.inf,
) -> Maximum:
    """Halve the boxes with the highest bounds, `batch` at a time, until all bounds are below the target.

    The search also ends after `max_splits`, and once the current meter is spent.
    """
    whole_sides = high - low
    open_boxes = _BoundedBoxes(low[None], high[None], np.array([np.inf]))
    closed_bound = -np.inf  # the largest of any closed box
    attained = -np.inf
    splits = 0
    progress = Progress("proving")
    meter = current()

    while len(open_boxes) > 0 and splits < max_splits and not meter.spent:
        meter.add(_SECONDS_PER_ROUND + _SECONDS_PER_OPEN_BOX * len(open_boxes))
        highest_first = np.argpartition(-open_boxes.bounds, min(batch, len(open_boxes) - 1))
        parents = open_boxes.indexed(highest_first[:batch])
        waiting = open_boxes.indexed(highest_first[batch:])

        halves, largest_value = _halve_every_way(parents, enclose)
        attained = max(attained, largest_value)
        splits += len(parents)
        with np.errstate(all="ignore"):
            goal = target(attained, splits)

        # Each parent gives way to both halves of one cut, so the boxes still cover the whole.
        cuts = _best_cuts(halves.bounds, parents.relative_sides(whole_sides), goal, attained)
        rows = np.arange(len(parents))
        boxes = _BoundedBoxes.joined(waiting, halves.indexed(0, rows, cuts), halves.indexed(1, rows, cuts))

        is_too_small = boxes.relative_sides(whole_sides).max(axis=1) < _SMALLEST_SIDE
        is_closed = (boxes.bounds <= goal) | is_too_small
        closed_bound = max(closed_bound, boxes.bounds[is_closed].max(initial=-np.inf))
        open_boxes = boxes.indexed(~is_closed)
        progress.update(meter.share_used, f"{len(open_boxes)} boxes open")

    bound = max(closed_bound, open_boxes.bounds.max(initial=-np.inf))
    return Maximum(bound=float(bound), is_tight=len(open_boxes) == 0)
