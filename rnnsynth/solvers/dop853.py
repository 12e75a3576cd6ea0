"""The explicit method DOP853 in NumPy, on many orbits at once, for fields that have no compiled form.

A step of length h from (t, y) has 12 stages (Hairer, Nørsett & Wanner 1993, section II.5; see tableau.py):

    k_i = f(t + c_i h, y + h Σ_j a_ij k_j),        y <- y + h Σ_j b_j k_j

The loop is our own because each orbit of a batch needs its own step size and may fail on its own, and because
compensated sums keep rounding from piling up in the hidden units. Steps land on every point of a grid, which holds the
output times and the flow's stops, so nothing is interpolated. An orbit that turns out stiff is handed to LSODA.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from rnnsynth.meter import current
from rnnsynth.progress import Progress
from rnnsynth.solvers import lsoda
from rnnsynth.solvers.failures import FailureLog, left_the_field, out_of_time, stalled
from rnnsynth.solvers.flow import Flow, Observer, Solution, seconds_per_numpy_rate
from rnnsynth.solvers.grids import strictly_between
from rnnsynth.solvers.tableau import ESTIMATES, MATRIX, NODES, STAGES

_ORDER = 8
_SOLUTION_WEIGHTS = MATRIX[STAGES, :STAGES]  # b
_STAGE_WEIGHTS = [np.append(1, MATRIX[i, :i]) for i in range(STAGES)]  # (1, a_i0, a_i1, ...), of (y, h k_0, h k_1, ...)

_BATCH_VALUES = 32_000  # states integrated side by side: the stages of this many stay in the processor's cache
_STEPS_BETWEEN_REPORTS = 100

# The error of a step.
# The part of the allowed error that is relative to a state's size is capped at this, so that a state far from zero is
# still followed on the scale of its range.
_STATE_ROUNDING = 1e-15
# Rounding in a rate shows in the error estimate at any step size. Unless this many times as much is allowed, the steps
# shrink without end.
_NOISE_ALLOWANCE = 20
_THIRD_ORDER_WEIGHT = 0.01  # in the blend of the two error estimates, as Hairer et al. have it
_TINY = 1e-300  # keeps a step without any error from dividing 0 by 0

# The length of a step.
_FIRST_STEP = 1 / 4  # of the first interval of the grid
_SMALLEST_STEP = 8  # roundings of the time. A shorter step would be mostly rounding
_SAFETY = 0.9  # the controller aims this far below the longest step that would pass, so that few are rejected
_LEAST_FACTOR = 0.2  # one error estimate may change the step only within these factors
_GREATEST_FACTOR = 6.0

# The checks of an orbit's pace. It is slow if many steps are left, and if it is not the grid that keeps them short.
_STEPS_BETWEEN_CHECKS = 500
_SLOW_STEPS_LEFT = 10_000  # with fewer, finishing is quicker than changing the method
_SLOW_STEPS_PER_POINT = 3  # of the grid
_HOPELESS_STEPS_LEFT = 2e7  # hours of work
_HOPELESS_CHECKS = 20  # an orbit is given up after more such checks in a row, so that a brief hard stretch is survived


class _EarlyExit(Enum):
    """Why an orbit leaves its batch before the end of the grid."""

    LEFT_THE_FIELD = auto()
    OUT_OF_TIME = auto()
    STALLED = auto()
    STIFF = auto()


def solve(flow: Flow, starts: np.ndarray, times: np.ndarray, tolerance: float, observe: Observer) -> Solution:
    """Follow the starts (orbits, d) from times[0], and record `observe(states)` at the times."""
    stops = strictly_between(np.asarray(flow.stops, dtype=float), times[0], times[-1])
    grid = np.union1d(times, stops)
    results = _GridResults(starts, times, grid, observe)
    progress = Progress("integrating")
    batch_size = max(1, _BATCH_VALUES // starts.shape[1])

    with np.errstate(all="ignore"):
        for first in range(0, len(starts), batch_size):
            batch = _Batch(flow, starts[first : first + batch_size], first, grid, tolerance)
            while len(batch.orbits.index):
                is_leaving = _step_and_record(batch, results)
                if batch.steps % _STEPS_BETWEEN_REPORTS == 0:
                    share_of_batch = batch.orbits.next_point.mean() / len(grid)
                    orbits_done = first + share_of_batch * min(batch_size, len(starts) - first)
                    progress.update(orbits_done / len(starts))
                if is_leaving.any():
                    batch.orbits = batch.orbits.selected(~is_leaving)
    return results.solution()


def _step_and_record(batch: "_Batch", results: "_GridResults") -> np.ndarray:
    """Try one step for each orbit of the batch, record what comes of it, and return which orbits are done with."""
    orbits = batch.orbits
    has_arrived = batch.step()
    if has_arrived.any():
        results.record(orbits.index[has_arrived], orbits.next_point[has_arrived], orbits.y[has_arrived])
        orbits.next_point[has_arrived] += 1

    is_leaving = orbits.next_point == len(batch.grid)
    results.ends[orbits.index[is_leaving]] = orbits.y[is_leaving]

    for member, reason in batch.early_exits(has_finished=is_leaving).items():
        is_leaving[member] = True
        orbit = orbits.index[member]
        t = orbits.t[member]
        match reason:
            case _EarlyExit.LEFT_THE_FIELD:
                results.failures.note(orbit, left_the_field(t))
            case _EarlyExit.OUT_OF_TIME:
                results.failures.note(orbit, out_of_time(current(), t))
            case _EarlyExit.STALLED:
                results.failures.note(orbit, stalled(t))
            case _EarlyExit.STIFF:
                _finish_with_lsoda(batch, member, results)
    return is_leaving


def _finish_with_lsoda(batch: "_Batch", member: int, results: "_GridResults") -> None:
    orbits = batch.orbits
    orbit = orbits.index[member]
    next_point = orbits.next_point[member]
    times_left = batch.grid[next_point:]
    states, failure = lsoda.follow(batch.flow, orbits.t[member], orbits.y[member], times_left, batch.tolerance)

    results.stiff = True
    results.record(orbit, next_point + np.arange(len(states)), states)
    if failure:
        results.failures.note(orbit, failure)
    else:
        results.ends[orbit] = states[-1]


class _GridResults:
    """What is kept of all orbits, as they reach the points of the grid."""

    def __init__(self, starts: np.ndarray, times: np.ndarray, grid: np.ndarray, observe: Observer) -> None:
        self.observe = observe
        spare_row = len(times)  # takes the states at a stop that is no output time, and is dropped in the end
        self.row_of_point = np.where(np.isin(grid, times), np.searchsorted(times, grid), spare_row)

        first_rows = observe(starts)
        self.states = np.full((len(starts), len(times) + 1, first_rows.shape[1]), np.nan)
        self.states[:, 0] = first_rows
        self.ends = np.full(starts.shape, np.nan)
        self.failures = FailureLog(len(starts))
        self.stiff = False

    def record(self, orbits: np.ndarray | int, points: np.ndarray, y: np.ndarray) -> None:
        """Record the states y (N, d) at N points of the grid, either of N orbits or all of one."""
        self.states[orbits, self.row_of_point[points]] = self.observe(y)

    def solution(self) -> Solution:
        return Solution(
            states=self.states[:, :-1],
            failures=self.failures.messages,
            causes=self.failures.causes,
            stiff=self.stiff,
            ends=self.ends,
        )


@dataclass
class _ActiveOrbits:
    """The N orbits that a batch still follows, which are its members. Each is at its own time."""

    index: np.ndarray  # (N,): among all the starts
    t: np.ndarray  # (N,)
    y: np.ndarray  # (N, d)
    carry: np.ndarray  # (N, d): what rounding has kept out of y so far
    limit: np.ndarray  # (N, d): the size at which a state has diverged
    next_step: np.ndarray  # (N,): the length that the next step should have
    next_point: np.ndarray  # (N,): the index of the next point of the grid
    left_the_field: np.ndarray  # (N,): whether it did so in the last step
    t_at_check: np.ndarray  # (N,): `t` at the last check of the pace
    point_at_check: np.ndarray  # (N,): `next_point` at that check
    hopeless_checks: np.ndarray  # (N,): in a row

    def selected(self, is_kept: np.ndarray) -> "_ActiveOrbits":
        return _ActiveOrbits(**{name: array[is_kept] for name, array in vars(self).items()})


class _Batch:
    """Orbits that step side by side. `first` is the index of the first of them among all the starts."""

    def __init__(self, flow: Flow, starts: np.ndarray, first: int, grid: np.ndarray, tolerance: float) -> None:
        self.flow = flow
        self.grid = grid
        self.tolerance = tolerance
        self.steps = 0  # tried so far by each orbit
        self._steps_at_check = 0
        self._workspace = np.empty((1 + STAGES) * starts.size)

        count = len(starts)
        y = starts.astype(float)
        self.orbits = _ActiveOrbits(
            index=first + np.arange(count),
            t=np.full(count, grid[0]),
            y=y,
            carry=np.zeros(starts.shape),
            limit=flow.limits(y),
            next_step=np.full(count, _FIRST_STEP * (grid[1] - grid[0])),
            next_point=np.ones(count, dtype=int),
            left_the_field=np.zeros(count, dtype=bool),
            t_at_check=np.full(count, grid[0]),
            point_at_check=np.ones(count, dtype=int),
            hopeless_checks=np.zeros(count, dtype=int),
        )

    def step(self) -> np.ndarray:
        """Try one step for every orbit, and return which of them have reached their next point of the grid."""
        orbits = self.orbits
        t = orbits.t
        y = orbits.y

        # The steps up to the next point are made equal, so that the last is no sliver.
        target = self.grid[orbits.next_point]
        smallest_step = _SMALLEST_STEP * np.spacing(np.abs(target))
        steps_to_target = np.ceil((target - t) / np.maximum(orbits.next_step, smallest_step))
        ends_at_target = steps_to_target <= 1
        new_t = np.where(ends_at_target, target, t + (target - t) / steps_to_target)
        h = new_t - t

        # Kahan's compensated sum: what rounding keeps out of y is carried into the next step.
        stage_moves = self._stage_moves(h)
        change = (_SOLUTION_WEIGHTS @ stage_moves).reshape(y.shape) + orbits.carry
        new_y = y + change
        new_carry = change - (new_y - y)

        error = self._error(stage_moves, h)
        is_finite = error < np.inf
        # A step that is too short to be split is taken whatever its error. That crosses a jump which no stop marks.
        is_forced = h <= 2 * smallest_step
        is_accepted = (error <= 1) | (is_forced & is_finite)
        is_beyond_limit = (np.abs(new_y) > orbits.limit).any(axis=1)
        orbits.left_the_field = (is_forced & ~is_finite) | (is_accepted & is_beyond_limit)
        orbits.next_step = _next_steps(error, h, orbits.next_step, is_accepted)

        if is_accepted.all():  # the usual case, which needs no copies
            orbits.t = new_t
            orbits.y = new_y
            orbits.carry = new_carry
        else:
            orbits.t[is_accepted] = new_t[is_accepted]
            orbits.y[is_accepted] = new_y[is_accepted]
            orbits.carry[is_accepted] = new_carry[is_accepted]

        self.steps += 1
        current().add(STAGES * seconds_per_numpy_rate(y.size))
        return is_accepted & ends_at_target

    def _stage_moves(self, h: np.ndarray) -> np.ndarray:
        """Return h k_i for each stage, as an array (STAGES, N d), for steps of the lengths h (N,)."""
        y = self.orbits.y
        stage_times = self.orbits.t + NODES[:STAGES, None] * h
        lengths = h[:, None]

        # The terms are y and then each h k_i, so that one product gives the state of the next stage.
        flat_terms = self._workspace[: (1 + STAGES) * y.size].reshape(1 + STAGES, y.size)
        terms = flat_terms.reshape(1 + STAGES, *y.shape)
        terms[0] = y
        for stage, weights in enumerate(_STAGE_WEIGHTS):
            state = (weights @ flat_terms[: 1 + stage]).reshape(y.shape)
            np.multiply(self.flow.rate(stage_times[stage], state), lengths, out=terms[1 + stage])
        return flat_terms[1:]

    def _error(self, stage_moves: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return each step's error (N,) relative to the allowed one, so that at most 1 is acceptable.

        With the weighted norms e₅ and e₃ of the estimates of orders 5 and 3, it is e₅² / √(d (e₅² + 0.01 e₃²)). That
        behaves like an estimate of order 8. The norms divide each state by the error that it is allowed:

            tolerance · scale  +  the rounding of y  +  h times a multiple of the rounding of its rate

        `flow.scale` (d,) holds the states' sizes, and `flow.noise` the rounding errors of their rates.
        """
        y = self.orbits.y
        relative_tolerance = min(self.tolerance, _STATE_ROUNDING)
        allowed = self.tolerance * self.flow.scale + relative_tolerance * np.abs(y)
        allowed += _NOISE_ALLOWANCE * h[:, None] * self.flow.noise

        estimates = (ESTIMATES @ stage_moves).reshape(2, *y.shape) / allowed
        fifth, third = np.einsum("kij,kij->ki", estimates, estimates)
        blend = (fifth + _THIRD_ORDER_WEIGHT * third) * y.shape[1]
        error = fifth / np.sqrt(blend + _TINY)
        return np.where(blend < np.inf, error, np.inf)  # an overflow would make a wild step look flawless

    def early_exits(self, has_finished: np.ndarray) -> dict[int, _EarlyExit]:
        """Return the members that cannot go on in this batch, each with the reason."""
        if self.orbits.left_the_field.any():
            return dict.fromkeys(_members(self.orbits.left_the_field), _EarlyExit.LEFT_THE_FIELD)
        if current().spent:
            return dict.fromkeys(_members(~has_finished), _EarlyExit.OUT_OF_TIME)
        if self.steps > self.flow.max_steps + len(self.grid):
            return dict.fromkeys(_members(~has_finished), _EarlyExit.STALLED)
        if self.steps % _STEPS_BETWEEN_CHECKS == 0:
            return self._check_pace(has_finished)
        return {}

    def _check_pace(self, has_finished: np.ndarray) -> dict[int, _EarlyExit]:
        """Return the members that are stiff or hopelessly slow, judged by their steps since the last check."""
        orbits = self.orbits
        steps_taken = self.steps - self._steps_at_check  # more than usual if another exit took a check's turn
        self._steps_at_check = self.steps
        pace = (orbits.t - orbits.t_at_check) / steps_taken
        points_passed = orbits.next_point - orbits.point_at_check
        orbits.t_at_check = orbits.t.copy()
        orbits.point_at_check = orbits.next_point.copy()

        steps_left = (self.grid[-1] - orbits.t) / pace
        is_held_by_grid = points_passed >= steps_taken / _SLOW_STEPS_PER_POINT
        is_slow = (steps_left > _SLOW_STEPS_LEFT) & ~is_held_by_grid & ~has_finished
        is_hopeless = is_slow & (steps_left > _HOPELESS_STEPS_LEFT)
        orbits.hopeless_checks = np.where(is_hopeless, orbits.hopeless_checks + 1, 0)

        exits = {}
        for member in _members(is_slow):
            # λ is the largest modulus of the Jacobian's eigenvalues. The method is stable up to about h λ = 6, and
            # following a mode accurately takes h λ well below 1. So above 1, it is stability that limits the steps.
            fastest_rate = self.flow.fastest_rate_at(orbits.t[member], orbits.y[member])
            if pace[member] * fastest_rate > 1:
                exits[member] = _EarlyExit.STIFF
            elif orbits.hopeless_checks[member] > _HOPELESS_CHECKS:
                exits[member] = _EarlyExit.STALLED
        return exits


def _next_steps(error: np.ndarray, h: np.ndarray, wanted: np.ndarray, is_accepted: np.ndarray) -> np.ndarray:
    """Return the lengths (N,) of the next steps, about h error^(-1/8), after steps h with those relative errors.

    `wanted` are the lengths that these steps should have had. An easy step that the grid cut short says nothing
    against that length.
    """
    ideal_factor = _SAFETY * error ** (-1 / _ORDER)
    bounded_factor = np.minimum(np.maximum(ideal_factor, _LEAST_FACTOR), _GREATEST_FACTOR)
    factor = np.where(error < np.inf, bounded_factor, _LEAST_FACTOR)
    proposed = factor * h
    was_easy = is_accepted & (factor == _GREATEST_FACTOR)
    return np.where(was_easy, np.maximum(wanted, proposed), proposed)


def _members(is_chosen: np.ndarray) -> list[int]:
    return np.flatnonzero(is_chosen).tolist()
