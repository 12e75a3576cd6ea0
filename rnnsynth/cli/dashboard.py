"""The command that serves MLflow's dashboard on this machine."""

import os
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from argparse import Namespace
from contextlib import closing
from pathlib import Path

from rnnsynth.cli import exit_status
from rnnsynth.errors import InputError, RnnsynthError, quote
from rnnsynth.runs.tracking.store import OVERVIEWS, VIEW_TAG, Store, runs_page, without_password

_HOST = "127.0.0.1"
_DEFAULT_PORT = 5000  # MLflow's own
_ANY_PORT = 0  # for which the system chooses a free one
_SECONDS_BETWEEN_PROBES = 0.2  # of whether the server listens yet
_EXPERIMENTS_PAGE = "#/experiments?workflowType=machine_learning"
_LINES_OF_A_FAILURE = 5  # from the end of the server's log


def _free_port(wanted: int | None) -> int:
    """Return the wanted port if it is free. Without one, return the default port or else any that is free."""
    candidates = [_DEFAULT_PORT, _ANY_PORT] if wanted is None else [wanted]
    for port in candidates:
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((_HOST, port))
            except (OSError, OverflowError):
                continue
            return probe.getsockname()[1]
    raise InputError(f"--port: {wanted} is taken or not a port. Choose another, or leave the flag out.")


def _pages(database: Path) -> dict[str, str]:
    """Return the path to each experiment's table of runs, beginning with the one that has the newest run."""
    query = (
        "SELECT experiment_id, experiments.name FROM experiments JOIN runs USING (experiment_id) "
        "WHERE experiments.lifecycle_stage = 'active' AND experiments.name != ? "
        "GROUP BY experiment_id ORDER BY MAX(start_time) DESC"
    )
    with closing(sqlite3.connect(database)) as connection:
        experiments = connection.execute(query, (OVERVIEWS,)).fetchall()
        tagged = connection.execute("SELECT experiment_id FROM experiment_tags WHERE key = ?", (VIEW_TAG,)).fetchall()
    with_saved_view = {number for (number,) in tagged}
    return {name: runs_page(number, number in with_saved_view) for number, name in experiments}


def _greeting(address: str, pages: dict[str, str], wanted: str | None) -> str:
    """Return the link to the wanted experiment or sweep, or else to the newest, and the names of the others."""
    if not pages:
        return f"{address}/{_EXPERIMENTS_PAGE}"

    matching = list(pages)
    if wanted is not None:
        matching = [name for name in pages if wanted in (name, name.removeprefix("sweep "))]
    if not matching:
        raise InputError(f"--experiment: there is none named {quote(wanted)}. Choose from {quote(list(pages))}.")

    chosen = matching[0]
    greeting = f"{chosen}: {address}/{pages[chosen]}"
    others = [name for name in pages if name != chosen]
    if others:
        greeting += f"\nThe other experiments, for --experiment or under Experiments: {', '.join(others)}."
    return greeting


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((_HOST, port)) == 0


def _serve(store: Store, port: int, greeting: str) -> None:
    """Run MLflow's server until it is stopped. What it prints goes to a log, as most of that is of no concern."""
    log = store.results.resolve() / "logs" / "dashboard.log"
    log.parent.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-P", "-m", "mlflow", "ui", "--backend-store-uri", store.uri]
    command += ["--host", _HOST, "--port", str(port), "--workers", "1", "--uvicorn-opts", "--log-level warning"]
    # Job execution would take 3 GB and leave processes behind. Nothing may be imported from the working folder.
    environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", **os.environ, "PYTHONSAFEPATH": "1"}

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it stops the server too, as Ctrl-C does
    with open(log, "wb") as stream, subprocess.Popen(command, stdout=stream, stderr=stream, env=environment) as server:
        try:
            print("MLflow starts in a few seconds. Stop it with Ctrl-C.", flush=True)
            while server.poll() is None and not _is_listening(port):
                time.sleep(_SECONDS_BETWEEN_PROBES)
            if server.poll() is None:
                print(greeting, flush=True)
            server.wait()
        except KeyboardInterrupt:
            server.terminate()
            return

    if server.returncode:
        lines = log.read_text(errors="replace").splitlines()
        ending = without_password("\n".join(lines[-_LINES_OF_A_FAILURE:]), store.uri)
        raise RnnsynthError(f"MLflow's server has stopped. {log} ends:\n{ending}")


def dashboard(arguments: Namespace) -> int:
    """Serve the store of the results' folder. If runs are logged to a server, only print its link."""
    store = Store(Path(arguments.results))
    if store.is_own and store.database.exists():  # from within, its URI is free of whatever signs the path holds
        os.chdir(store.results)
        store = Store(Path())

    if store.uri.startswith(("http://", "https://")):
        print(f"Runs are logged to a server: {store.shown.rstrip('/')}/{_EXPERIMENTS_PAGE}")
        return exit_status.DONE
    if store.is_own and not store.database.exists():
        raise InputError(f"{store.database}: no runs are logged here. Run the workflow first, or set --results.")

    port = _free_port(arguments.port)
    pages = {}
    if store.is_own:
        with store.opened():
            pages = _pages(store.database)
    greeting = _greeting(f"http://{_HOST}:{port}", pages, arguments.experiment)
    _serve(store, port, greeting)
    return exit_status.DONE
