"""Programs written for earlier releases keep working, and what those releases stored keeps opening."""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import mlflow
import numpy as np
import pytest
from helpers import ROOT, logged_runs, read_rows, workflow

import rnnsynth

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")]


def run_program(program, folder, *words, **environment):
    folder.mkdir()
    command = [sys.executable, Path(__file__).with_name(program), *words]
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "found.json").read_text())


def stored_by(commit, program, tmp_path):
    """Run the program now, and then with that release. Returns the release's folder, and what it found."""
    now = run_program(program, tmp_path / "now")
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    if archive.returncode:
        pytest.skip("the program works; its files need the git history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release")
    compileall.compile_dir(tmp_path / "release/rnnsynth", quiet=1)  # or each job may compile it again
    then = run_program(program, tmp_path / "old", "files", PYTHONPATH=str(tmp_path / "release"))
    for name, found in then.items():
        assert found["metrics"].keys() <= now[name]["metrics"].keys()
        assert rnnsynth.load(tmp_path / f"old/{name}.npz").metrics == found["metrics"]
    return tmp_path / "old", then


def check_model(client, run):
    """The stored run is of x' = -x."""
    assert "network.npz" in {file.path for file in client.list_artifacts(run.info.run_id)}
    mlflow.set_tracking_uri(client.tracking_uri)
    orbit = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/network").predict(np.array([[0.5]]))
    np.testing.assert_allclose(orbit["x"], 0.5 * np.exp(-orbit["t"]), atol=1e-5)


def check_same_run(old, moved, source, run, *config):
    """In a results folder that was moved without Snakemake's own records, the same run again has the same key, and
    reads no stage file of that release."""
    (moved / source).write_text((old / source).read_text())
    workflow(moved, f"systems={source}", "dynamics=false", "figures=false", *config)
    assert json.loads((moved / "results/precise/decay/run.json").read_text())["key"] == run.data.tags["key"]


def check_networks(old, then, tmp_path):
    """Each file gives the orbit that its release gave, and is saved again as it was. Returns their formats."""
    formats = {}
    for name, found in then.items():
        loaded = rnnsynth.load(old / f"{name}.npz")
        loaded.save(tmp_path / "again.npz")
        for network in (loaded, rnnsynth.load(tmp_path / "again.npz")):
            orbit = network.simulate(dict.fromkeys(found["end"], 0.25), 1, inputs=found["inputs"], noise=False)
            np.testing.assert_allclose([orbit[state][-1] for state in found["end"]], [*found["end"].values()], 0, 1e-8)
        before, after = (
            json.loads(np.load(path)["meta"].item()) for path in (old / f"{name}.npz", tmp_path / "again.npz")
        )
        assert all(after[key] == before[key] for key in ("format_version", "system", "inputs", "region", "settings"))
        formats[name] = before["format_version"]
    return formats


def check_results(old, tmp_path, source, *config):
    """The release's results folder is moved, and then taken up."""
    (moved := tmp_path / "moved").mkdir()
    (old / "results").rename(moved / "results")
    client, runs = logged_runs(moved)
    (kept,) = [run for run in runs if run.info.run_name == "decay precise"]
    check_same_run(old, moved, source, kept, *config)
    check_model(client, kept)

    # Its sweep is extended, and the run that it has stays as it is.
    (network,) = moved.glob("results/sweeps/s/runs/*/network.npz")
    stored = network.read_bytes()
    (moved / "s.yaml").write_text((old / "s.yaml").read_text().replace("[1]", "[1, 3]"))
    workflow(moved, "sweep=s.yaml", flags=["--rerun-triggers", "mtime"])
    assert [row["status"] for row in read_rows(moved / "results/sweeps/s/summary.csv")] == ["ok", "ok"]
    swept = client.search_runs([client.get_experiment_by_name("sweep s").experiment_id])
    assert sorted(run.info.run_name for run in swept) == ["duration=1", "duration=3"] and network.read_bytes() == stored


def test_release_of_format_1(tmp_path):
    old, then = stored_by("8ea0b89", "program_0_1.py", tmp_path)
    for name, found in then.items():
        network = rnnsynth.load(old / f"{name}.npz")
        inputs = {each: 0.25 for each in network.inputs if each != "t"}
        end = network.simulate([0.25] * len(network.states), 1, inputs=inputs).states[-1]
        np.testing.assert_allclose(end, found["end"], atol=1e-9)
        assert found["metrics"].get("e_max_proved") is None or rnnsynth.certify(network)["e_max_proved"] is not None

    # Another run leaves the old one as it is.
    (moved := tmp_path / "moved").mkdir()
    (old / "results").rename(moved / "results")
    workflow(moved, "systems=fixed_point", "recipes=precise", "dynamics=false", "figures=false")
    assert [row["system"] for row in read_rows(moved / "results/summary.csv")] == ["fixed_point", "decay"]
    client, runs = logged_runs(moved)
    (kept,) = [run for run in runs if run.info.run_name == "decay precise"]
    assert len(runs) == 2 and kept.info.lifecycle_stage == "active"
    check_model(client, kept)
    check_same_run(old, moved, "decay.ode", kept)


def test_release_of_format_2(tmp_path):
    old, then = stored_by("26e2650", "program_format_2.py", tmp_path)
    check_networks(old, then, tmp_path)

    predicted = rnnsynth.load(old / "plant.npz").predict(old / "test.csv", warmup=20)
    np.testing.assert_allclose(predicted["y"][20:], then["plant"]["prediction"], atol=1e-4)
    for name in ("noisy", "noisy_function"):  # dx = -x dt + 0.3 dW
        ends = rnnsynth.load(old / f"{name}.npz").simulate([0], 2, step=1, trials=2000).states[:, -1]
        assert ends.std() == pytest.approx(0.3 * np.sqrt(-np.expm1(-4) / 2), rel=0.06)
    for name in ("angle", "logarithm", "coupled", "coupled_angle"):
        assert rnnsynth.certify(rnnsynth.load(old / f"{name}.npz"), time_limit=0.5)["e_max"] < 1e-2

    check_results(old, tmp_path, "decay.xml", "duration=2", "proofs=false")


def test_release_of_format_3(tmp_path):
    old, then = stored_by("5e2436e", "program_format_3.py", tmp_path)
    formats = check_networks(old, then, tmp_path)
    assert {name for name, version in formats.items() if version < 3} == {"tube", "plant"}

    # What a file holds is enough to compare it with its equations again.
    folds = rnnsynth.bifurcations(rnnsynth.load(old / "varied.npz"))["network"]
    np.testing.assert_allclose([fold["value"] for fold in folds], np.array([-2, 2]) / 27**0.5, atol=1e-3)
    for name in ("dosed", "set_parameter", "set_from_state", "waiting", "delayed", "coupled_timed"):
        assert rnnsynth.certify(rnnsynth.load(old / f"{name}.npz"), time_limit=0.5)["e_max"] < 1e-2

    check_results(old, tmp_path, "decay.yaml", "proofs=false", "bifurcations=false")
