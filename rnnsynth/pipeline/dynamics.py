"""Stage: the trust horizon, and whether the network has the system's dynamics."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis.comparison import Comparison, orbit_tolerance
from rnnsynth.analysis.dynamics import Dynamics
from rnnsynth.analysis.held_fields import held_network, held_system
from rnnsynth.analysis.horizon import estimate_error
from rnnsynth.analysis.invariants import Autonomous, Portrait, basins, fixed_points, lyapunov_spectrum, stable_cycle
from rnnsynth.analysis.potentials import potential_surfaces
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.meter import current
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import last_time_within
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import random_stream

MAX_STATES = 12
_MAX_STIFFNESS = 20_000  # fastest rate times duration, past which explicit tangent integration takes minutes


def both_fields(system: FittedSystem, network: Weights, inputs: np.ndarray) -> dict[str, Autonomous]:
    """Both fields on the states alone. The paper form's field changes slowly with time; it is taken at the end."""
    assert network.region
    region = network.region.restricted(range(system.size))
    return {
        "system": held_system(system, region, inputs),
        "network": held_network(network, region, inputs, system.duration),
    }


def _fastest_rate(jacobians: np.ndarray) -> float:
    return float(np.quantile(np.abs(np.linalg.eigvals(np.nan_to_num(jacobians))).max(axis=1), 0.95))


def _portrait(side: Autonomous, orbit: np.ndarray, duration: float, rate: float | None) -> Portrait:
    """`rate` is the system's fastest; None leaves the exponents out."""
    points, cycle = fixed_points(side), stable_cycle(side, orbit[-1], duration)
    return Portrait(points, cycle, None if rate is None else lyapunov_spectrum(side, orbit, duration, rate))


def _compared(system: FittedSystem, network: Weights, orbits: Comparison, rate: float, found: Dynamics) -> Dynamics:
    """`found` with the portraits of both fields, and for two states their basins and the potentials."""
    sides, duration = both_fields(system, network, orbits.inputs[0]), system.duration
    stiff, region = rate * duration > _MAX_STIFFNESS, sides["system"].region
    # At a small τ the paper form's drift can leave a field far steeper than the system's.
    probes = region.uniform(256, random_stream(0, "steepness"))
    own, fitted = (_fastest_rate(side.jacobian(probes)) for side in sides.values())
    if not stiff and fitted > max(10 * own, 0.1 * _MAX_STIFFNESS / duration):
        stiff, found = True, replace(found, left_out=["exponents and basins: the network is too stiff"])
    true, ours = (
        _portrait(side, orbit, duration, None if stiff else rate)
        for side, orbit in zip(sides.values(), (orbits.true[0], orbits.network[0]))
    )
    if system.size == 2 and region.kind == "box" and not system.coordinates.circles:
        found = replace(found, potential=potential_surfaces(network, region, orbits.inputs[0], duration))
        if not stiff:
            stable = np.array([point.state for point in true.stable_points])
            true = replace(true, basins=basins(sides["system"], stable, duration))
            ours = replace(ours, basins=basins(sides["network"], stable, duration))
    return replace(found, system=true, network=ours, duration=duration)


def analyse_dynamics(system: FittedSystem, network: Weights, orbits: Comparison, settings: Settings) -> Dynamics:
    if system.latent_blocks or len(default_drive(system).jumps.times):
        return Dynamics([f"everything: {system.coordinates.obstacle}, so its orbits are not those of a field alone"])
    if orbits.failures or system.size > MAX_STATES:
        reason = "an orbit failed" if orbits.failures else f"the system has more than {MAX_STATES} states"
        return Dynamics([f"everything: {reason}"])
    if network.neuron:
        return Dynamics(["everything: the network spikes, so its outputs have no field of their own"])
    if network.latent is not None:
        return Dynamics(["everything: the network has latent states, so its outputs have no field of their own"])
    rate = _fastest_rate(np.concatenate([system.jacobian(orbits.points(path)[::20]) for path in orbits.true[:8]]))
    with threadpool_limits(1):
        if rate * system.duration > _MAX_STIFFNESS:
            found = Dynamics(["horizon, exponents and basins: the system is too stiff"])
        else:
            estimate = estimate_error(system, network, orbits)
            horizons = last_time_within(orbits.times, estimate, orbit_tolerance(network, settings.orbit_tolerance))
            found = Dynamics([], estimate, float(horizons.min()))
        if current().spent:
            return Dynamics([f"everything: it {current().complaint}"])
        if np.ptp(orbits.inputs, axis=0).any():
            varying = "fixed points, cycles, exponents and basins: the inputs vary in time"
            return replace(found, left_out=[*found.left_out, varying])
        compared = _compared(system, network, orbits, rate, found)
    late = f"fixed points, cycles, exponents and basins: it {current().complaint}"
    return replace(found, left_out=[*found.left_out, late]) if current().spent else compared
