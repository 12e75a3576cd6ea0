"""Plants on which a fit to free runs fails and least squares does not, and records that cannot show enough."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import scipy_orbit
from scipy.signal import lfilter, lsim

import rnnsynth
from benchmarks.random_plants import compared
from rnnsynth.analysis.excitation import excitation_doubts
from rnnsynth.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")]
RNG = np.random.default_rng


def fitted(table, **settings):
    """The closed-form model depends on no budget, so a short one keeps these tests quick."""
    recording = rnnsynth.load_recording(table, inputs=list(table.filter(regex="^u")))
    return rnnsynth.synthesize(recording, **{"identification": "linear", "time_limit": 3} | settings)


def first_order(inputs, seed, noise, dead_time=0):
    outputs = lfilter([0] * (dead_time + 1) + [0.2], [1, -0.8], inputs) + RNG(seed).normal(0, noise, len(inputs))
    return pd.DataFrame({"t": 0.1 * np.arange(len(inputs)), "u": inputs, "y": outputs})


def says(network, words):
    return any(words in text for text in network.metrics["warnings"])


@pytest.fixture(scope="module")
def chirped():
    return first_order(np.sign(np.sin((0.1 * np.arange(200)) ** 1.3)), 0, 0.01)


def test_a_first_order_plant_is_followed_to_its_noise_without_a_warning_about_the_baseline(chirped):
    network = fitted(chirped, identification="auto")
    errors = network.predict(first_order(np.repeat(RNG(1).choice([-1.0, 1.0], 40), 8), 2, 0.01)).errors
    assert errors["linear"]["y"] < 0.012 and errors["network"]["y"] < 0.012
    assert network.metrics["identification"] == "linear" and not says(network, "does not beat")
    assert network.metrics["beats_baselines"] and "does not beat" not in network.metrics["trust"]


def test_the_baseline_does_not_depend_on_the_budget(chirped):
    short, longer = (fitted(chirped, time_limit=limit).metrics["linear_error"] for limit in (0.01, 3))
    assert short == longer


def test_a_dead_time_of_forty_rows(tmp_path):
    train, test = (first_order(RNG(seed).normal(size=900), seed + 5, 0.003, dead_time=40) for seed in (0, 1))
    fitted(train).save(tmp_path / "plant.npz")
    network = rnnsynth.load(tmp_path / "plant.npz")
    assert network.predict(test[:400]).errors["network"]["y"] < 0.0033
    with pytest.warns(rnnsynth.RnnsynthWarning, match="dead time of 40 rows"):
        network.predict(test[:100], warmup=20)

    # Between the rows too, a step does nothing for the dead time, and then what the plant does.
    step = network.simulate([0.0], 14, inputs={"u": ([0, 5, 5.0001, 14], [0, 0, 1, 1])}, step=0.025)
    expected = 1 - 0.8 ** np.maximum((step.t - 9) / 0.1, 0)
    assert np.abs(step["y"] - expected)[step.t > 5].max() < 0.05


@pytest.mark.parametrize(("noise", "method"), [(0.0, "linear"), (1e-3, "auto")])
def test_an_unstable_plant_that_was_logged_under_feedback(noise, method):
    rng, state, rows = RNG(0), 0.0, []
    for time in range(1000):
        measured = state + noise * rng.normal()
        push = rng.normal() - 3 * measured
        rows.append((time, push, measured))
        state = 1.05 * state + 0.05 * push
    network = fitted(pd.DataFrame(rows, columns=["t", "u", "y"]), identification=method)
    assert network.simulate([0.0], 100, inputs={"u": 0.01})["y"][-1] == pytest.approx(
        1.305, rel=0.05 if noise else 1e-3
    )
    assert network.metrics["status"] == "ok" and network.metrics["orbits_followed"]
    assert says(network, "the plant is unstable") and not says(network, "determine the input")
    assert "stays near" not in network.summary()
    with pytest.warns(rnnsynth.RnnsynthWarning) as said:
        network.predict(pd.DataFrame(rows[:200], columns=["t", "u", "y"]))
    assert any("Predict shorter pieces" in str(warning.message) for warning in said)


def test_a_loop_that_nothing_moves_is_said_to_show_the_controller():
    outputs = lfilter([1], [1, -0.4], RNG(0).normal(0, 0.1, 400))  # y⁺ = 0.8 y + 0.2 u + noise, under u = -2 y
    table = pd.DataFrame({"t": np.arange(400), "u": -2 * outputs + RNG(1).normal(0, 0.01, 400), "y": outputs})
    assert says(fitted(table), "controller's inverse")


def test_a_disturbed_plant_is_forecast_as_its_own_equation_would():
    def record(seed):
        inputs, shocks = RNG(seed).normal(size=(2, 1500))
        outputs = lfilter([0, 0.1], [1, -0.9], inputs) + lfilter([0.03], [1, -0.995], shocks)
        return pd.DataFrame({"t": np.arange(1500), "u": inputs, "y": outputs}), lfilter([0, 0.1], [1, -0.9], inputs)

    network = fitted(record(0)[0])
    test, undisturbed = record(1)
    for first in (200, 600, 1000):
        next_row = network.predict(test[first : first + 51], warmup=50).errors["linear"]["y"]
        assert next_row < 0.1 < 3 * np.std(test.y - undisturbed)


def test_an_offset_that_drifts_as_the_plant_warms_up_is_taken_from_the_warm_up():
    table = first_order(RNG(0).normal(size=1000), 1, 0.01)
    table["y"] += 0.3 * (1 - np.exp(-np.arange(1000) / 700))
    network = fitted(table[:700], time_limit=30)
    assert network.predict(table[700:]).errors["network"]["y"] < 0.015


def test_an_input_that_stays_constant_through_the_test_rows():
    inputs = RNG(0).normal(size=(2, 600))
    inputs[1] = np.where(np.arange(600) < 350, 70 + 5 * inputs[1], 80.1)
    outputs = lfilter([0, 0.2], [1, -0.8], inputs[0] + 0.1 * (inputs[1] - 70)) + RNG(1).normal(0, 0.01, 600)
    metrics = fitted(pd.DataFrame({"t": np.arange(600), "u0": inputs[0], "u1": inputs[1], "y": outputs})).metrics
    assert metrics["status"] == "ok" and metrics["free_run_rms"]["network"]["y"] < 0.013
    assert metrics["residual_correlations"]["y"]["inputs"]["u1"]["largest"] == 0


def test_one_sine_is_said_to_excite_too_little():
    times = 0.2 * np.arange(600)
    outputs = lsim(([1], [1, 0.6, 1]), np.sin(0.7 * times), times)[1] + RNG(0).normal(0, 0.005, 600)
    assert says(
        fitted(pd.DataFrame({"t": times, "u": np.sin(0.7 * times), "y": outputs})), "excites the plant too little"
    )


def test_rich_inputs_raise_no_doubt_and_poor_ones_do():
    rows = np.arange(800)
    noise = RNG(0).normal(size=800)
    sines = [np.sin(rate * rows) for rate in (0.03, 0.11, 0.23, 0.4, 0.9)]
    rich = [noise, lfilter([1], [1, -1.9, 0.9025], noise), 1.0 * (rows > 100), np.sign(sines[0]), sum(sines)]
    for values in [*rich, np.sin(1e-3 * rows**2)]:
        assert excitation_doubts([values[:, None]], ["u"], 4) == []
    assert excitation_doubts([sine[:, None] for sine in sines], ["u"], 2) == []
    for poor in ([sines[0]], [sines[1] + sines[3] + 0.005 * noise], [sines[2], 2 * sines[2], sines[2]]):
        assert "too little" in excitation_doubts([values[:, None] for values in poor], ["u"], 2)[0]
    assert "never changes" in excitation_doubts([np.full((800, 1), 0.1)], ["u"], 1)[0]
    [tied] = excitation_doubts([np.column_stack([noise, sum(sines), 3 * noise])], ["a", "b", "c"], 1)
    assert "'a' and 'c' move together" in tied


def test_a_test_beyond_the_range_of_the_training_is_named():
    inputs = RNG(0).uniform(-1, 1, 400) + 3 * (np.arange(400) > 360)
    network = fitted(first_order(inputs, 1, 0.01))
    assert says(network, "in the test rows, u reaches") and says(network, "in the test rows, y reaches")


def test_the_dynamics_of_a_stable_linear_plant_are_one_fixed_point(chirped):
    assert fitted(chirped, dynamics=True).metrics["fixed_points"] == 1


@pytest.mark.parametrize("broken", ["analysis.residuals.correlations", "figures.residuals.draw_residuals"])
def test_a_report_or_a_figure_that_fails_loses_no_network(broken, chirped, tmp_path, monkeypatch, capsys):
    def fail(*_):
        raise np.linalg.LinAlgError("no convergence")

    monkeypatch.setattr(f"rnnsynth.{broken}", fail)
    monkeypatch.chdir(tmp_path)
    chirped.to_csv("plant.csv", index=False)
    words = "synthesize plant.csv -o plant.npz --inputs u --identification linear --time-limit 3 --figures ."
    assert main(words.split()) == 1
    assert "The network is written to plant.npz" in capsys.readouterr().err
    assert rnnsynth.load("plant.npz").predict(chirped).errors["network"]["y"] < 0.012
    assert json.loads(str(np.load("plant.npz")["meta"]))["format_version"] <= 3
    if broken.startswith("analysis"):
        with pytest.warns(rnnsynth.RnnsynthWarning, match="internal error in measure"):
            assert fitted(chirped).metrics["status"] == "failed"


def test_twenty_very_noisy_rows_are_not_left_to_a_method_that_three_rows_judge():
    def rate(_, q):
        return [q[0] * (0.55 - 0.028 * q[1]), q[1] * (0.026 * q[0] - 0.84)]

    times = np.arange(21.0)
    true = scipy_orbit(rate, [30, 4], times)
    counts = true * RNG(3).lognormal(0, 0.2, true.shape)
    network = rnnsynth.synthesize(rnnsynth.load_recording(np.column_stack([times, counts])), time_limit=30)
    assert network.metrics["identification"] == "lotka_volterra"


def test_an_unstable_plant_is_found_although_a_stable_model_traces_its_loop():
    plant, error_over_arx, _ = compared(20261225, 35, identification="linear", time_limit=3)
    assert plant.kind == "unstable loop" and error_over_arx < 1.1


def test_units_do_not_win_a_short_disturbed_record_by_luck():
    plant, error_over_arx, details = compared(20261225, 54, time_limit=30)
    assert plant.kind == "150 rows, disturbed" and error_over_arx < 1.1 and "linear" in details
