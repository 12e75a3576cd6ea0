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


def _noise(network: Weights, path: PathLike) -> dict[str, np.ndarray]:
    """G and Itô's term, if they are constant."""
    from rnnsynth.network.equations import stored_noise  # which loads SymPy

    terms, n = stored_noise(network, str(path)), len(network.outputs)
    if not all(term.is_constant for term in terms):
        message = "the noise depends on the state or on time, which no matrix can hold, so it is left out"
        warnings.warn(f"{path}: {message}. `to_torch` keeps it.", RnnsynthWarning, stacklevel=5)
        return {}
    G = np.zeros((n, source_count(terms) + 1))
    for term in terms:
        G[term.state, term.source] = term.size(np.zeros((1, len(term.columns)))).item()
    lifted = dense_lift(network) @ G
    return {"G": lifted[:, :ITO], "noise_drift": lifted[:, ITO]}


def _arrays(network: Weights, path: PathLike) -> dict[str, np.ndarray]:
    if network.size + network.hidden_units > MAX_DENSE_UNITS:
        raise InputError(
            f"{path}: a dense W is limited to {MAX_DENSE_UNITS} units. Use the factors in the network file."
        )
    noise = _noise(network, path) if network.origin.noisy else {}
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
