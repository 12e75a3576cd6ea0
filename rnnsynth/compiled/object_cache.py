"""The folders in which object files are kept between processes, and the names of those files.

A name holds a checksum of all that the machine code depends on, so a file is never out of date. Jobs, versions and
different processors can share one folder.
"""

import hashlib
import importlib.util
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from rnnsynth.errors import InputError
from rnnsynth.files import atomic_path

_LOCK_TIMEOUT = 120  # seconds to wait for another job's compiler before starting our own
_HARMLESS_SETTINGS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS", "NUMBA_THREADING_LAYER")  # they change no machine code
_CHECKSUM_BYTES = 32  # of SHA-256


def folders() -> Iterator[Path]:
    """Yield RNNSYNTH_CACHE if it is set. Otherwise yield a folder in the package, and then the user's own, which
    serves an installation that is read-only."""
    chosen = os.environ.get("RNNSYNTH_CACHE")
    if chosen:
        yield Path(os.path.expanduser(chosen))
        return
    yield Path(__file__).with_name("__pycache__")
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "rnnsynth")


def processor() -> tuple[str, str]:
    """Return the processor's name and features, as LLVM knows them.

    A cluster's nodes may differ, and each kind gets its own code.
    """
    import llvmlite.binding as llvm

    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def compiler_identity() -> tuple[object, ...]:
    """Return what tells one numba from another, its version and its settings, without importing it."""
    files = [Path(".numba_config.yaml")]
    package = importlib.util.find_spec("numba")
    if package and package.origin:
        files.append(Path(package.origin).with_name("_version.py"))
    contents = [path.read_bytes() for path in files if path.is_file()]

    names = [name for name in os.environ if name.startswith("NUMBA_") and name not in _HARMLESS_SETTINGS]
    settings = [(name, os.environ[name]) for name in sorted(names)]
    return (*contents, *settings)


@cache
def _sources() -> bytes:
    paths = sorted(Path(__file__).parent.rglob("*.py"))
    return b"".join(path.read_bytes() for path in paths)


def file_name(kernel_name: str, signature: str) -> str:
    """Return the name of the object file for a kernel whose arguments have that type signature."""
    import llvmlite.binding as llvm

    toolchain = (processor(), llvm.get_process_triple(), llvm.llvm_version_info, compiler_identity())
    identity = repr((kernel_name, signature, *toolchain))
    checksum = hashlib.sha256(identity.encode() + _sources()).hexdigest()
    return f"{kernel_name}-{checksum[:16]}.o"


def read(file: str) -> bytes | None:
    """Return the object code in that file, or None if no folder has a sound copy.

    A file starts with the checksum of the rest, so that a damaged one is never run.
    """
    for folder in folders():
        with suppress(OSError):
            content = (folder / file).read_bytes()
            code = content[_CHECKSUM_BYTES:]
            if content[:_CHECKSUM_BYTES] == hashlib.sha256(code).digest():
                return code
    return None


def write(file: str, code: bytes) -> bool:
    """Keep the object code in the first folder that takes it, and return whether one did."""
    for folder in folders():
        with suppress(InputError, OSError), atomic_path(folder / file) as temporary:
            temporary.write_bytes(hashlib.sha256(code).digest() + code)
        if read(file):
            return True
    return False


@contextmanager
def locked(file: str) -> Iterator[None]:
    """Hold the lock of that file, if one can be had.

    The lock only spares other jobs the same work. Files appear whole, so a race does no harm.
    """
    from filelock import FileLock

    with ExitStack() as locks:
        for folder in folders():
            with suppress(OSError, NotImplementedError):
                folder.mkdir(parents=True, exist_ok=True)
                locks.enter_context(FileLock(folder / f"{file}.lock", timeout=_LOCK_TIMEOUT))
                break
        yield
