"""Stage: the spec's orbits, of the true system and of all n + m units; or a recording's forecasts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.analysis.audit import audit
from rnnsynth.analysis.comparison import Comparison
from rnnsynth.analysis.firing import firing_of
from rnnsynth.analysis.following import Following, run_trial, verdict
from rnnsynth.analysis.potentials import full_potential
from rnnsynth.analysis.reference import reference_orbits
from rnnsynth.analysis.trials import fresh_trials
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.fitted.values import judged_cases
from rnnsynth.meter import current
from rnnsynth.network.storage import as_saved
from rnnsynth.network.weights import Weights
from rnnsynth.settings import FOLLOWED, RECIPES
from rnnsynth.simulation.flow import network_flow, state_scale
from rnnsynth.simulation.spiking import Membranes
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.treatments import Case


def comparison_times(system: FittedSystem, network: Weights) -> np.ndarray:
    """Close enough that the fastest state moves a small part of its range between two of them."""
    assert network.region
    rates = np.abs(system.field(network.region.uniform(256, random_stream(0, "pace"))))
    rates = rates[:, : len(network.outputs)] / state_scale(network)[: len(network.outputs)]
    steps = np.clip(4 * system.duration * np.nanmax(rates), 1000, 8000)
    return np.linspace(0, system.duration, 1000 * int(np.ceil(steps / 1000)) + 1)


def _verdicts(system: FittedSystem, network: Weights, case: Case) -> tuple[Following, Following]:
    """On that case: against the system as it was fitted, and against the user's equations."""
    assert network.region
    system = system.under(case)
    recipe = RECIPES.get(network.settings.get("recipe", ""))
    target = recipe.orbit_target if recipe else None
    truth = system_truth(system, network.region) if target else None
    attractor = find_attractor(truth) if truth else None
    reference = reference_orbits(
        system, network.region, recipe.orbit_turns * attractor.horizon if recipe and attractor else None
    )
    if reference is None:
        why = current().complaint if current().spent else "could not be integrated"
        return (lost := Following(np.inf, f"a true orbit {why}")), lost
    trial, limit = run_trial(network, reference, default_drive(system)), target or FOLLOWED
    found = verdict(network.coordinates.names, reference, trial, limit), audit(system, network, case, reference)
    if current().spent:
        return (lost := Following(np.inf, f"the comparison {current().complaint}")), lost
    return found


def _worst(found: Sequence[tuple[str, Following]]) -> Following:
    """Of verdicts on several cases, each with the words that say where."""
    where, worst = max(found, key=lambda each: (bool(each[1].complaint), each[1].error))
    return replace(worst, complaint=worst.complaint and where + worst.complaint)


def _worst_verdicts(system: FittedSystem, network: Weights) -> tuple[Following, Following]:
    """Over the spec's orbits, its conditions, and some more values of any varied parameters."""
    verdicts = [(where, _verdicts(system, network, case)) for where, case in judged_cases(system)]
    following = _worst([(where, pair[0]) for where, pair in verdicts])
    return following, _worst([(where, pair[1]) for where, pair in verdicts])


def _side_by_side(system: FittedSystem, network: Weights, times: np.ndarray, with_firing: bool = False) -> Comparison:
    """The orbits of one case, without a verdict yet."""
    n, drive, starts = system.size, default_drive(system), system.starts()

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
        f"the {whose} orbit from {system.describe_point(start[: len(network.outputs)])} {failure}"
        for whose, solution in (("true", true), ("network's", ours))
        for start, failure in zip(starts, solution.failures)
        if failure
    ]
    outputs, drift, potential = ours.states[..., :n], ours.states[..., n], ours.states[..., n + 1]
    firing = firing_of(system, network, ours.spikes[0]) if ours.spikes and with_firing else None
    return Comparison(
        times=times,
        inputs=drive(times),
        true=true.states,
        network=outputs,
        drift=drift,
        potential=potential,
        failures=failures,
        following=Following(np.inf),
        audit=Following(np.inf),
        stiff=true.stiff or ours.stiff,
        firing=firing,
        visible=len(network.outputs),
    )


def reported_orbits(system: FittedSystem, network: Weights) -> Comparison:
    """The spec's orbits and its conditions, without verdicts."""
    times = comparison_times(system, network)
    own = _side_by_side(system, network, times, with_firing=True)
    conditions = {name: _side_by_side(under, network, times) for name, under in system.conditions.items()}
    failures = [f"in condition {name}, {failure}" for name, each in conditions.items() for failure in each.failures]
    return replace(own, conditions=conditions, failures=own.failures + failures)


def compare_orbits(system: FittedSystem, network: Weights) -> Comparison:
    orbits = reported_orbits(system, network)
    if orbits.failures:
        lost = Following(np.inf, orbits.failures[0])
        return replace(orbits, following=lost, audit=lost)
    saved = as_saved(network)
    following, audited = _worst_verdicts(system, saved)
    return replace(orbits, following=following, audit=audited, trials=fresh_trials(system, saved))
