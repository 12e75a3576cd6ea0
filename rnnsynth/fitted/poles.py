"""Finding a point of a region at which the field is undefined or unbounded."""

from typing import Any

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.expressions.program import NUMERIC, Operations
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.regions import Region, climb, random_stream

_UNBOUNDED = 1e4  # times the largest sampled rate, within a rounding error of a divisor's zero
_PAIRS, _HALVINGS = 4, 60  # for each divisor that takes both signs


def _divisors(system: FittedSystem, points: np.ndarray) -> np.ndarray:
    """(divisors, N): everything that the equations divide by, cos x for tan x among them."""
    seen = []

    def divide(a: Any, b: Any) -> Any:
        seen.append(np.broadcast_to(b, len(points)))
        return np.divide(a, b)

    operations: Operations = {**NUMERIC, "div": divide, "tan": lambda x: divide(np.sin(x), np.cos(x))}
    with np.errstate(all="ignore"):
        for part in system.parts:
            if isinstance(part.field, SymbolicField) and part.field.values.uses(frozenset({"div", "tan"})):
                part.field.values.run(list(points.T[list(part.columns)]), operations, np.float64)
    return np.reshape(seen, (len(seen), len(points)))


def _where_divisors_vanish(system: FittedSystem, points: np.ndarray) -> np.ndarray:
    """By bisection between points of opposite sign. This finds a pole too faint for any sample to lead to it."""
    signs = np.sign(_divisors(system, points))
    pairs = [
        (divisor, *pair)
        for divisor, row in enumerate(signs)
        for pair in zip(np.flatnonzero(row < 0)[:_PAIRS], np.flatnonzero(row > 0))
    ]
    which, below, above = np.array(pairs, dtype=int).reshape(-1, 3).T
    low, high = points[below], points[above]
    for _ in range(_HALVINGS if pairs else 0):
        middle = (low + high) / 2
        negative = (_divisors(system, middle)[which, np.arange(len(which))] < 0)[:, None]
        low, high = np.where(negative, middle, low), np.where(negative, high, middle)
    return low


def undefined_point(system: FittedSystem, region: Region) -> np.ndarray | None:
    rng = random_stream(0, "poles")
    points = np.vstack([region.covering(4096, rng), region.nearest(np.array([region.middle, 0 * region.middle]))])
    values = np.abs(system.field(points))
    if not np.isfinite(values).all():
        return points[np.isfinite(values).all(axis=1).argmin()]
    sizes = values.max(axis=0) + 1e-300
    for point in _where_divisors_vanish(system, points):
        if region.contains(point[None])[0] and not (np.abs(system.field(point[None])) < _UNBOUNDED * sizes).all():
            return point

    def height(tried: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.abs(system.field(tried)) / sizes, nan=np.inf, posinf=np.inf).max(axis=1)

    # Samples never land on a pole, but climbing towards one never ends: the field keeps growing at every zoom.
    with np.errstate(all="ignore"):
        peak, top = climb(height, region, points[np.argsort((values / sizes).max(axis=1))[-8:]], rng, rounds=90)
        around = region.nearest(peak + 1e-7 * region.half * rng.standard_normal((16, len(peak))))
        return peak if top == np.inf or (top > 1.2 and top > 1.1 * np.median(height(around))) else None


def require_defined(system: FittedSystem, region: Region) -> None:
    point = undefined_point(system, region)
    if point is not None:
        point = np.where(np.abs(point) < 1e-8 * region.half, 0.0, point)
        raise InputError(
            f"{system.place}, domain: the field is undefined or unbounded at {system.describe_point(point)}. "
            "Choose a domain without this point, or leave `domain` out to have one found around the orbits."
        )
