"""The compiled solver: DOP853 with dense output, and Radau IIA where an orbit turns out stiff.

A kernel runs for a few hundredths of a second at a time. In between, Python sees Ctrl-C, reports progress and judges
the orbit's pace. Each orbit is on its own, so the result does not depend on the batch or on the number of threads.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextvars import copy_context
from functools import cached_property

import numpy as np

from rnnsynth.compiled import arguments as at
from rnnsynth.compiled.loader import Kernel
from rnnsynth.meter import Meter, current
from rnnsynth.progress import Progress
from rnnsynth.solvers import methods
from rnnsynth.solvers.flow import LEFT_THE_FIELD, STALLED, First, Flow, Observer, Solution, spectral_radius

_WORK_PER_CALL = 2e7  # operations of one stage, summed over the steps of a call
_FEWEST_STEPS, _MOST_STEPS = 2, 2000  # of a call
_RECORD_VALUES = 4_000_000  # held for an observer at once
_PACE_STEPS = 2000  # over which an orbit's pace is measured
_WORTH_A_TRIAL = 10_000  # steps left, below which finishing is quicker than changing the method
_STABILITY_LIMITED = 0.3  # step times the fastest rate. Steps that accuracy limits are shorter
_TRIAL_STEPS, _IMPLICIT_COST = 200, 3  # the implicit method must show steps this many times longer, to pay for itself
_TRIALS_SPARED = 5  # times a trial's own cost: the work that must be left. With many states, a trial is costly
_FACTORISING = 3  # times n³: the operations with which an implicit step factorises. They count from about 30 states on
_EVALUATIONS = 12  # of the rate, in an explicit step
# An orbit is given up if, at many looks in a row, weeks of work are left; or minutes, with steps so far below the
# fastest time scale that it must be chattering across a jump.
_HOPELESS_LOOKS, _HOPELESS_STEPS, _MANY_STEPS, _CHATTERING = 30, 1e12, 1e7, 1e-3
_GRACE = 0.1  # of `max_steps`. From there on, an orbit must keep a pace that would finish within them
_SECONDS_TO_SET_UP, _SECONDS_PER_CALL = 2e-4, 2e-5  # Python's own, for a batch and for one call of a kernel
_THREADED_WORK = 1e4  # orbits times operations of a rate, from which starting threads pays


def allowed_threads() -> int:
    """The job's allowance, which Snakemake and Slurm state, or else the processors that this process may use."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        if (value := os.environ.get(name, "").partition(",")[0]).isdecimal() and int(value) > 0:
            return min(int(value), usable)
    return usable


class _Follower:
    """One thread's kernels and arrays. It follows one orbit after another."""

    def __init__(
        self,
        flow: Flow,
        times: np.ndarray,
        tolerance: float,
        observe: Observer,
        pause: Callable[[float], None],
        meter: Meter,
    ) -> None:
        """`pause` is told the share of the orbit that is done, between calls of a kernel."""
        assert flow.native
        self.flow, self.native, self.observe, self.pause = flow, flow.native, observe, pause
        size, stops, self.rate = len(flow.scale), np.asarray(flow.stops, dtype=float), flow.native.rate()
        stops = np.union1d(stops[(stops > times[0]) & (stops < times[-1])], times[-1:])
        self.task = at.Task(self.rate.callee, times, stops, flow.scale + 0.0, flow.noise + np.zeros(size), tolerance)
        if isinstance(observe, First):
            record = np.empty((len(times), observe.count or size))
        else:
            record = np.empty((int(np.clip(_RECORD_VALUES // size, 1, len(times))), size))
        y, carry, limit = np.zeros((3, size))
        trail = np.empty((_MOST_STEPS, 1 + flow.watch.count) if flow.watch else (0, 1))
        self.orbit = at.Orbit(y, carry, limit, np.zeros(3), np.zeros(7, dtype=np.int64), record, trail)
        self.explicit = methods.explicit(self.task, self.orbit)
        self.steps_per_call = int(np.clip(_WORK_PER_CALL / flow.native.work, _FEWEST_STEPS, _MOST_STEPS))
        factorising = _FACTORISING * flow.native.B.shape[1] ** 3 / (_EVALUATIONS * flow.native.work)
        self.implicit_cost = max(_IMPLICIT_COST, factorising)  # of a step, in explicit ones
        self.worth_a_trial = max(_WORTH_A_TRIAL, _TRIALS_SPARED * _TRIAL_STEPS * self.implicit_cost)
        self.was_stiff = False
        self.operations = 0.0
        self.meter = meter

    @cached_property
    def implicit(self) -> Kernel:
        return methods.implicit(self.task, self.orbit, self.native)

    def _run(self, method: Kernel, steps: int, rows: np.ndarray) -> float:
        """Take that many steps, or fewer to the end, and return their mean length."""
        clock, counts = self.orbit.clock, self.orbit.counts
        began, last = clock[at.TIME], counts[at.STEPS] + steps
        while counts[at.VERDICT] == at.RUNNING and counts[at.STEPS] < last and not self.meter.spent:
            counts[at.UNTIL], counts[at.WRITTEN] = min(counts[at.STEPS] + self.steps_per_call, last), 0
            before = counts[at.STEPS]
            method()
            cost = _EVALUATIONS * (1 if method is self.explicit else self.implicit_cost)
            evaluations = cost * float(counts[at.STEPS] - before)
            self.operations += evaluations * self.native.work
            self.meter.add(evaluations * self.native.seconds + _SECONDS_PER_CALL)
            if self.native.errors:
                raise self.native.errors[0]
            if written := counts[at.WRITTEN]:
                rows[counts[at.ROW] - written : counts[at.ROW]] = self.observe(self.orbit.record[:written])
            if self.flow.watch and counts[at.TRAILED]:
                trail = self.orbit.trail[: counts[at.TRAILED]]
                self.flow.watch.see(trail[:, 0], trail[:, 1:])
                counts[at.TRAILED] = 0
            self.pause(counts[at.ROW] / len(rows))
        return (clock[at.TIME] - began) / steps

    def _fastest_rate(self) -> float:
        t, y = self.orbit.clock[at.TIME], self.orbit.y
        if not self.flow.jacobian:
            return 0.0
        return self.flow.fastest_rate(t, y) if self.flow.fastest_rate else spectral_radius(self.flow.jacobian(t, y))

    def _looks_stiff(self, pace: float, steps_left: float) -> bool:
        """Stability limits the steps, or it would if rounding in a fast rate did not keep them shorter still."""
        step = pace * self._fastest_rate()  # in units of the fastest time scale
        return step > _STABILITY_LIMITED or (steps_left > _MANY_STEPS and step * steps_left > _WORTH_A_TRIAL)

    def _implicit_pays(self, pace: float, rows: np.ndarray) -> bool:
        """Try it. If it does not pay, the trial is undone."""
        state = self.orbit.y, self.orbit.carry, self.orbit.clock, self.orbit.counts
        saved = [array.copy() for array in state]
        self.orbit.clock[at.LAST_STEP] = 0
        longer = self._run(self.implicit, _TRIAL_STEPS, rows) > self.implicit_cost * pace
        if self.orbit.counts[at.VERDICT] == at.FINISHED or (longer and self.orbit.counts[at.VERDICT] == at.RUNNING):
            return True
        rows[saved[-1][at.ROW] :] = np.nan
        for array, values in zip(state, saved):
            array[:] = values
        return False

    def follow(self, start: np.ndarray, rows: np.ndarray) -> str | None:
        """Fill in the rows after the first. Returns why the orbit ends early, if it does."""
        orbit, times, clock, counts = self.orbit, self.task.times, self.orbit.clock, self.orbit.counts
        orbit.y[:], orbit.carry[:], orbit.limit[:] = start, 0, self.flow.limits(start)
        clock[:], counts[:] = (times[0], (times[-1] - times[0]) / _PACE_STEPS, 0), 0
        counts[at.ROW], next_trial, hopeless, explicit_pace, stiff = 1, 0, 0, 0.0, False
        while True:
            self.was_stiff |= stiff
            stop, pace = counts[at.STOP], self._run(self.implicit if stiff else self.explicit, _PACE_STEPS, rows)
            if counts[at.VERDICT] != at.RUNNING:
                break
            if self.meter.spent:
                return f"{self.meter.complaint} at t = {clock[at.TIME]:.6g}"
            steps_left = (times[-1] - clock[at.TIME]) / pace
            chatters = steps_left > _MANY_STEPS and pace * self._fastest_rate() < _CHATTERING
            hopeless = hopeless + 1 if chatters or steps_left > _HOPELESS_STEPS else 0
            share_done = (clock[at.TIME] - times[0]) / (times[-1] - times[0])
            if hopeless > _HOPELESS_LOOKS or counts[at.STEPS] > self.flow.max_steps * max(share_done, _GRACE):
                return f"{STALLED} at t = {clock[at.TIME]:.6g}"
            if stiff:
                stiff = pace > explicit_pace  # or the stiff stretch is over
            elif steps_left > self.worth_a_trial and counts[at.STEPS] >= next_trial:
                next_trial, explicit_pace = 1.5 * counts[at.STEPS], pace
                between_stops = counts[at.STOP] - stop < _PACE_STEPS / _IMPLICIT_COST
                stiff = between_stops and self._looks_stiff(pace, steps_left) and self._implicit_pays(pace, rows)
        return f"{LEFT_THE_FIELD} at t = {clock[at.TIME]:.6g}" if counts[at.VERDICT] == at.DIVERGED else None


class _Cancelled(Exception):
    """Another thread has failed, or the user has pressed Ctrl-C."""


def in_threads(work: Callable[[], None], count: int, cancelled: threading.Event) -> None:
    """This thread is one of them, since only it can see Ctrl-C. The others inherit its meter."""
    if count == 1:
        return work()
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(count - 1) as pool:
        others = [pool.submit(copy_context().run, work) for _ in range(count - 1)]
        try:
            work()
            for other in others:
                other.result()
        finally:
            cancelled.set()
    return None


def solve(flow: Flow, starts: np.ndarray, times: np.ndarray, tolerance: float, observe: Observer) -> Solution:
    assert flow.native
    first, times = observe(starts), np.array(times, dtype=float)
    record = np.full((len(starts), len(times), first.shape[1]), np.nan)
    record[:, 0] = first
    failures: list[str | None] = [None] * len(starts)
    ends = np.empty(starts.shape)
    if flow.watch:
        flow.watch.see(np.full(len(starts), times[0]), starts[:, : flow.watch.count])
    waiting: Iterator[int] = iter(range(len(starts)))
    progress = Progress("integrating")
    cancelled = threading.Event()
    followers = []
    meter = current()
    meter.add(_SECONDS_TO_SET_UP)

    def work() -> None:
        def pause(share: float) -> None:
            if cancelled.is_set():
                raise _Cancelled
            progress.update((orbit + share) / len(starts))

        follower = _Follower(flow, times, float(tolerance), observe, pause, meter)
        with np.errstate(all="ignore"):
            for orbit in waiting:
                failures[orbit] = follower.follow(starts[orbit], record[orbit])
                ends[orbit] = follower.orbit.y + follower.orbit.carry
        followers.append(follower)

    threaded = flow.native.errors is None and len(starts) * flow.native.work > _THREADED_WORK
    in_threads(work, min(allowed_threads(), len(starts)) if threaded else 1, cancelled)
    if meter.spent and len(starts) > 1:  # how far each orbit came would depend on the threads
        record[:, 1:] = np.nan
        ends[:] = np.nan
        return Solution(record, [meter.complaint] * len(starts), stiff=False, ends=ends)
    stiff, operations = any(each.was_stiff for each in followers), sum(each.operations for each in followers)
    return Solution(record, failures, stiff, operations, ends=ends)
