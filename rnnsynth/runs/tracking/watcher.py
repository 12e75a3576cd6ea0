"""Logs each run as it finishes, from a process beside Snakemake. The workflow's last rule logs whatever it misses."""

import json
import os
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from rnnsynth.errors import RnnsynthError
from rnnsynth.runs.run_files import RunFiles
from rnnsynth.runs.tracking.store import Store

_SECONDS_BETWEEN_LOOKS = 2
_STOP = "stop\n"


class Watcher:
    """The runs of each queue finish in order, so only its first is looked at. `told` gets the number finished."""

    def __init__(
        self, experiment: str, queues: Sequence[Sequence[RunFiles]], since: float, told: Callable[[int], None]
    ) -> None:
        self._queues, self._since, self._told = list(map(deque, queues)), since, told
        self._finished, self._stopping = 0, threading.Event()
        words = [sys.executable, "-P", "-m", __name__]
        self._process = subprocess.Popen(words, stdin=subprocess.PIPE, text=True)
        self._send(json.dumps(experiment) + "\n")
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _send(self, text: str) -> None:
        with suppress(BrokenPipeError):  # it has given up, and said why
            print(text, end="", file=self._process.stdin, flush=True)

    def _look(self) -> None:
        ready = []
        for waiting in self._queues:
            while waiting and waiting[0].finished_since(self._since):
                ready.append(vars(waiting.popleft()))
        self._finished += len(ready)
        self._told(self._finished)
        if ready:
            self._send(json.dumps(ready) + "\n")

    def _watch(self) -> None:
        while not self._stopping.wait(_SECONDS_BETWEEN_LOOKS):
            self._look()

    def stop(self) -> None:
        """Let it log the runs that have finished, and wait for it."""
        self._stopping.set()
        self._thread.join()
        self._look()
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
        from rnnsynth.runs.tracking.logger import Experiment, RunsNotLogged

        experiment = experiment or Experiment(Store(Path("results")), name)
        with suppress(RunsNotLogged):  # the last rule tries those again, and reports them
            experiment.log_runs([RunFiles(**fields) for fields in json.loads(line)])


if __name__ == "__main__":
    try:
        _log_what_is_sent()
    except RnnsynthError as error:
        print(f"warning: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        pass
