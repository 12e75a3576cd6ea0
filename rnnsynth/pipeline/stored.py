"""A saved network checked anew, from its weights and its equations. No figure in the file is trusted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.analysis.comparison import orbit_tolerance
from rnnsynth.analysis.fit_errors import fit_errors
from rnnsynth.analysis.stress import Stress
from rnnsynth.errors import InputError, Unavailable, at_place, quote
from rnnsynth.exporters.spikes import SpikeSession, spike_data, write_spikes
from rnnsynth.files import PathLike, plain
from rnnsynth.fitted.poles import undefined_point
from rnnsynth.fitted.system import FittedSystem, default_drive, supplied_signals
from rnnsynth.importers.sources import Opened
from rnnsynth.metrics import Bounds, flatten
from rnnsynth.network.equations import fitted_system
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.certify import certify, why_not_provable
from rnnsynth.pipeline.integrate import comparison_times
from rnnsynth.pipeline.products import Source
from rnnsynth.pipeline.rewrite import as_fitted
from rnnsynth.pipeline.stress import stress
from rnnsynth.settings import Settings
from rnnsynth.simulation.arguments import check_whole, checked_starts, output_times
from rnnsynth.simulation.network import Network
from rnnsynth.simulation.orbits import given_drive
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive
from rnnsynth.truth.problem import Problem


class OrbitsToProve(NamedTuple):
    """The orbits to prove. None stands for the spec's."""

    initial_states: Any = None
    duration: float | None = None
    inputs: Mapping[str, Any] | None = None
    hold: bool = False


def source_for(network: Weights, given: Opened | None, place: str) -> Source | Unavailable:
    """Return what to compare the network with: the source that the user has given, or else its own equations."""
    if isinstance(given, Problem):
        return _fitted_like(given, network)
    return given or fitted_system(network, place)


def _fitted_like(problem: Problem, network: Weights) -> FittedSystem:
    """Return the problem as it is fitted, with the network's memory, whose order depends on more than the problem."""
    spec = network.controls.spec
    if "memory" not in spec:
        return as_fitted(problem)
    order = spec["memory"]
    return as_fitted(problem, {"memory": order, "memory_piece": spec.get("memory_piece", order)})


def _has_whole_domain(system: FittedSystem) -> bool:
    return not np.isnan(system.ranges).any()


def paired(system: FittedSystem, network: Weights, place: str) -> tuple[FittedSystem, Weights]:
    """Return both on one domain: the spec's where it gives a whole one, and else the one that was found for the fit."""
    variables = network.coordinates.names + network.inputs
    if system.variables != variables or system.inputs != network.inputs:
        raise InputError(
            f"{place}: the network has the variables {quote(variables)}, but the system has "
            f"{quote(system.variables)}. Use the system that the network was made from."
        )

    if _has_whole_domain(system):
        low, high = system.ranges.T
        region = Region(low, high)
    elif network.region is not None:
        region = network.region
    else:
        raise InputError(f"{place}: it has no box as its domain. Give each system a `domain`, and synthesize again.")
    ranges = np.column_stack([region.low, region.high])
    return replace(system, ranges=ranges), replace(network, region=region)


def certificate(network: Weights, settings: Settings, asked: OrbitsToProve, place: str) -> dict[str, Any]:
    """Return all that can be proved of the network and of those orbits, as `rnnsynth.certify` describes it."""
    if network.why_no_field:
        return _nothing_proved(why_not_provable(network))
    system = fitted_system(network, place)
    if isinstance(system, Unavailable):
        return _nothing_proved(system.reason)
    if network.region is None and not _has_whole_domain(system):
        return _nothing_proved("the network has no box as its domain")

    system, network = paired(system, network, place)
    assert network.region
    pole = undefined_point(system, network.region)
    if pole is not None:
        return _nothing_proved(f"the field is undefined or unbounded at {system.describe_point(pole)}")

    e_max = _sampled_e_max(system, network, network.region)
    system, drive = _asked_orbits(system, network, asked)
    proof = certify(system, network, comparison_times(system, network), settings, dynamics=True, drive=drive)
    facts = {
        "hidden_units": network.hidden_units,
        "form": network.form,
        "domain": {system.variables[column]: system.ranges[column] for column in network.coordinates.fitted},
        "e_max": e_max,
        "duration": system.duration,
        "orbit_tolerance": orbit_tolerance(network, settings.orbit_tolerance),
        "rewrites": [rewrite.describe() for rewrite in system.rewrites],
    }
    return plain(facts | flatten(proof.bounds, proof.dynamics))


def _nothing_proved(reason: str) -> dict[str, Any]:
    return flatten(Bounds(not_proved=reason))


def _sampled_e_max(system: FittedSystem, network: Weights, region: Region) -> float:
    """Return the largest error of the field that sampling finds.

    After an edit, the exact form's field may drift. It is then sampled both as it begins and as it ends.
    """
    with np.errstate(all="ignore"):
        versions = [network]
        if network.form == "exact" and not network.keeps_its_offset:
            versions.append(network.settled())
        return np.max([fit_errors(system, version, region, seed=0).e_max for version in versions])


def _asked_orbits(system: FittedSystem, network: Weights, asked: OrbitsToProve) -> tuple[FittedSystem, Drive | None]:
    """Return the system with the starts and the duration that are asked for, and the one drive to prove them under.

    Without a drive, the spec's own signals and all its conditions are proved.
    """
    if asked.initial_states is not None:
        starts = np.atleast_2d(checked_starts(network.controls, asked.initial_states))
        system = replace(system, initial_states=network.coordinates.forward(starts))

    supplied = system.coordinates.supplied
    spec_signals = {name: signal for name, signal in supplied_signals(system).items() if name in supplied}
    if asked.duration is not None:
        checked_duration = output_times(asked.duration, step=None, values_per_time=1)[-1]
        system = replace(system, duration=float(checked_duration))

    drive = None
    if asked.initial_states is not None and system.conditions:  # which have starts of their own, and are left out
        drive = default_drive(system)
    if asked.inputs or (spec_signals and asked.duration is not None):
        drive = given_drive(network, spec_signals | dict(asked.inputs or {}), system.duration, asked.hold)
    return system, drive


def stored_stress(network: Weights, source: Opened | None, seed: int, horizon: float | None, place: str) -> Stress:
    """Return the network's errors under faults, against its equations if it has any, and else against itself."""
    check_whole("seed", seed, 0)
    if horizon is not None and not (isinstance(horizon, int | float) and 0 < horizon < np.inf):
        raise InputError(f"horizon: {quote(horizon)} cannot be used. Give a positive time.")

    compared_with = source_for(network, source, place)
    system = None
    if isinstance(compared_with, FittedSystem) and (network.region or _has_whole_domain(compared_with)):
        system, network = paired(compared_with, network, place)

    result = stress(system, network, Settings(seed=seed), horizon)
    if isinstance(result, Unavailable):
        raise InputError(f"{place}: {result.reason}.")
    return result


def save_spikes(network: Network, path: PathLike, session: SpikeSession, place: str) -> None:
    """Write the spike counts of that session, as `rnnsynth.spikes` describes them."""
    system = fitted_system(network, place)
    with at_place(place):
        arrays = spike_data(network, None if isinstance(system, Unavailable) else system, session)
    write_spikes(path, arrays, network)
