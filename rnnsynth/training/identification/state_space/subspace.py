"""Linear models of an undriven record by subspace identification (Van Overschee & De Moor 1994), as starts."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rnnsynth.numerics.ridge import Ridge

_MOST_WINDOWS, _MOST_COLUMNS = 6000, 300  # of the regression, which then takes under a second
_WINDOWS_PER_COLUMN = 4  # with fewer, the regression fits the noise
_RIDGE = 1e-5  # of a column's size: it only keeps a record without noise from making the regression singular
_FASTEST = 0.1  # what a mode keeps over one row. One that keeps less, or changes sign, has no smooth counterpart


def _regressed(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The M with x M ≈ y."""
    return Ridge(x, _RIDGE * np.sqrt(len(x) + 1)).solve(y)


def _evenly(rows: np.ndarray, step: float) -> np.ndarray:
    times = np.arange(rows[0, 0], rows[-1, 0] + 1e-6 * step, step)
    return np.column_stack([np.interp(times, rows[:, 0], column) for column in rows[:, 1:].T])


def _continuous(discrete: np.ndarray, step: float) -> np.ndarray:
    """From x⁺ = A x + g to x' = F x + h, with modes that grow held level: both as (n, n + 1)."""
    n = len(discrete)
    values, modes = np.linalg.eig(discrete[:, :n] + 1e-9 * np.diag(np.arange(n)))
    sizes = np.clip(np.abs(values), _FASTEST, 1 - 1e-6)
    rates = np.log(np.where((values.imag == 0) & (values.real < 0), _FASTEST, sizes)) + 1j * np.angle(values) * (
        values.imag != 0
    )
    inverse = np.linalg.pinv(modes)
    F, H = modes * rates @ inverse, modes * (rates / np.expm1(rates)) @ inverse @ discrete[:, n:]
    return np.hstack([F, H]).real / step


@dataclass(frozen=True)
class Subspace:
    """At N times and one row later: the measured states, then the hidden ones by falling importance."""

    states: np.ndarray  # (2, N, most)
    size: int  # the measured ones
    step: float

    @staticmethod
    def of(stretches: list[np.ndarray], step: float, depth: int) -> "Subspace":
        """From rows of time and measured states, with a past and a future of up to `depth` rows.

        A hidden state is what the past says about the future beyond the present measurement.
        """
        tables, size = [_evenly(rows, step) for rows in stretches], stretches[0].shape[1] - 1
        while depth > 1 and (
            sum(max(len(table) - 2 * depth, 0) for table in tables) < _WINDOWS_PER_COLUMN * depth * size
            or depth * size > _MOST_COLUMNS
        ):
            depth -= 1
        length = 2 * depth + (depth > 1)
        stride = 1 + sum(map(len, tables)) // _MOST_WINDOWS
        views = [sliding_window_view(table, length, axis=0)[::stride] for table in tables if len(table) >= length]
        windows = np.concatenate([np.empty((0, size, length)), *views])
        states, ones = windows[:, :, depth - 1 : depth + 1].transpose(2, 0, 1), np.ones((len(windows), 1))
        if depth > 1:
            past = np.array([windows[:, :, shift : shift + depth].reshape(len(windows), -1) for shift in (0, 1)])
            ahead = windows[:, :, depth:-1].reshape(len(windows), -1)
            expected = past @ _regressed(np.hstack([past[0], ones]), ahead)[:-1]
            present = np.concatenate([states, [ones, ones]], axis=2)
            news = expected - present @ _regressed(present[0], expected[0])
            _, sizes, axes = np.linalg.svd(news[0], full_matrices=False)
            real = sizes > 1e-7 * np.sqrt(len(windows))
            states = np.concatenate([states, news @ axes[real].T / sizes[real] * np.sqrt(len(windows))], axis=2)
        return Subspace(states, size, step)

    @property
    def orders(self) -> range:
        return range(self.size, self.states.shape[2] + 1)

    def model(self, order: int) -> np.ndarray:
        """L, of shape (order, order + 1)."""
        before, after = self.states[:, :, :order]
        return _continuous(_regressed(np.column_stack([before, np.ones(len(before))]), after).T, self.step)
