"""Cases in which a careless proof claims too much."""

import dataclasses
from fractions import Fraction

import numpy as np
import pytest
from helpers import fitted, line_system, printed_network, scipy_orbit

import rnnsynth
from rnnsynth.proofs.fit_error import prove_e_max
from rnnsynth.proofs.log_norm import prove_log_norm
from rnnsynth.proofs.premises import NotProved
from rnnsynth.systems.regions import Region

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")


def with_equations(network, **changes):
    return dataclasses.replace(network, system={**network.system, **changes})


def declared_box(system):
    return Region(*fitted(system).ranges.T)


def single_unit(*, A, B, theta, E, tau, form, **more):
    """Return a network for the one state x, with one tanh unit and no bias."""
    no_inputs = np.zeros((1, 0))
    return rnnsynth.Network(
        A=np.full((1, 1), float(A)),
        B=np.full((1, 1), float(B)),
        theta=np.full(1, float(theta)),
        bias=np.zeros(1),
        E=np.full((1, 1), float(E)),
        B_in=no_inputs,
        D=no_inputs,
        tau=tau,
        form=form,
        activation="tanh",
        states=("x",),
        **more,
    )


@pytest.fixture(scope="module")
def decay():
    return rnnsynth.synthesize(line_system("-x"), hidden_units=4, tau=1e3)


@pytest.mark.parametrize(
    "rate",
    [
        "-atan(tan(x))",
        "tanh(1 / x) - x",
        "sign(x) - x",
        "mod(x, 2) - 3 * x",
        "atan2(x, -1)",
        "sqrt(x^2) / x - x",
        "-sqrt(x)^2",
    ],
)
def test_a_field_that_jumps_has_no_lipschitz_constant(rate):
    system = line_system(rate, -4, 7)
    with pytest.raises(NotProved, match="may jump"):
        prove_log_norm(fitted(system), declared_box(system), 10)


@pytest.mark.parametrize(
    ("rate", "true"), [("floor(x / 9 + 0.5) - x", -1), ("abs(x) / 2 - x", -0.5), ("sin(3 * x)", 3)]
)
def test_the_log_norm_is_an_upper_bound(rate, true):
    system = line_system(rate)
    assert true <= prove_log_norm(fitted(system), declared_box(system), 10) < true + 0.1


@pytest.mark.slow
def test_a_signal_is_enclosed_between_the_output_times():
    def metrics(signal):
        spec = {"domain": {"x": [-1, 9]}, "inputs": {"u": [-1, 1]}, "initial_states": [0.5], "duration": 20}
        system = rnnsynth.define_system({"x": "-x + u^2"}, signals={"u": signal}, **spec)
        return rnnsynth.synthesize(system, hidden_units=14).metrics

    assert metrics("3 * sin(2 * pi * 50 * t)")["orbit_bound"] is None
    assert 4.9 < metrics("2 * exp(-1e8 * (t - 5.01)^2)")["orbit_bound_until"] <= 5.01
    assert metrics("sin(t)")["orbit_bound_until"] == metrics("heaviside(t - 3)")["orbit_bound_until"] == 20


@pytest.mark.parametrize(
    ("term", "true"),
    [
        ("sign(sin(pi))", 0),
        ("floor(sqrt(2)^2)", 2),
        ("exp(-700) * exp(690)", np.exp(-10)),
        ("sign(sin(pi) + 1e-60)", 1),
    ],
)
def test_constants_are_exact_or_enclosed(decay, term, true):
    system = line_system(f"{term} - x", -1, 3)
    network = rnnsynth.synthesize(system, hidden_units=6)
    assert network.fitted_field(np.zeros((1, 1))) == pytest.approx(true, abs=1e-9)
    assert prove_e_max(fitted(system), decay, decay.region, 10) >= true


def test_a_varying_exponent_on_a_negative_base(decay):
    with pytest.raises(NotProved):
        prove_e_max(fitted(line_system("(x - 3)^(2 + heaviside(x))")), decay, decay.region, 1)


def test_certify_looks_for_poles(decay):
    proof = rnnsynth.certify(with_equations(decay, equations={"x": "log(x) * 1e-9 - x"}))
    assert proof["e_max_proved"] is None
    assert "undefined or unbounded" in proof["not_proved"]


def test_coupled_networks_claim_no_orbits(decay):
    proof = rnnsynth.certify(rnnsynth.couple({"a": decay, "b": decay}, {"a_x": "b_x / 2"}))
    assert proof["e_max_proved"] < 1e-9
    assert proof["orbit_bound"] is None
    assert "no spec's orbits" in proof["not_proved"]


def test_edited_weights_are_honoured_and_lose_their_figures(decay, tmp_path):
    decay.save(tmp_path / "net.npz")
    network = rnnsynth.load(tmp_path / "net.npz")
    assert network.simulate([0.5], 1).states[-1] == pytest.approx(0.5 / np.e)
    assert rnnsynth.certify(network)["e_max"] < 1e-9
    assert network.metrics == decay.metrics != {}

    network.A[:] *= 2
    assert network.simulate([0.5], 1).states[-1] == pytest.approx(0.5 * np.exp(-1.999))
    assert rnnsynth.certify(network)["e_max_proved"] >= 0.999
    assert network.metrics == {}

    network.save(tmp_path / "edited.npz")
    np.savez(tmp_path / "by_hand.npz", **dict(np.load(tmp_path / "net.npz")) | {"tau": 2.0})
    assert rnnsynth.load(tmp_path / "edited.npz").metrics == rnnsynth.load(tmp_path / "by_hand.npz").metrics == {}


def test_edits_reach_the_sparse_factors():
    wide = dataclasses.replace(
        printed_network(), A=np.eye(2, 60_000), B=np.eye(60_000, 2), theta=np.zeros(60_000), bias=np.zeros(60_000)
    )
    before = wide.fitted_field(np.ones((1, 2)))
    wide.A[:] *= 2
    np.testing.assert_allclose(wide.fitted_field(np.ones((1, 2))), 2 * before)


@pytest.mark.parametrize(
    ("form", "tau", "theta", "rate"),
    [
        ("exact", 1e9, 0, "0.1 - tanh(x)"),
        ("paper", 1, 0, "-tanh(x)"),
        ("exact", 5, 3, "-tanh(x + 3) - x / 5"),
        ("exact", 1e9, 0, "0.01 + x / 2 - tanh(x)"),
    ],
    ids=["residual", "leak", "drift", "growth"],
)
def test_each_term_of_the_orbit_bound_is_needed(form, tau, theta, rate):
    system = line_system(rate, -4, 4, start=-3 if theta else 2, duration=1)
    growth = 0.5 if "x / 2" in rate else 0
    network = single_unit(A=-1, B=1, theta=theta, E=growth, tau=tau, form=form, system=system.spec)
    proof = rnnsynth.certify(network)

    start = system.initial_states[0]
    orbit = network.simulate(start, proof["orbit_bound_until"])
    true_states = scipy_orbit(lambda _, y: fitted(system).field(y[None])[0], start, orbit.t)
    error = np.abs(orbit.states - true_states).max()
    assert error <= proof["orbit_bound"] < 10 * error


def test_the_rounding_of_the_leak_is_allowed_for():
    """E is the float nearest to 1/τ, so the two cancel in floating point, but not exactly."""
    system = line_system("0")
    network = single_unit(A=0, B=0, theta=0, E=1 / 3, tau=3.0, form="exact")
    exact_residual = abs(Fraction(1 / 3) - Fraction(1, 3))
    assert prove_e_max(fitted(system), network, declared_box(system), 5) >= exact_residual
