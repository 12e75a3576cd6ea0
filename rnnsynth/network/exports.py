"""The network as dense matrices, for NumPy and MATLAB."""

from pathlib import Path

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.files import PathLike, atomic_path, write_arrays
from rnnsynth.network.network import Network
from rnnsynth.network.synthesis import dense_weights

MAX_DENSE_UNITS = 15_000


def export(network: Network, path: PathLike) -> None:
    """Write W, the bias and the initial-state map to a `.npz` or MATLAB `.mat` file. docs/files.md lists the arrays."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise InputError(f"{path}: unknown format {suffix!r}. End the name in .npz or .mat.")
    if network.size + network.hidden_units > MAX_DENSE_UNITS:
        raise InputError(
            f"{path}: a dense W is limited to {MAX_DENSE_UNITS} units. Use the factors in the network file."
        )
    arrays = {**dense_weights(network), "activation": np.array(network.activation)}
    names = {"states": network.states, "inputs": network.inputs}
    if suffix == ".npz":
        return write_arrays(path, arrays | {key: np.array(value, dtype=str) for key, value in names.items()})
    from scipy.io import savemat

    cells = {key: np.array(value, dtype=object) for key, value in names.items()}
    with atomic_path(path) as temporary, open(temporary, "wb") as stream:
        return savemat(stream, arrays | cells, oned_as="column")
