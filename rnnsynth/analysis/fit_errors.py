"""Sampled errors of the fit, on points that training never saw. They are estimates from below, not bounds."""

import dataclasses
from collections.abc import Callable

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.metrics import FitErrors
from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import Region, climb, random_stream

_SHARP = 100  # the gain, over half the region, from which even samples step over a unit's switch


def peak(
    height: Callable[[np.ndarray], np.ndarray], region: Region, points: np.ndarray, heights: np.ndarray, seed: int
) -> float:
    """The largest height: the highest samples, spread out so as not to share one hill, each climbed to its top."""
    order = np.argsort(heights)[::-1][:2000]
    unit = region.to_unit(points[order])
    starts: list[int] = []
    while len(order) and len(starts) < 16:
        starts.append(order[0])
        apart = np.abs(unit - unit[0]).max(axis=1) > 0.1
        order, unit = order[apart], unit[apart]
    return climb(height, region, points[starts], random_stream(seed, "climb"))[1]


def _at_sharp_units(network: Weights, region: Region, seed: int) -> np.ndarray:
    """Points where very sharp units switch. A fit to a kink is at its worst there."""
    gains, rng = (
        np.hstack([network.B[:, : len(network.coordinates.names)], network.B_in]) * region.half,
        random_stream(seed, "switches"),
    )
    sharp = np.flatnonzero(np.linalg.norm(gains, axis=1) > _SHARP)
    if not len(sharp):
        return np.empty((0, len(region.low)))
    units = rng.choice(sharp, 4096)
    points, gains = region.uniform(len(units), rng), gains[units]
    arguments = (points / region.half * gains).sum(axis=1) + network.theta[units]
    moves = (rng.normal(0, 2, len(units)) - arguments) / (gains**2).sum(axis=1)
    return region.nearest(points + moves[:, None] * gains * region.half)


def fit_errors(system: FittedSystem, network: Weights, region: Region, seed: int) -> FitErrors:
    count = int(np.clip(2e7 / network.hidden_units, 4096, 16384 * min(len(region.low), 4)))

    n = len(network.outputs)  # a latent state's rates are not fitted

    def residual(points: np.ndarray) -> np.ndarray:
        return (network.fitted_field(points) - system.field(points))[:, :n]

    points = region.covering(count, random_stream(seed, "held out"))
    points = np.vstack([points, _at_sharp_units(network, region, seed)])
    rates = system.field(points)[:, :n]
    residuals, sizes = network.fitted_field(points)[:, :n] - rates, np.abs(rates).max(axis=0)
    sizes = np.where(sizes > 0, sizes, region.half[:n] / system.duration)

    def largest(measure: Callable[[np.ndarray], np.ndarray]) -> float:
        return peak(lambda tried: measure(residual(tried)), region, points, measure(residuals), seed)

    with np.errstate(all="ignore"):
        single = {
            name: getattr(network, name).astype("f4").astype("f8") for name in ("A", "B", "theta", "E", "B_in", "D")
        }
        rounded = dataclasses.replace(network, **single).fitted_field(points)[:, :n] - rates
    return FitErrors(
        mse=float((residual(region.uniform(count, random_stream(seed, "mean"))) ** 2).sum(axis=1).mean()),
        e_max=largest(lambda values: np.linalg.norm(values, axis=1)),
        relative_error=largest(lambda values: np.abs(values / sizes).max(axis=1)),
        e_max_float32=float(np.linalg.norm(rounded, axis=1).max()),
        largest_field=float(np.linalg.norm(rates, axis=1).max()),
    )
