"""Stage: the spec's orbits, of the true system and of all n + m units, and the verdicts on them.

docs/method/checks.md describes the three verdicts: following the orbits, the audit and the fresh trials.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.analysis.audit import audit
from rnnsynth.analysis.comparison import Comparison
from rnnsynth.analysis.firing import firing_of
from rnnsynth.analysis.following import Following, run_beside_reference, verdict
from rnnsynth.analysis.potentials import full_potential
from rnnsynth.analysis.reference import reference_orbits
from rnnsynth.analysis.trials import fresh_trials
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.fitted.values import judged_cases
from rnnsynth.meter import current
from rnnsynth.network.storage import as_saved
from rnnsynth.network.weights import Weights
from rnnsynth.settings import FOLLOWED, RECIPES, Recipe
from rnnsynth.simulation.flow import network_flow, state_scale
from rnnsynth.simulation.spiking import Membranes
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import Solution
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.signals import Drive
from rnnsynth.systems.treatments import Case

_SPEED_PROBES = 256  # random points of the region, at which the highest speed is looked for
_STEPS_PER_HALF_WIDTH = 4  # of the region, for a state at that speed
_STEP_BLOCK = 1000  # a comparison has a multiple of this many steps, so that its times are round numbers
_MOST_STEPS = 8000


def compare_orbits(system: FittedSystem, network: Weights) -> Comparison:
    """Return the spec's orbits with their verdicts. Those are on the network as its file will give it back."""
    orbits = reported_orbits(system, network)
    if orbits.failures:
        verdicts = _OrbitVerdicts.failed(orbits.failures[0])
        return replace(orbits, following=verdicts.following, audit=verdicts.audit)

    saved = as_saved(network)
    verdicts = _worst_verdicts(system, saved)
    return replace(orbits, following=verdicts.following, audit=verdicts.audit, trials=fresh_trials(system, saved))


def reported_orbits(system: FittedSystem, network: Weights) -> Comparison:
    """Return the spec's orbits and those of its conditions, without verdicts."""
    times = comparison_times(system, network)
    orbits = _side_by_side(system, network, times, with_firing=True)

    conditions = {}
    failures = list(orbits.failures)
    for name, variant in system.conditions.items():
        conditions[name] = _side_by_side(variant, network, times)
        failures += [f"in condition {name}, {failure}" for failure in conditions[name].failures]
    return replace(orbits, conditions=conditions, failures=failures)


def comparison_times(system: FittedSystem, network: Weights) -> np.ndarray:
    """Return even times, so close that the fastest output moves a small part of its range between two of them."""
    assert network.region
    output_count = len(network.outputs)
    probes = network.region.uniform(_SPEED_PROBES, random_stream(0, "pace"))
    speeds = np.abs(system.field(probes))[:, :output_count] / state_scale(network)[:output_count]

    wanted_steps = _STEPS_PER_HALF_WIDTH * system.duration * np.nanmax(speeds)
    blocks = int(np.ceil(np.clip(wanted_steps, _STEP_BLOCK, _MOST_STEPS) / _STEP_BLOCK))
    return np.linspace(0, system.duration, blocks * _STEP_BLOCK + 1)


def _side_by_side(system: FittedSystem, network: Weights, times: np.ndarray, with_firing: bool = False) -> Comparison:
    """Return the true orbits and the network's of one case, without a verdict yet."""
    n = system.size
    drive = default_drive(system)
    starts = system.starts()
    true = true_orbits(system, drive, starts, times, state_scale(network)[:n])
    simulated = _network_orbits(system, network, drive, starts, times)

    failures = []
    for whose, solution in (("true", true), ("network's", simulated)):
        for start, failure in zip(starts, solution.failures):
            if failure:
                point = system.describe_point(start[: len(network.outputs)])
                failures.append(f"the {whose} orbit from {point} {failure}")

    firing = None
    if with_firing and simulated.spikes:
        firing = firing_of(system, network, simulated.spikes[0])
    return Comparison(
        times=times,
        inputs=drive(times),
        true=true.states,
        network=simulated.states[..., :n],
        drift=simulated.states[..., n],
        potential=simulated.states[..., n + 1],
        failures=failures,
        following=Following(np.inf),
        audit=Following(np.inf),
        stiff=true.stiff or simulated.stiff,
        firing=firing,
        visible=len(network.outputs),
    )


def _network_orbits(
    system: FittedSystem, network: Weights, drive: Drive, starts: np.ndarray, times: np.ndarray
) -> Solution:
    """Solve all units. Record the system's n states, then the drift δ = ‖η - B ω - θ‖, and then the potential V."""

    def observe(units: np.ndarray) -> np.ndarray:
        omega, eta = np.hsplit(units, [network.size])
        _, B_transposed = network.factors
        drift = np.linalg.norm(eta - omega @ B_transposed - network.theta, axis=1)
        if network.why_no_field:
            potential = 0 * drift  # there is none, but a failed orbit keeps its NaN
        else:
            potential = full_potential(network, units)
        return np.column_stack([units[:, : system.size], drift, potential])

    flow = network_flow(network, drive, system.duration, Membranes(kept=1))
    # A step to each row averages out the rounding of large weights, which would else be most of a tiny orbit error.
    flow = replace(flow, stops=np.union1d(flow.stops, times))
    return integrate(flow, network.start(starts), times, observe=observe)


@dataclass(frozen=True)
class _OrbitVerdicts:
    following: Following  # against the system as it was fitted
    audit: Following  # against the user's equations

    @staticmethod
    def failed(complaint: str) -> "_OrbitVerdicts":
        lost = Following(np.inf, complaint)
        return _OrbitVerdicts(following=lost, audit=lost)


def _worst_verdicts(system: FittedSystem, network: Weights) -> _OrbitVerdicts:
    """Return the worst over the spec's orbits, its conditions, and some more values of any varied parameters."""
    followings = []
    audits = []
    for where, case in judged_cases(system):
        verdicts = _verdicts(system.under(case), network, case)
        followings.append(_located(verdicts.following, where))
        audits.append(_located(verdicts.audit, where))
    return _OrbitVerdicts(following=_worst(followings), audit=_worst(audits))


def _located(following: Following, where: str) -> Following:
    """Put the words that name a case in front of its complaint."""
    if not following.complaint:
        return following
    return replace(following, complaint=where + following.complaint)


def _worst(followings: Sequence[Following]) -> Following:
    """Return the verdict with the largest error, among those with a complaint if there are any."""
    return max(followings, key=lambda following: (bool(following.complaint), following.error))


def _verdicts(system: FittedSystem, network: Weights, case: Case) -> _OrbitVerdicts:
    """Return the verdicts on one case. The system must be the one under that case."""
    assert network.region
    recipe = RECIPES.get(network.settings.get("recipe", ""))
    reference = reference_orbits(system, network.region, _stretch_length(system, network.region, recipe))
    if reference is None:
        why = current().complaint if current().spent else "could not be integrated"
        return _OrbitVerdicts.failed(f"a true orbit {why}")

    limit = recipe.orbit_target if recipe and recipe.orbit_target else FOLLOWED
    trial = run_beside_reference(network, reference, default_drive(system))
    following = verdict(network.coordinates.names, reference, trial, limit)
    audited = audit(system, network, case, reference)
    if current().spent:
        return _OrbitVerdicts.failed(f"the comparison {current().complaint}")
    return _OrbitVerdicts(following=following, audit=audited)


def _stretch_length(system: FittedSystem, region: Region, recipe: Recipe | None) -> float | None:
    """Return the length of the stretches in which a recipe with a looser limit is judged, or None for any other."""
    if not recipe or not recipe.orbit_target:
        return None
    attractor = find_attractor(system_truth(system, region))
    if not attractor:
        return None
    return recipe.orbit_turns * attractor.horizon
