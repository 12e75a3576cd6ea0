"""All arrays of the dense export. docs/reference/files.md lists them. `place` names the export in messages."""

import warnings

import numpy as np

from rnnsynth.errors import InputError, RnnsynthWarning
from rnnsynth.files import PathLike
from rnnsynth.network.dense import dense_lift
from rnnsynth.network.timed import exported_weights
from rnnsynth.network.weights import Weights
from rnnsynth.systems.noise import ITO, source_count

MAX_DENSE_UNITS = 15_000  # W and K then take 3.6 GB
_CALLER_OF_EXPORT = 5  # the level of the stack that a warning in `_noise_arrays` points to


def _noise_arrays(network: Weights, place: PathLike) -> dict[str, np.ndarray]:
    """Return the noise's matrix G and Itô's term for all units. If they are not constant, warn and return neither."""
    from rnnsynth.network.equations import stored_noise  # which loads SymPy

    terms = stored_noise(network, str(place))
    if not all(term.is_constant for term in terms):
        message = "the noise depends on the state or on time, which no matrix can hold, so it is left out"
        warnings.warn(f"{place}: {message}. `to_torch` keeps it.", RnnsynthWarning, stacklevel=_CALLER_OF_EXPORT)
        return {}

    on_outputs = np.zeros((len(network.outputs), source_count(terms) + 1))  # the last column is Itô's term
    for term in terms:
        any_point = np.zeros((1, len(term.columns)))
        on_outputs[term.state, term.source] = term.size(any_point).item()
    on_units = dense_lift(network) @ on_outputs
    return {"G": on_units[:, :ITO], "noise_drift": on_units[:, ITO]}


def numeric_arrays(network: Weights, place: PathLike) -> dict[str, np.ndarray]:
    """Return all arrays of the export but the names, which each format stores in its own way."""
    if network.size + network.hidden_units > MAX_DENSE_UNITS:
        raise InputError(
            f"{place}: a dense W is limited to {MAX_DENSE_UNITS} units. Use the factors in the network file."
        )
    noise = _noise_arrays(network, place) if network.origin.noisy else {}
    return {**exported_weights(network, place), **noise, "activation": np.array(network.activation)}


def name_arrays(network: Weights) -> dict[str, np.ndarray]:
    names = {"states": np.array(network.outputs, dtype=str), "inputs": np.array(network.inputs, dtype=str)}
    if network.is_circuit:
        populations, sizes = zip(*network.population_sizes)
        names["population"] = np.repeat(populations, sizes)
    return names
