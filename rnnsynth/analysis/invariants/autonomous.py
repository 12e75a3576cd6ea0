"""A field x' = f(x) that does not depend on time, with n states and the Jacobian J.

The first entries of x are the outputs, which stand for the user's states and lie in a region. Any others are latent,
and have no limits.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.solvers.flow import Flow
from rnnsynth.systems.regions import Region

Field = Callable[[np.ndarray], np.ndarray]  # states (N, n) -> f (N, n)
Follow = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (starts, times) -> (orbits, times, n), NaN after a failure


@dataclass(frozen=True)
class LatentStates:
    """The entries of x that follow the outputs."""

    scale: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))  # the typical size of each
    # From outputs (N, outputs) to states (N, n) that are near rest, as starts for a search.
    completed: Callable[[np.ndarray], np.ndarray] = lambda outputs: outputs
    # Whether they only serve the network, as Dale's balance does, and stand for nothing in the system.
    are_auxiliary: bool = False


@dataclass(frozen=True)
class Autonomous:
    """A field that does not depend on time."""

    field: Field
    jacobian: Callable[[np.ndarray], np.ndarray]  # states (N, n) -> J (N, n, n)
    region: Region  # of the outputs
    coordinates: Coordinates
    noise: np.ndarray | float = 0.0  # the rounding error of f
    # Quicker ways to what the field and its Jacobian give, where there are any.
    orbits: Callable[[np.ndarray, np.ndarray, float], np.ndarray] | None = None  # a Follow that takes a tolerance
    linearised: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None  # both at once
    latent: LatentStates = LatentStates()
    # In half ranges, how far outside the region a point may lie. A fit's error moves one that is on its edge.
    margin: float = 0.0

    @property
    def output_count(self) -> int:
        return self.region.dimension

    @property
    def scale(self) -> np.ndarray:
        """The size (n,) by which each entry of a distance is divided. For an output, that is its half range."""
        return np.append(self.region.half, self.latent.scale)

    @property
    def has_latent_states(self) -> bool:
        return len(self.latent.scale) > 0

    @property
    def flow(self) -> Flow:
        return Flow(
            rate=lambda _, states: self.field(states),
            scale=self.scale,
            noise=self.noise,
            jacobian=lambda _, state: self.jacobian(state[None])[0],
        )

    def field_and_jacobian(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.linearised:
            return self.linearised(states)
        return self.field(states), self.jacobian(states)

    def unit_outputs(self, states: np.ndarray) -> np.ndarray:
        """Return the outputs of the states (..., n), in coordinates that run from -1 to 1 over the region's box."""
        return self.region.to_unit(states[..., : self.output_count])

    def user_states(self, states: np.ndarray) -> np.ndarray:
        """Return the states as the user wrote them, with every rewrite undone."""
        return self.coordinates.restore(states[..., : self.output_count])

    def clipped(self, states: np.ndarray) -> np.ndarray:
        """Return the states (N, n) with their outputs moved into the region's box and its margin."""
        room = self.margin * self.region.half
        outputs = np.clip(states[:, : self.output_count], self.region.low - room, self.region.high + room)
        return np.hstack([outputs, states[:, self.output_count :]])

    def contains(self, states: np.ndarray) -> np.ndarray:
        """Return whether each of the states (N, n) lies in the region or its margin, and stands for a user's state."""
        outputs = np.nan_to_num(states[:, : self.output_count])
        is_inside = self.region.contains(outputs)
        if self.margin:
            overshoot = np.abs(self.region.nearest(outputs) - outputs) / self.region.half
            is_inside |= overshoot.max(axis=1) <= self.margin
        return is_inside & np.isfinite(states).all(axis=1) & self.coordinates.stand_for_states(outputs)

    def tangents(self, states: np.ndarray) -> np.ndarray:
        """Return orthonormal directions (N, n, d) in which the states can move: the user's states, and the latent ones.

        d is less than n where there are angles, since the way back to an angle's circle is no motion of the user's.
        """
        of_outputs = self.coordinates.tangents(states[:, : self.output_count])
        latent_count = len(self.latent.scale)
        if not latent_count:
            return of_outputs
        tangents = np.pad(of_outputs, ((0, 0), (0, latent_count), (0, latent_count)))
        tangents[:, -latent_count:, -latent_count:] = np.eye(latent_count)
        return tangents
