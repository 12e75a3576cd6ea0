"""Noisy networks against closed forms."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import fitted, made, read_rows

import rnnsynth
from rnnsynth.cli.main import main
from rnnsynth.compiled import loader
from rnnsynth.fitted.orbits import noisy_flow
from rnnsynth.fitted.system import default_drive
from rnnsynth.solvers import stochastic

PATHS = np.random.default_rng(0).standard_normal((1024, 300, 1)) / 32


def noisy(rate, noise, start=0, duration=6, **spec):
    system = rnnsynth.define_system({"x": rate}, noise={"x": noise}, initial_states=[start], duration=duration, **spec)
    return rnnsynth.synthesize(system, proofs=False)


@pytest.fixture(scope="module")
def relaxing():
    return noisy("-2 * x", 0.3)


def test_an_ornstein_uhlenbeck_variance(relaxing):
    trials = relaxing.simulate([0.2], 2, step=0.25, trials=8000, seed=1, hidden=True)
    variance = 0.09 / 4 * -np.expm1(-4 * trials.t)
    np.testing.assert_allclose(trials["x"].var(axis=0), variance, rtol=0.06, atol=1e-12)
    np.testing.assert_allclose(trials["x"].mean(axis=0), 0.2 * np.exp(-2 * trials.t), atol=0.006)
    np.testing.assert_allclose(trials.hidden, trials.states @ relaxing.B.T + relaxing.theta, atol=1e-9)
    assert relaxing.simulate([0.2], 1, noise=False).states[-1] == pytest.approx(0.2 * np.exp(-2), abs=1e-6)


@pytest.mark.slow
def test_a_stationary_density():
    samples = noisy("x - x^3", 0.7).simulate([0], 12, step=1, trials=2000)["x"][:, 5:].ravel()
    grid = np.linspace(-3, 3, 2001)
    density = np.exp((grid**2 - grid**4 / 2) / 0.49)
    true_distribution = density.cumsum() / density.sum()
    sampled_distribution = np.searchsorted(np.sort(samples), grid) / len(samples)
    assert np.abs(sampled_distribution - true_distribution).max() < 0.025


def test_the_noise_is_itos():
    ends = noisy("-x", "0.5 * x", start=1, duration=1).simulate([1], 1, step=1, trials=4000)["x"][:, -1]
    assert np.log(ends).mean() == pytest.approx(-1.125, abs=0.025)
    assert np.log(ends).std() == pytest.approx(0.5, rel=0.04)


@pytest.mark.slow
def test_a_drift_diffusion_models_choices_and_times():
    drift = 0.5
    step = 0.002
    trials = noisy(f"{drift}", 1, domain={"x": [-16, 22]}).simulate([0], 8, step=step, trials=3000)
    crossing = (np.abs(trials["x"]) >= 1).argmax(axis=1)
    bound = 1 + 0.5826 * np.sqrt(step)  # Siegmund's correction, for crossings between the rows
    chose_upper = trials["x"][np.arange(3000), crossing] > 0
    assert chose_upper.mean() == pytest.approx(1 / (1 + np.exp(-2 * drift * bound)), abs=0.025)
    assert trials.t[crossing].mean() == pytest.approx(bound / drift * np.tanh(bound * drift), rel=0.045)


def fixed_steps(system, steps, increments, compiled=True):
    """Return the ends of trials along these Wiener paths, (K, trials, 1), in that many steps."""
    sde = noisy_flow(fitted(system), default_drive(fitted(system)), system.initial_states, np.ones(1))
    if not compiled:
        sde = replace(sde, compiled=None)
    step_increments = iter(increments.reshape(steps, -1, *increments.shape[1:]).sum(axis=1))

    def wiener(step_lengths):
        return np.array([next(step_increments) for _ in step_lengths])

    starts = np.repeat(system.initial_states[:1], increments.shape[1], axis=0)
    grid = np.linspace(0, 1, steps + 1)
    trials = stochastic.solve(sde, starts, grid, grid[[0, -1]], wiener, 1)
    return trials.states[:, -1]


def test_the_solvers_strong_order_is_one_for_additive_noise():
    system = rnnsynth.define_system({"x": "sin(3 * x)"}, noise={"x": 1}, initial_states=[1], duration=1)
    reference = fixed_steps(system, 1024, PATHS)
    coarse_error = np.abs(fixed_steps(system, 16, PATHS) - reference).mean()
    fine_error = np.abs(fixed_steps(system, 64, PATHS) - reference).mean()
    assert coarse_error / fine_error == pytest.approx(4, rel=0.25)


def test_numpy_takes_the_kernels_steps():
    system = rnnsynth.define_system({"x": "x * cos(3 * t)"}, noise={"x": "2 * sqrt(x)"}, initial_states=[1], duration=1)
    ends = fixed_steps(system, 64, PATHS)
    np.testing.assert_allclose(ends, fixed_steps(system, 64, PATHS, compiled=False), atol=1e-9)
    assert 0 < (ends == 0).mean() < 1
    assert all(address for (name, _), (address, _) in loader._LOADED.items() if name.startswith("stochastic"))


@pytest.mark.slow
def test_the_step_resolves_the_drive():
    network = noisy("-0.01 * x + cos(2 * pi * t)", 0.01, duration=2000)
    ends = network.simulate([0], 2000, step=1000, trials=200)["x"][:, -1]
    assert abs(ends.mean()) < 0.02 and ends.std() == pytest.approx(0.01 / np.sqrt(0.02), rel=0.15)


def test_a_sampled_pulse_between_two_rows_is_felt():
    network = noisy("u - 0.001 * x", 1e-6, duration=500, inputs={"u": [0, 1]})
    pulse = ([0, 123.4, 123.41, 500], [0, 1, 0, 0])
    end = network.simulate([0], 500, step=500, inputs={"u": pulse}, hold=True)["x"][-1]
    assert end == pytest.approx(0.01 * np.exp(-0.3766), rel=0.01)


def test_switches_in_the_noise_are_seen():
    network = noisy("-0.001 * x", "mod(t, 1) < 0.1", duration=500, domain={"x": [-100, 100]})
    assert network.simulate([0], 500, step=250, trials=3000)["x"][:, -1].var() == pytest.approx(31.6, rel=0.08)


def test_a_population_that_dies_out_stays_at_zero():
    trials = noisy("0.5 * x", "sqrt(x)", 1, 12, domain={"x": [0, 5000]}).simulate([1], 12, step=1, trials=3000)["x"]
    assert trials.min() == 0
    assert (trials[:, -1] == 0).mean() == pytest.approx(np.exp(-1), abs=0.03)
    assert (np.diff((trials == 0).astype(int)) >= 0).all()


def test_a_share_stays_between_zero_and_one_and_is_fixed_as_often_as_it_should_be():
    trials = noisy("0", "sqrt(x * (1 - x))", 0.3, 12).simulate([0.3], 12, step=1, trials=2000)["x"]
    assert (trials.min(), trials.max()) == (0, 1)
    assert (trials[:, -1] == 1).mean() == pytest.approx(0.3, abs=0.035)


def test_an_epidemic_stops_at_zero():
    rates = {"S": "-0.003 * S * I", "I": "0.003 * S * I - 0.1 * I"}
    network = made(rates, [199, 1], 60, noise={"I": "sqrt(0.003 * S * I + 0.1 * I)"})
    trials = network.simulate([199, 1], 60, step=1, trials=300)
    assert trials["I"].min() == 0 and np.diff(trials["S"]).max() < 1e-3


@pytest.mark.slow
def test_a_noisy_neuron_is_fitted_where_its_trials_go():
    """Morris and Lecar's model, with the parameters of XPPAUT's example ml1."""
    gates = {"m": "(1 + tanh((v - 0.01) / 0.145)) / 2", "n": "(1 + tanh((v - 0.1) / 0.15)) / 2"}
    rates = {
        "v": "0.2 - (0.5 + v) / 2 - 2 * w * (0.7 + v) - m * (v - 1)",
        "w": "0.333 * cosh((v - 0.1) / 0.3) * (n - w)",
    }
    network = made(rates, [0.05, 0], 5000, definitions=gates, noise={"v": 0.2})
    trials = network.simulate([0.05, 0], 50, step=0.1, trials=100)
    v = trials["v"][:, trials.t > 20]
    assert network.metrics["orbits_followed"] and network.metrics["e_max"] < 1e-3
    assert (v.mean(), v.std()) == pytest.approx((-0.11, 0.26), abs=0.015)


@pytest.mark.parametrize(("key", "rate"), [("angles", "2 - sin(p)"), ("logarithms", "p * (1 - p)")])
def test_noise_on_a_forcing_beside_other_coordinates(key, rate):
    forcing = {"equations": {"f": "-f"}, "initial_state": [1], "drives": {"x": "f"}}
    network = made(
        {"p": rate, "x": "-x"}, [0.5, 0], 2, {"tolerance": 1e-5}, forcing=forcing, noise={"f": 0.1}, **{key: ["p"]}
    )
    ends = network.simulate([0.5, 0], 2, step=2, trials=2000).states[:, -1]
    assert ends[:, 0].std() < 1e-9
    assert ends[:, 2].var() == pytest.approx(-0.005 * np.expm1(-4), rel=0.1)


def test_a_wiener_in_an_ode_file_through_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.ode").write_text("wiener w\nkick=0.3*w\nx'=-x+kick\ny'=-y-2*kick\n@ total=3\n")
    assert main(["synthesize", "model.ode", "-o", "net.npz", "--no-proofs"]) == 0
    assert json.loads(str(np.load("net.npz")["meta"]))["format_version"] == 2
    for name, seed in (("a", 3), ("b", 3), ("c", 4)):
        assert main(f"simulate net.npz --duration 3 --step 1 --trials 400 --seed {seed} -o {name}.csv".split()) == 0
    rows = read_rows("a.csv")
    assert list(rows[0]) == ["t", "x", "y", "trial"]
    assert len(rows) == 1600
    assert rows == read_rows("b.csv")
    assert rows != read_rows("c.csv")
    x, y = np.array([[row["x"], row["y"]] for row in rows[3::4]], dtype=float).T
    assert x.var() == pytest.approx(0.045, rel=0.2) and np.abs(y + 2 * x).max() < 1e-4


def test_coupled_networks_keep_noises_of_their_own(relaxing):
    ends = rnnsynth.couple({"a": relaxing, "b": relaxing}, {}).simulate([0, 0], 2, step=2, trials=2000).states[:, -1]
    np.testing.assert_allclose(np.cov(ends.T), 0.0225 * np.eye(2), atol=0.0025)


def test_spikes_carry_the_inputs(tmp_path):
    network = noisy("u - x", 0.1, inputs={"u": [0, 1]}, signals={"u": "t / 6"})
    rnnsynth.spikes(network, tmp_path / "data.h5", trials=5, bin=0.1)
    with h5py.File(tmp_path / "data.h5") as file:
        np.testing.assert_allclose(file["valid_ext_input"][0, :, 0], (np.arange(60) + 0.5) / 60, rtol=1e-6)
        assert file["train_truth"][()].min() >= 0 and list(file.attrs["inputs"]) == ["u"]


def test_mistakes_are_named(example):
    with pytest.raises(rnnsynth.InputError, match="noise: unknown name 'z'"):
        rnnsynth.define_system({"x": "-x"}, initial_states=[0], duration=1, noise={"z": 1})
    with pytest.raises(rnnsynth.InputError, match="wiener: 'w' is listed twice"):
        rnnsynth.define_system({"x": "sin(w)"}, initial_states=[0], duration=1, wiener=["w", "w"])
    with pytest.raises(rnnsynth.InputError, match="white noise may only be added"):
        rnnsynth.define_system({"x": "sin(w)"}, initial_states=[0], duration=1, wiener=["w"])
    with pytest.raises(rnnsynth.InputError, match="has no noise.*Add `noise`"):
        example("fixed_point").simulate([0, 0], 1, trials=3)
