"""The meter that ends a search."""

import time

from rnnsynth.progress import Progress


class Budget:
    """Counts work in seconds of a nominal processor, so that a search ends at the same step on every machine.

    A third of the time limit is handed out as work. The clock itself only stops a machine that is three times slower.
    """

    _FLOPS_PER_SECOND = 25e9  # one core's matrix products; callers count an activation as about 200 operations
    _SECONDS_PER_CALL = 1e-4  # Python's and NumPy's own cost for a small fit

    def __init__(self, time_limit: float, task: str) -> None:
        self.total, self.used = time_limit / 3, 0.0
        self.timed_out = False
        self.detail = ""
        self._limit, self._start, self._progress = time_limit, time.monotonic(), Progress(task)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def share_used(self) -> float:
        self.timed_out = self.timed_out or (self.elapsed > self._limit and self.used < self.total)
        return 1.0 if self.timed_out else self.used / self.total

    @property
    def spent(self) -> bool:
        return self.share_used >= 1

    def cost(self, flops: float) -> float:
        return flops / self._FLOPS_PER_SECOND + self._SECONDS_PER_CALL

    def charge(self, flops: float) -> None:
        self.used += self.cost(flops)
        self._progress.update(self.used / self.total, self.detail)
