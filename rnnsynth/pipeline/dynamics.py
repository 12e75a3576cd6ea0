"""Stage: the trust horizon, and whether the network has the system's dynamics."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rnnsynth.analysis.comparison import Comparison, first_passage, orbit_tolerance
from rnnsynth.analysis.horizon import estimate_error
from rnnsynth.analysis.invariants import Autonomous, basins, cycle_period, fixed_points, lyapunov_spectrum
from rnnsynth.analysis.potentials import potential_surfaces
from rnnsynth.network.flow import rounding_noise
from rnnsynth.network.network import Network
from rnnsynth.pipeline.products import Findings
from rnnsynth.sampling.regions import random_stream
from rnnsynth.settings import Settings
from rnnsynth.systems.system import System

MAX_STATES = 12
_MAX_STIFFNESS = 20_000  # fastest rate times duration, past which explicit tangent integration takes minutes


def _sides(system: System, network: Network, inputs: np.ndarray) -> dict[str, Autonomous]:
    """Both fields on the states alone. The paper form's field changes slowly with time; it is taken at the end."""
    assert network.region
    region, end = network.region.restricted(range(system.size)), system.duration

    def held(states: np.ndarray) -> np.ndarray:
        return np.hstack([states, np.tile(inputs, (len(states), 1))]) if len(inputs) else states

    return {
        "system": Autonomous(lambda y: system.field(held(y)), lambda y: system.jacobian(held(y)), region),
        "network": Autonomous(
            lambda y: network.output_field(held(y), end),
            lambda y: network.output_jacobian(held(y), end),
            region,
            rounding_noise(network),
        ),
    }


def _fastest_rate(jacobians: np.ndarray) -> float:
    return float(np.quantile(np.abs(np.linalg.eigvals(np.nan_to_num(jacobians))).max(axis=1), 0.95))


def _compare(system: System, network: Network, orbits: Comparison, rate: float, found: Findings) -> None:
    sides, stiff = _sides(system, network, orbits.inputs[0]), rate * system.duration > _MAX_STIFFNESS
    # At a small τ the paper form's drift can leave a field far steeper than the system's.
    probes = sides["system"].region.uniform(256, random_stream(0, "steepness"))
    own, fitted = (_fastest_rate(side.jacobian(probes)) for side in sides.values())
    if not stiff and fitted > max(10 * own, 0.1 * _MAX_STIFFNESS / system.duration):
        stiff = True
        found.details["left_out"].append("exponents and basins: the network is too stiff")
    for (name, side), orbit, suffix in zip(sides.items(), (orbits.true[0], orbits.network[0]), ("_true", "")):
        points, period = fixed_points(side), cycle_period(side, orbit[-1], system.duration)
        spectrum = None if stiff else lyapunov_spectrum(side, orbit, system.duration, rate)
        found.details[name] = {"fixed_points": points, "period": period, "lyapunov": spectrum}
        found.metrics["dynamics"][name] = {"fixed_points": points, "lyapunov": spectrum}
        found.metrics[f"fixed_points{suffix}"], found.metrics[f"period{suffix}"] = len(points), period
        found.metrics[f"largest_exponent{suffix}"] = spectrum and float(spectrum["exponents"][0])
    found.details["network"]["hidden_exponents"] = {"value": -1 / network.tau, "count": network.hidden_units}
    true, ours = ([point["state"] for point in found.details[name]["fixed_points"]] for name in sides)
    if true and ours:
        distances = np.linalg.norm(np.array(true)[:, None] - np.array(ours), axis=2)
        found.metrics["fixed_point_shift"] = float(distances.min(axis=1).max())
    if system.size != 2 or sides["system"].region.kind != "box":
        return
    surfaces = potential_surfaces(network, sides["network"].region, orbits.inputs[0], system.duration)
    found.details["potential"], found.metrics["gradient_share"] = surfaces, float(surfaces["share"])
    if not stiff:
        stable = [
            point["state"] for point in found.details["system"]["fixed_points"] if point["type"].startswith("stable")
        ]
        maps: list[Any] = [basins(side, np.array(stable), system.duration) for side in sides.values()]
        found.details["system"]["basins"], found.details["network"]["basins"] = maps
        found.metrics["basin_agreement"] = float((maps[0] == maps[1]).mean())


def analyse_dynamics(system: System, network: Network, orbits: Comparison, settings: Settings) -> Findings:
    """`details["left_out"]` says what was not computed, and why."""
    assert network.region
    left_out: list[str] = []
    found = Findings({"dynamics": {"left_out": left_out}}, {"left_out": left_out})
    if orbits.failures or system.size > MAX_STATES:
        reason = "an orbit failed" if orbits.failures else f"the system has more than {MAX_STATES} states"
        left_out.append(f"everything: {reason}")
        return found
    rate = _fastest_rate(np.concatenate([system.jacobian(orbits.points(path)[::20]) for path in orbits.true[:8]]))
    with threadpool_limits(1):
        if rate * system.duration > _MAX_STIFFNESS:
            left_out.append("horizon, exponents and basins: the system is too stiff")
        else:
            estimate = found.details["estimate"] = estimate_error(system, network, orbits)
            passage = first_passage(orbits.times, estimate, orbit_tolerance(network, settings))
            found.metrics["horizon_estimate"] = system.duration if passage is None else passage
        if np.ptp(orbits.inputs, axis=0).any():
            left_out.append("fixed points, cycles, exponents and basins: the inputs vary in time")
        else:
            _compare(system, network, orbits, rate, found)
    return found
