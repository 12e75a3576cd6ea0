"""The export to C: a source and a header, which are compiled and run before they are written."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.exporters.checked import Checked
from rnnsynth.exporters.stepping.c_text import CText, template
from rnnsynth.exporters.stepping.observer import chosen_observer
from rnnsynth.exporters.stepping.plan import planned
from rnnsynth.files import PathLike, atomic_path
from rnnsynth.network.origin import FromRecording
from rnnsynth.network.weights import Weights

_COMPILERS = ("cc", "gcc", "clang")
_FLAGS = ("-std=c99", "-O2", "-shared", "-fPIC")
_RESERVED = ("math", "string", "stddef", "stdlib", "stdio", "features")  # whose header would hide the system's
IN_NUMPY = "the same arithmetic in NumPy, as no C compiler was found,"


def identifier(stem: str) -> str:
    """Return the stem as a name that C allows."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", stem)
    if not name[:1].isalpha() or name.lower() in _RESERVED:
        return f"net_{name}"
    return name


def find_compiler() -> list[str] | None:
    """Return the command of this machine's C compiler, or None. The variable CC may name it."""
    for command in (shlex.split(os.environ.get("CC", "")), *([name] for name in _COMPILERS)):
        if command and shutil.which(command[0]):
            return command
    return None


def shared_library(compiler: list[str], folder: Path, texts: Mapping[str, str], sources: list[str]) -> Path:
    """Write the texts into the folder by their file names, and compile the sources among them into a library."""
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    library = folder / "library.so"
    command = [*compiler, *_FLAGS, "-o", library.name, *sources, "-lm"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise InputError(
            f"{compiler[0]} could not build the export for its check: {quote(done.stderr.strip(), 200)}. "
            "Set CC to this machine's own C compiler."
        )
    return library


def _run_compiled(compiler: list[str], text: CText, starts: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Compile the export, and be its `Runner`."""
    prefix = text.prefix
    precision = text.plan.precision
    texts = {
        f"{prefix}.h": text.header(),
        f"{prefix}.c": text.source(),
        "the-check.c": template("check.c", prefix=prefix, PREFIX=prefix.upper()),
    }
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        library = ctypes.CDLL(str(shared_library(compiler, Path(folder), texts, [f"{prefix}.c", "the-check.c"])))

    run_trial = library.rnnsynth_run_trial
    run_trial.argtypes = [*[np.ctypeslib.ndpointer(precision, flags="C")] * 3, ctypes.c_int]
    run_trial.restype = None
    step_count = inputs.shape[1]
    states = np.empty((len(starts), step_count, starts.shape[1]), precision)
    for start, held, of_trial in zip(starts, inputs, states):
        run_trial(np.ascontiguousarray(start, precision), np.ascontiguousarray(held, precision), of_trial, step_count)
    return states.astype(float)


def write_c(network: Weights, path: PathLike, step: float | None = None, precision: str = "float64") -> Checked:
    """Write the source at the path, and the header beside it."""
    source_path = Path(path)
    prefix = source_path.stem
    if identifier(prefix) != prefix:
        raise InputError(
            f"{path}: the file's name begins those of its functions, and C cannot take {quote(prefix)}. "
            f"Call it {identifier(prefix)}.c."
        )
    plan = planned(network, path, step, precision)
    observer = chosen_observer(plan) if isinstance(network.origin, FromRecording) else None
    text = CText(plan, prefix, observer.gains if observer else None)

    compiler = find_compiler()
    if compiler:
        checked = plan.checked(partial(_run_compiled, compiler, text), "the compiled code")
    else:
        checked = plan.checked(plan.run_in_numpy, IN_NUMPY)
    sentences = [checked.sentence, observer.sentence] if observer else [checked.sentence]

    # Both files are whole before either takes its name.
    with atomic_path(path) as source, atomic_path(source_path.with_suffix(".h")) as header:
        source.write_text(text.source(), encoding="ascii")
        header.write_text(text.header(sentences), encoding="ascii")
    return checked._replace(sentence=" ".join(sentences))
