"""The error of orbits y against true or recorded ones x, in units of a scale s: e = |y - x| / s.

A failed orbit holds NaN, and its error is infinite. NaN in x marks a value that was not recorded, which does not count.
With s the standard deviation of x, the RMS of e is the normalised RMS error of Jaeger & Haas (2004).
"""

import numpy as np

Axes = int | tuple[int, ...] | None


def deviations(orbits: np.ndarray, true: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
    """Return e, entry by entry. It is 0 where nothing was recorded."""
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(np.abs(orbits - true) / scale, nan=np.inf, posinf=np.inf)
    return np.where(np.isnan(true), 0.0, errors)


def rms_error(orbits: np.ndarray, true: np.ndarray, scale: np.ndarray | float = 1.0, axis: Axes = None) -> np.ndarray:
    """Return the root of the mean of e² over those axes, or over all. It is NaN if nothing was recorded along them."""
    with np.errstate(all="ignore"):
        sum_of_squares = (deviations(orbits, true, scale) ** 2).sum(axis)
        recorded_count = (~np.isnan(true)).sum(axis)
        return np.sqrt(sum_of_squares / recorded_count)


def last_time_within(times: np.ndarray, errors: np.ndarray, limit: float) -> np.ndarray:
    """Return the last time before the errors (..., T) pass the limit, or the first time if they begin beyond it."""
    within_so_far = np.cumprod(errors <= limit, axis=-1)
    last_row = np.maximum(within_so_far.sum(axis=-1) - 1, 0)
    return times[last_row]


def fit_percent(predicted: np.ndarray, recorded: np.ndarray) -> np.ndarray:
    """Return 100 (1 - ‖y - ŷ‖ / ‖y - mean y‖) for each column, over its filled cells. The mean would score 0.

    A constant column gets NaN. Its computed spread would be nothing but the rounding of its mean.
    """
    is_filled = np.isfinite(recorded)
    with np.errstate(all="ignore"):
        mean = np.where(is_filled, recorded, 0).sum(axis=0) / is_filled.sum(axis=0)
        misfit = np.linalg.norm(np.where(is_filled, recorded - predicted, 0), axis=0)
        spread = np.linalg.norm(np.where(is_filled, recorded - mean, 0), axis=0)
        lowest = np.where(is_filled, recorded, np.inf).min(axis=0, initial=np.inf)
        highest = np.where(is_filled, recorded, -np.inf).max(axis=0, initial=-np.inf)
        return np.where(highest > lowest, 100 * (1 - misfit / spread), np.nan)
