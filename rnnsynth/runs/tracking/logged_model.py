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
    """As this MLflow describes such a model. Having it save each one would take longer than a small run does.

    The model runs wherever rnnsynth is installed, so it names no environment of its own.
    """
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        mlflow.pyfunc.save_model(f"{folder}/model", python_model=str(_CODE), pip_requirements=[_REQUIREMENTS])
        flavor = Model.load(f"{folder}/model").flavors[mlflow.pyfunc.FLAVOR_NAME]
    flavor.pop("env")
    return flavor | {"artifacts": {"network": {"path": _NETWORK}}, "model_code_path": _CODE.name}


def _signature(metrics: Mapping[str, Any]) -> ModelSignature:
    options = [
        ParamSpec("duration", "double", metrics.get("duration") or metrics["valid_time_limit"]),
        ParamSpec("step", "double", 0.0),
        ParamSpec("inputs", "string", [], (-1,)),
        ParamSpec("events", "string", ""),
        ParamSpec("history", "string", [], (-1,)),
        ParamSpec("condition", "string", ""),
        ParamSpec("check", "boolean", True),
    ]
    return ModelSignature(params=ParamSchema(options))


def has_model(client: Any, run: Any) -> bool:
    """Whether the run has its whole model. What an interrupted attempt left is deleted."""
    found = False
    for model in client.search_logged_models([run.info.experiment_id], f"source_run_id = '{run.info.run_id}'"):
        if model.model_uri == run.data.tags.get("model_uri"):
            found = True
        else:
            client.delete_logged_model(model.model_id)
    return found


def log_model(client: Any, run: Any, network: str, metrics: Mapping[str, Any]) -> str:
    """Returns its URI."""
    run_id = run.info.run_id
    model = client.create_logged_model(run.info.experiment_id, "network", run_id)
    described = Model(
        model.artifact_location,
        run_id,
        flavors={mlflow.pyfunc.FLAVOR_NAME: _flavor()},
        signature=_signature(metrics),
        model_uuid=model.model_id,
        model_id=model.model_id,
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, _NETWORK).parent.mkdir()
        shutil.copyfile(network, Path(folder, _NETWORK))
        shutil.copyfile(_CODE, Path(folder, _CODE.name))
        Path(folder, "requirements.txt").write_text(f"mlflow=={mlflow.__version__}\n{_REQUIREMENTS}\n")
        described.save(str(Path(folder, "MLmodel")))
        client.log_model_artifacts(model.model_id, folder)
    client.finalize_logged_model(model.model_id, "READY")
    client.log_outputs(run_id, [LoggedModelOutput(model.model_id, step=0)])
    return model.model_uri
