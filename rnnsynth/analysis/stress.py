"""A network's orbit error under faults of each kind and size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.analysis import faults
from rnnsynth.analysis.faults import AttractorOrbits, Fault
from rnnsynth.metrics import StressErrors
from rnnsynth.network.weights import Weights
from rnnsynth.progress import Progress
from rnnsynth.systems.regions import random_stream

STARTS = 20
TOLERABLE = 0.1  # of the attractor's radius
_LEVELS: dict[str, tuple[Callable[[Any], Fault], tuple[float, ...]]] = {
    "weights": (faults.weight_noise, (1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3)),
    "units": (faults.unit_noise, (1e-6, 1e-4, 1e-3, 0.01, 0.1, 0.3)),
    "lesions": (faults.lesions, (0.01, 0.02, 0.05, 0.1, 0.2)),
    "bits": (faults.quantised, (16, 8, 4)),
}


@dataclass(frozen=True)
class FaultCurve:
    levels: np.ndarray  # (L,)
    median: np.ndarray  # (L,); inf where most orbits are lost
    quartiles: np.ndarray  # (L, 2)

    def at(self, level: float) -> float:
        return float(self.median[self.levels == level][0])


@dataclass(frozen=True)
class Stress:
    against: str
    horizon: float
    radius: float
    sound: float  # the error without a fault
    single: float  # in float32
    curves: dict[str, FaultCurve]

    @property
    def tolerated(self) -> float:
        """By interpolation on log scales, where the error is about proportional to the fault."""
        curve = self.curves["weights"]
        over = np.flatnonzero(~(curve.median <= TOLERABLE))
        if not len(over) or over[0] == 0:
            return 0.0 if len(over) else float(curve.levels[-1])
        pair = slice(over[0] - 1, over[0] + 1)
        errors = np.log(np.clip(curve.median[pair], 1e-300, 1e3))
        return float(np.exp(np.interp(np.log(TOLERABLE), errors, np.log(curve.levels[pair]))))

    @property
    def metrics(self) -> StressErrors:
        weights, units, lesions, bits = self.curves.values()
        return StressErrors(
            stress_horizon=self.horizon,
            stress_radius=self.radius,
            stress_none=self.sound,
            stress_weights_1ppm=weights.at(1e-6),
            stress_weights_1pc=weights.at(0.01),
            stress_weights_10pc=weights.at(0.1),
            stress_units_1pc=units.at(0.01),
            stress_units_10pc=units.at(0.1),
            stress_lesions_5pc=lesions.at(0.05),
            stress_float32=self.single,
            stress_16_bits=bits.at(16),
            stress_8_bits=bits.at(8),
            stress_4_bits=bits.at(4),
            tolerated_weight_noise=self.tolerated,
            stress={"against": self.against, **self.curves},
        )


def error_quartiles(true_orbits: AttractorOrbits, network: Weights, fault: Fault, seed: int) -> np.ndarray:
    """The lower quartile, the median and the upper quartile. Training never saw these draws."""
    errors = np.sort(true_orbits.errors(network, fault, random_stream(seed, "stress"))[0])
    # Between neighbours by halves, as the median is. NumPy's own would turn inf into NaN.
    places = (len(errors) - 1) * np.array([0.25, 0.5, 0.75])
    return (errors[np.floor(places).astype(int)] + errors[np.ceil(places).astype(int)]) / 2


def stress_test(true_orbits: AttractorOrbits, network: Weights, against: str, seed: int) -> Stress:
    progress, curves = Progress("stressing"), {}
    for done, (kind, (fault, levels)) in enumerate(_LEVELS.items()):
        found = np.full((len(levels), 3), np.inf)
        for row, level in enumerate(levels):
            found[row] = error_quartiles(true_orbits, network, fault(level), seed)
            progress.update((done + row / len(levels)) / len(_LEVELS))
        curves[kind] = FaultCurve(np.array(levels, dtype=float), found[:, 1], found[:, ::2].copy())
    sound, single = (
        error_quartiles(true_orbits, network, each, seed)[1] for each in (Fault(0.0), faults.single_precision())
    )
    return Stress(
        against, true_orbits.attractor.horizon, true_orbits.attractor.radius, float(sound), float(single), curves
    )
