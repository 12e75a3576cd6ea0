"""The meter that ends every search, solver and proof.

Work is counted, in the seconds that a typical processor would need for it. So a computation ends at the same step
however fast or busy the machine is. A clock stands behind each meter as a safety net, for work that costs far more than
it is counted at. It measures processor time, and whatever it ends is reported as cut short.
"""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rnnsynth.progress import Progress

LEAST_SECONDS = 60.0  # of work for a stage, however short the training's `time_limit` is
SLOWEST_MACHINE = 3.0  # the clock allows this many times the counted work
_LEAST_ON_THE_CLOCK = 20.0  # seconds. Imports and setting up are not counted, and would end a very short search
_OPERATIONS_PER_SECOND = 25e9  # of one core's matrix products. Callers count an activation as about 200 operations
_SECONDS_PER_CALL = 1e-4  # Python's and NumPy's own cost for a small fit

_seconds_compiling = 0.0  # so far in this process
_CUTS: ContextVar[list[str] | None] = ContextVar("cuts", default=None)


def processor_time() -> float:
    """Return the seconds that this process has computed for, without those that went into compiling kernels."""
    return time.process_time() - _seconds_compiling


@contextmanager
def uncounted() -> Iterator[None]:
    """Stop the clock while a kernel compiles, so that a first run gives what later ones do."""
    global _seconds_compiling
    began = time.process_time()
    try:
        yield
    finally:
        _seconds_compiling += time.process_time() - began


@contextmanager
def noting_cuts() -> Iterator[list[str]]:
    """Yield a list that receives the task of every clock that runs out within the block."""
    cuts: list[str] = []
    token = _CUTS.set(cuts)
    try:
        yield cuts
    finally:
        _CUTS.reset(token)


class Clock:
    """The safety net of one task, which is allowed `work` counted seconds. Several meters may share it.

    `overtime` is for a task whose meters may together count that many times the `work`.
    """

    def __init__(self, work: float, task: str, overtime: float = 1.0) -> None:
        self.work = work
        self.task = task
        self.counted = 0.0  # by all its meters
        self._least_limit = max(SLOWEST_MACHINE * overtime * work, _LEAST_ON_THE_CLOCK)
        self.has_run_out = False
        self._started = processor_time()

    @property
    def limit(self) -> float:
        """The seconds of processor time after which the clock runs out.

        Work that cannot be broken off may count more than was allowed, and then the clock allows for that too.
        """
        return max(self._least_limit, SLOWEST_MACHINE * self.counted)

    @property
    def elapsed(self) -> float:
        return processor_time() - self._started

    def look(self) -> bool:
        """Return whether the time is up. Call this only where that would end something early."""
        if not self.has_run_out and self.elapsed > self.limit:
            self.has_run_out = True
            cuts = _CUTS.get()
            if cuts is not None:
                cuts.append(self.task)
        return self.has_run_out


class Meter:
    """Counts work against a `share` of what its clock's task is allowed. Without a clock it only counts.

    With an `activity`, its progress is reported under that name.
    """

    def __init__(self, clock: Clock | None = None, activity: str = "", share: float = 1.0) -> None:
        self.clock = clock or Clock(math.inf, "")
        self.total = share * self.clock.work
        self.used = 0.0
        self.detail = ""  # shown beside the progress
        self._progress = Progress(activity) if activity else None
        self._lock = threading.Lock()  # a solver's threads share one meter

    @property
    def elapsed(self) -> float:
        return self.clock.elapsed

    @property
    def share_used(self) -> float:
        if self.clock.has_run_out:
            return 1.0
        return self.used / self.total

    @property
    def spent(self) -> bool:
        return self.share_used >= 1

    @property
    def complaint(self) -> str:
        """What to say of the task that a spent meter has ended."""
        if self.clock.has_run_out:
            return f"ran out of its {self.clock.limit:g} s of processor time (a higher time_limit allows more)"
        return f"ran out of its {self.total:g} s (a higher time_limit allows more)"

    def add(self, seconds: float) -> None:
        """Count work that would take a typical processor that long."""
        with self._lock:
            self.used += seconds
            self.clock.counted += seconds
        if self.used < self.total:
            self.clock.look()
        if self._progress:
            self._progress.update(self.used / self.total, self.detail)

    def charge(self, operations: float) -> None:
        """Count one call of dense linear algebra with that many floating-point operations."""
        self.add(operations / _OPERATIONS_PER_SECOND + _SECONDS_PER_CALL)


_UNLIMITED = Meter()
_CURRENT: ContextVar[Meter] = ContextVar("meter", default=_UNLIMITED)


def current() -> Meter:
    """Return the meter on which solvers and proofs count. Outside a stage, as in `simulate`, it has no end."""
    return _CURRENT.get()


@contextmanager
def limited(work: float, task: str, activity: str = "") -> Iterator[Meter]:
    """Give the solvers and proofs within the block a meter of their own, with that many counted seconds."""
    meter = Meter(Clock(work, task), activity)
    token = _CURRENT.set(meter)
    try:
        yield meter
    finally:
        _CURRENT.reset(token)


def training_clock(time_limit: float, overtime: float = 1.0) -> Clock:
    """Return the clock that all searches of one training share. Without overtime, it runs out at `time_limit`."""
    return Clock(time_limit / SLOWEST_MACHINE, "the training", overtime)
