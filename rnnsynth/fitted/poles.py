"""Finding a point of a region at which the field is undefined or unbounded.

Three searches follow each other, and none of them is a proof:

1. The field is sampled, which finds a whole area where it is undefined.
2. Where one of its divisors takes both signs, bisection finds a zero. That shows a pole too faint for any sample.
3. From the samples with the largest rates, a search climbs. That finds a pole without a change of sign, as of 1 / x².
"""

from typing import Any

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.expressions.program import NUMERIC, Operations
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.regions import Region, climb, random_stream

_SAMPLES = 4096
_TINY = 1e-300  # keeps the size of a rate that is always 0 from being 0

# The bisection.
_DIVIDING_STEPS = frozenset({"div", "tan"})
_PAIRS = 4  # of points with opposite signs, for each divisor
_HALVINGS = 60  # which narrow a pair down to rounding
_UNBOUNDED = 1e4  # times the largest sampled rate, within a rounding error of a divisor's zero

# The climb.
_CLIMBERS = 8
_CLIMBING_ROUNDS = 90  # enough for its moves to become shorter than _NEIGHBOURHOOD, even if each round gains
_NEIGHBOURS = 16  # of the peak, with which it is compared
_NEIGHBOURHOOD = 1e-7  # their distance, in half widths of the region. A bounded peak is level at this zoom
_ABOVE_SAMPLES = 1.2  # a pole is at least this many times the largest sampled rate,
_ABOVE_NEIGHBOURS = 1.1  # and this many times the median of its neighbours

_SHOWN_AS_ZERO = 1e-8  # of a half width, in the message


def require_defined(system: FittedSystem, region: Region) -> None:
    """Raise an InputError if a point of the region is found at which the field is undefined or unbounded."""
    point = undefined_point(system, region)
    if point is None:
        return
    point = np.where(np.abs(point) < _SHOWN_AS_ZERO * region.half, 0.0, point)
    raise InputError(
        f"{system.place}, domain: the field is undefined or unbounded at {system.describe_point(point)}. "
        "Choose a domain without this point, or leave `domain` out to have one found around the orbits."
    )


def undefined_point(system: FittedSystem, region: Region) -> np.ndarray | None:
    """Return a point (variables,) of the region at which the field is undefined or unbounded, if one is found."""
    rng = random_stream(0, "poles")
    middle_and_origin = region.nearest(np.array([region.middle, 0 * region.middle]))
    points = np.vstack([region.covering(_SAMPLES, rng), middle_and_origin])
    rates = np.abs(system.field(points))

    undefined_rows = np.flatnonzero(~np.isfinite(rates).all(axis=1))
    if len(undefined_rows):
        return points[undefined_rows[0]]

    largest_rates = rates.max(axis=0) + _TINY
    for zero in _zeros_of_divisors(system, points):
        if region.contains(zero[None])[0] and not _is_bounded_at(system, zero, largest_rates):
            return zero

    heights = (rates / largest_rates).max(axis=1)
    highest_points = points[np.argsort(heights)[-_CLIMBERS:]]
    return _pole_by_climbing(system, region, highest_points, largest_rates, rng)


def _is_bounded_at(system: FittedSystem, point: np.ndarray, largest_rates: np.ndarray) -> bool:
    return bool((np.abs(system.field(point[None])) < _UNBOUNDED * largest_rates).all())


def _divisors(system: FittedSystem, points: np.ndarray) -> np.ndarray:
    """Return everything (divisors, N) that the equations divide by at the points, cos x for tan x among them."""
    divisors = []

    def divide(numerator: Any, divisor: Any) -> Any:
        divisors.append(np.broadcast_to(divisor, len(points)))
        return np.divide(numerator, divisor)

    def tangent(x: Any) -> Any:
        return divide(np.sin(x), np.cos(x))

    operations: Operations = {**NUMERIC, "div": divide, "tan": tangent}
    with np.errstate(all="ignore"):
        for part in system.parts:
            if isinstance(part.field, SymbolicField) and part.field.values.uses(_DIVIDING_STEPS):
                variables = list(points.T[list(part.columns)])
                part.field.values.run(variables, operations, np.float64)
    return np.reshape(divisors, (len(divisors), len(points)))


def _zeros_of_divisors(system: FittedSystem, points: np.ndarray) -> np.ndarray:
    """Return points (K, variables) at which a divisor changes its sign, by bisection between pairs of the points."""
    brackets = []  # a divisor's index, a row at which it is negative, and one at which it is positive
    for index, values in enumerate(_divisors(system, points)):
        negative_rows = np.flatnonzero(values < 0)[:_PAIRS]
        positive_rows = np.flatnonzero(values > 0)
        for negative_row, positive_row in zip(negative_rows, positive_rows):
            brackets.append((index, negative_row, positive_row))
    if not brackets:
        return points[:0]

    divisor_indices, negative_rows, positive_rows = np.array(brackets, dtype=int).T
    negative_ends = points[negative_rows]
    positive_ends = points[positive_rows]
    for _ in range(_HALVINGS):
        middles = (negative_ends + positive_ends) / 2
        values = _divisors(system, middles)[divisor_indices, np.arange(len(brackets))]
        is_negative = (values < 0)[:, None]
        negative_ends = np.where(is_negative, middles, negative_ends)
        positive_ends = np.where(is_negative, positive_ends, middles)
    return negative_ends


def _pole_by_climbing(
    system: FittedSystem, region: Region, starts: np.ndarray, largest_rates: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Return the highest point that a climb from the starts reaches, if that is a pole.

    Samples never land on a pole, but climbing towards one never ends: the field keeps growing at every zoom.
    """

    def height(points: np.ndarray) -> np.ndarray:
        shares = np.abs(system.field(points)) / largest_rates
        return np.nan_to_num(shares, nan=np.inf, posinf=np.inf).max(axis=1)

    with np.errstate(all="ignore"):
        peak, peak_height = climb(height, region, starts, rng, rounds=_CLIMBING_ROUNDS)
        if peak_height == np.inf:
            return peak
        if not peak_height > _ABOVE_SAMPLES:
            return None

        offsets = _NEIGHBOURHOOD * region.half * rng.standard_normal((_NEIGHBOURS, len(peak)))
        neighbours = region.nearest(peak + offsets)
        is_still_steep = peak_height > _ABOVE_NEIGHBOURS * np.median(height(neighbours))
    return peak if is_still_steep else None
