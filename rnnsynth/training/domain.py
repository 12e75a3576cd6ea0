"""The region around a system's orbits, which serves as its domain when the spec gives none."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rnnsynth.analysis.bifurcations.diagram import fixed_point_paths
from rnnsynth.errors import IntegrationError
from rnnsynth.fitted.orbits import noisy_orbits, resolved_orbits, scale_of_starts
from rnnsynth.fitted.poles import require_defined, undefined_point
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.fitted.values import at_values, spread_values
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.signals import Drive, Sampled
from rnnsynth.training.ridges import Decomposition, decompose

MARGIN = 0.15  # of the orbits' half range, on each side
TUBE_RADII = (0.05, 0.015, 0.004, 0.001)  # in half ranges
_WASTE = 20  # a box is wasteful if the field on it is this many times larger than along the orbits
_POLYNOMIAL_WASTE = 1000  # the same for a polynomial, whose construction has digits to spare
_STRAYED = 1.6  # half ranges from the middle, beyond which a nearby orbit is not on the same attractor
_TOWARDS_ZERO = 0.8  # of its least value: how far the box of a state that keeps its sign goes
_SLIVER = 1e-4  # of the half range: room beyond zero for a network's own error, where a state comes that near
_NOISE = 1e-7  # of the half range: how far the solver's error may take a state past zero
_STEEPER = 3  # times the field within the sign-keeping box
_NOISY_TRIALS = 200  # with the margin, their box holds a few thousand more
_VALUES = 21  # of a varied parameter. They are a twentieth of its range apart, so that tubes around their orbits meet
_FEW_STATES = 4  # for which a whole box can still be fitted
_CORNERS = 16  # of the inputs' box, at the most. They are all of them for up to four inputs
_CENTRES = 3000  # of a tube
_ROUGH = 1e-9  # the solver's tolerance, as these orbits only mark out a region


def _spread(system: FittedSystem, paths: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The middle and half range of the points. A variable that stays put gets a tenth of its size, or 1."""
    points = np.concatenate(paths)
    low, high = system.coordinates.with_latent_box(np.column_stack([points.min(axis=0), points.max(axis=0)])).T
    middle, half = (high + low) / 2, (high - low) / 2
    still = half <= np.maximum(1e-11 * np.abs(middle), 1e-200)
    return middle, np.where(still, np.where(np.abs(middle) > 1e-200, 0.1 * np.abs(middle), 1.0), half)


def _follow(
    system: FittedSystem, drive: Drive, starts: np.ndarray, scale: np.ndarray, required: bool
) -> list[np.ndarray]:
    times, solution = resolved_orbits(system, drive, starts, scale, _ROUGH)
    for start, failure in zip(starts, solution.failures):
        if failure and required:
            where = system.describe_point(start[: system.output_count])
            raise IntegrationError(
                f"{system.place}: the orbit from {where} {failure}, so no domain can be found. "
                "Shorten the duration, or give a domain."
            )
    return [drive.points(times, states) for states in solution.states]


def _explore(system: FittedSystem) -> list[np.ndarray]:
    """The spec's orbits and conditions, then nearby ones and differently driven ones, which fill in an attractor."""
    rng, n = random_stream(0, "domain"), system.size
    drive, starts = default_drive(system), system.starts()
    paths = _follow(system, drive, starts, scale_of_starts(system) * 1e-2, required=True)
    for name, under in system.conditions.items():
        under = replace(under, place=f"{system.place}, condition {name}")
        paths += _follow(under, default_drive(under), under.starts(), _spread(system, paths)[1][:n], required=True)
    middle, half = _spread(system, paths)
    visited = np.concatenate(paths)[:, :n]
    nearby = visited[rng.integers(len(visited), size=8)]
    one_signed = np.abs(middle[:n]) >= (1 - _NOISE) * half[:n]  # such a state must not be moved across zero
    moves = 1e-3 * np.where(one_signed, np.minimum(np.abs(nearby), half[:n]), half[:n]) * rng.standard_normal((8, n))
    nearby += moves * (np.arange(n) < system.output_count)
    for path in _follow(system, drive, nearby, half[:n], required=False):
        inside = np.cumprod((np.abs(path - middle) < _STRAYED * half).all(axis=1)).astype(bool)
        if inside.all():  # one that leaves is a transient carried on, and no part of what the user asked for
            paths.append(path)
    if system.noise:
        paths += list(noisy_orbits(system, drive, np.concatenate(paths)[::50], half[:n], _NOISY_TRIALS, rng))
    free = [name for name in system.coordinates.supplied if name not in system.coordinates.varied]
    for knots in (2, 2, 12, 40) if free else ():
        times = np.linspace(0, system.duration, knots)
        ends = np.resize([len(paths) % 2] if knots == 2 else [0, 0, 1, 1], knots)
        ranges = zip(system.coordinates.supplied, system.ranges[n:])
        signals = {name: Sampled(times, limits[ends]) for name, limits in ranges if name in free}
        other = default_drive(system, signals)
        paths += _follow(system, other, system.starts(other)[:1], half[:n], required=True)
    paths += _with_inputs_apart(system, free, half[:n], rng)
    return paths + _over_the_ranges(system, paths) if system.coordinates.varied else paths


def _with_inputs_apart(
    system: FittedSystem, names: list[str], scale: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Orbits with several inputs held at opposite ends of their ranges, which a difference of two inputs needs."""
    if len(names) < 2:
        return []
    if 2 ** len(names) <= _CORNERS:
        corners = np.array(list(itertools.product((0, 1), repeat=len(names))))
    else:
        corners = rng.integers(2, size=(_CORNERS, len(names)))
    limits = dict(zip(system.variables, system.ranges))
    paths = []
    for corner in corners:
        if corner.min() < corner.max():
            held = at_values(system, {name: limits[name][end] for name, end in zip(names, corner)})
            orbits = _follow(held, default_drive(held), held.starts()[:1], scale, required=False)
            paths += [path for path in orbits if np.isfinite(path).all()]
    return paths


def _over_the_ranges(system: FittedSystem, paths: list[np.ndarray]) -> list[np.ndarray]:
    """The spec's orbits at other values of the varied parameters, and the branches of fixed points among them."""
    n = system.size
    found: list[np.ndarray] = []
    for values in spread_values(system, _VALUES):
        there = at_values(system, values)
        there = replace(there, place=f"{system.place} at {', '.join(f'{k} = {v:g}' for k, v in values.items())}")
        found += _follow(
            there, default_drive(there), there.starts(), _spread(system, paths + found)[1][:n], required=True
        )
    middle, half = _spread(system, paths + found)
    wide = Region(middle - _STRAYED * half, middle + _STRAYED * half)
    return found + fixed_point_paths(system, wide)


def _centres(paths: list[np.ndarray], half: np.ndarray) -> np.ndarray:
    """Points along the paths, half of them evenly spaced in time and half in distance."""
    points = np.concatenate(paths)
    moves = [np.linalg.norm(np.diff(path, axis=0, prepend=path[:1]) / half, axis=1) for path in paths]
    distance = np.cumsum(np.concatenate(moves))
    spaced = np.linspace(0, distance[-1], _CENTRES // 2)
    by_distance = np.column_stack([np.interp(spaced, distance, column) for column in points.T])
    by_time = points[np.linspace(0, len(points) - 1, _CENTRES // 2).astype(int)]
    return np.concatenate([by_distance, by_time, [path[0] for path in paths]])


def _terms(system: FittedSystem, box: Region) -> list[Decomposition]:
    return [decompose(part, box.low[list(part.columns)], box.high[list(part.columns)]) for part in system.parts]


def _largest_rates(system: FittedSystem, region: Region) -> np.ndarray:
    rates = system.field(region.covering(2000, random_stream(0, "waste")))
    return np.abs(rates[:, : system.output_count]).max(axis=0)


def _boxes(system: FittedSystem, paths: list[np.ndarray]) -> list[Region]:
    """The full margin; then, for fields with a logarithm, a root or a pole near zero, boxes that keep each state's sign
    all but for a sliver, and wholly."""
    middle, half = _spread(system, paths)
    least, most, given = middle - half, middle + half, ~np.isnan(system.ranges[:, 0])
    low, high = least - MARGIN * half, most + MARGIN * half
    limits = [(low, high)]
    for sliver in (_SLIVER * half, 0.0):
        lowest = np.maximum(low, _TOWARDS_ZERO * np.maximum(least, 0) - sliver * (least < _SLIVER * half))
        highest = np.minimum(high, _TOWARDS_ZERO * np.minimum(most, 0) + sliver * (most > -_SLIVER * half))
        limits.append((np.where(least >= -_NOISE * half, lowest, low), np.where(most <= _NOISE * half, highest, high)))
    boxes = [Region(*np.where(given, system.ranges.T, pair)) for pair in limits]
    boxes = list({box.low.tobytes() + box.high.tobytes(): box for box in boxes}.values())
    # Nearing a pole from the wrong side of zero costs many units, and no orbit goes there.
    while len(boxes) > 1 and (_largest_rates(system, boxes[0]) > _STEEPER * _largest_rates(system, boxes[-1])).any():
        boxes.pop(0)
    return boxes


def _candidates(system: FittedSystem, paths: list[np.ndarray]) -> Iterator[Region]:
    boxes, half, given = _boxes(system, paths), _spread(system, paths)[1], ~np.isnan(system.ranges[:, 0])
    centres = _centres(paths, half)
    tubes = [Region(box.low, box.high, centres, radius) for radius in TUBE_RADII for box in boxes]
    # A sum of one-dimensional terms costs the same on a box as on a tube; any other field pays for the volume.
    cheap = all(terms.complete for terms in _terms(system, boxes[0]))
    # Other signals, histories and schedules, and noise too, lead away from the spec's orbits.
    coordinates = system.coordinates
    few = system.output_count + len(coordinates.latent) <= _FEW_STATES
    strays = coordinates.supplied or system.noise or (few and coordinates.obstacle)
    if cheap or system.size <= 2 or given[: system.size].any() or strays:
        yield from boxes
    yield from tubes


def region_around_orbits(system: FittedSystem) -> Region:
    """The first region, from roomy to tight, on which the field is defined and not far larger than usual."""
    paths = _explore(system)
    usual = np.abs(system.field(np.concatenate(paths)[::3])).max(axis=0)
    usual = np.maximum(usual, _spread(system, paths)[1][: system.size] / system.duration)[: system.output_count]
    defined = []
    for region in _candidates(system, paths):
        if undefined_point(system, region) is None:
            defined.append(region)
            if system.coordinates.varied and region.kind == "box" and system.output_count <= _FEW_STATES:
                return region  # unstable cycles lie inside the attractors, where a tube would not reach
            largest = _largest_rates(system, region)
            polynomial = region.kind == "box" and all(terms.polynomial for terms in _terms(system, region))
            if (largest <= (_POLYNOMIAL_WASTE if polynomial else _WASTE) * usual).all():
                return region
    if not defined:
        require_defined(system, region)
    return defined[0]  # every region is steep, as about a stiff system's slow manifold, so take the roomiest
