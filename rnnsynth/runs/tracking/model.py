"""The logged model: `predict(initial_states, params={"duration": 40})` gives the orbits as a DataFrame.

MLflow copies this file into each model, so it may use rnnsynth's public API only.
"""

import json
from typing import Any

import numpy as np
import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

import rnnsynth


def _by_name(texts: list[str]) -> dict[str, str]:
    return {name.strip(): signal for name, _, signal in (text.partition("=") for text in texts)}


class Simulator(PythonModel):
    def load_context(self, context: Any) -> None:
        self.network = rnnsynth.load(context.artifacts["network"])

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        names = self.network.states
        has_names = isinstance(model_input, dict | pd.DataFrame)  # which `simulate` matches to the states
        orbits = self.network.simulate(
            model_input if has_names else np.atleast_2d(model_input),
            params["duration"],
            inputs=_by_name(params["inputs"]),
            step=params["step"] or None,
            events=json.loads(params["events"]) if params["events"] else None,
            history=_by_name(params["history"]),
            condition=params["condition"] or None,
            check=params["check"],
        )
        paths = orbits.states.reshape(-1, len(orbits.t), len(names))
        tables = ({"t": orbits.t, **dict(zip(names, states.T)), "trial": trial} for trial, states in enumerate(paths))
        table = pd.concat(map(pd.DataFrame, tables), ignore_index=True)
        table.attrs = {"error": orbits.error, "trusted_until": orbits.trusted_until, "note": orbits.note}
        return table


set_model(Simulator())
