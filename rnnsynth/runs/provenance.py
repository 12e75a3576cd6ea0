"""Which code made a result."""

import json
import platform
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata

from rnnsynth.files import project_root
from rnnsynth.version import __version__

_RECORDED_PACKAGES = ("numpy", "scipy", "numba", "torch", "snakemake", "mlflow")


def _commit_of_checkout() -> str:
    command = ["git", "-C", str(project_root()), "rev-parse", "HEAD"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def _commit_of_installation() -> str:
    """Return the commit that pip has noted. Raises KeyError unless it installed from a repository."""
    origin = metadata.distribution("rnnsynth").read_text("direct_url.json") or "{}"
    return json.loads(origin)["vcs_info"]["commit_id"]


def _git_commit() -> str | None:
    """Return the commit of the checkout, or of the repository that pip installed from, if there is either."""
    try:
        if (project_root() / ".git").exists():
            return _commit_of_checkout()
        return _commit_of_installation()
    except (OSError, KeyError, subprocess.CalledProcessError, metadata.PackageNotFoundError):
        return None


@cache
def provenance() -> dict[str, object]:
    """Return the versions and the commit, as `run.json` has them."""
    versions = {"rnnsynth": __version__, "python": platform.python_version()}
    for name in _RECORDED_PACKAGES:
        with suppress(metadata.PackageNotFoundError):  # an Intel Mac has no torch
            versions[name] = metadata.version(name)
    return {"versions": versions, "git_commit": _git_commit()}
