"""Linear models of any order by subspace identification (Van Overschee & De Moor 1994), as starts for the descent."""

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
    """From x⁺ = A x + G (u, 1) to x' = F x + H (u, 1), with modes that grow held level: both as (n, d)."""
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
    inputs: np.ndarray  # (N, k)
    step: float
    drifting: np.ndarray  # (p,), true where `states` holds a measured state's rate in its place

    @staticmethod
    def of(stretches: list[np.ndarray], drifting: np.ndarray, step: float, depth: int) -> "Subspace":
        """From rows of time, measured states and inputs, with a past and a future of up to `depth` rows.

        A hidden state is what the past says about the future beyond the present measurement.
        """
        tables, columns = [_evenly(rows, step) for rows in stretches], np.flatnonzero(drifting)
        size, variables = len(drifting), tables[0].shape[1]
        for table in (table for table in tables if len(table) > 1):
            table[:, columns] = np.gradient(table[:, columns], step, axis=0)
        while depth > 1 and (
            sum(max(len(table) - 2 * depth, 0) for table in tables) < _WINDOWS_PER_COLUMN * depth * variables
            or depth * variables > _MOST_COLUMNS
        ):
            depth -= 1
        length = 2 * depth + (depth > 1)
        stride = 1 + sum(map(len, tables)) // _MOST_WINDOWS
        views = [sliding_window_view(table, length, axis=0)[::stride] for table in tables if len(table) >= length]
        windows = np.concatenate([np.empty((0, variables, length)), *views])
        now, ones = windows[:, :, depth - 1 : depth + 1].transpose(2, 0, 1), np.ones((len(windows), 1))
        states = now[:, :, :size]
        if depth > 1:
            past = np.array([windows[:, :, shift : shift + depth].reshape(len(windows), -1) for shift in (0, 1)])
            ahead, to_come = np.split(windows[:, :, depth:-1], [size], axis=1)
            known = np.hstack([past[0], to_come.reshape(len(windows), -1), ones])
            expected = past @ _regressed(known, ahead.reshape(len(windows), -1))[: past.shape[2]]
            present = np.concatenate([states, [ones, ones]], axis=2)
            news = expected - present @ _regressed(present[0], expected[0])
            _, sizes, axes = np.linalg.svd(news[0], full_matrices=False)
            real = sizes > 1e-7 * np.sqrt(len(windows))
            states = np.concatenate([states, news @ axes[real].T / sizes[real] * np.sqrt(len(windows))], axis=2)
        return Subspace(states, now[:, :, size:].mean(axis=0), step, drifting)

    @property
    def orders(self) -> range:
        return range(len(self.drifting) + self.drifting.sum(), self.states.shape[2] + self.drifting.sum() + 1)

    def model(self, order: int) -> np.ndarray:
        """L, of shape (order, order + k + 1). The rates of drifting states come last among the hidden ones."""
        columns = np.flatnonzero(self.drifting)
        own = order - len(columns)
        before, after = self.states[:, :, :own]
        regressors = np.column_stack([before, self.inputs, np.ones(len(before))])
        L, places = np.zeros((order, order + self.inputs.shape[1] + 1)), np.arange(own)
        places[columns], L[columns, range(own, order)] = range(own, order), 1.0
        L[np.ix_(places, [*places, *range(order, L.shape[1])])] = _continuous(
            _regressed(regressors, after).T, self.step
        )
        return L
