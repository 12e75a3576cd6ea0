"""Whether a network follows the spec's orbits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.analysis.reference import Reference, extents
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
    operations: float  # about how many the solver took


@dataclass(frozen=True)
class Following:
    """The verdict on a network's orbits."""

    error: float  # the largest distance over its scale; inf if an orbit fails
    complaint: str | None = None  # where it is lost first, if it is
    restarted: bool = False  # whether any orbit was judged in stretches


def _strays(reference: Reference, paths: np.ndarray) -> np.ndarray:
    """Return which restarted orbits leave the true orbits' box or come to rest, in their long runs (orbits, K, n)."""
    true = reference.states
    margins = BEYOND * reference.ranges
    low = true.min(axis=(0, 1)) - margins
    high = true.max(axis=(0, 1)) + margins
    stays_inside = ((paths >= low) & (paths <= high)).all(axis=(1, 2))

    late = reference.times >= reference.times[-1] / 2
    network_extents = extents(paths[:, late], reference.ranges)
    true_extents = extents(true[:, late], reference.ranges)
    keeps_moving = network_extents >= AT_REST * true_extents
    return reference.restarted & ~(stays_inside & keeps_moving)


def run_beside_reference(
    network: Weights, reference: Reference, drive: Drive, max_steps: float = np.inf, tolerance: float = TOLERANCE
) -> OrbitsBesideReference:
    """Run all n + m units from each start, and again from the true state at the start of each stretch."""
    flow = replace(network_flow(network, drive, reference.times[-1]), max_steps=max_steps)
    observe = First(len(network.coordinates.names))

    whole = integrate(flow, network.start(reference.states[:, 0]), reference.times, tolerance, observe)
    distances = deviations(whole.states, reference.states)
    operations = whole.operations

    distances[reference.restarted] = 0
    for stretch in reference.stretches:
        times = reference.times[stretch]
        true = reference.states[reference.restarted, stretch]
        part = integrate(flow, network.start(true[:, 0], times[0]), times, tolerance, observe)
        distances[reference.restarted, stretch] = deviations(part.states, true)
        operations += part.operations
    return OrbitsBesideReference(distances=distances, strays=_strays(reference, whole.states), operations=operations)


def _first_loss(names: Sequence[str], reference: Reference, errors: np.ndarray, limit: float) -> str:
    """Return the words for the worst of the errors (orbits, K, n) at the first time at which any passes the limit."""
    row = int((errors > limit).any(axis=(0, 2)).argmax())
    errors_then = errors[:, row]
    orbit, state = np.unravel_index(errors_then.argmax(), errors_then.shape)
    measure = "size" if reference.relative[state] else "range"
    return (
        f"{names[int(state)]} is off by more than {limit:g} of its {measure} from t = "
        f"{reference.times[row]:.4g} in orbit {orbit + 1}"
    )


def verdict(
    names: Sequence[str], reference: Reference, trial: OrbitsBesideReference, limit: float = FOLLOWED
) -> Following:
    """Return the largest error, with a complaint if one passes the limit or a long run strays."""
    errors = trial.distances / reference.scales()
    largest = float(errors.max())

    complaint = None
    if (errors > limit).any():
        complaint = f"{_first_loss(names, reference, errors, limit)}, and the error reaches {largest:.2g}"
    elif trial.strays.any():
        orbit = trial.strays.argmax()
        complaint = f"by t = {reference.times[-1]:g}, orbit {orbit + 1} has left the attractor"
    return Following(error=largest, complaint=complaint, restarted=bool(reference.restarted.any()))
