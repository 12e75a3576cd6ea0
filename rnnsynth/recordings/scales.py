"""The time scale and the noise of a recording, and the period of its inputs.

A stretch is an array (R, 1 + size + k), whose rows have the time, the `size` measured states and the k inputs.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_CORRELATION_AT_TIME_SCALE = 0.75  # this defines the time scale
_TRIED_LAGS = 80  # at most. They are spaced geometrically, so that the cost does not grow with the time scale
_LAGS_PER_STRETCH = 3  # the largest lag fits this often into the longest stretch, so that many pairs of rows are left
_MOST_PAIRS = 5000  # of rows from one stretch. More are thinned out, to bound the cost
_MOST_STRETCHES = 200  # that give pairs, for the same reason

_DIFFERENCE_ROWS = 9  # in one divided difference, which then cancels any polynomial of degree 7
_MOST_DIFFERENCES = 5000  # more are thinned out, to bound the cost
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745  # the median of |z| for a standard normal z

_REPEATED = 0.9  # the correlation above which two stretches of an input count as the same
_FEWEST_PERIODS = 1.9  # in the record. It is just below 2, so that the only repeat may lack its last rows
_TINY = 1e-300  # keeps a constant input from being divided by zero


def _mean_squared_change(stretches: list[np.ndarray], size: int, lag: int) -> np.ndarray | None:
    """Return the mean of (y_(t+lag) - y_t)² for each state (size,), or None if no stretch is longer than the lag."""
    changes = []
    for rows in stretches:
        if len(rows) > lag:
            stride = 1 + len(rows) // _MOST_PAIRS
            changes.append((rows[lag:] - rows[:-lag])[::stride, 1 : 1 + size])
    if not changes:
        return None
    return (np.concatenate(changes) ** 2).mean(axis=0)


def time_scale_in_rows(stretches: list[np.ndarray], size: int, noise: np.ndarray) -> float:
    """Return the lag at which the fastest state's autocorrelation has fallen to 3/4.

    Let a state y be a signal with the autocorrelation ρ, plus white noise with the standard deviation σ, which `noise`
    (size,) gives. Then

        mean (y_(t+lag) - y_t)² - 2 σ² = 2 (1 - ρ(lag)) (var y - σ²).

    The result is the first lag at which that gives ρ ≤ 3/4 for some state, or else the largest lag that is tried.
    """
    variance = np.concatenate(stretches)[:, 1 : 1 + size].var(axis=0)
    signal_variance = variance - noise**2
    change_at_time_scale = 2 * (1 - _CORRELATION_AT_TIME_SCALE) * signal_variance

    longest = max(map(len, stretches))
    largest_lag = max(longest // _LAGS_PER_STRETCH, 1)
    lags = np.unique(np.geomspace(1, largest_lag, _TRIED_LAGS).astype(int))
    for lag in lags:
        change = _mean_squared_change(stretches[:_MOST_STRETCHES], size, lag)
        if change is None:
            continue
        signal_change = change - 2 * noise**2
        if (signal_change >= change_at_time_scale).any():
            return float(lag)
    return float(lags[-1])


def _windows(stretches: list[np.ndarray], width: int) -> np.ndarray:
    """Return windows (W, columns, width) of consecutive rows, spread evenly over the stretches."""
    views = [sliding_window_view(rows, width, axis=0) for rows in stretches if len(rows) >= width]
    stride = 1 + sum(map(len, views)) // _MOST_DIFFERENCES
    return np.concatenate([view[::stride] for view in views])


def _difference_weights(times: np.ndarray) -> np.ndarray:
    """Return the weights w_i ∝ 1 / Π_(j≠i) (t_i - t_j), of norm 1, for each window of times (W, width)."""
    unit_times = (times - times[:, :1]) / np.ptp(times, axis=1, keepdims=True)
    time_differences = unit_times[:, :, None] - unit_times[:, None, :]
    factors = time_differences + np.eye(times.shape[1])  # the factor for j = i is 1
    weights = 1 / factors.prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return weights


def estimate_noise(stretches: list[np.ndarray], size: int) -> np.ndarray:
    """Return the standard deviation σ (size,) of each state's noise, which is taken to be white.

    The highest divided difference Σ_i w_i y_i of a window of rows all but cancels a smooth orbit. With |w| = 1 it has
    the standard deviation of the noise. So

        σ = median |Σ_i w_i y_i| / 0.6745,

    where the median is over the windows, so that a few jumps or outliers do not count.
    """
    width = min(_DIFFERENCE_ROWS, max(map(len, stretches)))
    windows = _windows(stretches, width)
    weights = _difference_weights(windows[:, 0])
    differences = np.einsum("wsk,wk->ws", windows[:, 1 : 1 + size], weights)  # by window, state and row
    noise = np.median(np.abs(differences), axis=0) / _MEDIAN_OF_ABSOLUTE_NORMAL

    # The differences magnify an oscillation of only a few rows, but noise cannot be more than all that varies.
    deviations = np.concatenate(stretches)[:, 1 : 1 + size].std(axis=0)
    return np.minimum(noise, deviations)


def _likeness_by_lag(inputs: np.ndarray) -> np.ndarray:
    """Return how like the inputs (N, k) are to themselves, at each lag from 0 to N - 1.

    With each input u in its standard deviations from its mean, and with sums over the rows that overlap, that is

        r(lag) = 2 Σ_t u_t · u_(t+lag) / Σ_t (|u_t|² + |u_(t+lag)|²).

    It is 1 for an exact repeat, however short the overlap is.
    """
    from scipy.signal import correlate

    row_count = len(inputs)
    standardised = (inputs - inputs.mean(axis=0)) / (inputs.std(axis=0) + _TINY)
    products = sum(correlate(column, column, method="fft")[row_count - 1 :] for column in standardised.T)

    squares = (standardised**2).sum(axis=1)
    squares_of_earlier_rows = np.cumsum(squares)[::-1]
    squares_of_later_rows = np.cumsum(squares[::-1])[::-1]
    return 2 * products / (squares_of_earlier_rows + squares_of_later_rows + _TINY)


def input_period(inputs: np.ndarray) -> int | None:
    """Return the number of rows after which the inputs (N, k) repeat themselves, or None if they never do."""
    lag_count = int(len(inputs) / _FEWEST_PERIODS)
    likeness = _likeness_by_lag(inputs)[:lag_count]

    # A slow input is like itself at any small lag, so a repeat counts only after the likeness has been low.
    has_been_unlike = np.minimum.accumulate(likeness) < _REPEATED / 2
    repeating_lags = np.flatnonzero((likeness > _REPEATED) & has_been_unlike)
    if not len(repeating_lags):
        return None

    # The first such lag lies on the flank of a peak. The top is looked for up to a quarter further on.
    first = repeating_lags[0]
    last = first * 5 // 4
    return int(first + likeness[first : last + 1].argmax())
