"""Stage: the orbit error under faults."""

import dataclasses

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis import faults
from rnnsynth.analysis.attractor import find_attractor, own_truth, system_truth
from rnnsynth.analysis.stress import STARTS, Stress, error_quartiles, stress_test
from rnnsynth.errors import InputError, Unavailable
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import current
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.products import Source
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region, random_stream

MAX_UNITS = 5000  # each of several hundred orbits draws a dense W of its own
_QUICK_STARTS, _QUICK_UNITS, TINY_FAULT = 3, 300, 1e-6


def _true_orbits(
    source: Source | None, network: Weights, count: int, seed: int, horizon: float | None
) -> faults.AttractorOrbits | None:
    ones = np.ones(len(network.coordinates.names + network.inputs))
    region = network.region or Region(-ones, ones)
    truth = system_truth(source, region) if isinstance(source, FittedSystem) else own_truth(network, region)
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


def stress(
    source: Source | None, network: Weights, settings: Settings, horizon: float | None = None
) -> Stress | Unavailable:
    """Against the system's orbits, or without one against the network's own; or why there is no result."""
    if network.hidden_units > MAX_UNITS:
        return Unavailable(f"stress takes at most {MAX_UNITS} hidden units")
    with threadpool_limits(1):
        true_orbits = _true_orbits(source, network, STARTS, settings.seed, horizon)
        if true_orbits is None:
            complaint = current().complaint if current().spent else "needs orbits that move and stay finite"
            return Unavailable(f"stress {complaint}")
        found = stress_test(
            true_orbits, network, "system" if isinstance(source, FittedSystem) else "itself", settings.seed
        )
    return Unavailable(f"stress {current().complaint}") if current().spent else found


def error_under_tiny_fault(source: Source, network: Weights) -> float | None:
    """The error under one tiny fault, on a few orbits; None where that would not be quick."""
    true_orbits = (
        _true_orbits(source, network, _QUICK_STARTS, 0, None) if network.hidden_units <= _QUICK_UNITS else None
    )
    return float(error_quartiles(true_orbits, network, faults.weight_noise(TINY_FAULT), 0)[1]) if true_orbits else None
