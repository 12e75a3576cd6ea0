"""How the commands write to the terminal: results, warnings, and a progress bar that makes way for both."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rnnsynth.files import not_written
from rnnsynth.progress import logger

_BAR_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class _ProgressBar(logging.Handler):
    """Shows the log records that `Progress` sends. The bar appears with the first of them."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        progress = vars(record)
        if "fraction" not in progress:
            return

        if self._bar is None:
            from tqdm import tqdm  # a tenth of a short command's time

            self._bar = tqdm(total=1, leave=False, bar_format=_BAR_FORMAT)
        self._bar.n = progress["fraction"]
        self._bar.desc = progress["task"]
        self._bar.set_postfix_str(progress["detail"])

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


_PROGRESS_BAR = _ProgressBar()


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show the progress of the work within the block, if the standard error is a terminal."""
    if sys.stderr.isatty():
        logger.setLevel(logging.INFO)
        logger.addHandler(_PROGRESS_BAR)
    try:
        yield
    finally:
        logger.removeHandler(_PROGRESS_BAR)
        _PROGRESS_BAR.clear()


def tell(*lines: str) -> None:
    _PROGRESS_BAR.clear()
    print(*lines, sep="\n")


def tell_result(*lines: str) -> None:
    """Print a result, or raise if the standard output is a file on a full disk, or a pipe that was closed."""
    try:
        tell(*lines)
        sys.stdout.flush()
    except OSError as error:
        # Python would try the unwritten text again as it exits, and print the failure.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise not_written("the standard output", error) from None


def warn(message: str, kind: str = "warning") -> None:
    _PROGRESS_BAR.clear()
    print(f"{kind}: {message}", file=sys.stderr)
