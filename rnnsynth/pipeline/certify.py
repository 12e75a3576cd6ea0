"""Stage: the proofs. Each has the time limit to itself, and what was proved is kept when another fails."""

import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis.comparison import Comparison, orbit_tolerance
from rnnsynth.analysis.invariants import Autonomous, fixed_points
from rnnsynth.metrics import Bounds, ProvedDynamics
from rnnsynth.network.origin import Coupled
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import last_time_within
from rnnsynth.pipeline.products import Proof
from rnnsynth.proofs.cycles import prove_cycle
from rnnsynth.proofs.fields import NetworkField, SystemField
from rnnsynth.proofs.fit_error import NotProved, provable, prove_e_max
from rnnsynth.proofs.fixed_points import prove_fixed_point
from rnnsynth.proofs.log_norm import prove_log_norm
from rnnsynth.proofs.orbit_bound import orbit_bound
from rnnsynth.settings import Settings
from rnnsynth.systems.signals import Drive
from rnnsynth.systems.system import System, default_drive

_MAX_STATES = 12  # for the search for fixed points


def _field_bounds(system: System, network: Weights, time_limit: float) -> Bounds:
    assert network.region
    found = Bounds()
    try:
        found = replace(found, e_max_proved=prove_e_max(system, network, network.region, time_limit))
        return replace(found, log_norm_proved=prove_log_norm(system, network.region, time_limit))
    except NotProved as reason:
        return replace(found, not_proved=str(reason))


def _with_orbits(
    found: Bounds, system: System, network: Weights, drive: Drive | None, times: np.ndarray, settings: Settings
) -> Proof:
    try:
        if isinstance(network.origin, Coupled):
            raise NotProved("coupled networks have no spec's orbits of their own")
        bound = orbit_bound(
            system, network, drive or default_drive(provable(system)), times, found, settings.proof_time_limit
        )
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


def _dynamics(system: System, network: Weights, time_limit: float) -> ProvedDynamics:
    assert network.region
    obstacles = {
        "the system has inputs": bool(system.inputs),
        "the paper form's field changes with time": network.form == "paper",
        "the network has latent states": network.latent is not None,
        f"the system has more than {_MAX_STATES} states": system.size > _MAX_STATES,
    }
    found, deadline, drive = ProvedDynamics(), time.monotonic() + time_limit, default_drive(system)
    try:
        for reason in (reason for reason, applies in obstacles.items() if applies):
            raise NotProved(reason)
        true, ours, points = SystemField.of(system, network, drive), NetworkField.of(network, drive), []
        for point in fixed_points(Autonomous(system.field, system.jacobian, network.region)):
            if time.monotonic() > deadline:
                raise NotProved("time out: raise the proof's time limit")
            points.append(prove_fixed_point(true, ours, point.state))
            proved = [each.distance for each in points if each.distance is not None]
            found = ProvedDynamics(len(proved), max(proved, default=None), proved_fixed_points=list(map(vars, points)))
        found = replace(found, fixed_points_proved=found.fixed_points_proved or 0)
        last = true.follow(system.initial_states[:1], np.array([0, system.duration]))[0, -1]
        if np.isfinite(last).all() and (
            cycle := prove_cycle(true, ours, last, system.duration, deadline, network.hidden_units)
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


def certify(
    system: System, network: Weights, times: np.ndarray, settings: Settings, dynamics: bool, drive: Drive | None = None
) -> Proof:
    """The orbit bound is given at the `times`. `drive` replaces the spec's signals."""
    with threadpool_limits(1), np.errstate(all="ignore"):
        found = _field_bounds(system, network, settings.proof_time_limit)
        proof = _with_orbits(found, system, network, drive, times, settings)
        return replace(proof, dynamics=_dynamics(system, network, settings.proof_time_limit) if dynamics else None)


def certify_run(system: System, network: Weights, orbits: Comparison, settings: Settings, dynamics: bool) -> Proof:
    return certify(system, network, orbits.times, settings, dynamics)
