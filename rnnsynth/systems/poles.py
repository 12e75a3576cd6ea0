"""Finding a point of a region at which the field is undefined or unbounded."""

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.systems.regions import Region, climb, random_stream
from rnnsynth.systems.system import System


def undefined_point(system: System, region: Region) -> np.ndarray | None:
    rng = random_stream(0, "poles")
    points = np.vstack([region.covering(4096, rng), region.nearest(np.array([region.middle, 0 * region.middle]))])
    values = np.abs(system.field(points))
    if not np.isfinite(values).all():
        return points[np.isfinite(values).all(axis=1).argmin()]
    sizes = values.max(axis=0) + 1e-300

    def height(tried: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.abs(system.field(tried)) / sizes, nan=np.inf, posinf=np.inf).max(axis=1)

    # Samples never land on a pole, but climbing towards one never ends: the field keeps growing at every zoom.
    with np.errstate(all="ignore"):
        peak, top = climb(height, region, points[np.argsort((values / sizes).max(axis=1))[-8:]], rng, rounds=90)
        around = region.nearest(peak + 1e-7 * region.half * rng.standard_normal((16, len(peak))))
        return peak if top == np.inf or (top > 1.2 and top > 1.1 * np.median(height(around))) else None


def require_defined(system: System, region: Region) -> None:
    point = undefined_point(system, region)
    if point is not None:
        point = np.where(np.abs(point) < 1e-8 * region.half, 0.0, point)
        raise InputError(
            f"{system.origin}, domain: the field is undefined or unbounded at {system.describe_point(point)}. "
            "Choose a domain without this point, or leave `domain` out to have one found around the orbits."
        )
