import json

import numpy as np
import pandas as pd
import pytest
from helpers import scipy_orbit
from scipy.signal import find_peaks, lsim

import rnnsynth
from docs.tools.pages import blocks, run_block
from rnnsynth.analysis.long_run import LongRun
from rnnsynth.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")]
RNG = np.random.default_rng


@pytest.fixture(scope="module")
def motor(tmp_path_factory):
    """The tutorial's folder, with its records and its network."""
    folder = tmp_path_factory.mktemp("motor")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run_block(*blocks("docs/guides/recordings.md")[0], {})
        words = "synthesize train.csv -o motor.npz --inputs u --test-recordings test.csv --time-limit 40 --figures ."
        assert main(words.split()) == 0
    return folder


def test_a_hidden_state_is_found_and_beats_the_linear_model(motor, capsys):
    network = rnnsynth.load(motor / "motor.npz")
    found, test = network.metrics, pd.read_csv(motor / "test.csv")
    assert found["hidden_states"] >= 1 and network.states == ("y",) and found["beats_baselines"]
    assert main(f"predict {motor}/motor.npz {motor}/test.csv --warmup 50 -o {motor}/out.csv".split()) == 0
    out = pd.read_csv(motor / "out.csv")
    assert list(out) == ["t", "y"] and np.allclose(out.t, test.t) and np.isfinite(out.y).all()
    error, errors = np.sqrt(((out.y - test.y)[50:] ** 2).mean()), found["free_run_rms"]
    assert error < 0.025 and errors["linear"]["y"] > 4 * error and f"network {error:.3g}" in capsys.readouterr().out
    assert errors["network"]["y"] == pytest.approx(error)
    assert errors["stay_put"]["y"] == pytest.approx(np.sqrt(((test.y[50:] - test.y[49]) ** 2).mean()))


def test_cells_after_the_warm_up_are_never_used(motor):
    network, test = rnnsynth.load(motor / "motor.npz"), pd.read_csv(motor / "test.csv")
    late, plain = test.index >= 30, network.predict(test, warmup=30)
    test.assign(y=test.y.mask(late)).to_csv(motor / "blank.csv", index=False)
    blank, changed = (network.predict(each, warmup=30) for each in (motor / "blank.csv", test.assign(y=test.y + late)))
    np.testing.assert_array_equal(changed.states, plain.states)
    np.testing.assert_allclose(blank.states, plain.states, atol=1e-8)
    assert blank.errors == {} and changed.errors["network"]["y"] > 0.9
    twice = network.predict(pd.concat([test.assign(trial=1), test.assign(trial=2)]), warmup=30)
    np.testing.assert_array_equal(twice.states[twice.trial == 1], plain.states)
    for data, warmup, message in (
        (test, 1000, "leaves none"),
        (test, 0, "warmup"),
        (test.drop(columns="u"), 5, "no column 'u'"),
        (test.assign(y=np.nan), 5, "'y' has no value in the warm-up"),
    ):
        with pytest.raises(rnnsynth.InputError, match=message):
            network.predict(data, warmup=warmup)


def test_such_a_network_exports_and_couples_like_any_other(motor):
    network = rnnsynth.load(motor / "motor.npz")
    rnnsynth.export(network, motor / "dense.npz")
    file, ours = dict(np.load(motor / "dense.npz")), network.simulate([0.2], 3, inputs={"u": 1.0})
    assert json.loads(str(np.load(motor / "motor.npz")["meta"]))["format_version"] == 2

    def rate(_, s):
        drive = file["W"] @ np.tanh(s + file["W_in"][:, 0]) + file["W_add"][:, 0]
        return drive + file["bias"] - s / file["tau"]

    dense = scipy_orbit(rate, file["init_matrix"] @ [0.2] + file["init_offset"], ours.t)
    np.testing.assert_allclose(dense[:, 0], ours["y"], atol=1e-6)
    pair = rnnsynth.couple({"a": network, "b": network}, {"b_y": "0.5 * a_y"})
    both = pair.simulate([0.2, 0.2], 3, inputs=dict.fromkeys(pair.inputs, 1.0))
    np.testing.assert_allclose(both["a_y"], ours["y"], atol=1e-7)
    assert np.abs(both["b_y"] - ours["y"]).max() > 0.05


def resonance(seed, rows=400):
    times, u = np.arange(rows) * 0.5, RNG(seed).normal(size=rows)
    return pd.DataFrame({"t": times, "u": u, "y": lsim(([1], [1, 0.4, 1]), u, times, interp=False)[1]})


@pytest.mark.parametrize("activation", ["logistic", "softplus"])
def test_a_linear_plant_with_a_held_input_is_recovered(activation):
    recording = rnnsynth.load_recording(resonance(0), inputs=["u"])
    network = rnnsynth.synthesize(recording, hidden_states=1, hidden_units=2, activation=activation)
    assert network.metrics["inputs_held"] and network.hidden_units == 2
    assert network.predict(resonance(1)).errors["network"]["y"] < 1e-3
    poles = np.linalg.eigvals(network.output_jacobian(np.zeros((1, 2)))[0])
    np.testing.assert_allclose(np.sort_complex(poles), np.sort_complex(np.roots([1, 0.4, 1])), atol=1e-3)


def test_nothing_depends_on_the_test_rows():
    times = np.arange(300) * 0.2
    series = np.sin(times) + 0.3 * np.sin(2 * times) + RNG(0).normal(0, 0.02, 300)
    networks = [
        rnnsynth.synthesize(rnnsynth.load_recording({"t": times, "x": x}), time_limit=15)
        for x in (series, np.append(series[:255], RNG(1).normal(0, 5, 45)))
    ]
    assert networks[0].checksum == networks[1].checksum and networks[0].metrics["noise"] == networks[1].metrics["noise"]
    assert networks[0].metrics["free_run_error"] < 1 < networks[1].metrics["free_run_error"]


def test_an_integrating_plant_is_followed_far_beyond_its_recorded_range():
    def record(seed, push):
        times, u = np.arange(900) * 0.2, np.repeat(RNG(seed).uniform(-1, 1, 150), 6) + push
        y = lsim(([1], [1, 1, 0]), u, times, interp=False)[1]
        return pd.DataFrame({"t": times, "u": u, "y": y + RNG(seed).normal(0, 0.003, 900)})

    network = rnnsynth.synthesize(rnnsynth.load_recording(record(0, 0), inputs=["u"]), time_limit=20)
    assert network.predict(far := record(1, 0.3)).errors["network"]["y"] < 0.003 * np.ptp(far.y)


def test_twenty_five_noisy_rows_of_predator_and_prey():
    def rate(_, q):
        return [q[0] * (0.55 - 0.028 * q[1]), q[1] * (0.026 * q[0] - 0.84)]

    times = np.arange(25.0)
    counts = scipy_orbit(rate, [32, 6], times) * RNG(0).lognormal(0, 0.05, (25, 2))
    network = rnnsynth.synthesize(rnnsynth.load_recording(np.column_stack([times, counts])))
    errors = network.predict(np.column_stack([times, scipy_orbit(rate, [25, 9], times)]), warmup=4).errors
    assert errors["network"]["x1"] < min(3, errors["linear"]["x1"] / 2)
    assert any("too few" in text for text in network.metrics["warnings"])


def spikes(period, rng):
    beats, times = np.cumsum(rng.normal(period, 0.04 * period, 200)), np.arange(4000.0)
    since = times[:, None] - beats
    return (np.exp(-((since / 2.5) ** 2)) - 0.3 * np.exp(-(((since - 12) / 6) ** 2))).sum(axis=1)


def test_a_spiking_trace_keeps_its_rate_and_shape():
    voltage = spikes(130, RNG(0)) + RNG(1).normal(0, 0.01, 4000)
    network = rnnsynth.synthesize(rnnsynth.load_recording({"v": voltage}, step=1), time_limit=30)
    run = network.simulate([0] * len(network.states), 3000, step=1)["v"][500:]
    assert np.diff(find_peaks(run, 0.5)[0]).mean() == pytest.approx(130, rel=0.03)
    assert run.max() == pytest.approx(1, abs=0.1) and run.min() == pytest.approx(-0.3, abs=0.05)


def test_a_long_run_at_the_wrong_rate_or_size_is_a_mismatch():
    times, data = np.arange(4000.0), spikes(130, RNG(0))[:, None]
    assert LongRun.of(times, spikes(130, RNG(1))[:, None], data).complaint is None
    assert "rate" in LongRun.of(times, spikes(90, RNG(1))[:, None], data).complaint
    assert "distribution" in LongRun.of(times, data + 0.1, data).complaint
    slow, fast = np.sin(times / 20)[:, None], np.sin(times / 10)[:, None]
    assert LongRun.of(times, fast, slow).distances.spectrum == pytest.approx(np.log(2), abs=0.02)


def test_a_test_at_rest_is_said_to_flatter():
    times = np.arange(300) * 0.1
    u = np.sin(2 * times) * (times < 15)
    table = {"t": times, "u": u, "y": lsim(([1], [1, 1]), u, times)[1]}
    warnings = rnnsynth.synthesize(rnnsynth.load_recording(table, inputs=["u"]), time_limit=5).metrics["warnings"]
    assert any("hardly moves" in text for text in warnings)
