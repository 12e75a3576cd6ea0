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


def _with_profile_apart(words: Sequence[str]) -> list[str]:
    """Return the words with --profile=NAME as two."""
    arguments = []
    for word in words:
        if word.startswith("--profile="):
            arguments += word.split("=", 1)
        else:
            arguments.append(word)
    return arguments


def _names_shipped_profile(profile: str) -> bool:
    """Return whether this means the Slurm profile that comes with rnnsynth, and no folder of the user's."""
    return profile.rstrip("/") in ("slurm", "profiles/slurm") and not os.path.exists(profile)


def workflow(words: Sequence[str]) -> NoReturn:
    """Become Snakemake, with rnnsynth's Snakefile and these arguments."""
    arguments = _with_profile_apart(words)
    for index in range(1, len(arguments)):
        if arguments[index - 1] == "--profile" and _names_shipped_profile(arguments[index]):
            arguments[index] = str(project_root() / "profiles" / "slurm")
    _become("snakemake", ["--snakefile", str(project_root() / "Snakefile"), *arguments])
