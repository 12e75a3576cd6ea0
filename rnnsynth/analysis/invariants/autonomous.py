"""A field x' = f(x) that does not depend on time, with n states and the Jacobian J."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.solvers.flow import Flow
from rnnsynth.systems.regions import Region

Field = Callable[[np.ndarray], np.ndarray]  # states (N, n) -> f (N, n)
Follow = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (starts, times) -> (orbits, times, n), NaN after a failure


@dataclass(frozen=True)
class Autonomous:
    """A field that does not depend on time."""

    field: Field
    jacobian: Callable[[np.ndarray], np.ndarray]  # states (N, n) -> J (N, n, n)
    region: Region
    coordinates: Coordinates  # of the region's columns
    noise: np.ndarray | float = 0.0  # the rounding error of f
    # Quicker ways to what the field and its Jacobian give, where there are any.
    orbits: Callable[[np.ndarray, np.ndarray, float], np.ndarray] | None = None  # a Follow that takes a tolerance
    linearised: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None  # both at once

    @property
    def flow(self) -> Flow:
        return Flow(
            rate=lambda _, states: self.field(states),
            scale=self.region.half,
            noise=self.noise,
            jacobian=lambda _, state: self.jacobian(state[None])[0],
        )

    def field_and_jacobian(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.linearised:
            return self.linearised(states)
        return self.field(states), self.jacobian(states)
