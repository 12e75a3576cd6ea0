"""The checks that an engineer makes of a free run (Ljung 1999, sections 6.4 and 16.6).

A residual that is correlated with past inputs shows dynamics that the model lacks. One that is correlated only with
itself shows a disturbance that is not white, which no free run can predict.
"""

from dataclasses import dataclass

import numpy as np

LAGS = 25  # rows, to either side
_QUANTILE = 2.58  # standard errors, within which 99% of the correlations of unrelated signals fall
_WINDOWS, _LONGEST_WINDOW = 8, 2048  # Welch's windows are this share of the rows, and at most that many rows
_EXCITED = 1e-3  # of the inputs' largest power. Below it, their response is lost in leakage and noise


def _standardised(values: np.ndarray) -> np.ndarray:
    """Return the columns with mean 0 and variance 1. A constant one becomes 0, whatever rounding does to its mean."""
    varies = np.ptp(values, axis=0) > 0
    return np.where(varies, values - values.mean(axis=0), 0.0) / np.where(varies, values.std(axis=0), 1.0)


def correlations(later: np.ndarray, earlier: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(L, a, b): of each column of `later` (N, a) at row i + lag with each of `earlier` (N, b) at row i."""
    first, second = _standardised(later), _standardised(earlier)
    count = len(first)
    products = [first[max(lag, 0) : count + min(lag, 0)].T @ second[max(-lag, 0) : count - max(lag, 0)] for lag in lags]
    return np.array(products) / count


def _chance(residual: np.ndarray, inputs: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(p, k): the 99% limit of their correlation if they are unrelated, by Bartlett's formula."""
    own = [np.diagonal(correlations(each, each, lags), axis1=1, axis2=2) for each in (residual, inputs)]
    return _QUANTILE * np.sqrt(np.maximum(own[0].T @ own[1], 1) / len(residual))


def frequency_response(outputs: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies (F,) in cycles a row, and H = S_yu S_uu⁻¹ (F, p, k) from Welch's spectra. NaN where not excited."""
    from scipy.signal import csd

    window = int(np.clip(len(inputs) // max(_WINDOWS, 2 * inputs.shape[1]), 4, _LONGEST_WINDOW))
    spread = inputs.std(axis=0) + 1e-300
    scaled = _standardised(inputs)
    frequencies, own = csd(scaled[:, None], scaled[:, :, None], nperseg=window, axis=0)
    _, mixed = csd(scaled[:, None], outputs[:, :, None], nperseg=window, axis=0)
    power = np.diagonal(own, axis1=1, axis2=2).real
    response = np.where(power[:, None] > _EXCITED * power.max(axis=0), mixed @ np.linalg.pinv(own) / spread, np.nan)
    return frequencies[1:], response[1:]


@dataclass(frozen=True)
class Residuals:
    """Of one free run, with p measured states and k inputs, on evenly spaced rows."""

    step: float
    lags: np.ndarray  # (L,), in rows, from below 0 to above it
    autocorrelation: np.ndarray  # (L, p)
    white_limit: float  # within which 99% of a white residual's would lie
    with_inputs: np.ndarray  # (L, p, k). At a positive lag the input comes first
    input_limits: np.ndarray  # (p, k)
    frequencies: np.ndarray  # (F,), in cycles per unit of time
    responses: dict[str, np.ndarray]  # (F, p, k), for `recording` and `network`, each by the same estimate

    @staticmethod
    def of(rows: np.ndarray, predicted: np.ndarray) -> "Residuals | None":
        """From rows of time, states and inputs, and the run (rows, p). None if it failed or is too short."""
        if len(rows) < 8 or not np.isfinite(predicted).all():
            return None
        (times, step), p = np.linspace(rows[0, 0], rows[-1, 0], len(rows), retstep=True), predicted.shape[1]
        even = np.column_stack([np.interp(times, rows[:, 0], column) for column in (*predicted.T, *rows[:, 1:].T)])
        run, recorded, inputs = np.hsplit(even, [p, 2 * p])
        most = min(LAGS, len(rows) // 4)
        residual, lags = recorded - run, np.arange(-most, most + 1)
        outputs = {"recording": recorded, "network": run} if inputs.size else {}
        responses = {name: frequency_response(values, inputs) for name, values in outputs.items()}
        return Residuals(
            float(step),
            lags,
            np.diagonal(correlations(residual, residual, lags), axis1=1, axis2=2),
            _QUANTILE / np.sqrt(len(rows)),
            correlations(residual, inputs, lags),
            _chance(residual, inputs, lags),
            responses["network"][0] / step if responses else np.zeros(0),
            {name: response for name, (_, response) in responses.items()},
        )
