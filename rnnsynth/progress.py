"""Progress of long work, sent to the `rnnsynth` logger: a job's log file or the terminal's bar shows it."""

import logging
import time
from collections.abc import Callable

logger = logging.getLogger("rnnsynth")
# Each is called with the task, the fraction and the detail. So a notebook's bar leaves the log's level alone.
listeners: list[Callable[[str, float, str], None]] = []
_SECONDS_BETWEEN_REPORTS = 1.0


class Progress:
    """Reports how far one task has come, at most once a second."""

    def __init__(self, task: str) -> None:
        self.task = task
        self._last_report = time.monotonic()

    def update(self, fraction: float, detail: str = "") -> None:
        """Report that this fraction of the task is done, unless the last report is too recent."""
        now = time.monotonic()
        if now - self._last_report < _SECONDS_BETWEEN_REPORTS:
            return
        self._last_report = now

        fraction = min(max(fraction, 0.0), 1.0)
        for_the_bar = {"task": self.task, "fraction": fraction, "detail": detail}
        logger.info("%s: %.0f%% %s", self.task, 100 * fraction, detail, extra=for_the_bar)
        for listener in listeners:
            listener(self.task, fraction, detail)
