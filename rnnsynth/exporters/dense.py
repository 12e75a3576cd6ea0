"""The network as dense matrices, for NumPy and MATLAB. docs/reference/files.md lists the arrays."""

import warnings

import numpy as np

from rnnsynth.errors import InputError, RnnsynthWarning
from rnnsynth.exporters.matlab import cell_of_texts
from rnnsynth.exporters.timed import exported_weights
from rnnsynth.files import PathLike, built_in_memory, write_arrays
from rnnsynth.network.dense import dense_lift
from rnnsynth.network.weights import Weights
from rnnsynth.systems.noise import ITO, source_count

MAX_DENSE_UNITS = 15_000  # W and K then take 3.6 GB
_CALLER_OF_EXPORT = 5  # the level of the stack that a warning in `_noise_arrays` points to


def _noise_arrays(network: Weights, path: PathLike) -> dict[str, np.ndarray]:
    """Return the noise's matrix G and Itô's term for all units. If they are not constant, warn and return neither."""
    from rnnsynth.network.equations import stored_noise  # which loads SymPy

    terms = stored_noise(network, str(path))
    if not all(term.is_constant for term in terms):
        message = "the noise depends on the state or on time, which no matrix can hold, so it is left out"
        warnings.warn(f"{path}: {message}. `to_torch` keeps it.", RnnsynthWarning, stacklevel=_CALLER_OF_EXPORT)
        return {}

    on_outputs = np.zeros((len(network.outputs), source_count(terms) + 1))  # the last column is Itô's term
    for term in terms:
        any_point = np.zeros((1, len(term.columns)))
        on_outputs[term.state, term.source] = term.size(any_point).item()
    on_units = dense_lift(network) @ on_outputs
    return {"G": on_units[:, :ITO], "noise_drift": on_units[:, ITO]}


def _arrays(network: Weights, path: PathLike) -> dict[str, np.ndarray]:
    """Return all arrays of the export but the names, which each format stores in its own way."""
    if network.size + network.hidden_units > MAX_DENSE_UNITS:
        raise InputError(
            f"{path}: a dense W is limited to {MAX_DENSE_UNITS} units. Use the factors in the network file."
        )
    noise = _noise_arrays(network, path) if network.origin.noisy else {}
    return {**exported_weights(network, path), **noise, "activation": np.array(network.activation)}


def write_npz(network: Weights, path: PathLike) -> None:
    names = {
        "states": np.array(network.outputs, dtype=str),
        "inputs": np.array(network.inputs, dtype=str),
    }
    write_arrays(path, _arrays(network, path) | names)


def write_mat(network: Weights, path: PathLike) -> None:
    from scipy.io import savemat

    with built_in_memory(path) as stream:
        savemat(stream, _arrays(network, path), oned_as="column")
        stream.write(cell_of_texts("states", network.outputs))
        stream.write(cell_of_texts("inputs", network.inputs))
