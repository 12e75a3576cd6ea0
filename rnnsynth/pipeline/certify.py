"""Stage: the proofs. Each has the time limit to itself, and what was proved is kept when another fails."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis.comparison import Comparison, orbit_tolerance
from rnnsynth.analysis.invariants import Autonomous, fixed_points
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.meter import LEAST_SECONDS, current, limited
from rnnsynth.metrics import Bounds, ProvedDynamics
from rnnsynth.network.origin import Coupled
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import last_time_within
from rnnsynth.pipeline.products import Proof
from rnnsynth.proofs.cycles import prove_cycle
from rnnsynth.proofs.fields import NetworkField, SystemField
from rnnsynth.proofs.fit_error import TIME_OUT, NotProved, provable, prove_e_max
from rnnsynth.proofs.fixed_points import prove_fixed_point
from rnnsynth.proofs.log_norm import prove_log_norm
from rnnsynth.proofs.orbit_bound import OrbitBound, orbit_bound
from rnnsynth.settings import Settings
from rnnsynth.systems.signals import Drive

SPIKES_NOT_PROVED = "the network spikes, and the proofs are for networks of rates"
_MAX_STATES = 12  # for the search for fixed points


def _field_bounds(system: FittedSystem, network: Weights, time_limit: float) -> Bounds:
    assert network.region
    found = Bounds()
    try:
        found = replace(found, e_max_proved=prove_e_max(system, network, network.region, time_limit))
        if network.coordinates.latent:
            return found
        return replace(found, log_norm_proved=prove_log_norm(system, network.region, time_limit))
    except NotProved as reason:
        return replace(found, not_proved=str(reason))


def _bound_of_all_orbits(
    system: FittedSystem, network: Weights, drive: Drive | None, times: np.ndarray, known: Bounds, time_limit: float
) -> OrbitBound:
    """One bound for the spec's orbits and for its conditions. With a `drive`, it is for that drive alone."""
    if drive:
        return orbit_bound(system, network, drive, times, known, time_limit)
    variants = [system, *system.conditions.values()]
    share = time_limit / len(variants)
    bounds = [orbit_bound(each, network, default_drive(provable(each)), times, known, share) for each in variants]
    shortest = min(bounds, key=lambda bound: len(bound.curve))
    curve = np.max([bound.curve[: len(shortest.curve)] for bound in bounds], axis=0)
    for_all_time = [bound.for_all_time for bound in bounds if bound.for_all_time is not None]
    return OrbitBound(curve, shortest.stop, max(for_all_time) if len(for_all_time) == len(bounds) else None)


def _with_orbits(
    found: Bounds, system: FittedSystem, network: Weights, drive: Drive | None, times: np.ndarray, settings: Settings
) -> Proof:
    try:
        if isinstance(network.origin, Coupled):
            raise NotProved("coupled networks have no spec's orbits of their own")
        if system.latent_blocks:
            raise NotProved(f"{system.coordinates.obstacle}, and the proofs are for ordinary differential equations")
        bound = _bound_of_all_orbits(system, network, drive, times, found, settings.proof_time_limit)
    except NotProved as reason:
        return Proof(replace(found, not_proved=found.not_proved or str(reason), orbit_bound_stop=str(reason)))
    until = float(times[len(bound.curve) - 1])
    horizon = last_time_within(times, bound.curve, orbit_tolerance(network, settings.orbit_tolerance))
    found = replace(
        found,
        orbit_bound=float(bound.curve.max()),
        orbit_bound_until=until,
        orbit_bound_all_time=bound.for_all_time,
        orbit_bound_stop=bound.stop,
        horizon_proved=float(horizon),
        not_proved=found.not_proved if found.e_max_proved is None else None,
    )
    return Proof(found, bound.curve)


def _dynamics(system: FittedSystem, network: Weights, time_limit: float) -> ProvedDynamics:
    assert network.region
    obstacles = {
        "the system has inputs": bool(system.inputs),
        "the paper form's field changes with time": network.form == "paper",
        "the network was fitted with Itô's term in its drift": network.origin.has_ito_in_drift,
        "the network has latent states": network.latent is not None,
        f"the system has more than {_MAX_STATES} states": system.size > _MAX_STATES,
    }
    found = ProvedDynamics()
    drive = default_drive(system)
    try:
        if system.coordinates.obstacle:
            raise NotProved(system.coordinates.obstacle)
        for reason in (reason for reason, applies in obstacles.items() if applies):
            raise NotProved(reason)
        true, ours, points = SystemField.of(system, network, drive), NetworkField.settled(network, drive), []
        proved: list[float] = []
        for point in fixed_points(Autonomous(system.field, system.jacobian, network.region, system.coordinates)):
            if current().spent or current().used > time_limit:
                raise NotProved(TIME_OUT)
            own = prove_fixed_point(true, ours, point.state, len(system.coordinates.circles))
            points.append(vars(own) | {"user_state": point.user_state})
            proved += [] if own.distance is None else [own.distance]
            found = ProvedDynamics(len(proved), max(proved, default=None), proved_fixed_points=list(points))
        found = replace(found, fixed_points_proved=found.fixed_points_proved or 0)
        last = true.follow(system.initial_states[:1], np.array([0, system.duration]))[0, -1]
        if np.isfinite(last).all() and (
            cycle := prove_cycle(true, ours, last, system.duration, time_limit, network.hidden_units)
        ):
            return replace(
                found,
                period_true_proved=cycle.period_true,
                period_proved=cycle.period,
                cycle_distance_proved=cycle.distance,
            )
    except NotProved as reason:
        return replace(found, dynamics_not_proved=str(reason))
    return found


def proved_for(network: Weights) -> str | None:
    """What the proofs are about, if that is not the user's system in the user's states."""
    noise = "with Itô's term in its drift" if network.origin.has_ito_in_drift else "without its noise"
    return ", ".join(filter(None, [network.coordinates.subject, f"the system {noise}" * network.origin.noisy])) or None


def certify(
    system: FittedSystem,
    network: Weights,
    times: np.ndarray,
    settings: Settings,
    dynamics: bool,
    drive: Drive | None = None,
) -> Proof:
    """The orbit bound is given at the `times`. `drive` replaces the spec's signals."""
    seconds = settings.proof_time_limit
    if network.neuron:
        return Proof(Bounds(not_proved=SPIKES_NOT_PROVED))
    with threadpool_limits(1), np.errstate(all="ignore"):
        found = replace(_field_bounds(system, network, seconds), proved_for=proved_for(network))
        work = max(2 * seconds, LEAST_SECONDS)  # a tube stops at `seconds`; the orbits that guide it need more
        with limited(work, "the proof of the orbit bound") as meter:
            proof = _with_orbits(found, system, network, drive, times, settings)
        if meter.spent:
            proof = replace(proof, bounds=replace(proof.bounds, orbit_bound_stop=TIME_OUT))
        if not dynamics:
            return proof
        with limited(work, "the proofs of fixed points and cycles") as meter:
            proved = _dynamics(system, network, seconds)
        if meter.spent:
            proved = replace(proved, dynamics_not_proved=TIME_OUT)
        return replace(proof, dynamics=proved)


def certify_run(
    system: FittedSystem, network: Weights, orbits: Comparison, settings: Settings, dynamics: bool
) -> Proof:
    return certify(system, network, orbits.times, settings, dynamics)
