"""Finished runs into MLflow. Logging can be repeated or interrupted at any point and still leaves one run each."""

import hashlib
import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mlflow
from mlflow.entities import RunTag
from mlflow.exceptions import MlflowException

from rnnsynth.errors import RnnsynthError
from rnnsynth.files import digest, read_json
from rnnsynth.progress import Progress
from rnnsynth.runs.run_files import RunFiles
from rnnsynth.runs.tracking import values
from rnnsynth.runs.tracking.logged_model import has_model, log_model
from rnnsynth.runs.tracking.store import Store, user, without_password

_RUNS_AT_ONCE = 200  # under one hold of the store's lock, so that another workflow waits some seconds at most
_NO_MODELS = "the server is older than MLflow 3, so no model is logged. Each run has network.npz among its artifacts"
_PAGE = 500  # runs in each answer to a search, which bounds the memory


def _checksum(paths: Iterable[str]) -> str:
    return hashlib.sha256(b"".join(Path(path).read_bytes() for path in paths)).hexdigest()[:16]


def _pictures(files: RunFiles) -> list[str]:
    """A kept run that was trained anew has none until the next call."""
    return [path for path in files.pictures if Path(path).exists()]


def open_experiment(client: Any, store: Store, name: str) -> str:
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
    return found.experiment_id


class RunsNotLogged(RnnsynthError):
    """The store works, and has all runs but those that the message names."""


@dataclass(frozen=True)
class _Logged:
    """What is remembered of a run in the store."""

    name: str
    result: str | None  # the checksum of its network and metrics
    files: str | None  # that of its other files, once it is logged whole


class MlflowExperiment:
    """An experiment with an index of this folder's runs in it. A search for each run would slow down as it grows."""

    def __init__(self, store: Store, name: str) -> None:
        self.store, self.name, self.id = store, name, ""
        self.metric_names: set[str] = set()
        self._index: dict[str, dict[str, _Logged]] = {}  # by the run's key, and then by MLflow's id
        self._newest, self._owner = 0, ""
        self._takes_models = True

    def _cause(self, error: Exception) -> str:
        return without_password(" ".join(str(error).split()), self.store.uri)[:500]

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """A client, while no other process of this folder writes."""
        try:
            with self.store.opened():
                mlflow.set_tracking_uri(self.store.uri)
                client = mlflow.MlflowClient(self.store.uri)
                if (found := open_experiment(client, self.store, self.name)) != self.id:
                    self.id, self._index, self._newest, self._owner = found, {}, 0, self.store.owner
                yield client
        except Exception as error:  # each of MLflow's back ends has errors of its own
            cause = self._cause(error)
            if "out-of-date database schema" in cause:
                cause = (
                    f"the store is from another version of MLflow. Back it up, and run: {self.store.upgrade_command}"
                )
            raise RnnsynthError(
                f"MLflow at {self.store.shown} could not be reached or written to. All results are kept in "
                f"{self.store.results}. Once it is available, run the same command again to log what is missing. "
                f"The cause: {cause}"
            ) from None

    def _refresh(self, client: Any) -> None:
        """Index the runs that were started since the last look. One without an owner is from release 0.1.0, and is
        ours in our own store."""
        since, token = f"attributes.start_time >= {self._newest}", None
        while True:
            page = client.search_runs([self.id], since, max_results=_PAGE, page_token=token)
            for run in page:
                tags = run.data.tags
                if "key" in tags and tags.get("owner", self._owner if self.store.is_own else None) == self._owner:
                    known = _Logged(run.info.run_name, tags.get("result"), tags.get("logged"))
                    self._index.setdefault(tags["key"], {})[run.info.run_id] = known
                    self._newest = max(self._newest, run.info.start_time)
            if not (token := page.token):
                return

    def _find(self, client: Any, key: str, result: str) -> str | None:
        """Other results for the same settings move to MLflow's deleted runs, since a metric cannot be unset."""
        runs = self._index.setdefault(key, {})
        for run_id in [run_id for run_id, known in runs.items() if known.result != result]:
            client.delete_run(run_id)
            del runs[run_id]
        return next(iter(runs), None)

    def _create(self, client: Any, name: str, record: Mapping[str, Any], result: str) -> Any:
        tags = {
            "key": record["key"],
            "result": result,
            "owner": self._owner,
            "mlflow.user": user(),
            "mlflow.source.name": "rnnsynth",
            "mlflow.source.git.commit": record["git_commit"],
        }
        tags |= {f"version.{package}": version for package, version in record["versions"].items()}
        return client.create_run(self.id, tags={key: text for key, text in tags.items() if text}, run_name=name)

    def _log_run(self, client: Any, files: RunFiles) -> None:
        record, metrics = read_json(files.record), read_json(files.metrics)
        files_checksum = _checksum([files.record, *_pictures(files)]) + digest(files.swept)
        whole = _Logged(files.label, _checksum([files.network, files.metrics]), files_checksum)
        numbers = values.numbers(metrics, record, files.swept or {})
        self.metric_names.update(numbers)
        assert whole.result
        run_id = self._find(client, record["key"], whole.result)
        if run_id and self._index[record["key"]][run_id] == whole:
            return
        run = client.get_run(run_id) if run_id else self._create(client, files.label, record, whole.result)
        if run.info.run_name != files.label:  # the grid has grown
            client.update_run(run_id, name=files.label)
        if run.data.tags.get("logged") != whole.files:
            self._fill(client, run, files, numbers, resumed=bool(run_id))
            client.set_tag(run.info.run_id, "logged", whole.files)  # last: a run without it is completed the next time
        self._index[record["key"]][run.info.run_id] = whole

    def _model_tag(self, client: Any, run: Any, files: RunFiles, resumed: bool) -> list[Any]:
        """Log the network as a model. Returns the tag that points to it, or one that says why there is none."""
        if self._takes_models:
            try:
                if resumed and has_model(client, run):
                    return []
                return [RunTag("model_uri", log_model(client, run, files.network, read_json(files.metrics)))]
            except MlflowException as error:
                if error.error_code != "ENDPOINT_NOT_FOUND":
                    raise
                self._takes_models = False
                print(f"warning: MLflow at {self.store.shown}: {_NO_MODELS}.", file=sys.stderr)
        return [RunTag("no_model", _NO_MODELS)]

    def _fill(self, client: Any, run: Any, files: RunFiles, numbers: Mapping[str, float], resumed: bool) -> None:
        """The numbers go first, so that they arrive whatever becomes of the files and the model."""
        run_id, record, metrics = run.info.run_id, read_json(files.record), read_json(files.metrics)
        measured = values.measurements(numbers, files.fit, run.info.start_time)
        client.log_batch(run_id, measured, values.parameters(record), values.remarks(metrics))
        has_network = metrics["hidden_units"] is not None
        artifacts = [files.record, files.metrics]
        if has_network:
            artifacts += [files.network, *_pictures(files)]
        for path in artifacts:
            client.log_artifact(run_id, path)
        for tag in self._model_tag(client, run, files, resumed) if has_network else ():
            client.set_tag(run_id, tag.key, tag.value)
        client.set_terminated(run_id, "FINISHED" if metrics["status"] == "ok" else "FAILED")

    def log_runs(self, runs: Sequence[RunFiles]) -> None:
        """Log what is missing."""
        progress, refused = Progress("logging to MLflow"), []
        for start in range(0, len(runs), _RUNS_AT_ONCE):
            with self.opened() as client:
                self._refresh(client)
                for files in runs[start : start + _RUNS_AT_ONCE]:
                    try:
                        self.store.show_life()
                        self._log_run(client, files)
                    except Exception as error:
                        client.get_experiment(self.id)  # which raises in turn if the store itself is at fault
                        refused.append(f"{files.label}: {self._cause(error)}")
            progress.update(start / len(runs))
        if refused:
            raise RunsNotLogged(
                f"{len(refused)} run(s) could not be logged to MLflow at {self.store.shown}, and the others were. All "
                f"results are kept in {self.store.results}. Run the same command again to log the rest. "
                f"{'; '.join(refused[:5])}"
            )
