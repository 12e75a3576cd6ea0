"""What the dashboard opens with: each experiment's columns, and for each sweep a run that holds its plots and table."""

import json
from collections.abc import Collection, Sequence
from typing import Any

from rnnsynth.files import read_json
from rnnsynth.metrics import DECLARATIONS
from rnnsynth.runs.run_files import RunFiles
from rnnsynth.runs.tracking.logger import Experiment, open_experiment
from rnnsynth.runs.tracking.store import OVERVIEWS, VIEW_TAG, artifacts_page, runs_page, user
from rnnsynth.runs.tracking.values import parameter_keys

_NOTE = "mlflow.note.content"  # the description that the dashboard shows
_SIGN_WIDTH, _MARGIN = 8, 70  # in pixels. MLflow's own widths cut off a run's name, and a number's exponent
_NUMBER_WIDTH, _WIDEST = 215, 420


def _width(signs: int) -> int:
    return min(_MARGIN + _SIGN_WIDTH * signs, _WIDEST)


def _view(runs: Sequence[RunFiles], swept: Sequence[str], logged: Collection[str]) -> dict[str, Any]:
    """The swept settings first, and then those of the main errors that the runs have."""
    own = parameter_keys(read_json(runs[0].record)["parameters"])
    keys = [own.get(key.removeprefix("parameters."), key) if key.startswith("parameters.") else key for key in swept]
    widths = {"attributes.`Run Name`": _width(max(len(run.label) for run in runs) + 4)}
    widths |= {f"params.`{key}`": _width(len(key)) for key in keys}
    widths |= {
        f"metrics.`{key}`": _NUMBER_WIDTH for key, found in DECLARATIONS.items() if found.dashboard and key in logged
    }
    return {"selectedColumns": list(widths)[1:], "columnOrder": list(widths), "columnWidths": widths}


def set_view(experiment: Experiment, runs: Sequence[RunFiles], swept: Sequence[str]) -> None:
    with experiment.opened() as client:
        view = _view(runs, swept, experiment.metric_names)
        client.set_experiment_tag(experiment.id, VIEW_TAG, json.dumps(view))


def log_overview(experiment: Experiment, sweep: str, runs: int, files: Sequence[str]) -> None:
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
        client.set_tag(run_id, _NOTE, note)
        client.set_terminated(run_id)
        if _NOTE not in client.get_experiment(experiment.id).tags:
            link = f"[Plots and table of this sweep]({artifacts_page(shelf, run_id)})"
            client.set_experiment_tag(experiment.id, _NOTE, link)
