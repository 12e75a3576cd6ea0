import numpy as np
import pytest
from scipy.signal import freqz, lfilter

from rnnsynth.analysis.residuals import Residuals, frequency_response
from rnnsynth.numerics.orbit_errors import fit_percent

RNG = np.random.default_rng


def test_the_response_of_two_correlated_inputs_is_each_filters_own():
    u = RNG(0).normal(size=(40_000, 2)) @ [[1, 0.6], [0, 3]]
    filters = ([0.2], [1, -0.8]), ([0, 0, 1], [1, 0.5])
    y = sum(lfilter(*coefficients, column) for coefficients, column in zip(filters, u.T))
    frequencies, response = frequency_response(y[:, None], u)
    for column, coefficients in enumerate(filters):
        _, expected = freqz(*coefficients, frequencies, fs=1)
        np.testing.assert_allclose(response[:, 0, column], expected, atol=0.04)


def test_a_missing_delayed_term_shows_at_its_lag():
    u, noise = RNG(0).normal(size=(2, 5000))
    rows = np.column_stack([np.arange(5000) / 10, noise + np.roll(u, 7), u])
    residuals = Residuals.of(rows, np.zeros((5000, 1)))
    assert residuals.with_inputs[residuals.lags == 7].item() == pytest.approx(0.5**0.5, abs=0.02)
    assert (np.abs(residuals.with_inputs[residuals.lags != 7]) > residuals.input_limits).mean() < 0.06
    assert residuals.input_limits.item() == pytest.approx(2.58 / 5000**0.5, rel=0.02)


def test_a_coloured_residual_has_its_filters_autocorrelation():
    y = lfilter([1], [1, -0.8], RNG(0).normal(size=30_000))
    residuals = Residuals.of(np.column_stack([np.arange(30_000), y]), np.zeros((30_000, 1)))
    np.testing.assert_allclose(residuals.autocorrelation[:, 0], 0.8 ** np.abs(residuals.lags), atol=0.04)


def test_the_mean_fits_by_0_per_cent_and_half_the_swing_by_50():
    y = np.array([[1.0], [3], [np.nan], [5]])
    assert [fit_percent(predicted, y).item() for predicted in (0 * y + 3, (y + 3) / 2, y)] == [0, 50, 100]
