"""Orbits in the user's states, from orbits of the outputs."""

from collections.abc import Callable

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.network.weights import Weights
from rnnsynth.solvers.grids import subdivided
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.rewrites.coordinates import Coordinates
from rnnsynth.systems.signals import Drive
from rnnsynth.systems.starts import Past, first_outputs

_PACE_POINTS = 500
_TURN = 0.5  # radians between two rows at the most, with room for inputs beyond their range and for noise

Follow = Callable[[np.ndarray, np.ndarray], np.ndarray]  # starts (N, n) at the first of the times -> (N, times, n)


def turning_rate(coordinates: Coordinates, rates: np.ndarray) -> float:
    """The highest angular speed of any angle, from the outputs' rates (N, outputs)."""
    return max((float(np.nanmax(np.linalg.norm(rates[:, each], axis=1))) for each in coordinates.circles), default=0.0)


def network_turning_rate(network: Weights) -> float:
    """Anywhere on the circles within the region."""
    if not network.coordinates.circles or not network.region:
        return 0.0
    points = network.region.uniform(_PACE_POINTS, random_stream(0, "turning"))
    for circle in network.coordinates.circles:
        points[:, circle] /= np.linalg.norm(points[:, circle], axis=1, keepdims=True)
    return turning_rate(network.coordinates, network.output_field(points))


def rows_between(times: np.ndarray, turning: float) -> np.ndarray:
    """For each interval, enough that no angle turns by more than _TURN from one to the next."""
    return (1 + np.diff(times) * turning / _TURN).astype(int)


def in_user_states(
    coordinates: Coordinates,
    drive: Drive,
    solve: Follow,
    turning: float,
    starts: np.ndarray,
    times: np.ndarray,
    past: Past,
) -> np.ndarray:
    """(orbits, times, states). `solve` follows the outputs, and may add further columns, which are kept.

    Starts at t = 0 come before the events of that instant, and later ones after those of theirs.
    """
    fine = subdivided(times, rows_between(times, turning))[0]
    if coordinates.circles:  # the turns of an angle are counted across one event at a time
        fine = np.union1d(fine, drive.jumps.times[(drive.jumps.times > times[0]) & (drive.jumps.times < times[-1])])
    outputs, n = first_outputs(coordinates, starts, drive, times[0], past), len(coordinates.outputs)
    for start in starts[~np.isfinite(outputs).all(axis=1) & np.isfinite(starts).all(axis=1)][:1]:
        raise InputError(
            f"events: the orbit from {quote(start.tolist())} is not finite after those at t = 0. Check them."
        )
    found = solve(outputs, fine)
    if not (coordinates.changed or coordinates.memories):
        return found
    return np.dstack([coordinates.restore_orbits(found[..., :n], starts), found[..., n:]])[
        :, np.searchsorted(fine, times)
    ]
