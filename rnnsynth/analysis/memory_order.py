"""The order of the memory that stands in for a system's delays. It is chosen on true orbits, before any fit.

A higher order is more exact, and needs more latent states. The choice has two steps:

1. The spec's own orbits set the least order.
2. Drawn trials may raise it, as far as the allowed number of latent states and the cost of an orbit permit.
"""

from collections.abc import Callable
from functools import cache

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

_ORDERS = (3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # which are tried in turn

# On the spec's orbits.
ALLOWED = FOLLOWED / 3  # the error of a rewrite alone, which leaves the rest to the network
_EXACT = 1e-7  # an error of the memory alone that no fit would notice
_QUICK_POWER = 4  # of the order. The error falls as its square where the orbit has a corner, and far faster if not
_LEAST_ORDER = 8  # without a tolerance. Below it the errors follow no rule yet
_NOISY_ORDER = 32  # the least with noise, whose quick part a memory loses as order^(-3/2)

# In the trials.
_TRIALS = 6  # with the spec's history, and as many again with drawn ones
_GOAL = 0.5 * FOLLOWED
_GOAL_AFTER_A_JUMP = 0.008  # for where that is out of reach. After a jump, the error falls only as 1 / order
_LAGS_PER_TRIAL = 10  # a trial lasts that many of the longest lag,
_LEAST_SHARE = 0.1  # but at least this share of the duration
_MOST_WORK = 6e8  # that trials may ask for, which is about a second for each orbit of the spec
_TOLERANCE = 1e-8  # of the solver

AtOrder = Callable[[int], FittedSystem]  # the problem, rewritten with memories of that order


def _order_for_the_spec(problem: Problem, at_order: AtOrder, orders: list[int]) -> int:
    """Return the lowest of the orders that is as good as a fit can be, or else the best that was tried.

    A smooth orbit reaches that soon, but one with a corner or a jump gains little from each further order. The search
    then ends once the memory leaves the network enough room. The spec's `memory_tolerance` replaces both goals.
    """
    tolerance = problem.spec.get("memory_tolerance")
    errors: dict[int, float] = {}
    previous = None
    for order in orders:
        system = at_order(order)
        errors[order] = max(rewrite_error(system, case) for _, case in judged_cases(system, values=2))

        if previous is None:
            gains_little = bool(problem.ode.noise)
        else:
            quick_gain = (order / previous) ** _QUICK_POWER
            gains_little = errors[order] * quick_gain > errors[previous]
        usual_goal = ALLOWED if gains_little else _EXACT
        if errors[order] <= (tolerance or usual_goal) or current().spent:
            break
        previous = order
    return min(errors, key=lambda order: errors[order])


def _with_latent_box(system: FittedSystem, limits: np.ndarray) -> Region:
    """Return the box with those limits (variables, 2), in which the latent states get theirs from their signals."""
    low, high = system.coordinates.with_latent_box(limits).T
    return Region(low, high)


def _declared_box(system: FittedSystem, points: np.ndarray) -> Region:
    """Return the spec's ranges, and for a variable that has none its range among the points."""
    visited = box_around(system, points)
    visited_limits = np.column_stack([visited.low, visited.high])
    return _with_latent_box(system, np.where(np.isnan(system.ranges), visited_limits, system.ranges))


def _trial_duration(problem: Problem) -> float:
    longest_lag = max(delayed.lag for delayed in problem.lags)
    wanted = max(_LAGS_PER_TRIAL * longest_lag, _LEAST_SHARE * problem.duration)
    return min(problem.duration, wanted)


class _Trials:
    """Drawn trials within the declared ranges, and the error that a memory of each order leaves in them."""

    def __init__(self, system: FittedSystem, points: np.ndarray, at_order: AtOrder) -> None:
        """Draw the trials. The system is at any order, and the points are those of its orbits."""
        box = _declared_box(system, points)
        self.at_order = at_order
        self.limits = np.column_stack([box.low, box.high])[system.coordinates.fitted]  # which no order changes
        self.turning = turning_rate(system.coordinates, system.field(points))
        self._errors: dict[tuple[int, Trial], float] = {}

        duration = _trial_duration(system.problem)
        yardstick = Yardstick.of_region(system.problem, system.coordinates, box, None)
        rng = random_stream(0, "memory trials")

        def drawn(own_history: bool) -> list[Trial]:
            cases = drawn_cases(system, box, duration, rng, own_history)
            source = TrialSource(system=system, region=box, yardstick=yardstick, cases=cases, duration=duration)
            return source.draw(_TRIALS)

        self.with_own_history = drawn(own_history=True)
        self.with_any_history = drawn(own_history=False) + self.with_own_history

    def error(self, order: int, trial: Trial) -> float:
        """Return the error of the fitted system at that order. It is computed only once."""
        if (order, trial) not in self._errors:
            system = self.at_order(order)
            limits = np.full((len(system.variables), 2), np.nan)
            limits[system.coordinates.fitted] = self.limits
            box = _with_latent_box(system, limits)
            run = FittedRun(system, trial.case.treatment, box, self.turning, _TOLERANCE)
            self._errors[order, trial] = trial_errors([trial], run)[0]
        return self._errors[order, trial]

    def lowest_order(self, trials: list[Trial], goal: float, orders: list[int]) -> int | None:
        """Return the lowest order that meets the goal in all those trials, or None if even the highest does not."""
        waiting = list(trials)
        for order in orders:
            # A trial that one order serves, the higher ones serve too. So each order goes on where the last one failed.
            while waiting and self.error(order, waiting[0]) <= goal:
                waiting.pop(0)
            if not waiting or current().spent:
                return order
            if self.error(orders[-1], waiting[0]) > goal:
                return None
        return None


def _order_for_trials(problem: Problem, at_order: AtOrder, orders: list[int]) -> int:
    """Return the lowest of the orders that meets the most demanding goal which any can meet, or else the highest."""
    lowest = at_order(orders[0])
    points, orbits_last = visited_points(lowest)
    if len(orders) == 1 or not orbits_last:
        return orders[0]

    trials = _Trials(lowest, points, at_order)
    tolerance = problem.spec.get("memory_tolerance")
    usual_goal = tolerance or _GOAL
    demands = [(trials.with_any_history, usual_goal), (trials.with_own_history, usual_goal)]
    if not tolerance:
        demands.append((trials.with_own_history, _GOAL_AFTER_A_JUMP))

    for judged_trials, goal in demands:
        order = trials.lowest_order(judged_trials, goal, orders)
        if order is not None:
            return order
    return orders[-1]


def _orbit_work(system: FittedSystem) -> float:
    """Return a number in proportion to a solver's work on one orbit.

    That is the steps which the quickest memory needs, times the terms of all memories.
    """
    memories = [block.memory for block in system.coordinates.latent]
    term_counts = [memory.order**2 / memory.pieces for memory in memories]
    quickest_rate = max(count / memory.lag for count, memory in zip(term_counts, memories))
    return system.duration * quickest_rate * sum(term_counts)


def _least_order(problem: Problem) -> int:
    if problem.spec.get("memory_tolerance"):
        return 0
    if problem.ode.noise:
        return _NOISY_ORDER
    return _LEAST_ORDER


def _possible_orders(problem: Problem) -> list[int]:
    """Return the orders at which the fitted system does not have too many states, or else the order 1."""
    room = MAX_STATES - len(problem.states)
    return [order for order in _ORDERS if latent_count(problem, order) <= room] or [1]


def _most_latent_states(problem: Problem) -> float:
    """Return up to how many latent states the trials may raise the order."""
    half_the_width = problem.spec.get("hidden_units", np.inf) / 2
    return problem.spec.get("max_memory", min(half_the_width, MAX_MEMORY))


def memory_order(problem: Problem, at_order: AtOrder) -> int:
    """Return the order for all of the problem's memories."""
    at_order = cache(at_order)
    possible = _possible_orders(problem)
    least = _least_order(problem)
    high_enough = [order for order in possible if order >= least]
    for_the_spec = _order_for_the_spec(problem, at_order, high_enough or possible[-1:])

    orders = [for_the_spec]
    most_latent_states = _most_latent_states(problem)
    for order in possible:
        is_allowed = order > for_the_spec and latent_count(problem, order) <= most_latent_states
        if is_allowed and _orbit_work(at_order(order)) <= _MOST_WORK:
            orders.append(order)
    return _order_for_trials(problem, at_order, orders)
