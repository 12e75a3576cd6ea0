"""Logging to real MLflow stores: shared ones, old ones and oddly placed ones."""

import json
import os
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from helpers import DECAY, logged_runs, printed_network, workflow

import rnnsynth
from rnnsynth.runs.run_files import RunFiles
from rnnsynth.runs.tracking import store
from rnnsynth.runs.tracking.logger import MlflowExperiment
from rnnsynth.runs.tracking.store import VIEW_TAG, Store, without_password

PARAMETERS = {"f(x)": 1, "K": 2, "k": 3, "ḱ": 4, "a" * 300: 5, "a" * 301: 6}


def log(folder, e_max=1.0, network=False, after_a_bad_run=False):
    """One run with the same settings each time, as the workflow leaves it."""
    (run := folder / "results/run").mkdir(parents=True, exist_ok=True)
    printed_network().save(run / "network.npz")
    record = {"key": "k", "system": "s", "settings": {}, "parameters": PARAMETERS, "versions": {}, "git_commit": None}
    metrics = {"status": "ok", "warnings": [], "hidden_units": 3 if network else None, "e_max": e_max, "duration": 1.0}
    (run / "run.json").write_text(json.dumps(record))
    (run / "metrics.json").write_text(json.dumps(metrics))
    files, bad = (RunFiles(os.path.relpath(place), place.name) for place in (run, run.with_name("bad")))
    MlflowExperiment(Store(folder / "results"), "shared").log_runs([bad] * after_a_bad_run + [files])


def stages(runs):
    return sorted((run.data.metrics["e_max"], run.info.lifecycle_stage) for run in runs)


def test_only_this_folders_runs_are_replaced_and_deleted_stays_deleted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{tmp_path}/shared.db")
    for name, e_max in (("first", 1), ("second", 2), ("third", 1), ("second", 3), ("first", 1)):
        log(tmp_path / name, e_max)
    client, runs = logged_runs(None, uri)
    assert stages(runs) == [(1, "active"), (1, "active"), (2, "deleted"), (3, "active")]
    assert runs[0].data.params["parameters.f-28-x-29-"] == "1"

    client.delete_experiment(runs[0].info.experiment_id)
    log(tmp_path / "first")
    assert client.get_experiment_by_name("shared").lifecycle_stage == "deleted"
    assert stages(client.search_runs([client.get_experiment_by_name("shared (2)").experiment_id])) == [(1, "active")]


def test_keys_differ_in_any_store_and_a_bad_run_blocks_no_other(tmp_path):
    with pytest.raises(rnnsynth.RnnsynthError, match="1 run.s. could not be logged.*bad: "):
        log(tmp_path, after_a_bad_run=True)
    (run,) = logged_runs(tmp_path)[1]
    found = {key.lower().replace("ḱ", "k"): int(value) for key, value in run.data.params.items() if key != "system"}
    assert sorted(found.values()) == [1, 2, 3, 4, 5, 6] and (found["parameters.k"], found["parameters.k-2"]) == (3, 2)


def old_store(path):
    """With the tables of MLflow 2, which had no logged models."""
    import sqlalchemy
    from alembic import command
    from mlflow.store.db import utils

    path.parent.mkdir()
    utils.InitialBase.metadata.create_all(sqlalchemy.create_engine(f"sqlite:///{path}"))
    command.upgrade(utils._get_alembic_config(f"sqlite:///{path}"), "0584bdc529eb")
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(
            "INSERT INTO experiments (name, artifact_location, lifecycle_stage) VALUES ('kept', '', 'active')"
        )


@pytest.mark.slow
def test_an_older_store_is_backed_up_and_migrated(tmp_path):
    old_store(tmp_path / "results/mlflow.db")
    log(tmp_path)
    client, runs = logged_runs(tmp_path)
    assert len(runs) == 1 and client.get_experiment_by_name("kept")
    with closing(sqlite3.connect(tmp_path / "results/mlflow.0584bdc529eb.backup.db")) as backup:
        assert backup.execute("SELECT * FROM alembic_version, (SELECT name FROM experiments)").fetchall() == [
            ("0584bdc529eb", "kept")
        ]


@pytest.mark.parametrize("uri", ["postgresql://me:s3/cr@et@db/runs", "mysql://db/runs?user=me&password=s3/cr@et&x=1"])
def test_passwords_are_hidden(uri, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    for text in (Store(Path()).shown, without_password(f"cannot reach {uri!r}", uri)):
        assert "db/runs" in text and "s3" not in text and "cr" not in text and "@et" not in text


def test_an_odd_folder_and_a_model_that_reads_labels(tmp_path, monkeypatch):
    (folder := tmp_path / "what? 100%20 #1").mkdir()
    monkeypatch.chdir(folder)
    log(folder, network=True)
    assert os.listdir(tmp_path) == [folder.name]
    (run,) = logged_runs(None, "sqlite:///results/mlflow.db")[1]
    model = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/network")
    assert model.predict(pd.DataFrame({"y": [0.25], "x": [0.5]})).iloc[0].tolist() == [0, 0.5, 0.25, 0]
    assert model.predict(np.array([[0.5, 0.25]])).iloc[0].tolist() == [0, 0.5, 0.25, 0]
    with pytest.raises(rnnsynth.InputError, match="'v', which is no state"):
        model.predict(pd.DataFrame({"v": [0.25], "x": [0.5]}))

    # The printed weights are good to about 1%, and the model's own check says so.
    with pytest.warns(rnnsynth.RnnsynthWarning, match="this run is off"):
        assert 1e-3 < model.predict(np.array([[0.5, 0.5]])).attrs["error"] < 0.1
    assert model.predict(np.array([[0.5, 0.5]]), params={"check": False}).attrs["error"] is None
    with pytest.raises(rnnsynth.InputError, match="condition"):
        model.predict(np.array([[0.5, 0.5]]), params={"condition": "left"})


@pytest.mark.slow
def test_a_server_without_models_gets_all_else(tmp_path, server, monkeypatch, capsys):
    """A real server behind a relay that answers for logged models as MLflow 2 does."""
    address = server()[1].removeprefix("http://")

    class Relay(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, answer = 404, b"<title>404 Not Found</title>"
            if "logged-models" not in self.path:
                with closing(HTTPConnection(address)) as connection:
                    connection.request(self.command, self.path, body, {"Content-Type": "application/json"})
                    response = connection.getresponse()
                    status, answer = response.status, response.read()
            self.send_response(status)
            self.end_headers()
            self.wfile.write(answer)

        do_POST = do_PUT = do_GET

    with HTTPServer(("127.0.0.1", 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{relay.server_port}")
        log(tmp_path, network=True)
        relay.shutdown()
    client, (run,) = logged_runs(None, f"http://{address}")
    assert run.info.status == "FINISHED" and run.data.metrics["e_max"] == 1
    assert "network.npz" in {file.path for file in client.list_artifacts(run.info.run_id)}
    assert "no model is logged" in capsys.readouterr().err


def test_a_lock_that_is_never_free_names_the_way_out(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_SECONDS_WITHOUT_LIFE", 0.1)
    (tmp_path / "results").mkdir()
    with FileLock(tmp_path / "results/.mlflow.lock"):
        with pytest.raises(rnnsynth.RnnsynthError, match="could not be locked.*set MLFLOW_TRACKING_URI"):
            log(tmp_path)
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{tmp_path}/elsewhere.db")
        log(tmp_path)
    assert len(logged_runs(None, uri)[1]) == 1


@pytest.mark.slow
def test_lost_orbits_are_shown_everywhere_and_a_stray_module_is_ignored(tmp_path):
    (tmp_path / "json.py").write_text("open('imported', 'w')\n")
    (tmp_path / "decay.yaml").write_text(DECAY)
    (tmp_path / "s.yaml").write_text(
        "systems: [decay.yaml]\ngrid: {form: [exact, paper]}\nsettings: {tau: 3}\nfigures: false\n"
    )
    words = [Path(sys.executable).with_name("rnnsynth"), *["workflow", "--cores", "2", "--config", "sweep=s.yaml"]]
    said = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert "2 ok" in said and "orbits_followed is false:\n  form=paper: the orbits are not followed" in said
    table = (tmp_path / "results/sweeps/s/summary.md").read_text()
    assert "| followed |" in table and "| yes |" in table and "| NO |" in table
    client, runs = logged_runs(tmp_path)
    assert {run.data.params["form"]: run.data.metrics["orbits_followed"] for run in runs} == {"exact": 1, "paper": 0}
    columns = json.loads(client.get_experiment_by_name("sweep s").tags[VIEW_TAG])["selectedColumns"]
    assert columns[:3] == ["metrics.`log10_trial_error`", "params.`form`", "metrics.`orbits_followed`"]
    for run in runs:
        assert 10 ** run.data.metrics["log10_e_max"] == pytest.approx(run.data.metrics["e_max"], rel=3e-3)
        assert run.data.tags["trust"].startswith("It follows" if run.data.params["form"] == "exact" else "Do not rely")
    (overview,) = client.search_runs([client.get_experiment_by_name("sweeps").experiment_id])
    shown = {file.path for file in client.list_artifacts(overview.info.run_id)}
    assert shown == {"summary.csv", "summary.html", "error_against_form.png", "trade_offs.png"}
    assert not (tmp_path / "imported").exists()


def test_a_gpu_is_asked_for(tmp_path):
    said = workflow(tmp_path, "systems=fixed_point", "device=cuda", "figures=false", flags=["--dry-run"])
    assert said.count("gpu=1") == 1  # recipe precise has no use for it


@pytest.mark.long
def test_a_robust_sweep_is_stressed(tmp_path):
    (tmp_path / "decay.yaml").write_text(DECAY)
    (tmp_path / "s.yaml").write_text(
        "systems: [decay.yaml]\nsettings: {recipe: robust, time_limit: 3, hidden_units: 20, excitatory: 0.8}\n"
    )
    workflow(tmp_path, "sweep=s.yaml")
    client, (run,) = logged_runs(tmp_path)
    assert 0 < run.data.metrics["stress_weights_10pc"] < 1 and run.data.params["weight_noise"] == "0.1"
    assert "stress.png" in {file.path for file in client.list_artifacts(run.info.run_id)}
