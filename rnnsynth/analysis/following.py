"""Whether a network follows the spec's orbits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.analysis.reference import Reference
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import deviations
from rnnsynth.settings import FOLLOWED
from rnnsynth.simulation.checking.restarts import AT_REST, BEYOND
from rnnsynth.simulation.flow import network_flow
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import TOLERANCE, First
from rnnsynth.systems.signals import Drive


@dataclass(frozen=True)
class OrbitsBesideReference:
    """A network's orbits beside the reference."""

    distances: np.ndarray  # (orbits, K, n); 0 between the stretches of a restarted orbit, and inf after a failure
    strays: np.ndarray  # (orbits,) bool: whether the long run of a restarted orbit leaves the attractor
    operations: float


@dataclass(frozen=True)
class Following:
    error: float  # the largest distance over its scale; inf if an orbit fails
    complaint: str | None = None  # where it is lost first, if it is
    restarted: bool = False


def _strays(reference: Reference, paths: np.ndarray) -> np.ndarray:
    true, ranges = reference.states, reference.ranges
    low, high = true.min(axis=(0, 1)) - BEYOND * ranges, true.max(axis=(0, 1)) + BEYOND * ranges
    late = reference.times >= reference.times[-1] / 2
    ours, theirs = ((np.ptp(each[:, late], axis=1) / ranges).max(axis=1) for each in (paths, true))
    return reference.restarted & ~(((paths >= low) & (paths <= high)).all(axis=(1, 2)) & (ours >= AT_REST * theirs))


def run_trial(
    network: Weights, reference: Reference, drive: Drive, max_steps: float = np.inf, tolerance: float = TOLERANCE
) -> OrbitsBesideReference:
    """All n + m units from each start, and again from the start of each stretch."""
    flow, n = (
        replace(network_flow(network, drive, reference.times[-1]), max_steps=max_steps),
        len(network.coordinates.names),
    )
    whole = integrate(flow, network.start(reference.states[:, 0]), reference.times, tolerance, First(n))
    distances, operations = deviations(whole.states, reference.states), whole.operations
    distances[reference.restarted] = 0
    for stretch in reference.stretches:
        times, true = reference.times[stretch], reference.states[reference.restarted, stretch]
        part = integrate(flow, network.start(true[:, 0], times[0]), times, tolerance, First(n))
        distances[reference.restarted, stretch] = deviations(part.states, true)
        operations += part.operations
    return OrbitsBesideReference(distances, _strays(reference, whole.states), operations)


def verdict(
    names: Sequence[str], reference: Reference, trial: OrbitsBesideReference, limit: float = FOLLOWED
) -> Following:
    errors = trial.distances / reference.scales()
    largest, lost, restarted = float(errors.max()), errors > limit, bool(reference.restarted.any())
    if lost.any():
        row = int(lost.any(axis=(0, 2)).argmax())
        orbit, state = np.unravel_index(errors[:, row].argmax(), errors[:, row].shape)
        measure = "size" if reference.relative[state] else "range"
        return Following(
            largest,
            f"{names[state]} is off by more than {limit:g} of its {measure} from t = "
            f"{reference.times[row]:.4g} in orbit {orbit + 1}, and the error reaches {largest:.2g}",
            restarted,
        )
    for orbit in np.flatnonzero(trial.strays)[:1]:
        return Following(
            largest, f"by t = {reference.times[-1]:g}, orbit {orbit + 1} has left the attractor", restarted
        )
    return Following(largest, None, restarted)
