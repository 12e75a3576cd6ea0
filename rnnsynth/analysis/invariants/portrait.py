"""All invariants of one field, and the kind of attractor that they show."""

from dataclasses import dataclass, field

import numpy as np

from rnnsynth.analysis.invariants.fixed_points import Equilibrium
from rnnsynth.analysis.invariants.lyapunov import LyapunovSpectrum
from rnnsynth.analysis.invariants.stable_cycles import Cycle


@dataclass(frozen=True)
class Portrait:
    """What was found of one field."""

    fixed_points: list[Equilibrium]
    cycle: Cycle | None
    lyapunov: LyapunovSpectrum | None
    basins: np.ndarray | None = None
    slow_points: list[Equilibrium] = field(default_factory=list)

    @property
    def period(self) -> float | None:
        return self.cycle.period if self.cycle else None

    @property
    def stable_points(self) -> list[Equilibrium]:
        return [point for point in self.fixed_points if point.stable]

    def attractor(self, duration: float) -> str | None:
        """Return the kind that the first orbit approaches, by the signs of the exponents over that duration.

        A negative exponent counts if it shrinks a distance e-fold in that time, and a positive one if it is three
        standard errors above the exponent nearest to zero. An `oscillation` neither attracts nor repels in some
        direction across its orbit, as under a harmonic forcing or on a torus.
        """
        if not self.lyapunov:
            return "limit cycle" if self.cycle else None
        continua = [point for point in self.stable_points if point.dimension]
        if continua and not self.cycle and abs(self.lyapunov.exponents[0]) * duration < 1:
            return continua[0].type

        exponents = self.lyapunov.exponents
        is_negative = exponents * duration < -1
        if self.cycle and is_negative[1:].all():
            return "limit cycle"
        if is_negative[0]:
            return _counted_fixed_points(len(self.stable_points))

        if self.cycle or len(exponents) < 3:  # chaos needs three states
            return "oscillation"
        nearest_to_zero = np.abs(exponents[1:]).min()
        is_positive = exponents[0] > nearest_to_zero + 3 * self.lyapunov.standard_error[0]
        return "chaos" if is_positive else "oscillation"


def _counted_fixed_points(count: int) -> str | None:
    if count == 0:
        return None
    if count == 1:
        return "1 fixed point"
    return f"{count} fixed points"
