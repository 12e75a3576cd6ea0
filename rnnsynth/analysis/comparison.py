"""The orbits of a system and of its network, side by side."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.firing import Firing
from rnnsynth.analysis.following import Following
from rnnsynth.network.weights import Weights


@dataclass(frozen=True)
class Comparison:
    times: np.ndarray  # (T,)
    inputs: np.ndarray  # (T, inputs)
    true: np.ndarray  # (orbits, T, n); NaN after a failure
    network: np.ndarray  # (orbits, T, n)
    drift: np.ndarray  # (orbits, T): δ(t) = |η - (B ω + θ)|
    potential: np.ndarray  # (orbits, T): V(s)
    failures: list[str]
    following: Following  # against the system as it was fitted
    audit: Following  # against the user's equations
    stiff: bool = False
    firing: Firing | None = None  # of a spiking network
    visible: int | None = None  # how many of the states count for the error, if the others are memories

    @property
    def error(self) -> np.ndarray:
        """(orbits, T)."""
        return np.linalg.norm((self.true - self.network)[..., : self.visible], axis=2)

    def points(self, states: np.ndarray) -> np.ndarray:
        """One orbit's states with the inputs beside them."""
        return np.hstack([states, self.inputs])


@dataclass(frozen=True)
class TauStudy:
    true: np.ndarray  # (orbits, T, n)
    forms: dict[str, list[tuple[float, np.ndarray]]]  # each form's (τ, orbits), from the largest τ down


def orbit_tolerance(network: Weights, given: float | None) -> float:
    """The distance at which an orbit no longer counts as followed: by default a thousandth of the domain's diagonal."""
    assert network.region
    return given or 2e-3 * float(np.linalg.norm(network.region.half[: network.visible]))
