"""Stage: the proofs. Each has the time limit to itself, and what was proved is kept when another fails.

They come in three steps: bounds of the field, a bound of the distance between orbits, and fixed points and cycles.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis.comparison import Comparison, orbit_tolerance
from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.analysis.invariants.fixed_points import fixed_points
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.meter import LEAST_SECONDS, current, limited
from rnnsynth.metrics import Bounds, ProvedDynamics
from rnnsynth.network.origin import Coupled
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import last_time_within
from rnnsynth.pipeline.products import Proof
from rnnsynth.proofs.cycles import prove_cycle
from rnnsynth.proofs.fields import NetworkField, SystemField
from rnnsynth.proofs.fit_error import prove_e_max
from rnnsynth.proofs.fixed_points import prove_fixed_point
from rnnsynth.proofs.log_norm import prove_log_norm
from rnnsynth.proofs.orbit_bound import OrbitBound, orbit_bound
from rnnsynth.proofs.premises import TIME_OUT, NotProved, provable
from rnnsynth.settings import Settings
from rnnsynth.systems.signals import Drive

_MAX_STATES = 12  # for the search for fixed points
_WORK_FACTOR = 2  # times the proofs' time limit. A tube stops at that limit, and the orbits that guide it need more


def why_not_provable(network: Weights) -> str:
    """Return the reason, for a network whose outputs have no field."""
    return f"{network.why_no_field}, and the proofs are for networks of rates with a field of their outputs"


def certify_run(
    system: FittedSystem, network: Weights, orbits: Comparison, settings: Settings, dynamics: bool
) -> Proof:
    """Return the proofs for a run, with the orbit bound at the times of its comparison."""
    return certify(system, network, orbits.times, settings, dynamics)


def certify(
    system: FittedSystem,
    network: Weights,
    times: np.ndarray,
    settings: Settings,
    dynamics: bool,
    drive: Drive | None = None,
) -> Proof:
    """Return all that can be proved, with the orbit bound at the `times`.

    `dynamics` asks for fixed points and cycles too. `drive` replaces the spec's signals.
    """
    if network.why_no_field:
        return Proof(Bounds(not_proved=why_not_provable(network)))
    time_limit = settings.proof_time_limit
    work = max(_WORK_FACTOR * time_limit, LEAST_SECONDS)

    with threadpool_limits(1), np.errstate(all="ignore"):
        bounds = replace(_field_bounds(system, network, time_limit), proved_for=proved_for(network))

        with limited(work, "the proof of the orbit bound") as meter:
            proof = _with_orbit_bound(bounds, system, network, drive, times, settings)
        if meter.spent:
            proof = replace(proof, bounds=replace(proof.bounds, orbit_bound_stop=TIME_OUT))
        if not dynamics:
            return proof

        with limited(work, "the proofs of fixed points and cycles") as meter:
            proved_dynamics = _prove_dynamics(system, network, time_limit)
        if meter.spent:
            proved_dynamics = replace(proved_dynamics, dynamics_not_proved=TIME_OUT)
        return replace(proof, dynamics=proved_dynamics)


def proved_for(network: Weights) -> str | None:
    """Return what the proofs are about, if that is not the user's system in the user's states."""
    clauses = []
    if network.coordinates.subject:
        clauses.append(network.coordinates.subject)
    if network.origin.has_ito_in_drift:
        clauses.append("the system with Itô's term in its drift")
    elif network.origin.noisy:
        clauses.append("the system without its noise")
    return ", ".join(clauses) or None


def _field_bounds(system: FittedSystem, network: Weights, time_limit: float) -> Bounds:
    """Return bounds over the region of the fit's error and of the true field's logarithmic norm."""
    assert network.region
    bounds = Bounds()
    try:
        e_max = prove_e_max(system, network, network.region, time_limit)
        bounds = replace(bounds, e_max_proved=e_max)
        if not network.coordinates.latent:
            log_norm = prove_log_norm(system, network.region, time_limit)
            bounds = replace(bounds, log_norm_proved=log_norm)
    except NotProved as reason:
        return replace(bounds, not_proved=str(reason))
    return bounds


def _with_orbit_bound(
    bounds: Bounds, system: FittedSystem, network: Weights, drive: Drive | None, times: np.ndarray, settings: Settings
) -> Proof:
    """Return the bounds of the field together with that of the orbits, or with the reason why there is none."""
    try:
        _require_ordinary_orbits(system, network)
        if drive:
            bound = orbit_bound(system, network, drive, times, bounds, settings.proof_time_limit)
        else:
            bound = _bound_of_all_cases(system, network, times, bounds, settings.proof_time_limit)
    except NotProved as reason:
        return Proof(replace(bounds, not_proved=bounds.not_proved or str(reason), orbit_bound_stop=str(reason)))

    horizon = last_time_within(times, bound.curve, orbit_tolerance(network, settings.orbit_tolerance))
    bounds = replace(
        bounds,
        orbit_bound=float(bound.curve.max()),
        orbit_bound_until=float(times[len(bound.curve) - 1]),
        orbit_bound_all_time=bound.for_all_time,
        orbit_bound_stop=bound.stop,
        horizon_proved=float(horizon),
    )
    if bounds.e_max_proved is not None:  # only the logarithmic norm can be missing, and the orbits did without it
        bounds = replace(bounds, not_proved=None)
    return Proof(bounds, curve=bound.curve)


def _require_ordinary_orbits(system: FittedSystem, network: Weights) -> None:
    if isinstance(network.origin, Coupled):
        raise NotProved("coupled networks have no spec's orbits of their own")
    if system.latent_blocks:
        raise NotProved(f"{system.coordinates.obstacle}, and the proofs are for ordinary differential equations")


def _bound_of_all_cases(
    system: FittedSystem, network: Weights, times: np.ndarray, field_bounds: Bounds, time_limit: float
) -> OrbitBound:
    """Return one bound for the spec's orbits and its conditions: the largest of theirs, as long as all of them hold."""
    variants = [system, *system.conditions.values()]
    bounds = []
    for variant in variants:
        drive = default_drive(provable(variant))
        bounds.append(orbit_bound(variant, network, drive, times, field_bounds, time_limit / len(variants)))

    shortest = min(bounds, key=lambda bound: len(bound.curve))
    curve = np.max([bound.curve[: len(shortest.curve)] for bound in bounds], axis=0)
    lasting = [bound.for_all_time for bound in bounds if bound.for_all_time is not None]
    for_all_time = max(lasting) if len(lasting) == len(bounds) else None
    return OrbitBound(curve=curve, stop=shortest.stop, for_all_time=for_all_time)


def _prove_dynamics(system: FittedSystem, network: Weights, time_limit: float) -> ProvedDynamics:
    """Return the fixed points and the cycle that both fields are proved to have, as far as the proofs get."""
    proved = ProvedDynamics()
    drive = default_drive(system)
    try:
        _require_autonomous_fields(system, network)
        true_field = SystemField.of(system, network, drive)
        network_field = NetworkField.settled(network, drive)

        for proved_so_far in _prove_fixed_points(system, network, true_field, network_field, time_limit):
            proved = proved_so_far
        if proved.fixed_points_proved is None:  # the search has ended without a point
            proved = replace(proved, fixed_points_proved=0)

        # A cycle is looked for where the spec's first orbit ends.
        end = true_field.follow(system.initial_states[:1], np.array([0, system.duration]))[0, -1]
        if not np.isfinite(end).all():
            return proved
        cycle = prove_cycle(true_field, network_field, end, system.duration, time_limit, network.hidden_units)
    except NotProved as reason:
        return replace(proved, dynamics_not_proved=str(reason))

    if not cycle:
        return proved
    return replace(
        proved,
        period_true_proved=cycle.period_true,
        period_proved=cycle.period,
        cycle_distance_proved=cycle.distance,
    )


def _require_autonomous_fields(system: FittedSystem, network: Weights) -> None:
    """Raise NotProved unless both sides are fields of the same few states, and of nothing else."""
    if system.coordinates.obstacle:
        raise NotProved(system.coordinates.obstacle)
    if system.inputs:
        raise NotProved("the system has inputs")
    if network.form == "paper":
        raise NotProved("the paper form's field changes with time")
    if network.origin.has_ito_in_drift:
        raise NotProved("the network was fitted with Itô's term in its drift")
    if network.latent is not None:
        raise NotProved("the network has latent states")
    if system.size > _MAX_STATES:
        raise NotProved(f"the system has more than {_MAX_STATES} states")


def _prove_fixed_points(
    system: FittedSystem, network: Weights, true_field: SystemField, network_field: NetworkField, time_limit: float
) -> Iterator[ProvedDynamics]:
    """Try each fixed point of the system in turn, and yield after each all that is proved so far."""
    assert network.region
    candidates = fixed_points(Autonomous(system.field, system.jacobian, network.region, system.coordinates))
    records = []
    distances = []
    for candidate in candidates:
        if current().spent or current().used > time_limit:
            raise NotProved(TIME_OUT)
        point = prove_fixed_point(true_field, network_field, candidate.state, len(system.coordinates.circles))
        records.append(vars(point) | {"user_state": candidate.user_state})
        if point.distance is not None:
            distances.append(point.distance)
        yield ProvedDynamics(
            fixed_points_proved=len(distances),
            fixed_point_distance_proved=max(distances, default=None),
            proved_fixed_points=list(records),
        )
