"""How much an error of the field at each point of an orbit moves the rest of that orbit.

The orbit is cut at K nodes. To first order, an error r held over interval k, of length h, moves the state by Γ_k r, and
Φ_k carries a move across the interval:

    Φ_k = exp(J h),    Γ_k = ∫₀ʰ exp(J s) ds,    with J the Jacobian at the interval's middle.

The Gramian P_k = S_k⁻² / K + Φ_kᵀ P_(k+1) Φ_k gives the mean square of all later errors, each over its scale S, that a
move d at node k causes: dᵀ P_k d. So a unit error of rate i over interval k costs the root of (Γ_kᵀ P_(k+1) Γ_k)_ii.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from rnnsynth.analysis.reference import Reference
from rnnsynth.fitted.orbits import largest_moves
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.training.problem import TINY

_MAX_STATES = 80  # above this the matrices cost more than the fit, so each error counts by its immediate effect alone
_MAX_ORBITS = 24  # the others are still judged, but lend no points
_FEWEST_POINTS = 8  # that one stretch lends, however many stretches there are
# One Jacobian holds only over a short interval, so a stretch is cut finer than its share of the points.
_RESOLVING_NODES = 200  # for one stretch
_MAX_NODES = 8000  # for all stretches together
_MAX_GAIN = 1e14  # beyond it, rounding decides the orbit whatever the fit
_LEAST_SIZE = 1e-12  # of its range, for a state that is judged by its size and reaches zero


@dataclass(frozen=True)
class Influence:
    points: np.ndarray  # (N, variables), along the orbits
    of_rate: np.ndarray  # (N, n): the orbit's error for a unit error of that rate, over the point's interval
    of_state: np.ndarray  # (N, n): the orbit's error for a unit move of that state

    @staticmethod
    def concatenated(pieces: Sequence["Influence"]) -> "Influence":
        return Influence(
            points=np.concatenate([piece.points for piece in pieces]),
            of_rate=np.concatenate([piece.of_rate for piece in pieces]),
            of_state=np.concatenate([piece.of_state for piece in pieces]),
        )

    def thinned(self, stride: int) -> "Influence":
        """Return every so many points. Each then stands for that many intervals."""
        return Influence(
            points=self.points[::stride], of_rate=stride * self.of_rate[::stride], of_state=self.of_state[::stride]
        )


def _nodes(reference: Reference, orbit: int, stretch: slice, count: int) -> np.ndarray:
    """Return the indices of about `count` times of the stretch, with its two ends.

    They are evenly spaced in a measure that is made in equal parts of time, distance and relative change.
    """
    times = reference.times[stretch]
    states = reference.states[orbit, stretch]
    sizes = np.where(reference.relative, np.abs(states) + _LEAST_SIZE * reference.ranges, reference.ranges)
    larger_sizes = np.maximum(sizes[1:], sizes[:-1])
    relative_changes = (np.abs(np.diff(states, axis=0)) / larger_sizes).max(axis=1)

    measures = [np.diff(times), largest_moves(states[None]), relative_changes]
    lengths = np.sum([measure / (measure.sum() + TINY) for measure in measures], axis=0)
    travelled = np.append(0, lengths.cumsum())

    last = len(times) - 1
    chosen = np.searchsorted(travelled, np.linspace(0, travelled[-1], count + 1)).clip(0, last)
    return (stretch.start or 0) + np.unique([0, *chosen, last])


def interval_propagators(system: FittedSystem, points: np.ndarray, steps: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Return [Φ_k, Γ_k / h] (K - 1, n, 2 n) for the intervals between the points, whose lengths are `steps` (K - 1, 1).

    They are the upper blocks of the exponential of [[J h, I], [0, 0]] (Van Loan 1978).
    """
    n = system.size
    midpoints = (points[1:] + points[:-1]) / 2
    jacobians = np.nan_to_num(system.jacobian(midpoints), posinf=0, neginf=0)
    blocks = np.zeros((len(steps), 2 * n, 2 * n))
    blocks[:, :n, :n] = jacobians * ranges / ranges[:, None] * steps[:, None]
    blocks[:, :n, n:] = np.eye(n)
    return np.nan_to_num(expm(blocks)[:, :n]).clip(-_MAX_GAIN, _MAX_GAIN)


def _along_orbit(
    system: FittedSystem, reference: Reference, scales: np.ndarray, orbit: int, nodes: np.ndarray
) -> Influence:
    """Return the influence at the end of each interval between the nodes.

    All matrices are in units of the states' ranges.
    """
    n = system.size
    ranges = reference.ranges
    steps = np.diff(reference.times[nodes])[:, None]
    points = np.hstack([reference.states[orbit, nodes], reference.inputs[nodes]])
    error_weights = (ranges / scales[orbit, nodes]) ** 2 / len(nodes)  # (K, n): the diagonal of S⁻² / K
    immediate = error_weights[1:] * len(nodes)  # the squared error that a move is at its own time

    if n > _MAX_STATES:
        rate_squares = error_weights[1:]
        state_squares = immediate
    else:
        propagators = interval_propagators(system, points, steps, ranges)
        rate_squares = np.empty((len(steps), n))
        state_squares = np.empty((len(steps), n))
        gramian = np.diag(error_weights[-1])
        for k in reversed(range(len(steps))):
            phi = propagators[k, :, :n]
            gamma = propagators[k, :, n:]
            rate_squares[k] = np.einsum("ij,ij->j", gamma, gramian @ gamma)
            state_squares[k] = np.diag(gramian)
            gramian = np.diag(error_weights[k]) + phi.T @ gramian @ phi
            gramian *= min(1, _MAX_GAIN**2 / np.abs(gramian).max())
        state_squares = np.maximum(state_squares, immediate)

    return Influence(
        points=points[1:],
        of_rate=np.sqrt(np.abs(rate_squares)) * steps / ranges,
        of_state=np.sqrt(state_squares) / ranges,
    )


def influence(system: FittedSystem, reference: Reference, scales: np.ndarray, count: int) -> Influence:
    """Return the influence at about `count` points of the orbits. `scales` (orbits, times, n) are those of the errors.

    An orbit that is judged in stretches starts afresh in each, so an error counts only within its own stretch.
    """
    orbits = np.unique(np.linspace(0, len(reference.states) - 1, _MAX_ORBITS).round().astype(int))
    stretches: list[tuple[int, slice]] = []
    for orbit in orbits:
        if reference.restarted[orbit]:
            stretches += [(orbit, stretch) for stretch in reference.stretches]
        else:
            stretches.append((orbit, slice(None)))

    points_per_stretch = max(count // len(stretches), _FEWEST_POINTS)
    wanted = _RESOLVING_NODES // points_per_stretch
    affordable = _MAX_NODES // (points_per_stretch * len(stretches))
    nodes_per_point = max(min(wanted, affordable), 1)

    pieces = []
    for orbit, stretch in stretches:
        nodes = _nodes(reference, orbit, stretch, nodes_per_point * points_per_stretch)
        pieces.append(_along_orbit(system, reference, scales, orbit, nodes).thinned(nodes_per_point))
    return Influence.concatenated(pieces)
