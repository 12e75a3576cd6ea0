"""Finished runs into MLflow. Logging can be repeated or interrupted at any point and still leaves one run each.

Four tags of a run make that so:

- `key` names its system and settings.
- `owner` marks the user and the results folder. The runs of others in a shared store are left alone.
- `result` is a checksum of its network and metrics. A run with the same key and another result is replaced.
- `logged` is a checksum of its other files. It is set last, so a run without it is completed the next time.
"""

import hashlib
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
from rnnsynth.runs.tracking.logged_model import keep_finished_model, log_model
from rnnsynth.runs.tracking.store import Store, user, without_password

_RUNS_AT_ONCE = 200  # under one hold of the store's lock, so that another workflow waits some seconds at most
_NO_MODELS = "the server is older than MLflow 3, so no model is logged. Each run has network.npz among its artifacts"
_PAGE = 500  # runs in each answer to a search, which bounds the memory
_LONGEST_CAUSE = 500  # signs of MLflow's own message that are shown
_MOST_NAMED = 5  # runs that could not be logged, in one message


def _checksum(paths: Iterable[str]) -> str:
    contents = b"".join(Path(path).read_bytes() for path in paths)
    return hashlib.sha256(contents).hexdigest()[:16]


def _pictures(files: RunFiles) -> list[str]:
    """Return the run's pictures that exist. A kept run that was trained anew has none until the next call."""
    return [path for path in files.pictures if Path(path).exists()]


def _create_experiment(client: Any, store: Store, name: str) -> Any:
    artifacts = None  # another store chooses their place itself
    if store.is_own:
        folder = hashlib.sha256(name.encode()).hexdigest()[:8]
        artifacts = f"{store.files}/{folder}"
    experiment_id = client.create_experiment(name, artifacts, {"mlflow.experimentKind": "custom_model_development"})
    return client.get_experiment(experiment_id)


def open_experiment(client: Any, store: Store, name: str) -> str:
    """Return the id of the experiment with that name, which is made if there is none.

    An experiment that the user has deleted stays deleted. Its name stays taken, so the next is "name (2)".
    """
    usable_name = name
    number = 1
    experiment = client.get_experiment_by_name(usable_name)
    while experiment is not None and experiment.lifecycle_stage == "deleted":
        number += 1
        usable_name = f"{name} ({number})"
        experiment = client.get_experiment_by_name(usable_name)
    if experiment is None:
        experiment = _create_experiment(client, store, usable_name)
    return experiment.experiment_id


class RunsNotLogged(RnnsynthError):
    """The store works, and has all runs but those that the message names."""


@dataclass(frozen=True)
class _Logged:
    """What is remembered of a run in the store."""

    name: str
    result: str | None  # the checksum of its network and metrics
    other_files: str | None  # that of its other files, once it is logged whole


class MlflowExperiment:
    """An experiment with an index of this folder's runs in it. A search for each run would slow down as it grows."""

    def __init__(self, store: Store, name: str) -> None:
        self.store = store
        self.name = name
        self.id = ""  # known once it has been opened
        self.metric_names: set[str] = set()  # of the runs that `log_runs` was given
        self._owner = ""
        self._index: dict[str, dict[str, _Logged]] = {}  # by the run's key, and then by MLflow's id
        self._newest_start = 0  # of the runs in the index, in MLflow's milliseconds
        self._takes_models = True

    def _cause(self, error: Exception) -> str:
        """Return the error's message on one line, short and without credentials."""
        on_one_line = " ".join(str(error).split())
        return without_password(on_one_line, self.store.uri)[:_LONGEST_CAUSE]

    def _store_error(self, error: Exception) -> RnnsynthError:
        cause = self._cause(error)
        if "out-of-date database schema" in cause:  # MLflow has no code for this
            cause = f"the store is from another version of MLflow. Back it up, and run: {self.store.upgrade_command}"
        return RnnsynthError(
            f"MLflow at {self.store.shown} could not be reached or written to. All results are kept in "
            f"{self.store.results}. Once it is available, run the same command again to log what is missing. "
            f"The cause: {cause}"
        )

    def _switch_to(self, experiment_id: str) -> None:
        """Begin with an empty index: at the first opening, or after the user has deleted the experiment."""
        self._owner = self.store.owner_mark()
        self.id = experiment_id
        self._index = {}
        self._newest_start = 0

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Yield a client, while no other process of this folder writes."""
        try:
            with self.store.opened():
                mlflow.set_tracking_uri(self.store.uri)
                client = mlflow.MlflowClient(self.store.uri)
                experiment_id = open_experiment(client, self.store, self.name)
                if experiment_id != self.id:
                    self._switch_to(experiment_id)
                yield client
        except Exception as error:  # each of MLflow's back ends has errors of its own
            raise self._store_error(error) from None

    def _is_ours(self, tags: Mapping[str, str]) -> bool:
        if "key" not in tags:
            return False
        if "owner" not in tags:  # it is from release 0.1.0
            return self.store.is_own
        return tags["owner"] == self._owner

    def _runs_since(self, client: Any, start_time: int) -> Iterator[Any]:
        """Yield the experiment's runs that were started at that time or later."""
        condition = f"attributes.start_time >= {start_time}"
        page = client.search_runs([self.id], condition, max_results=_PAGE)
        yield from page
        while page.token:
            page = client.search_runs([self.id], condition, max_results=_PAGE, page_token=page.token)
            yield from page

    def _refresh_index(self, client: Any) -> None:
        """Index this folder's runs that were started since the last look."""
        for run in self._runs_since(client, self._newest_start):
            tags = run.data.tags
            if self._is_ours(tags):
                logged = _Logged(name=run.info.run_name, result=tags.get("result"), other_files=tags.get("logged"))
                self._index.setdefault(tags["key"], {})[run.info.run_id] = logged
                self._newest_start = max(self._newest_start, run.info.start_time)

    def _delete_other_results(self, client: Any, key: str, result: str) -> None:
        """Move other results for the same settings to MLflow's deleted runs, since a metric cannot be unset."""
        runs = self._index.get(key, {})
        outdated = [run_id for run_id, logged in runs.items() if logged.result != result]
        for run_id in outdated:
            client.delete_run(run_id)
            del runs[run_id]

    def _create_run(self, client: Any, name: str, record: Mapping[str, Any], result: str) -> Any:
        tags = {
            "key": record["key"],
            "result": result,
            "owner": self._owner,
            "mlflow.user": user(),
            "mlflow.source.name": "rnnsynth",
            "mlflow.source.git.commit": record["git_commit"],
        }
        for package, version in record["versions"].items():
            tags[f"version.{package}"] = version
        known_tags = {key: text for key, text in tags.items() if text}
        return client.create_run(self.id, tags=known_tags, run_name=name)

    def _log_run(self, client: Any, files: RunFiles) -> None:
        """Create, complete or rename the run in the store, as far as it differs from the files."""
        record = read_json(files.record)
        metrics = read_json(files.metrics)
        other_files = _checksum([files.record, *_pictures(files)]) + digest(files.swept)
        result = _checksum([files.network, files.metrics])
        wanted = _Logged(name=files.label, result=result, other_files=other_files)
        numbers = values.numbers(metrics, record, files.swept or {})
        self.metric_names.update(numbers)

        self._delete_other_results(client, record["key"], result)
        stored = self._index.setdefault(record["key"], {})
        stored_id = next(iter(stored), None)
        if stored_id and stored[stored_id] == wanted:
            return

        if stored_id:
            run = client.get_run(stored_id)
        else:
            run = self._create_run(client, files.label, record, result)
        if run.info.run_name != files.label:  # the grid has grown
            client.update_run(stored_id, name=files.label)
        if run.data.tags.get("logged") != other_files:
            self._fill_run(client, run, files, numbers, is_resumed=bool(stored_id))
            client.set_tag(run.info.run_id, "logged", other_files)
        stored[run.info.run_id] = wanted

    def _log_model(self, client: Any, run: Any, files: RunFiles, is_resumed: bool) -> RunTag | None:
        """Log the network as a model, and return the tag that points to it or says why there is none.

        None is returned if the run has its model and that tag already.
        """
        if self._takes_models:
            try:
                if is_resumed and keep_finished_model(client, run):
                    return None
                uri = log_model(client, run, files.network, read_json(files.metrics))
                return RunTag("model_uri", uri)
            except MlflowException as error:
                if error.error_code != "ENDPOINT_NOT_FOUND":
                    raise
                self._takes_models = False
                print(f"warning: MLflow at {self.store.shown}: {_NO_MODELS}.", file=sys.stderr)
        return RunTag("no_model", _NO_MODELS)

    def _fill_run(self, client: Any, run: Any, files: RunFiles, numbers: Mapping[str, float], is_resumed: bool) -> None:
        """Log all of a run. The numbers go first, so that they arrive whatever becomes of the files and the model."""
        run_id = run.info.run_id
        record = read_json(files.record)
        metrics = read_json(files.metrics)
        measurements = values.measurements(numbers, files.fit, run.info.start_time)
        client.log_batch(run_id, measurements, values.parameters(record), values.remarks(metrics))

        has_network = metrics["hidden_units"] is not None
        artifacts = [files.record, files.metrics]
        if has_network:
            artifacts += [files.network, *_pictures(files)]
        for path in artifacts:
            client.log_artifact(run_id, path)

        if has_network:
            tag = self._log_model(client, run, files, is_resumed)
            if tag is not None:
                client.set_tag(run_id, tag.key, tag.value)
        client.set_terminated(run_id, "FINISHED" if metrics["status"] == "ok" else "FAILED")

    def _log_under_lock(self, runs: Sequence[RunFiles]) -> list[str]:
        """Log those runs under one hold of the lock. Return the label and the cause of each that was refused."""
        refusals = []
        with self.opened() as client:
            self._refresh_index(client)
            for files in runs:
                try:
                    self.store.show_life()
                    self._log_run(client, files)
                except Exception as error:
                    client.get_experiment(self.id)  # which raises in turn if the store itself is at fault
                    refusals.append(f"{files.label}: {self._cause(error)}")
        return refusals

    def log_runs(self, runs: Sequence[RunFiles]) -> None:
        """Log what is missing of those runs. If some are refused, RunsNotLogged is raised once the others are done."""
        progress = Progress("logging to MLflow")
        refusals = []
        for start in range(0, len(runs), _RUNS_AT_ONCE):
            refusals += self._log_under_lock(runs[start : start + _RUNS_AT_ONCE])
            progress.update(start / len(runs))
        if refusals:
            raise RunsNotLogged(
                f"{len(refusals)} run(s) could not be logged to MLflow at {self.store.shown}, and the others were. All "
                f"results are kept in {self.store.results}. Run the same command again to log the rest. "
                f"{'; '.join(refusals[:_MOST_NAMED])}"
            )
