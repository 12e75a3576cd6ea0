"""The orbits of a system and of its network, side by side."""

from dataclasses import dataclass, field

import numpy as np

from rnnsynth.analysis.firing import Firing
from rnnsynth.analysis.following import Following
from rnnsynth.analysis.trials import TrialErrors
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
    visible: int | None = None  # how many of the states count for the error, if the others are latent
    conditions: dict[str, "Comparison"] = field(default_factory=dict)  # their orbits. The verdicts above cover them
    trials: TrialErrors | None = None

    @property
    def with_conditions(self) -> list["Comparison"]:
        return [self, *self.conditions.values()]

    @property
    def all_errors(self) -> np.ndarray:
        """(orbits, T), with the orbits of the conditions last."""
        return np.concatenate([each.error for each in self.with_conditions])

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
    return given or 2e-3 * float(np.linalg.norm(network.region.half[: len(network.outputs)]))
