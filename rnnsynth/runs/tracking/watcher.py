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
# The logging process reads lines: the experiment's name in JSON, a list of runs in JSON for each batch, and then this.
_STOP = "stop\n"


def _changed_at(path: str) -> int | None:
    try:
        return os.stat(path).st_mtime_ns
    except OSError:
        return None


class Watcher:
    """A thread that looks for finished runs, and sends them to the logging process.

    `watched` has, for the path of a file, the runs that are finished once it is written anew. `tick` is called at every
    look.
    """

    def __init__(self, experiment: str, watched: Mapping[str, list[RunFiles]], tick: Callable[[], None] | None) -> None:
        self._experiment = experiment
        self._waiting = dict(watched)
        self._changed_at_start = {path: _changed_at(path) for path in watched}
        self._tick = tick
        self._process: subprocess.Popen[str] | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _send(self, value: object) -> None:
        """Send a line to the logging process, which is started for the first."""
        if not self._process:
            self._process = subprocess.Popen([sys.executable, "-P", "-m", __name__], stdin=subprocess.PIPE, text=True)
            self._send(self._experiment)
        with suppress(BrokenPipeError):  # it has given up, and said why
            print(json.dumps(value), file=self._process.stdin, flush=True)

    def _is_written_anew(self, path: str) -> bool:
        changed_at = _changed_at(path)
        return changed_at is not None and changed_at != self._changed_at_start[path]

    def _look(self, is_last: bool = False) -> None:
        """Send the runs that have finished since the last look."""
        finished = [path for path in self._waiting if self._is_written_anew(path)]
        are_all_finished = len(finished) == len(self._waiting)
        if are_all_finished and not self._process and not is_last:
            return  # the workflow's last rule is about to log them all, and MLflow takes seconds to import
        for path in finished:
            runs = self._waiting.pop(path)
            self._send([vars(run) for run in runs])

    def _watch(self) -> None:
        while not self._stopping.wait(_SECONDS_BETWEEN_LOOKS):
            self._look()
            if self._tick:
                self._tick()

    def stop(self, are_all_logged: bool) -> None:
        """Let the logging process log the runs that have finished, and wait for it."""
        self._stopping.set()
        self._thread.join()
        if not are_all_logged:
            self._look(is_last=True)
        if self._process:
            self._process.communicate(_STOP)


def _listen(lines: queue.SimpleQueue[str]) -> None:
    """Put the lines that the watcher sends into the queue. If they end without a stop, end the process at once."""
    with open(sys.stdin.fileno(), closefd=False) as stream:
        for line in stream:
            lines.put(line)
            if line == _STOP:
                return
    os._exit(1)  # Snakemake was killed, and nothing may outlive it


def _log_what_is_sent() -> None:
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(lines,), daemon=True).start()
    name = json.loads(lines.get())

    experiment = None
    for line in iter(lines.get, _STOP):
        from rnnsynth.runs.tracking.logger import MlflowExperiment, RunsNotLogged  # which loads MLflow

        if experiment is None:
            experiment = MlflowExperiment(Store(Path("results")), name)
        runs = [RunFiles(**fields) for fields in json.loads(line)]
        with suppress(RunsNotLogged):  # the last rule tries those again, and reports them
            experiment.log_runs(runs)


if __name__ == "__main__":
    try:
        _log_what_is_sent()
    except RnnsynthError as error:
        print(f"warning: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        pass
