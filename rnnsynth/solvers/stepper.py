"""Calls of the compiled methods' kernels, and the count of their work.

A kernel runs for a few hundredths of a second at a time. In between, Python sees Ctrl-C, counts the work on the meter,
and collects the rows that the kernel has recorded.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnnsynth.compiled.arguments import (
    CLOCK_SIZE,
    COUNTS_SIZE,
    LAST_STEP,
    NEXT_ROW,
    NEXT_STEP,
    NEXT_STOP,
    RECORDED,
    STATUS,
    STEP_LIMIT,
    STEPS,
    TIME,
    TRAIL_LENGTH,
    OrbitState,
    SolverTask,
)
from rnnsynth.compiled.loader import Kernel
from rnnsynth.meter import Meter
from rnnsynth.solvers import methods
from rnnsynth.solvers.flow import First, Flow, Observer
from rnnsynth.solvers.grids import strictly_between

# The steps of one call are this divided by the operations of a rate, within the two bounds below.
_WORK_PER_CALL = 2e7
_FEWEST_STEPS_PER_CALL = 2
_MOST_STEPS_PER_CALL = 2000  # the trail has room for this many
_RECORD_VALUES = 4_000_000  # that are held at once for an observer which needs all states. That is 32 MB

# The work that steps are counted at.
_RATES_PER_STEP = 12  # of the explicit method
LEAST_IMPLICIT_COST = 3  # of an implicit step, in explicit ones
_FACTORISING = 3  # times n³: the operations with which an implicit step factorises. They matter from about 30 states on
_SECONDS_PER_CALL = 2e-5  # Python's own


class StepperSnapshot(NamedTuple):
    """Copies of those arrays of an `OrbitState` that say how far the orbit has come."""

    y: np.ndarray
    carry: np.ndarray
    clock: np.ndarray
    counts: np.ndarray


class CompiledStepper:
    """One thread's kernels and arrays, with which it follows one orbit after another.

    Both methods work on the same `OrbitState`, so either can go on where the other has left off.
    """

    def __init__(self, flow: Flow, times: np.ndarray, tolerance: float, observe: Observer, meter: Meter) -> None:
        assert flow.native
        self.flow = flow
        self.times = times
        self.meter = meter
        self.operations = 0.0  # of all its orbits so far
        self._native = flow.native
        self._observe = observe

        self._rate = flow.native.rate()  # the task holds only its address
        inner_stops = strictly_between(np.asarray(flow.stops, dtype=float), times[0], times[-1])
        self._task = SolverTask(
            rate=self._rate.callee,
            times=times,
            stops=np.union1d(inner_stops, times[-1:]),
            scale=np.array(flow.scale, dtype=float),
            noise=np.full(len(flow.scale), flow.noise, dtype=float),
            tolerance=tolerance,
        )
        self._orbit = _empty_orbit(flow, len(times), observe)
        self.explicit = methods.explicit(self._task, self._orbit)

        work = flow.native.work
        self._steps_per_call = int(np.clip(_WORK_PER_CALL / work, _FEWEST_STEPS_PER_CALL, _MOST_STEPS_PER_CALL))
        n = flow.native.B.shape[1]
        factorising_cost = _FACTORISING * n**3 / (_RATES_PER_STEP * work)
        self.implicit_cost = max(LEAST_IMPLICIT_COST, factorising_cost)  # of a step, in explicit ones

    @cached_property
    def implicit(self) -> Kernel:
        """The implicit method, which is loaded only when an orbit needs it."""
        return methods.implicit(self._task, self._orbit, self._native)

    @property
    def t(self) -> float:
        return self._orbit.clock[TIME]

    @property
    def y(self) -> np.ndarray:
        """The present state (d,), with what rounding has kept out of it."""
        return self._orbit.y + self._orbit.carry

    @property
    def status(self) -> int:
        """RUNNING, FINISHED or DIVERGED."""
        return self._orbit.counts[STATUS]

    @property
    def steps(self) -> int:
        """The steps that this orbit has tried, with those that were rejected."""
        return self._orbit.counts[STEPS]

    @property
    def stops_passed(self) -> int:
        return self._orbit.counts[NEXT_STOP]

    @property
    def rows_done(self) -> int:
        return self._orbit.counts[NEXT_ROW]

    def fastest_rate(self) -> float:
        """Return the spectral radius of the Jacobian at the present state, or 0 for a flow without a Jacobian."""
        if not self.flow.jacobian:
            return 0.0
        return self.flow.fastest_rate_at(self.t, self._orbit.y)

    def restart(self, start: np.ndarray, first_step: float) -> None:
        """Begin a new orbit at the first of the times."""
        orbit = self._orbit
        orbit.y[:] = start
        orbit.carry[:] = 0
        orbit.limit[:] = self.flow.limits(start)
        orbit.clock[TIME] = self.times[0]
        orbit.clock[NEXT_STEP] = first_step
        orbit.clock[LAST_STEP] = 0
        orbit.counts[:] = 0  # which makes the status RUNNING
        orbit.counts[NEXT_ROW] = 1  # row 0 is the start

    def forget_last_step(self) -> None:
        """Keep the implicit method from building on its last step, since explicit ones have followed that."""
        self._orbit.clock[LAST_STEP] = 0

    def snapshot(self) -> StepperSnapshot:
        orbit = self._orbit
        return StepperSnapshot(
            y=orbit.y.copy(), carry=orbit.carry.copy(), clock=orbit.clock.copy(), counts=orbit.counts.copy()
        )

    def restore(self, snapshot: StepperSnapshot) -> None:
        """Take the orbit back to where it was. The work since then stays counted."""
        self._orbit.y[:] = snapshot.y
        self._orbit.carry[:] = snapshot.carry
        self._orbit.clock[:] = snapshot.clock
        self._orbit.counts[:] = snapshot.counts

    def call(self, method: Kernel, step_limit: int, rows: np.ndarray) -> None:
        """Call one of the two kernels once. It stops at the latest when the orbit has tried `step_limit` steps.

        The rows that it passes are written into the orbit's `rows` (times, observed).
        """
        counts = self._orbit.counts
        steps_before = counts[STEPS]
        counts[STEP_LIMIT] = min(steps_before + self._steps_per_call, step_limit)
        counts[RECORDED] = 0
        method()

        self._count_work(method, steps=counts[STEPS] - steps_before)
        if self._native.errors:
            raise self._native.errors[0]
        self._collect_rows(rows)
        self._show_trail()

    def _count_work(self, method: Kernel, steps: int) -> None:
        cost = 1 if method is self.explicit else self.implicit_cost
        rates = _RATES_PER_STEP * cost * float(steps)
        self.operations += rates * self._native.work
        self.meter.add(rates * self._native.seconds + _SECONDS_PER_CALL)

    def _collect_rows(self, rows: np.ndarray) -> None:
        recorded = self._orbit.counts[RECORDED]
        if recorded:
            end = self.rows_done
            rows[end - recorded : end] = self._observe(self._orbit.record[:recorded])

    def _show_trail(self) -> None:
        """Show the flow's watch the steps of the last call."""
        length = self._orbit.counts[TRAIL_LENGTH]
        if self.flow.watch and length:
            trail = self._orbit.trail[:length]
            self.flow.watch.see(trail[:, 0], trail[:, 1:])
            self._orbit.counts[TRAIL_LENGTH] = 0


def _empty_orbit(flow: Flow, rows: int, observe: Observer) -> OrbitState:
    """Return the arrays in which the kernels follow an orbit with that many rows."""
    d = len(flow.scale)
    if isinstance(observe, First):  # then the kernel need interpolate only those states
        record = np.empty((rows, observe.count or d))
    else:
        rows_at_once = int(np.clip(_RECORD_VALUES // d, 1, rows))
        record = np.empty((rows_at_once, d))

    if flow.watch:
        trail = np.empty((_MOST_STEPS_PER_CALL, 1 + flow.watch.count))
    else:
        trail = np.empty((0, 1))

    return OrbitState(
        y=np.zeros(d),
        carry=np.zeros(d),
        limit=np.zeros(d),
        clock=np.zeros(CLOCK_SIZE),
        counts=np.zeros(COUNTS_SIZE, dtype=np.int64),
        record=record,
        trail=trail,
    )
