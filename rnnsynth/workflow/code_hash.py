"""A checksum of the package code that a script can reach. Snakemake itself notices a change in the script only."""

import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[2]
_IMPORT = re.compile(r"^ *from (rnnsynth[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _imports(path: Path) -> list[Path]:
    """Imports inside functions count too."""
    found = []
    for module, names in _IMPORT.findall(path.read_text(encoding="utf-8")):
        base = _ROOT.joinpath(*module.split("."))
        found += [base.with_suffix(".py"), *(base / f"{name}.py" for name in re.findall(r"\w+", names))]
    return [each for each in found if each.is_file()]


def reached_modules(script: Path, without: str = "") -> list[Path]:
    """`without` names a module that this job is known not to load."""
    seen, waiting = set(), list(_imports(script))
    while waiting:
        if (path := waiting.pop()) not in seen and path.stem != without:
            seen.add(path)
            waiting += _imports(path)
    return sorted(seen)


@cache
def code_hash(script: Path, without: str = "") -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in reached_modules(script, without))).hexdigest()[:12]
