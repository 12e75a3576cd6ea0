"""The commands that hand over to Snakemake and to MLflow's server."""

import os
import socket
import sqlite3
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import NoReturn

from rnnsynth.errors import InputError
from rnnsynth.files import project_root
from rnnsynth.runs.tracking.store import VIEW_TAG, Store, artifacts_page, runs_page

_HOST = "127.0.0.1"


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


def _free_port(wanted: int | None) -> int:
    for port in (5000, 0) if wanted is None else (wanted,):
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((_HOST, port))
            except (OSError, OverflowError):
                continue
            return probe.getsockname()[1]
    raise InputError(f"--port: {wanted} is taken or not a port. Choose another, or leave the flag out.")


def _links(database: Path) -> dict[str, str]:
    """The path to each experiment's table of runs, newest first, and after a sweep's the path to its plots."""
    with closing(sqlite3.connect(database)) as connection:
        query = "SELECT experiment_id, name FROM experiments WHERE lifecycle_stage = 'active' AND experiment_id > 0"
        experiments = connection.execute(f"{query} ORDER BY experiment_id DESC").fetchall()
        viewed = connection.execute("SELECT experiment_id FROM experiment_tags WHERE key = ?", (VIEW_TAG,)).fetchall()
        query = "SELECT value, experiment_id, run_uuid FROM tags JOIN runs USING (run_uuid) WHERE key = 'overview_of'"
        overviews = {row[0]: row[1:] for row in connection.execute(f"{query} AND lifecycle_stage = 'active'")}
    links = {}
    for number, name in experiments:
        if number not in (shelf for shelf, _ in overviews.values()):
            links[name] = runs_page(number, (number,) in viewed)
        if str(number) in overviews:
            links[f"{name}, plots and table"] = artifacts_page(*overviews[str(number)])
    return links


def dashboard(arguments: Namespace) -> int:
    store = Store(Path(arguments.results))
    if store.is_own and store.database.exists():  # from within, its URI is free of whatever signs the path holds
        os.chdir(store.results)
        store = Store(Path())
    if store.uri.startswith(("http://", "https://")):
        print(f"Runs are logged to a server: {store.shown.rstrip('/')}/#/experiments?workflowType=machine_learning")
        return 0
    if store.is_own and not store.database.exists():
        raise InputError(f"{store.database}: no runs are logged here. Run the workflow first, or set --results.")
    port, links = _free_port(arguments.port), {}
    if store.is_own:
        with store.opened():
            links = _links(store.database)
    print(f"MLflow starts at http://{_HOST}:{port} in a few seconds. Stop it with Ctrl-C.")
    for name, path in links.items():
        print(f"{name}: http://{_HOST}:{port}/{path}")
    # Job execution would take 3 GB and leave processes behind.
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    options = ["--host", _HOST, "--port", str(port), "--workers", "1", "--uvicorn-opts", "--log-level warning"]
    _become("mlflow", ["ui", "--backend-store-uri", store.uri, *options])
