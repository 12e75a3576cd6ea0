"""That the system and the network each have a stable limit cycle, with bounds of their periods and of their distance.

The unknowns are the period T, and a state x with one coordinate fixed. Krawczyk's test is applied to φ_T(x) - x.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.invariants import find_cycle
from rnnsynth.intervals.arrays import matrix_norm, norm
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.proofs.fields import Field
from rnnsynth.proofs.fit_error import NotProved
from rnnsynth.proofs.neighbourhoods import on_box, product, zero_within
from rnnsynth.proofs.orbit_pairs import distances
from rnnsynth.proofs.pieces import PiecewiseOrbit, edges_for, quantum
from rnnsynth.proofs.tubes import Ellipsoids, Tube, prove_tube

_MARGIN = 2.5  # the box that is tested, over the doubt that the tube of its centre leaves
_WIDEST = 1e-3  # scales
_MIDDLE = 0.3, 0.7  # of the period: its middle third, with room for the doubt in the period
_CUTS = 1024  # of a piece that comes near the start, as the other loop of a doubled cycle does
_SQUARINGS = 8  # of the return map's derivative, until its norm shows that it contracts


@dataclass(frozen=True)
class ProvedCycle:
    period_true: tuple[float, float]
    period: tuple[float, float]
    distance: float  # every point of either cycle is this near the other


@dataclass(frozen=True)
class _Cycle:
    tube: Tube  # which holds it, but for the little by which its period may differ from the tube's length
    period: Ball
    overhang: float  # how far it moves in that time


def _monodromy(tube: Tube) -> Ball:
    """The derivative of the flow over the tube's length, for every orbit in it, in the scaled states.

    Applied to a unit vector, its distance from the product of the pieces' matrices obeys the tube's own recursion.
    """
    n = len(tube.field.scale)
    total, sets = np.eye(n), Ellipsoids(n, 0.0)
    for matrix, gain in zip(tube.matrices, tube.gains):
        rounding = (n + 1) * UNIT * np.linalg.norm(matrix) * np.linalg.norm(total)
        sets.advance(matrix, up(gain * (np.linalg.norm(total) + sets.radius) + rounding))
        total = matrix @ total
    return Ball(total, np.full((n, n), sets.radius))


def _near_the_end(field: Field, end: Ball, delay: float) -> tuple[Ball, float]:
    """The scaled rates within `delay` of the tube's end, and by what share the flow's derivative changes meanwhile."""
    reach = 2 * delay * (on_box(field, end.centre, end.radius)[0].magnitude + field.scale)
    rates, jacobian = on_box(field, end.centre, up(end.radius + reach))
    if not (up(delay * rates.magnitude) < reach).all():
        raise NotProved("its speed could not be bounded")
    change = up(np.expm1(up(delay * matrix_norm(field.relative(jacobian.magnitude)))))
    return Ball(rates.centre / field.scale, rates.radius / field.scale), float(change)


def _contracts(monodromy: Ball, rates: Ball, fixed: int) -> bool:
    """Whether a power of the return map's derivative, (I - f eᵀ / f_fixed) Φ without that coordinate, contracts."""
    ratio = (
        Ball(rates.centre[:, None], rates.radius[:, None]) * Ball(rates.centre[fixed], rates.radius[fixed]).reciprocal()
    )
    whole = monodromy + -(ratio * Ball(monodromy.centre[fixed], monodromy.radius[fixed]))
    power = Ball(*(np.delete(np.delete(each, fixed, 0), fixed, 1) for each in (whole.centre, whole.radius)))
    for _ in range(_SQUARINGS):
        if matrix_norm(power.magnitude) < 1:
            return True
        power = product(power, power)
    return False


def _slopes(monodromy: Ball, rates: Ball, fixed: int) -> Ball:
    """Of φ_T(x) - x, with T in the place of the fixed coordinate."""
    slopes, timed = monodromy + Ball(-np.eye(len(rates.centre))), np.arange(len(rates.centre)) == fixed
    return Ball(
        np.where(timed, rates.centre[:, None], slopes.centre), np.where(timed, rates.radius[:, None], slopes.radius)
    )


def _keeps_away(tube: Tube, start: Ball) -> bool:
    """Whether no orbit in the tube is in that box during the middle third of its time. An orbit that closed k times
    over, for any k > 1, would be: its returns are at most a third of the time apart, or at the very middle."""
    edges, coefficients = tube.reference.edges, tube.reference.coefficients
    middle = (edges[1:] >= _MIDDLE[0] * edges[-1]) & (edges[:-1] <= _MIDDLE[1] * edges[-1])
    doubtful = middle & ~(np.abs(tube.boxes.centre - start.centre) > up(tube.boxes.radius + start.radius)).any(axis=1)
    own, nodes = coefficients[:, doubtful], (2 * np.arange(_CUTS) + 1) / _CUTS - 1
    between = np.tensordot(np.arange(len(own)) / _CUTS + 4 * len(own) * UNIT, np.abs(own), 1)  # |p'| times half a cut
    reach = up(between + tube.radii[doubtful, None] * tube.field.scale + start.radius)
    values = np.tensordot(np.vander(nodes, len(own), increasing=True), own, 1)
    return bool((np.abs(values - start.centre) > reach).any(axis=2).all())


def _prove(field: Field, state: np.ndarray, edges: np.ndarray, work_limit: float, width: int) -> _Cycle:
    reference, speeds = (
        PiecewiseOrbit.along(field, state, edges),
        field.rates(np.zeros(1), state[None])[0] / field.scale,
    )
    fixed = int(np.abs(speeds).argmax())

    def tube_from(radius: np.ndarray) -> Tube:
        tube = prove_tube(field, reference, Ball(state, radius * field.scale), work_limit, width=width)
        if tube.stop:
            raise NotProved(tube.stop)
        return tube

    centre = tube_from(0 * state)
    miss = centre.end + Ball(-state)
    miss = Ball(miss.centre / field.scale, miss.radius / field.scale)
    rough = _slopes(_monodromy(centre), Ball(speeds, 0 * speeds), fixed).centre
    radius = _MARGIN * np.abs(np.linalg.pinv(rough)) @ miss.magnitude
    if not radius.max() < _WIDEST:
        raise NotProved("the closed orbit may be one of a family, and so no limit cycle")
    tube = tube_from(radius * (np.arange(len(state)) != fixed))
    (rates, change), monodromy = _near_the_end(field, tube.end, radius[fixed]), _monodromy(tube)
    monodromy = Ball(monodromy.centre, up(monodromy.radius + change * matrix_norm(monodromy.magnitude)))
    if (reach := zero_within(miss, _slopes(monodromy, rates, fixed), radius)) is None:
        raise NotProved("the orbit could not be proved to close")
    if not _contracts(monodromy, rates, fixed):
        raise NotProved("the cycle could not be proved stable")
    if not (reach[fixed] < _WIDEST * edges[-1] and _keeps_away(tube, Ball(state, up(radius * field.scale)))):
        raise NotProved("its period could not be proved to be the least")
    return _Cycle(tube, Ball(edges[-1], reach[fixed]), float(reach[fixed] * norm(rates.magnitude * field.scale)))


def _guess(field: Field, state: np.ndarray, duration: float) -> tuple[np.ndarray, float] | None:
    return find_cycle(field.follow, lambda y: field.rates(np.zeros(len(y)), y), field.scale, state, duration)


def prove_cycle(
    true: Field, ours: Field, state: np.ndarray, duration: float, work_limit: float, width: int
) -> ProvedCycle | None:
    """None if the true orbit is near no stable cycle at `state`. Raises NotProved."""
    guesses = []
    for field in (true, ours):
        found = _guess(field, state, duration)
        if not found and field is true:
            return None
        if not found:
            raise NotProved("the network was not found to have the system's cycle")
        guesses.append(found)
        state = found[0]
    (states, periods), cycles = zip(*guesses), []
    shares = edges_for([true, ours], list(states), periods[0], np.empty(0)) / periods[0]
    for field, start, period in zip((true, ours), states, periods):
        edges = np.round(shares * period / quantum(2 * period)) * quantum(2 * period)
        cycles.append(_prove(field, start, edges, work_limit, width * (field is ours)))
    theirs, own = cycles
    distance = up(distances(theirs.tube, own.tube).max() + theirs.overhang + own.overhang)
    return ProvedCycle(*((float(each.period.low), float(each.period.high)) for each in cycles), float(distance))  # type: ignore[call-arg, arg-type]
