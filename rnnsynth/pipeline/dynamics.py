"""Stage: the trust horizon, and whether the network has the system's dynamics."""

from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis.comparison import Comparison, orbit_tolerance
from rnnsynth.analysis.dynamics import Dynamics
from rnnsynth.analysis.held_fields import held_inputs, held_network, held_system, patience_of, true_patience
from rnnsynth.analysis.horizon import estimate_error
from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.analysis.invariants.basins import basins
from rnnsynth.analysis.invariants.lyapunov import lyapunov_spectrum
from rnnsynth.analysis.invariants.portrait import Portrait
from rnnsynth.analysis.invariants.resting import Resting, resting_places
from rnnsynth.analysis.invariants.stable_cycles import stable_cycle
from rnnsynth.analysis.potentials import potential_surfaces
from rnnsynth.errors import Unavailable
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.meter import current
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import last_time_within
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import random_stream

MAX_STATES = 12
_MAX_STIFFNESS = 20_000  # fastest rate times duration, past which explicit tangent integration takes minutes
_MAX_STIFFNESS_OF_MANY = 2000  # the same where latent states make each step cost more

# A field's fastest rate is a high quantile of its Jacobian's spectral radius, so that no single point decides it.
_RATE_QUANTILE = 0.95
_RATE_ORBITS = 8  # of the spec, along which the system's is sampled
_RATE_STRIDE = 20  # rows from one sample to the next
_RATE_PROBES = 256  # random points of the region, at which the two fields' are compared
_RATE_PROBES_WITH_LATENT_STATES = 16

# The network counts as too stiff where it is both far faster than the system and near the limit itself.
_FASTER_FACTOR = 10
_NEAR_THE_LIMIT = 0.1  # of _MAX_STIFFNESS

# A recording's network runs free for this many of the data's time scales, to show its attractor.
_RECORDING_TIME_SCALES = 100
_RECORDING_ROWS = 2001
_SETTLING_TOLERANCE = 1e-9  # of the solver, for a run that only has to reach the attractor

_INVARIANTS = "fixed points, cycles, exponents and basins"


@dataclass(frozen=True)
class SystemAndNetworkFields:
    system: Autonomous
    network: Autonomous


def both_fields(system: FittedSystem, network: Weights, inputs: np.ndarray) -> SystemAndNetworkFields:
    """Return both fields with the inputs held at those values.

    The paper form's field changes slowly with time, and is taken at the end of the duration.
    """
    assert network.region
    return SystemAndNetworkFields(
        system=held_system(system, network.region, inputs),
        network=held_network(network, inputs, system.duration),
    )


def analyse_dynamics(system: FittedSystem, network: Weights, orbits: Comparison, settings: Settings) -> Dynamics:
    """Return the estimated horizon and the invariants of both fields, with a reason for whatever is left out."""
    obstacle = _obstacle(system, network, orbits)
    if obstacle:
        return Dynamics(left_out=[f"everything: {obstacle}"])

    stride = _RATE_STRIDE * (1 + system.size // (2 * MAX_STATES))  # a long memory's eigenvalues cost far more
    jacobians = [system.jacobian(orbits.points(path)[::stride]) for path in orbits.true[:_RATE_ORBITS]]
    rate = _fastest_rate(np.concatenate(jacobians))
    with threadpool_limits(1):
        horizon = _horizon(system, network, orbits, settings, rate)
        if current().spent:
            return Dynamics(left_out=[f"everything: it {current().complaint}"])
        inputs = held_inputs(system)
        if isinstance(inputs, Unavailable):
            return _leaving_out(horizon, f"{_INVARIANTS}: the inputs vary in time")
        dynamics = _with_invariants(replace(horizon, inputs=inputs), system, network, orbits, rate)

    if current().spent:
        return _leaving_out(horizon, f"{_INVARIANTS}: it {current().complaint}")
    return dynamics


def analyse_recorded_dynamics(data: Stretches, network: Weights) -> Dynamics:
    """Return the invariants of a recording's network, with each input held at its median in the training rows."""
    rows = np.concatenate(data.training)
    inputs = np.median(rows[:, rows.shape[1] - len(network.inputs) :], axis=0)
    field = held_network(network, inputs)
    duration = _RECORDING_TIME_SCALES * data.time_scale

    start = field.latent.completed(rows[-1:, 1 : 1 + field.output_count])
    assert field.orbits
    orbit = field.orbits(start, np.linspace(0, duration, _RECORDING_ROWS), _SETTLING_TOLERANCE)[0]
    left_out = []
    rate = None
    if not field.contains(orbit[-1:]).all():
        left_out.append("cycles and exponents: a free run leaves the region")
    else:
        rate = _fastest_rate(field.jacobian(orbit[::_RATE_STRIDE]))
        if rate * duration > _MAX_STIFFNESS_OF_MANY:
            left_out.append("exponents: the network is too stiff")
            rate = None

    portrait = _portrait(field, orbit, duration, rate, resting_places(field, patience_of(network, duration)))
    if current().spent:
        return Dynamics(left_out=[f"everything: it {current().complaint}"])
    held = dict(zip(network.inputs, inputs.tolist()))
    return Dynamics(left_out=left_out, network=portrait, duration=duration, inputs=held)


def _obstacle(system: FittedSystem, network: Weights, orbits: Comparison) -> str | None:
    """Return a clause on why nothing can be analysed, if that is so."""
    if len(default_drive(system).jumps.times):
        return "the system has events, so its orbits are not those of a field alone"
    if orbits.failures:
        return "an orbit failed"
    if system.output_count > MAX_STATES:
        return f"the system has more than {MAX_STATES} states"
    if network.neuron:
        return "the network spikes, so its outputs have no field of their own"
    return None


def _leaving_out(dynamics: Dynamics, what_and_why: str) -> Dynamics:
    return replace(dynamics, left_out=[*dynamics.left_out, what_and_why])


def _fastest_rate(jacobians: np.ndarray) -> float:
    """Return a field's fastest rate, from its Jacobians (N, n, n) at many points."""
    eigenvalues = np.linalg.eigvals(np.nan_to_num(jacobians))
    spectral_radii = np.abs(eigenvalues).max(axis=1)
    return float(np.quantile(spectral_radii, _RATE_QUANTILE))


def _horizon(system: FittedSystem, network: Weights, orbits: Comparison, settings: Settings, rate: float) -> Dynamics:
    """Return the first-order estimate of each orbit's error, and the time until one passes the tolerance."""
    if rate * system.duration > _MAX_STIFFNESS:
        return Dynamics(left_out=["horizon, exponents and basins: the system is too stiff"])
    if network.has_latent_states:
        return Dynamics(left_out=["the estimated horizon: it needs a field of the outputs alone"])
    estimate = estimate_error(system, network, orbits)
    horizons = last_time_within(orbits.times, estimate, orbit_tolerance(network, settings.orbit_tolerance))
    return Dynamics(left_out=[], estimate=estimate, horizon=float(horizons.min()))


def _with_invariants(
    dynamics: Dynamics, system: FittedSystem, network: Weights, orbits: Comparison, rate: float
) -> Dynamics:
    """Add the portraits of both fields, and for two states their basins and the potentials."""
    inputs = orbits.inputs[0]
    duration = system.duration
    fields = both_fields(system, network, inputs)

    is_stiff = rate * duration > _MAX_STIFFNESS
    if _network_is_too_stiff(fields, duration) and not is_stiff:
        is_stiff = True
        dynamics = _leaving_out(dynamics, "exponents and basins: the network is too stiff")
    has_many_states = network.size > MAX_STATES and rate * duration > _MAX_STIFFNESS_OF_MANY
    if (has_many_states or network.is_circuit) and not is_stiff:
        is_stiff = True
        dynamics = _leaving_out(dynamics, "exponents: the latent states are too many and too fast")

    rate_for_exponents = None if is_stiff else rate
    patience = patience_of(network, duration)
    network_orbit = network.completed(orbits.network[0])
    system_rests = resting_places(fields.system, true_patience(duration))
    network_rests = resting_places(fields.network, patience, original=system_rests)
    system_portrait = _portrait(fields.system, orbits.true[0], duration, rate_for_exponents, system_rests)
    network_portrait = _portrait(fields.network, network_orbit, duration, rate_for_exponents, network_rests)

    region = fields.system.region
    is_planar = system.size == 2 and region.kind == "box" and not system.coordinates.circles
    if is_planar and network.has_latent_states:
        is_planar = False
        dynamics = _leaving_out(dynamics, "basins and potentials: the network has latent states")
    if is_planar:
        dynamics = replace(dynamics, potential=potential_surfaces(network, region, inputs, duration))
    if is_planar and not is_stiff:
        attractors = np.array([point.state for point in system_portrait.stable_points if not point.dimension])
        system_portrait = replace(system_portrait, basins=basins(fields.system, attractors, duration))
        network_portrait = replace(network_portrait, basins=basins(fields.network, attractors, duration))
    return replace(
        dynamics,
        system=system_portrait,
        network=network_portrait,
        duration=duration,
        output_count=system.output_count,
    )


def _network_is_too_stiff(fields: SystemAndNetworkFields, duration: float) -> bool:
    """Return whether the network's field is far steeper than the system's, as the paper form's can be at a small τ."""
    probes = fields.system.region.uniform(_RATE_PROBES, random_stream(0, "steepness"))
    if fields.network.has_latent_states:  # whose eigenvalues cost far more
        probes = probes[:_RATE_PROBES_WITH_LATENT_STATES]
    system_rate = _fastest_rate(fields.system.jacobian(fields.system.latent.completed(probes)))
    network_rate = _fastest_rate(fields.network.jacobian(fields.network.latent.completed(probes)))
    return network_rate > max(_FASTER_FACTOR * system_rate, _NEAR_THE_LIMIT * _MAX_STIFFNESS / duration)


def _portrait(field: Autonomous, orbit: np.ndarray, duration: float, rate: float | None, resting: Resting) -> Portrait:
    """Return where a field rests, the cycle on which its orbit (T, n) ends, and its Lyapunov exponents.

    `rate` is the system's fastest. None leaves the exponents out.
    """
    cycle = None
    if np.isfinite(orbit[-1]).all():
        cycle = stable_cycle(field, _settled(field, orbit[-1], duration), duration)
    spectrum = None if rate is None else lyapunov_spectrum(field, orbit, duration, rate)
    return Portrait(fixed_points=resting.fixed_points, slow_points=resting.slow_points, cycle=cycle, lyapunov=spectrum)


def _settled(field: Autonomous, state: np.ndarray, duration: float) -> np.ndarray:
    """Return the state after another duration, if its auxiliary states are not those of an orbit but only guessed."""
    if not field.latent.are_auxiliary:
        return state
    assert field.orbits
    return field.orbits(state[None], np.array([0, duration]), _SETTLING_TOLERANCE)[0, -1]
