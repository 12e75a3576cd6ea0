"""Stage: the orbit error under faults."""

import dataclasses

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis import faults
from rnnsynth.analysis.attractor import find_attractor, network_truth, system_truth
from rnnsynth.analysis.stress import STARTS, Stress, error_quartiles, stress_test
from rnnsynth.errors import InputError, Unavailable
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import current
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.products import Source
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region, random_stream

MAX_UNITS = 5000  # each of several hundred orbits draws a dense W of its own

# The quick test, of one tiny fault on a few orbits of a small network.
TINY_FAULT = 1e-6  # of each weight
_QUICK_STARTS = 3
_MOST_QUICK_UNITS = 300


def stress(
    source: Source | None, network: Weights, settings: Settings, horizon: float | None = None
) -> Stress | Unavailable:
    """Return the errors under faults, against the system's orbits, or without a system against the network's own."""
    if network.hidden_units > MAX_UNITS:
        return Unavailable(f"stress takes at most {MAX_UNITS} hidden units")

    with threadpool_limits(1):
        true_orbits = _true_orbits(source, network, STARTS, settings.seed, horizon)
        if true_orbits is None:
            complaint = current().complaint if current().spent else "needs orbits that move and stay finite"
            return Unavailable(f"stress {complaint}")
        against = "system" if isinstance(source, FittedSystem) else "itself"
        result = stress_test(true_orbits, network, against, settings.seed)

    if current().spent:
        return Unavailable(f"stress {current().complaint}")
    return result


def error_under_tiny_fault(source: Source, network: Weights) -> float | None:
    """Return the median error in the quick test, or None where that would not be quick or there are no orbits."""
    if network.hidden_units > _MOST_QUICK_UNITS:
        return None
    true_orbits = _true_orbits(source, network, _QUICK_STARTS, seed=0, horizon=None)
    if not true_orbits:
        return None
    _, median, _ = error_quartiles(true_orbits, network, faults.weight_noise(TINY_FAULT), 0)
    return float(median)


def _true_orbits(
    source: Source | None, network: Weights, count: int, seed: int, horizon: float | None
) -> faults.AttractorOrbits | None:
    """Return that many orbits on the attractor, or None if none is found. A `horizon` replaces their own length."""
    ones = np.ones(len(network.coordinates.names) + len(network.inputs))
    region = network.region or Region(-ones, ones)
    truth = system_truth(source, region) if isinstance(source, FittedSystem) else network_truth(network, region)
    attractor = find_attractor(truth)
    if attractor is None:
        return None

    if horizon:
        if truth.drive.is_timed and horizon > truth.duration:
            raise InputError(
                f"horizon: {horizon:g} is longer than the inputs and events, which end at {truth.duration:g}. Lower it."
            )
        attractor = dataclasses.replace(attractor, horizon=horizon)
    return faults.AttractorOrbits.of(truth, attractor, count, random_stream(seed, "stress starts"))
