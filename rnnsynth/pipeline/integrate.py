"""Stage: the spec's orbits, of the true system and of all n + m units; or a recording's forecasts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.analysis.audit import audit
from rnnsynth.analysis.comparison import Comparison
from rnnsynth.analysis.firing import firing_of
from rnnsynth.analysis.following import FOLLOWED, Following, run_trial, verdict
from rnnsynth.analysis.potentials import full_potential
from rnnsynth.analysis.reference import reference_orbits
from rnnsynth.deadline import current
from rnnsynth.network.storage import as_saved
from rnnsynth.network.weights import Weights
from rnnsynth.settings import RECIPES
from rnnsynth.simulation.flow import network_flow, state_scale
from rnnsynth.simulation.spiking import Membranes
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.system import System, default_drive
from rnnsynth.systems.values import JUDGED_VALUES, at_values, spread_values


def comparison_times(system: System, network: Weights) -> np.ndarray:
    """Close enough that the fastest state moves a small part of its range between two of them."""
    assert network.region
    rates = np.abs(system.field(network.region.uniform(256, random_stream(0, "pace"))))
    rates = rates[:, : network.visible] / state_scale(network)[: network.visible]
    steps = np.clip(4 * system.duration * np.nanmax(rates), 1000, 8000)
    return np.linspace(0, system.duration, 1000 * int(np.ceil(steps / 1000)) + 1)


def _verdicts(system: System, network: Weights) -> tuple[Following, Following]:
    """Against the system as it was fitted, and against the user's equations."""
    assert network.region
    recipe = RECIPES.get(network.settings.get("recipe", ""))
    target = recipe.orbit_target if recipe else None
    truth = system_truth(system, network.region) if target else None
    attractor = find_attractor(truth) if truth else None
    reference = reference_orbits(
        system, network.region, recipe.orbit_turns * attractor.horizon if recipe and attractor else None
    )
    if reference is None:
        why = current().complaint if current().missed else "could not be integrated"
        return (lost := Following(np.inf, f"a true orbit {why}")), lost
    trial, limit = run_trial(network, reference, default_drive(system)), target or FOLLOWED
    found = verdict(network.outputs, reference, trial, limit), audit(system, network, reference, trial, limit)
    if current().missed:
        return (lost := Following(np.inf, f"the comparison {current().complaint}")), lost
    return found


def _worst(found: Sequence[tuple[str, Following]]) -> Following:
    """Of verdicts at several values, each with the words that say where."""
    where, worst = max(found, key=lambda each: (bool(each[1].complaint), each[1].error))
    return replace(worst, complaint=worst.complaint and where + worst.complaint)


def _verdicts_over_ranges(system: System, network: Weights) -> tuple[Following, Following]:
    """At the spec's values, and at some more of any varied parameters."""
    found = [("", _verdicts(system, network))]
    for values in spread_values(system, JUDGED_VALUES):
        where = ", ".join(f"{name} = {value:g}" for name, value in values.items())
        found.append((f"at {where}, ", _verdicts(at_values(system, values), network)))
    return _worst([(where, pair[0]) for where, pair in found]), _worst([(where, pair[1]) for where, pair in found])


def compare_orbits(system: System, network: Weights) -> Comparison:
    n, times, drive, starts = (
        system.size,
        comparison_times(system, network),
        default_drive(system),
        system.starts(),
    )

    def observe(units: np.ndarray) -> np.ndarray:
        outputs, hidden = np.hsplit(units, [network.size])
        drift = np.linalg.norm(hidden - outputs @ network.factors[1] - network.theta, axis=1)
        return np.column_stack([units[:, :n], drift, 0 * drift if network.neuron else full_potential(network, units)])

    true = true_orbits(system, drive, starts, times, state_scale(network)[:n])
    flow = network_flow(network, drive, system.duration, Membranes(kept=1))
    # A step to each row averages out the rounding of large weights, which would else be most of a tiny orbit error.
    flow = replace(flow, stops=np.union1d(flow.stops, times))
    ours = integrate(flow, network.start(starts), times, observe=observe)
    failures = [
        f"the {whose} orbit from {system.describe_point(start[: network.visible])} {failure}"
        for whose, solution in (("true", true), ("network's", ours))
        for start, failure in zip(starts, solution.failures)
        if failure
    ]
    outputs, drift, potential = ours.states[..., :n], ours.states[..., n], ours.states[..., n + 1]
    verdicts = [Following(np.inf, failures[0])] * 2 if failures else _verdicts_over_ranges(system, as_saved(network))
    stiff, firing = true.stiff or ours.stiff, firing_of(system, network, ours.spikes[0]) if ours.spikes else None
    return Comparison(
        times,
        drive(times),
        true.states,
        outputs,
        drift,
        potential,
        failures,
        verdicts[0],
        verdicts[1],
        stiff,
        firing,
        network.visible,
    )
