"""The logged model: `predict(initial_states, params={"duration": 40})` gives the orbits as a DataFrame.

MLflow copies this file into each model, so it may use rnnsynth's public API only.
"""

from typing import Any

import numpy as np
import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

import rnnsynth


class Simulator(PythonModel):
    def load_context(self, context: Any) -> None:
        self.network = rnnsynth.load(context.artifacts["network"])

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        names = self.network.states
        if isinstance(model_input, dict | pd.DataFrame) and set(names) <= set(model_input):
            model_input = np.column_stack([model_input[name] for name in names])
        inputs = {name.strip(): signal for name, _, signal in (text.partition("=") for text in params["inputs"])}
        orbits = self.network.simulate(
            np.atleast_2d(model_input), params["duration"], inputs=inputs, step=params["step"] or None
        )
        tables = (
            {"t": orbits.t, **dict(zip(names, states.T)), "trial": trial} for trial, states in enumerate(orbits.states)
        )
        return pd.concat(map(pd.DataFrame, tables), ignore_index=True)


set_model(Simulator())
