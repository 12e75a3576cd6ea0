"""Results that explain themselves, settings that an editor completes, and `plot`."""

import copy
import inspect
import json
import pickle
import subprocess
import sys
import typing

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import ROOT, made

import rnnsynth
from docs.tools.pages import blocks
from rnnsynth.cli.main import main
from rnnsynth.plotting import measured
from rnnsynth.recordings.options import RecordingSpec
from rnnsynth.runs.points import FIGURES
from rnnsynth.settings import OPTIONS
from rnnsynth.systems.spec import SystemSpec

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def network():
    keys = {"parameters": {"p": 0.1}, "vary": {"p": [-0.6, 0.6]}, "domain": dict.fromkeys("xy", [-2, 2])}
    return made({"x": "p + x - x^3", "y": "x - y"}, [0.5, -1], 4, **keys)


@pytest.fixture(scope="module")
def recorded():
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 50), 4)
    table = pd.DataFrame({"t": np.arange(200.0), "u": u, "y": pd.Series(u).shift(fill_value=0).ewm(alpha=0.3).mean()})
    recording = rnnsynth.load_recording(table, inputs=["u"])
    return rnnsynth.synthesize(recording, identification="linear", time_limit=1), recording, table


@pytest.mark.parametrize(
    ("function", "declared", "own"),
    [
        (rnnsynth.synthesize, OPTIONS, {"source", "proofs", "dynamics", "stress", "bifurcations"}),
        (rnnsynth.define_system, SystemSpec.model_fields, {"states", "args"}),
        (rnnsynth.load_recording, RecordingSpec.model_fields, {"data"}),
    ],
)
def test_the_keywords_are_those_that_are_declared(function, declared, own):
    parameters = inspect.signature(function).parameters
    assert set(parameters) == set(declared) | own == set(typing.get_type_hints(function)) - {"return"}
    with pytest.raises(rnnsynth.InputError, match="Did you mean 'hidden_units'"):
        function("lorenz", hiden_units=3)


@pytest.mark.slow
def test_mypy_accepts_the_guides_and_rejects_misspelt_names(tmp_path):
    for page in ("decision", "notebook"):
        code = "\n".join(text for language, text in blocks(f"docs/guides/{page}.md") if language == "python")
        (tmp_path / f"{page}.py").write_text(code)
    mistakes = [
        'n = rnnsynth.synthesize("x", hiden_units=3)',
        "rnnsynth.certify(n).orbit_bund",
        "rnnsynth.stress(n).stress_non",
    ]
    (tmp_path / "wrong.py").write_text("\n".join(["import rnnsynth", *mistakes, "rnnsynth.certify(n).orbit_bound"]))
    command = [sys.executable, "-m", "mypy", *tmp_path.glob("*.py")]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    places = [line.split(": error")[0].rpartition("/")[2] for line in said.splitlines() if ": error" in line]
    assert places == ["wrong.py:2", "wrong.py:3", "wrong.py:4"], said


def test_the_command_prints_the_summary(tmp_path, capsys):
    assert main(["synthesize", "fixed_point", "-o", str(tmp_path / "n.npz"), "--no-proofs"]) == 0
    loaded = rnnsynth.load(tmp_path / "n.npz")
    assert capsys.readouterr().out.startswith(loaded.summary() + "\n")

    rnnsynth.export(loaded, tmp_path / "dense.npz")
    np.testing.assert_equal(loaded.dense(), dict(np.load(tmp_path / "dense.npz")))
    loaded.bias[0] += 1
    assert "edited" in loaded.summary() and not loaded.metrics


def test_results_stay_dicts(network):
    for result, key in (
        (rnnsynth.certify(network, time_limit=0.2), "e_max"),
        (rnnsynth.stress(network, horizon=0.2), "stress_none"),
        (rnnsynth.bifurcations(network), "pairs"),
    ):
        assert getattr(result, key) == result[key] and key in typing.get_type_hints(type(result))
        for again in (json.loads(json.dumps(result)), yaml.safe_load(yaml.safe_dump(result)), copy.deepcopy(result)):
            assert again == result
        assert pickle.loads(pickle.dumps(result)) == result and not hasattr(result, "misspelt")
        assert "<table" in result._repr_html_() and result.summary()


def test_trials_as_tables(network):
    trials = network.simulate([[0.5, 0], [-0.5, 1], [1.5, 0]], 2, step=0.5, hidden=True)
    table = trials.to_dataframe()
    assert list(table.columns) == ["trial", "t", "x", "y"]
    np.testing.assert_array_equal(table.query("trial == 1")[["x", "y"]], trials.states[1])
    np.testing.assert_array_equal(trials.to_xarray()["y"].sel(trial=2), trials["y"][2])
    np.testing.assert_allclose(trials[1].rates, np.tanh(trials.hidden[1] + 0.1 * network.B_in[:, 0]))

    positive = trials[trials["x"][:, -1] > 0]
    np.testing.assert_array_equal(positive.states, trials.states[[0, 2]])
    assert max(trial.error for trial in trials) == trials.error and "3 trials of x, y" in repr(trials)
    with pytest.raises(KeyError, match="Did you mean 'x'"):
        trials["X"]


def test_names_stay_text(recorded):
    _, _, table = recorded
    name = "<b>$y$</b>"
    recording = rnnsynth.load_recording(table.rename(columns={"y": name}), inputs=["u"])
    network = rnnsynth.synthesize(recording, identification="linear", time_limit=1)
    for result in (
        network,
        rnnsynth.fixed_points(network, {"u": 0}),
        network.predict(table.rename(columns={"y": name})),
    ):
        assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()


def test_every_figure_of_the_workflow_is_a_kind():
    assert {name for names in FIGURES.values() for name in names} <= set(measured.KINDS)


@pytest.mark.slow
def test_every_kind_draws_in_a_users_axes(network, recorded):
    plant, recording, table = recorded
    run = network.simulate([0.5, 0], 2, hidden=True)
    runs = pd.DataFrame({"system": "s", "recipe": "precise", "tau": [1, 2, 1, 2], "hidden_units": [4, 4, 8, 8]})
    runs = runs.assign(status="ok", e_max=[0.1, 0.2, 0.01, 0.02], orbit_error=0.1, largest_weight=3, training_seconds=1)
    cases = [(run, None, kind) for kind in ("time_series", "phase", "rates")]
    cases += [(network, None, kind) for kind in ("orbits", "time_series", "error", "drift", "dynamics", "potential")]
    cases += [(network, None, kind) for kind in ("bifurcations", "phase", "weights", "eigenvalues", "tuning")]
    cases += [(plant, recording, kind) for kind in ("forecast", "free_run", "residuals", "frequency_response", "phase")]
    cases += [(plant.predict(table), None, None), (rnnsynth.fixed_points(network), None, None)]
    cases += [(runs, None, kind) for kind in ("accuracy", "sweep", "map", "trade_offs")]
    for result, source, kind in cases:
        figure, (mine, given) = plt.subplots(1, 2)
        assert rnnsynth.plot(result, source, kind=kind, ax=given) is figure and plt.get_fignums() == [figure.number]
        assert given.has_data() and not mine.has_data(), kind
        assert all(axes.get_position().x0 > 0.5 for axes in figure.axes if axes is not mine), kind
        plt.close(figure)


def test_the_nullclines_are_the_equations(network):
    (axes,) = rnnsynth.plot(network, kind="phase", inputs={"p": 0.2}).axes
    of_x, of_y = (contours.get_paths()[0].vertices for contours in axes.collections if hasattr(contours, "levels"))
    np.testing.assert_allclose(0.2 + of_x[:, 0] - of_x[:, 0] ** 3, 0, atol=5e-3)
    np.testing.assert_allclose(of_y[:, 0], of_y[:, 1], atol=1e-3)
    marked = sorted(line.get_xdata()[0] for line in axes.lines if line.get_label() in ("stable", "saddle"))
    assert marked == pytest.approx(np.sort(np.roots([-1, 0, 1, 0.2])), abs=1e-4)


def test_mistakes_open_no_figure(network):
    for arguments, message in (
        ({"kind": "phases"}, "Did you mean 'phase'"),
        ({"source": "phase"}, "Write kind='phase'"),
        ({"kind": "raster"}, "needs a spiking network"),
        ({"kind": "tuning", "against": "z"}, "no 'z' to draw"),
        ({"kind": "weights", "inputs": {"p": 0}}, "takes none"),
        ({"ax": 1}, "cannot be drawn in"),
    ):
        with pytest.raises(rnnsynth.InputError, match=message):
            rnnsynth.plot(network, **arguments)
    assert not plt.get_fignums()
