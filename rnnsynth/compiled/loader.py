"""Kernels as machine code: compiled once for each processor, kept in a cache, and loaded without the compiler.

numba is slow to start even with its own cache, and every command and every job of a workflow would pay for that
(`benchmarks/loader.py` measures how much). So our cache holds plain object files, and llvmlite alone links them into
the process.
"""

import ctypes
import threading
import warnings
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.compiled import object_cache
from rnnsynth.compiled.arguments import Callee
from rnnsynth.compiled.layout import as_words, type_signature
from rnnsynth.errors import RnnsynthWarning, quote
from rnnsynth.meter import uncounted
from rnnsynth.progress import logger

_ENTRY = "rnnsynth_entry"  # the one public symbol of every object file

# Every kernel is f(context, t, y, out), where the context is the address of its arguments. A kernel that is no field
# ignores the last three.
KernelFunction = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p)


class NotCompiled(Exception):
    """There is no machine code for a kernel. Its caller does the same work in NumPy."""


class _LinkedCode(NamedTuple):
    address: int  # 0 for a kernel that could not be compiled
    engine: Any  # LLVM's, which keeps the code alive


class _Trouble(Enum):
    CACHE_NOT_WRITTEN = auto()
    COMPILER_FAILED = auto()


_LOADED: dict[tuple[str, str], _LinkedCode] = {}  # by the kernel's name and its arguments' type signature
_LOADING = threading.Lock()
_TROUBLES: set[_Trouble] = set()  # those that this process has met, and warned of


class Kernel:
    """A compiled function bound to its arguments, whose arrays it keeps alive and may write to.

    `name` is module.function within `kernels/`, followed by .activation where it needs one. `keep` holds whatever else
    the arguments point to. The constructor raises NotCompiled if there is no machine code to be had.
    """

    def __init__(self, name: str, *arguments: Any, keep: object = None) -> None:
        self._kept_alive = (arguments, keep)
        self._context = np.array(as_words(arguments), dtype=np.int64)
        self.callee = Callee(function=_address(name, arguments), context=self._context.ctypes.data)
        self._function = KernelFunction(self.callee.function)

    def __call__(self) -> None:
        """Run a kernel that is no field. Other threads go on meanwhile."""
        self._function(self.callee.context, 0.0, None, None)

    def evaluate(self, t: float, y: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write a field's value at (t, y) into `out`, and return that."""
        self._function(self.callee.context, t, y.ctypes.data, out.ctypes.data)
        return out


def activation_kernel(name: str, activation: str | None, *arguments: Any) -> Kernel:
    """Return the kernel for that activation. None stands for an activation that has no compiled form."""
    if not activation:
        raise NotCompiled
    return Kernel(f"{name}.{activation}", *arguments)


def _address(name: str, arguments: tuple[Any, ...]) -> int:
    """Return the address of the kernel's machine code, which a process tries to load only once."""
    key = (name, type_signature(arguments))
    with _LOADING:
        if key not in _LOADED:
            try:
                with uncounted():
                    _LOADED[key] = _link(_object_code(name, arguments))
            except Exception as error:  # we use numba's private parts, which may fail in any way
                _LOADED[key] = _LinkedCode(address=0, engine=None)
                cause = quote(f"{type(error).__name__}: {error}", 120)
                _warn_once(
                    _Trouble.COMPILER_FAILED,
                    f"the solvers could not be compiled ({cause}), so NumPy's slower ones are used. Unset any NUMBA_ "
                    "variables, or install the numba that requirements.txt names.",
                )
    address = _LOADED[key].address
    if not address:
        raise NotCompiled
    return address


def _object_code(name: str, arguments: tuple[Any, ...]) -> bytes:
    """Return the kernel's object code, from the cache or else from the compiler."""
    file = object_cache.file_name(name, type_signature(arguments))
    code = object_cache.read(file)
    if code:
        return code
    if _Trouble.COMPILER_FAILED in _TROUBLES:
        raise NotCompiled

    with object_cache.locked(file):
        code = object_cache.read(file)  # another job may have compiled it while this one waited
        if code:
            return code
        code = _compile(name, arguments)
        is_kept = object_cache.write(file, code)
        if not is_kept:
            folders = " or ".join(map(str, object_cache.folders()))
            _warn_once(
                _Trouble.CACHE_NOT_WRITTEN,
                f"compiled code cannot be kept in {folders}, so every start compiles it again. "
                "Set RNNSYNTH_CACHE to a folder that can be written.",
            )
        return code


def _compile(name: str, arguments: tuple[Any, ...]) -> bytes:
    logger.info("compiling %s, once", name)
    from rnnsynth.compiled.build import object_code

    with warnings.catch_warnings(action="ignore"):
        return object_code(name, arguments, _ENTRY, _target_machine())


def _link(code: bytes) -> _LinkedCode:
    """Link object code into this process."""
    import llvmlite.binding as llvm

    empty_module = llvm.parse_assembly("")
    engine = llvm.create_mcjit_compiler(empty_module, _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return _LinkedCode(address=engine.get_function_address(_ENTRY), engine=engine)


def _target_machine() -> Any:
    """Return LLVM's description of this machine."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor_name, features = object_cache.processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(processor_name, features, opt=3, jit=True)


def _warn_once(trouble: _Trouble, message: str) -> None:
    if trouble not in _TROUBLES:
        _TROUBLES.add(trouble)
        warnings.warn(message, RnnsynthWarning, stacklevel=2)
