"""The meter that ends a search."""

from rnnsynth.deadline import working_time
from rnnsynth.progress import Progress


class Clock:
    """The time limit of one training, which all its searches share."""

    def __init__(self, limit: float) -> None:
        self.limit, self.timed_out, self._start = limit, False, working_time()

    @property
    def elapsed(self) -> float:
        return working_time() - self._start

    @property
    def is_up(self) -> bool:
        """For steps that are not counted as work. Ask only where the answer cuts something short."""
        self.timed_out |= self.elapsed > self.limit
        return self.timed_out


class Budget:
    """Counts work in seconds of a nominal processor, so that a search ends at the same step on every machine.

    A third of the time limit is handed out as work. The clock itself only stops a machine that is three times slower.
    """

    _FLOPS_PER_SECOND = 25e9  # one core's matrix products; callers count an activation as about 200 operations
    _SECONDS_PER_CALL = 1e-4  # Python's and NumPy's own cost for a small fit

    def __init__(self, clock: Clock, task: str, share: float = 1.0) -> None:
        self.clock, self.total, self.used = clock, share * clock.limit / 3, 0.0
        self.detail, self._progress = "", Progress(task)

    @property
    def elapsed(self) -> float:
        return self.clock.elapsed

    @property
    def share_used(self) -> float:
        self.clock.timed_out |= self.elapsed > self.clock.limit and self.used < self.total
        return 1.0 if self.clock.timed_out else self.used / self.total

    @property
    def spent(self) -> bool:
        return self.share_used >= 1

    def cost(self, flops: float) -> float:
        return flops / self._FLOPS_PER_SECOND + self._SECONDS_PER_CALL

    def charge(self, flops: float) -> None:
        self.used += self.cost(flops)
        self._progress.update(self.used / self.total, self.detail)
