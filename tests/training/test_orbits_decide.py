import numpy as np
import pytest
from helpers import line_system, lorenz, scipy_orbit, van_der_pol

import rnnsynth

EPIDEMIC = rnnsynth.define_system(
    {"S": "-0.3*S*I/6e7", "I": "0.3*S*I/6e7 - 0.1*I"}, initial_states=[[6e7 - 1, 1]], duration=200
)


def test_one_case_in_sixty_million():
    network = rnnsynth.synthesize(EPIDEMIC, proofs=False)
    orbit = network.simulate([6e7 - 1, 1], 200, step=0.1)
    assert network.metrics["orbits_followed"] and network.metrics["tolerance_met"]
    assert orbit["I"][300] == pytest.approx(403.4, abs=0.1) and orbit["I"].max() == pytest.approx(1.803e7, rel=3e-4)
    assert orbit.t[orbit["I"].argmax()] == pytest.approx(93.4, abs=0.11)


def test_a_conserved_total_is_kept_far_more_closely_than_the_orbit(monkeypatch):
    rates = {"a": "b - a * exp(a)", "b": "a * exp(a) - sin(b) / 2 - b", "c": "sin(b) / 2"}
    system = rnnsynth.define_system(rates, initial_states=[[1, 0.2, 0.1]], duration=3)
    network = rnnsynth.synthesize(system, proofs=False)
    np.testing.assert_allclose(network.simulate([1, 0.2, 0.1], 3).states.sum(axis=1), 1.3, rtol=0, atol=1e-10)
    monkeypatch.setattr("rnnsynth.training.precise.trainer.conserving", lambda *_: None)
    plain = rnnsynth.synthesize(system, proofs=False)
    assert np.ptp(plain.simulate([1, 0.2, 0.1], 3).states.sum(axis=1)) > 1e-9


def test_a_tolerance_keeps_its_meaning_and_lost_orbits_are_said_first():
    with pytest.warns(rnnsynth.RnnsynthWarning) as caught:
        metrics = rnnsynth.synthesize(EPIDEMIC, tolerance=1e-2, proofs=False).metrics
    assert (metrics["status"], metrics["tolerance_met"], metrics["orbits_followed"]) == ("ok", True, False)
    assert "not followed: I is off by more than 0.001 of its size from t = " in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:.*tolerance 1e-06 was not met")
@pytest.mark.slow
def test_a_field_that_is_huge_where_no_orbit_goes():
    network = rnnsynth.synthesize(line_system("1 - exp(x)", -5, 20, 3, 20), proofs=False, time_limit=60)
    orbit = network.simulate([3], 20)
    assert np.abs(orbit["x"] + np.log1p(np.expm1(-3) * np.exp(-orbit.t))).max() < 3e-4


def test_a_faint_pole_beside_the_orbit_is_kept_out_of_the_domain():
    system = rnnsynth.define_system({"s": "-2*s/(0.01 + s)"}, initial_states=[10], duration=6)
    metrics = rnnsynth.synthesize(system, proofs=False).metrics
    assert metrics["orbits_followed"] and metrics["orbits_in_domain"] and metrics["domain"]["s"][0] > -0.001
    with pytest.raises(rnnsynth.InputError, match="unbounded at x = 0.3"):
        rnnsynth.synthesize(line_system("1e3 * x + 1e-6 / (x - 0.3)"))


@pytest.mark.slow
def test_chaos_is_judged_in_stretches(example):
    assert example("lorenz").metrics["orbit_error"] > 10
    assert example("lorenz").metrics["orbits_followed"] and example("lorenz").metrics["orbits_restarted"]
    assert not example("van_der_pol").metrics["orbits_restarted"]
    system = rnnsynth.define_system(lorenz, initial_states=[[-5, -7, 20]], duration=30)
    with pytest.warns(rnnsynth.RnnsynthWarning):
        assert not rnnsynth.synthesize(system, tolerance=0.03).metrics["orbits_followed"]


def test_the_paper_forms_leak_is_named():
    with pytest.warns(rnnsynth.RnnsynthWarning, match="not followed.*leak is not part of E_max"):
        metrics = rnnsynth.synthesize("fixed_point", form="paper", tau=10).metrics
    assert metrics["e_max_proved"] < 1e-9 and not metrics["orbits_followed"]


def plain_ridge_error(cap, tau):
    """Return the least error of random layers of 200 tanh units, each with the least penalty that keeps to the cap."""
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (3000, 2)) * [3, 4]
    rates = np.transpose(van_der_pol(0, points.T))
    targets = rates + points / tau

    errors = []
    for gain in (0.3, 0.6, 1, 2):
        B = gain * rng.standard_normal((200, 2)) / [3, 4]
        hidden = np.tanh(points @ B.T + rng.standard_normal(200))
        left, values, right = np.linalg.svd(hidden, full_matrices=False)
        for penalty in np.geomspace(1e-10, 1e3, 53):
            filters = values / (values**2 + penalty**2)
            A = ((right.T * filters) @ (left.T @ targets)).T
            if np.abs(np.vstack([A, B @ A])).max() <= cap:
                misfit = hidden @ A.T - targets
                errors.append((np.abs(misfit) / np.abs(rates).max(axis=0)).max())
                break
    return min(errors)


@pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
@pytest.mark.parametrize("cap", [100, 10, 2])
@pytest.mark.slow
def test_a_cap_has_no_cliff(cap):
    network = rnnsynth.synthesize("van_der_pol", hidden_units=200, max_weight=cap, time_limit=15, proofs=False)
    assert network.hidden_units == 200 and np.abs(np.vstack([network.A, network.B @ network.A])).max() <= cap
    assert network.metrics["relative_error"] <= plain_ridge_error(cap, network.tau)
    orbit = network.simulate([0.5, 0], 40)
    assert cap < 10 or np.abs(orbit.states - scipy_orbit(van_der_pol, [0.5, 0], orbit.t)).max() < 1e-3


@pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
@pytest.mark.slow
def test_rossler_under_a_tight_cap():
    metrics = rnnsynth.synthesize("rossler", hidden_units=180, max_weight=12, time_limit=15, proofs=False).metrics
    assert metrics["largest_weight"] <= 12 and metrics["relative_error"] < 1e-3
