"""A checksum of the package code that a script can reach. Snakemake itself notices a change in the script only."""

import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[2]
_IMPORT = re.compile(r"^ *from (rnnsynth[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def _file(module: str) -> Path:
    return _ROOT.joinpath(*module.split(".")).with_suffix(".py")


@cache
def _imports(path: Path) -> list[Path]:
    """Imports inside functions count too."""
    found = []
    for module, names in _IMPORT.findall(path.read_text(encoding="utf-8")):
        found += [_file(module), *(_file(f"{module}.{name}") for name in re.findall(r"\w+", names))]
    return [each for each in found if each.is_file()]


def reachable(script: Path | None, *modules: str) -> set[Path]:
    """`modules` are those that the job loads by name, such as its trainer."""
    seen, waiting = set(), [*(_imports(script) if script else ()), *map(_file, modules)]
    while waiting:
        if (path := waiting.pop()) not in seen:
            seen.add(path)
            waiting += _imports(path)
    return seen


@cache
def code_hash(script: Path | None, *modules: str) -> str:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(reachable(script, *modules))))).hexdigest()[:12]
