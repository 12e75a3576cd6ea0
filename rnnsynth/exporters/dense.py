"""The network as dense matrices, for NumPy and MATLAB. docs/files.md lists the arrays."""

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.files import PathLike, atomic_path, write_arrays
from rnnsynth.network.dense import dense_weights
from rnnsynth.network.weights import Weights

MAX_DENSE_UNITS = 15_000  # W and K then take 3.6 GB


def _arrays(network: Weights, path: PathLike, text: type) -> dict[str, np.ndarray]:
    """`text` is the type of the arrays that hold the variables' names."""
    if network.size + network.hidden_units > MAX_DENSE_UNITS:
        raise InputError(
            f"{path}: a dense W is limited to {MAX_DENSE_UNITS} units. Use the factors in the network file."
        )
    names: dict[str, np.ndarray] = {
        "states": np.array(network.outputs, dtype=text),
        "inputs": np.array(network.inputs, dtype=text),
    }
    return {**dense_weights(network), "activation": np.array(network.activation), **names}


def write_npz(network: Weights, path: PathLike) -> None:
    write_arrays(path, _arrays(network, path, str))


def write_mat(network: Weights, path: PathLike) -> None:
    from scipy.io import savemat

    arrays = _arrays(network, path, object)  # which MATLAB reads as cells
    with atomic_path(path) as temporary, open(temporary, "wb") as stream:
        savemat(stream, arrays, oned_as="column")
