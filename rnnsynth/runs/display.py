"""A quiet terminal: one progress bar in place of Snakemake's account of each job, which stays in its log file."""

import logging
import sys
import time

from snakemake_interface_logger_plugins.common import LogEvent
from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 30  # where the output is a file, in which a bar cannot be redrawn
_COUNTS = "{n_fmt} of {total_fmt} jobs, {elapsed} so far, {remaining} left"
_BAR = "{percentage:3.0f}%|{bar:25}| " + _COUNTS
_ERASE_REST_OF_LINE = "\x1b[K"


def _writes_to_terminal(handler: logging.Handler) -> bool:
    return isinstance(handler, logging.StreamHandler) and not isinstance(handler, logging.FileHandler)


class Display(logging.Filter):
    """Follows the events of Snakemake's interface for logger plugins. Warnings and errors are let through."""

    def __init__(self, logger: logging.Logger) -> None:
        super().__init__()
        self._done = 0
        self._total = 0
        self._began = time.monotonic()
        self._last_printed = self._began
        self._is_drawn = False
        self._handlers = list(filter(_writes_to_terminal, logger.handlers))
        for handler in self._handlers:
            handler.addFilter(self)

    def filter(self, record: logging.LogRecord) -> bool:
        """Return whether the record is shown. One that tells of progress moves the bar."""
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
        """Redraw the bar. Where the output is a file, print a line if one is due."""
        if not self._total:
            return
        now = time.monotonic()
        if sys.stderr.isatty():
            print(f"\r{self._formatted(_BAR, now)}{_ERASE_REST_OF_LINE}", end="", file=sys.stderr, flush=True)
            self._is_drawn = True
        elif now - self._last_printed >= _SECONDS_BETWEEN_LINES:
            self._last_printed = now
            print(self._formatted(_COUNTS, now), file=sys.stderr, flush=True)

    def _formatted(self, template: str, now: float) -> str:
        return tqdm.format_meter(n=self._done, total=self._total, elapsed=now - self._began, bar_format=template)

    def _erase(self) -> None:
        if self._is_drawn:
            print(f"\r{_ERASE_REST_OF_LINE}", end="", file=sys.stderr, flush=True)
            self._is_drawn = False

    def close(self) -> None:
        """Erase the bar, and give the terminal back to Snakemake."""
        self._erase()
        for handler in self._handlers:
            handler.removeFilter(self)
