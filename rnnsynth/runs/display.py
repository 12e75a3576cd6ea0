"""A quiet terminal: one progress bar in place of Snakemake's account of each job, which stays in its log file."""

import logging
import sys
import time

from snakemake_interface_logger_plugins.common import LogEvent
from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 30  # where the output is a file, in which a bar cannot be redrawn
_COUNTS = "{n_fmt} of {total_fmt} jobs, {elapsed} so far, {remaining} left"


def _writes_to_terminal(handler: logging.Handler) -> bool:
    return isinstance(handler, logging.StreamHandler) and not isinstance(handler, logging.FileHandler)


class Display(logging.Filter):
    """Follows the events of Snakemake's interface for logger plugins. Warnings and errors are let through."""

    def __init__(self, logger: logging.Logger) -> None:
        super().__init__()
        self._done = 0
        self._total = 0
        self._began = time.monotonic()
        self._printed = self._began
        self._is_drawn = False
        self._handlers = list(filter(_writes_to_terminal, logger.handlers))
        for handler in self._handlers:
            handler.addFilter(self)

    def filter(self, record: logging.LogRecord) -> bool:
        event = getattr(record, "event", None)
        if event == LogEvent.PROGRESS:
            self._done = vars(record)["done"]
            self._total = vars(record)["total"]
            self.refresh()
        if record.levelno == logging.INFO and event != LogEvent.SHELLCMD:
            return False
        self._erase()
        return True

    def refresh(self) -> None:
        if not self._total:
            return
        now = time.monotonic()
        counts = {"n": self._done, "total": self._total, "elapsed": now - self._began}
        if sys.stderr.isatty():
            bar = tqdm.format_meter(**counts, bar_format="{percentage:3.0f}%|{bar:25}| " + _COUNTS)
            print(f"\r{bar}\x1b[K", end="", file=sys.stderr, flush=True)
            self._is_drawn = True
        elif now - self._printed >= _SECONDS_BETWEEN_LINES:
            self._printed = now
            print(tqdm.format_meter(**counts, bar_format=_COUNTS), file=sys.stderr, flush=True)

    def _erase(self) -> None:
        if self._is_drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._is_drawn = False

    def close(self) -> None:
        self._erase()
        for handler in self._handlers:
            handler.removeFilter(self)
