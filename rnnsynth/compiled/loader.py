"""Kernels as machine code: compiled once for each processor, kept in a cache, and loaded without the compiler.

numba takes most of a second to start even with its own cache, which is more than a whole workflow job. So the cache
holds plain object files, and llvmlite alone links them into the process.
"""

import ctypes
import hashlib
import importlib.util
import os
import struct
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from rnnsynth.compiled.arguments import Callee
from rnnsynth.errors import InputError, RnnsynthWarning, quote
from rnnsynth.files import atomic_path
from rnnsynth.meter import uncounted
from rnnsynth.progress import logger

ENTRY = "rnnsynth_entry"
# Every kernel is f(context, t, y, out). One that is no field ignores the last three.
Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p)
_PATIENCE = 120  # seconds to wait for another job's compiler before starting our own
_LOADED: dict[tuple[str, str], tuple[int, Any]] = {}
_LOADING = threading.Lock()
_HARMLESS_SETTINGS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS", "NUMBA_THREADING_LAYER")  # they change no machine code
_SAID: set[str] = set()  # the kinds of trouble of which this process has warned


class NotCompiled(Exception):
    """There is no machine code for a kernel. Its caller does the same work in NumPy."""


def _say_once(trouble: str, message: str) -> None:
    if trouble not in _SAID:
        _SAID.add(trouble)
        warnings.warn(message, RnnsynthWarning, stacklevel=2)


def words(value: Any) -> list[int]:
    """The value as numba lays it out in memory, in words of 8 bytes. `build.py` checks the length."""
    if isinstance(value, tuple):
        return [word for item in value for word in words(item)]
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous and value.dtype in (np.float64, np.int64, np.complex128)
        strides = [value.itemsize * int(np.prod(value.shape[axis + 1 :])) for axis in range(value.ndim)]
        return [0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *strides]
    return list(struct.unpack("q", struct.pack("d", value))) if isinstance(value, float) else [int(value)]


def _layout(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({','.join(map(_layout, value))})"
    if isinstance(value, np.ndarray):
        return f"{value.dtype.kind}{value.ndim}"
    return "float" if isinstance(value, float) else "int"


@cache
def _sources() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))


def _compiler() -> tuple[object, ...]:
    """What tells one numba from another, found without importing it: its version, and its settings."""
    package = importlib.util.find_spec("numba")
    files = [
        Path(".numba_config.yaml"),
        *([Path(package.origin).with_name("_version.py")] if package and package.origin else []),
    ]
    settings = [
        each for each in os.environ.items() if each[0].startswith("NUMBA_") and each[0] not in _HARMLESS_SETTINGS
    ]
    return *(path.read_bytes() for path in files if path.is_file()), *sorted(settings)


def cache_folders() -> Iterator[Path]:
    """RNNSYNTH_CACHE if it is set. Else beside the package, and then the user's own for a read-only install."""
    if chosen := os.environ.get("RNNSYNTH_CACHE"):
        yield Path(os.path.expanduser(chosen))
        return
    yield Path(__file__).with_name("__pycache__")
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "rnnsynth")


def processor() -> tuple[str, str]:
    """Its name and features, as LLVM knows them. A cluster's nodes may differ, and each kind gets its own code."""
    import llvmlite.binding as llvm

    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def target_machine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(*processor(), opt=3, jit=True)


def _cached(file: str) -> bytes | None:
    """A file starts with the checksum of the rest, so that a damaged one is never run."""
    for folder in cache_folders():
        with suppress(OSError):
            data = (folder / file).read_bytes()
            if data[:32] == hashlib.sha256(data[32:]).digest():
                return data[32:]
    return None


def _compiled(name: str, example: tuple[Any, ...], file: str) -> bytes:
    """The lock only spares other jobs the same work: files appear whole, so a race does no harm."""
    from filelock import FileLock

    with ExitStack() as locks:
        for folder in cache_folders():
            with suppress(OSError, NotImplementedError):
                folder.mkdir(parents=True, exist_ok=True)
                locks.enter_context(FileLock(folder / f"{file}.lock", timeout=_PATIENCE))
                break
        if code := _cached(file):
            return code
        logger.info("compiling %s, once", name)
        from rnnsynth.compiled.build import object_code

        with warnings.catch_warnings(action="ignore"):
            code = object_code(name, example, len(words(example)), ENTRY, target_machine())
        for folder in cache_folders():
            with suppress(InputError, OSError), atomic_path(folder / file) as temporary:
                temporary.write_bytes(hashlib.sha256(code).digest() + code)
            if _cached(file):
                return code
        _say_once(
            "cache",
            f"compiled code cannot be kept in {' or '.join(map(str, cache_folders()))}, so every start compiles it "
            "again. Set RNNSYNTH_CACHE to a folder that can be written.",
        )
        return code


def _load(name: str, example: tuple[Any, ...]) -> tuple[int, Any]:
    """The kernel's address, and the engine that keeps it alive."""
    import llvmlite.binding as llvm

    identity = repr(
        (name, _layout(example), processor(), llvm.get_process_triple(), llvm.llvm_version_info, _compiler())
    )
    file = f"{name}-{hashlib.sha256(identity.encode() + _sources()).hexdigest()[:16]}.o"
    if not (code := _cached(file)) and "compiler" in _SAID:
        raise NotCompiled
    code = code or _compiled(name, example, file)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(ENTRY), engine


def _address(name: str, example: tuple[Any, ...]) -> int:
    key = name, _layout(example)
    with _LOADING:
        if key not in _LOADED:
            try:
                with uncounted():
                    _LOADED[key] = _load(name, example)
            except Exception as error:  # we use numba's private parts, which may fail in any way
                _LOADED[key], cause = (0, None), quote(f"{type(error).__name__}: {error}", 120)
                _say_once(
                    "compiler",
                    f"the solvers could not be compiled ({cause}), so NumPy's slower ones are used. Unset any NUMBA_ "
                    "variables, or install the numba that requirements.txt names.",
                )
    if not _LOADED[key][0]:
        raise NotCompiled
    return _LOADED[key][0]


class Kernel:
    """A compiled function bound to its arguments, whose arrays it keeps alive and may write to.

    `name` is module.function within `kernels/`, followed by .activation where it needs one. `keep` holds whatever else
    the arguments point to.
    """

    def __init__(self, name: str, *arguments: Any, keep: object = None) -> None:
        self._alive, self._words = (arguments, keep), np.array(words(arguments), dtype=np.int64)
        self.callee = Callee(_address(name, arguments), self._words.ctypes.data)
        self._function = Function(self.callee.function)

    def __call__(self) -> None:
        """Run it. Other threads go on meanwhile."""
        self._function(self.callee.context, 0.0, None, None)

    def evaluate(self, t: float, y: np.ndarray, out: np.ndarray) -> np.ndarray:
        self._function(self.callee.context, t, y.ctypes.data, out.ctypes.data)
        return out


def activation_kernel(name: str, activation: str | None, *arguments: Any) -> Kernel:
    """`activation` is None for one that has no compiled form."""
    if not activation:
        raise NotCompiled
    return Kernel(f"{name}.{activation}", *arguments)
