"""`System.simulate`, against SciPy and closed forms."""

import math

import numpy as np
import pytest
from helpers import lorenz, scipy_orbit

import rnnsynth
from benchmarks.random_use import as_plan, draw_model, draw_use, true_orbit


def system(equations, start, duration, **keys):
    return rnnsynth.define_system(equations, initial_states=[start], duration=duration, **keys)


def test_lorenz_is_scipys():
    orbit = rnnsynth.load_system("lorenz").simulate([1, 1, 1], 10)
    np.testing.assert_allclose(orbit.states, scipy_orbit(lorenz, [1, 1, 1], orbit.t, 1e-13), atol=1e-7)
    assert orbit.names == ("x", "y", "z") and orbit.error is None and orbit.trusted_until is None


def test_a_python_function_is_simulated_too():
    orbit = rnnsynth.define_system(lambda t, y: [-t * y[0]], initial_states=[[1]], duration=2).simulate()
    np.testing.assert_allclose(orbit.states[:, 0], np.exp(-(orbit.t**2) / 2), atol=1e-11)


@pytest.mark.parametrize("number", range(25))
def test_random_systems_with_several_features_are_scipys(number):
    rng = np.random.default_rng([7, number])
    model = draw_model(rng)
    use = draw_use(model, rng)
    given = {"inputs": use.signals, "events": as_plan(use.events), "history": use.history}
    orbit = model.system().simulate(use.start, use.duration, step=use.duration / use.rows, **given)
    np.testing.assert_allclose(orbit.states, true_orbit(model, use)(orbit.t), rtol=1e-6, atol=1e-6)


def test_doses_and_a_set_parameter():
    events = [{"at": 0, "every": 2, "set": {"x": "x + 1"}}, {"at": 3, "set": {"k": "2 * k"}}]
    orbit = system({"x": "-k * x"}, [0], 4, parameters={"k": 0.5}, events=events).simulate(step=1)
    second = math.exp(-1) + 1
    expected = [1, math.exp(-0.5), second, second * math.exp(-0.5), second * math.exp(-1.5) + 1]
    np.testing.assert_allclose(orbit["x"], expected, atol=1e-12)


def test_a_varied_parameter_has_its_default_a_value_or_a_signal():
    decay = system({"x": "-k * x"}, [1], 2, parameters={"k": 0.7}, vary={"k": [0, 1]})
    ends = decay.simulate([1], 2, parameters=[{}, {"k": 3}, {"k": "t"}])["x"][:, -1]
    np.testing.assert_allclose(ends, np.exp([-1.4, -6, -2]), rtol=1e-11)


def test_a_delayed_input_and_its_history():
    plant = system({"y": "delay(u, 5)"}, [0], 10, inputs={"u": [-1, 1]})
    orbit = plant.simulate([0], 10, inputs={"u": "sin(10 * t)"}, history={"u": 0.5})
    expected = 0.5 * orbit.t.clip(max=5) + (1 - np.cos(10 * (orbit.t - 5).clip(0))) / 10
    np.testing.assert_allclose(orbit["y"], expected, atol=1e-10)


@pytest.mark.parametrize("lag", [1, 1e-3, 1e-9])
def test_a_delayed_state_keeps_to_its_exponential(lag):
    from scipy.special import lambertw

    rate = lambertw(0.5 * lag).real / lag
    orbit = system({"x": f"0.5 * delay(x, {lag})"}, [1], 8, history={"x": f"exp({float(rate)!r} * t)"}).simulate()
    np.testing.assert_allclose(orbit["x"], np.exp(rate * orbit.t), rtol=1e-9)


def test_an_orbit_that_sticks_stays_there():
    orbit = system({"x": "-sign(x)"}, [1], 2).simulate()
    np.testing.assert_allclose(orbit["x"], (1 - orbit.t).clip(0), atol=1e-5)


def test_an_orbit_stays_stuck_for_far_longer_than_the_spec():
    orbit = system({"x": "v", "v": "-x - 0.2 * sign(v)"}, [0.5, 0], 10).simulate([0.5, 0], 1e4)
    np.testing.assert_allclose(orbit["x"][orbit.t > 4], -0.1, atol=1e-5)
    assert "sticks on a corner" in orbit.note


def test_a_start_outside_the_field_is_not_smoothed_away():
    with pytest.raises(rnnsynth.IntegrationError, match="left the field's domain"):
        system({"x": "-sqrt(x)"}, [1], 1).simulate([-1], 1)


@pytest.mark.parametrize("step", [None, 200])
@pytest.mark.parametrize("keys", [{}, {"logarithms": ["x"]}])
def test_a_relapse_from_a_deep_trough(keys, step):
    """With x' = x (1 - x), the odds x / (1 - x) grow as exp(t)."""
    cure = [{"at": 1, "set": {"x": "1e-80"}}]
    orbit = system({"x": "x * (1 - x)"}, [0.5], 190, events=cure, **keys).simulate(step=step)
    odds = 1e-80 * np.exp(orbit.t[orbit.t >= 1] - 1)
    np.testing.assert_allclose(orbit["x"][orbit.t >= 1], odds / (1 + odds), rtol=1e-8)


def test_growth_by_a_huge_factor_is_no_divergence():
    orbit = system({"n": "n * (1 - n / 1e13)"}, [1], 40).simulate()
    np.testing.assert_allclose(orbit["n"], 1e13 / (1 + (1e13 - 1) * np.exp(-orbit.t)), rtol=1e-8)


def test_noise_has_its_variance_and_a_seed_repeats_it():
    noisy = system({"x": "-x"}, [0], 2, noise={"x": 0.3})
    ends = noisy.simulate([0], 2, step=1, trials=4000)["x"][:, -1]
    assert ends.var() == pytest.approx(-0.045 * np.expm1(-4), rel=0.07)
    np.testing.assert_array_equal(ends, noisy.simulate([0], 2, step=1, trials=4000)["x"][:, -1])
    assert not noisy.simulate(noise=False).states.any()


def test_noise_is_itos():
    ends = system({"x": "0"}, [1], 1, noise={"x": "0.5 * x"}, logarithms=["x"]).simulate(trials=4000)["x"][:, -1]
    assert np.log(ends).mean() == pytest.approx(-0.125, abs=0.03)


def test_noise_with_a_delay_has_its_stationary_variance():
    """Küchler & Mensch (1992): for dx = -x(t - 1) dt + dW it is (1 + sin 1) / (2 cos 1)."""
    trials = system({"x": "-delay(x, 1)"}, [0], 40, noise={"x": 1}).simulate(trials=150, step=2)["x"]
    assert trials[:, 6:].var() == pytest.approx((1 + math.sin(1)) / (2 * math.cos(1)), rel=0.15)


def test_an_orbit_that_diverges_is_an_error():
    with pytest.raises(rnnsynth.IntegrationError, match=r"the orbit from \[1.0\]"):
        system({"x": "x^2"}, [0.1], 2).simulate([1], 2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"hidden": True}, "a system has no units"),
        ({"trials": 3}, "no noise"),
        ({"inputs": {"v": 1}}, "the system has no input 'v'"),
        ({"inputs": {}}, "input u: no signal was given"),
        ({"inputs": {"u": 1}, "parameters": {"k": 2}}, "no varied parameter 'k'"),
        ({"inputs": {"u": lambda t: [t, t]}}, "Make it give one number"),
        ({"inputs": {"u": 1}, "condition": "left"}, "the spec has none named 'left'"),
        ({"inputs": {"u": 1}, "events": [[], []]}, "one plan serves all starts"),
        ({"inputs": 3}, "Give a mapping from names to signals"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(rnnsynth.InputError, match=words):
        system({"x": "u - k * x"}, [0], 2, inputs={"u": [0, 1]}, parameters={"k": 1}).simulate([0], 2, **arguments)
