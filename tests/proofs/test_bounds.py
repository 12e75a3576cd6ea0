"""The proved bounds hold, are tight, and end or are refused where they must."""

import dataclasses

import mpmath
import numpy as np
import pytest
from helpers import fitted, line_system, printed_network
from hypothesis import given, settings
from hypothesis import strategies as st

import rnnsynth
from rnnsynth.choices import resolve_settings
from rnnsynth.pipeline.run import run_stages
from rnnsynth.proofs.fit_error import prove_e_max


def regularized_step(x):
    u = max(-1, min(1, 2 * x))
    return (u**3 - 3 * u) / 2


# Each field as a spec writes it, and again for mpmath.
FIELDS = {
    "x^3 - x / 3": lambda x: x**3 - x / 3,
    "sin(3 * x) * exp(-x) + cos(x)": lambda x: mpmath.sin(3 * x) * mpmath.exp(-x) + mpmath.cos(x),
    "log(2 + x) / sqrt(1.5 - x)": lambda x: mpmath.log(2 + x) / mpmath.sqrt(1.5 - x),
    "atan(4 * x) - tan(x) + erf(x)": lambda x: mpmath.atan(4 * x) - mpmath.tan(x) + mpmath.erf(x),
    "asin(x / 2) * acos(x / 4) + sinh(x) / cosh(2 * x)": lambda x: (
        mpmath.asin(x / 2) * mpmath.acos(x / 4) + mpmath.sinh(x) / mpmath.cosh(2 * x)
    ),
    "x / (1 - exp(-x)) + (x + 2)^1.5": lambda x: (x / -mpmath.expm1(-x) if x else 1) + (x + 2) ** 1.5,
    "abs(x - 0.25) + min(x, x^2) - max(tanh(x), 0.5)": lambda x: (
        abs(x - 0.25) + min(x, x**2) - max(mpmath.tanh(x), 0.5)
    ),
    "regularize(x, 0.5, 1, -1)": regularized_step,
}


@pytest.mark.parametrize("text", FIELDS)
@settings(max_examples=3)
@given(width=st.integers(2, 14), activation=st.sampled_from(["tanh", "logistic"]), seed=st.integers(0, 99))
@pytest.mark.slow
def test_no_point_lies_above_the_proof(text, width, activation, seed):
    system = line_system(text, duration=0.01)
    network = rnnsynth.synthesize(system, hidden_units=width, activation=activation, seed=seed, tau=0.5, time_limit=0.6)
    points = np.concatenate([[-1, 1], np.random.default_rng(seed).uniform(-1, 1, 20_000)])[:, None]
    residuals = np.abs(network.fitted_field(points) - fitted(system).field(points))[:, 0]
    worst = np.argsort(residuals)[-30:]

    units = list(zip(network.A[0].tolist(), network.B[:, 0].tolist(), network.theta.tolist()))
    sigma = mpmath.tanh if activation == "tanh" else mpmath.sigmoid
    with mpmath.workdps(50):
        for x in map(mpmath.mpf, points[[*worst, *range(30)], 0]):
            layer = sum(a * sigma(b * x + theta) for a, b, theta in units)
            leak = 2 * x
            assert abs(layer - leak - FIELDS[text](x)) <= network.metrics["e_max_proved"]


def test_a_narrow_bump_in_the_field_is_caught(example):
    network = example("fixed_point")
    equations = {"x": "-0.2 * x + 0.01 * exp(-((x - 0.3137)^2 + (y + 0.5711)^2) / 1e-4^2)", "y": "-0.3 * y"}
    proof = rnnsynth.certify(dataclasses.replace(network, system={**network.system, "equations": equations}))
    assert proof["e_max"] < 1e-9
    assert 0.01 <= proof["e_max_proved"] < 0.021


def test_a_narrow_bump_in_a_saved_network_is_caught(example, tmp_path):
    network = example("fixed_point")
    theta = np.append(network.theta, -1e6 * (0.3137 + np.array([-5e-5, 5e-5])))
    A = np.hstack([network.A, [[0.005, -0.005], [0, 0]]])
    B = np.vstack([network.B, [[1e6, 0], [1e6, 0]]])
    dataclasses.replace(network, A=A, B=B, theta=theta, bias=theta, B_in=np.zeros((5, 0))).save(tmp_path / "bump.npz")

    stored = rnnsynth.load(tmp_path / "bump.npz")
    proof = rnnsynth.certify(stored)
    assert stored.metrics == {}
    assert 0.0099 <= proof["e_max_proved"] < 0.021
    assert proof["e_max"] == pytest.approx(0.01)  # sampling looks where sharp units switch


def test_the_printed_weights_are_proved():
    network = printed_network()
    e_max = prove_e_max(fitted(rnnsynth.load_system("fixed_point")), network, network.region, 30)
    assert 9.416e-3 <= e_max <= 2 * 9.416e-3


def test_what_cannot_be_proved_says_why(example):
    assert "time out" in rnnsynth.certify(example("four_fixed_points"), time_limit=1e-6)["not_proved"]
    equations = {f"x{i}": f"-x{i} + x{(i + 1) % 8} / 2" for i in range(8)}
    metrics = rnnsynth.synthesize(rnnsynth.define_system(equations, initial_states=[[1] * 8], duration=1)).metrics
    assert metrics["e_max_proved"] is None
    assert "too many states" in metrics["not_proved"]


@pytest.mark.parametrize("form", ["paper", "exact"])
@pytest.mark.parametrize(
    ("name", "tau"),
    [("fixed_point", 0.1), ("fixed_point", 30), ("fixed_point", 1e6), ("duffing", 1e4), ("limit_cycle", 1e5)],
)
@pytest.mark.slow
def test_no_orbit_passes_its_bound(name, tau, form):
    system = rnnsynth.load_system(name)
    starts = np.array(system.spec["initial_states"])[:2] * (0.1 if tau < 1 else 1)
    system = rnnsynth.define_system(**system.spec | {"initial_states": starts, "duration": 0.4 if tau < 1 else 20})
    run = run_stages(system, resolve_settings({"form": form, "tau": tau, "time_limit": 3}), proofs=True, dynamics=False)
    bound = run.proof.curve
    assert len(bound) > 10
    assert (run.orbits.error[:, : len(bound)] <= bound).all()


def test_a_contraction_is_bounded_for_all_time(example):
    metrics = example("fixed_point").metrics
    assert -0.2 <= metrics["log_norm_proved"] < -0.19
    assert metrics["orbit_error"] <= metrics["orbit_bound_all_time"] < 1e-5

    chaos = example("lorenz").metrics
    assert chaos["orbit_bound_all_time"] is None
    assert 12 <= chaos["horizon_proved"] < chaos["horizon_measured"]
    assert chaos["orbit_bound_stop"] == "the bound has grown too wide"


def test_the_bound_ends_when_the_orbit_leaves():
    with pytest.warns(rnnsynth.RnnsynthWarning, match="leaves the domain"):
        metrics = rnnsynth.synthesize(line_system("x", duration=2), hidden_units=8).metrics
    assert np.log(2) - 0.01 < metrics["orbit_bound_until"] <= np.log(2)
