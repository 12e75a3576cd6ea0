"""Rates along a recording, from local polynomials. They are a clean recording's samples, and a noisy one's start."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

# (rows in the window, degree): from near interpolation to heavy smoothing.
_WINDOWS = (
    (21, 16),
    (17, 14),
    (13, 11),
    (11, 9),
    (9, 7),
    (7, 5),
    (5, 3),
    (9, 4),
    (13, 6),
    (13, 4),
    (19, 6),
    (19, 4),
    (29, 4),
    (45, 4),
    (71, 4),
    (111, 4),
)
_MAX_POINTS = 6000


@dataclass(frozen=True)
class Slopes:
    points: np.ndarray  # smoothed states, and the inputs
    rates: np.ndarray
    doubt: np.ndarray  # how much each rate changes with a lower degree


class _Rows:
    def __init__(self, stretches: list[np.ndarray], size: int, count: int) -> None:
        lengths = np.array(list(map(len, stretches)))
        self.table, self.size = np.concatenate(stretches), size
        self.rows = np.unique(np.linspace(0, len(self.table) - 1, count).round().astype(int))
        self.first = np.repeat(np.cumsum(lengths) - lengths, lengths)[self.rows]
        self.length = np.repeat(lengths, lengths)[self.rows]

    def fit(self, window: int, degree: int, leave_out: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Values and slopes at the rows, each from the window of its own stretch that is centred best."""
        values, slopes = np.empty((2, len(self.rows), self.size))
        for width in np.unique(np.minimum(self.length, window)):
            group = np.minimum(self.length, window) == width
            rows, order = self.rows[group], max(1, min(degree, width - 2))
            start = np.clip(rows - width // 2, self.first[group], self.first[group] + self.length[group] - width)
            index = start[:, None] + np.arange(width)
            times, span = (
                self.table[index, 0] - self.table[start, :1],
                np.ptp(self.table[index, 0], axis=1, keepdims=True),
            )
            own = self.table[rows, None, 1 : 1 + self.size]
            used = ((index != rows[:, None]) | (not leave_out) | (width < 3))[:, :, None]
            design = chebyshev.chebvander(2 * times / span - 1, order)
            coefficients = np.linalg.pinv(design * used, 1e-11) @ ((self.table[index, 1 : 1 + self.size] - own) * used)
            here = design[index == rows[:, None]][:, None]
            values[group] = (own + here @ coefficients)[:, 0]
            slopes[group] = (here[:, :, :-1] @ chebyshev.chebder(coefficients, axis=1))[:, 0] * 2 / span
        return values, slopes


def choose_window(stretches: list[np.ndarray], size: int) -> tuple[int, int]:
    """The window that best predicts a row that it is not shown."""
    rows = _Rows(stretches, size, 1000)
    truth = rows.table[rows.rows, 1 : 1 + size]

    def score(window: tuple[int, int]) -> float:
        errors = np.abs(rows.fit(*window, leave_out=True)[0] - truth)
        return float(np.log(np.sqrt(errors).mean(axis=0) + 1e-150).sum())

    return min(_WINDOWS, key=score)


def estimate_slopes(stretches: list[np.ndarray], size: int, window: tuple[int, int]) -> Slopes:
    rows = _Rows(stretches, size, _MAX_POINTS)
    values, rates = rows.fit(*window)
    other = rows.fit(max(window[0] - 2, 3), max(window[1] - 2, 1))[1]
    return Slopes(np.hstack([values, rows.table[rows.rows, 1 + size :]]), rates, np.abs(rates - other))
