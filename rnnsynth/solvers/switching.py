"""One orbit through the compiled solver: when to change between its two methods, and when to give up.

The orbit starts with the explicit method, DOP853, and goes on in rounds of a fixed number of steps. A round's pace is
the mean length of its steps. After each round:

1. The orbit is given up if it has long had no hope of finishing at its pace, or if it is using up `flow.max_steps`.
2. If the explicit steps look stiff, the implicit method, Radau IIA, is tried for a few steps. It stays if its steps are
   so much longer that they pay for their cost. Otherwise the trial is undone.
3. The implicit method hands back once its pace is no better than the explicit one's was.

All of this is decided by counts of steps and never by a clock, so it does not depend on how fast the machine is.
"""

from collections.abc import Callable

import numpy as np

from rnnsynth.compiled.arguments import DIVERGED, FINISHED, RUNNING
from rnnsynth.compiled.loader import Kernel
from rnnsynth.solvers.failures import OrbitFailure, left_the_field, out_of_time, stalled
from rnnsynth.solvers.stepper import LEAST_IMPLICIT_COST, CompiledStepper

_ROUND_STEPS = 2000

# Trials of the implicit method.
_TRIAL_STEPS = 200
_WORTH_A_TRIAL = 10_000  # steps left, below which finishing is quicker than changing the method
_TRIAL_PAYBACK = 5  # times a trial's own cost: the work that must be left. With many states, a trial is costly
_TRIAL_SPACING = 1.5  # the orbit's steps must grow by this factor between two trials, so that failed ones cost little
_STABILITY_LIMITED = 0.3  # of the fastest time scale. Steps that accuracy limits are shorter

# An orbit is given up after more than this many hopeless rounds in a row, so that a brief hard stretch is survived.
_HOPELESS_ROUNDS = 30
_HOPELESS_STEPS = 1e12  # left, which is weeks of work
_MANY_STEPS = 1e7  # left, which is minutes of work. That is hopeless too if the orbit chatters across a jump
_CHATTERING = 1e-3  # of the fastest time scale. A smooth field does not need steps as short as that
_GRACE = 0.1  # of `max_steps`. From there on, an orbit must keep a pace that would finish within them


class SwitchingOrbit:
    """One orbit, which `follow` writes into `rows` (times, observed) from the second row on.

    `report` is told the share of the rows that is done, after each call of a kernel.
    """

    def __init__(self, stepper: CompiledStepper, rows: np.ndarray, report: Callable[[float], None]) -> None:
        self.was_stiff = False  # whether the implicit method has ever stayed
        self._stepper = stepper
        self._rows = rows
        self._report = report

        self._is_stiff = False  # whether the implicit method takes the next round
        self._explicit_pace = 0.0  # before the last trial
        self._next_trial = 0.0  # the number of steps from which on another trial may be made
        self._hopeless_rounds = 0

    def follow(self, start: np.ndarray) -> OrbitFailure | None:
        """Follow the orbit from the start (d,), and return why it ends early, if it does."""
        stepper = self._stepper
        duration = stepper.times[-1] - stepper.times[0]
        stepper.restart(start, first_step=duration / _ROUND_STEPS)

        while True:
            stops_before = stepper.stops_passed
            method = stepper.implicit if self._is_stiff else stepper.explicit
            pace = self._take_steps(method, _ROUND_STEPS)
            if stepper.status == FINISHED:
                return None
            if stepper.status == DIVERGED:
                return left_the_field(stepper.t)
            if stepper.meter.spent:
                return out_of_time(stepper.meter, stepper.t)

            steps_left = (stepper.times[-1] - stepper.t) / pace
            if self._is_hopeless(pace, steps_left):
                self._hopeless_rounds += 1
            else:
                self._hopeless_rounds = 0
            if self._hopeless_rounds > _HOPELESS_ROUNDS or self._is_over_max_steps():
                return stalled(stepper.t)

            self._choose_method(pace, steps_left, stops_in_round=stepper.stops_passed - stops_before)

    def _take_steps(self, method: Kernel, count: int) -> float:
        """Try that many steps, or fewer if the orbit or the meter ends, and return their pace."""
        stepper = self._stepper
        t_before = stepper.t
        step_limit = stepper.steps + count
        while stepper.status == RUNNING and stepper.steps < step_limit and not stepper.meter.spent:
            stepper.call(method, step_limit, self._rows)
            self._report(stepper.rows_done / len(self._rows))
        return (stepper.t - t_before) / count

    def _is_hopeless(self, pace: float, steps_left: float) -> bool:
        chatters = steps_left > _MANY_STEPS and pace * self._stepper.fastest_rate() < _CHATTERING
        return chatters or steps_left > _HOPELESS_STEPS

    def _is_over_max_steps(self) -> bool:
        """Return whether the orbit has used a larger share of `max_steps` than it has covered of its duration."""
        stepper = self._stepper
        times = stepper.times
        share_done = (stepper.t - times[0]) / (times[-1] - times[0])
        return stepper.steps > stepper.flow.max_steps * max(share_done, _GRACE)

    def _choose_method(self, pace: float, steps_left: float, stops_in_round: int) -> None:
        """Choose the method of the next round, from the pace of the last."""
        if self._is_stiff:
            self._is_stiff = pace > self._explicit_pace  # otherwise the stiff stretch is over
            return
        if not self._may_try_implicit(steps_left):
            return

        self._next_trial = _TRIAL_SPACING * self._stepper.steps
        self._explicit_pace = pace
        # Where stops are what keeps the steps short, no method can take longer ones.
        has_few_stops = stops_in_round < _ROUND_STEPS / LEAST_IMPLICIT_COST
        if has_few_stops and self._looks_stiff(pace, steps_left):
            self._is_stiff = self._try_implicit(pace)
            self.was_stiff = self.was_stiff or self._is_stiff

    def _may_try_implicit(self, steps_left: float) -> bool:
        """Return whether enough work is left to pay for a trial, and whether the last trial is long enough ago."""
        payback_steps = _TRIAL_PAYBACK * _TRIAL_STEPS * self._stepper.implicit_cost
        return steps_left > max(_WORTH_A_TRIAL, payback_steps) and self._stepper.steps >= self._next_trial

    def _looks_stiff(self, pace: float, steps_left: float) -> bool:
        """Return whether stability limits the steps, or would if rounding in a fast rate did not keep them shorter."""
        step_in_time_scales = pace * self._stepper.fastest_rate()
        if step_in_time_scales > _STABILITY_LIMITED:
            return True
        time_scales_left = step_in_time_scales * steps_left  # about the steps that stability alone would ask for
        return steps_left > _MANY_STEPS and time_scales_left > _WORTH_A_TRIAL

    def _try_implicit(self, explicit_pace: float) -> bool:
        """Take a few implicit steps, and return whether they pay. If they do not, they are undone."""
        stepper = self._stepper
        before_trial = stepper.snapshot()
        stepper.forget_last_step()
        implicit_pace = self._take_steps(stepper.implicit, _TRIAL_STEPS)

        pays = implicit_pace > stepper.implicit_cost * explicit_pace
        if stepper.status == FINISHED or (stepper.status == RUNNING and pays):
            return True

        stepper.restore(before_trial)
        self._rows[stepper.rows_done :] = np.nan
        return False
