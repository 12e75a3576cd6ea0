"""Noisy networks against closed forms."""

import json

import h5py
import numpy as np
import pytest
from helpers import read_rows

import rnnsynth
from rnnsynth.cli.main import main
from rnnsynth.solvers import stochastic
from rnnsynth.solvers.flow import First, Flow


def noisy(rate, noise, start=0, duration=6, **spec):
    system = rnnsynth.define_system({"x": rate}, noise={"x": noise}, initial_states=[start], duration=duration, **spec)
    return rnnsynth.synthesize(system, proofs=False)


@pytest.fixture(scope="module")
def relaxing():
    return noisy("-2 * x", 0.3)


def test_an_ornstein_uhlenbeck_variance(relaxing):
    trials = relaxing.simulate([0.2], 2, step=0.25, trials=8000, seed=1, hidden=True)
    np.testing.assert_allclose(trials["x"].var(axis=0), 0.09 / 4 * -np.expm1(-4 * trials.t), rtol=0.06, atol=1e-12)
    np.testing.assert_allclose(trials["x"].mean(axis=0), 0.2 * np.exp(-2 * trials.t), atol=0.006)
    np.testing.assert_allclose(trials.hidden, trials.states @ relaxing.B.T + relaxing.theta, atol=1e-9)
    assert relaxing.simulate([0.2], 1, noise=False).states[-1] == pytest.approx(0.2 * np.exp(-2), abs=1e-6)


@pytest.mark.slow
def test_a_stationary_density():
    samples = noisy("x - x^3", 0.7).simulate([0], 12, step=1, trials=2000)["x"][:, 5:].ravel()
    grid = np.linspace(-3, 3, 2001)
    density = np.exp((grid**2 - grid**4 / 2) / 0.49)
    assert (
        np.abs(np.searchsorted(np.sort(samples), grid) / len(samples) - density.cumsum() / density.sum()).max() < 0.025
    )


def test_the_noise_is_itos():
    ends = noisy("-x", "0.5 * x", start=1, duration=1).simulate([1], 1, step=1, trials=4000)["x"][:, -1]
    assert np.log(ends).mean() == pytest.approx(-1.125, abs=0.025) and np.log(ends).std() == pytest.approx(
        0.5, rel=0.04
    )


@pytest.mark.slow
def test_a_drift_diffusion_models_choices_and_times():
    drift, step = 0.5, 0.002
    trials = noisy(f"{drift}", 1, domain={"x": [-16, 22]}).simulate([0], 8, step=step, trials=3000)
    crossing = (np.abs(trials["x"]) >= 1).argmax(axis=1)
    bound = 1 + 0.5826 * np.sqrt(step)  # Siegmund's correction, for crossings between the rows
    assert (trials["x"][np.arange(3000), crossing] > 0).mean() == pytest.approx(
        1 / (1 + np.exp(-2 * drift * bound)), abs=0.025
    )
    assert trials.t[crossing].mean() == pytest.approx(bound / drift * np.tanh(bound * drift), rel=0.045)


def test_the_solvers_strong_order_is_one_for_additive_noise():
    fine = np.random.default_rng(0).standard_normal((1024, 300, 1))

    class Path:
        """The same Wiener path, in steps of any length."""

        def __init__(self, steps):
            self.draws = iter(fine.reshape(steps, -1, 300, 1).sum(axis=1) / np.sqrt(1024 / steps))

        def standard_normal(self, _):
            return next(self.draws)

    flow, diffusion = Flow(lambda _, y: np.sin(3 * y), np.ones(1)), stochastic.Diffusion(lambda t, y, wiener: wiener, 1)
    ends = [
        stochastic.solve(
            flow, diffusion, np.ones((300, 1)), np.array([0, 1.0]), 1 / steps, Path(steps), First()
        ).states[:, -1]
        for steps in (16, 64, 1024)
    ]
    assert np.abs(ends[0] - ends[2]).mean() / np.abs(ends[1] - ends[2]).mean() == pytest.approx(4, rel=0.25)


def test_a_wiener_in_an_ode_file_through_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.ode").write_text("wiener w\nkick=0.3*w\nx'=-x+kick\ny'=-y-2*kick\n@ total=3\n")
    assert main(["synthesize", "model.ode", "-o", "net.npz", "--no-proofs"]) == 0
    assert json.loads(str(np.load("net.npz")["meta"]))["format_version"] == 2
    for name, seed in (("a", 3), ("b", 3), ("c", 4)):
        assert main(f"simulate net.npz --duration 3 --step 1 --trials 400 --seed {seed} -o {name}.csv".split()) == 0
    rows = read_rows("a.csv")
    assert (
        list(rows[0]) == ["t", "x", "y", "trial"]
        and len(rows) == 1600
        and rows == read_rows("b.csv") != read_rows("c.csv")
    )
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
    for spec, message in (
        ({"noise": {"z": 1}}, "noise: unknown name 'z'"),
        ({"wiener": ["w"]}, "white noise may only be added"),
    ):
        with pytest.raises(rnnsynth.InputError, match=message):
            rnnsynth.define_system(
                {"x": "sin(w)" if "wiener" in spec else "-x"}, initial_states=[0], duration=1, **spec
            )
    with pytest.raises(rnnsynth.InputError, match="has no noise.*Add `noise`"):
        example("fixed_point").simulate([0, 0], 1, trials=3)
