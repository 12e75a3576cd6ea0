"""A network's simulation for users: checked arguments in, and checked orbits or a clear error out."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, RnnsynthWarning
from rnnsynth.importers.treatments import RunArguments, read_treatment
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.arguments import Options, RequestedOrbits, output_times, read_batch, require_no_failure
from rnnsynth.simulation.checking.batch import Verdict, check_batch
from rnnsynth.simulation.checking.part import CheckedPart
from rnnsynth.simulation.checking.region import RegionWatch
from rnnsynth.simulation.results import Orbits
from rnnsynth.simulation.runs import NetworkRun, network_turning_rate, recorded_units, rows_between
from rnnsynth.simulation.spiking import Membranes
from rnnsynth.simulation.trials import NoisyRun
from rnnsynth.solvers.flow import TOLERANCE, Solution, Spikes
from rnnsynth.systems.regions import trial_stream
from rnnsynth.systems.signals import Drive
from rnnsynth.truth.problem import Problem

_PLACE = "the network"
_ITO_IN_DRIFT = "this network was fitted with Itô's term in its drift, so without noise it is off. Synthesize it anew."


def given_drive(network: Weights, inputs: Mapping[str, Any], duration: float, hold: bool | None = None) -> Drive:
    """Return the network's drive under inputs as users give them, with the spec's events."""
    treatment = read_treatment(network.controls, RunArguments(inputs, hold=hold), duration)
    return network.coordinates.drive(treatment.signals, duration)


def simulate(network: Weights, initial_states: Any, duration: Any, options: Options) -> Orbits:
    """Return the orbits that `Network.simulate` describes. This raises if one fails, and gives at most one warning."""
    _check_options(network, options)
    batch = read_batch(network.controls, lambda: _stated_problem(network), initial_states, duration, options)
    times = _checked_times(network, batch, options)

    # A run is checked against the equations. Without those, it can only be held against the region of the fit.
    problem = None
    region_watch = None
    warning = None
    if options.check:
        try:
            problem = _true_problem(network)
        except InputError as refusal:
            warning = f"this run could not be checked, since its equations are refused: {refusal}"
        if not problem and network.region:
            region_watch = RegionWatch(network)

    parts = []
    solutions = []
    for number in range(len(batch.cases)):
        part, solution = _run_case(network, batch, number, times, options, region_watch)
        parts.append(part)
        solutions.append(solution)
    orbits = _as_orbits(network, batch, times, solutions, options)

    if problem:
        verdict = check_batch(network, problem, parts)
        orbits = _with_verdict(orbits, verdict)
        warning = verdict.warning
    elif region_watch and not warning:
        warning = region_watch.warning(parts)
    if not options.noise and network.origin.has_ito_in_drift:
        warning = _ITO_IN_DRIFT
    if warning:
        warnings.warn(warning, RnnsynthWarning, stacklevel=3)
    return orbits


def _check_options(network: Weights, options: Options) -> None:
    if options.spikes and not network.neuron:
        raise InputError("spikes: this is a network of rates. Use recipe spiking, or `spikes` for Poisson counts.")
    if options.trials and not (network.origin.noisy or network.neuron):
        raise InputError("trials: the system has no noise, so all would be alike. Add `noise` to its spec.")


def _stated_problem(network: Weights) -> Problem | None:
    from rnnsynth.network.equations import stated_problem  # which loads SymPy

    return stated_problem(network, _PLACE)


def _true_problem(network: Weights) -> Problem | None:
    if not network.origin.has_equations:
        return None

    from rnnsynth.network.equations import true_problem  # which loads SymPy

    return true_problem(network, _PLACE)


def _checked_times(network: Weights, batch: RequestedOrbits, options: Options) -> np.ndarray:
    """Return the times of the result. It must fit in memory, even with the rows that count an angle's turns."""
    values_per_row = recorded_units(network, options.hidden)
    times = batch.times(values_per_row)
    rows_per_step = rows_between(times, network_turning_rate(network))[0]
    output_times(batch.duration, times[1] / rows_per_step, len(batch.starts) * values_per_row)
    return times


def _run_case(
    network: Weights,
    batch: RequestedOrbits,
    number: int,
    times: np.ndarray,
    options: Options,
    region_watch: RegionWatch | None,
) -> tuple[CheckedPart, Solution]:
    """Run the batch's case of that number. Return what the check needs of it, and all that the solver recorded."""
    case = batch.cases[number]
    trials_with_spikes = len(case.starts) if options.spikes else 0
    membranes = Membranes(seed=options.seed, kept=trials_with_spikes, first=int(batch.first_orbits[number]))
    run = NetworkRun(network, case.treatment, batch.duration, options.tolerance or TOLERANCE, membranes)

    noisy = None
    if options.noise and network.origin.noisy:
        from rnnsynth.network.equations import noise_source  # which loads SymPy

        noisy = NoisyRun(run, noise_source(network, _PLACE), case.starts, times)
        wiener = noisy.sde.wiener(len(case.starts), trial_stream(options.seed, number))
        solution = noisy.trials(case.starts, times, wiener, hidden=options.hidden)
    else:
        watch = region_watch.for_solver(run.translation.drive) if region_watch else None
        solution = run.orbits(case.starts, times, hidden=options.hidden, watch=watch)
    require_no_failure(case.starts, solution.failures)

    states = solution.states[..., : len(network.states)]
    part = CheckedPart(number=number, case=case, run=run, noisy=noisy, seed=options.seed, times=times, states=states)
    return part, solution


def _as_orbits(
    network: Weights, batch: RequestedOrbits, times: np.ndarray, solutions: list[Solution], options: Options
) -> Orbits:
    if len(solutions) == 1:  # which needs no copy
        values = solutions[0].states
    else:
        values = np.concatenate([solution.states for solution in solutions])
    if batch.is_single:
        values = values[0]

    return Orbits(
        t=times,
        states=values[..., : len(network.states)],
        names=network.states,
        hidden=values[..., -network.hidden_units :] if options.hidden else None,
        aliases=network.origin.aliases,
        spikes=_all_spikes(solutions, batch.is_single) if options.spikes else None,
    )


def _all_spikes(solutions: list[Solution], is_single: bool) -> Spikes | list[Spikes]:
    trials: list[Spikes] = []
    for solution in solutions:
        trials += solution.spikes or []
    return trials[0] if is_single else trials


def _with_verdict(orbits: Orbits, verdict: Verdict) -> Orbits:
    return replace(
        orbits,
        error=verdict.error,
        trusted_until=verdict.trusted_until,
        checked=verdict.checked,
        note=verdict.note,
        true_states=verdict.true_states,
    )
