"""Each proof is about the field that runs, and says so where that is not the user's own."""

import numpy as np
import pytest
from helpers import fitted, made, scipy_orbit

import rnnsynth
from rnnsynth.analysis.invariants import stable_cycles

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
CIRCLE = {"x": "-y + x * (1 - x^2 - y^2)", "y": "x + y * (1 - x^2 - y^2)"}
QUICK = {"tolerance": 1e-5, "time_limit": 5}


def test_the_derivative_at_a_removable_point_is_not_that_of_its_patch():
    network = made(
        {"x": "derivative(exprel(x), x) - 1/2 - x/4"},
        [0.001],
        1,
        {"hidden_units": 2, "time_limit": 2},
        domain={"x": [-1, 1]},
    )
    proof = rnnsynth.certify(network, time_limit=2)
    assert proof["orbit_bound_all_time"] is None
    assert (proof["log_norm_proved"] or np.inf) >= 0.468

    system = rnnsynth.define_system({"x": "derivative(exprel(x), x)"}, initial_states=[0], duration=1)
    assert fitted(system).jacobian(np.array([[1.0]])).item() == pytest.approx(np.e - 2)


@pytest.mark.slow
def test_an_edited_bias_is_proved_for_the_field_into_which_it_settles():
    settings = {"hidden_units": 30, "max_weight": 50, "tau": 10, "time_limit": 4}
    network = made(CIRCLE, [1, 0], 20, settings, domain={"x": [-1.5, 1.5], "y": [-1.5, 1.5]})
    network.bias[:] *= 1.0001
    proof = rnnsynth.certify(network)
    orbit = network.simulate([1, 0], 300, step=1e-3, hidden=True)

    turns = np.unwrap(np.arctan2(orbit["y"], orbit["x"])) / (2 * np.pi)
    period = np.diff(np.interp([44, 45], turns, orbit.t)).item()
    assert proof["period_proved"][0] - 1e-8 < period < proof["period_proved"][1] + 1e-8
    assert proof["e_max_proved"] is None
    assert "bias" in proof["not_proved"]

    late_rates = np.tanh(orbit.hidden[-7000:]) @ network.A.T - orbit.states[-7000:] / network.tau
    x, y = orbit.states[-7000:].T
    true_rate = -y + x * (1 - x**2 - y**2)
    assert proof["e_max"] >= np.abs(late_rates[:, 0] - true_rate).max()


@pytest.mark.slow
def test_a_period_is_the_least(monkeypatch):
    equations = {"x": "-y + x * g", "y": "x + y * g", "z": "u / 2 - 0.05 * z"}
    definitions = {"u": "(x^2 + y^2 - 1) / 2", "g": "-0.05 * u - z / 2"}
    network = made(equations, [1.3, 0, 0], 30, {"proofs": True, "dynamics": True}, definitions=definitions)
    low, high = network.metrics["period_true_proved"]
    assert low <= 2 * np.pi <= high
    assert network.metrics["period"] == pytest.approx(2 * np.pi, abs=1e-4)

    monkeypatch.setattr(stable_cycles, "_least_period", lambda *given: given[-1])  # the proof does not trust the search
    proof = rnnsynth.certify(network, time_limit=5)
    assert proof["period_proved"] is None
    assert "least" in proof["dynamics_not_proved"]


@pytest.mark.slow
def test_an_angles_fixed_points_are_on_its_circle_and_have_its_own_types():
    rotor = made({"p": "2 - sin(p)"}, [0], 5, QUICK, angles=["p"])
    assert rnnsynth.certify(rotor, time_limit=2)["fixed_points_proved"] == 0

    metrics = made({"p": "0.5 - sin(p)"}, [0], 20, QUICK | {"proofs": True, "dynamics": True}, angles=["p"]).metrics
    angle_by_type = {point["type"]: point["user_state"][0] for point in metrics["proved_fixed_points"]}
    assert angle_by_type == pytest.approx({"stable": np.pi / 6, "unstable": 5 * np.pi / 6})
    measured = metrics["dynamics"]["network"]
    stable, unstable = sorted(point["eigenvalues"] for point in measured["fixed_points"])
    assert stable == [[pytest.approx(-np.sqrt(0.75), abs=1e-3), 0]]
    assert unstable == [[pytest.approx(np.sqrt(0.75), abs=1e-3), 0]]
    assert measured["lyapunov"]["exponents"] == [pytest.approx(-np.sqrt(0.75), abs=1e-3)]


@pytest.mark.parametrize(
    ("rate", "noise", "key", "point"),
    [("x * (1 - x)", "0.5 * x", "logarithms", 1), ("-sin(x - 1)", "0.5", "angles", 1)],
)
def test_noise_moves_no_proved_fixed_point(rate, noise, key, point):
    proof = rnnsynth.certify(made({"x": rate}, [0.5], 5, QUICK, noise={"x": noise}, **{key: ["x"]}), time_limit=2)
    (stable,) = [proved for proved in proof["proved_fixed_points"] if proved["type"] == "stable"]
    assert stable["user_state"] == pytest.approx([point])
    assert "in place of x" in proof["proved_for"]
    assert "without its noise" in proof["proved_for"]


def test_a_smoothing_is_named_and_a_plain_system_needs_no_words():
    smooth = made({"x": "-sign(x)"}, [1], 0.5, QUICK | {"proofs": True}, smoothing=1e-3)
    assert smooth.metrics["proved_for"] == "the system smoothed over 0.001"
    assert rnnsynth.certify(made({"x": "-x"}, [1], 1))["proved_for"] is None


def test_another_duration_keeps_the_default_signal():
    network = made(
        {"x": "u - x^3"}, [0], 6, {"hidden_units": 2, "time_limit": 1}, inputs={"u": [-1, 1]}, domain={"x": [-2, 2]}
    )
    signal = "0.9 * sin(pi * t)"
    by_default = rnnsynth.certify(network, duration=0.8)["orbit_bound"]
    when_given = rnnsynth.certify(network, duration=0.8, inputs={"u": signal})["orbit_bound"]
    assert by_default == pytest.approx(when_given, rel=1e-3)

    orbit = network.simulate([0], 0.8, inputs={"u": signal})
    true = scipy_orbit(lambda t, x: 0.9 * np.sin(np.pi * t) - x**3, [0], orbit.t)
    assert by_default >= np.abs(orbit.states - true).max()
