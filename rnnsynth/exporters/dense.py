"""The network as dense matrices, for NumPy and MATLAB. docs/reference/files.md lists the arrays."""

from rnnsynth.exporters.matlab import cell_of_texts
from rnnsynth.files import PathLike, built_in_memory, write_arrays
from rnnsynth.network.arrays import name_arrays, numeric_arrays
from rnnsynth.network.weights import Weights


def write_npz(network: Weights, path: PathLike) -> None:
    write_arrays(path, numeric_arrays(network, path) | name_arrays(network))


def write_mat(network: Weights, path: PathLike) -> None:
    from scipy.io import savemat

    with built_in_memory(path) as stream:
        savemat(stream, numeric_arrays(network, path), oned_as="column")
        for key, names in name_arrays(network).items():
            stream.write(cell_of_texts(key, names.tolist()))
