"""Branch and bound: an upper bound of a function over a box, from upper bounds over its pieces."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rnnsynth.meter import current
from rnnsynth.progress import Progress

_SECONDS_PER_ROUND, _SECONDS_PER_OPEN_BOX = 5e-4, 1e-7  # of the bookkeeping. `enclose` counts its own work

# (low, high) of shape (boxes, d) -> for each box a proved upper bound, and a value that the function about attains.
Enclose = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Maximum:
    bound: float  # always a true upper bound, perhaps inf
    tight: bool  # whether it came down to the target


def bound_maximum(
    enclose: Enclose,
    low: np.ndarray,
    high: np.ndarray,
    target: Callable[[float, int], float],
    batch: int,
    max_splits: float = np.inf,
) -> Maximum:
    """Halve the boxes with the highest bounds until all are below `target(attained, splits so far)`.

    The target and the choice of splits decide only how tight the result is: the pieces always cover the box.
    The search also ends once the current meter is spent.
    """
    dimension, whole = len(low), high - low
    lows, highs, bounds = low[None], high[None], np.array([np.inf])
    attained, settled, splits = -np.inf, -np.inf, 0
    progress = Progress("proving")
    meter = current()
    while len(bounds) and splits < max_splits and not meter.spent:
        meter.add(_SECONDS_PER_ROUND + _SECONDS_PER_OPEN_BOX * len(bounds))
        order = np.argpartition(-bounds, min(batch, len(bounds) - 1))
        top, rest = order[:batch], order[batch:]
        # Axes: which half, which box, along which coordinate it is cut, coordinate.
        cut, middle = np.eye(dimension, dtype=bool), ((lows[top] + highs[top]) / 2)[:, None]
        below, above = np.broadcast_arrays(lows[top][:, None], highs[top][:, None], cut)[:2]
        new_lows, new_highs = (
            np.array([below, np.where(cut, middle, below)]),
            np.array([np.where(cut, middle, above), above]),
        )
        with np.errstate(all="ignore"):
            found, values = enclose(new_lows.reshape(-1, dimension), new_highs.reshape(-1, dimension))
            found = np.fmin(found.reshape(2, len(top), dimension), bounds[top][:, None])
            attained, splits = max(attained, values[np.isfinite(values)].max(initial=-np.inf)), splits + len(top)
            goal = target(attained, splits)
            # Take the cut that lowers the bounds most, or else the longest side. Thin features need the former.
            excess = np.log(np.clip(found - goal, 0, 1e300) + 0.1 * abs(goal - attained) + 1e-300).sum(axis=0)
        widths = (highs[top] - lows[top]) / whole
        along = np.nan_to_num(excess - 0.03 * np.log2(widths + 1e-300)).argmin(axis=1)
        rows = np.arange(len(top))
        lows = np.concatenate([lows[rest], *new_lows[:, rows, along]])
        highs = np.concatenate([highs[rest], *new_highs[:, rows, along]])
        bounds = np.concatenate([bounds[rest], *found[:, rows, along]])
        done = (bounds <= goal) | (((highs - lows) / whole).max(axis=1) < 1e-13)
        settled = max(settled, bounds[done].max(initial=-np.inf))
        lows, highs, bounds = lows[~done], highs[~done], bounds[~done]
        progress.update(meter.share_used, f"{len(bounds)} boxes open")
    return Maximum(float(max(settled, bounds.max(initial=-np.inf))), not len(bounds))
