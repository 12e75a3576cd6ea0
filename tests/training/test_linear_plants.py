"""Linear plants of every kind, whose poles are known; and the methods by name."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lsim

import rnnsynth
from rnnsynth.recordings.scales import input_period

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
RNG = np.random.default_rng
LIGHTLY_DAMPED = np.ravel([[-0.01 * each + 1j * each, -0.01 * each - 1j * each] for each in (0.3, 0.7, 1.2, 1.9)])


def record(poles, seed, rows=3000, noise=0.0, delay=0, gain=1.0):
    times, u = np.arange(rows) * 0.5, gain * RNG(seed).normal(size=rows)
    y = sum(lsim(([abs(each)], np.poly([each, np.conj(each)]).real), u, times, interp=False)[1] for each in poles[::2])
    y = np.pad(y, (delay, 0))[:rows]
    return pd.DataFrame({"t": times, "u": u, "y": y + noise * y.std() * RNG(seed + 9).normal(size=rows)})


def fitted(table, **settings):
    return rnnsynth.synthesize(rnnsynth.load_recording(table, inputs=["u"]), **settings)


@pytest.fixture(scope="module")
def modes():
    return fitted(record(LIGHTLY_DAMPED, 0, noise=1e-3), identification="linear")


@pytest.mark.slow
def test_four_lightly_damped_modes_are_found(modes):
    poles = np.linalg.eigvals(modes.output_jacobian(np.zeros((1, 2)))[0])
    assert np.abs(poles - LIGHTLY_DAMPED[:, None]).min(axis=1).max() < 1e-4
    assert modes.metrics["identification"] == "linear" and modes.metrics["fit_percent"]["network"]["y"] > 99


@pytest.mark.slow
def test_the_plant_also_runs_in_float32(modes):
    test, names = record(LIGHTLY_DAMPED, 1, rows=600), ("A", "B", "theta", "bias", "B_in", "D", "c")
    assert modes.predict(test).fit_percent["network"]["y"] > 99.5
    rounded = replace(modes, **{name: getattr(modes, name).astype(np.float32).astype(float) for name in names})
    assert rounded.predict(test).fit_percent["network"]["y"] > 99


@pytest.mark.slow
def test_inputs_beyond_those_of_the_training_are_warned_of(modes):
    with pytest.warns(rnnsynth.RnnsynthWarning, match="u reaches .* beyond the range .* training saw"):
        modes.predict(record(LIGHTLY_DAMPED, 1, rows=300, gain=3))


@pytest.mark.slow
def test_a_noisy_linear_plant_with_a_dead_time_stays_linear():
    poles = [-0.2 + 0.5j, -0.2 - 0.5j]
    network = fitted(record(poles, 0, 1500, noise=0.1, delay=5), time_limit=80)
    assert network.metrics["identification"] == "linear" and "scatter" in network.metrics["identification_reason"]
    assert network.predict(record(poles, 1, 1000, delay=5)).fit_percent["network"]["y"] > 97


def test_a_method_that_does_not_suit_is_refused():
    table = record([-1, -1], 0, rows=200)
    with pytest.raises(rnnsynth.InputError, match="rhythm has no model.*without inputs"):
        fitted(table, identification="rhythm", time_limit=3)
    with pytest.raises(rnnsynth.InputError, match="identification.*'arx'.*'state_space'"):
        fitted(table, identification="arx")
    with pytest.raises(rnnsynth.InputError, match="identification needs a recording"):
        rnnsynth.synthesize("fixed_point", identification="linear")


def test_an_input_that_repeats_is_recognised():
    once = RNG(0).normal(size=(400, 1))
    assert input_period(np.tile(once, (3, 1))) == 400 and input_period(once) is None
