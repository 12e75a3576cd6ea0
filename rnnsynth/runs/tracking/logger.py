"""Finished runs into MLflow. Logging can be repeated or interrupted at any point and still leaves one run each."""

import hashlib
import itertools
import json
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import mlflow
import numpy as np
from mlflow.entities import Metric, Param, ViewType
from mlflow.models import ModelSignature
from mlflow.types import ParamSchema, ParamSpec

from rnnsynth.errors import RnnsynthError
from rnnsynth.files import read_json
from rnnsynth.metrics import DECLARATIONS
from rnnsynth.progress import Progress
from rnnsynth.runs.stage_files import read_stage
from rnnsynth.runs.tracking.store import VIEW_TAG, Store, user, without_password

# What the workflow says of a run: its `label`, and the paths `record`, `metrics`, `network`, `fit` and `figures`.
Entry = Mapping[str, Any]

_KEY_LENGTH = 250  # MLflow's limit

# By default MLflow's table shows no metrics, and its narrow columns cut off a run's settings and a number's exponent.
_WIDTHS = {"attributes.`Run Name`": 300} | {
    f"metrics.`{key}`": 190 for key, found in DECLARATIONS.items() if found.dashboard
}
_VIEW = {"selectedColumns": list(_WIDTHS)[1:], "columnOrder": list(_WIDTHS), "columnWidths": _WIDTHS}


def _folded(key: str) -> str:
    """As MySQL compares keys: without case and accents."""
    return "".join(sign for sign in unicodedata.normalize("NFKD", key) if not unicodedata.combining(sign)).casefold()


def _parameters(values: Mapping[str, Any]) -> dict[str, Any]:
    """Under keys that differ in any store. A sign that MLflow forbids becomes its code. Of names that a store may take
    for the same, all but the one in small letters are numbered: k and K become parameters.k and parameters.K-2."""
    found, taken = {}, set()
    for name in sorted(values, key=lambda name: (name != _folded(name), name)):
        stem = re.sub(r"[^\w.\- ]", lambda sign: f"-{ord(sign.group()):x}-", f"parameters.{name}")[:_KEY_LENGTH]
        keys = itertools.chain(
            [stem], (f"{stem[:-8]}-{n}" if len(stem) > _KEY_LENGTH - 8 else f"{stem}-{n}" for n in itertools.count(2))
        )
        key = next(key for key in keys if _folded(key) not in taken)
        found[key] = values[name]
        taken.add(_folded(key))
    return found


def _checksum(paths: Iterable[str]) -> str:
    return hashlib.sha256(b"".join(Path(path).read_bytes() for path in paths)).hexdigest()[:16]


def _experiment(client: Any, store: Store, name: str) -> str:
    """An experiment that the user has deleted stays deleted. Its name stays taken, so the next is "name (2)"."""
    for number in itertools.count(1):
        free = name if number == 1 else f"{name} ({number})"
        found = client.get_experiment_by_name(free)
        if found is None or found.lifecycle_stage != "deleted":
            break
    if found is None:
        files = f"{store.files}/{hashlib.sha256(free.encode()).hexdigest()[:8]}" if store.is_own else None
        found = client.get_experiment(
            client.create_experiment(free, files, {"mlflow.experimentKind": "custom_model_development"})
        )
    if VIEW_TAG not in found.tags:
        client.set_experiment_tag(found.experiment_id, VIEW_TAG, json.dumps(_VIEW))
    return found.experiment_id


def _metrics(entry: Entry, metrics: Mapping[str, Any], time: int) -> list[Any]:
    """All at the run's own time, so that MLflow takes a repeated value for the same one."""
    logged = [Metric(key, float(value), time, 0) for key, value in metrics.items() if isinstance(value, int | float)]
    with np.load(entry["fit"]) as arrays:
        fits = read_stage(arrays).fits if "tree" in arrays else []
    for fit, prefix in zip(fits, ("training", "forcing_training")):
        for step, row in enumerate(fit.history):
            names = (
                f"{prefix}_seconds",
                f"{prefix}_objective" if fit.whole else f"{prefix}_mse",
                f"{prefix}_largest_error",
            )
            logged += [Metric(name, float(value), time, step) for name, value in zip(names, row) if np.isfinite(value)]
    return logged


def _log_model(client: Any, run: Any, entry: Entry, metrics: Mapping[str, Any]) -> None:
    info = run.info
    models = client.search_logged_models([info.experiment_id], f"source_run_id = '{info.run_id}'")
    for model in models:
        if model.model_uri == run.data.tags.get("model_uri"):
            return
        client.delete_logged_model(model.model_id)  # left by an interrupted attempt
    duration = metrics.get("duration") or metrics["valid_time_limit"]
    options = [
        ParamSpec("duration", "double", duration),
        ParamSpec("step", "double", 0.0),
        ParamSpec("inputs", "string", [], (-1,)),
    ]
    mlflow.set_experiment(experiment_id=info.experiment_id)
    with mlflow.start_run(info.run_id), warnings.catch_warnings(action="ignore"):
        model = mlflow.pyfunc.log_model(
            name="network",
            python_model=str(Path(__file__).with_name("model.py")),
            artifacts={"network": entry["network"]},
            signature=ModelSignature(params=ParamSchema(options)),
            pip_requirements=["pandas"],  # not rnnsynth: an index could hold another package of that name
        )
    client.set_tag(info.run_id, "model_uri", model.model_uri)


def _find_or_create(client: Any, store: Store, experiment: str, entry: Entry, record: Mapping[str, Any]) -> Any:
    """Other results for the same settings move to MLflow's deleted runs, since a metric cannot be unset.

    Only this folder's runs are looked at. One without an owner is from release 0.1.0, and is ours in our own store.
    """
    owner = store.owner
    result, found = _checksum([entry["network"], entry["metrics"]]), None
    for run in client.search_runs([experiment], f"tags.key = '{record['key']}'", ViewType.ACTIVE_ONLY):
        if run.data.tags.get("owner", owner if store.is_own else None) != owner:
            continue
        if run.data.tags.get("result") == result:
            found = run
        else:
            client.delete_run(run.info.run_id)
    tags = {
        "key": record["key"],
        "result": result,
        "owner": owner,
        "mlflow.user": user(),
        "mlflow.source.name": "rnnsynth",
        "mlflow.source.git.commit": record["git_commit"],
    }
    tags |= {f"version.{name}": version for name, version in record["versions"].items()}
    return found or client.create_run(experiment, tags={k: v for k, v in tags.items() if v}, run_name=entry["label"])


def _log_run(client: Any, store: Store, experiment: str, entry: Entry) -> None:
    record, metrics = read_json(entry["record"]), read_json(entry["metrics"])
    run = _find_or_create(client, store, experiment, entry, record)
    run_id, files = run.info.run_id, _checksum([entry["record"], *entry["figures"]])
    if run.data.tags.get("logged") == files:
        return
    if has_network := metrics["hidden_units"] is not None:
        _log_model(client, run, entry, metrics)  # before the metrics, which it would log a second time
    given = {"system": record["system"], **record["settings"], **_parameters(record["parameters"])}
    client.log_batch(
        run_id,
        _metrics(entry, metrics, run.info.start_time),
        [Param(k, str(v)) for k, v in given.items() if v is not None],
    )
    remarks = {key: metrics.get(key) for key in ("status", "reason", "method", "not_proved", "proved_for")}
    for key, text in (remarks | {key: "; ".join(metrics.get(key, ())) for key in ("warnings", "rewrites")}).items():
        if text:
            client.set_tag(run_id, key, text[:4000])
    for path in (entry["record"], entry["metrics"], *([entry["network"], *entry["figures"]] if has_network else [])):
        client.log_artifact(run_id, path)
    client.set_terminated(run_id, "FINISHED" if metrics["status"] == "ok" else "FAILED")
    client.set_tag(run_id, "logged", files)  # last: a run without it is completed the next time


def _cause(error: Exception, store: Store) -> str:
    return without_password(" ".join(str(error).split()), store.uri)[:300]


class RunsNotLogged(RnnsynthError):
    """The store works, and has all runs but those that the message names."""


def log_runs(store: Store, name: str, entries: Sequence[Entry]) -> None:
    """Log what is missing from the experiment of that name."""
    progress, refused = Progress("logging to MLflow"), []
    try:
        with store.opened():
            mlflow.set_tracking_uri(store.uri)
            client = mlflow.MlflowClient(store.uri)
            experiment = _experiment(client, store, name)
            for index, entry in enumerate(entries):
                try:
                    _log_run(client, store, experiment, entry)
                except Exception as error:
                    client.get_experiment(experiment)  # which raises in turn if the store itself is at fault
                    refused.append(f"{entry['label']}: {_cause(error, store)}")
                progress.update(index / len(entries))
    except Exception as error:  # each of MLflow's back ends has errors of its own
        cause = _cause(error, store)
        if "out-of-date database schema" in cause:
            cause = f"the store is from another version of MLflow. Back it up, and run: {store.upgrade_command}"
        raise RnnsynthError(
            f"MLflow at {store.shown} could not be reached or written to. All results are kept in {store.results}. "
            f"Once it is available, run the same command again to log what is missing. The cause: {cause}"
        ) from None
    if refused:
        raise RunsNotLogged(
            f"{len(refused)} run(s) could not be logged to MLflow at {store.shown}, and the others were. All results "
            f"are kept in {store.results}. Run the same command again to log the rest. {'; '.join(refused[:5])}"
        )
