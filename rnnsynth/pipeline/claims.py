"""The paper's claims on the time constant and on δ(t), each tried on the fit of one example.

In the paper's form one fit serves every τ, so τ is lowered by powers of ten and nothing is trained again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.analysis.invariants import Autonomous, fixed_points, stable_cycle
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


@dataclass(frozen=True)
class Claim:
    claim: str
    evidence: str
    holds: str  # "yes", "NO", or "at another τ"


@dataclass(frozen=True)
class Example:
    system: FittedSystem
    training: Training
    settings: Settings

    def network(self, tau: float) -> Weights:
        return synthesize(self.system, self.training, replace(self.settings, tau=tau))

    def orbits(self, tau: float) -> Comparison:
        return reported_orbits(self.system, self.network(tau))

    def field(self, tau: float) -> Autonomous:
        """The outputs' own field at the end of the duration."""
        return both_fields(self.system, self.network(tau), np.zeros(0))["network"]

    def stable_points(self, tau: float) -> np.ndarray:
        found = [point.state for point in fixed_points(self.field(tau)) if point.type.startswith("stable")]
        return np.reshape(found, (-1, self.system.size))


def _first_power(happens: Callable[[float], object]) -> int | None:
    """The largest power of ten at which it does."""
    return next((power for power in _POWERS if happens(10.0**power)), None)


def _at_order(claim: str, printed: int, found: int | None, what: str) -> Claim:
    """The paper gives orders of magnitude, so the next power of ten agrees with it."""
    claim = f"{claim} for τ of the order of 1e{printed}"
    if found is None:
        return Claim(claim, f"not seen down to τ = 1e{_POWERS[-1]}", "NO")
    return Claim(
        claim,
        f"{what} at τ = 1e{found}, and not at 1e{found + 1}",
        "yes" if abs(found - printed) <= 1 else "at another τ",
    )


def tau_can_fall(example: Example) -> Claim:
    first, diagonal = example.orbits(PAPER_TAU).network, 2 * np.linalg.norm(example.training.region.half)

    def moved(tau: float) -> float:
        return float(np.linalg.norm(example.orbits(tau).network - first, axis=2).max() / diagonal)

    failing = _first_power(lambda tau: not moved(tau) <= _NEGLIGIBLE)
    last = _POWERS[-1] if failing is None else failing + 1
    return Claim(
        "τ can fall by several orders of magnitude with negligible effect",
        f"from τ = 1e6 to 1e{last} the orbits move by {moved(10.0**last):.2%} of the domain's diagonal",
        "yes" if _POWERS[0] - last >= _SEVERAL else "NO",
    )


def fixed_points_shift(example: Example) -> Claim:
    def reach(tau: float) -> float:
        points = example.stable_points(tau)
        return float(np.linalg.norm(points, axis=1).mean()) if len(points) else np.nan

    first = reach(PAPER_TAU)
    found = _first_power(lambda tau: reach(tau) < (1 - _NOTICEABLE) * first)
    what = f"the stable points are over {_NOTICEABLE:.0%} nearer"
    return _at_order("Fixed points shift noticeably towards the origin", 2, found, what)


def cycle_becomes_spiral(example: Example) -> Claim:
    def is_spiral(tau: float) -> bool:
        field = example.field(tau)
        if not any(point.type == "stable focus" for point in fixed_points(field)):
            return False
        return not stable_cycle(field, example.orbits(tau).network[0, -1], example.system.duration)

    what = "there is a stable focus and no cycle"
    return _at_order("Limit cycles become stable spirals", 4, _first_power(is_spiral), what)


def chaos_resists(example: Example) -> Claim:
    def comes_to_rest(tau: float) -> bool:
        end, diagonal = example.orbits(tau).network[0, -1], 2 * np.linalg.norm(example.training.region.half)
        return bool((np.linalg.norm(example.stable_points(tau) - end, axis=1) < _NEGLIGIBLE * diagonal).any())

    what = "the orbit ends on a stable fixed point"
    return _at_order("Chaos gives way to a fixed point only", 0, _first_power(comes_to_rest), what)


def drift_is_linear(example: Example) -> Claim:
    orbits, predicted = example.orbits(PAPER_TAU), np.linalg.norm(example.network(PAPER_TAU).theta) / PAPER_TAU
    slopes = np.polyfit(orbits.times, orbits.drift.T, 1)[0]
    worst = slopes[np.argmax(np.abs(slopes - predicted))]
    return Claim(
        "δ(t) grows with the slope ‖θ‖/τ",
        f"‖θ‖/τ = {predicted:.4e}, and the farthest slope of {len(slopes)} orbits is {worst:.4e}",
        "yes" if abs(worst / predicted - 1) < 1e-3 else "NO",  # the paper's own two figures share four digits
    )


_TRIALS = {
    trial.__name__: trial
    for trial in (tau_can_fall, fixed_points_shift, cycle_becomes_spiral, chaos_resists, drift_is_linear)
}


def try_claims(system: FittedSystem, training: Training, settings: Settings) -> list[Claim]:
    return [_TRIALS[name](Example(system, training, settings)) for name in CLAIMS[system.name]]
