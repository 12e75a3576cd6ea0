"""Which attractor the orbits of a planar field approach, from each cell of a grid.

Every distance is in scales, which are the half ranges of the region unless a caller gives others.
"""

import numpy as np

from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import Flow

BASIN_SIDE = 60  # cells along each state
_NO_ATTRACTOR = -1
_LEAVES = -2
# In durations. Settling on a point takes longer than leaving, which is all there is to see without attractors.
_TIME_TO_SETTLE = 2
_TIME_TO_LEAVE = 0.5
_BASIN_TOLERANCE = 1e-5  # of the solver. Only the fate of an orbit matters
_OUTSIDE = 1.05  # from the region's middle, beyond which an orbit has left
_ARRIVED = 0.1  # from an attractor


def basins(dynamics: Autonomous, attractors: np.ndarray, duration: float) -> np.ndarray:
    """Return the fate (side, side) of the orbit from the middle of each cell of a grid over two states.

    That is the row of the attractor (N, 2) near which it ends, or -1 if it ends near none, or -2 if it leaves.
    """
    region = dynamics.region
    cell_middles = (np.arange(BASIN_SIDE) + 0.5) / BASIN_SIDE * 2 - 1
    grid = np.stack(np.meshgrid(cell_middles, cell_middles, indexing="ij"), axis=-1)
    starts = region.from_unit(grid.reshape(-1, 2))

    # Outside the box the field keeps its value at the edge, so that no orbit blows up.
    def rate(_: np.ndarray, states: np.ndarray) -> np.ndarray:
        return dynamics.field(np.clip(states, region.low, region.high))

    durations = _TIME_TO_SETTLE if len(attractors) else _TIME_TO_LEAVE
    solution = integrate(Flow(rate, region.half), starts, np.array([0, duration * durations]), _BASIN_TOLERANCE)
    ends = region.to_unit(solution.states[:, -1])

    fates = np.where(np.abs(ends).max(axis=1) <= _OUTSIDE, _NO_ATTRACTOR, _LEAVES)
    if len(attractors):
        distances = np.linalg.norm(ends[:, None] - region.to_unit(attractors), axis=2)
        fates = np.where(distances.min(axis=1) < _ARRIVED, distances.argmin(axis=1), fates)
    return fates.reshape(BASIN_SIDE, BASIN_SIDE)
