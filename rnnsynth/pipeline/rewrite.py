"""Stage: the system as it is fitted. A rewrite that nobody asked for is kept only if it passes the audit."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from rnnsynth.analysis.audit import audit_orbits, written_orbits
from rnnsynth.analysis.following import FOLLOWED
from rnnsynth.analysis.reference import reference_orbits
from rnnsynth.deadline import LEAST_SECONDS, current, limited
from rnnsynth.errors import InputError, at_place
from rnnsynth.expressions.compiler import compile_program
from rnnsynth.expressions.printing import as_text
from rnnsynth.expressions.syntax import normalize
from rnnsynth.simulation.runs import in_user_states, turning_rate
from rnnsynth.solvers.equations import scale_of_starts, true_orbits
from rnnsynth.systems.build import build_system
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.periodicity import is_periodic, require_periodic
from rnnsynth.systems.regions import Region
from rnnsynth.systems.rewrites.smoothing import corners
from rnnsynth.systems.rewriting import rewritten
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import Description
from rnnsynth.systems.system import System, default_drive
from rnnsynth.systems.values import at_values, spread_values
from rnnsynth.systems.written import Equations, as_written

_CORNERS = frozenset({"sign", "heaviside", "sqrt", "power"})
_WAVES, _TURNS = frozenset({"sin", "cos"}), 40  # each turn takes a plain network five units or more
_WIDTHS = (1e-5, 1e-6, 1e-7)  # of an argument's range, in turn. A stuck orbit creeps by that in each time scale
_ALLOWED = FOLLOWED / 3  # the audit's error for a rewrite alone, which leaves the rest to the network
_ORDERS = (3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)  # of a delay's memory, in turn
_EXACT_MEMORY = 1e-7  # an error of the memory alone that no fit would notice
_QUICK_POWER = 4  # of the order. The error falls as its square where the orbit has a corner, and far faster if not
_LEAST_ORDER = 8  # without a tolerance. Below it the errors follow no rule yet
_NOISY_ORDER = 32  # the least with noise, whose quick part a memory loses as order^(-3/2)
_TIMES, _ROUGH = 2001, 1e-9  # of the orbits that show which rewrites are called for


def _orbits(system: System) -> tuple[np.ndarray, bool]:
    """The points (N, variables) that the spec's orbits reach, and whether all of those are whole."""
    times, scale, drive = np.linspace(0, system.duration, _TIMES), scale_of_starts(system), default_drive(system)
    found = written_orbits(as_written(system) if system.lags else system, times, scale, _ROUGH)[0]
    points = np.concatenate([drive.points(times, states) for states in found.states])
    return points[np.isfinite(points).all(axis=1)], not any(found.failures)


def _with(system: System, keys: dict[str, Any]) -> System:
    return build_system({**system.spec, **keys}, system.place)


def _error_of_rewrites(system: System, values: Mapping[str, float] | None = None) -> float:
    """The audit's error for the rewritten system itself, before any network is fitted to it.
    `values` are those of varied parameters."""
    fitted, written = (at_values(each, values or {}) for each in (rewritten(system), as_written(system)))
    (points, whole), n, drive = _orbits(fitted), fitted.size, default_drive(fitted)
    if not whole:
        return np.inf
    half = np.ptp(fitted.coordinates.with_memory_box(np.column_stack([points.min(axis=0), points.max(axis=0)])), axis=1)
    half = np.where(half > 0, half, 1.0)
    if not (schedule := reference_orbits(fitted, Region(points[0] - half, points[0] + half))):
        return np.inf

    def solve(starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        return true_orbits(fitted, drive, starts, times, half[:n]).states

    follow = partial(
        in_user_states, fitted.coordinates, drive, solve, turning_rate(fitted.coordinates, fitted.field(points))
    )
    return audit_orbits(written, follow, schedule, dict(zip(fitted.states, 2 * half)), FOLLOWED).error


def _smoothing_keys(system: System, points: np.ndarray, share: float) -> dict[str, Any]:
    """For each corner, a power of ten of at most that share of its argument's range along the points. For an orbit
    that sticks at once, the range is what the argument changes by when every state doubles, or goes from 0 to 1."""
    equations, known = Equations.of(system, fold=False), system.size + len(system.coordinates.named)
    if not (arguments := corners(equations.rates, equations.scope)):
        return {}
    program = compile_program(arguments, equations.variables)
    points = np.column_stack([points[:, :known], np.arange(len(points)) / _TIMES * system.duration % system.duration])
    with np.errstate(all="ignore"):
        values, doubled = np.nan_to_num(program(points)), program(np.where(points[:1] == 0, 1, 2 * points[:1]))[0]
    ranges = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), np.abs(doubled - values[0]))
    widths = [10.0 ** math.floor(math.log10(share * (each if 0 < each < np.inf else 1.0))) for each in ranges]
    names = dict(zip(equations.variables, [*system.variables[:known], TIME]))
    own = {as_text(argument, names): width for argument, width in zip(arguments, widths) if width < max(widths)}
    return {"smoothing": max(widths), "smoothing_of": own}


def _with_smoothing(system: System, points: np.ndarray) -> System:
    """For an orbit that fails as the system is written. The widest smoothing that a narrower one does not change; or
    else the one that it changes least; or none, if the orbit fails all the same."""
    best, lowest = system, np.inf
    for share in _WIDTHS:
        smooth = _with(system, _smoothing_keys(system, points, share))
        if (error := _error_of_rewrites(smooth)) < lowest:
            best, lowest = smooth, error
        if not _ALLOWED < error < np.inf:
            break
    return best


def _with_angles(system: System, points: np.ndarray) -> System:
    """For the states that wind so far that no plain network could follow them, and whose range nobody has set."""
    far = np.isnan(system.ranges[: system.size, 0]) & (np.ptp(points[:, : system.size], axis=0) > 2 * np.pi * _TURNS)
    angles = [system.states[at] for at in np.flatnonzero(far).tolist() if is_periodic(system, at, points)]
    with suppress(InputError):  # as when an event resets such a state
        if angles and _error_of_rewrites(wound := _with(system, {"angles": angles})) <= _ALLOWED:
            return wound
    return system


def _with_memory(system: System) -> System:
    """The lowest order that is as good as a fit can be. A smooth orbit reaches that soon, but one with a corner or a
    jump gains little from each further order. The search then ends once the memory leaves the network enough room.
    `memory_tolerance` replaces both goals."""
    errors, cases = dict[int, float](), [{}, *spread_values(system, 2)]
    tolerance = system.spec.get("memory_tolerance")
    least = 0 if tolerance else _NOISY_ORDER if system.noise else _LEAST_ORDER
    for lower, order in pairwise((0, *(each for each in _ORDERS if each >= least))):
        errors[order] = max(_error_of_rewrites(_with(system, {"memory": order}), values) for values in cases)
        slow = errors[order] * (order / lower) ** _QUICK_POWER > errors[lower] if lower else bool(system.noise)
        if errors[order] <= (tolerance or (_ALLOWED if slow else _EXACT_MEMORY)) or current().missed:
            break
    return _with(system, {"memory": min(errors, key=errors.__getitem__)})


def _with_automatic_rewrites(system: System) -> System:
    field, keys = system.parts[0].field, system.spec.keys()
    assert isinstance(field, SymbolicField)
    may_wind = field.values.uses(_WAVES) and not keys & {"angles", "logarithms", "forcing"}
    may_stick = field.values.uses(_CORNERS) and "smoothing" not in keys
    if not (may_stick or "angles" in keys or (may_wind and np.isnan(system.ranges).any())):
        return system
    points, whole = _orbits(system)
    with at_place(system.place):
        for angle in system.spec.get("angles", ()):
            require_periodic(system, system.states.index(normalize(angle)), points)
    if whole:
        return _with_angles(system, points) if may_wind else system
    return _with_smoothing(system, points) if may_stick else system


def as_fitted(system: System) -> System:
    if not system.symbolic:
        return system
    with limited(LEAST_SECONDS):
        system = _with_automatic_rewrites(system)
    with limited(LEAST_SECONDS), at_place(system.place):
        system = _with_memory(system) if system.lags and "memory" not in system.spec else system
    fitted = rewritten(system)
    changed = fitted.rewrites or fitted.additive.any() or fitted.coupling.any()
    return replace(fitted, written=as_written(system)) if changed else fitted


def from_spec(description: Description, place: str) -> System:
    return as_fitted(build_system(description, place))
