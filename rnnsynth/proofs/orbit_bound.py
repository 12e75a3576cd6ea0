"""A bound of the distance between a system's orbits and its network's: at each time, the better of two.

One comes from a proved tube around each orbit. The other is Grönwall's: while both are in the box,
d|ω - q|/dt ≤ μ |ω - q| + ε(t), where μ bounds the logarithmic norm of the Jacobian, and ε(t) is the proved E_max plus
the leak and the hidden drift that the fit does not cover.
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
from rnnsynth.proofs.fit_error import NotProved, outer_box
from rnnsynth.proofs.neighbourhoods import on_box
from rnnsynth.proofs.orbit_pairs import TubePair, prove_pair
from rnnsynth.proofs.signals import inputs_inside_until
from rnnsynth.solvers.flow import STIFF_TOLERANCE
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive

_SOLVER_ROOM = 10  # times its loosest tolerance, so that computed orbits can be compared with the bound


@dataclass(frozen=True)
class Gronwall:
    log_norm: float
    steady: float  # ε(t) = steady + drift · (1 - exp(-t/τ))
    drift: float
    tau: float

    @staticmethod
    def of(network: Weights, region: Region, known: Bounds) -> "Gronwall":
        """What is not known is infinite."""
        farthest = np.linalg.norm(np.maximum(np.abs(region.low), np.abs(region.high))[: len(network.coordinates.names)])
        steady = (known.e_max_proved or np.inf) + (farthest / network.tau if network.form == "paper" else 0.0)
        shift = np.abs(network.theta - network.tau * network.bias) + 4 * UNIT * np.abs(network.theta)
        drift = network.sigma.max_slope * np.linalg.norm(np.abs(network.A) @ shift)
        return Gronwall(np.inf if known.log_norm_proved is None else known.log_norm_proved, steady, drift, network.tau)

    @property
    def residual(self) -> float:
        """ε at any time."""
        return float(up(self.steady + self.drift))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """It rises with time."""
        growth = np.expm1(self.log_norm * times) / self.log_norm if self.log_norm else times
        found = up((self.steady - self.drift * np.expm1(-times / self.tau)) * growth)
        return np.nan_to_num(found, nan=np.inf, posinf=np.inf)


@dataclass(frozen=True)
class OrbitBound:
    curve: np.ndarray  # at as many of the times as are proved. Each value holds since the time before
    stop: str | None  # why that is not all of them
    for_all_time: float | None


def _at_times(pair: TubePair, gronwall: Gronwall, times: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Grönwall's bound counts for as long as it keeps the network's orbit in the box, as the tube does by itself."""
    other = gronwall(pair.edges[1:])
    best = np.minimum(pair.distance, np.where(np.logical_and.accumulate(other < pair.room), other, np.inf))
    count = int(np.logical_and.accumulate((best < np.inf) & (pair.room > 0)).sum())
    stop = "the true orbit may leave the domain" if count < len(best) and not pair.room[count] > 0 else pair.stop
    times = times[times <= pair.edges[count]]
    if len(times) < 2:
        raise NotProved(f"{stop}, at once")
    pieces = (np.searchsorted(pair.edges, times) - 1).clip(0)  # the one that holds each time
    since = np.append(best[0], np.maximum.reduceat(best[: pieces[-1] + 1], pieces)[:-1])
    return np.maximum(since, best[pieces]), stop


def _settles_inside(field: SystemField, pair: TubePair, gronwall: Gronwall, region: Region) -> bool:
    """In a contraction the speed decays like exp(μ t), so the rest of the orbit is at most speed/|μ| long."""
    speed = norm(on_box(field, pair.end.centre, pair.end.radius + 0 * pair.end.centre)[0].magnitude)
    room = np.minimum(pair.end.low - region.low, region.high - pair.end.high).min()
    return bool(
        min(room - up(speed / -gronwall.log_norm), pair.room.min()) > up(gronwall.residual / -gronwall.log_norm)
    )


def orbit_bound(
    system: FittedSystem, network: Weights, drive: Drive, times: np.ndarray, known: Bounds, time_limit: float
) -> OrbitBound:
    """For all of the system's starts. `known` holds the bounds that were proved over the box."""
    assert network.region
    true, ours, region = SystemField.of(system, network, drive), NetworkField.of(network, drive), network.region
    gronwall = Gronwall.of(network, region, known)
    starts = system.starts(drive)
    meter = current()
    work_limit = meter.used + time_limit
    residual = gronwall.residual if known.e_max_proved is not None else None
    inside = times <= inputs_inside_until(true.system, drive, outer_box(system, region), times)
    curve, stop = np.zeros(inside.sum()), None if inside.all() else "an input may leave its range"
    for event in drive.jumps.times[(drive.jumps.times > 0) & (drive.jumps.times <= times[-1] * (1 + SAME_TIME))][:1]:
        if (before := (times < event * (1 - SAME_TIME)).sum()) < len(curve):
            curve, stop = curve[:before], f"an event sets a state at t = {event:.6g}"
    contracts = gronwall.log_norm < 0 and not system.inputs and not system.coordinates.events
    for done, start in enumerate(starts):
        if len(curve) < 2:
            raise NotProved(f"{stop}, at once")
        share = meter.used + (work_limit - meter.used) / (len(starts) - done)
        pair = prove_pair(true, ours, start, float(times[len(curve) - 1]), region, residual, share)
        own, why = _at_times(pair, gronwall, times[: len(curve)])
        curve, stop = np.maximum(curve[: len(own)], own), why if len(own) < len(curve) else stop
        contracts = contracts and not stop and _settles_inside(true, pair, gronwall, region)
    solver = _SOLVER_ROOM * STIFF_TOLERANCE * np.linalg.norm(region.half[: system.size])
    for_all_time = float(up(solver + gronwall.residual / -gronwall.log_norm)) if contracts else None
    return OrbitBound(up(curve + solver), stop, for_all_time)
