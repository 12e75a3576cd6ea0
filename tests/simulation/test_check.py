"""A run that is off gets one warning that says where and why, and a right one gets none."""

import warnings

import numpy as np
import pytest
from helpers import made, read_rows, run, scipy_orbit

import rnnsynth

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")


def heard(network, *arguments, **options):
    """Return the run, and its one warning or None."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        orbit = network.simulate(*arguments, **options)
    assert [warning.category for warning in caught] in ([], [rnnsynth.RnnsynthWarning])
    return orbit, str(caught[0].message) if caught else None


def dose(amount):
    return [{"at": 2, "set": {"gut": f"gut + {amount}"}}]


@pytest.fixture(scope="module")
def drug():
    return made({"gut": "-gut", "blood": "gut - 20 * blood / (60 + blood)"}, [0, 0], 48, events=dose(100))


def test_a_large_dose_between_two_rows(drug):
    orbit, warning = heard(drug, [0, 0], 48, step=24, events=dose(400))
    for words in ("at t = 24", f"blood = {orbit['blood'][1]:.6g}", "70.53", "at t = 2, gut = 400 is outside the box"):
        assert words in warning
    assert orbit.trusted_until == 0


def test_the_error_is_that_against_scipy(drug):
    orbit, _ = heard(drug, [300, 0], 48, events=[])
    true = scipy_orbit(lambda _, q: [-q[0], q[0] - 20 * q[1] / (60 + q[1])], [300, 0], orbit.t)
    errors = (np.abs(orbit.states - true) / np.ptp(true, axis=0)).max(axis=1)
    assert orbit.error == pytest.approx(errors.max(), rel=1e-3)
    assert orbit.trusted_until == orbit.t[(errors > 1e-3).argmax() - 1]


def test_a_right_run_is_silent_and_trusted_to_its_end(drug):
    orbit, warning = heard(drug, [0, 0], 60, events=dose(50))
    assert warning is None and orbit.error < 1e-5 and orbit.trusted_until == 60 and orbit.checked == (0,)


def test_an_unchecked_run_is_the_same_run(drug):
    orbit, warning = heard(drug, [0, 0], 48, events=dose(400), check=False)
    assert warning is None and orbit.error is None and orbit.trusted_until is None
    np.testing.assert_array_equal(orbit.states, drug.simulate([0, 0], 48, events=dose(400)).states)


def test_a_right_run_outside_the_region_is_silent(example):
    network = example("van_der_pol")
    assert network.metrics["domain"]["x"][1] < 6 and heard(network, [6, 0], 10)[1] is None


def test_a_slow_ramp_through_a_pitchfork():
    network = made(
        {"x": "r * x - x^3"}, [0.5], 100, parameters={"r": 1}, vary={"r": [-1, 1]}, domain={"x": [-1.2, 1.2]}
    )
    orbit, warning = heard(network, [[0.5], [-0.5]], 100, parameters={"r": "-1 + t / 50"})
    np.testing.assert_allclose(orbit.true_states[:, -1, 0], [0.4075, -0.4075], atol=1e-4)
    assert "near an unstable state" in warning


def test_an_epidemic_with_nobody_infected():
    network = made({"S": "-0.3 * S * I", "I": "0.3 * S * I - 0.1 * I"}, [0.99, 0.01], 160, {"seed": 2})
    orbit, warning = heard(network, [0.99, 0], 160)
    if warning is None:
        assert abs(orbit["S"][-1] - 0.99) < 1e-5
    else:
        assert "near an unstable state" in warning


def test_chaos_shortens_the_trusted_time_and_is_no_fault(example):
    orbit, warning = heard(example("lorenz"), [1, 1, 20], 100)
    assert warning is None and orbit.error > 0.1 and 10 < orbit.trusted_until < 60 and "chaotic" in orbit.note
    assert heard(example("lorenz"), [1, 1, 20], 2000, step=500)[1] is None


def test_chaos_does_not_excuse_a_wrong_field(example, tmp_path):
    example("lorenz").save(tmp_path / "net.npz")
    network = rnnsynth.load(tmp_path / "net.npz")
    network.E[0, 0] += 0.2
    assert "the weights have been edited" in heard(network, [1, 1, 20], 100)[1]


def test_a_phase_that_drifts_in_proportion_to_time_is_no_chaos():
    rates = {"x": "v", "v": "-sin(x)"}
    network = made(rates, [2, 0], 10, {"tolerance": 1e-4}, domain={"x": [-3, 3], "v": [-3, 3]})
    orbit, warning = heard(network, [2, 0], 100_000)
    assert orbit.error > 0.01 and warning and orbit.note is None


def test_a_large_batch_checks_a_sample_that_holds_the_odd_one(drug):
    starts = np.random.default_rng(0).uniform(0, 1, (3000, 2))
    orbit, warning = heard(drug, starts, 48, step=0.5)
    assert warning is None and 8 < len(orbit.checked) < 3000
    assert f"A sample of {len(orbit.checked):,} of the 3,000 orbits" in orbit.note
    starts[1234] = 400, 0
    orbit, warning = heard(drug, starts, 48, step=0.5)
    assert warning.startswith("orbit 1234, from [400.0, 0.0], is off") and "A sample of" in warning


def test_a_true_orbit_that_diverges():
    network = made({"x": "x^2 - 1"}, [0], 3)
    network.A[:] = 0
    assert "your equations' own orbit" in heard(network, [2], 3)[1]


@pytest.mark.parametrize("keys", [{}, {"logarithms": ["x"]}])
def test_noisy_trials_are_compared_with_the_same_random_numbers(keys):
    network = made({"x": "x * (1 - x)"}, [0.5], 10, noise={"x": "0.3 * x"}, **keys)
    orbit, warning = heard(network, [0.5], 10, trials=200, seed=3)
    assert warning is None and orbit.error < 1e-3 and np.ptp(orbit["x"][:, -1]) > 0.5
    assert np.abs(orbit.true_states - orbit.states[list(orbit.checked)]).max() < 0.05
    network.E[0, 0] -= 0.3
    assert "is off" in heard(network, [0.5], 10, trials=200, seed=3)[1]


def test_few_rows_do_not_make_a_noisy_logarithm_look_wrong():
    network = made({"x": "0.1 * x"}, [1], 2, noise={"x": "0.4 * x"}, logarithms=["x"])
    for seed, step in enumerate([2, 1, 0.5, 0.1] * 3):
        assert heard(network, [1], 2, step=step, trials=20, seed=seed)[1] is None


def test_a_network_that_creeps_where_the_true_orbit_sticks():
    network = made({"x": "v", "v": "-x - 0.2 * sign(v)"}, [0.5, 0], 10)
    assert heard(network, [0.5, 0], 10)[1] is None
    assert "narrower `smoothing`" in heard(network, [0.5, 0], 1e5)[1]


def test_a_robust_network_from_its_own_start_is_silent():
    settings = {"recipe": "robust", "hidden_units": 40, "time_limit": 6}
    network = made({"x": "u - x", "y": "x - y"}, [0, 0], 20, settings, inputs={"u": [-1, 1]})
    for signal in (-1, 1, "sin(t)", "t > 3"):
        orbit, warning = heard(network, [0, 0], 20, inputs={"u": signal})
        assert warning is None and orbit.error < 0.2
    pair = rnnsynth.couple({"a": network, "b": network}, {"b_y": "0.1 * a_x"})
    orbit, warning = heard(pair, [0, 0, 0, 0], 20, inputs={"a_u": 1, "b_u": -0.5})
    assert warning is None and 0 < orbit.error < 0.2


def test_an_edit_survives_coupling_and_torch():
    import torch

    network = made({"x": "-x - tanh(x)"}, [0.5], 3, {"hidden_units": 4}, domain={"x": [-1, 1]})
    network.bias[:] += 0.3
    alone, warning = heard(network, [0.5], 3, hidden=True)
    assert "edited" in warning
    pair = rnnsynth.couple({"a": network, "b": network}, {})
    np.testing.assert_allclose(pair.simulate([0.5, 0.5], 3)["a_x"], alone["x"], atol=1e-9)
    module = rnnsynth.to_torch(network)
    units = module.initial_state(torch.tensor([0.5], dtype=torch.float64))
    rates = module(torch.tensor(0.0), units).detach().numpy()
    early = network.simulate([0.5], 2e-7, hidden=True, step=1e-7).hidden
    np.testing.assert_allclose(rates[1:], np.gradient(early, 1e-7, axis=0, edge_order=2)[0], atol=1e-4)


def test_a_pulse_of_noise_between_two_rows():
    network = made({"x": "-0.01 * x"}, [0], 200, noise={"x": "4 * (30.02 < t < 30.06)"}, domain={"x": [-9, 9]})
    orbit, warning = heard(network, [0], 200, step=100, trials=4000)
    assert orbit["x"][:, -1].var() == pytest.approx(0.0214, rel=0.08) and warning is None


@pytest.mark.parametrize("noise", [{}, {"noise": {"x": 1e-3}}])
def test_without_equations_the_region_is_checked_between_the_rows(noise):
    keys = {"states": ["x", "v"], "domain": {"x": [-1, 1], "v": [-3, 3]}, **noise}
    network = made(lambda t, q: [q[1], -q[0]], [0.5, 0], 6, **keys)
    orbit, warning = heard(network, [0, 1.2], np.pi, step=np.pi)
    assert np.abs(orbit["x"]).max() < 0.1
    assert "x = 1" in warning and "outside the box" in warning
    assert orbit.error is None

    _, warning_within = heard(network, [0, 0.8], np.pi, step=np.pi)
    assert warning_within is None


def test_the_command_checks_and_draws_the_true_orbit(drug, tmp_path):
    drug.save(tmp_path / "net.npz")
    words = ("simulate", "net.npz", "-o", "o.csv", "--from", "400,0")
    said = run(tmp_path, *words, "--figures", "pictures").stderr
    assert said.count("warning:") == 1 and "your equations have" in said
    assert (tmp_path / "pictures/run.png").exists() and len(read_rows(tmp_path / "o.csv")) == 2001
    assert run(tmp_path, *words, "--no-check").stderr == ""


def test_a_figure_of_a_run_has_the_true_orbit(drug):
    orbit = drug.simulate([400, 0], 48, events=[])
    lines = {line.get_label(): line.get_ydata() for line in rnnsynth.plot(orbit).axes[0].lines}
    np.testing.assert_allclose(lines["true orbit"], 400 * np.exp(-orbit.t), atol=1e-8)
    np.testing.assert_array_equal(lines["RNN"], orbit["gut"])


def test_an_array_cannot_be_plotted(drug):
    with pytest.raises(rnnsynth.InputError, match="the type ndarray cannot be drawn"):
        rnnsynth.plot(drug.simulate().states)
