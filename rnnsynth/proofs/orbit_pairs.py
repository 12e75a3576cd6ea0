"""A system's orbit q and its network's orbit ω, each in a proved tube, and from those a bound of their distance.

This is step 6 of "The error of the orbits" in docs/method/guarantees.md. With the tubes' references p_q and p_ω,

    ‖ω - q‖ ≤ ‖p_ω - p_q‖ + the radii of both tubes.

Distances here are in the states' own units, not scaled.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.intervals.arrays import norm
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import TaylorModel
from rnnsynth.proofs.fields import NetworkField, SystemField
from rnnsynth.proofs.pieces import BASIS, PiecewiseOrbit, edges_for
from rnnsynth.proofs.tubes import NearbyField, Tube, prove_tube
from rnnsynth.systems.regions import Region

_DOWNWARDS = 1 - 4 * UNIT  # takes a rounded positive difference below its exact value


@dataclass(frozen=True)
class TubePair:
    """What is proved of two orbits from one start, on the N pieces that the true orbit's tube covers."""

    edges: np.ndarray  # (N + 1,)
    distance: np.ndarray  # (N,): an upper bound of ‖ω - q‖; inf where the network's tube has ended
    clearance: np.ndarray  # (N,): a lower bound of the true orbit's distance from the box's faces, if it is positive
    end: Ball  # the true state at the end of the duration; its radius is inf if the tube stops before
    stop: str | None  # why `distance` is not finite over the whole duration


def distances(true_tube: Tube, network_tube: Tube) -> np.ndarray:
    """Return an upper bound of the distance between the tubes' orbits, for each piece that both cover.

    Points are compared at equal values of s on their pieces. A network's latent states are left out.
    """
    count = min(len(true_tube.radii), len(network_tube.radii))
    n = len(true_tube.field.scale)

    def polynomials(tube: Tube) -> TaylorModel:
        return TaylorModel(BASIS, tube.reference.coefficients[:, :count, :n], np.zeros((count, n)))

    difference = polynomials(true_tube) - polynomials(network_tube)
    between_references = norm(difference.range.magnitude)
    both_radii = (true_tube.radii[:count] + network_tube.radii[:count]) * true_tube.field.scale.max()
    return up(between_references + both_radii)


def _clearance(tube: Tube, box: Region, n: int) -> np.ndarray:
    """Return for each piece how far the first n states keep from the box's faces at least, if that is positive."""
    tube_boxes = tube.boxes
    above_low = tube_boxes.low[:, :n] - box.low[:n]
    below_high = box.high[:n] - tube_boxes.high[:, :n]
    return np.minimum(above_low, below_high).min(axis=1, initial=np.inf) * _DOWNWARDS


def _network_start(field: NetworkField, start: np.ndarray) -> Ball:
    """Enclose the network's first state. The outputs are exact, and any latent states are a rounded product."""
    network = field.network
    radius = np.zeros(len(start))
    if network.latent is not None:
        factors = np.append(start, 1.0)
        relative_rounding = (len(factors) + 1) * UNIT
        latent_rounding = up((relative_rounding * np.abs(network.latent)) @ np.abs(factors))
        radius = np.append(radius, latent_rounding)
    return Ball(network.completed(start[None])[0], radius)


def _prove_network_tube(
    field: NetworkField, start: Ball, true_tube: Tube, residual: float | None, work_limit: float
) -> Tube:
    """Prove the network's tube on the pieces of the true one.

    With a `residual`, pieces may use the system's field in place of the network's. The tube then holds only for as long
    as it stays in the box, which the caller must check.
    """
    edges = true_tube.reference.edges
    reference = PiecewiseOrbit.along(field, start.centre, edges)

    nearby = None
    if residual is not None:
        true_field = true_tube.field
        nearby = NearbyField(field=true_field, distance=float(up(residual / true_field.scale.min())))

        # Large weights amplify the solver's errors, so that the true orbit can be the better guess of the network's.
        solver_defect = np.median(reference.gaps(field.scale) / np.diff(edges)[1:])
        if solver_defect > nearby.distance:
            reference = true_tube.reference

    return prove_tube(field, reference, start, work_limit, nearby, field.network.hidden_units)


def prove_pair(
    true_field: SystemField,
    network_field: NetworkField,
    start: np.ndarray,
    duration: float,
    box: Region,
    residual: float | None,
    work_limit: float,
) -> TubePair:
    """Bound the distance between the two fields' orbits from the same start.

    `residual` bounds the difference of the two fields within the box, if that is known.
    """
    n = len(start)
    network_start = _network_start(network_field, start)
    switches = np.array(true_field.system.switches)
    planned_edges = edges_for([true_field, network_field], [start, network_start.centre], duration, switches)

    true_reference = PiecewiseOrbit.along(true_field, start, planned_edges)
    true_tube = prove_tube(true_field, true_reference, Ball(start), work_limit)
    stop = true_tube.stop
    if not stop and planned_edges[-1] < duration:
        stop = "the system is too stiff, or the duration too long"

    distance = np.full(len(true_tube.radii), np.inf)
    if len(distance) > 0:
        network_tube = _prove_network_tube(network_field, network_start, true_tube, residual, work_limit)
        has_stayed_inside = np.logical_and.accumulate(_clearance(network_tube, box, n) > 0)
        distance[: has_stayed_inside.sum()] = distances(true_tube, network_tube)[has_stayed_inside]
        if not has_stayed_inside.all():
            stop = "the network's orbit may leave the domain"
        elif network_tube.stop:
            stop = network_tube.stop

    edges = true_tube.reference.edges
    end = true_tube.end if edges[-1] >= duration else Ball(start, np.inf)
    return TubePair(edges=edges, distance=distance, clearance=_clearance(true_tube, box, n), end=end, stop=stop)
