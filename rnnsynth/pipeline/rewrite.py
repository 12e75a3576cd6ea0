"""Stage: the system as it is fitted. A rewrite that nobody asked for is kept only if it passes the audit."""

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
from rnnsynth.truth.build import build_problem, equations_of
from rnnsynth.truth.experiment import CORNERS, Experiment, guessed_scale
from rnnsynth.truth.problem import Problem

_WAVES, _TURNS = frozenset({"sin", "cos"}), 40  # each turn takes a plain network five units or more
_WIDTHS = (1e-5, 1e-6, 1e-7)  # of an argument's range, in turn. A stuck orbit creeps by that in each time scale
_LARGEST_WHOLE, _PIECE = 48, 16  # a memory above the first order is a chain of pieces, each up to the second
_ROUGH = 1e-9  # the solver's tolerance, for orbits that only show which rewrites are called for


def _with(problem: Problem, keys: Mapping[str, Any]) -> Problem:
    """With those keys of its spec, which only say how it is fitted. An empty one is left out."""
    return replace(
        problem, spec={key: value for key, value in {**problem.spec, **keys}.items() if value or key not in keys}
    )


def _visited(problem: Problem) -> tuple[np.ndarray, bool]:
    """The plain system's points (N, variables) along the spec's orbits and conditions, and whether all are whole."""
    system = plain_system(problem)
    times = np.linspace(0, problem.duration, TIMES)
    parts, are_whole = [], True
    for case in problem.cases:
        under = system.under(case)
        if problem.lags:  # which the plain system takes as 0
            experiment = Experiment(problem, case.treatment, problem.duration)
            orbits = experiment.once(case.starts, times, guessed_scale(case.starts), _ROUGH)
            points = np.concatenate([default_drive(under).points(times, states) for states in orbits.states])
            points, is_whole = points[np.isfinite(points).all(axis=1)], not any(orbits.failures)
        else:
            points, is_whole = visited_points(under)
        parts.append(points)
        are_whole &= is_whole
    return np.concatenate(parts), are_whole


def _error_of_rewrites(problem: Problem) -> float:
    system = rewritten(problem)
    return max(rewrite_error(system, case) for case in problem.cases)


def _smoothing_keys(problem: Problem, points: np.ndarray, share: float) -> dict[str, Any]:
    """For each corner, a power of ten of at most that share of its argument's range along the points. For an orbit
    that sticks at once, the range is what the argument changes by when every state doubles, or goes from 0 to 1."""
    equations = read_equations(equations_of(problem).declared, fold=False)
    arguments = corners(equations.undelayed_rates(), equations.scope)
    if not arguments:
        return {}
    known = problem.states + problem.named
    program = compile_program(arguments, equations.variables)
    times = np.arange(len(points)) / TIMES * problem.duration % problem.duration
    points = np.column_stack([points[:, : len(known)], times])
    with np.errstate(all="ignore"):
        values, doubled = np.nan_to_num(program(points)), program(np.where(points[:1] == 0, 1, 2 * points[:1]))[0]
    ranges = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), np.abs(doubled - values[0]))
    widths = [10.0 ** math.floor(math.log10(share * (each if 0 < each < np.inf else 1.0))) for each in ranges]
    names = dict(zip(equations.variables, [*known, TIME]))
    own = {as_text(argument, names): width for argument, width in zip(arguments, widths) if width < max(widths)}
    return {"smoothing": max(widths), "smoothing_of": own}


def _with_smoothing(problem: Problem, points: np.ndarray) -> Problem:
    """For an orbit that fails as the system is written. The widest smoothing that a narrower one does not change; or
    else the one that it changes least; or none, if the orbit fails all the same."""
    best, lowest = problem, np.inf
    for share in _WIDTHS:
        smooth = _with(problem, _smoothing_keys(problem, points, share))
        error = _error_of_rewrites(smooth)
        if error < lowest:
            best, lowest = smooth, error
        if not ALLOWED < error < np.inf:
            break
    return best


def _with_angles(problem: Problem, points: np.ndarray) -> Problem:
    """For the states that wind so far that no plain network could follow them, and whose range nobody has set."""
    system = plain_system(problem)
    far = np.isnan(system.ranges[: system.size, 0]) & (np.ptp(points[:, : system.size], axis=0) > 2 * np.pi * _TURNS)
    angles = [system.states[at] for at in np.flatnonzero(far).tolist() if is_periodic(system, at, points)]
    if not angles:
        return problem
    with suppress(InputError):  # as when an event resets such a state
        wound = build_problem({**problem.spec, "angles": angles}, problem.place)
        if _error_of_rewrites(wound) <= ALLOWED:
            return wound
    return problem


def _with_automatic_rewrites(problem: Problem) -> Problem:
    system, keys = plain_system(problem), problem.spec.keys()
    field = system.parts[0].field
    assert isinstance(field, SymbolicField)
    may_wind = field.values.uses(_WAVES) and not keys & {"angles", "logarithms", "forcing"}
    may_stick = field.values.uses(CORNERS) and "smoothing" not in keys
    if not (may_stick or "angles" in keys or (may_wind and np.isnan(system.ranges).any())):
        return problem
    points, are_whole = _visited(problem)
    with at_place(problem.place):
        for angle in problem.spec.get("angles", ()):
            require_periodic(system, system.states.index(normalize(angle)), points)
    if are_whole:
        return _with_angles(problem, points) if may_wind else problem
    return _with_smoothing(problem, points) if may_stick else problem


def _at_order(problem: Problem, order: int) -> Problem:
    """Once the order is chosen, `max_memory` has no more effect, and so is not kept."""
    piece = problem.spec.get("memory_piece", _PIECE if order > _LARGEST_WHOLE else None)
    return _with(problem, {"memory": order, "memory_piece": piece, "max_memory": None})


def _with_memory(problem: Problem, defaults: Mapping[str, Any]) -> Problem:
    problem = replace(problem, spec={**defaults, **problem.spec})
    order = problem.spec.get("memory") or memory_order(problem, lambda order: rewritten(_at_order(problem, order)))
    return _at_order(problem, order)


def as_fitted(problem: Problem, delay_defaults: Mapping[str, Any] | None = None) -> FittedSystem:
    """`delay_defaults` are keys for a spec with delays that lacks them."""
    if not problem.ode.symbolic:
        return plain_system(problem)
    with limited(LEAST_SECONDS, "the choice of rewrites"):
        problem = _with_automatic_rewrites(problem)
    if problem.lags:
        with limited(LEAST_SECONDS, "the choice of a delay's memory"), at_place(problem.place):
            problem = _with_memory(problem, delay_defaults or {})
    return rewritten(problem)


def from_spec(description: Description, place: str) -> FittedSystem:
    return as_fitted(build_problem(description, place))
