"""A system's orbit and its network's, each in a proved tube, and from those a bound of their distance."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.intervals.arrays import norm
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import TaylorModel
from rnnsynth.proofs.fields import NetworkField, SystemField
from rnnsynth.proofs.pieces import BASIS, PiecewiseOrbit, edges_for
from rnnsynth.proofs.tubes import Tube, junctions, prove_tube
from rnnsynth.systems.regions import Region


def distances(true: Tube, ours: Tube) -> np.ndarray:
    """For each piece that both tubes cover, at equal values of s."""
    count, n = min(len(true.radii), len(ours.radii)), len(true.field.scale)
    both = [
        TaylorModel(BASIS, tube.reference.coefficients[:, :count, :n], np.zeros((count, n))) for tube in (true, ours)
    ]
    radii = (true.radii[:count] + ours.radii[:count]) * true.field.scale.max()
    return up(norm((both[0] - both[1]).range.magnitude) + radii)


def _room(tube: Tube, box: Region, size: int) -> np.ndarray:
    """For each piece, at least how far the orbit keeps from the faces."""
    gaps = np.minimum(tube.boxes.low[:, :size] - box.low[:size], box.high[:size] - tube.boxes.high[:, :size])
    return gaps.min(axis=1, initial=np.inf) * (1 - 4 * UNIT)


@dataclass(frozen=True)
class TubePair:
    edges: np.ndarray  # (N + 1,), of the pieces on which the true orbit is proved
    distance: np.ndarray  # (N,); inf where the network's tube has ended
    room: np.ndarray  # (N,), of the true orbit
    end: Ball  # the true state at the end of the duration; its radius is inf if the tube stops before
    stop: str | None


def _network_start(field: NetworkField, start: np.ndarray) -> Ball:
    """The latent states are a rounded product."""
    net, given = field.network, np.append(start, 1.0)
    slack = np.empty(0) if net.latent is None else up((len(given) + 1) * UNIT * np.abs(net.latent) @ np.abs(given))
    return Ball(net.completed(start[None])[0], np.append(0 * start, slack))


def prove_pair(
    true: SystemField,
    ours: NetworkField,
    start: np.ndarray,
    duration: float,
    box: Region,
    residual: float | None,
    work_limit: float,
) -> TubePair:
    """`residual` bounds the difference of the two fields within the box, if that is known."""
    begin, n = _network_start(ours, start), len(start)
    edges = edges_for([true, ours], [start, begin.centre], duration, np.array(true.system.switches))
    theirs = prove_tube(true, PiecewiseOrbit.along(true, start, edges), Ball(start), work_limit)
    stop = theirs.stop or ("the system is too stiff, or the duration too long" if edges[-1] < duration else None)
    edges, distance = theirs.reference.edges, np.full(len(theirs.radii), np.inf)
    if len(distance):
        near = None if residual is None else (true, float(up(residual / true.scale.min())))
        reference = PiecewiseOrbit.along(ours, begin.centre, edges)
        # Large weights amplify the solver's errors, so that the true orbit can be the better guess of the network's.
        if near and np.median(junctions(reference, ours.scale) / np.diff(edges)[1:]) > near[1]:
            reference = theirs.reference
        own = prove_tube(ours, reference, begin, work_limit, near, ours.network.hidden_units)
        inside = np.logical_and.accumulate(_room(own, box, n) > 0)
        distance[: inside.sum()] = distances(theirs, own)[inside]
        stop = own.stop or stop if inside.all() else "the network's orbit may leave the domain"
    end = theirs.end if edges[-1] >= duration else Ball(start, np.inf)
    return TubePair(edges, distance, _room(theirs, box, n), end, stop)
