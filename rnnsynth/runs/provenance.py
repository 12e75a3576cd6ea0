"""Which code made a result."""

import json
import platform
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata

from rnnsynth.files import project_root
from rnnsynth.version import __version__


def _git_commit() -> str | None:
    """Of the checkout, or of the repository that pip installed from."""
    try:
        if (project_root() / ".git").exists():
            command = ["git", "-C", str(project_root()), "rev-parse", "HEAD"]
            return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
        return json.loads(metadata.distribution("rnnsynth").read_text("direct_url.json") or "{}")["vcs_info"][
            "commit_id"
        ]
    except (OSError, KeyError, subprocess.CalledProcessError, metadata.PackageNotFoundError):
        return None


@cache
def provenance() -> dict[str, object]:
    versions = {}
    for name in ("numpy", "scipy", "numba", "torch", "snakemake", "mlflow"):
        with suppress(metadata.PackageNotFoundError):  # an Intel Mac has no torch
            versions[name] = metadata.version(name)
    return {
        "versions": {"rnnsynth": __version__, "python": platform.python_version()} | versions,
        "git_commit": _git_commit(),
    }
