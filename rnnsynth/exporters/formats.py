"""The table of file formats to which a network can be exported."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from rnnsynth.errors import InputError, quote
from rnnsynth.exporters.checked import Checked
from rnnsynth.exporters.dense import write_mat, write_npz
from rnnsynth.exporters.neuromorphic import write_nir
from rnnsynth.exporters.stepping.c_files import write_c
from rnnsynth.exporters.stepping.fmu import write_fmu
from rnnsynth.exporters.stepping.onnx_model import write_onnx
from rnnsynth.files import PathLike
from rnnsynth.keywords import suggesting_keywords
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.arguments import is_positive_number


class Format(NamedTuple):
    # It takes the network, the path and the options, and writes through `files.atomic_path` or `files.built_in_memory`.
    # It returns what its own check has measured, if it has one.
    write: Callable[..., Checked | None]
    options: tuple[str, ...] = ()


EXPORTERS: dict[str, Format] = {
    ".npz": Format(write_npz),
    ".mat": Format(write_mat),
    ".nir": Format(write_nir, ("step",)),
    ".c": Format(write_c, ("step", "precision")),
    ".fmu": Format(write_fmu, ("step", "precision")),
    ".onnx": Format(write_onnx, ("step", "precision")),
}


def write_export(network: Weights, path: PathLike, options: dict[str, Any]) -> Checked | None:
    """Write the format that the path's suffix names, and return what its check has measured. An option may be None."""
    suffix = Path(path).suffix.lower()
    if suffix not in EXPORTERS:
        raise InputError(f"{path}: unknown format {suffix!r}. End the name in {' or '.join(EXPORTERS)}.")

    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if name not in EXPORTERS[suffix].options:
            takers = [other for other, form in EXPORTERS.items() if name in form.options]
            raise InputError(f"{name}: a {suffix} file has none. Leave it out, or write {' or '.join(takers)}.")
    if "step" in given and (isinstance(given["step"], bool) or not is_positive_number(given["step"])):
        raise InputError(f"step: {quote(given['step'])} cannot be used. Give a positive time.")
    return EXPORTERS[suffix].write(network, path, **given)


@suggesting_keywords
def export(
    network: Weights, path: PathLike, *, step: float | None = None, precision: str | None = None
) -> float | None:
    """Write the network in the format that the path's suffix names.

    `.npz` and MATLAB's `.mat` hold W, the bias and the initial-state map. `.nir` holds a spiking network, and with a
    `step` in seconds it runs in Norse and snnTorch.

    `.c` (with its header), `.fmu` and `.onnx` take steps of the length `step`, in the system's unit of time. Their
    `precision` is "float64" by default, or "float32".

    An export in steps is run on fresh trials, and its error is returned and stored in the file.
    """
    checked = write_export(network, path, {"step": step, "precision": precision})
    return checked.error if checked else None
