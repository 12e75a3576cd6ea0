"""A saved network checked anew, from its weights and its equations. No figure in the file is trusted."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.analysis.comparison import orbit_tolerance
from rnnsynth.analysis.fit_errors import fit_errors
from rnnsynth.analysis.stress import Stress
from rnnsynth.errors import InputError, Unavailable, at_place, quote
from rnnsynth.exporters.spikes import Session, spike_data, write_spikes
from rnnsynth.files import PathLike, plain
from rnnsynth.fitted.poles import undefined_point
from rnnsynth.fitted.system import FittedSystem, default_drive, supplied_signals
from rnnsynth.importers.sources import Opened
from rnnsynth.metrics import Bounds, flatten
from rnnsynth.network.equations import fitted_system
from rnnsynth.network.weights import Weights
from rnnsynth.pipeline.certify import SPIKES_NOT_PROVED, certify
from rnnsynth.pipeline.integrate import comparison_times
from rnnsynth.pipeline.rewrite import as_fitted
from rnnsynth.pipeline.stress import stress
from rnnsynth.settings import Settings
from rnnsynth.simulation.arguments import check_whole, checked_starts, output_times
from rnnsynth.simulation.network import Network
from rnnsynth.simulation.orbits import given_drive
from rnnsynth.systems.regions import Region
from rnnsynth.truth.problem import Problem


def paired(system: FittedSystem, network: Weights, place: str) -> tuple[FittedSystem, Weights]:
    """Both on one domain: the spec's where it gives a whole one, and else the one that was found for the fit."""
    variables = network.coordinates.names + network.inputs
    if (system.variables, system.inputs) != (variables, network.inputs):
        raise InputError(
            f"{place}: the network has the variables {quote(variables)}, but the system has "
            f"{quote(system.variables)}. Use the system that the network was made from."
        )
    region = network.region if np.isnan(system.ranges).any() else Region(*system.ranges.T)
    if region is None:
        raise InputError(f"{place}: it has no box as its domain. Give each system a `domain`, and synthesize again.")
    ranges = np.column_stack([region.low, region.high])
    return dataclasses.replace(system, ranges=ranges), dataclasses.replace(network, region=region)


def fitted_like(problem: Problem, network: Weights) -> FittedSystem:
    """With the network's memory, whose order depends on more than the problem."""
    spec = network.controls.spec
    if "memory" not in spec:
        return as_fitted(problem)
    return as_fitted(problem, {"memory": spec["memory"], "memory_piece": spec.get("memory_piece", spec["memory"])})


class Asked(NamedTuple):
    """The orbits to prove. None stands for the spec's."""

    initial_states: Any = None
    duration: float | None = None
    inputs: Mapping[str, Any] | None = None
    hold: bool = False


def certificate(network: Weights, settings: Settings, asked: Asked, place: str) -> dict[str, Any]:
    system = Unavailable(SPIKES_NOT_PROVED) if network.neuron else fitted_system(network, place)
    if isinstance(system, Unavailable):
        return flatten(Bounds(not_proved=system.reason))
    if network.region is None and np.isnan(system.ranges).any():
        return flatten(Bounds(not_proved="the network has no box as its domain"))
    system, network = paired(system, network, place)
    assert network.region
    if (pole := undefined_point(system, network.region)) is not None:
        return flatten(Bounds(not_proved=f"the field is undefined or unbounded at {system.describe_point(pole)}"))
    with np.errstate(all="ignore"):
        fields = [network, network.settled()][: 1 + (network.form == "exact" and not network.keeps_its_offset)]
        sampled = np.max([fit_errors(system, each, network.region, seed=0).e_max for each in fields])
    if asked.initial_states is not None:
        starts = np.atleast_2d(checked_starts(network.controls, asked.initial_states))
        system = dataclasses.replace(system, initial_states=network.coordinates.forward(starts))
    signals = {name: each for name, each in supplied_signals(system).items() if name in system.coordinates.supplied}
    if asked.duration is not None:
        system = dataclasses.replace(system, duration=float(output_times(asked.duration, None, 1)[-1]))
    drive = default_drive(system) if asked.initial_states is not None and system.conditions else None
    if asked.inputs or (signals and asked.duration is not None):
        drive = given_drive(network, signals | dict(asked.inputs or {}), system.duration, asked.hold)
    proof = certify(system, network, comparison_times(system, network), settings, True, drive)
    domain = {system.variables[column]: system.ranges[column] for column in network.coordinates.fitted}
    return plain(
        {"hidden_units": network.hidden_units, "form": network.form, "domain": domain, "e_max": sampled}
        | {"duration": system.duration, "orbit_tolerance": orbit_tolerance(network, settings.orbit_tolerance)}
        | {"rewrites": [each.describe() for each in system.rewrites]}
        | flatten(proof.bounds, proof.dynamics)
    )


def stored_stress(network: Weights, source: Opened | None, seed: int, horizon: float | None, place: str) -> Stress:
    check_whole("seed", seed, 0)
    if horizon is not None and not (isinstance(horizon, int | float) and 0 < horizon < np.inf):
        raise InputError(f"horizon: {quote(horizon)} cannot be used. Give a positive time.")
    system = fitted_like(source, network) if isinstance(source, Problem) else source or fitted_system(network, place)
    if isinstance(system, FittedSystem) and (network.region or not np.isnan(system.ranges).any()):
        found = stress(*paired(system, network, place), Settings(seed=seed), horizon)
    else:
        found = stress(None, network, Settings(seed=seed), horizon)
    if isinstance(found, Unavailable):
        raise InputError(f"{place}: {found.reason}.")
    return found


def save_spikes(network: Network, path: PathLike, session: Session, place: str) -> None:
    system = fitted_system(network, place)
    with at_place(place):
        arrays = spike_data(network, None if isinstance(system, Unavailable) else system, session)
    write_spikes(path, arrays, network)
