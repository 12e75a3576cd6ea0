import numpy as np
import pytest

from rnnsynth.numerics.orbit_errors import deviations, fit_percent, last_time_within, rms_error


def test_the_rms_of_a_sine_is_its_amplitude_over_root_two():
    wave = np.sin(np.linspace(0, 2 * np.pi, 100, endpoint=False))[:, None] * [3, 8]
    np.testing.assert_allclose(
        rms_error(wave + 1, np.ones_like(wave), np.array([1, 2]), axis=0), np.array([3, 4]) / 2**0.5
    )
    assert rms_error(wave, 0 * wave, np.array([1, 2])) == pytest.approx(2.5)


def test_a_failed_orbit_is_infinitely_wrong_and_an_empty_cell_does_not_count():
    orbit, recorded = np.array([1, 5, np.nan]), np.array([3, np.nan, 0])
    assert deviations(orbit, recorded).tolist() == [2, 0, np.inf]
    assert rms_error(orbit[:2], recorded[:2]) == 2 and rms_error(orbit, recorded) == np.inf


def test_the_last_time_within_a_limit():
    times = np.linspace(0, 10, 1001)
    errors = np.array([1e-3 * np.exp(times), 0 * times, 2 + times, np.where(times == 2, np.nan, 0)])
    np.testing.assert_allclose(last_time_within(times, errors, 1.0), [np.log(1e3) // 0.01 / 100, 10, 0, 1.99])


def test_a_constant_column_has_no_fit():
    recorded = np.column_stack([np.full(30, 0.1), np.arange(30.0)])
    np.testing.assert_allclose(fit_percent(recorded + [1, 0], recorded), [np.nan, 100])
