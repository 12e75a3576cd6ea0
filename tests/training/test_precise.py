import numpy as np
import pytest
from helpers import line_system, lorenz, scipy_orbit, van_der_pol

import rnnsynth

TARGETS = {  # for E_max
    "limit_cycle": 1e-8,
    "van_der_pol": 1e-8,
    "rossler": 1e-8,
    "lorenz": 1e-8,
    "fixed_point": 1e-7,
    "duffing": 1e-7,
    "two_fixed_points": 2e-3,
    "four_fixed_points": 5e-3,
}


@pytest.mark.parametrize("name", TARGETS)
def test_the_papers_examples_are_accurate_and_proved(example, name):
    metrics = example(name).metrics
    assert metrics["e_max"] <= TARGETS[name] and metrics["orbits_in_domain"]
    assert metrics["e_max"] <= metrics["e_max_proved"] <= 2 * metrics["e_max"] + 1e-7
    if name in ("fixed_point", "limit_cycle", "van_der_pol", "duffing"):
        assert metrics["orbit_error"] < 1e-3


def test_lorenz_is_followed_beside_scipy(example):
    orbit = example("lorenz").simulate([-5, -7, 20], 12)
    assert np.abs(orbit.states - scipy_orbit(lorenz, [-5, -7, 20], orbit.t, 1e-13)).max() < 1e-4
    assert example("lorenz").metrics["e_max_float32"] < 1e-2


def test_a_tolerance_sets_the_width():
    system = rnnsynth.define_system(van_der_pol, initial_states=[[2, 0]], duration=10)
    loose = rnnsynth.synthesize(system, tolerance=1e-2)
    tight = rnnsynth.synthesize(system, tolerance=1e-8)
    assert loose.hidden_units < tight.hidden_units < 40
    assert loose.metrics["relative_error"] <= 1e-2 and tight.metrics["relative_error"] <= 1e-8
    assert "black box" in tight.metrics["not_proved"]


def test_an_unmet_tolerance_is_said():
    with pytest.warns(rnnsynth.RnnsynthWarning, match="tolerance 1e-09 was not met"):
        network = rnnsynth.synthesize(line_system("-abs(x - 0.1)"), tolerance=1e-9, max_hidden_units=5, time_limit=3)
    assert network.hidden_units <= 5 and network.metrics["tolerance_met"] is False


@pytest.mark.parametrize(
    ("rate", "exact", "place"),
    [
        ("abs(x - 0.13) - x", lambda x: np.abs(x - 0.13) - x, 0.13),
        ("tanh(2000 * (0.3 - x)) / (2 + x)", lambda x: np.tanh(2000 * (0.3 - x)) / (2 + x), 0.3),
    ],
)
@pytest.mark.slow
def test_kinks_and_steep_slopes_meet_the_tolerance(rate, exact, place):
    network = rnnsynth.synthesize(line_system(rate), tolerance=1e-5, proofs=False)
    near = np.geomspace(1e-9, 0.5, 5000)
    x = np.concatenate([place - near, place + near, np.linspace(-1, 1, 20_001)])
    field = np.tanh(np.outer(x, network.B) + network.theta) @ network.A[0] - x / network.tau
    assert network.hidden_units < 80 and np.abs(field - exact(x)).max() < 1e-5 * np.abs(exact(x)).max()


def test_a_jump_gets_no_ever_sharper_units():
    with pytest.warns(rnnsynth.RnnsynthWarning, match="was not met"):
        network = rnnsynth.synthesize(line_system("heaviside(x) / 4 - x"), max_hidden_units=12, proofs=False)
    assert network.metrics["e_max"] > 0.1 and np.abs(network.B).max() < 1e6


def test_a_field_that_is_no_sum_of_ridges():
    equations = {"x": "-x / (1 + y^2)", "y": "-y * exp(x * y / 2)"}
    system = rnnsynth.define_system(
        equations, domain=dict.fromkeys("xy", [-1, 1]), initial_states=[[0.5, 0.5]], duration=2
    )
    first, second = (rnnsynth.synthesize(system, tolerance=1e-3, activation="logistic", seed=3) for _ in range(2))
    assert first.metrics["method"] == "variable projection" and first.metrics["tolerance_met"]
    np.testing.assert_array_equal(first.A, second.A)


@pytest.mark.parametrize(("size", "offset", "speed"), [(1e6, 0, 1), (1, 1e6, 1), (1, 0, 1e5), (1e-6, 0, 1e-5)])
def test_hard_scales(size, offset, speed):
    x = f"((x - {offset}) / {size})"
    equations = {"x": f"{speed * size} * v", "v": f"{speed} * ((1 - {x}^2) * v - {x})"}
    start = [offset + 2 * size, 0]
    system = rnnsynth.define_system(equations, initial_states=[start], duration=10 / speed)
    orbit = rnnsynth.synthesize(system, proofs=False).simulate(start, 10 / speed)
    rescaled = (orbit.states - [offset, 0]) / [size, 1]
    assert np.abs(rescaled - scipy_orbit(van_der_pol, [2, 0], orbit.t * speed)).max() < 1e-3


def test_a_stiff_system():
    system = rnnsynth.define_system({"x": "-x", "y": "-1e5 * (y - x^2)"}, initial_states=[[1, 0.5]], duration=3)
    orbit = rnnsynth.synthesize(system, proofs=False).simulate([1, 0.5], 3)
    np.testing.assert_allclose(orbit.states[1:], np.exp(-np.outer(orbit.t[1:], [1, 2])), atol=1e-4)


def test_a_pole_in_the_domain_is_named():
    with pytest.raises(rnnsynth.InputError, match="undefined or unbounded at x = 0.123"):
        rnnsynth.synthesize(line_system("1 / (x - 0.123)"))


def test_a_tube_avoids_a_pole():
    equations = {"x": "-y / (x^2 + y^2)", "y": "x / (x^2 + y^2)"}
    system = rnnsynth.define_system(equations, initial_states=[[1, 0]], duration=7)
    network = rnnsynth.synthesize(system, tolerance=1e-3)
    assert network.metrics["region"] == "tube" and "tube" in network.metrics["not_proved"]
    orbit = network.simulate([1, 0], 3)
    np.testing.assert_allclose(orbit["x"], np.cos(orbit.t), atol=0.02)
