"""Rates along a recording, from local polynomials. They are a clean recording's samples, and a noisy one's start.

Around the row i, a polynomial p is fitted by least squares to a window of rows j of the same stretch:

    minimise Σ_j |p(t_j) - (x_j - x_i)|².

The smoothed state is then x_i + p(t_i), and its rate is p'(t_i). This is the filter of Savitzky and Golay (1964), for
rows that need not be evenly spaced. A stretch is an array (R, 1 + size + k), whose rows have the time, the `size`
states and the k inputs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev


class PolynomialWindow(NamedTuple):
    """The extent of one local fit."""

    width: int  # in rows
    degree: int


# From near interpolation to heavy smoothing.
_WINDOWS = (
    PolynomialWindow(width=21, degree=16),
    PolynomialWindow(width=17, degree=14),
    PolynomialWindow(width=13, degree=11),
    PolynomialWindow(width=11, degree=9),
    PolynomialWindow(width=9, degree=7),
    PolynomialWindow(width=7, degree=5),
    PolynomialWindow(width=5, degree=3),
    PolynomialWindow(width=9, degree=4),
    PolynomialWindow(width=13, degree=6),
    PolynomialWindow(width=13, degree=4),
    PolynomialWindow(width=19, degree=6),
    PolynomialWindow(width=19, degree=4),
    PolynomialWindow(width=29, degree=4),
    PolynomialWindow(width=45, degree=4),
    PolynomialWindow(width=71, degree=4),
    PolynomialWindow(width=111, degree=4),
)
_MOST_POINTS = 6000  # at which rates are estimated. This bounds the cost here, and that of the regression on them
_MOST_SCORED_POINTS = 1000  # at which each window is tried. They are fewer, since there are many windows
_SINGULAR = 1e-11  # of a fit's largest singular value. Smaller ones are dropped, as where rows crowd together in time
_TINY = 1e-150  # keeps the logarithm of an exact prediction's error finite


@dataclass(frozen=True)
class RateEstimates:
    """The estimates at N of a recording's rows."""

    points: np.ndarray  # (N, size + k): the smoothed states, and the inputs
    rates: np.ndarray  # (N, size)
    doubt: np.ndarray  # (N, size): how much each rate changes with a lower degree


class _LocalPolynomials:
    """Fits a polynomial around each of up to `count` rows, which are spread evenly over the stretches."""

    def __init__(self, stretches: list[np.ndarray], size: int, count: int) -> None:
        table = np.concatenate(stretches)
        self.times = table[:, 0]
        self.states = table[:, 1 : 1 + size]
        self.inputs = table[:, 1 + size :]
        self.rows = np.unique(np.linspace(0, len(table) - 1, count).round().astype(int))

        # For each of those rows, where its stretch starts in the table, and how long it is.
        lengths = np.array([len(stretch) for stretch in stretches])
        starts = np.cumsum(lengths) - lengths
        self.stretch_starts = np.repeat(starts, lengths)[self.rows]
        self.stretch_lengths = np.repeat(lengths, lengths)[self.rows]

    def fit(self, window: PolynomialWindow, leave_out: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the smoothed states (N, size) and their rates (N, size) at the rows.

        With `leave_out`, no fit is shown the row that it is for. A short stretch narrows the window, and may lower the
        degree, so that the other rows still determine the polynomial.
        """
        shape = (len(self.rows), self.states.shape[1])
        smoothed = np.empty(shape)
        rates = np.empty(shape)
        widths = np.minimum(self.stretch_lengths, window.width)
        for width in np.unique(widths):
            group = widths == width
            degree = max(1, min(window.degree, width - 2))
            can_spare_a_row = width >= 3
            smoothed[group], rates[group] = self._fit_group(group, width, degree, leave_out and can_spare_a_row)
        return smoothed, rates

    def _window_rows(self, group: np.ndarray, width: int) -> np.ndarray:
        """Return the rows (G, width) of each window: the one within the row's stretch that is centred best."""
        earliest_starts = self.stretch_starts[group]
        latest_starts = earliest_starts + self.stretch_lengths[group] - width
        starts = np.clip(self.rows[group] - width // 2, earliest_starts, latest_starts)
        return starts[:, None] + np.arange(width)

    def _fit_group(self, group: np.ndarray, width: int, degree: int, leave_out: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the smoothed states (G, size) and their rates at the G rows that the mask `group` (N,) picks.

        The polynomial is p(t) = Σ_m c_m T_m(s), with Chebyshev's polynomials T_m, in which a high degree stays well
        conditioned. s = 2 (t - t_first) / span - 1 runs from -1 to 1 over the window.
        """
        rows = self.rows[group]
        window_rows = self._window_rows(group, width)
        is_centre = window_rows == rows[:, None]
        is_used = ~is_centre if leave_out else np.ones_like(is_centre)

        times = self.times[window_rows]
        spans = np.ptp(times, axis=1, keepdims=True)
        s = 2 * (times - times[:, :1]) / spans - 1
        design = chebyshev.chebvander(s, degree)  # (G, width, degree + 1)

        centre_states = self.states[rows, None]  # (G, 1, size)
        targets = (self.states[window_rows] - centre_states) * is_used[:, :, None]
        coefficients = np.linalg.pinv(design * is_used[:, :, None], _SINGULAR) @ targets  # (G, degree + 1, size)

        basis_at_centre = design[is_centre][:, None]  # (G, 1, degree + 1)
        smoothed = centre_states + basis_at_centre @ coefficients
        rates_in_s = basis_at_centre[:, :, :-1] @ chebyshev.chebder(coefficients, axis=1)
        return smoothed[:, 0], rates_in_s[:, 0] * 2 / spans


def choose_window(stretches: list[np.ndarray], size: int) -> PolynomialWindow:
    """Return the window that best predicts a row that it is not shown.

    The score is Σ_states log mean_rows √|error|. The root keeps a few large errors from deciding, and the logarithm
    makes the states' units irrelevant.
    """
    polynomials = _LocalPolynomials(stretches, size, _MOST_SCORED_POINTS)
    recorded = polynomials.states[polynomials.rows]

    def score(window: PolynomialWindow) -> float:
        predicted, _ = polynomials.fit(window, leave_out=True)
        typical_errors = np.sqrt(np.abs(predicted - recorded)).mean(axis=0)
        return float(np.log(typical_errors + _TINY).sum())

    return min(_WINDOWS, key=score)


def estimate_rates(stretches: list[np.ndarray], size: int, window: PolynomialWindow) -> RateEstimates:
    """Return the smoothed states and their rates. A second fit, with two rows and two degrees less, gives the doubt."""
    polynomials = _LocalPolynomials(stretches, size, _MOST_POINTS)
    smoothed, rates = polynomials.fit(window)

    smaller_window = PolynomialWindow(width=max(window.width - 2, 3), degree=max(window.degree - 2, 1))
    _, rougher_rates = polynomials.fit(smaller_window)

    points = np.hstack([smoothed, polynomials.inputs[polynomials.rows]])
    return RateEstimates(points=points, rates=rates, doubt=np.abs(rates - rougher_rates))
