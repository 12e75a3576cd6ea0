"""Inputs for each start, a spec's conditions, and the verdict on fresh trials."""

import json

import h5py
import numpy as np
import pytest
from helpers import fitted, made, read_rows, run

import rnnsynth
from rnnsynth.analysis import trials
from rnnsynth.fitted.system import default_drive
from rnnsynth.systems.drawn_signals import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
CONDITIONS = [
    {"name": "left", "signals": {"u": "-0.5 * (t < 0.75)"}},
    {"name": "probe", "initial_state": [3], "signals": {"u": 0}, "parameters": {"k": 2}},
    {"name": "kicked", "signals": {"u": 0}, "events": [{"at": 1, "set": {"x": "x - 2"}}]},
]
ENDS = {  # from x = 0.5 unless the condition says otherwise
    "left": (np.exp(-0.75) - 0.5) * np.exp(-1.25),
    "probe": 3 * np.exp(-4),
    "kicked": 0.5 * np.exp(-2) - 2 * np.exp(-1),
}


def task(**keys):
    keys = {"inputs": {"u": [-1, 1]}, "parameters": {"k": 1}, "conditions": CONDITIONS} | keys
    return rnnsynth.define_system({"x": "u - k * x"}, initial_states=[[0.5]], duration=2, **keys)


@pytest.fixture(scope="module")
def network():
    return rnnsynth.synthesize(task())


def test_each_start_has_inputs_of_its_own(network):
    ramp = (np.array([0, 2.0]), np.array([0, 1.0]))
    for simulated in (network, task()):
        orbits = simulated.simulate([[0], [1], [1]], 2, inputs=[{"u": 0.5}, {"u": 0.5}, {"u": ramp}])
        expected = [0.5 - 0.5 * np.exp(-2), 0.5 + 0.5 * np.exp(-2), 0.5 + 1.5 * np.exp(-2)]
        np.testing.assert_allclose(orbits["x"][:, -1], expected, atol=1e-5)
    assert network.simulate([0], 2, inputs=[{"u": 0}, {"u": 1}]).checked == (0, 1)
    with pytest.raises(rnnsynth.InputError, match=r"2 mapping\(s\), but there are 3 start"):
        network.simulate([[0], [1], [1]], 2, inputs=[{"u": 0}, {"u": 1}])
    with pytest.raises(rnnsynth.InputError, match="the mapping at index 1: the network has no input 'v'"):
        network.simulate([0], 2, inputs=[{"u": 0}, {"v": 1}])


def test_noisy_trials_with_other_inputs_have_other_noise():
    noisy = made({"x": "u - x"}, [0], 2, inputs={"u": [-1, 1]}, noise={"x": 0.1})
    ends = noisy.simulate([0], 2, inputs=[{"u": 0}, {"u": 1}], trials=300)["x"][:, -1].reshape(2, 300)
    np.testing.assert_allclose(ends.mean(axis=1), [0, 1 - np.exp(-2)], atol=0.02)
    assert abs(np.corrcoef(ends)[0, 1]) < 0.2


def test_spike_counts_take_inputs_for_each_trial(network, tmp_path):
    rnnsynth.spikes(network, tmp_path / "d.h5", trials=10, inputs=[{"u": -0.5}, {"u": 0.5}])
    with h5py.File(tmp_path / "d.h5") as file:
        inputs = file["train_ext_input"][:, 0, 0]
        states = file["train_states"][:, :, 0]
    assert inputs.tolist() == [-0.5, 0.5] * 4
    np.testing.assert_allclose(states[:, -1] - inputs, (states[:, 0] - inputs) * np.exp(-1.99), atol=1e-4)


@pytest.mark.parametrize("name", ENDS)
def test_a_condition_supplies_what_is_not_given(network, name):
    for simulated in (network, task()):
        assert simulated.simulate(condition=name)["x"][-1] == pytest.approx(ENDS[name], abs=1e-5)


def test_what_is_given_replaces_the_conditions_own(network):
    assert network.simulate([1], 1, condition="probe")["x"][-1] == pytest.approx(np.exp(-2), abs=1e-5)


def test_conditions_join_the_region_the_errors_and_the_proofs(network):
    metrics = network.metrics
    low, high = metrics["domain"]["x"]
    assert low < -1.8 and high > 3
    assert metrics["orbits_followed"]
    assert "an event sets a state" in metrics["orbit_bound_stop"]
    rough = rnnsynth.synthesize(task(conditions=CONDITIONS[1:2]), hidden_units=2, time_limit=2)
    orbit = rough.simulate(condition="probe")
    probe_error = np.abs(orbit["x"] - 3 * np.exp(-2 * orbit.t)).max()
    assert rough.metrics["orbit_error"] >= 0.99 * probe_error > 1e-3


def test_a_condition_that_is_not_followed_is_named():
    keys = {
        "history": {"x": "exp(-t)"},
        "memory": 6,
        "conditions": [{"name": "jumpy", "history": {"x": "sin(40 * t)"}}],
    }
    metrics = made({"x": "-exp(-1) * delay(x, 1)"}, [1], 4, **keys).metrics
    assert not metrics["orbits_followed"] and "in condition jumpy" in metrics["warnings"][0]


def test_conditions_are_stored_and_run_by_the_command(network, tmp_path):
    network.save(tmp_path / "net.npz")
    assert json.loads(np.load(tmp_path / "net.npz")["meta"].item())["format_version"] == 4
    assert run(tmp_path, "simulate", "net.npz", "-o", "o.csv", "--condition", "probe").stderr == ""
    assert float(read_rows(tmp_path / "o.csv")[-1]["x"]) == pytest.approx(ENDS["probe"], abs=1e-5)
    misspelt = run(tmp_path, "simulate", "net.npz", "-o", "o.csv", "--condition", "prob", status=2)
    assert "Did you mean 'probe'?" in misspelt.stderr


@pytest.mark.parametrize(
    ("conditions", "words"),
    [
        ([{"name": "a"}, {"name": "a"}], "used twice"),
        ([{"name": "a", "signals": {"v": 1}}], r"conditions\['a'\].signals"),
        ([{"name": "a", "parameters": {"q": 1}}], "there is no parameter 'q'"),
        ([{"name": "a", "initial_state": [1, 2]}], r"conditions\['a'\].initial_state"),
        ([{"name": "a", "history": {"x": 1}}], "no delay of 'x'"),
        ([{"name": "a", "signal": {}}], "signals"),
    ],
)
def test_a_bad_condition_is_refused(conditions, words):
    with pytest.raises(rnnsynth.InputError, match=words):
        task(conditions=conditions)


def test_default_signals_differ_from_each_other():
    system = rnnsynth.define_system(
        {"x": "a + b - c - x"}, inputs=dict.fromkeys("abc", (-1, 1)), initial_states=[0], duration=9
    )
    signals = default_drive(fitted(system))(np.linspace(0, 9, 1000))
    assert np.abs(np.corrcoef(signals.T) - np.eye(3)).max() < 0.3


@pytest.mark.parametrize("kind", KINDS)
def test_a_drawn_signal_keeps_within_its_limits(kind):
    rng = np.random.default_rng(0)
    times = np.linspace(-2, 0, 500)
    signals = [kind((1, 3), (-2, 0), rng) for _ in range(50)]
    values = np.array([signal(times) for signal in signals])
    assert values.min() >= 1 and values.max() <= 3


def test_the_trial_error_is_what_nine_in_ten_runs_stay_within():
    """Here the trials are drawn by hand, and have a closed form."""
    network = made({"x": "-x^3"}, [0.1], 5, {"hidden_units": 1, "time_limit": 2}, domain={"x": [-1, 1]})
    starts = np.linspace(-1, 1, 201)[:, None]
    orbits = network.simulate(starts, 5, check=False)
    true = starts / np.sqrt(1 + 2 * starts**2 * orbits.t)
    errors = np.abs(orbits["x"] - true).max(axis=1) / np.maximum(np.ptp(true, axis=1), 0.02)
    assert np.quantile(errors, 0.6) <= network.metrics["trial_error"] <= 1.01 * errors.max()
    assert any("fresh trials are off" in warning for warning in network.metrics["warnings"])


def test_a_trial_ends_where_the_true_orbit_leaves_the_region():
    metrics = made({"x": "x + x^3"}, [1e-3], 5, domain={"x": [-1, 1]}).metrics
    assert metrics["trial_error"] < 1e-3 and metrics["trial_count"] >= 10 and not metrics["warnings"]


def test_chaos_is_judged_in_stretches(example):
    assert example("lorenz").metrics["trial_error"] < 1e-5


def test_no_trainer_sees_the_fresh_trials(monkeypatch):
    seen = []
    original = trials.drawn_cases

    def watched(*arguments):
        starts = set()
        seen.append(starts)
        for case in original(*arguments):
            starts.add(case.starts.item())
            yield case

    monkeypatch.setattr(trials, "drawn_cases", watched)
    made({"x": "x - x^3"}, [0.5], 5)
    *training, fresh = seen
    assert training and len(fresh) >= 10 and not fresh & set().union(*training)


@pytest.mark.slow
def test_a_spiking_memory_is_judged_over_whole_trials():
    settings = {"recipe": "spiking", "excitatory": 0.8, "time_unit": 1, "time_limit": 40}
    network = made({"x": "3 * (1 - x^2) * m", "m": "(u - m) / 0.05"}, [0, 0], 4, settings, inputs={"u": [-1, 1]})
    starts = np.column_stack([np.linspace(-0.6, 0.6, 7), np.zeros(7)])
    drift = np.abs(network.simulate(starts, 4, inputs={"u": 0})["x"] - starts[:, :1]).max(axis=1)
    is_called_bad = any("fresh trials are off" in warning for warning in network.metrics["warnings"])
    assert is_called_bad == (network.metrics["trial_error"] > 0.2)
    assert is_called_bad or np.median(drift) < 0.2
