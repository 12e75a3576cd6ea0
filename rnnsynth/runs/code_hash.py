"""A checksum of the package code that a script can reach. Snakemake itself notices a change in the script only.

Imports are found in the text of the files, so that nothing has to be loaded.
"""

import hashlib
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from rnnsynth.files import digest
from rnnsynth.pipeline.stages import DRAWINGS, STAGES
from rnnsynth.runs.points import RunKind, Switches

_ROOT = Path(__file__).resolve().parents[2]  # the folder that holds the package
_IMPORT = re.compile(r"^ *from (rnnsynth[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# These files declare each metric and setting with its meaning in words. No text with a space in it affects a number.
_DECLARING = ("metrics.py", "settings.py")
_ADJACENT_STRINGS = re.compile(r'(?:f?"[^"\n]*"\s*)+')


def _file_of(module: str) -> Path:
    return _ROOT.joinpath(*module.split(".")).with_suffix(".py")


@cache
def _imported_files(path: Path) -> list[Path]:
    """Return the package's files that this one imports, also inside its functions."""
    candidates = []
    for module, imported in _IMPORT.findall(path.read_text(encoding="utf-8")):
        candidates.append(_file_of(module))
        for name in re.findall(r"\w+", imported):  # each of which may be a module itself
            candidates.append(_file_of(f"{module}.{name}"))
    return [candidate for candidate in candidates if candidate.is_file()]


def reachable(script: Path | None, *modules: str) -> set[Path]:
    """Return the package's files that a job can import. `modules` are those that it loads by name, as its trainer."""
    waiting = [_file_of(module) for module in modules]
    if script:
        waiting += _imported_files(script)

    reached = set()
    while waiting:
        path = waiting.pop()
        if path not in reached:
            reached.add(path)
            waiting += _imported_files(path)
    return reached


def _unless_words(strings: re.Match[str]) -> str:
    """Return the matched strings, or nothing if they have a space within them."""
    text = strings.group()
    return "" if " " in text.strip() else text


@cache
def _content(path: Path, with_words: bool) -> bytes:
    """Return what counts of the file."""
    if with_words or path.relative_to(_ROOT / "rnnsynth").as_posix() not in _DECLARING:
        return path.read_bytes()
    code = _ADJACENT_STRINGS.sub(_unless_words, path.read_text("utf-8"))
    return re.sub(r"[\s,]", "", code).encode()  # a longer text is also wrapped differently


@cache
def code_hash(script: Path | None, *modules: str, with_words: bool = False) -> str:
    """Return a checksum of the reachable files.

    `with_words` is for a job that shows the declarations' headings or meanings, which otherwise do not count.
    """
    paths = sorted(reachable(script, *modules))
    code = b"".join(_content(path, with_words) for path in paths)
    return hashlib.sha256(code).hexdigest()[:12]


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
