"""Progress of long work, sent to the `rnnsynth` logger: a job's log file or the terminal's bar shows it."""

import logging
import time

logger = logging.getLogger("rnnsynth")
_INTERVAL = 1.0


class Progress:
    """Reports how far one task has come, at most once a second."""

    def __init__(self, task: str) -> None:
        self.task = task
        self._reported = time.monotonic()

    def update(self, fraction: float, detail: str = "") -> None:
        if time.monotonic() - self._reported >= _INTERVAL:
            self._reported = time.monotonic()
            fraction = min(max(fraction, 0.0), 1.0)
            extra = {"task": self.task, "fraction": fraction, "detail": detail}
            logger.info("%s: %.0f%% %s", self.task, 100 * fraction, detail, extra=extra)
