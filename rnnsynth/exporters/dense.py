"""The network as dense matrices, for NumPy and MATLAB. docs/files.md lists the arrays."""

from collections.abc import Mapping

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.files import PathLike, atomic_path, write_arrays
from rnnsynth.network.network import Network

MAX_DENSE_UNITS = 15_000  # W and K then take 3.6 GB


def dense_weights(network: Network) -> Mapping[str, np.ndarray]:
    """For s' = -s/τ + W σ(s + W_in u) + K s + W_add u + bias, with s(0) = init_matrix q(0) + init_offset."""
    n, m = network.size, network.hidden_units
    lift = np.vstack([np.eye(n), network.B])
    return {
        "W": np.hstack([np.zeros((n + m, n)), lift @ network.A]),
        "K": np.hstack([lift @ network.E, np.zeros((n + m, m))]),
        "W_in": np.vstack([np.zeros_like(network.D), network.B_in]),
        "W_add": lift @ network.D,
        "bias": np.concatenate([np.zeros(n), network.bias]),
        "init_matrix": lift,
        "init_offset": np.concatenate([np.zeros(n), network.theta]),
        "tau": np.array(network.tau),
    }


def _arrays(network: Network, path: PathLike, text: type) -> dict[str, np.ndarray]:
    """`text` is the type of the arrays that hold the variables' names."""
    if network.size + network.hidden_units > MAX_DENSE_UNITS:
        raise InputError(
            f"{path}: a dense W is limited to {MAX_DENSE_UNITS} units. Use the factors in the network file."
        )
    names: dict[str, np.ndarray] = {
        "states": np.array(network.states, dtype=text),
        "inputs": np.array(network.inputs, dtype=text),
    }
    return {**dense_weights(network), "activation": np.array(network.activation), **names}


def write_npz(network: Network, path: PathLike) -> None:
    write_arrays(path, _arrays(network, path, str))


def write_mat(network: Network, path: PathLike) -> None:
    from scipy.io import savemat

    arrays = _arrays(network, path, object)  # which MATLAB reads as cells
    with atomic_path(path) as temporary, open(temporary, "wb") as stream:
        savemat(stream, arrays, oned_as="column")
