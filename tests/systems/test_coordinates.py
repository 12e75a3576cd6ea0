"""Angles, logarithms and smoothed corners, from the spec to the simulated network."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fitted, made, scipy_orbit

import rnnsynth
from rnnsynth.cli.main import main
from rnnsynth.pipeline.rewrite import as_fitted

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
PHASES = {"a": "1 + sin(b - a)", "b": "1.5 + sin(a - b)"}


@pytest.mark.slow
def test_angles_wind_on_and_come_back_unwrapped(tmp_path):
    made(PHASES, [20, 20], 500, settings={"time_limit": 20}).save(tmp_path / "net.npz")
    network = rnnsynth.load(tmp_path / "net.npz")
    assert network.states == ("a", "b")
    assert network.metrics["orbits_followed"]

    assert main(f"simulate {tmp_path}/net.npz --step 100 -o {tmp_path}/orbit.csv".split()) == 0
    end = pd.read_csv(tmp_path / "orbit.csv").iloc[-1]
    assert end.b - end.a == pytest.approx(np.arcsin(0.25), abs=1e-4)
    assert end.a + end.b == pytest.approx(1290, abs=0.01)

    module = rnnsynth.to_torch(network)
    units = module.initial_state(torch.tensor([1.0, -2]))
    np.testing.assert_allclose(module.outputs(units).detach(), [1, -2])

    rnnsynth.export(network, tmp_path / "dense.npz")
    assert np.load(tmp_path / "dense.npz")["states"].tolist() == ["cos(a)", "sin(a)", "cos(b)", "sin(b)"]
    assert rnnsynth.certify(network, initial_states=[7, 8], duration=2)["horizon_proved"] == 2


@pytest.mark.slow
def test_a_winding_phase_needs_no_more_units_for_longer_and_angles_are_suggested():
    short = made({"p": "2 + cos(p)"}, [0], 50, angles=["p"])
    long = made({"p": "2 + cos(p)"}, [0], 5000, angles=["p"])
    assert long.hidden_units <= short.hidden_units
    assert long.metrics["orbits_followed"]
    assert long.simulate([0], 5000, step=5000)["p"][-1] == pytest.approx(5000 * np.sqrt(3), abs=1)
    assert any("angles: [p]" in text for text in made({"p": "2 + cos(p)"}, [0], 15).metrics["warnings"])
    assert not made({"x": "1 - x", "product": "5 * x"}, [0, 0], 15).metrics["warnings"]  # it grows, but is no angle
    with pytest.raises(rnnsynth.InputError, match="grows by 2π"):
        made({"p": "2 + cos(p / 2)"}, [0], 1, angles=["p"])
    with pytest.raises(rnnsynth.InputError, match="grows by 2π"):  # a turn changes this rate by only 1e-10 of itself
        made({"p": "7e8 - 0.01 * p"}, [6e10], 1, angles=["p"])


def test_logarithms_follow_a_state_over_decades():
    network = made({"x": "x * (1 - y)", "y": "y * (x - 1)"}, [1e-6, 1], 40, logarithms=["x", "y"])
    orbit = network.simulate({"y": 1, "x": 1e-6}, 40)

    def rates_of_logarithms(_, logarithms):
        x, y = np.exp(logarithms)
        return [1 - y, x - 1]

    true = np.exp(scipy_orbit(rates_of_logarithms, np.log([1e-6, 1]), orbit.t))
    np.testing.assert_allclose(orbit.states, true, rtol=1e-3)
    with pytest.raises(rnnsynth.InputError, match="above 0"):
        network.simulate([0, 1], 1)


def test_itos_term_belongs_to_the_noise_alone():
    network = made({"x": "0.1 * x"}, [1], 5, noise={"x": "0.4 * x"}, logarithms=["x"])
    assert network.simulate([1], 5, noise=False)["x"][-1] == pytest.approx(np.exp(0.5), rel=1e-6)
    ends = np.log(network.simulate([1], 5, step=5, trials=4000)["x"][:, -1])
    assert ends.mean() == pytest.approx((0.1 - 0.08) * 5, abs=0.05)
    assert ends.var() == pytest.approx(0.8, rel=0.07)


@pytest.mark.parametrize(
    "spec",
    [
        {"equations": {"x": "2 + sin(x) - 1.5 * sigmoid(x - 300)"}},
        {"equations": {"x": "2 + sin(x) + 0.5 * (x < -4000)"}},
        {"equations": {"x": "1", "y": "sin(x) - y + 1e-3 * x"}},
        {"equations": {"x": "1"}, "noise": {"x": "0.01 * x"}},
    ],
)
def test_a_declared_angle_must_be_periodic(spec):
    with pytest.raises(rnnsynth.InputError, match="change when 'x' grows by 2π"):
        rnnsynth.define_system(**spec, angles=["x"], initial_states=[[0] * len(spec["equations"])], duration=400)


@pytest.mark.parametrize(
    "equations",
    [
        {"x": "2 + sin(x) - 1.5 * sigmoid(x - 300)"},
        {"s": "1", "x": "-x + sin(s) + 5 * heaviside(s - 200)"},
        {"x": "2 + sin(x) - exp(-(x - 333)^2 * 100)"},
    ],
)
def test_a_state_that_winds_through_a_field_that_changes_is_no_angle(equations):
    system = rnnsynth.define_system(equations, initial_states=[[0] * len(equations)], duration=400)
    assert as_fitted(system).states == tuple(equations)


@pytest.mark.slow
def test_a_phase_that_comes_to_rest_ends_where_it_should():
    network = made({"x": "2 + sin(x) - 1.5 * sigmoid(x - 300)"}, [0], 400, {"time_limit": 30})
    assert network.simulate([0], 400)["x"][-1] == pytest.approx(305.267, abs=1e-3)


@pytest.mark.slow
@pytest.mark.long
def test_a_step_late_in_a_long_oscillation_is_kept():
    network = made({"s": "1", "x": "-x + sin(s) + 5 * heaviside(s - 200)"}, [0, 0], 300, {"time_limit": 60})
    assert network.simulate([0, 0], 300)["x"][-1] == pytest.approx(4.511, abs=0.01)
    assert not network.metrics["cut_short"]


@pytest.mark.parametrize(
    ("rate", "start"), [("-sqrt(1e-6 * h)", 1), ("-1e-6 * sqrt(1e6 * h)", 1), ("-(1e-6 * h)^0.5", 1)]
)
def test_a_smoothing_is_narrow_in_the_units_of_its_argument(rate, start):
    smooth = as_fitted(rnnsynth.define_system({"h": rate}, initial_states=[start], duration=3000))
    orbit = scipy_orbit(lambda _, h: smooth.field(h[None])[0], [start], np.array([0, 1500.0]))
    assert smooth.coordinates.smoothing
    assert orbit[-1, 0] == pytest.approx(0.0625, abs=1e-6)


def test_each_corner_gets_a_width_of_its_own():
    equations = {"a": "-sqrt(a)", "b": "-1e-4 * sqrt(b)"}
    system = rnnsynth.define_system(equations, initial_states=[[4, 4e-8]], duration=6)
    smoothing = as_fitted(system).coordinates.smoothing
    assert smoothing.width == 1e-5
    assert smoothing.widths == (("b", 1e-13),)
    with pytest.raises(rnnsynth.InputError, match="smoothing_of: 'a \\+ b' is not the argument"):
        made(equations, [4, 1], 1, smoothing=1e-5, smoothing_of={"a + b": 1e-6})


@pytest.mark.slow
def test_a_tank_drains_and_stays_empty():
    network = made({"h": "-0.5 * sqrt(h)"}, [4], 20)
    orbit = network.simulate([4], 20)
    np.testing.assert_allclose(orbit["h"], np.maximum(2 - orbit.t / 4, 0) ** 2, atol=1e-4)
    assert 0 < network.metrics["smoothing"] <= 4e-5
    assert "smoothed" in network.metrics["warnings"][0]


@pytest.mark.parametrize("friction", ["0.25 * sign(x')", "where(x' > 0, 0.25, -0.25)"])
@pytest.mark.slow
def test_dry_friction_sticks(friction):
    orbit = made({"x''": f"-x - {friction}"}, [2.1, 0], 30).simulate([2.1, 0], 30)
    assert orbit.names == ("x", "x'")
    np.testing.assert_allclose(orbit["x"][orbit.t > 4 * np.pi + 0.01], 0.1, atol=3e-4)


def test_a_pulse_is_a_signal_that_costs_no_units(tmp_path):
    made({"v": "(-80 - v) / 20 + 100 * (10 <= t < 10.5)"}, [-80], 1000).save(tmp_path / "net.npz")
    network = rnnsynth.load(tmp_path / "net.npz")
    assert network.hidden_units <= 3
    assert not network.B_in.any()
    assert network.simulate([-80], 15)["v"][-1] == pytest.approx(-40.569, abs=1e-3)
    module = rnnsynth.to_torch(network)
    assert module(torch.tensor(10.2), module.initial_state([-80]))[0].item() == pytest.approx(100, abs=1e-3)
    assert rnnsynth.certify(network)["horizon_proved"] == 1000


def test_robertsons_kinetics():
    rates = {"a": "-0.04 * a + 1e4 * b * c", "b": "0.04 * a - 1e4 * b * c - 3e7 * b^2", "c": "3e7 * b^2"}
    network = made(rates, [1, 0, 0], 4e5)
    np.testing.assert_allclose(network.simulate([1, 0, 0], 4e5).states[-1], [4.938e-3, 1.985e-8, 0.99506], rtol=2e-3)
    assert network.simulate([1, 0, 0], 0.1)["b"].max() == pytest.approx(3.649e-5, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "closed_form"),
    [
        ("cot(x) + sec(x) + csc(x)", lambda x: 1 / np.tan(x) + 1 / np.cos(x) + 1 / np.sin(x)),
        (
            "coth(x) + csch(x) + asec(1 / x) + acoth(1 / x)",
            lambda x: 1 / np.tanh(x) + 1 / np.sinh(x) + np.arccos(x) + np.arctanh(x),
        ),
        ("clip(x, 0.5, 1) + (x > 0.4) + 2 * (x >= 0.4) + 4 * (0 < x < 0.3) + 8 * (x != 1)", lambda x: 10.5),
        ("derivative(x^3 * sin(x), x)", lambda x: 3 * x**2 * np.sin(x) + x**3 * np.cos(x)),
    ],
)
def test_reciprocals_comparisons_and_clip(text, closed_form):
    x = 0.4
    system = rnnsynth.define_system({"x": text}, initial_states=[x], duration=1)
    assert fitted(system).field(np.array([[x]])) == pytest.approx(closed_form(x))
