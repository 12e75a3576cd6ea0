import contextlib
import os
import random
import re
import signal
import subprocess
import time

import mlflow
import numpy as np
import pytest
from helpers import DECAY, command, logged_runs, read_rows, workflow

from rnnsynth.runs.stage_files import Entry, append_entry

pytestmark = pytest.mark.slow

LIGHT = "systems: [decay.yaml]\nproofs: false\nfigures: false\n"
SWEEP = "sweep=s.yaml"


def project(folder, sweep):
    folder.mkdir(exist_ok=True)
    (folder / "decay.yaml").write_text(DECAY)
    (folder / "s.yaml").write_text(sweep)
    return folder


def summary(folder, name="s"):
    return read_rows(folder / "results/sweeps" / name / "summary.csv")


def made_at(folder, pattern="runs/*/run.json"):
    return {path: path.stat().st_mtime_ns for path in folder.glob(f"results/sweeps/**/{pattern}")}


def test_failed_points_do_not_stop_the_others_and_a_grid_extends(tmp_path):
    sweep = LIGHT.replace("decay", "it's $(x)") + "name: проба 1\ngrid:\n  parameters.λ: [0.5, 9, -1]\n"
    project(tmp_path, sweep)
    # λ = 9 blows up, and λ = -1 has a pole in the domain.
    (tmp_path / "it's $(x).yaml").write_text(
        DECAY.replace("k: 1", "λ: 1").replace("-k * x", "λ * x^2 - 1 / (x + 2 + 1.5 * λ)")
    )
    assert "3 run(s): 1 ok, 2 failed" in workflow(tmp_path, SWEEP)
    rows, (_, runs) = summary(tmp_path, "проба 1"), logged_runs(tmp_path)
    assert [row["status"] for row in rows] == ["ok", "failed", "failed"]
    assert "diverged" in rows[1]["reason"] and "undefined" in rows[2]["reason"]
    found = {run.data.params["parameters.λ"]: (run.info.status, run.data.tags.get("reason", "")) for run in runs}
    assert found == {
        row["parameters.λ"]: ({"ok": "FINISHED", "failed": "FAILED"}[row["status"]], row["reason"]) for row in rows
    }
    assert (tmp_path / "results/sweeps/проба 1/figures/error_against_parameters.λ.png").exists()

    (tmp_path / "s.yaml").write_text(sweep.replace("-1]", "-1, 1]"))
    before = made_at(tmp_path)
    workflow(tmp_path, SWEEP)
    assert before.items() < made_at(tmp_path).items() and len(logged_runs(tmp_path)[1]) == 4


def planned(folder, *config, flags=()):
    """The rules that Snakemake would run."""
    return set(re.findall(r"rule (\w+):\n", workflow(folder, SWEEP, *config, flags=[*flags, "--dry-run"])))


@pytest.mark.long
def test_snakemakes_flags_keep_their_meaning(tmp_path):
    project(tmp_path, LIGHT + "grid: {form: [paper], tau: [1e5, 1e6], seed: [0]}\nbatch: 1\n")
    said = workflow(tmp_path, SWEEP, "progress=false", flags=["--until", "train"])
    assert said.count("rule train:") == 1 and not list(tmp_path.rglob("network.npz"))
    assert "rule " not in workflow(tmp_path, SWEEP, flags=["--set-resources", "train:mem_mb=900"])
    assert planned(tmp_path) == set()
    assert "update pending" not in workflow(tmp_path, SWEEP, flags=["--summary"])
    assert {"train", "integrate", "batch"} <= set(
        re.findall(r'label = "(\w+)', workflow(tmp_path, SWEEP, flags=["--dag"]))
    )

    # A target or a resource hides no change, and --touch accepts it.
    for flags in (["results/sweeps/s/summary.csv"], ["--set-resources", "train:mem_mb=900"]):
        assert {"certify", "measure", "summary"} <= (rules := planned(tmp_path, "proofs=true", flags=flags))
        assert "train" not in rules

    # A run's file can be asked for by name, and a damaged one is made again.
    first, second = (tmp_path / row["folder"] for row in summary(tmp_path))
    network, metrics = (first / "network.npz").read_bytes(), (second / "metrics.json").read_bytes()
    target = str(first.relative_to(tmp_path) / "network.npz")
    assert planned(tmp_path, flags=[target]) == set()
    (first / "network.npz").unlink()
    workflow(tmp_path, SWEEP, flags=[target])
    assert (first / "network.npz").read_bytes() == network
    (second / "metrics.json").write_text("")
    (first / "network.npz").write_bytes(network[:300])
    workflow(tmp_path, SWEEP)
    assert (first / "network.npz").read_bytes() == network
    assert (second / "metrics.json").read_bytes() == metrics and planned(tmp_path) == set()

    before = made_at(tmp_path, "train.entries") | made_at(tmp_path)
    workflow(tmp_path, SWEEP, flags=["--forcerun", "train"])
    after = made_at(tmp_path, "train.entries") | made_at(tmp_path)
    assert len(before) == 3 and all(after[path] > time for path, time in before.items())
    assert len(logged_runs(tmp_path)[1]) == 2

    (fit,) = tmp_path.rglob("train.entries")
    append_entry(fit, Entry("an edit"))
    assert "synthesize" in planned(tmp_path)
    workflow(tmp_path, SWEEP, flags=["--touch"])
    assert planned(tmp_path) == set() and made_at(tmp_path).items() <= after.items()


@pytest.mark.long
def test_a_recording_is_swept_and_its_model_simulates(tmp_path):
    project(
        tmp_path,
        "systems: [circle.yaml]\ngrid: {hidden_units: [8], max_weight: [1e6, 1e-9]}\nsettings: {time_limit: 3}\n",
    )
    (tmp_path / "circle.yaml").write_text("recordings: data.csv\n")
    times = np.arange(300) * 0.1
    np.savetxt(
        tmp_path / "data.csv",
        np.column_stack([times, np.cos(times), np.sin(times)]),
        delimiter=",",
        header="t,x,y",
        comments="",
    )
    workflow(tmp_path, SWEEP)
    good, bad = summary(tmp_path)
    assert (
        float(good["forecast_error"]) < 1e-4
        and "max_weight" in bad["reason"]
        and (tmp_path / bad["folder"] / "forecast.png").exists()
    )
    client, runs = logged_runs(tmp_path)
    mlflow.set_tracking_uri(client.tracking_uri)
    model = mlflow.pyfunc.load_model(
        f"runs:/{next(run for run in runs if run.info.status == 'FINISHED').info.run_id}/network"
    )
    orbit = model.predict(np.array([[1.0, 0.0]]), params={"duration": 2.0})
    np.testing.assert_allclose(orbit["x"], np.cos(orbit["t"]), atol=1e-4)


@pytest.mark.long
def test_kills_lose_nothing(tmp_path):
    calm, killed = (
        project(tmp_path / name, LIGHT + "grid: {hidden_units: [2, 3], seed: [0, 1, 2, 3, 4, 5]}")
        for name in ("calm", "killed")
    )
    workflow(calm, SWEEP)
    rng = random.Random(7)
    for wanted, wait in ((1, 0.3), (6, 0.3), (12, 3), (12, 8)):  # the last two fall within the logging
        words, before = command("workflow", "--cores", 2, "--config", SWEEP), made_at(killed)
        with subprocess.Popen(words, cwd=killed, stderr=subprocess.DEVNULL, start_new_session=True) as process:
            # Counted in runs, not seconds, so that the kills fall within the work on a machine of any speed.
            while process.poll() is None and len(made_at(killed)) < wanted:
                time.sleep(0.05)
            time.sleep(rng.uniform(wait / 2, wait))
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        assert before.items() <= made_at(killed).items()
        workflow(killed, SWEEP, flags=["--unlock"])
    workflow(killed, SWEEP)
    assert summary(killed) == summary(calm)
    for row in summary(calm):
        assert (killed / row["folder"] / "network.npz").read_bytes() == (
            calm / row["folder"] / "network.npz"
        ).read_bytes()
    assert [run.info.status for run in logged_runs(killed)[1]] == ["FINISHED"] * 12


@pytest.mark.long
def test_eight_jobs_on_a_fresh_store(tmp_path):
    workflow(project(tmp_path, LIGHT + f"grid: {{seed: {list(range(8))}}}"), SWEEP, "batch=1", flags=["--cores", 8])
    assert sorted(run.data.params["seed"] for run in logged_runs(tmp_path)[1]) == list("01234567")


@pytest.mark.long
def test_a_server_that_stops_midway(tmp_path, server):
    project(tmp_path, LIGHT + "grid: {seed: [0, 1, 2, 3, 4, 5]}\nbatch: 2")
    first, uri = server()
    env = os.environ | {"MLFLOW_TRACKING_URI": uri}
    with open(tmp_path / "said.txt", "w") as said:
        process = subprocess.Popen(
            command("workflow", "--cores", 1, "--config", SWEEP), cwd=tmp_path, env=env, stderr=said
        )
    while process.poll() is None and not logged_runs(tmp_path, uri)[1]:
        time.sleep(0.05)
    os.killpg(first.pid, signal.SIGKILL)
    first.wait()
    assert process.wait() == 1
    said = (tmp_path / "said.txt").read_text()
    assert f"MLflow at {uri} could not be reached" in said and "Traceback" not in said and len(summary(tmp_path)) == 6
    server()
    before = made_at(tmp_path)
    workflow(tmp_path, SWEEP, env=env)
    assert made_at(tmp_path) == before
    assert [run.info.status for run in logged_runs(tmp_path, uri)[1]] == ["FINISHED"] * 6
    assert not (tmp_path / "results/mlflow.db").exists()
