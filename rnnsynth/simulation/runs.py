"""Orbits in the user's states, from orbits of the outputs."""

from collections.abc import Callable

import numpy as np

from rnnsynth.network.weights import Weights
from rnnsynth.solvers.grids import subdivided
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.rewrites.coordinates import Coordinates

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
    coordinates: Coordinates, solve: Follow, starts: np.ndarray, times: np.ndarray, turning: float
) -> np.ndarray:
    """(orbits, times, states). `solve` follows the outputs, and may add further columns, which are kept."""
    fine, places = subdivided(times, rows_between(times, turning))
    found, n = solve(coordinates.forward(starts), fine), len(coordinates.outputs)
    if not coordinates.changed:
        return found
    return np.dstack([coordinates.restore_orbits(found[..., :n], starts), found[..., n:]])[:, places]
