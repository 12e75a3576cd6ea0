"""What the comparison of a system's dynamics with its network's has found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rnnsynth.analysis.invariants.portrait import Portrait
from rnnsynth.analysis.potentials import Surfaces
from rnnsynth.metrics import Horizon, Invariants


@dataclass(frozen=True)
class Dynamics:
    left_out: list[str]  # what was not computed, and why
    estimate: np.ndarray | None = None  # (orbits, T): the first-order error
    horizon: float | None = None  # when that first passes the orbits' tolerance
    system: Portrait | None = None
    network: Portrait | None = None
    potential: Surfaces | None = None
    duration: float = 0.0  # over which the portraits' exponents were taken
    output_count: int = 0  # of the first states of either side, which stand for the user's
    inputs: dict[str, float] = field(default_factory=dict)  # the values at which they were held

    @property
    def portraits(self) -> dict[str, Portrait]:
        """The portraits that there are, by their names. A recording has only the network's."""
        sides = {"system": self.system, "network": self.network}
        return {side: portrait for side, portrait in sides.items() if portrait}

    @property
    def horizon_metrics(self) -> Horizon:
        details: dict[str, Any] = {"left_out": self.left_out}
        for side, portrait in self.portraits.items():
            details[side] = {
                "fixed_points": portrait.fixed_points,
                "slow_points": portrait.slow_points,
                "lyapunov": portrait.lyapunov,
            }
        if self.inputs:
            details["inputs"] = self.inputs
        return Horizon(dynamics=details, horizon_estimate=self.horizon)

    @property
    def invariant_metrics(self) -> Invariants | None:
        system = self.system
        network = self.network
        if network is None:
            return None
        if system is None:
            return Invariants(
                attractor=network.attractor(self.duration),
                fixed_points=len(network.fixed_points),
                period=network.period,
                largest_exponent=_largest_exponent(network),
            )
        return Invariants(
            fixed_points_true=len(system.fixed_points),
            period_true=system.period,
            largest_exponent_true=_largest_exponent(system),
            attractor_true=system.attractor(self.duration),
            attractor=network.attractor(self.duration),
            fixed_points=len(network.fixed_points),
            period=network.period,
            largest_exponent=_largest_exponent(network),
            fixed_point_shift=_fixed_point_shift(system, network, self.output_count),
            gradient_share=float(self.potential.share) if self.potential else None,
            basin_agreement=_basin_agreement(system, network),
        )


def _largest_exponent(portrait: Portrait) -> float | None:
    if portrait.lyapunov is None:
        return None
    return float(portrait.lyapunov.exponents[0])


def _fixed_point_shift(system: Portrait, network: Portrait, output_count: int) -> float | None:
    """Return the largest distance of the outputs, from an isolated true fixed point to the network's nearest."""
    isolated = [point for point in system.fixed_points if not point.dimension]
    if not isolated or not network.fixed_points:
        return None
    system_states = np.array([point.state[:output_count] for point in isolated])
    network_states = np.array([point.state[:output_count] for point in network.fixed_points])
    distances = np.linalg.norm(system_states[:, None] - network_states, axis=2)
    return float(distances.min(axis=1).max())


def _basin_agreement(system: Portrait, network: Portrait) -> float | None:
    """Return the share of the grid's starts that have the same fate under both fields."""
    if system.basins is None:
        return None
    return float(np.mean(system.basins == network.basins))
