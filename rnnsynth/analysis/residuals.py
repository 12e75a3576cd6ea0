"""The checks that an engineer makes of a free run (Ljung 1999, sections 6.4 and 16.6).

The residual is the recording minus the run. One that is correlated with past inputs shows dynamics that the model
lacks. One that is correlated only with itself shows a disturbance that is not white, which no free run can predict.

There are N rows, p measured states, k inputs, L lags and F frequencies.
"""

from dataclasses import dataclass

import numpy as np

LAGS = 25  # rows, to either side
_ROWS_PER_LAG = 4  # at least. A short run gets fewer lags, so that most of its rows still overlap at each
_FEWEST_ROWS = 8  # which give two lags
_QUANTILE = 2.58  # standard errors, within which 99% of the correlations of unrelated signals fall
_WINDOWS = 8  # each of Welch's windows is the rows over this. More of them give less noise, and coarser frequencies
_SHORTEST_WINDOW = 4  # rows
_LONGEST_WINDOW = 2048
_EXCITED = 1e-3  # of the inputs' largest power. Below it, their response is lost in leakage and noise


def _standardised(values: np.ndarray) -> np.ndarray:
    """Return the columns with mean 0 and variance 1. A constant one becomes 0, whatever rounding does to its mean."""
    varies = np.ptp(values, axis=0) > 0
    spreads = np.where(varies, values.std(axis=0), 1.0)
    return np.where(varies, values - values.mean(axis=0), 0.0) / spreads


def correlations(later: np.ndarray, earlier: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the correlation (L, a, b) of each column of `later` (N, a) at row i + lag with `earlier` (N, b) at i."""
    later = _standardised(later)
    earlier = _standardised(earlier)
    count = len(later)

    sums = []
    for lag in lags:
        # The rows i for which i + lag is a row too.
        first = max(-lag, 0)
        end = count - max(lag, 0)
        sums.append(later[first + lag : end + lag].T @ earlier[first:end])
    return np.array(sums) / count


def _autocorrelations(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the correlation (L, columns) of each column with itself."""
    return np.diagonal(correlations(values, values, lags), axis1=1, axis2=2)


def _chance_limits(residual: np.ndarray, inputs: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the 99% limits (p, k) of the correlation between residuals and inputs that are unrelated.

    By Bartlett's formula, its variance is Σ ρ_residual(lag) ρ_input(lag) / N, with the autocorrelations ρ. The sum is
    taken as at least 1, which is its value for a white residual.
    """
    sums = _autocorrelations(residual, lags).T @ _autocorrelations(inputs, lags)
    return _QUANTILE * np.sqrt(np.maximum(sums, 1) / len(residual))


def frequency_response(outputs: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies (F,) above 0 in cycles a row, and the response H = S_yu S_uu⁻¹ (F, p, k).

    The S are Welch's cross spectra of the outputs y (N, p) and the inputs u (N, k). H is NaN at the frequencies that an
    input does not excite.
    """
    from scipy.signal import csd

    # S_uu is singular unless it is a mean over more windows than there are inputs.
    window_count = max(_WINDOWS, 2 * inputs.shape[1])
    window = int(np.clip(len(inputs) // window_count, _SHORTEST_WINDOW, _LONGEST_WINDOW))
    spreads = inputs.std(axis=0) + 1e-300
    scaled = _standardised(inputs)

    frequencies, S_uu = csd(scaled[:, None], scaled[:, :, None], nperseg=window, axis=0)
    _, S_yu = csd(scaled[:, None], outputs[:, :, None], nperseg=window, axis=0)
    response = S_yu @ np.linalg.pinv(S_uu) / spreads

    input_power = np.diagonal(S_uu, axis1=1, axis2=2).real
    is_excited = input_power[:, None] > _EXCITED * input_power.max(axis=0)
    response = np.where(is_excited, response, np.nan)
    return frequencies[1:], response[1:]


@dataclass(frozen=True)
class Residuals:
    """The statistics of one free run's residual, on evenly spaced rows."""

    step: float
    lags: np.ndarray  # (L,), in rows, from below 0 to above it
    autocorrelation: np.ndarray  # (L, p)
    white_limit: float  # within which 99% of a white residual's would lie
    with_inputs: np.ndarray  # (L, p, k): the correlations. At a positive lag the input comes first
    input_limits: np.ndarray  # (p, k), within which 99% of those would lie by chance
    frequencies: np.ndarray  # (F,), in cycles per unit of time
    responses: dict[str, np.ndarray]  # (F, p, k), for `recording` and `network`, each by the same estimate

    @staticmethod
    def of(rows: np.ndarray, predicted: np.ndarray) -> "Residuals | None":
        """Compare rows of time, states and inputs with the run (N, p). Return None if it failed or is too short."""
        if len(rows) < _FEWEST_ROWS or not np.isfinite(predicted).all():
            return None

        p = predicted.shape[1]
        times = rows[:, 0]
        even_times, step = np.linspace(times[0], times[-1], len(rows), retstep=True)
        columns = (*predicted.T, *rows[:, 1:].T)
        resampled = np.column_stack([np.interp(even_times, times, column) for column in columns])
        run, recorded, inputs = np.hsplit(resampled, [p, 2 * p])

        frequencies = np.zeros(0)
        responses = {}
        if inputs.size:
            _, responses["recording"] = frequency_response(recorded, inputs)
            cycles_per_row, responses["network"] = frequency_response(run, inputs)
            frequencies = cycles_per_row / step

        residual = recorded - run
        longest_lag = min(LAGS, len(rows) // _ROWS_PER_LAG)
        lags = np.arange(-longest_lag, longest_lag + 1)
        return Residuals(
            step=float(step),
            lags=lags,
            autocorrelation=_autocorrelations(residual, lags),
            white_limit=_QUANTILE / np.sqrt(len(rows)),
            with_inputs=correlations(residual, inputs, lags),
            input_limits=_chance_limits(residual, inputs, lags),
            frequencies=frequencies,
            responses=responses,
        )
