"""The orbits of a system and of its network, side by side."""

from dataclasses import dataclass, field

import numpy as np

from rnnsynth.analysis.firing import Firing
from rnnsynth.analysis.following import Following
from rnnsynth.analysis.trials import TrialErrors
from rnnsynth.network.weights import Weights

_ORBIT_TOLERANCE = 2e-3  # of half the domain's diagonal


@dataclass(frozen=True)
class Comparison:
    """The spec's orbits on both sides, with the verdicts on them."""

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
    visible: int | None = None  # how many of the states count for the error, if the others are latent
    conditions: dict[str, "Comparison"] = field(default_factory=dict)  # their orbits. The verdicts above cover them
    trials: TrialErrors | None = None

    @property
    def with_conditions(self) -> list["Comparison"]:
        """This comparison, and then that of each condition."""
        return [self, *self.conditions.values()]

    @property
    def all_errors(self) -> np.ndarray:
        """The `error` (orbits, T), with the orbits of the conditions last."""
        return np.concatenate([comparison.error for comparison in self.with_conditions])

    @property
    def error(self) -> np.ndarray:
        """The Euclidean distance (orbits, T) between both sides' visible states."""
        return np.linalg.norm((self.true - self.network)[..., : self.visible], axis=2)

    def points(self, states: np.ndarray) -> np.ndarray:
        """Return one orbit's states (T, n) with the inputs beside them."""
        return np.hstack([states, self.inputs])


@dataclass(frozen=True)
class TauStudy:
    """The true orbits, and those of networks that differ only in their form and their τ."""

    true: np.ndarray  # (orbits, T, n)
    forms: dict[str, list[tuple[float, np.ndarray]]]  # each form's (τ, orbits), from the largest τ down


def orbit_tolerance(network: Weights, given: float | None) -> float:
    """Return the distance at which an orbit no longer counts as followed.

    Unless one is given, that is a thousandth of the domain's diagonal.
    """
    assert network.region
    if given:
        return given
    half_diagonal = float(np.linalg.norm(network.region.half[: len(network.outputs)]))
    return _ORBIT_TOLERANCE * half_diagonal
