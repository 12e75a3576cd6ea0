"""Autoregression with inputs (ARX), by least squares (Ljung 1999, section 7.3):

    y_t = Σ_(i=1..order) (A_i y_(t-i) + B_i u_(t-i)) + B_0 u_t + c + e_t

It predicts one row ahead, so it needs no iteration and no stable plant, and feedback does not mislead it. With a high
order it also models any disturbance. An input's dead time is taken out beforehand, by shifting that input.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.numerics.linear.models import DiscreteModel, with_ones
from rnnsynth.numerics.ridge import ridge_path

_RIDGE = 1e-8  # of a column's size. It only keeps a record without noise from making the regression singular
_MOST_CELLS = 4_000_000  # of one regression, which then takes a tenth of a second. More rows are thinned out
# An input's first coefficients count as zero unless they lower the squared misfit by this many times the innovation's
# variance. Chance does that to one coefficient in about 16,000.
_SIGNIFICANT = 16.0


@dataclass(frozen=True)
class Series:
    """Evenly spaced rows without a gap."""

    outputs: np.ndarray  # (R, p)
    inputs: np.ndarray  # (R, k)
    fitted: np.ndarray  # (R,): true for a row whose outputs a regression may aim at

    def delayed(self, dead_times: np.ndarray) -> "Series":
        """Return the series with each input shifted by its dead time (k,), without the rows that lack one."""
        first = int(dead_times.max(initial=0))
        return Series(self.outputs[first:], shifted(self.inputs, dead_times)[first:], self.fitted[first:])


def shifted(inputs: np.ndarray, dead_times: np.ndarray) -> np.ndarray:
    """Return the inputs (..., R, k) as they were that many rows before. Each one's first value stands for its past."""
    sources = np.arange(inputs.shape[-2])[:, None] - dead_times
    return inputs[..., np.maximum(sources, 0), np.arange(len(dead_times))]


@dataclass(frozen=True)
class Rows:
    """The rows of a regression, each with what came before it."""

    past_outputs: np.ndarray  # (N, lags, p), the latest first
    past_inputs: np.ndarray  # (N, lags, k)
    outputs: np.ndarray  # (N, p)
    inputs: np.ndarray  # (N, k)

    @staticmethod
    def of(series: list[Series], lags: int) -> "Rows":
        """Gather the fitted rows that have at least `lags` rows before them."""
        outputs = np.concatenate([part.outputs for part in series])
        inputs = np.concatenate([part.inputs for part in series])
        is_usable = np.concatenate([part.fitted & (np.arange(len(part.fitted)) >= lags) for part in series])
        now = np.flatnonzero(is_usable)
        most = _MOST_CELLS // ((lags + 1) * (outputs.shape[1] + inputs.shape[1]))
        if len(now) > most:
            now = now[np.linspace(0, len(now) - 1, most).astype(int)]
        before = now[:, None] - np.arange(1, lags + 1)
        return Rows(outputs[before], inputs[before], outputs[now], inputs[now])

    def __len__(self) -> int:
        return len(self.outputs)

    @property
    def past(self) -> np.ndarray:
        """The past of each row as one vector (N, lags (p + k)): (y, u) of the row before, and so on backwards."""
        return np.concatenate([self.past_outputs, self.past_inputs], axis=2).reshape(len(self), -1)


def regression(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the M (outputs, columns) with design Mᵀ ≈ targets, for columns of a size of about 1."""
    return next(ridge_path(design, targets, [_RIDGE * np.sqrt(len(design))])).T


@dataclass(frozen=True)
class Arx:
    on_past: np.ndarray  # (p, order, p + k): (A_i, B_i) for each lag
    on_present: np.ndarray  # (p, k + 1): (B_0, c)
    noise: np.ndarray  # (p,): the variance of each innovation
    has_direct_term: bool  # if not, B_0 is zero

    @staticmethod
    def fitted(rows: Rows, has_direct_term: bool) -> "Arx":
        """Fit the model whose order is the rows' number of lags."""
        _, order, p = rows.past_outputs.shape
        past = rows.past
        design = np.hstack([past, present_columns(rows, has_direct_term)])
        coefficients = regression(design, rows.outputs)
        noise = np.mean((rows.outputs - design @ coefficients.T) ** 2, axis=0)
        on_past, on_present = np.hsplit(coefficients, [past.shape[1]])
        return Arx(on_past.reshape(p, order, -1), on_present, noise, has_direct_term)

    def state_space(self) -> DiscreteModel:
        """Return the observer canonical form. Block i of its state is what the past adds to y at i rows ahead."""
        p, order, _ = self.on_past.shape
        by_lag = self.on_past.swapaxes(0, 1).reshape(order * p, -1)
        on_outputs, on_inputs = np.hsplit(by_lag, [p])
        C = np.eye(p, order * p)
        shift = np.eye(order * p, k=p)
        A = shift + on_outputs @ C
        B = np.pad(on_inputs, ((0, 0), (0, 1))) + on_outputs @ self.on_present
        return DiscreteModel(A, B, C, self.on_present, on_outputs, self.noise)

    def state_from_past(self) -> np.ndarray:
        """Return the matrix (order p, order (p + k)) from `Rows.past` to the state of that form."""
        p, order, _ = self.on_past.shape
        blocks = [np.pad(self.on_past[:, ahead:], ((0, 0), (0, ahead), (0, 0))) for ahead in range(order)]
        return np.reshape(blocks, (order * p, -1))


def present_columns(rows: Rows, has_direct_term: bool) -> np.ndarray:
    """Return (u_t, 1) for each row. Without a direct term u_t is replaced by 0, which gets no coefficient."""
    if has_direct_term:
        return with_ones(rows.inputs)
    return with_ones(np.zeros_like(rows.inputs))


def find_dead_times(series: list[Series], order: int, longest: int) -> np.ndarray:
    """Return each input's dead time (k,) in rows, up to `longest`, for a model without a direct term.

    Each input in turn has its window of `order` coefficients moved through all lags. Its dead time is the latest place
    at which the window predicts as well as at the best one, to within chance.
    """
    rows = Rows.of(series, longest + order)
    count, lags, k = rows.past_inputs.shape
    p = rows.outputs.shape[1]

    # The triangular factor of all columns stands in for them, and has far fewer rows.
    own_past = with_ones(rows.past_outputs[:, :order].reshape(count, -1))
    input_past = rows.past_inputs.swapaxes(1, 2).reshape(count, -1)
    factor = np.linalg.qr(np.hstack([own_past, input_past, rows.outputs]), mode="r")
    own_past, input_past, outputs = np.hsplit(factor, [own_past.shape[1], -p])

    def misfit(dead_times: np.ndarray) -> float:
        """Return -2 log(likelihood), up to a constant."""
        windows = (lags * np.arange(k) + dead_times)[:, None] + np.arange(order)
        design = np.hstack([own_past, input_past[:, windows.ravel()]])
        squares = np.sum((outputs - design @ regression(design, outputs).T) ** 2, axis=0)
        return count * float(np.log(squares + count * _RIDGE**2).sum())

    dead_times = np.zeros(k, int)
    for column in 2 * list(range(k)):  # in the second round, the other inputs are in their places
        trials = np.tile(dead_times, (longest + 1, 1))
        trials[:, column] = np.arange(longest + 1)
        misfits = np.array([misfit(trial) for trial in trials])
        as_good = np.flatnonzero(misfits <= misfits.min() + _SIGNIFICANT)
        has_effect = len(as_good) < len(trials) / 2
        dead_times[column] = as_good[-1] if has_effect else 0
    return dead_times
