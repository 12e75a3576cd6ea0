"""A network's simulation for users: checked arguments in, and checked orbits or a clear error out."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, RnnsynthWarning
from rnnsynth.importers.treatments import Given, read_treatment
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.arguments import Options, RequestedOrbits, output_times, read_batch, require_whole
from rnnsynth.simulation.checking.batch import check_batch
from rnnsynth.simulation.checking.part import CheckedPart
from rnnsynth.simulation.checking.region import RegionWatch
from rnnsynth.simulation.results import Orbits
from rnnsynth.simulation.runs import NetworkRun, network_turning_rate, rows_between
from rnnsynth.simulation.spiking import Membranes
from rnnsynth.simulation.trials import NoisyRun
from rnnsynth.solvers.flow import TOLERANCE, Solution
from rnnsynth.systems.regions import trial_stream
from rnnsynth.systems.signals import Drive
from rnnsynth.truth.problem import Problem

_PLACE = "the network"
_ITO_IN_DRIFT = "this network was fitted with Itô's term in its drift, so without noise it is off. Synthesize it anew."


def given_drive(network: Weights, inputs: Mapping[str, Any], duration: float, hold: bool | None = None) -> Drive:
    """The network's drive under inputs as users give them, with the spec's events."""
    treatment = read_treatment(network.controls, Given(inputs, hold=hold), duration)
    return network.coordinates.drive(treatment.signals, duration)


def _stated_problem(network: Weights) -> Problem | None:
    from rnnsynth.network.equations import stated_problem  # which loads SymPy

    return stated_problem(network, _PLACE)


def _true_problem(network: Weights) -> tuple[Problem | None, str | None]:
    """The equations to check against. Where they are stored and yet cannot be used, a warning takes their place."""
    if not network.origin.has_equations:
        return None, None
    from rnnsynth.network.equations import true_problem  # which loads SymPy

    try:
        return true_problem(network, _PLACE), None
    except InputError as refusal:
        return None, f"this run could not be checked, since its equations are refused: {refusal}"


def _check_options(network: Weights, options: Options) -> None:
    if options.spikes and not network.neuron:
        raise InputError("spikes: this is a network of rates. Use recipe spiking, or `spikes` for Poisson counts.")
    if options.trials and not (network.origin.noisy or network.neuron):
        raise InputError("trials: the system has no noise, so all would be alike. Add `noise` to its spec.")


def _times(network: Weights, batch: RequestedOrbits, options: Options) -> np.ndarray:
    """It refuses a result that would not fit in memory, with the rows that count an angle's turns."""
    kept = network.size + network.hidden_units if options.hidden else len(network.outputs)
    times = batch.times(kept)
    finer_step = times[1] / rows_between(times, network_turning_rate(network))[0]
    output_times(batch.duration, finer_step, len(batch.starts) * kept)
    return times


def _run_case(
    network: Weights,
    batch: RequestedOrbits,
    number: int,
    times: np.ndarray,
    options: Options,
    region: RegionWatch | None,
) -> tuple[CheckedPart, Solution]:
    case = batch.cases[number]
    kept_spikes = len(case.starts) if options.spikes else 0
    membranes = Membranes(options.seed, kept_spikes, int(batch.firsts[number]))
    run = NetworkRun(network, case.treatment, batch.duration, options.tolerance or TOLERANCE, membranes)
    noisy = None
    if options.noise and network.origin.noisy:
        from rnnsynth.network.equations import noise_source  # which loads SymPy

        noisy = NoisyRun(run, noise_source(network, _PLACE), case.starts, times)
        wiener = noisy.sde.wiener(len(case.starts), trial_stream(options.seed, number))
        solution = noisy.trials(case.starts, times, wiener, hidden=options.hidden)
    else:
        watch = region.of(run.translation.drive) if region else None
        solution = run.orbits(case.starts, times, hidden=options.hidden, watch=watch)
    require_whole(case.starts, solution.failures)
    states = solution.states[..., : len(network.states)]
    return CheckedPart(number, case, run, noisy, options.seed, times, states), solution


def _as_orbits(
    network: Weights, batch: RequestedOrbits, times: np.ndarray, solutions: list[Solution], options: Options
) -> Orbits:
    values = solutions[0].states if len(solutions) == 1 else np.concatenate([each.states for each in solutions])
    fired = [spikes for solution in solutions for spikes in solution.spikes or ()]
    spikes = None
    if options.spikes:
        spikes = fired[0] if batch.is_single else fired
    if batch.is_single:
        values = values[0]
    hidden = values[..., -network.hidden_units :] if options.hidden else None
    return Orbits(times, values[..., : len(network.states)], network.states, hidden, network.origin.aliases, spikes)


def simulate(network: Weights, initial_states: Any, duration: Any, options: Options) -> Orbits:
    """It raises if an orbit fails, and gives at most one warning."""
    _check_options(network, options)
    batch = read_batch(network.controls, lambda: _stated_problem(network), initial_states, duration, options)
    times = _times(network, batch, options)
    problem, warning = _true_problem(network) if options.check else (None, None)
    region = RegionWatch(network) if options.check and not problem and network.region else None
    runs = [_run_case(network, batch, number, times, options, region) for number in range(len(batch.cases))]
    parts = [part for part, _ in runs]
    orbits = _as_orbits(network, batch, times, [solution for _, solution in runs], options)

    if problem:
        verdict = check_batch(network, problem, parts)
        warning = verdict.warning
        orbits = replace(
            orbits,
            error=verdict.error,
            trusted_until=verdict.trusted_until,
            checked=verdict.checked,
            note=verdict.note,
            true_states=verdict.true_states,
        )
    elif region:
        warning = warning or region.warning(parts)
    if not options.noise and network.origin.has_ito_in_drift:
        warning = _ITO_IN_DRIFT
    if warning:
        warnings.warn(warning, RnnsynthWarning, stacklevel=3)
    return orbits
