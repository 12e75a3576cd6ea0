"""A process beside Snakemake that logs each run as it finishes. The workflow's last rule logs whatever it misses."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rnnsynth.errors import RnnsynthError
from rnnsynth.runs.tracking.store import Store

_SECONDS_BETWEEN_LOOKS = 3


class Watcher:
    def __init__(self, experiment: str, entries: Sequence[Mapping[str, Any]]) -> None:
        self._order = {"experiment": experiment, "entries": entries}
        self._process: subprocess.Popen[str] | None = None

    def start(self) -> None:
        self._process = subprocess.Popen([sys.executable, "-P", "-m", __name__], stdin=subprocess.PIPE, text=True)
        print(json.dumps(self._order | {"since": time.time()}), file=self._process.stdin, flush=True)

    def stop(self) -> None:
        """Let it log the runs that have finished, and wait for it."""
        if self._process:
            self._process.communicate("stop\n")


def _finished(entry: Mapping[str, Any], since: float) -> bool:
    """Whether its last files are new, and none is older than what it is made from."""
    try:
        network, metrics = (os.path.getmtime(entry[key]) for key in ("network", "metrics"))
        last = min(map(os.path.getmtime, entry["figures"]), default=metrics)
    except OSError:
        return False
    return network <= metrics <= last and last >= since


def _watch() -> None:
    order, stopping = json.loads(sys.stdin.readline()), threading.Event()

    def listen() -> None:
        if not os.read(sys.stdin.fileno(), 1):  # Snakemake was killed, and nothing may outlive it
            os._exit(1)
        stopping.set()

    threading.Thread(target=listen, daemon=True).start()
    waiting, last_look = {entry["record"]: entry for entry in order["entries"]}, False
    while waiting and not last_look:
        last_look = stopping.wait(_SECONDS_BETWEEN_LOOKS)
        if ready := [waiting.pop(key) for key, entry in list(waiting.items()) if _finished(entry, order["since"])]:
            from rnnsynth.runs.tracking.logger import RunsNotLogged, log_runs

            with suppress(RunsNotLogged):  # the last rule tries those again, and reports them
                log_runs(Store(Path("results")), order["experiment"], ready)


if __name__ == "__main__":
    try:
        _watch()
    except RnnsynthError as error:
        print(f"warning: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        pass
