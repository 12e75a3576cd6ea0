"""Stage: the system as it is fitted. A rewrite that nobody asked for is kept only if it passes the audit.

Three things are chosen here, each by setting keys of the problem's spec. A state that winds far becomes an angle.
Corners on which an orbit sticks are smoothed. A delay gets a memory of an order that is high enough.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rnnsynth.analysis.memory_order import ALLOWED, memory_order
from rnnsynth.analysis.rewrite_errors import TIMES, rewrite_error, visited_points
from rnnsynth.errors import InputError, at_place
from rnnsynth.expressions.compiler import compile_program
from rnnsynth.expressions.printing import as_text
from rnnsynth.expressions.program import Program
from rnnsynth.expressions.syntax import normalize
from rnnsynth.fitted.lowering import plain_system
from rnnsynth.fitted.periodicity import is_periodic, require_periodic
from rnnsynth.fitted.rewrites.smoothing import corners
from rnnsynth.fitted.rewriting import rewritten
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.meter import LEAST_SECONDS, limited
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.parsing import read_equations
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import Description
from rnnsynth.systems.treatments import Case
from rnnsynth.truth.build import build_problem, equations_of
from rnnsynth.truth.experiment import CORNERS, Experiment, guessed_scale
from rnnsynth.truth.problem import Problem

_ROUGH_TOLERANCE = 1e-9  # of the solver, for orbits that only show which rewrites are called for

_PERIODIC_FUNCTIONS = frozenset({"sin", "cos"})
_MOST_PLAIN_TURNS = 40  # of a state that does not become an angle. Each turn takes a plain network five units or more

# The widths of a smoothing that are tried in turn, as shares of an argument's range. A stuck orbit creeps by that share
# in each time scale.
_SMOOTHING_SHARES = (1e-5, 1e-6, 1e-7)

_LARGEST_WHOLE_ORDER = 48  # a memory of a higher order is a chain of pieces
_PIECE_ORDER = 16  # at most, of each such piece


def from_spec(description: Description, place: str) -> FittedSystem:
    return as_fitted(build_problem(description, place))


def as_fitted(problem: Problem, delay_defaults: Mapping[str, Any] | None = None) -> FittedSystem:
    """Return the problem as it is fitted. `delay_defaults` are keys for a spec with delays that lacks them."""
    if not problem.ode.symbolic:
        return plain_system(problem)
    with limited(LEAST_SECONDS, "the choice of rewrites"):
        problem = _with_automatic_rewrites(problem)
    if problem.lags:
        with limited(LEAST_SECONDS, "the choice of a delay's memory"), at_place(problem.place):
            problem = _with_memory(problem, delay_defaults or {})
    return rewritten(problem)


def _with_keys(problem: Problem, keys: Mapping[str, Any]) -> Problem:
    """Return the problem with those keys of its spec, which only say how it is fitted. An empty one is removed."""
    spec = {**problem.spec, **keys}
    for key, value in keys.items():
        if not value:
            del spec[key]
    return replace(problem, spec=spec)


def _with_automatic_rewrites(problem: Problem) -> Problem:
    """Return the problem with any angles or smoothing that its orbits call for. The user's angles are checked too."""
    system = plain_system(problem)
    field = system.parts[0].field
    assert isinstance(field, SymbolicField)
    keys = problem.spec.keys()
    may_wind = field.values.uses(_PERIODIC_FUNCTIONS) and not keys & {"angles", "logarithms", "forcing"}
    may_stick = field.values.uses(CORNERS) and "smoothing" not in keys
    has_open_range = np.isnan(system.ranges).any()
    needs_orbits = may_stick or "angles" in keys or (may_wind and has_open_range)
    if not needs_orbits:
        return problem

    points, all_complete = _visited(problem)
    with at_place(problem.place):
        for angle in problem.spec.get("angles", ()):
            require_periodic(system, system.states.index(normalize(angle)), points)

    if all_complete and may_wind:
        return _with_angles(problem, points)
    if not all_complete and may_stick:
        return _with_smoothing(problem, points)
    return problem


def _visited(problem: Problem) -> tuple[np.ndarray, bool]:
    """Return the plain system's points (N, variables) along the orbits of all cases, and whether none has failed."""
    system = plain_system(problem)
    all_points = []
    all_complete = True
    for case in problem.cases:
        variant = system.under(case)
        if problem.lags:  # which the plain system takes as 0
            points, is_complete = _visited_with_delays(problem, variant, case)
        else:
            points, is_complete = visited_points(variant)
        all_points.append(points)
        all_complete = all_complete and is_complete
    return np.concatenate(all_points), all_complete


def _visited_with_delays(problem: Problem, variant: FittedSystem, case: Case) -> tuple[np.ndarray, bool]:
    """Return the same for one case, along the true orbits. `variant` is the plain system under that case."""
    times = np.linspace(0, problem.duration, TIMES)
    experiment = Experiment(problem, case.treatment, problem.duration)
    orbits = experiment.once(case.starts, times, guessed_scale(case.starts), _ROUGH_TOLERANCE)
    drive = default_drive(variant)
    points = np.concatenate([drive.points(times, states) for states in orbits.states])
    return points[np.isfinite(points).all(axis=1)], not any(orbits.failures)


def _error_of_rewrites(problem: Problem) -> float:
    """Return the audit's largest error for the rewritten equations, over all cases."""
    system = rewritten(problem)
    return max(rewrite_error(system, case) for case in problem.cases)


def _with_angles(problem: Problem, points: np.ndarray) -> Problem:
    """Make angles of the states that wind too far for a plain network, and whose range nobody has set."""
    system = plain_system(problem)
    has_open_range = np.isnan(system.ranges[: system.size, 0])
    goes_far = np.ptp(points[:, : system.size], axis=0) > 2 * np.pi * _MOST_PLAIN_TURNS
    candidates = np.flatnonzero(has_open_range & goes_far).tolist()
    angles = [system.states[column] for column in candidates if is_periodic(system, column, points)]
    if not angles:
        return problem

    with suppress(InputError):  # as when an event resets such a state
        with_angles = build_problem({**problem.spec, "angles": angles}, problem.place)
        if _error_of_rewrites(with_angles) <= ALLOWED:
            return with_angles
    return problem


def _with_smoothing(problem: Problem, points: np.ndarray) -> Problem:
    """Smooth the corners of a system whose orbit fails as it is written.

    The widest smoothing that passes the audit is taken, or else the one with the least error. None is taken if the
    orbit fails all the same.
    """
    best = problem
    lowest_error = np.inf
    for share in _SMOOTHING_SHARES:
        smoothed = _with_keys(problem, _smoothing_keys(problem, points, share))
        error = _error_of_rewrites(smoothed)
        if error < lowest_error:
            best = smoothed
            lowest_error = error
        narrower_may_help = ALLOWED < error < np.inf
        if not narrower_may_help:
            break
    return best


def _smoothing_keys(problem: Problem, points: np.ndarray, share: float) -> dict[str, Any]:
    """Return the keys that smooth each corner over a power of ten of at most that share of its argument's range."""
    equations = read_equations(equations_of(problem).declared, fold=False)
    arguments = corners(equations.undelayed_rates(), equations.scope)
    if not arguments:
        return {}

    # The arguments are functions of the states, the named inputs and the time. Each orbit has TIMES points.
    variables = problem.states + problem.named
    times = np.arange(len(points)) / TIMES * problem.duration % problem.duration
    timed_points = np.column_stack([points[:, : len(variables)], times])
    ranges = _argument_ranges(compile_program(arguments, equations.variables), timed_points)
    widths = [_smoothing_width(argument_range, share) for argument_range in ranges]

    widest = max(widths)
    names = dict(zip(equations.variables, [*variables, TIME]))
    narrower = {as_text(argument, names): width for argument, width in zip(arguments, widths) if width < widest}
    return {"smoothing": widest, "smoothing_of": narrower}


def _argument_ranges(arguments: Program, points: np.ndarray) -> np.ndarray:
    """Return the range of each corner's argument along the points.

    An orbit that sticks at once shows none. The range is then what the argument changes by when every variable of the
    first point doubles, or goes from 0 to 1.
    """
    first_point = points[:1]
    with np.errstate(all="ignore"):
        values = np.nan_to_num(arguments(points))
        at_doubled_point = arguments(np.where(first_point == 0, 1, 2 * first_point))[0]
    ranges = np.ptp(values, axis=0)
    return np.where(ranges > 0, ranges, np.abs(at_doubled_point - values[0]))


def _smoothing_width(argument_range: float, share: float) -> float:
    if not 0 < argument_range < np.inf:
        argument_range = 1.0
    return 10.0 ** math.floor(math.log10(share * argument_range))


def _with_memory(problem: Problem, defaults: Mapping[str, Any]) -> Problem:
    """Return the problem with an order for its delays' memories: the spec's, or else one that is searched for."""
    problem = replace(problem, spec={**defaults, **problem.spec})

    def system_of_order(order: int) -> FittedSystem:
        return rewritten(_with_order(problem, order))

    order = problem.spec.get("memory") or memory_order(problem, system_of_order)
    return _with_order(problem, order)


def _with_order(problem: Problem, order: int) -> Problem:
    """Return the problem with memories of that order. `max_memory` then has no more effect, and so is not kept."""
    default_piece = _PIECE_ORDER if order > _LARGEST_WHOLE_ORDER else None
    piece = problem.spec.get("memory_piece", default_piece)
    return _with_keys(problem, {"memory": order, "memory_piece": piece, "max_memory": None})
