"""A bound of the distance between a system's orbits q and its network's orbits ω: at each time, the better of two.

One comes from a proved tube around each orbit, in `orbit_pairs.py`. The other is Grönwall's. While both orbits are in
the box, which is convex,

    d‖ω - q‖/dt ≤ μ ‖ω - q‖ + ε(t),        and so        ‖ω - q‖ ≤ ε(t) (exp(μ t) - 1) / μ.

Here μ bounds the logarithmic norm of the system's Jacobian. ε(t) bounds the difference of the two fields, and rises
with t. It is the proved E_max plus the leak and the drift of the hidden units' offsets, which the fit does not cover:

    ε(t) = E_max + leak + max σ' · ‖ |A| |θ - τ · bias| ‖ (1 - exp(-t/τ))

The leak is max ‖q‖ / τ in the paper form, and 0 in the exact form. If μ < 0, the bound never exceeds ε(∞) / |μ|.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.intervals.arrays import norm
from rnnsynth.intervals.balls import UNIT, up
from rnnsynth.meter import current
from rnnsynth.metrics import Bounds
from rnnsynth.network.weights import Weights
from rnnsynth.proofs.fields import NetworkField, SystemField
from rnnsynth.proofs.neighbourhoods import on_box
from rnnsynth.proofs.orbit_pairs import TubePair, prove_pair
from rnnsynth.proofs.premises import NotProved, outer_box
from rnnsynth.proofs.signals import inputs_inside_until
from rnnsynth.solvers.flow import STIFF_TOLERANCE
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive

_SOLVER_ROOM = 10  # times its loosest tolerance is added, so that computed orbits can be compared with the bound


@dataclass(frozen=True)
class Gronwall:
    """Grönwall's bound, for ε(t) = steady + drift · (1 - exp(-t/τ))."""

    log_norm: float  # μ
    steady: float
    drift: float
    tau: float

    @staticmethod
    def of(network: Weights, region: Region, known: Bounds) -> "Gronwall":
        """Return the bound that follows from what is proved over the box. What is not known counts as infinite."""
        e_max = known.e_max_proved or np.inf
        log_norm = np.inf if known.log_norm_proved is None else known.log_norm_proved

        leak = 0.0
        if network.form == "paper":
            farthest_corner = np.maximum(np.abs(region.low), np.abs(region.high))[: len(network.coordinates.names)]
            leak = np.linalg.norm(farthest_corner) / network.tau

        offset_rounding = 4 * UNIT * np.abs(network.theta)
        offset_drift = np.abs(network.theta - network.tau * network.bias) + offset_rounding
        drift = network.sigma.max_slope * np.linalg.norm(np.abs(network.A) @ offset_drift)
        return Gronwall(log_norm=log_norm, steady=e_max + leak, drift=drift, tau=network.tau)

    @property
    def residual(self) -> float:
        """ε(∞), which bounds ε at any time."""
        return float(up(self.steady + self.drift))

    @property
    def limit(self) -> float:
        """ε(∞) / |μ|, not yet rounded up. If μ < 0, the bound stays below it for ever."""
        return self.residual / -self.log_norm

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return the bound at those times. It rises with time, so each value also holds at all earlier times."""
        if self.log_norm == 0:
            growth = times
        else:
            growth = np.expm1(self.log_norm * times) / self.log_norm
        epsilon = self.steady - self.drift * np.expm1(-times / self.tau)
        return np.nan_to_num(up(epsilon * growth), nan=np.inf, posinf=np.inf)


@dataclass(frozen=True)
class OrbitBound:
    curve: np.ndarray  # at as many of the times as are proved. Each value holds since the time before
    stop: str | None  # why that is not all of them
    for_all_time: float | None


def _better_bound(pair: TubePair, gronwall: Gronwall) -> np.ndarray:
    """Return the smaller of the two bounds on each piece.

    Grönwall's counts only for as long as it is below the true orbit's clearance, and so keeps the network's orbit in
    the box. The network's tube shows that by itself.
    """
    by_gronwall = gronwall(pair.edges[1:])
    has_stayed_inside = np.logical_and.accumulate(by_gronwall < pair.clearance)
    return np.minimum(pair.distance, np.where(has_stayed_inside, by_gronwall, np.inf))


def _largest_since_last_time(by_piece: np.ndarray, edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return for each time the largest bound on any piece from the time before up to it."""
    pieces = (np.searchsorted(edges, times) - 1).clip(0)  # the one that holds each time
    until_next_time = np.maximum.reduceat(by_piece[: pieces[-1] + 1], pieces)  # without the next time's own piece
    on_earlier_pieces = np.append(by_piece[0], until_next_time[:-1])
    return np.maximum(on_earlier_pieces, by_piece[pieces])


def _at_times(pair: TubePair, gronwall: Gronwall, times: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Return the bound for one start at as many of the times as are proved, and why it ends there."""
    by_piece = _better_bound(pair, gronwall)
    is_inside = pair.clearance > 0
    is_proved = (by_piece < np.inf) & is_inside
    proved_pieces = int(np.logical_and.accumulate(is_proved).sum())

    stop = pair.stop
    if proved_pieces < len(by_piece) and not is_inside[proved_pieces]:
        stop = "the true orbit may leave the domain"

    proved_times = times[times <= pair.edges[proved_pieces]]
    if len(proved_times) < 2:
        raise NotProved(f"{stop}, at once")
    return _largest_since_last_time(by_piece, pair.edges, proved_times), stop


def _settles_inside(field: SystemField, pair: TubePair, gronwall: Gronwall, region: Region) -> bool:
    """Return whether both orbits of a contraction stay in the box for ever.

    The true orbit's speed decays like exp(μ t), so the rest of it is at most its last speed over |μ| long. Up to its
    end and from then on, it must keep further from the faces than the network's orbit can ever be from it.
    """
    end = pair.end
    last_rates, _ = on_box(field, end.centre, end.radius + 0 * end.centre)
    remaining_length = up(norm(last_rates.magnitude) / -gronwall.log_norm)

    clearance_at_end = np.minimum(end.low - region.low, region.high - end.high).min()
    clearance = min(clearance_at_end - remaining_length, pair.clearance.min())
    return bool(clearance > up(gronwall.limit))


def _provable_times(drive: Drive, times: np.ndarray, inputs_until: float) -> tuple[int, str | None]:
    """Return how many of the times the bound can reach under this drive, and why that is not all of them.

    It ends where an input may leave its range, after `inputs_until`, and before the first event that sets a state.
    """
    is_covered = times <= inputs_until
    count = int(is_covered.sum())
    stop = None if is_covered.all() else "an input may leave its range"

    event_times = drive.jumps.times
    event_times = event_times[(event_times > 0) & (event_times <= times[-1] * (1 + SAME_TIME))]
    if len(event_times) > 0:
        first_event = event_times[0]
        count_before_event = int((times < first_event * (1 - SAME_TIME)).sum())
        if count_before_event < count:
            return count_before_event, f"an event sets a state at t = {first_event:.6g}"
    return count, stop


def orbit_bound(
    system: FittedSystem, network: Weights, drive: Drive, times: np.ndarray, known: Bounds, time_limit: float
) -> OrbitBound:
    """Return one bound of ‖ω - q‖ for the orbits from all of the system's starts, or raise NotProved.

    `known` holds the bounds that were proved over the box. The starts share the time limit.
    """
    region = network.region
    assert region
    true_field = SystemField.of(system, network, drive)
    network_field = NetworkField.of(network, drive)
    gronwall = Gronwall.of(network, region, known)
    residual = None if known.e_max_proved is None else gronwall.residual
    starts = system.starts(drive)
    meter = current()
    work_limit = meter.used + time_limit

    inputs_until = inputs_inside_until(true_field.system, drive, outer_box(system, region), times)
    count, stop = _provable_times(drive, times, inputs_until)
    curve = np.zeros(count)
    holds_for_all_time = gronwall.log_norm < 0 and not system.inputs and not system.coordinates.events

    for index, start in enumerate(starts):
        if len(curve) < 2:
            raise NotProved(f"{stop}, at once")

        # A start gets an equal share of the work that is left, and goes only as far as all before it have come.
        start_work_limit = meter.used + (work_limit - meter.used) / (len(starts) - index)
        open_times = times[: len(curve)]
        pair = prove_pair(true_field, network_field, start, float(open_times[-1]), region, residual, start_work_limit)
        start_curve, start_stop = _at_times(pair, gronwall, open_times)

        if len(start_curve) < len(curve):
            stop = start_stop
        curve = np.maximum(curve[: len(start_curve)], start_curve)
        if holds_for_all_time:
            holds_for_all_time = not stop and _settles_inside(true_field, pair, gronwall, region)

    solver_error = _SOLVER_ROOM * STIFF_TOLERANCE * np.linalg.norm(region.half[: system.size])
    for_all_time = float(up(solver_error + gronwall.limit)) if holds_for_all_time else None
    return OrbitBound(curve=up(curve + solver_error), stop=stop, for_all_time=for_all_time)
