"""The proof that the system and the network each have a stable limit cycle, with bounds of their periods and distance.

Let φ be the flow of a field x' = f(x), which must not depend on time. The unknowns are the period T, and a state x of
which one coordinate is held fixed. T takes that coordinate's place in the vector of unknowns. For each field there are
three claims:

1. An orbit closes. Krawczyk's test finds exactly one zero of g(x, T) = φ_T(x) - x in a small box. A tube from the box's
   centre encloses the value of g. A tube from the whole box encloses its Jacobian, which has the columns of M - I,
   where M is the derivative of φ_T, and the rates f at the orbit's end as its column for T.
2. It is stable: some power of the return map's derivative has a norm below 1.
3. T is its least period: it does not come back to its start in the middle third of T.

States are divided by scales, except where the states' own units are named. The scales are powers of two, so that
rounds nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.invariants.stable_cycles import find_cycle
from rnnsynth.intervals.arrays import matrix_norm, matrix_product, norm
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.proofs.ellipsoids import Ellipsoids
from rnnsynth.proofs.fields import Field
from rnnsynth.proofs.neighbourhoods import on_box, zero_within
from rnnsynth.proofs.orbit_pairs import distances
from rnnsynth.proofs.pieces import PiecewiseOrbit, edges_for, quantum
from rnnsynth.proofs.premises import NotProved
from rnnsynth.proofs.tubes import Tube, prove_tube

# The box that is tested, over Newton's step from its centre. Krawczyk's test needs more than 1, and a much larger box
# would widen the enclosure of the Jacobian.
_BOX_MARGIN = 2.5
# In scales, and in units of time for T. The guess closes far better than this. So a longer step of Newton's means that
# the Jacobian of g is nearly singular, or more rarely that the enclosure of g is wide.
_WIDEST_BOX = 1e-3
_MIDDLE_BEGINS = 0.3  # of the period. These two hold its middle third, with room for the uncertainty of the period
_MIDDLE_ENDS = 0.7
_PERIOD_UNCERTAINTY = 1e-3  # of the period, at most, which is well within that room
_CUTS = 1024  # of a piece that comes near the start, as the other loop of a doubled cycle does
_POWERS_TRIED = 8  # of the return map's derivative: 1, 2, 4 and so on to 128, until a norm shows that it contracts


@dataclass(frozen=True)
class ProvedCycle:
    period_true: tuple[float, float]  # a lower and an upper bound of the system's period
    period: tuple[float, float]  # the same for the network
    distance: float  # every point of either cycle is this near the other, in the states' own units


class _CycleGuess(NamedTuple):
    state: np.ndarray
    period: float


@dataclass(frozen=True)
class _EnclosedCycle:
    tube: Tube  # which holds the cycle, but for the little by which its period may differ from the tube's length
    period: Ball
    overhang: float  # how far it moves in that time, in the states' own units

    @property
    def period_limits(self) -> tuple[float, float]:
        return float(self.period.low), float(self.period.high)


def _scaled(states: Ball, field: Field) -> Ball:
    return Ball(states.centre / field.scale, states.radius / field.scale)


def _monodromy(tube: Tube) -> Ball:
    """Enclose the derivative M (n, n) of the flow over the tube's length, for every orbit in the tube.

    The tube has a matrix Φ and a gain for each piece, such that the linearised flow takes any v to within gain · ‖v‖ of
    Φ v. The centre is the product of the pieces' Φ. For a unit vector v₀, the difference d of v from that product
    times v₀ then obeys  d ← Φ d + w  with  ‖w‖ ≤ gain · ‖v‖ + rounding. Ellipsoids enclose it.
    """
    n = len(tube.field.scale)
    product = np.eye(n)
    distance = Ellipsoids(n, 0.0)
    for transition, gain in zip(tube.transitions, tube.gains):
        product_norm = np.linalg.norm(product)
        solution_norm = product_norm + distance.radius
        rounding = (n + 1) * UNIT * np.linalg.norm(transition) * product_norm
        distance.advance(transition, up(gain * solution_norm + rounding))
        product = transition @ product
    return Ball(product, np.full((n, n), distance.radius))


def _near_the_end(tube: Tube, time_span: float) -> tuple[Ball, Ball]:
    """Enclose the rates f (n,) and the flow's derivative M (n, n) at all times within `time_span` of the tube's end.

    An orbit cannot get further than some reach from the end if time_span · |f| < reach for all f within that reach.
    Meanwhile M changes by at most (exp(time_span · ‖∂f/∂x‖) - 1) ‖M‖, by Grönwall's inequality.
    """
    field = tube.field
    end = tube.end
    rates_at_end, _ = on_box(field, end.centre, end.radius)
    reach = 2 * time_span * (rates_at_end.magnitude + field.scale)  # a guess, in the states' own units

    rates, jacobian = on_box(field, end.centre, up(end.radius + reach))
    if not (up(time_span * rates.magnitude) < reach).all():
        raise NotProved("its speed could not be bounded")

    jacobian_norm = matrix_norm(field.in_scaled_states(jacobian.magnitude))
    relative_change = float(up(np.expm1(up(time_span * jacobian_norm))))
    monodromy = _monodromy(tube)
    radius = up(monodromy.radius + relative_change * matrix_norm(monodromy.magnitude))
    return _scaled(rates, field), Ball(monodromy.centre, radius)


def _closure_jacobian(monodromy: Ball, rates: Ball, fixed: int) -> Ball:
    """Enclose the Jacobian of g = φ_T(x) - x. It is M - I, with the rates in the column of the fixed coordinate."""
    n = len(rates.centre)
    by_state = monodromy - Ball(np.eye(n))
    is_period = np.arange(n) == fixed
    centre = np.where(is_period, rates.centre[:, None], by_state.centre)
    radius = np.where(is_period, rates.radius[:, None], by_state.radius)
    return Ball(centre, radius)


def _return_map_derivative(monodromy: Ball, rates: Ball, fixed: int) -> Ball:
    """Enclose the derivative (n - 1, n - 1) of the return map to the plane on which that coordinate is fixed.

    With k for that coordinate, it is M_ij - (f_i / f_k) M_kj, without the row and the column k.
    """
    rate_ratios = rates.indexed(np.s_[:, None]) * rates.indexed(fixed).reciprocal()
    projected = monodromy - rate_ratios * monodromy.indexed(fixed)

    def without_fixed(matrix: np.ndarray) -> np.ndarray:
        return np.delete(np.delete(matrix, fixed, axis=0), fixed, axis=1)

    return Ball(without_fixed(projected.centre), without_fixed(projected.radius))


def _contracts(monodromy: Ball, rates: Ball, fixed: int) -> bool:
    """Return whether some power of the return map's derivative is proved to have a norm below 1."""
    power = _return_map_derivative(monodromy, rates, fixed)
    for _ in range(_POWERS_TRIED):
        if matrix_norm(power.magnitude) < 1:
            return True
        power = matrix_product(power, power)
    return False


def _pieces_near(tube: Tube, start: Ball) -> np.ndarray:
    """Return which pieces (N,) lie in the middle third of the tube's time and have a box that may meet `start`."""
    edges = tube.reference.edges
    is_in_middle = (edges[1:] >= _MIDDLE_BEGINS * edges[-1]) & (edges[:-1] <= _MIDDLE_ENDS * edges[-1])

    boxes = tube.boxes
    is_apart = np.abs(boxes.centre - start.centre) > up(boxes.radius + start.radius)
    return is_in_middle & ~is_apart.any(axis=1)


def _keeps_away(tube: Tube, start: Ball) -> bool:
    """Return whether no orbit in the tube is in the box `start` during the middle third of the tube's time.

    An orbit that closed k times over, for any k > 1, would be: its returns are at most a third of the time apart, or at
    the very middle. A piece that comes near is cut finely, and each cut must be apart from the box in some coordinate.
    All is in the states' own units.
    """
    is_near = _pieces_near(tube, start)
    coefficients = tube.reference.coefficients[:, is_near]
    term_count = len(coefficients)

    # On a piece, the reference is the polynomial p(s) = Σ p_k s^k, for s from -1 to 1.
    cut_middles = (2 * np.arange(_CUTS) + 1) / _CUTS - 1  # in s, and so 1 / _CUTS from their ends
    values = np.tensordot(np.vander(cut_middles, term_count, increasing=True), coefficients, 1)

    # Within a cut, p is within max |dp/ds| / _CUTS of that value, and |dp/ds| ≤ Σ k |p_k|. The value is rounded, too:
    # a term passes through fewer than two roundings for each term of p, and that is doubled for safety.
    shares = np.arange(term_count) / _CUTS + 4 * term_count * UNIT
    within_cut = np.tensordot(shares, np.abs(coefficients), 1)
    tube_radii = tube.radii[is_near, None] * tube.field.scale
    reach = up(within_cut + tube_radii + start.radius)

    is_apart = np.abs(values - start.centre) > reach  # (cuts, pieces, n)
    return bool(is_apart.any(axis=2).all())


def _box_to_test(closure_error: Ball, centre_tube: Tube, velocity: np.ndarray, fixed: int) -> np.ndarray:
    """Return the radius (n,) of a box of unknowns that should pass Krawczyk's test: a multiple of Newton's step."""
    rough_jacobian = _closure_jacobian(_monodromy(centre_tube), Ball(velocity, 0 * velocity), fixed).centre
    radius = (_BOX_MARGIN * np.abs(np.linalg.pinv(rough_jacobian))) @ closure_error.magnitude
    if not radius.max() < _WIDEST_BOX:
        raise NotProved("the closed orbit may be one of a family, and so no limit cycle")
    return radius


def _enclose_cycle(
    field: Field, state: np.ndarray, edges: np.ndarray, work_limit: float, hidden_units: int
) -> _EnclosedCycle:
    """Prove the three claims for a cycle near `state` whose period is near the last edge, or raise NotProved."""
    reference = PiecewiseOrbit.along(field, state, edges)
    duration = edges[-1]
    velocity = field.rates(np.zeros(1), state[None])[0] / field.scale
    fixed = int(np.abs(velocity).argmax())  # the orbit crosses that coordinate's plane most steeply

    def tube_from(start_radius: np.ndarray) -> Tube:
        start = Ball(state, start_radius * field.scale)
        tube = prove_tube(field, reference, start, work_limit, hidden_units=hidden_units)
        if tube.stop:
            raise NotProved(tube.stop)
        return tube

    # g at the centre of the box.
    centre_tube = tube_from(0 * state)
    closure_error = _scaled(centre_tube.end - Ball(state), field)

    # Its Jacobian on the whole box. The entry of the radius at `fixed` is that of the period.
    radius = _box_to_test(closure_error, centre_tube, velocity, fixed)
    is_free = np.arange(len(state)) != fixed
    tube = tube_from(np.where(is_free, radius, 0.0))
    rates, monodromy = _near_the_end(tube, time_span=radius[fixed])

    zero_error = zero_within(closure_error, _closure_jacobian(monodromy, rates, fixed), radius)
    if zero_error is None:
        raise NotProved("the orbit could not be proved to close")
    period_error = zero_error[fixed]

    if not _contracts(monodromy, rates, fixed):
        raise NotProved("the cycle could not be proved stable")

    # The box need have no width at `fixed`. It keeps the period's radius there, which only makes the test harder.
    start_box = Ball(state, up(radius * field.scale))
    is_period_sharp = period_error < _PERIOD_UNCERTAINTY * duration
    if not (is_period_sharp and _keeps_away(tube, start_box)):
        raise NotProved("its period could not be proved to be the least")

    overhang = float(period_error * norm(rates.magnitude * field.scale))
    return _EnclosedCycle(tube=tube, period=Ball(duration, period_error), overhang=overhang)


def _guess_cycle(field: Field, state: np.ndarray, duration: float) -> _CycleGuess | None:
    """Search in floats for a stable cycle that the orbit from `state` approaches."""

    def rates(states: np.ndarray) -> np.ndarray:
        return field.rates(np.zeros(len(states)), states)

    cycle = find_cycle(field.follow, rates, field.scale, state, duration)
    if not cycle:
        return None
    start, period = cycle
    return _CycleGuess(state=start, period=period)


def _edges_over(period: float, shares: np.ndarray) -> np.ndarray:
    """Return the edges at those shares of the period, as multiples of a power of two, so that pieces meet exactly."""
    step = quantum(2 * period)  # with room for a last edge that is rounded up
    return np.round(shares * period / step) * step


def prove_cycle(
    true_field: Field, network_field: Field, state: np.ndarray, duration: float, work_limit: float, hidden_units: int
) -> ProvedCycle | None:
    """Prove a stable cycle of the system's field and of the network's, or raise NotProved.

    Return None if the true orbit is near no stable cycle at `state`. Its return is looked for within `duration`.
    """
    true_guess = _guess_cycle(true_field, state, duration)
    if true_guess is None:
        return None
    network_guess = _guess_cycle(network_field, true_guess.state, duration)
    if network_guess is None:
        raise NotProved("the network was not found to have the system's cycle")

    # Both cycles are cut at the same shares of their periods, so that their pieces can be compared one by one.
    no_stops = np.empty(0)  # no signal jumps
    edges = edges_for([true_field, network_field], [true_guess.state, network_guess.state], true_guess.period, no_stops)
    shares = edges / true_guess.period
    true_edges = _edges_over(true_guess.period, shares)
    network_edges = _edges_over(network_guess.period, shares)

    true_cycle = _enclose_cycle(true_field, true_guess.state, true_edges, work_limit, hidden_units=0)
    network_cycle = _enclose_cycle(
        network_field, network_guess.state, network_edges, work_limit, hidden_units=hidden_units
    )

    between_tubes = distances(true_cycle.tube, network_cycle.tube).max()
    distance = up(between_tubes + true_cycle.overhang + network_cycle.overhang)
    return ProvedCycle(
        period_true=true_cycle.period_limits, period=network_cycle.period_limits, distance=float(distance)
    )
