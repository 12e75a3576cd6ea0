"""Logs each run as it finishes, from a process beside Snakemake. The workflow's last rule logs whatever it misses."""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from rnnsynth.errors import RnnsynthError
from rnnsynth.runs.run_files import RunFiles
from rnnsynth.runs.tracking.store import Store

_SECONDS_BETWEEN_LOOKS = 2
_STOP = "stop\n"


def _changed_at(path: str) -> int | None:
    try:
        return os.stat(path).st_mtime_ns
    except OSError:
        return None


class Watcher:
    """`watched` has the runs that are finished once each file is written anew. `tick` is called at every look."""

    def __init__(self, experiment: str, watched: Mapping[str, list[RunFiles]], tick: Callable[[], None] | None) -> None:
        self._experiment = experiment
        self._waiting = dict(watched)
        self._at_start = {path: _changed_at(path) for path in watched}
        self._tick = tick
        self._process: subprocess.Popen[str] | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _send(self, value: object) -> None:
        if not self._process:
            self._process = subprocess.Popen([sys.executable, "-P", "-m", __name__], stdin=subprocess.PIPE, text=True)
            self._send(self._experiment)
        with suppress(BrokenPipeError):  # it has given up, and said why
            print(json.dumps(value), file=self._process.stdin, flush=True)

    def _look(self, is_last: bool = False) -> None:
        finished = [path for path in self._waiting if _changed_at(path) not in (None, self._at_start[path])]
        if len(finished) == len(self._waiting) and not (self._process or is_last):
            return  # the workflow's last rule is about to log them all, and MLflow takes seconds to import
        for path in finished:
            self._send([vars(run) for run in self._waiting.pop(path)])

    def _watch(self) -> None:
        while not self._stopping.wait(_SECONDS_BETWEEN_LOOKS):
            self._look()
            if self._tick:
                self._tick()

    def stop(self, are_all_logged: bool) -> None:
        """Let it log the runs that have finished, and wait for it."""
        self._stopping.set()
        self._thread.join()
        if not are_all_logged:
            self._look(is_last=True)
        if self._process:
            self._process.communicate(_STOP)


def _log_what_is_sent() -> None:
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        with open(sys.stdin.fileno(), closefd=False) as stream:
            for line in stream:
                lines.put(line)
                if line == _STOP:
                    return
        os._exit(1)  # Snakemake was killed, and nothing may outlive it

    threading.Thread(target=listen, daemon=True).start()
    name, experiment = json.loads(lines.get()), None
    for line in iter(lines.get, _STOP):
        from rnnsynth.runs.tracking.logger import MlflowExperiment, RunsNotLogged

        experiment = experiment or MlflowExperiment(Store(Path("results")), name)
        with suppress(RunsNotLogged):  # the last rule tries those again, and reports them
            experiment.log_runs([RunFiles(**fields) for fields in json.loads(line)])


if __name__ == "__main__":
    try:
        _log_what_is_sent()
    except RnnsynthError as error:
        print(f"warning: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        pass
