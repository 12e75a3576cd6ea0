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


def _signals_by_name(texts: list[str]) -> dict[str, str]:
    """Return the mapping for texts such as `u = sin(t)`."""
    signals = {}
    for text in texts:
        name, _, signal = text.partition("=")
        signals[name.strip()] = signal
    return signals


def _as_table(orbits: Any, names: Any) -> pd.DataFrame:
    """Return the orbits one below another, with the columns `t`, the states of those names, and `trial`."""
    trials = orbits.states.reshape(-1, len(orbits.t), len(names))
    tables = []
    for trial, states in enumerate(trials):
        columns = dict(zip(names, states.T))
        tables.append(pd.DataFrame({"t": orbits.t, **columns, "trial": trial}))
    table = pd.concat(tables, ignore_index=True)
    table.attrs = {"error": orbits.error, "trusted_until": orbits.trusted_until, "note": orbits.note}
    return table


class Simulator(PythonModel):
    """Simulates the network from each row of the model's input."""

    def load_context(self, context: Any) -> None:
        self.network = rnnsynth.load(context.artifacts["network"])

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        has_names = isinstance(model_input, dict | pd.DataFrame)  # which `simulate` matches to the states
        starts = model_input if has_names else np.atleast_2d(model_input)
        orbits = self.network.simulate(
            starts,
            params["duration"],
            inputs=_signals_by_name(params["inputs"]),
            step=params["step"] or None,
            events=json.loads(params["events"]) if params["events"] else None,
            history=_signals_by_name(params["history"]),
            condition=params["condition"] or None,
            check=params["check"],
        )
        return _as_table(orbits, self.network.states)


set_model(Simulator())
