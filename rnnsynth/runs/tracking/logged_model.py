"""A run's network as a logged model of MLflow. `model.py` is the code that it runs."""

import shutil
import tempfile
import warnings
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import mlflow
from mlflow.entities import LoggedModelOutput
from mlflow.models import Model, ModelSignature
from mlflow.types import ParamSchema, ParamSpec

_CODE = Path(__file__).with_name("model.py")
_NETWORK = "artifacts/network.npz"
_REQUIREMENTS = "pandas"  # not rnnsynth: an index could hold another package of that name


@cache
def _flavor() -> dict[str, Any]:
    """Return the description that this MLflow gives such a model.

    It is made once, since having MLflow save each model would take longer than a small run does. The model runs
    wherever rnnsynth is installed, so it names no environment of its own.
    """
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        mlflow.pyfunc.save_model(f"{folder}/model", python_model=str(_CODE), pip_requirements=[_REQUIREMENTS])
        flavor = Model.load(f"{folder}/model").flavors[mlflow.pyfunc.FLAVOR_NAME]
    flavor.pop("env")
    return flavor | {"artifacts": {"network": {"path": _NETWORK}}, "model_code_path": _CODE.name}


def _signature(metrics: Mapping[str, Any]) -> ModelSignature:
    """Return the options of `predict`, with their defaults. A zero or an empty text stands for an absent one."""
    duration = metrics.get("duration") or metrics["valid_time_limit"]
    any_length = (-1,)
    options = [
        ParamSpec("duration", "double", default=duration),
        ParamSpec("step", "double", default=0.0),
        ParamSpec("inputs", "string", default=[], shape=any_length),
        ParamSpec("events", "string", default=""),
        ParamSpec("history", "string", default=[], shape=any_length),
        ParamSpec("condition", "string", default=""),
        ParamSpec("check", "boolean", default=True),
    ]
    return ModelSignature(params=ParamSchema(options))


def keep_finished_model(client: Any, run: Any) -> bool:
    """Delete the models that interrupted attempts have left of the run, and return whether it has a whole one."""
    has_whole_model = False
    for model in client.search_logged_models([run.info.experiment_id], f"source_run_id = '{run.info.run_id}'"):
        if model.model_uri == run.data.tags.get("model_uri"):  # that tag is set last
            has_whole_model = True
        else:
            client.delete_logged_model(model.model_id)
    return has_whole_model


def _write_model_files(folder: Path, network: str, description: Model) -> None:
    (folder / _NETWORK).parent.mkdir()
    shutil.copyfile(network, folder / _NETWORK)
    shutil.copyfile(_CODE, folder / _CODE.name)
    (folder / "requirements.txt").write_text(f"mlflow=={mlflow.__version__}\n{_REQUIREMENTS}\n")
    description.save(str(folder / "MLmodel"))


def log_model(client: Any, run: Any, network: str, metrics: Mapping[str, Any]) -> str:
    """Log the network file at that path as the run's model, and return the model's URI."""
    run_id = run.info.run_id
    model = client.create_logged_model(run.info.experiment_id, "network", run_id)
    description = Model(
        model.artifact_location,
        run_id,
        flavors={mlflow.pyfunc.FLAVOR_NAME: _flavor()},
        signature=_signature(metrics),
        model_uuid=model.model_id,
        model_id=model.model_id,
    )
    with tempfile.TemporaryDirectory() as folder:
        _write_model_files(Path(folder), network, description)
        client.log_model_artifacts(model.model_id, folder)
    client.finalize_logged_model(model.model_id, "READY")
    client.log_outputs(run_id, [LoggedModelOutput(model.model_id, step=0)])
    return model.model_uri
