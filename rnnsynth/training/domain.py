"""The region around a system's orbits, which serves as its domain when the spec gives none.

The candidates are boxes around the orbits, and then ever thinner tubes along them. The first is taken on which the
field is defined and not far larger than along the orbits. A fit's error is relative to the largest rate in its region,
so a steep corner that no orbit visits would cost the orbits their accuracy.
"""

import numpy as np

from rnnsynth.fitted.poles import require_defined, undefined_point
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.exploration import SOLVER_ERROR, PathExtent, explored_paths, extent_of
from rnnsynth.training.ridges import Decomposition, decompose

_MARGIN = 0.15  # of the orbits' half range, on each side
_TOWARDS_ZERO = 0.8  # of its least value: how far the box of a state that keeps its sign goes
_SLIVER = 1e-4  # of the half range: room beyond zero for a network's own error, where a state comes that near
_STEEPER = 3  # a box is dropped if its field is this many times that within the box that keeps the states' signs

_TUBE_RADII = (0.05, 0.015, 0.004, 0.001)  # in half ranges
_TUBE_CENTRES = 3000

_WASTE = 20  # a box is wasteful if the field on it is this many times larger than along the orbits
_POLYNOMIAL_WASTE = 1000  # the same for a polynomial, whose construction has digits to spare
_PROBES = 2000  # points at which the size of the field on a region is measured
_PATH_STRIDE = 3  # its size along the orbits is measured at every so many of their points
_FEW_STATES = 4  # for which a whole box can still be fitted


def _largest_rates(system: FittedSystem, region: Region) -> np.ndarray:
    """Return the largest rate of each output on the region."""
    rates = system.field(region.covering(_PROBES, random_stream(0, "waste")))
    return np.abs(rates[:, : system.output_count]).max(axis=0)


def _usual_rates(system: FittedSystem, paths: list[np.ndarray], extent: PathExtent) -> np.ndarray:
    """Return the largest rate of each output along the paths, and at least its half range over the duration."""
    along_paths = np.abs(system.field(np.concatenate(paths)[::_PATH_STRIDE])).max(axis=0)
    least = extent.half[: system.size] / system.duration
    return np.maximum(along_paths, least)[: system.output_count]


def _has_given_range(system: FittedSystem) -> np.ndarray:
    """Return, for each variable, whether the spec sets its range."""
    return ~np.isnan(system.ranges[:, 0])


def _decompositions(system: FittedSystem, box: Region) -> list[Decomposition]:
    decompositions = []
    for part in system.parts:
        columns = list(part.columns)
        decompositions.append(decompose(part, box.low[columns], box.high[columns]))
    return decompositions


def _keeping_signs(
    extent: PathExtent, low: np.ndarray, high: np.ndarray, sliver: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits `low` and `high`, drawn in for each variable that keeps its sign along the orbits.

    Such a variable stays on its side of zero. One that comes very near to zero may pass it by the `sliver`.
    """
    half = extent.half
    least = extent.middle - half
    most = extent.middle + half

    floor = _TOWARDS_ZERO * np.maximum(least, 0) - np.where(least < _SLIVER * half, sliver, 0.0)
    is_positive = least >= -SOLVER_ERROR * half
    low = np.where(is_positive, np.maximum(low, floor), low)

    ceiling = _TOWARDS_ZERO * np.minimum(most, 0) + np.where(most > -_SLIVER * half, sliver, 0.0)
    is_negative = most <= SOLVER_ERROR * half
    high = np.where(is_negative, np.minimum(high, ceiling), high)
    return low, high


def _boxes(system: FittedSystem, extent: PathExtent) -> list[Region]:
    """Return up to three boxes, from roomy to tight.

    The first has the full margin. The others are for fields with a logarithm, a root or a pole near zero: they keep
    each state's sign, first all but for a sliver, and then wholly.
    """
    middle, half = extent
    low = middle - half - _MARGIN * half
    high = middle + half + _MARGIN * half
    all_limits = [
        (low, high),
        _keeping_signs(extent, low, high, sliver=_SLIVER * half),
        _keeping_signs(extent, low, high, sliver=0.0),
    ]

    distinct: dict[bytes, Region] = {}
    for limits in all_limits:
        box_low, box_high = np.where(_has_given_range(system), system.ranges.T, limits)
        distinct[box_low.tobytes() + box_high.tobytes()] = Region(box_low, box_high)
    boxes = list(distinct.values())

    # Nearing a pole from the wrong side of zero costs many units, and no orbit goes there.
    while len(boxes) > 1 and _is_far_steeper(system, boxes[0], boxes[-1]):
        boxes.pop(0)
    return boxes


def _is_far_steeper(system: FittedSystem, roomy: Region, tight: Region) -> bool:
    return bool((_largest_rates(system, roomy) > _STEEPER * _largest_rates(system, tight)).any())


def _tube_centres(paths: list[np.ndarray], half: np.ndarray) -> np.ndarray:
    """Return the paths' starts and points along them, half of those evenly spaced in time and half in distance."""
    points = np.concatenate(paths)
    count = _TUBE_CENTRES // 2

    steps = [np.linalg.norm(np.diff(path, axis=0, prepend=path[:1]) / half, axis=1) for path in paths]
    distances = np.cumsum(np.concatenate(steps))
    even_distances = np.linspace(0, distances[-1], count)
    by_distance = np.column_stack([np.interp(even_distances, distances, column) for column in points.T])

    by_time = points[np.linspace(0, len(points) - 1, count).astype(int)]
    starts = [path[0] for path in paths]
    return np.concatenate([by_distance, by_time, starts])


def _is_worth_a_box(system: FittedSystem, box: Region) -> bool:
    """Return whether a whole box is cheap to fit, or is needed."""
    # A sum of one-dimensional terms costs the same on a box as on a tube; any other field pays for the volume.
    is_sum_of_ridges = all(decomposition.complete for decomposition in _decompositions(system, box))
    if is_sum_of_ridges or system.size <= 2:
        return True
    if _has_given_range(system)[: system.size].any():
        return True

    # Other signals, histories and schedules, and noise too, lead away from the spec's orbits.
    coordinates = system.coordinates
    if coordinates.supplied or system.noise:
        return True
    has_few_states = system.output_count + len(coordinates.latent) <= _FEW_STATES
    return has_few_states and bool(coordinates.obstacle)


def _candidates(system: FittedSystem, paths: list[np.ndarray], extent: PathExtent) -> list[Region]:
    """Return the regions to try, from roomy to tight."""
    boxes = _boxes(system, extent)
    centres = _tube_centres(paths, extent.half)
    tubes = [Region(box.low, box.high, centres, radius) for radius in _TUBE_RADII for box in boxes]
    if _is_worth_a_box(system, boxes[0]):
        return boxes + tubes
    return tubes


def _is_suitable(system: FittedSystem, region: Region, usual_rates: np.ndarray) -> bool:
    """Return whether a region, on which the field is defined, may serve as the domain."""
    is_box = region.kind == "box"
    if is_box and system.coordinates.varied and system.output_count <= _FEW_STATES:
        return True  # unstable cycles lie inside the attractors, where a tube would not reach

    largest_rates = _largest_rates(system, region)
    allowed_waste = _WASTE
    if is_box and all(decomposition.polynomial for decomposition in _decompositions(system, region)):
        allowed_waste = _POLYNOMIAL_WASTE
    return bool((largest_rates <= allowed_waste * usual_rates).all())


def region_around_orbits(system: FittedSystem) -> Region:
    """Return the first region, from roomy to tight, on which the field is defined and not far larger than usual."""
    paths = explored_paths(system)
    extent = extent_of(system, paths)
    usual_rates = _usual_rates(system, paths, extent)
    candidates = _candidates(system, paths, extent)

    defined = []
    for region in candidates:
        if undefined_point(system, region) is not None:
            continue
        if _is_suitable(system, region, usual_rates):
            return region
        defined.append(region)

    if not defined:
        require_defined(system, candidates[-1])  # raises an error that names the point
    return defined[0]  # every region is steep, as about a stiff system's slow manifold, so take the roomiest
