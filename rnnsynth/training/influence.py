"""How much an error of the field at each point of an orbit moves the rest of that orbit.

To first order, an error r held over interval k moves the state by Γ_k r, and Φ_k carries a move across the interval:

    Φ_k = exp(J h),    Γ_k = ∫₀ʰ exp(J s) ds,    with J the Jacobian at the interval's middle.

The Gramian P_k = S_k⁻² / K + Φ_kᵀ P_(k+1) Φ_k gives the mean square of all later errors, each over its scale S, that a
move d at time k causes: dᵀ P_k d.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from rnnsynth.analysis.reference import Reference
from rnnsynth.fitted.orbits import moves
from rnnsynth.fitted.system import FittedSystem

_MAX_STATES = 80  # above this the matrices cost more than the fit, so each error counts by its immediate effect alone
_MAX_ORBITS = 24  # the others are still judged, but lend no points
# Nodes. One Jacobian holds only over a short interval, so a stretch is cut finer than its share of the points.
_FEWEST, _RESOLVING, _MAX_NODES = 8, 200, 8000
_MAX_GAIN = 1e14  # beyond it, rounding decides the orbit whatever the fit


@dataclass(frozen=True)
class Influence:
    points: np.ndarray  # (N, variables), along the orbits
    of_rate: np.ndarray  # (N, n): the orbit's error for a unit error of that rate, over the point's interval
    of_state: np.ndarray  # (N, n): the orbit's error for a unit move of that state


def _nodes(reference: Reference, orbit: int, part: slice, count: int) -> np.ndarray:
    """About `count` of the times, a third each evenly spaced in time, in distance and in relative change."""
    times, states = reference.times[part], reference.states[orbit, part]
    sizes = np.where(reference.relative, np.abs(states) + 1e-12 * reference.ranges, reference.ranges)
    changes = (np.abs(np.diff(states, axis=0)) / np.maximum(sizes[1:], sizes[:-1])).max(axis=1)
    measures = np.diff(times), moves(states[None]), changes
    along = np.append(0, np.sum([each / (each.sum() + 1e-300) for each in measures], axis=0).cumsum())
    chosen = np.searchsorted(along, np.linspace(0, along[-1], count + 1)).clip(0, len(times) - 1)
    return (part.start or 0) + np.unique([0, *chosen, len(times) - 1])


def _along(system: FittedSystem, reference: Reference, scales: np.ndarray, orbit: int, nodes: np.ndarray) -> Influence:
    """All matrices are in units of the states' ranges."""
    n, ranges, steps = system.size, reference.ranges, np.diff(reference.times[nodes])[:, None]
    points = np.hstack([reference.states[orbit, nodes], reference.inputs[nodes]])
    own = (ranges / scales[orbit, nodes]) ** 2 / len(nodes)
    if n > _MAX_STATES:
        return Influence(points[1:], np.sqrt(own[1:]) * steps / ranges, np.sqrt(own[1:] * len(nodes)) / ranges)
    jacobians = np.nan_to_num(system.jacobian((points[1:] + points[:-1]) / 2), posinf=0, neginf=0)
    blocks = np.zeros((len(steps), 2 * n, 2 * n))
    blocks[:, :n, :n], blocks[:, :n, n:] = jacobians * ranges / ranges[:, None] * steps[:, None], np.eye(n)
    propagators = np.nan_to_num(expm(blocks)[:, :n]).clip(-_MAX_GAIN, _MAX_GAIN)
    gramian, of_rate, of_state = np.diag(own[-1]), np.empty((len(steps), n)), np.empty((len(steps), n))
    for k in reversed(range(len(steps))):
        phi, gamma = propagators[k, :, :n], propagators[k, :, n:]
        of_rate[k], of_state[k] = np.einsum("ij,ij->j", gamma, gramian @ gamma), np.diag(gramian)
        gramian = np.diag(own[k]) + phi.T @ gramian @ phi
        gramian *= min(1, _MAX_GAIN**2 / np.abs(gramian).max())
    of_state = np.maximum(of_state, own[1:] * len(nodes))
    return Influence(points[1:], np.sqrt(np.abs(of_rate)) * steps / ranges, np.sqrt(of_state) / ranges)


def influence(system: FittedSystem, reference: Reference, scales: np.ndarray, count: int) -> Influence:
    """At about `count` points. `scales` are those of the errors, (orbits, K, n)."""
    orbits = np.unique(np.linspace(0, len(reference.states) - 1, _MAX_ORBITS).round().astype(int))
    parts = [
        (at, part) for at in orbits for part in (reference.stretches if reference.restarted[at] else [slice(None)])
    ]
    share = max(count // len(parts), _FEWEST)
    finer = max(min(_RESOLVING // share, _MAX_NODES // (share * len(parts))), 1)
    found = []
    for orbit, part in parts:
        fine = _along(system, reference, scales, orbit, _nodes(reference, orbit, part, finer * share))
        found.append((fine.points[::finer], finer * fine.of_rate[::finer], fine.of_state[::finer]))
    return Influence(*map(np.concatenate, zip(*found)))
