"""A checksum of the package code that a script can reach. Snakemake itself notices a change in the script only."""

import hashlib
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from rnnsynth.files import digest
from rnnsynth.pipeline.stages import DRAWINGS, STAGES
from rnnsynth.runs.points import RunKind, Switches

_ROOT = Path(__file__).resolve().parents[2]
_IMPORT = re.compile(r"^ *from (rnnsynth[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# These files declare each metric and setting with its meaning in words. No text with a space in it affects a number.
_DECLARING = ("metrics.py", "settings.py")
_WORDS = re.compile(r'(?:f?"[^"\n]*"\s*)+')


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
def _content(path: Path, with_words: bool) -> bytes:
    if with_words or path.relative_to(_ROOT / "rnnsynth").as_posix() not in _DECLARING:
        return path.read_bytes()
    code = _WORDS.sub(lambda text: "" if " " in text.group().strip() else text.group(), path.read_text("utf-8"))
    return re.sub(r"[\s,]", "", code).encode()  # a longer text is also wrapped differently


@cache
def code_hash(script: Path | None, *modules: str, with_words: bool = False) -> str:
    """`with_words` is for a job that shows the declarations' headings or meanings."""
    paths = sorted(reachable(script, *modules))
    return hashlib.sha256(b"".join(_content(path, with_words) for path in paths)).hexdigest()[:12]


def stage_modules(stages: Sequence[str], kind: RunKind) -> list[str]:
    """Return the modules that those stages load by name for a run of that kind."""
    steps = [(STAGES | DRAWINGS)[name].step(kind.recorded) for name in stages]
    modules = [step.module for step in steps if step]
    if "train" in stages:
        modules.append(kind.trainer)
    return modules


@cache
def run_checksum(kind: RunKind, switches: Switches) -> str:
    """Return a checksum of the stages that give such a run its numbers, and of their code."""
    stages = switches.stages(kind)
    return digest([*stages, code_hash(None, *stage_modules(stages, kind))])
