"""What the comparison of a system's dynamics with its network's has found."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.invariants import Portrait
from rnnsynth.analysis.potentials import Surfaces
from rnnsynth.metrics import Horizon, Invariants


@dataclass(frozen=True)
class Dynamics:
    left_out: list[str]  # what was not computed, and why
    estimate: np.ndarray | None = None  # (orbits, T): the first-order error
    horizon: float | None = None
    system: Portrait | None = None
    network: Portrait | None = None
    potential: Surfaces | None = None
    duration: float = 0.0  # over which the portraits' exponents were taken

    @property
    def portraits(self) -> dict[str, Portrait]:
        return {"system": self.system, "network": self.network} if self.system and self.network else {}

    @property
    def horizon_metrics(self) -> Horizon:
        listed = {
            side: {"fixed_points": found.fixed_points, "lyapunov": found.lyapunov}
            for side, found in self.portraits.items()
        }
        return Horizon({"left_out": self.left_out, **listed}, self.horizon)

    @property
    def invariant_metrics(self) -> Invariants | None:
        true, ours = self.system, self.network
        if not (true and ours):
            return None
        return Invariants(
            fixed_points_true=len(true.fixed_points),
            period_true=true.period,
            largest_exponent_true=float(true.lyapunov.exponents[0]) if true.lyapunov else None,
            attractor_true=true.attractor(self.duration),
            attractor=ours.attractor(self.duration),
            fixed_points=len(ours.fixed_points),
            period=ours.period,
            largest_exponent=float(ours.lyapunov.exponents[0]) if ours.lyapunov else None,
            fixed_point_shift=_shift(true, ours),
            gradient_share=float(self.potential.share) if self.potential else None,
            basin_agreement=None if true.basins is None else float(np.mean(true.basins == ours.basins)),
        )


def _shift(true: Portrait, ours: Portrait) -> float | None:
    if not (true.fixed_points and ours.fixed_points):
        return None
    given, found = (np.array([point.state for point in each.fixed_points]) for each in (true, ours))
    return float(np.linalg.norm(given[:, None] - found, axis=2).min(axis=1).max())
