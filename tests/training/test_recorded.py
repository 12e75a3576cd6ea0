import numpy as np
import pytest
from helpers import lorenz, scipy_orbit, van_der_pol

import rnnsynth

RNG = np.random.default_rng


def miss(network, rate, start, duration, **inputs):
    orbit = network.simulate(start, duration, inputs=inputs)
    return np.abs(orbit.states - scipy_orbit(rate, start, orbit.t)).max()


@pytest.mark.slow
def test_lorenz_with_rows_missing():
    times = np.arange(4000) * 0.01
    table = np.column_stack([times, scipy_orbit(lorenz, [-5, -7, 20], times)])
    network = rnnsynth.synthesize(rnnsynth.load_recording(table[RNG(0).random(4000) > 0.3]), hidden_units=60)
    assert miss(network, lorenz, [3, 5, 15], 8) < 0.1
    assert network.metrics["stays_near_data"] and not {"e_max", "e_max_proved", "log10_e_l"} & network.metrics.keys()
    assert "recording" in rnnsynth.certify(network)["not_proved"]


@pytest.mark.slow
def test_noisy_trials_with_uneven_steps_and_unequal_scales():
    trials, scale = [], np.array([1e4, 1e-3])
    for seed, start in enumerate(([0.1, 0], [2.5, 2], [-2.5, 1], [0.5, -1])):
        times = np.cumsum(RNG(seed).uniform(0.02, 0.08, 400 + 100 * seed))
        noisy = scipy_orbit(van_der_pol, start, times) + RNG(seed).normal(0, 0.02, (len(times), 2))
        trials.append(np.column_stack([times, noisy * scale]))
    network = rnnsynth.synthesize(rnnsynth.load_recording(trials), time_limit=30)
    orbit = network.simulate([2, 0] * scale, 7)
    assert np.abs(orbit.states / scale - scipy_orbit(van_der_pol, [2, 0], orbit.t)).max() < 0.1
    assert network.metrics["noise"]["x1"] == pytest.approx(200, rel=0.2)


@pytest.mark.slow
def test_one_state_is_embedded():
    times = np.arange(1500) * 0.05
    network = rnnsynth.synthesize(
        rnnsynth.load_recording({"t": times, "x": scipy_orbit(van_der_pol, [2, 0], times)[:, 0]}), time_limit=20
    )
    assert network.states[:2] == ("x", "x_lag1")
    assert network.metrics["forecast_error"] < 0.01 and network.metrics["stays_near_data"]


def test_an_input_column():
    times = np.arange(1500) * 0.02

    def signal(t):
        return np.sin(t) + np.sin(2.7 * t)

    x = scipy_orbit(lambda t, x: -x + np.tanh(signal(t)), [0], times)[:, 0]
    network = rnnsynth.synthesize(
        rnnsynth.load_recording({"t": times, "x": x, "u": signal(times)}, inputs=["u"]), time_limit=10
    )
    assert miss(network, lambda t, x: -x + np.tanh(np.cos(1.5 * t)), [0], 5, u="cos(1.5 * t)") < 1e-3


def test_twenty_rows():
    times = np.arange(20) * 0.5
    network = rnnsynth.synthesize(rnnsynth.load_recording({"t": times, "x": np.cos(times), "y": np.sin(times)}))
    assert miss(network, lambda _, q: [-q[1], q[0]], [1, 0], 3) < 0.02


@pytest.mark.slow
def test_data_without_dynamics_get_a_warning():
    with pytest.warns(rnnsynth.RnnsynthWarning) as caught:
        rnnsynth.synthesize(rnnsynth.load_recording(RNG(0).normal(size=(200, 2)), step=1), time_limit=5)
    assert any("forecasts are poor" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("recipe", ["precise", "robust"])
def test_dales_law_on_a_recording_gets_advice_that_can_be_followed(recipe):
    recording = rnnsynth.load_recording(np.sin(np.arange(200.0))[:, None], step=1)
    with pytest.raises(rnnsynth.InputError, match="equations.*leave excitatory out"):
        rnnsynth.synthesize(recording, recipe=recipe, excitatory=0.8)
