"""Where a system goes: the orbits from which a domain is made when the spec gives none.

They are the spec's own orbits and those of its conditions; nearby ones, which fill in an attractor; noisy ones; ones
under other inputs; and ones at other values of the varied parameters. Each is kept as a path, which is an array
(K, variables) of its states and inputs.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.bifurcations.diagram import fixed_point_paths
from rnnsynth.errors import IntegrationError
from rnnsynth.fitted.orbits import noisy_orbits, resolved_orbits, scale_of_starts
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.fitted.values import at_values, spread_values
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.signals import Drive, Sampled

SOLVER_ERROR = 1e-7  # of the half range: how far the solver's error may take a state past zero

_TOLERANCE = 1e-9  # of the solver. It is loose, as these orbits only mark out a region
_FIRST_SCALE = 1e-2  # of the starts' size: the solver's scale for the states, until their ranges are known

# A variable stays put if its half range is below this share of its size, which is no more than rounding.
_STILL = 1e-11
_NEGLIGIBLE = 1e-200  # a size or a half range below this counts as zero
_STILL_HALF_RANGE = 0.1  # of its size, for a variable that stays put

_NEARBY_ORBITS = 8
_NUDGE = 1e-3  # of the half range: how far a nearby orbit starts from a visited state
_STRAYED = 1.6  # half ranges from the middle, beyond which a nearby orbit is not on the same attractor
_NOISY_TRIALS = 200  # with the margin, their box holds a few thousand more
_NOISE_STRIDE = 50  # only every so many visited points are handed to the noisy trials
_KNOTS = (2, 2, 12, 40)  # of each further signal. With two it is held, and with more it swings from end to end
_MOST_CORNERS = 16  # of the inputs' box. They are all of them for up to four inputs
_VALUES = 21  # of a varied parameter. They are a twentieth of its range apart, so that tubes around their orbits meet


class PathExtent(NamedTuple):
    """The box that some paths fill."""

    middle: np.ndarray  # (variables,)
    half: np.ndarray  # (variables,): the half range, which is never zero


def extent_of(system: FittedSystem, paths: list[np.ndarray]) -> PathExtent:
    """Return the box of the paths. A variable that stays put gets a tenth of its size as its half range, or 1."""
    points = np.concatenate(paths)
    limits = np.column_stack([points.min(axis=0), points.max(axis=0)])
    low, high = system.coordinates.with_latent_box(limits).T
    middle = (high + low) / 2
    half = (high - low) / 2

    size = np.abs(middle)
    is_still = half <= np.maximum(_STILL * size, _NEGLIGIBLE)
    half_if_still = np.where(size > _NEGLIGIBLE, _STILL_HALF_RANGE * size, 1.0)
    return PathExtent(middle, np.where(is_still, half_if_still, half))


def _follow(
    system: FittedSystem, drive: Drive, starts: np.ndarray, scale: np.ndarray, required: bool
) -> list[np.ndarray]:
    """Return the path from each start. If they are `required`, an orbit that fails is an error."""
    times, solution = resolved_orbits(system, drive, starts, scale, _TOLERANCE)
    for start, failure in zip(starts, solution.failures):
        if failure and required:
            where = system.describe_point(start[: system.output_count])
            raise IntegrationError(
                f"{system.place}: the orbit from {where} {failure}, so no domain can be found. "
                "Shorten the duration, or give a domain."
            )
    return [drive.points(times, states) for states in solution.states]


def _paths_of_variant(system: FittedSystem, variant: FittedSystem, known: list[np.ndarray]) -> list[np.ndarray]:
    """Return the spec's orbits in a variant of the system. The `known` paths give the solver its scale."""
    scale = extent_of(system, known).half[: system.size]
    return _follow(variant, default_drive(variant), variant.starts(), scale, required=True)


def _nearby_paths(
    system: FittedSystem, drive: Drive, known: list[np.ndarray], extent: PathExtent, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return orbits that start just beside the `known` paths, and stay among them."""
    n = system.size
    half = extent.half[:n]
    visited = np.concatenate(known)[:, :n]
    starts = visited[rng.integers(len(visited), size=_NEARBY_ORBITS)]

    # A state that keeps its sign must not be moved across zero, and a latent state is not moved at all.
    keeps_sign = np.abs(extent.middle[:n]) >= (1 - SOLVER_ERROR) * half
    room = np.where(keeps_sign, np.minimum(np.abs(starts), half), half)
    nudges = _NUDGE * room * rng.standard_normal(starts.shape)
    is_output = np.arange(n) < system.output_count
    starts += nudges * is_output

    # An orbit that leaves is a transient carried on, and no part of what the user asked for.
    paths = _follow(system, drive, starts, half, required=False)
    return [path for path in paths if (np.abs(path - extent.middle) < _STRAYED * extent.half).all()]


def _with_inputs_together(
    system: FittedSystem, names: list[str], ends: np.ndarray, scale: np.ndarray
) -> list[np.ndarray]:
    """Return the first orbit with the named inputs all moving between the ends of their ranges.

    `ends` has an entry for each of some evenly spaced times: 0 for the lower end, and 1 for the upper one.
    """
    times = np.linspace(0, system.duration, len(ends))
    limits = dict(zip(system.coordinates.supplied, system.ranges[system.size :]))
    signals = {name: Sampled(times, limits[name][ends]) for name in names}
    drive = default_drive(system, signals)
    return _follow(system, drive, system.starts(drive)[:1], scale, required=True)


def _with_inputs_apart(
    system: FittedSystem, names: list[str], scale: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return orbits with inputs held at opposite ends of their ranges, which a difference of two inputs needs."""
    if len(names) < 2:
        return []
    if 2 ** len(names) <= _MOST_CORNERS:
        corners = np.array(list(itertools.product((0, 1), repeat=len(names))))
    else:
        corners = rng.integers(2, size=(_MOST_CORNERS, len(names)))

    limits = dict(zip(system.variables, system.ranges))
    paths = []
    for corner in corners:
        if corner.min() == corner.max():
            continue
        held = at_values(system, {name: limits[name][end] for name, end in zip(names, corner)})
        orbits = _follow(held, default_drive(held), held.starts()[:1], scale, required=False)
        paths += [path for path in orbits if np.isfinite(path).all()]
    return paths


def _over_varied_parameters(system: FittedSystem, known: list[np.ndarray]) -> list[np.ndarray]:
    """Return the spec's orbits at other values of the varied parameters, and the branches of fixed points there."""
    paths: list[np.ndarray] = []
    for values in spread_values(system, _VALUES):
        described = ", ".join(f"{name} = {value:g}" for name, value in values.items())
        variant = replace(at_values(system, values), place=f"{system.place} at {described}")
        paths += _paths_of_variant(system, variant, known + paths)

    middle, half = extent_of(system, known + paths)
    surroundings = Region(middle - _STRAYED * half, middle + _STRAYED * half)
    return paths + fixed_point_paths(system, surroundings)


def explored_paths(system: FittedSystem) -> list[np.ndarray]:
    """Return all the paths that a domain must hold. They do not depend on the user's seed."""
    rng = random_stream(0, "domain")
    drive = default_drive(system)
    paths = _follow(system, drive, system.starts(), scale_of_starts(system) * _FIRST_SCALE, required=True)
    for name, condition in system.conditions.items():
        variant = replace(condition, place=f"{system.place}, condition {name}")
        paths += _paths_of_variant(system, variant, paths)

    extent = extent_of(system, paths)
    scale = extent.half[: system.size]
    paths += _nearby_paths(system, drive, paths, extent, rng)
    if system.noise:
        visited = np.concatenate(paths)[::_NOISE_STRIDE]
        paths += list(noisy_orbits(system, drive, visited, scale, _NOISY_TRIALS, rng))

    inputs = [name for name in system.coordinates.supplied if name not in system.coordinates.varied]
    if inputs:
        for knots in _KNOTS:
            # Each signal adds one path, so the two held ones take opposite ends.
            pattern = [len(paths) % 2] if knots == 2 else [0, 0, 1, 1]
            paths += _with_inputs_together(system, inputs, np.resize(pattern, knots), scale)
        paths += _with_inputs_apart(system, inputs, scale, rng)

    if system.coordinates.varied:
        paths += _over_varied_parameters(system, paths)
    return paths
