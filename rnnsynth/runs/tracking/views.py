"""What the dashboard opens with: each experiment's columns, and for each sweep a run that holds its plots and table."""

import json
from collections.abc import Collection, Sequence
from typing import Any

from rnnsynth.files import read_json
from rnnsynth.runs.run_files import RunFiles
from rnnsynth.runs.tracking.logger import MlflowExperiment, open_experiment
from rnnsynth.runs.tracking.store import OVERVIEWS, VIEW_TAG, artifacts_page, runs_page, user
from rnnsynth.runs.tracking.values import NOTE, swept_keys

_SIGN_WIDTH, _MARGIN, _WIDEST = 7, 62, 230  # in pixels. MLflow's own widths cut off a run's name
# The errors that the table may open with, by preference. A laptop's window has room for three.
_MAIN_ERRORS = (
    *("stress_weights_10pc", "spiking_error", "forecast_error", "free_run_error", "linear_error"),
    *("trial_error", "orbit_error", "e_max"),
)
_MOST_ERRORS = 3


def _width(signs: int) -> int:
    return min(_MARGIN + _SIGN_WIDTH * signs, _WIDEST)


def _view(runs: Sequence[RunFiles], swept: Sequence[str], logged: Collection[str]) -> dict[str, Any]:
    """The main error comes first, so that it is in view however many settings are swept."""
    keys = swept_keys(swept, read_json(runs[0].record)["parameters"])
    errors = [f"log10_{key}" for key in _MAIN_ERRORS if f"log10_{key}" in logged][:_MOST_ERRORS]
    columns = [("metrics", key) for key in errors[:1]]
    for key, name in keys.items():
        is_number = all(isinstance((run.swept or {})[key], int | float) for run in runs)
        columns.append(("metrics" if is_number else "params", name))
    columns += [("metrics", key) for key in ("orbits_followed", *errors[1:])]
    widths = {"attributes.`Run Name`": _width(max(len(run.label) for run in runs))}
    widths |= {f"{kind}.`{key}`": _width(len(key)) for kind, key in columns}
    return {"selectedColumns": list(widths)[1:], "columnOrder": list(widths), "columnWidths": widths}


def _link_to_view(experiment: MlflowExperiment) -> str:
    return f"[Show the main errors]({runs_page(experiment.id)})"


def set_view(experiment: MlflowExperiment, runs: Sequence[RunFiles], swept: Sequence[str], is_sweep: bool) -> None:
    with experiment.opened() as client:
        view = _view(runs, swept, experiment.metric_names)
        client.set_experiment_tag(experiment.id, VIEW_TAG, json.dumps(view))
        if not is_sweep and NOTE not in client.get_experiment(experiment.id).tags:
            client.set_experiment_tag(experiment.id, NOTE, _link_to_view(experiment))


def log_overview(experiment: MlflowExperiment, sweep: str, runs: int, files: Sequence[str]) -> None:
    """One run for each sweep of this folder, in an experiment apart, so that a sweep's own holds its points alone."""
    store = experiment.store
    with experiment.opened() as client:
        shelf = open_experiment(client, store, OVERVIEWS)
        tags = {"owner": store.owner, "overview_of": experiment.id}
        found = client.search_runs([shelf], " AND ".join(f"tags.{key} = '{value}'" for key, value in tags.items()))
        run = found[0] if found else client.create_run(shelf, tags=tags | {"mlflow.user": user()}, run_name=sweep)
        run_id = run.info.run_id
        for path in files:
            client.log_artifact(run_id, path)
        note = f"The plots and the table are under Artifacts. See also [its {runs} runs]({runs_page(experiment.id)})."
        client.set_tag(run_id, NOTE, note)
        client.set_terminated(run_id)
        if NOTE not in client.get_experiment(experiment.id).tags:
            plots = f"[Plots and table of this sweep]({artifacts_page(shelf, run_id)})"
            client.set_experiment_tag(experiment.id, NOTE, f"{_link_to_view(experiment)} · {plots}")
