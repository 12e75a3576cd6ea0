"""The table of file formats to which a network can be exported."""

from collections.abc import Callable
from pathlib import Path

from rnnsynth.errors import InputError
from rnnsynth.exporters.dense import write_mat, write_npz
from rnnsynth.exporters.neuromorphic import write_nir
from rnnsynth.files import PathLike
from rnnsynth.network.weights import Weights

# An exporter writes one file, whole or not at all, through `files.atomic_path` or `files.built_in_memory`.
Exporter = Callable[[Weights, PathLike], None]

EXPORTERS: dict[str, Exporter] = {".npz": write_npz, ".mat": write_mat, ".nir": write_nir}


def export(network: Weights, path: PathLike) -> None:
    """Write W, the bias and the initial-state map to a `.npz` or MATLAB `.mat` file; or a spiking network to `.nir`.

    docs/reference/files.md lists the arrays.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in EXPORTERS:
        raise InputError(f"{path}: unknown format {suffix!r}. End the name in {' or '.join(EXPORTERS)}.")
    EXPORTERS[suffix](network, path)
