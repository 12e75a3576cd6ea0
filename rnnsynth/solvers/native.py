"""The compiled solver: DOP853 with dense output, and Radau IIA where an orbit turns out stiff.

This module shares the orbits of a batch among threads, and `switching.py` follows each. Every orbit is on its own, so
the result depends neither on the batch nor on the number of threads.
"""

import os
import threading
from collections.abc import Callable
from contextvars import copy_context
from functools import partial

import numpy as np

from rnnsynth.meter import Meter, current
from rnnsynth.progress import Progress
from rnnsynth.solvers.failures import FailureLog
from rnnsynth.solvers.flow import CompiledForm, Flow, Observer, Solution
from rnnsynth.solvers.stepper import CompiledStepper
from rnnsynth.solvers.switching import SwitchingOrbit

_SECONDS_TO_SET_UP = 2e-4  # Python's own, for a batch
_THREADED_WORK = 1e4  # orbits times the operations of a rate, from which on starting threads pays


class _Cancelled(Exception):
    """Another thread has failed, or the user has pressed Ctrl-C."""


def solve(flow: Flow, starts: np.ndarray, times: np.ndarray, tolerance: float, observe: Observer) -> Solution:
    """Follow the starts (orbits, d) from times[0], and record `observe(states)` at the times.

    It raises NotCompiled if a kernel that it needs cannot be loaded.
    """
    assert flow.native
    meter = current()
    batch = _SharedBatch(flow, starts, np.array(times, dtype=float), float(tolerance), observe, meter)
    if flow.watch:
        flow.watch.see(np.full(len(starts), batch.times[0]), starts[:, : flow.watch.count])
    meter.add(_SECONDS_TO_SET_UP)

    in_threads(batch.follow_waiting_orbits, _thread_count(flow.native, len(starts)), batch.cancelled)

    if meter.spent and len(starts) > 1:  # how far each orbit came would depend on the threads, so none is kept
        batch.states[:, 1:] = np.nan
        batch.ends[:] = np.nan
        return Solution(batch.states, failures=[meter.complaint] * len(starts), stiff=False, ends=batch.ends)
    return Solution(
        states=batch.states,
        failures=batch.failures.messages,
        causes=batch.failures.causes,
        stiff=batch.stiff,
        operations=sum(batch.operations_by_thread),
        ends=batch.ends,
    )


class _SharedBatch:
    """The orbits that wait for a thread, and the results of those that are done. Each orbit has one writer."""

    def __init__(
        self, flow: Flow, starts: np.ndarray, times: np.ndarray, tolerance: float, observe: Observer, meter: Meter
    ) -> None:
        self.times = times
        self.cancelled = threading.Event()
        self._starts = starts
        self._new_stepper = partial(CompiledStepper, flow, times, tolerance, observe, meter)
        self._waiting = iter(range(len(starts)))  # every thread takes its next orbit from this one iterator
        self._progress = Progress("integrating")

        first_rows = observe(starts)
        self.states = np.full((len(starts), len(times), first_rows.shape[1]), np.nan)
        self.states[:, 0] = first_rows
        self.ends = np.empty(starts.shape)
        self.failures = FailureLog(len(starts))
        self.stiff = False
        self.operations_by_thread: list[float] = []

    def follow_waiting_orbits(self) -> None:
        """Do one thread's work: follow one orbit after another, until none is left."""
        stepper = self._new_stepper()
        with np.errstate(all="ignore"):
            for index in self._waiting:
                orbit = SwitchingOrbit(stepper, self.states[index], report=partial(self._report, index))
                failure = orbit.follow(self._starts[index])
                self.ends[index] = stepper.y
                if failure:
                    self.failures.note(index, failure)
                if orbit.was_stiff:
                    self.stiff = True
        self.operations_by_thread.append(stepper.operations)

    def _report(self, index: int, share_done: float) -> None:
        """Report the progress of that orbit. This is also where a thread learns that it should stop."""
        if self.cancelled.is_set():
            raise _Cancelled
        self._progress.update((index + share_done) / len(self._starts))


def _thread_count(native: CompiledForm, orbits: int) -> int:
    calls_python = native.errors is not None  # Python runs in only one thread at a time
    if calls_python or orbits * native.work <= _THREADED_WORK:
        return 1
    return min(allowed_threads(), orbits)


def allowed_threads() -> int:
    """Return the job's allowance, which Snakemake and Slurm state, or else the processors that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        usable = len(os.sched_getaffinity(0))
    else:
        usable = os.cpu_count() or 1

    for variable in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        allowance = os.environ.get(variable, "").partition(",")[0]  # OpenMP allows a list, for nested threads
        if allowance.isdecimal() and int(allowance) > 0:
            return min(int(allowance), usable)
    return usable


def in_threads(work: Callable[[], None], count: int, cancelled: threading.Event) -> None:
    """Run `work` in that many threads at once, and raise what any of them raises.

    This thread is one of them, since only it can see Ctrl-C. The others inherit its meter. They should stop when
    `cancelled` is set, which happens as soon as this thread leaves.
    """
    if count == 1:
        work()
        return

    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(count - 1) as pool:
        others = [pool.submit(copy_context().run, work) for _ in range(count - 1)]
        try:
            work()
            for other in others:
                other.result()
        finally:
            cancelled.set()
