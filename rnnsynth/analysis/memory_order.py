"""The order of the memory that stands in for a system's delays. It is chosen on true orbits, before any fit."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np

from rnnsynth.analysis.rewrite_errors import FittedRun, box_around, rewrite_error, visited_points
from rnnsynth.analysis.trials import Trial, TrialSource, trial_errors
from rnnsynth.fitted.draws import drawn_cases
from rnnsynth.fitted.memories import latent_count
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.fitted.values import judged_cases
from rnnsynth.limits import MAX_STATES
from rnnsynth.meter import current
from rnnsynth.settings import FOLLOWED, MAX_MEMORY
from rnnsynth.simulation.checking.yardstick import Yardstick
from rnnsynth.simulation.runs import turning_rate
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.truth.problem import Problem

ALLOWED = FOLLOWED / 3  # the error of a rewrite alone, which leaves the rest to the network
_ORDERS = (3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # in turn
_EXACT = 1e-7  # an error of the memory alone that no fit would notice
_QUICK_POWER = 4  # of the order. The error falls as its square where the orbit has a corner, and far faster if not
_LEAST_ORDER = 8  # without a tolerance. Below it the errors follow no rule yet
_NOISY_ORDER = 32  # the least with noise, whose quick part a memory loses as order^(-3/2)
_TRIALS = 6  # with the spec's history, and as many again with drawn ones
# After a jump, the error falls only as 1 / order. These goals for the trials are tried in turn, the last for that case.
_GOAL, _AFTER_A_JUMP = 0.5 * FOLLOWED, 0.008
_LAGS, _LEAST_SHARE = 10, 0.1  # a trial lasts that many of the longest lag, but at least this share of the duration
_MOST_WORK = 6e8  # that trials may ask for, which is about a second for each orbit of the spec
_TOLERANCE = 1e-8  # of the solver, in the trials

AtOrder = Callable[[int], FittedSystem]


def _for_the_spec(problem: Problem, at_order: AtOrder, orders: list[int]) -> int:
    """The lowest order that is as good as a fit can be. A smooth orbit reaches that soon, but one with a corner or a
    jump gains little from each further order. The search then ends once the memory leaves the network enough room.
    `memory_tolerance` replaces both goals."""
    tolerance = problem.spec.get("memory_tolerance")
    errors: dict[int, float] = {}
    for lower, order in pairwise((0, *orders)):
        system = at_order(order)
        errors[order] = max(rewrite_error(system, case) for _, case in judged_cases(system, values=2))
        if lower:
            gains_little = errors[order] * (order / lower) ** _QUICK_POWER > errors[lower]
        else:
            gains_little = bool(problem.ode.noise)
        if errors[order] <= (tolerance or (ALLOWED if gains_little else _EXACT)) or current().spent:
            break
    return min(errors, key=errors.__getitem__)


def _declared_box(system: FittedSystem, points: np.ndarray) -> Region:
    """The spec's ranges, and for a variable without one that along the points."""
    visited = box_around(system, points)
    limits = np.where(np.isnan(system.ranges), np.column_stack([visited.low, visited.high]), system.ranges)
    return Region(*system.coordinates.with_latent_box(limits).T)


class _Trials:
    """Drawn trials within the declared ranges, and the error that a memory of each order leaves in them."""

    def __init__(self, system: FittedSystem, points: np.ndarray, at_order: AtOrder) -> None:
        """`system` is at any order, and `points` are those of its orbits."""
        problem, box = system.problem, _declared_box(system, points)
        self.at_order, self.errors = at_order, dict[tuple[int, Trial], float]()
        self.limits = np.column_stack([box.low, box.high])[system.coordinates.fitted]
        self.turning = turning_rate(system.coordinates, system.field(points))
        longest = max(each.lag for each in problem.lags)
        duration = min(problem.duration, max(_LAGS * longest, _LEAST_SHARE * problem.duration))
        yardstick = Yardstick.of_region(problem, system.coordinates, box, None)
        rng = random_stream(0, "memory trials")

        def drawn(own_history: bool) -> list[Trial]:
            cases = drawn_cases(system, box, duration, rng, own_history)
            return TrialSource(system, box, yardstick, cases, duration).draw(_TRIALS)

        self.with_own_history = drawn(own_history=True)
        self.with_any_history = drawn(own_history=False) + self.with_own_history

    def error(self, order: int, trial: Trial) -> float:
        if (order, trial) not in self.errors:
            system = self.at_order(order)
            limits = np.full((len(system.variables), 2), np.nan)
            limits[system.coordinates.fitted] = self.limits
            box = Region(*system.coordinates.with_latent_box(limits).T)
            run = FittedRun(system, trial.case.treatment, box, self.turning, _TOLERANCE)
            self.errors[order, trial] = trial_errors([trial], run)[0]
        return self.errors[order, trial]

    def lowest_order(self, trials: list[Trial], goal: float, orders: list[int]) -> int | None:
        """That which serves all those trials. None if even the highest does not."""
        waiting = list(trials)
        for order in orders:
            # A trial that one order serves, the higher ones serve too. So each order goes on where the last one failed.
            while waiting and self.error(order, waiting[0]) <= goal:
                waiting.pop(0)
            if not waiting or current().spent:
                return order
            if self.error(orders[-1], waiting[0]) > goal:
                break
        return None


def _for_trials(problem: Problem, at_order: AtOrder, orders: list[int]) -> int:
    """The lowest of the orders that meets the most demanding goal which any of them can meet."""
    first = at_order(orders[0])
    points, are_whole = visited_points(first)
    if len(orders) == 1 or not are_whole:
        return orders[0]
    trials, tolerance = _Trials(first, points, at_order), problem.spec.get("memory_tolerance")
    goals = [(trials.with_any_history, tolerance or _GOAL), (trials.with_own_history, tolerance or _GOAL)]
    if not tolerance:
        goals.append((trials.with_own_history, _AFTER_A_JUMP))
    for chosen, goal in goals:
        if order := trials.lowest_order(chosen, goal, orders):
            return order
    return orders[-1]


def _orbit_work(system: FittedSystem) -> float:
    """In proportion to a solver's work on one orbit: the quickest memory's steps, times the terms of all."""
    memories = [block.memory for block in system.coordinates.latent]
    terms = [memory.order**2 / memory.pieces for memory in memories]
    return system.duration * max(count / memory.lag for count, memory in zip(terms, memories)) * sum(terms)


def memory_order(problem: Problem, at_order: AtOrder) -> int:
    """The spec's own orbits set the least order. Drawn trials may raise it, up to `max_memory` latent states."""
    at_order = cache(at_order)
    if problem.spec.get("memory_tolerance"):
        least = 0
    else:
        least = _NOISY_ORDER if problem.ode.noise else _LEAST_ORDER
    possible = [order for order in _ORDERS if len(problem.states) + latent_count(problem, order) <= MAX_STATES] or [1]
    order = _for_the_spec(problem, at_order, [each for each in possible if each >= least] or possible[-1:])
    half_the_width = problem.spec.get("hidden_units", np.inf) / 2
    most = problem.spec.get("max_memory", min(half_the_width, MAX_MEMORY))
    higher = [each for each in possible if each > order and latent_count(problem, each) <= most]
    higher = [each for each in higher if _orbit_work(at_order(each)) <= _MOST_WORK]
    return _for_trials(problem, at_order, [order, *higher])
