"""The command that hands over to Snakemake."""

import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from rnnsynth.files import project_root


def _become(module: str, arguments: Sequence[str]) -> NoReturn:
    """Replace this process, so that signals reach the program itself."""
    sys.stdout.flush()
    os.environ["PYTHONSAFEPATH"] = "1"  # so that its own subprocesses import nothing from the working folder either
    os.execv(sys.executable, [sys.executable, "-P", "-m", module, *arguments])


def workflow(words: Sequence[str]) -> int:
    arguments = [part for word in words for part in (word.split("=", 1) if word.startswith("--profile=") else [word])]
    for index, word in enumerate(arguments[1:], 1):
        if (
            arguments[index - 1] == "--profile"
            and word.rstrip("/") in ("slurm", "profiles/slurm")
            and not os.path.exists(word)
        ):
            arguments[index] = str(project_root() / "profiles" / "slurm")
    _become("snakemake", ["--snakefile", str(project_root() / "Snakefile"), *arguments])
