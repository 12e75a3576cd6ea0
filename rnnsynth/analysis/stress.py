"""A network's orbit error under faults of each kind and size.

An error is the RMS distance from the true orbit over one turn, in radii of the attractor. It is taken from several
starts, each with a fault of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.analysis import faults
from rnnsynth.analysis.faults import AttractorOrbits, Fault
from rnnsynth.metrics import StressErrors
from rnnsynth.network.weights import Weights
from rnnsynth.progress import Progress
from rnnsynth.systems.regions import random_stream

STARTS = 20
TOLERABLE = 0.1  # of the attractor's radius
_LOST = 1e3  # the error that stands for an infinite one in an interpolation


class _FaultSeries(NamedTuple):
    """One kind of fault at several levels, from mild to severe."""

    at_level: Callable[[Any], Fault]
    levels: tuple[float, ...]


_SERIES = {
    "weights": _FaultSeries(faults.weight_noise, (1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3)),
    "units": _FaultSeries(faults.unit_noise, (1e-6, 1e-4, 1e-3, 0.01, 0.1, 0.3)),
    "lesions": _FaultSeries(faults.lesions, (0.01, 0.02, 0.05, 0.1, 0.2)),
    "bits": _FaultSeries(faults.quantised, (16, 8, 4)),
}


@dataclass(frozen=True)
class FaultCurve:
    """The errors under one kind of fault."""

    levels: np.ndarray  # (L,)
    median: np.ndarray  # (L,); inf where most orbits are lost
    quartiles: np.ndarray  # (L, 2): the lower and the upper

    def at(self, level: float) -> float:
        """Return the median error at one of its levels."""
        return float(self.median[self.levels == level][0])


@dataclass(frozen=True)
class Stress:
    against: str  # whose orbits count as the true ones
    horizon: float
    radius: float
    faultless_error: float
    float32_error: float
    curves: dict[str, FaultCurve]

    @property
    def tolerated(self) -> float:
        """The weight noise at which the median error first passes `TOLERABLE`.

        It is 0 if even the least noise is too much, and the largest level if none is. Between two levels it is
        interpolated on log scales, since the error is about proportional to the fault.
        """
        curve = self.curves["weights"]
        is_tolerable = curve.median <= TOLERABLE
        if is_tolerable.all():
            return float(curve.levels[-1])
        first_beyond = is_tolerable.argmin()
        if first_beyond == 0:
            return 0.0

        neighbours = slice(first_beyond - 1, first_beyond + 1)
        log_errors = np.log(np.clip(curve.median[neighbours], 1e-300, _LOST))
        log_levels = np.log(curve.levels[neighbours])
        return float(np.exp(np.interp(np.log(TOLERABLE), log_errors, log_levels)))

    @property
    def metrics(self) -> StressErrors:
        weights = self.curves["weights"]
        units = self.curves["units"]
        lesions = self.curves["lesions"]
        bits = self.curves["bits"]
        return StressErrors(
            stress_horizon=self.horizon,
            stress_radius=self.radius,
            stress_none=self.faultless_error,
            stress_weights_1ppm=weights.at(1e-6),
            stress_weights_1pc=weights.at(0.01),
            stress_weights_10pc=weights.at(0.1),
            stress_units_1pc=units.at(0.01),
            stress_units_10pc=units.at(0.1),
            stress_lesions_5pc=lesions.at(0.05),
            stress_float32=self.float32_error,
            stress_16_bits=bits.at(16),
            stress_8_bits=bits.at(8),
            stress_4_bits=bits.at(4),
            tolerated_weight_noise=self.tolerated,
            stress={"against": self.against, **self.curves},
        )


def error_quartiles(true_orbits: AttractorOrbits, network: Weights, fault: Fault, seed: int) -> np.ndarray:
    """Return the lower quartile, the median and the upper quartile of the errors. Training never saw these draws."""
    errors, _ = true_orbits.errors(network, fault, random_stream(seed, "stress"))
    errors = np.sort(errors)

    # A quartile between two errors is their mean, as the median is. NumPy's interpolation would turn inf into NaN.
    ranks = (len(errors) - 1) * np.array([0.25, 0.5, 0.75])
    below = errors[np.floor(ranks).astype(int)]
    above = errors[np.ceil(ranks).astype(int)]
    return (below + above) / 2


def stress_test(true_orbits: AttractorOrbits, network: Weights, against: str, seed: int) -> Stress:
    """Return the errors under every kind and level of fault, without a fault, and in single precision."""
    progress = Progress("stressing")
    curves = {}
    for kinds_done, (kind, series) in enumerate(_SERIES.items()):
        quartiles = []
        for levels_done, level in enumerate(series.levels):
            quartiles.append(error_quartiles(true_orbits, network, series.at_level(level), seed))
            progress.update((kinds_done + levels_done / len(series.levels)) / len(_SERIES))

        lower, median, upper = np.transpose(quartiles)
        levels = np.array(series.levels, dtype=float)
        curves[kind] = FaultCurve(levels=levels, median=median, quartiles=np.column_stack([lower, upper]))

    _, without_fault, _ = error_quartiles(true_orbits, network, Fault(0.0), seed)
    _, in_float32, _ = error_quartiles(true_orbits, network, faults.single_precision(), seed)
    return Stress(
        against=against,
        horizon=true_orbits.attractor.horizon,
        radius=true_orbits.attractor.radius,
        faultless_error=float(without_fault),
        float32_error=float(in_float32),
        curves=curves,
    )
