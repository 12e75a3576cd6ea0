"""The paper's claims on the time constant and on δ(t), each tried on the fit of one example.

In the paper's form one fit serves every τ, so τ is lowered by powers of ten and nothing is trained again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.analysis.invariants.fixed_points import fixed_points
from rnnsynth.analysis.invariants.stable_cycles import stable_cycle
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.weights import Weights
from rnnsynth.paper import CLAIMS
from rnnsynth.pipeline.dynamics import both_fields
from rnnsynth.pipeline.integrate import reported_orbits
from rnnsynth.pipeline.synthesize import synthesize
from rnnsynth.settings import PAPER_TAU, Settings
from rnnsynth.training.samples import Training

_POWERS = range(6, -2, -1)  # of ten, from the paper's τ down
_NOTICEABLE = 0.05  # a change in the fixed points' distance from the origin that shows in a figure
_NEGLIGIBLE = 0.01  # of the domain's diagonal: about the width of a line in the paper's figures
_SEVERAL = 2  # orders of magnitude
_SAME_SLOPE = 1e-3  # the paper's own two figures for the slope of δ(t) share four digits


@dataclass(frozen=True)
class Claim:
    """A row of the table of claims, as it is shown."""

    claim: str
    evidence: str
    holds: str  # "yes", "NO", or "at another τ"


@dataclass(frozen=True)
class Example:
    """One of the paper's systems with its fit, from which a network can be made at any τ."""

    system: FittedSystem
    training: Training
    settings: Settings

    @property
    def diagonal(self) -> float:
        """The length of the domain's diagonal."""
        return float(2 * np.linalg.norm(self.training.region.half))

    def network(self, tau: float) -> Weights:
        return synthesize(self.system, self.training, replace(self.settings, tau=tau))

    def orbits(self, tau: float) -> Comparison:
        return reported_orbits(self.system, self.network(tau))

    def orbit_end(self, tau: float) -> np.ndarray:
        """Return the last state (n,) of the network's first orbit."""
        return self.orbits(tau).network[0, -1]

    def field(self, tau: float) -> Autonomous:
        """Return the outputs' own field at the end of the duration."""
        no_inputs = np.zeros(0)
        return both_fields(self.system, self.network(tau), no_inputs).network

    def stable_points(self, tau: float) -> np.ndarray:
        """Return the network's stable fixed points (N, n)."""
        states = [point.state for point in fixed_points(self.field(tau)) if point.stable]
        return np.reshape(states, (-1, self.system.size))


def _first_power(happens: Callable[[float], bool]) -> int | None:
    """Return the exponent of the largest power of ten τ at which `happens(τ)`, or None if it never does."""
    for power in _POWERS:
        if happens(10.0**power):
            return power
    return None


def _claim_of_order(claim: str, printed: int, observed: int | None, observation: str) -> Claim:
    """Judge a claim that something happens at τ = 10^printed, where it was first seen at τ = 10^observed.

    The paper gives orders of magnitude, so the next power of ten agrees with it.
    """
    claim = f"{claim} for τ of the order of 1e{printed}"
    if observed is None:
        return Claim(claim, evidence=f"not seen down to τ = 1e{_POWERS[-1]}", holds="NO")
    return Claim(
        claim,
        evidence=f"{observation} at τ = 1e{observed}, and not at 1e{observed + 1}",
        holds="yes" if abs(observed - printed) <= 1 else "at another τ",
    )


def tau_can_fall(example: Example) -> Claim:
    paper_orbits = example.orbits(PAPER_TAU).network

    def displacement(tau: float) -> float:
        """Return how far the orbits at that τ get from those at the paper's, over the domain's diagonal."""
        distances = np.linalg.norm(example.orbits(tau).network - paper_orbits, axis=2)
        return float(distances.max() / example.diagonal)

    failing = _first_power(lambda tau: not displacement(tau) <= _NEGLIGIBLE)  # which is true of NaN too
    lowest = _POWERS[-1] if failing is None else failing + 1
    moved = displacement(10.0**lowest)
    return Claim(
        "τ can fall by several orders of magnitude with negligible effect",
        evidence=f"from τ = 1e6 to 1e{lowest} the orbits move by {moved:.2%} of the domain's diagonal",
        holds="yes" if _POWERS[0] - lowest >= _SEVERAL else "NO",
    )


def fixed_points_shift(example: Example) -> Claim:
    def mean_distance(tau: float) -> float:
        points = example.stable_points(tau)
        if not len(points):
            return np.nan
        return float(np.linalg.norm(points, axis=1).mean())

    noticeably_nearer = (1 - _NOTICEABLE) * mean_distance(PAPER_TAU)
    return _claim_of_order(
        "Fixed points shift noticeably towards the origin",
        printed=2,
        observed=_first_power(lambda tau: mean_distance(tau) < noticeably_nearer),
        observation=f"the stable points are over {_NOTICEABLE:.0%} nearer",
    )


def cycle_becomes_spiral(example: Example) -> Claim:
    def is_spiral(tau: float) -> bool:
        field = example.field(tau)
        if not any(point.type == "stable focus" for point in fixed_points(field)):
            return False
        return not stable_cycle(field, example.orbit_end(tau), example.system.duration)

    return _claim_of_order(
        "Limit cycles become stable spirals",
        printed=4,
        observed=_first_power(is_spiral),
        observation="there is a stable focus and no cycle",
    )


def chaos_resists(example: Example) -> Claim:
    def comes_to_rest(tau: float) -> bool:
        end = example.orbit_end(tau)
        distances = np.linalg.norm(example.stable_points(tau) - end, axis=1)
        return bool((distances < _NEGLIGIBLE * example.diagonal).any())

    return _claim_of_order(
        "Chaos gives way to a fixed point only",
        printed=0,
        observed=_first_power(comes_to_rest),
        observation="the orbit ends on a stable fixed point",
    )


def drift_is_linear(example: Example) -> Claim:
    orbits = example.orbits(PAPER_TAU)
    predicted = np.linalg.norm(example.network(PAPER_TAU).theta) / PAPER_TAU
    slopes, _ = np.polyfit(orbits.times, orbits.drift.T, 1)  # of a straight line through each orbit's δ(t)
    worst = slopes[np.argmax(np.abs(slopes - predicted))]
    return Claim(
        "δ(t) grows with the slope ‖θ‖/τ",
        evidence=f"‖θ‖/τ = {predicted:.4e}, and the farthest slope of {len(slopes)} orbits is {worst:.4e}",
        holds="yes" if abs(worst / predicted - 1) < _SAME_SLOPE else "NO",
    )


# By the names that `paper.CLAIMS` lists for each example.
_TESTS = {
    "tau_can_fall": tau_can_fall,
    "fixed_points_shift": fixed_points_shift,
    "cycle_becomes_spiral": cycle_becomes_spiral,
    "chaos_resists": chaos_resists,
    "drift_is_linear": drift_is_linear,
}


def try_claims(system: FittedSystem, training: Training, settings: Settings) -> list[Claim]:
    """Return the verdict on each claim that the paper makes of this example."""
    example = Example(system=system, training=training, settings=settings)
    return [_TESTS[name](example) for name in CLAIMS[system.name]]
