"""The explicit method DOP853 in NumPy, on many orbits at once, for fields that have no compiled form.

The loop is our own because each orbit of a batch needs its own step size and its own verdict, and because compensated
sums keep rounding from piling up in the hidden units. Steps land on the output times, so nothing is interpolated. An
orbit that turns out stiff is handed to LSODA.
"""

import numpy as np

from rnnsynth.meter import current
from rnnsynth.progress import Progress
from rnnsynth.solvers import lsoda
from rnnsynth.solvers.flow import (
    LEFT_THE_FIELD,
    SECONDS_PER_NUMPY_RATE,
    SECONDS_PER_NUMPY_VALUE,
    STALLED,
    Flow,
    Observer,
    Solution,
    spectral_radius,
)
from rnnsynth.solvers.tableau import ESTIMATES, MATRIX, NODES, STAGES

# Rounding shows in the error estimate at any step size. Unless far more is allowed, the steps shrink without end.
_NOISE_ROOM = 20
_CHECK_EVERY = 500  # steps between looks at an orbit's pace
_HOPELESS_STEPS = 2e7  # hours of work
_BATCH_VALUES = 32_000  # states integrated side by side: the stages of this many stay in the processor's cache
_WEIGHTS = MATRIX[STAGES, :STAGES]
_STAGES = [np.append(1, MATRIX[stage, :stage]) for stage in range(STAGES)]


def solve(flow: Flow, starts: np.ndarray, times: np.ndarray, tolerance: float, observe: Observer) -> Solution:
    stops = np.asarray(flow.stops, dtype=float)
    grid = np.union1d(times, stops[(stops > times[0]) & (stops < times[-1])])
    slots = np.where(np.isin(grid, times), np.searchsorted(times, grid), len(times))  # the last slot is a bin
    first = observe(starts)
    record = np.full((len(starts), len(times) + 1, first.shape[1]), np.nan)
    record[:, 0] = first
    failures: list[str | None] = [None] * len(starts)
    progress, stiff, ends = Progress("integrating"), False, np.full(starts.shape, np.nan)
    size = max(1, _BATCH_VALUES // starts.shape[1])
    with np.errstate(all="ignore"):
        for begin in range(0, len(starts), size):
            batch = _Batch(flow, starts[begin : begin + size], begin, grid, tolerance)
            while len(batch.orbit):
                arrived = batch.step()
                if arrived.any():
                    record[batch.orbit[arrived], slots[batch.goal[arrived]]] = observe(batch.y[arrived])
                    batch.goal += arrived
                leaving = batch.goal == len(grid)
                ends[batch.orbit[leaving]] = batch.y[leaving]
                for row, verdict in batch.verdicts(leaving):
                    orbit, goal, leaving[row] = batch.orbit[row], batch.goal[row], True
                    if verdict == "stiff":
                        stiff = True
                        states, failures[orbit] = lsoda.follow(flow, batch.t[row], batch.y[row], grid[goal:], tolerance)
                        record[orbit, slots[goal : goal + len(states)]] = observe(states)
                        ends[orbit] = np.nan if failures[orbit] else states[-1]
                    else:
                        failures[orbit] = f"{verdict} at t = {batch.t[row]:.6g}"
                if batch.steps % 100 == 0:
                    progress.update((begin + min(size, len(starts)) * batch.goal.mean() / len(grid)) / len(starts))
                if leaving.any():
                    batch.keep(~leaving)
    return Solution(record[:, :-1], failures, stiff, ends=ends)


class _Batch:
    """Orbits that step side by side, each at its own time."""

    def __init__(self, flow: Flow, starts: np.ndarray, first: int, grid: np.ndarray, tolerance: float) -> None:
        self.flow, self.grid, self.tolerance, self.steps = flow, grid, tolerance, 0
        count = len(starts)
        self.orbit = first + np.arange(count)
        self.t, self.y, self.carry = np.full(count, grid[0]), starts.astype(float), np.zeros(starts.shape)
        self.h = np.full(count, (grid[1] - grid[0]) / 4)
        self.goal = np.ones(count, dtype=int)
        self.checked_t, self.checked_goal = self.t.copy(), self.goal.copy()
        self.slow_checks = np.zeros(count, dtype=int)
        self.broken = np.zeros(count, dtype=bool)
        self.workspace = np.empty((1 + len(_WEIGHTS)) * starts.size)
        self.limit = flow.limits(self.y)

    def keep(self, rows: np.ndarray) -> None:
        for name in ("orbit", "t", "y", "carry", "h", "goal", "checked_t", "checked_goal", "slow_checks", "limit"):
            setattr(self, name, getattr(self, name)[rows])

    def step(self) -> np.ndarray:
        """Try one step for every orbit. Returns which of them reached their next grid time."""
        rate, t, y = self.flow.rate, self.t, self.y
        target = self.grid[self.goal]
        smallest = 8 * np.spacing(np.abs(target))
        # Equal steps to the next grid time, so that the last is no sliver.
        pieces = np.ceil((target - t) / np.maximum(self.h, smallest))
        next_t = np.where(pieces <= 1, target, t + (target - t) / pieces)
        h = next_t - t
        column = h[:, None]
        # The state, then each stage's slope times the step, so that one product gives the next stage's point.
        flat = self.workspace[: (1 + len(_WEIGHTS)) * y.size].reshape(-1, y.size)
        moves, clocks = flat.reshape(-1, *y.shape), t + NODES[: len(_WEIGHTS), None] * h
        moves[0] = y
        for stage, weights in enumerate(_STAGES, 1):
            trial = (weights @ flat[:stage]).reshape(y.shape)
            np.multiply(rate(clocks[stage - 1], trial), column, out=moves[stage])
        change = (_WEIGHTS @ flat[1:]).reshape(y.shape) + self.carry
        moved = y + change
        # The relative term is capped, so that a state far from zero is still followed on the scale of its range.
        allowed = self.tolerance * self.flow.scale + min(self.tolerance, 1e-15) * np.abs(y)
        allowed += _NOISE_ROOM * column * self.flow.noise
        estimates = (ESTIMATES @ flat[1:]).reshape(2, *y.shape) / allowed
        fifth, third = np.einsum("kij,kij->ki", estimates, estimates)
        blend = (fifth + 0.01 * third) * y.shape[1]
        error = np.where(blend < np.inf, fifth / np.sqrt(blend + 1e-300), np.inf)  # an overflow is no small error
        finite = error < np.inf
        # A jump in an input can only be crossed by a smallest step.
        forced = h <= 2 * smallest
        accepted = (error <= 1) | (forced & finite)
        self.broken = (forced & ~finite) | (accepted & (np.abs(moved) > self.limit).any(axis=1))
        factor = np.where(finite, np.minimum(np.maximum(0.9 * error**-0.125, 0.2), 6.0), 0.2)
        self.h = np.where(accepted & (factor == 6.0), np.maximum(self.h, 6 * h), factor * h)
        if accepted.all():
            self.t, self.y, self.carry = next_t, moved, change - (moved - y)
        else:
            self.carry[accepted] = (change - (moved - y))[accepted]
            self.t[accepted], self.y[accepted] = next_t[accepted], moved[accepted]
        self.steps += 1
        current().add(len(_STAGES) * (SECONDS_PER_NUMPY_RATE + SECONDS_PER_NUMPY_VALUE * y.size))
        return accepted & (pieces <= 1)

    def verdicts(self, finished: np.ndarray) -> list[tuple[int, str]]:
        """The rows that cannot go on like this, each with the reason."""
        if self.broken.any():
            return [(row, LEFT_THE_FIELD) for row in np.flatnonzero(self.broken).tolist()]
        if current().spent:
            return [(row, current().complaint) for row in np.flatnonzero(~finished).tolist()]
        if self.steps > self.flow.max_steps + len(self.grid):
            return [(row, STALLED) for row in np.flatnonzero(~finished).tolist()]
        if self.steps % _CHECK_EVERY:
            return []
        pace = (self.t - self.checked_t) / _CHECK_EVERY
        steps_left = (self.grid[-1] - self.t) / pace
        slow = (steps_left > 10_000) & (self.goal - self.checked_goal < _CHECK_EVERY / 3) & ~finished
        self.checked_t, self.checked_goal = self.t.copy(), self.goal.copy()
        self.slow_checks = np.where(slow & (steps_left > _HOPELESS_STEPS), self.slow_checks + 1, 0)
        found = []
        for row in np.flatnonzero(slow).tolist():
            # Steps that accuracy limits are several times shorter than the fastest time scale.
            if pace[row] * self._fastest_rate(self.t[row], self.y[row]) > 1:
                found.append((row, "stiff"))
            elif self.slow_checks[row] > 20:
                found.append((row, STALLED))
        return found

    def _fastest_rate(self, t: float, y: np.ndarray) -> float:
        if self.flow.fastest_rate:
            return self.flow.fastest_rate(t, y)
        return spectral_radius(self.flow.jacobian(t, y)) if self.flow.jacobian else 0.0
