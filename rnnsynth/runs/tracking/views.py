"""What the dashboard opens with: each experiment's columns, and for each sweep a run that holds its plots and table."""

import json
from collections.abc import Collection, Sequence
from typing import Any

from rnnsynth.files import read_json
from rnnsynth.runs.run_files import RunFiles
from rnnsynth.runs.tracking.logger import MlflowExperiment, open_experiment
from rnnsynth.runs.tracking.store import OVERVIEWS, VIEW_TAG, artifacts_page, runs_page, user
from rnnsynth.runs.tracking.values import NOTE, swept_keys

# The widths of the table's columns are set, in pixels, since MLflow's own cut off a run's name.
_SIGN_WIDTH = 7
_MARGIN = 62  # of a column, beside its text
_WIDEST = 230  # so that one long name leaves room for the other columns
_NAME_COLUMN = "attributes.`Run Name`"
# The errors that the table may open with, by preference. A laptop's window has room for three.
_MAIN_ERRORS = (
    *("stress_weights_10pc", "spiking_error", "forecast_error", "free_run_error", "linear_error"),
    *("trial_error", "orbit_error", "e_max"),
)
_MOST_ERRORS = 3


def _width(signs: int) -> int:
    return min(_MARGIN + _SIGN_WIDTH * signs, _WIDEST)


def _swept_columns(runs: Sequence[RunFiles], swept: Sequence[str]) -> list[tuple[str, str]]:
    """Return the section and the key of each swept setting's column. A number is shown as a metric, which sorts."""
    parameters = read_json(runs[0].record)["parameters"]
    columns = []
    for setting, key in swept_keys(swept, parameters).items():
        values = ((run.swept or {})[setting] for run in runs)
        is_number = all(isinstance(value, int | float) for value in values)
        columns.append(("metrics" if is_number else "params", key))
    return columns


def _view(runs: Sequence[RunFiles], swept: Sequence[str], logged_metrics: Collection[str]) -> dict[str, Any]:
    """Return the state of the table of runs, as MLflow saves it."""
    error_keys = [f"log10_{error}" for error in _MAIN_ERRORS]
    errors = [("metrics", key) for key in error_keys if key in logged_metrics]
    # The main error comes first, so that it is in view however many settings are swept.
    columns = [*errors[:1], *_swept_columns(runs, swept), ("metrics", "orbits_followed"), *errors[1:_MOST_ERRORS]]
    chosen_widths = {f"{section}.`{key}`": _width(len(key)) for section, key in columns}

    longest_label = max(len(run.label) for run in runs)
    widths = {_NAME_COLUMN: _width(longest_label), **chosen_widths}
    return {"selectedColumns": list(chosen_widths), "columnOrder": list(widths), "columnWidths": widths}


def _link_to_view(experiment: MlflowExperiment) -> str:
    return f"[Show the main errors]({runs_page(experiment.id)})"


def _has_description(client: Any, experiment: MlflowExperiment) -> bool:
    """Return whether the experiment has a description already. The user may have edited it, so it then stays."""
    return NOTE in client.get_experiment(experiment.id).tags


def set_view(experiment: MlflowExperiment, runs: Sequence[RunFiles], swept: Sequence[str], is_sweep: bool) -> None:
    """Save the experiment's view, and link to it. A sweep gets that link from `log_overview`."""
    with experiment.opened() as client:
        view = _view(runs, swept, experiment.metric_names)
        client.set_experiment_tag(experiment.id, VIEW_TAG, json.dumps(view))
        if not is_sweep and not _has_description(client, experiment):
            client.set_experiment_tag(experiment.id, NOTE, _link_to_view(experiment))


def _overview_run(client: Any, overviews_id: str, experiment: MlflowExperiment, sweep: str) -> Any:
    """Return the run that stands for this folder's sweep among the overviews. It is made if there is none."""
    tags = {"owner": experiment.store.owner_mark(), "overview_of": experiment.id}
    condition = " AND ".join(f"tags.{key} = '{value}'" for key, value in tags.items())
    existing = client.search_runs([overviews_id], condition)
    if existing:
        return existing[0]
    return client.create_run(overviews_id, tags=tags | {"mlflow.user": user()}, run_name=sweep)


def log_overview(experiment: MlflowExperiment, sweep: str, run_count: int, files: Sequence[str]) -> None:
    """Log a sweep's plots and table as one run. That is in an experiment apart, so the sweep's own has points alone."""
    with experiment.opened() as client:
        overviews_id = open_experiment(client, experiment.store, OVERVIEWS)
        run_id = _overview_run(client, overviews_id, experiment, sweep).info.run_id
        for path in files:
            client.log_artifact(run_id, path)
        link_to_runs = f"[its {run_count} runs]({runs_page(experiment.id)})"
        client.set_tag(run_id, NOTE, f"The plots and the table are under Artifacts. See also {link_to_runs}.")
        client.set_terminated(run_id)

        if not _has_description(client, experiment):
            link_to_plots = f"[Plots and table of this sweep]({artifacts_page(overviews_id, run_id)})"
            client.set_experiment_tag(experiment.id, NOTE, f"{_link_to_view(experiment)} · {link_to_plots}")
