"""Sampled errors of the fit, on points that training never saw. They are estimates from below, not bounds.

The residual is the network's field minus the system's. A latent state's rates are not fitted, so they are left out.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.metrics import FitErrors
from rnnsynth.network.weights import Weights
from rnnsynth.systems.regions import Region, climb, random_stream

# The samples. A wide network gets fewer, since each costs an activation of every unit.
_ACTIVATIONS = 2e7  # of all samples together
_FEWEST_SAMPLES = 4096
_MOST_SAMPLES_PER_VARIABLE = 16384
_COUNTED_VARIABLES = 4  # further ones bring no more samples

_SHARP = 100  # the gain, over half the region, from which even samples step over a unit's switch
_SWITCH_SAMPLES = 4096  # at all such switches together
_SWITCH_WIDTH = 2  # the standard deviation of a unit's argument at those samples

# The search for a peak.
_HIGHEST_SAMPLES = 2000  # among which its starts are chosen
_CLIMBS = 16
_SAME_HILL = 0.1  # in half ranges. Two starts that are so near in every variable would reach the same top

_ROUNDED_ARRAYS = ("A", "B", "theta", "E", "B_in", "D")

Height = Callable[[np.ndarray], np.ndarray]  # (N, ·) -> (N,)


def peak(height: Height, region: Region, points: np.ndarray, heights: np.ndarray, seed: int) -> float:
    """Return the largest height that is found in the region, from samples (N, variables) and their heights (N,).

    The highest samples, spread out so as not to share one hill, are each climbed to the top.
    """
    candidates = np.argsort(heights)[::-1][:_HIGHEST_SAMPLES]
    positions = region.to_unit(points[candidates])
    starts: list[int] = []
    while len(candidates) and len(starts) < _CLIMBS:
        starts.append(candidates[0])
        is_apart = np.abs(positions - positions[0]).max(axis=1) > _SAME_HILL
        candidates = candidates[is_apart]
        positions = positions[is_apart]
    return climb(height, region, points[starts], random_stream(seed, "climb"))[1]


def _at_sharp_units(network: Weights, region: Region, seed: int) -> np.ndarray:
    """Return points (N, variables) at which very sharp units switch. A fit to a kink is at its worst there."""
    weights = np.hstack([network.B[:, : len(network.coordinates.names)], network.B_in])
    all_gains = weights * region.half
    sharp_units = np.flatnonzero(np.linalg.norm(all_gains, axis=1) > _SHARP)
    if not len(sharp_units):
        return np.empty((0, len(region.low)))

    # Each uniform point gets one sharp unit.
    rng = random_stream(seed, "switches")
    units = rng.choice(sharp_units, _SWITCH_SAMPLES)
    points = region.uniform(_SWITCH_SAMPLES, rng)
    gains = all_gains[units]
    arguments = (points / region.half * gains).sum(axis=1) + network.theta[units]

    # It moves along that unit's gradient, until the unit's argument has a drawn value near 0.
    wanted_arguments = rng.normal(0, _SWITCH_WIDTH, _SWITCH_SAMPLES)
    moves = (wanted_arguments - arguments) / (gains**2).sum(axis=1)
    return region.nearest(points + moves[:, None] * gains * region.half)


def _in_float32(network: Weights) -> Weights:
    """Return the network with the weights of its field rounded to single precision. Its arithmetic stays double."""
    rounded = {name: getattr(network, name).astype(np.float32).astype(float) for name in _ROUNDED_ARRAYS}
    return replace(network, **rounded)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=1)


def fit_errors(system: FittedSystem, network: Weights, region: Region, seed: int) -> FitErrors:
    """Return the residual's mean square, its largest length E_max, and its largest entry over that rate's size."""
    n = len(network.outputs)
    most_samples = _MOST_SAMPLES_PER_VARIABLE * min(len(region.low), _COUNTED_VARIABLES)
    count = int(np.clip(_ACTIVATIONS / network.hidden_units, _FEWEST_SAMPLES, most_samples))

    # The largest errors are looked for from points that cover the region, and from those at sharp units.
    points = region.covering(count, random_stream(seed, "held out"))
    points = np.vstack([points, _at_sharp_units(network, region, seed)])
    rates = system.field(points)[:, :n]
    residuals = network.fitted_field(points)[:, :n] - rates
    with np.errstate(all="ignore"):
        float32_residuals = _in_float32(network).fitted_field(points)[:, :n] - rates

    # A state that never moves is measured against the rate that would cross half its range within the duration.
    largest_rates = np.abs(rates).max(axis=0)
    rate_sizes = np.where(largest_rates > 0, largest_rates, region.half[:n] / system.duration)

    def relative_errors(vectors: np.ndarray) -> np.ndarray:
        return np.abs(vectors / rate_sizes).max(axis=1)

    def residuals_at(tried: np.ndarray) -> np.ndarray:
        return (network.fitted_field(tried) - system.field(tried))[:, :n]

    def largest(measure: Height) -> float:
        return peak(lambda tried: measure(residuals_at(tried)), region, points, measure(residuals), seed)

    # The mean needs points that are uniform.
    squares = (residuals_at(region.uniform(count, random_stream(seed, "mean"))) ** 2).sum(axis=1)
    return FitErrors(
        mse=float(squares.mean()),
        e_max=largest(_lengths),
        relative_error=largest(relative_errors),
        e_max_float32=float(_lengths(float32_residuals).max()),
        largest_field=float(_lengths(rates).max()),
    )
