"""Programs written for release 0.1.0 keep working, and what it stored keeps opening."""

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

RELEASE = "8ea0b89"


def run_program(folder, *words, **environment):
    folder.mkdir()
    command = [sys.executable, Path(__file__).with_name("program_0_1.py"), *words]
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "found.json").read_text())


@pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
def test_its_program_and_its_files(tmp_path):
    now = run_program(tmp_path / "now")
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True)
    if archive.returncode:
        pytest.skip("the program works; its files need the git history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release")
    compileall.compile_dir(tmp_path / "release/rnnsynth", quiet=1)  # or each job may compile it again
    old = tmp_path / "old"
    then = run_program(old, "files", PYTHONPATH=str(tmp_path / "release"))

    for name, found in then.items():
        assert found["metrics"].keys() <= now[name]["metrics"].keys()
        network = rnnsynth.load(old / f"{name}.npz")
        inputs = {each: 0.25 for each in network.inputs if each != "t"}
        end = network.simulate([0.25] * len(network.states), 1, inputs=inputs).states[-1]
        np.testing.assert_allclose(end, found["end"], atol=1e-9)
        assert network.metrics == found["metrics"]
        assert found["metrics"].get("e_max_proved") is None or rnnsynth.certify(network)["e_max_proved"] is not None

    # The results folder, moved and without Snakemake's own records, takes a new run and keeps the old one.
    (moved := tmp_path / "moved").mkdir()
    (old / "results").rename(moved / "results")
    workflow(moved, "systems=fixed_point", "recipes=precise", "dynamics=false", "figures=false")
    assert [row["system"] for row in read_rows(moved / "results/summary.csv")] == ["fixed_point", "decay"]
    client, runs = logged_runs(moved)
    (kept,) = [run for run in runs if run.info.run_name == "decay precise"]
    assert len(runs) == 2 and kept.info.lifecycle_stage == "active"
    assert "network.npz" in {file.path for file in client.list_artifacts(kept.info.run_id)}
    mlflow.set_tracking_uri(client.tracking_uri)
    orbit = mlflow.pyfunc.load_model(f"runs:/{kept.info.run_id}/network").predict(np.array([[0.5]]))
    np.testing.assert_allclose(orbit["x"], 0.5 * np.exp(-orbit["t"]), atol=1e-5)

    # The same run again: its name is the same, and no stage file of that release is read.
    key = kept.data.tags["key"]
    (moved / "decay.ode").write_text((old / "decay.ode").read_text())
    workflow(moved, "systems=decay.ode", "dynamics=false", "figures=false")
    assert json.loads((moved / "results/precise/decay/run.json").read_text())["key"] == key
