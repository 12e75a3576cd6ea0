"""A quiet terminal: one progress bar in place of Snakemake's account of each job, which stays in its log file."""

import logging
import sys
import time
from typing import Any

from tqdm import tqdm

_PER_JOB = {"job_info", "group_info", "job_started", "job_finished", "progress", "shellcmd"}  # Snakemake's events
_ROUTINE = ("Select jobs to execute", "Execute ", "Waiting for more resources", "Resources before job selection")
_SECONDS_BETWEEN_LINES = 30  # where the output is a file, in which a bar cannot be redrawn
_COUNTS = "{n_fmt} of {total_fmt} {unit}, {elapsed} so far, {remaining} left"


class Display(logging.Filter):
    """Counts `runs` if that is given, and otherwise Snakemake's jobs. Warnings and errors are let through."""

    def __init__(self, logger: Any, runs: int | None) -> None:
        super().__init__()
        self._unit, self._done, self._total = "jobs" if runs is None else "runs", 0, runs or 0
        self._began = self._printed = time.monotonic()
        self._drawn = False
        self._handlers = [each for each in logger.handlers if each.name == "DefaultStreamHandler"]
        for handler in self._handlers:
            handler.addFilter(self)

    def filter(self, record: logging.LogRecord) -> bool:
        event = str(getattr(record, "event", ""))
        if event == "progress" and self._unit == "jobs":
            self._total = vars(record)["total"]
            self.show(vars(record)["done"])
        if record.levelno < logging.WARNING and (event in _PER_JOB or str(record.msg).startswith(_ROUTINE)):
            return False
        self._erase()
        return True

    def show(self, done: int) -> None:
        self._done = done
        self.refresh()

    def refresh(self) -> None:
        now = time.monotonic()
        if not (self._total and self._handlers):
            return
        meter = {"n": self._done, "total": self._total, "elapsed": now - self._began, "unit": self._unit}
        if sys.stderr.isatty():
            bar = tqdm.format_meter(**meter, bar_format="{percentage:3.0f}%|{bar:25}| " + _COUNTS)
            print(f"\r{bar}\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = True
        elif now - self._printed >= _SECONDS_BETWEEN_LINES:
            self._printed = now
            print(tqdm.format_meter(**meter, bar_format=_COUNTS), file=sys.stderr, flush=True)

    def _erase(self) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = False

    def close(self) -> None:
        self._erase()
        for handler in self._handlers:
            handler.removeFilter(self)
