"""A network's simulation for users: checked arguments in, and checked orbits or a clear error out."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.errors import InputError, RnnsynthWarning
from rnnsynth.importers.treatments import RunArguments, read_treatment
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.arguments import Options, RequestedOrbits, output_times, read_batch, require_no_failure
from rnnsynth.simulation.checking.batch import Verdict, check_batch
from rnnsynth.simulation.checking.part import CheckedPart
from rnnsynth.simulation.checking.region import RegionWatch
from rnnsynth.simulation.endings import LASTING_OPTIONS, Ending
from rnnsynth.simulation.perturbations import Perturbation, read_perturbations, silenced_at, without_silenced
from rnnsynth.simulation.results import Orbits, UnitOutputs
from rnnsynth.simulation.runs import NetworkRun, network_turning_rate, recorded_units, rows_between
from rnnsynth.simulation.spiking import Membranes
from rnnsynth.simulation.trials import NoisyRun
from rnnsynth.solvers.flow import TOLERANCE, Solution, Spikes
from rnnsynth.systems.regions import random_stream, trial_stream
from rnnsynth.systems.signals import Drive
from rnnsynth.truth.problem import Problem

_PLACE = "the network"
_ITO_IN_DRIFT = "this network was fitted with Itô's term in its drift, so without noise it is off. Synthesize it anew."


class _Setting(NamedTuple):
    """What sets a run apart from one of the user's equations."""

    perturbations: tuple[Perturbation, ...]
    earlier: Ending | None  # from which it goes on, with a row for each of its orbits

    @property
    def note(self) -> str | None:
        if self.perturbations:
            return "A perturbed run is not checked against your equations."
        if self.earlier:
            return "A run that goes on from another is not checked against your equations."
        return None


def given_drive(network: Weights, inputs: Mapping[str, Any], duration: float, hold: bool | None = None) -> Drive:
    """Return the network's drive under inputs as users give them, with the spec's events."""
    treatment = read_treatment(network.controls, RunArguments(inputs, hold=hold), duration)
    return network.coordinates.drive(treatment.signals, duration)


def simulate(network: Weights, initial_states: Any, duration: Any, options: Options) -> Orbits:
    """Return the orbits that `Network.simulate` describes. This raises if one fails, and gives at most one warning."""
    _check_options(network, options)
    earlier = None
    if isinstance(initial_states, Orbits):
        earlier = _ending_of(initial_states, network, options)
        initial_states = initial_states.states[..., -1, :]
        options = replace(options, begin=earlier.time)
    batch = read_batch(network.controls, lambda: _stated_problem(network), initial_states, duration, options)
    times = _checked_times(network, batch, options)
    setting = _Setting(read_perturbations(network, options.perturbations, times), _for_each_orbit(earlier, batch))

    # A run is checked against the equations. Without those, it can only be held against the region of the fit.
    problem = None
    region_watch = None
    warning = None
    if options.check and not setting.perturbations:
        try:
            problem = None if earlier else _true_problem(network)
        except InputError as refusal:
            warning = f"this run could not be checked, since its equations are refused: {refusal}"
        if not problem and network.region:
            region_watch = RegionWatch(network)

    parts = []
    solutions = []
    for number in range(len(batch.cases)):
        part, solution = _run_case(network, batch, number, times, options, setting, region_watch)
        parts.append(part)
        solutions.append(solution)
    orbits = _as_orbits(network, batch, parts, solutions, options, setting)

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


def _lasting_options(options: Options) -> tuple[str, ...]:
    return tuple(name for name in LASTING_OPTIONS if getattr(options, name) is not None)


def _ending_of(earlier: Orbits, network: Weights, options: Options) -> Ending:
    if earlier.ending is None or earlier.names != network.states:
        raise InputError("that run is not of this network. Start from its last states, `orbit.states[..., -1, :]`.")
    if options.history:
        raise InputError("history: a run that goes on from another has that one as its past. Leave it out.")
    earlier.ending.check_goes_on(network.size + network.hidden_units, bool(network.neuron), _lasting_options(options))
    return earlier.ending


def _for_each_orbit(earlier: Ending | None, batch: RequestedOrbits) -> Ending | None:
    """Return the ending with a row for each orbit. One earlier orbit may be the start of many."""
    if earlier is None:
        return None
    repeats = len(batch.starts) // len(earlier.units)
    return earlier.of_orbits(np.repeat(np.arange(len(earlier.units)), repeats))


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
    output_times(batch.duration, (times[1] - times[0]) / rows_per_step, len(batch.starts) * values_per_row)
    return times


def _run_case(
    network: Weights,
    batch: RequestedOrbits,
    number: int,
    times: np.ndarray,
    options: Options,
    setting: _Setting,
    region_watch: RegionWatch | None,
) -> tuple[CheckedPart, Solution]:
    """Run the batch's case of that number. Return what the check needs of it, and all that the solver recorded."""
    case = batch.cases[number]
    trials_with_spikes = len(case.starts) if options.spikes else 0
    first = int(batch.first_orbits[number])
    membranes = Membranes(seed=options.seed, kept=trials_with_spikes, first=first)
    earlier = setting.earlier.of_orbits(first + np.arange(len(case.starts))) if setting.earlier else None
    tolerance = options.tolerance or TOLERANCE
    run = NetworkRun(network, case.treatment, times[-1], tolerance, membranes, setting.perturbations, earlier)

    noisy = None
    if options.noise and network.origin.noisy:
        from rnnsynth.network.equations import noise_source  # which loads SymPy

        noisy = NoisyRun(run, noise_source(network, _PLACE), case.starts, times)
        rng = trial_stream(options.seed, number)
        if earlier:
            rng = random_stream(options.seed, f"trials {number} after {earlier.run_count} runs")
        wiener = noisy.sde.wiener(len(case.starts), rng)
        solution = noisy.trials(case.starts, times, wiener, hidden=options.hidden)
    else:
        watch = region_watch.for_solver(run.translation.drive) if region_watch else None
        solution = run.orbits(case.starts, times, hidden=options.hidden, watch=watch)
    if setting.perturbations:
        require_no_failure(case.starts, solution.failures, "The perturbations may do that: try weaker or shorter ones.")
    require_no_failure(case.starts, solution.failures)

    states = solution.states[..., : len(network.states)]
    part = CheckedPart(number=number, case=case, run=run, noisy=noisy, seed=options.seed, times=times, states=states)
    return part, solution


def _as_orbits(
    network: Weights,
    batch: RequestedOrbits,
    parts: list[CheckedPart],
    solutions: list[Solution],
    options: Options,
    setting: _Setting,
) -> Orbits:
    if len(solutions) == 1:  # which needs no copy
        values = solutions[0].states
    else:
        values = np.concatenate([solution.states for solution in solutions])
    if batch.is_single:
        values = values[0]

    return Orbits(
        t=parts[0].times,
        states=values[..., : len(network.states)],
        names=network.states,
        hidden=values[..., -network.hidden_units :] if options.hidden else None,
        aliases=network.origin.aliases,
        spikes=_all_spikes(solutions, batch.is_single, setting) if options.spikes else None,
        note=setting.note,
        unit_outputs=_unit_outputs(network, parts, setting) if options.hidden else None,
        ending=_ending(parts, solutions, options, setting),
    )


def _unit_outputs(network: Weights, parts: list[CheckedPart], setting: _Setting) -> UnitOutputs:
    times = parts[0].times
    is_silenced = None
    if setting.perturbations:
        is_silenced = silenced_at(setting.perturbations, times, network.hidden_units)
    return UnitOutputs(
        activation=network.activation,
        neuron=network.neuron,
        B_in=network.B_in.copy(),
        inputs=np.array([part.run.translation.drive(times) for part in parts]),
        case_of_orbit=np.repeat(np.arange(len(parts)), [len(part.states) for part in parts]),
        is_silenced=is_silenced,
        populations=network.populations,
    )


def _ending(parts: list[CheckedPart], solutions: list[Solution], options: Options, setting: _Setting) -> Ending:
    membranes = [part.run.last_membranes for part in parts if part.run.last_membranes is not None]
    return Ending(
        time=float(parts[0].times[-1]),
        units=np.concatenate([solution.ends for solution in solutions if solution.ends is not None]),
        membranes=np.concatenate(membranes) if membranes else None,
        run_count=1 + (setting.earlier.run_count if setting.earlier else 0),
        given=_lasting_options(options),
    )


def _all_spikes(solutions: list[Solution], is_single: bool, setting: _Setting) -> Spikes | list[Spikes]:
    trials: list[Spikes] = []
    for solution in solutions:
        trials += [without_silenced(spikes, setting.perturbations) for spikes in solution.spikes or []]
    return trials[0] if is_single else trials


def _with_verdict(orbits: Orbits, verdict: Verdict) -> Orbits:
    return replace(
        orbits,
        error=verdict.error,
        trusted_until=verdict.trusted_until,
        checked=verdict.checked,
        note=verdict.note,
        true_states=verdict.true_states,
        verdicts=verdict.verdicts,
    )
