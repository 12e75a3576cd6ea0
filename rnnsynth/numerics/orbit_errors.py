"""The error of orbits y against true or recorded ones x, in units of a scale s: e = |y - x| / s.

A failed orbit holds NaN, and its error is infinite. NaN in x marks a value that was not recorded, which does not count.
With s the standard deviation of x, the RMS of e is the normalised RMS error of Jaeger & Haas (2004).
"""

import numpy as np

Axes = int | tuple[int, ...] | None


def deviations(orbits: np.ndarray, true: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
    """e, entry by entry. It is 0 where nothing was recorded."""
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(np.abs(orbits - true) / scale, nan=np.inf, posinf=np.inf)
    return np.where(np.isnan(true), 0.0, errors)


def rms_error(orbits: np.ndarray, true: np.ndarray, scale: np.ndarray | float = 1.0, axis: Axes = None) -> np.ndarray:
    """The root of the mean of e² over those axes, or over all; NaN if nothing was recorded along them."""
    with np.errstate(all="ignore"):
        return np.sqrt((deviations(orbits, true, scale) ** 2).sum(axis) / (~np.isnan(true)).sum(axis))


def last_time_within(times: np.ndarray, errors: np.ndarray, limit: float) -> np.ndarray:
    """For errors (..., T): the last time before they pass the limit, or the first time if they begin beyond it."""
    return times[np.maximum(np.cumprod(errors <= limit, axis=-1).sum(axis=-1) - 1, 0)]


def fit_percent(predicted: np.ndarray, recorded: np.ndarray) -> np.ndarray:
    """100 (1 - ‖y - ŷ‖ / ‖y - mean y‖) for each column, over its filled cells. The mean would score 0."""
    known = np.isfinite(recorded)
    with np.errstate(all="ignore"):
        mean = np.where(known, recorded, 0).sum(axis=0) / known.sum(axis=0)
        misfit, spread = (np.linalg.norm(np.where(known, recorded - each, 0), axis=0) for each in (predicted, mean))
        return 100 * (1 - misfit / spread)
