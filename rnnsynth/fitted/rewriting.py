"""The system that is fitted: the user's, with the rewrites that its spec asks for.

Each state x with dx = F dt + Σ_j g_j dW_j is fitted as outputs y = φ(x). By Itô's rule,

    dy = φ' F dt  +  φ'' Σ_j g_j² / 2 dt  +  φ' Σ_j g_j dW_j

The first term is the fitted field, in which corners may be smoothed, and to which an angle adds a term that leads back
to its circle. The other two are the fitted system's noise, so a run without noise follows the user's F alone.

The new rates are printed as a spec of their own, with each delayed value as a further state, and that spec is lowered
like any other. `memories.py` then feeds the delayed values.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy

from rnnsynth.errors import InputError
from rnnsynth.expressions import functions
from rnnsynth.expressions.printing import as_text
from rnnsynth.fitted.lowering import lowered, plain_system
from rnnsynth.fitted.memories import fed_by_memories, memories_of
from rnnsynth.fitted.rewrites.coordinates import Coordinates, requested_rewrites
from rnnsynth.fitted.rewrites.time_term import TimeTerm
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.systems.declarations import declare
from rnnsynth.systems.noise import ITO
from rnnsynth.systems.parsing import Equations, NoiseEntry, noise_terms, read_equations
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import Description, SystemSpec
from rnnsynth.truth.build import equations_of
from rnnsynth.truth.problem import Problem
from rnnsynth.validation import validated

# An angle that has left its circle returns at the rate at which it turns. One that turns slowly, or is at rest at the
# starts, still gets a rate of this many e-foldings within the duration.
_RETURNS = 20


def rewritten(problem: Problem, ito_in_drift: bool = False) -> FittedSystem:
    """Return the problem's system with the angles, logarithms, smoothing and memories that its spec asks for.

    Itô's term is part of the noise. `ito_in_drift` puts it into the field, as it is in networks of format 2.
    """
    plain = plain_system(problem)
    requested = requested_rewrites(problem.spec)
    rewrites = (*requested, *memories_of(problem))
    if not rewrites:
        return plain

    # The constants stay unrounded, so that the new spec still holds them for a proof.
    equations = read_equations(equations_of(problem).declared, fold=False)
    main_count = plain.parts[0].size
    main = Coordinates(states=plain.states[:main_count], inputs=(), rewrites=requested)  # no forcing and no memories
    whole = Coordinates(states=plain.states, inputs=(), rewrites=rewrites)

    # A symbol for each new state. The forcing's states stay as they are.
    main_outputs = list(sympy.symbols(f"c:{len(main.outputs)}"))
    outputs = [*main_outputs, *equations.variables[main_count : plain.size]]
    latent = [sympy.Symbol(f"m{column:05}") for column in range(len(outputs), len(whole.names))]
    states = outputs + latent
    delayed = [states[block.columns.start] for block in whole.latent]

    rates = _rates(plain, equations, main, main_outputs)
    rates = [_in_delayed_outputs(rate, equations, whole, delayed) for rate in rates]
    noise = _noise(equations, whole, outputs)
    if ito_in_drift:
        rates, noise = _with_ito_in_drift(rates, noise)

    rates_by_symbol = dict(zip(main_outputs, rates)) | dict.fromkeys(delayed, sympy.S.Zero)
    inner = _lowered_spec(_printed_spec(plain, equations, main, rates_by_symbol), plain.place)

    # The inner system has found its own terms in t. It knows nothing of the parameters, the noise or the names.
    of_parameters = [rewrite for rewrite in plain.rewrites if not isinstance(rewrite, TimeTerm)]
    all_rewrites = (*rewrites, *of_parameters, *inner.rewrites)
    inputs_and_time = equations.variables[plain.size :]
    compiled_noise = noise_terms(noise, states + inputs_and_time)

    def completed(system: FittedSystem) -> FittedSystem:
        if delayed:
            system = fed_by_memories(system, whole)
        return replace(system, states=whole.names, source=problem, rewrites=all_rewrites, noise=compiled_noise)

    unfolded = inner.unfolded
    if isinstance(unfolded, FittedSystem):
        unfolded = completed(unfolded)
    return replace(completed(inner), unfolded=unfolded)


class _OutputDerivatives(NamedTuple):
    """The derivatives of one output y = φ(x), as SymPy expressions of x."""

    state: int  # the index of x
    first: Any  # φ'
    second: Any  # φ''


def _output_derivatives(coordinates: Coordinates, states: Sequence[Any]) -> list[_OutputDerivatives]:
    """Return the derivatives of each output in turn. The `states` are the symbols of the user's."""
    derivatives = []
    for state, (coordinate, _) in enumerate(coordinates.placed):
        x = states[state]
        for y in coordinate.forward(x, functions):
            derivatives.append(_OutputDerivatives(state=state, first=y.diff(x), second=y.diff(x, 2)))
    return derivatives


def _in_outputs(expression: Any, coordinates: Coordinates, states: Sequence[Any], outputs: list[Any]) -> Any:
    """Return the expression of the symbols `states` as one of the symbols `outputs`."""
    for (coordinate, columns), x in zip(coordinates.placed, states):
        expression = coordinate.substitute(expression, x, outputs[columns])
    return expression


def _in_delayed_outputs(rate: Any, equations: Equations, whole: Coordinates, delayed: list[Any]) -> Any:
    """Return the rate with each delayed variable replaced by the symbols `delayed`, one for each latent block.

    A delayed state is held in its own coordinate, so a lag has as many blocks as that coordinate has outputs.
    """
    first_blocks = [index for index, block in enumerate(whole.latent) if block.entry == 0]
    for first, symbol in zip(first_blocks, equations.delayed_symbols):
        coordinate = whole.latent[first].coordinate
        delayed_outputs = delayed[first : first + len(coordinate.outputs)]
        rate = coordinate.substitute(rate, symbol, delayed_outputs)
    return rate


def _rates(plain: FittedSystem, equations: Equations, coordinates: Coordinates, outputs: list[Any]) -> list[Any]:
    """Return the outputs' rates without noise: φ' F, and what leads back to each angle's circle."""
    states = equations.variables
    state_rates = equations.rates
    if coordinates.smoothing:
        state_rates = coordinates.smoothing.apply(state_rates, equations.scope)
    restoring_rates = _restoring_rates(plain, coordinates, outputs)

    rates = []
    for derivatives, restoring_rate in zip(_output_derivatives(coordinates, states), restoring_rates):
        # Term by term, so that factors can cancel, as 1 / x does against the x in each term of a logarithm's rate.
        terms = sympy.Add.make_args(state_rates[derivatives.state])
        rate = sympy.Add(*(derivatives.first * term for term in terms))
        rates.append(_in_outputs(rate, coordinates, states, outputs) + restoring_rate)
    return rates


def _restoring_rates(plain: FittedSystem, coordinates: Coordinates, outputs: list[Any]) -> list[Any]:
    """Return, for each output, the term that leads it back to where it stands for a state.

    Its pace is the state's own greatest speed at the starts, rounded to one digit.
    """
    starts = plain.initial_states
    first_points = default_drive(plain).points(np.zeros(len(starts)), starts)
    speeds = np.abs(np.nan_to_num(plain.field(first_points))).max(axis=0)
    paces = np.maximum(speeds, _RETURNS / plain.duration)

    terms = []
    for (coordinate, columns), pace in zip(coordinates.placed, paces):
        pace_of_one_digit = sympy.Rational(f"{pace:.1g}")
        terms += coordinate.restoring_rates(outputs[columns], pace_of_one_digit)
    return terms


def _noise(equations: Equations, coordinates: Coordinates, outputs: list[Any]) -> list[NoiseEntry]:
    """Return the noise of the outputs, the forcing's too: φ' g_j for each source j, and Itô's term φ'' Σ g_j² / 2."""
    states = equations.variables
    entries = []
    for output, derivatives in enumerate(_output_derivatives(coordinates, states)):
        state_noise = [entry for entry in equations.noise if entry.state == derivatives.state]
        for entry in state_noise:
            size = _in_outputs(derivatives.first * entry.size, coordinates, states, outputs)
            entries.append(NoiseEntry(state=output, source=entry.source, size=size))

        variance_rate = sympy.Add(*(entry.size**2 for entry in state_noise))
        ito_term = derivatives.second * variance_rate / 2
        if ito_term != 0:
            size = _in_outputs(ito_term, coordinates, states, outputs)
            entries.append(NoiseEntry(state=output, source=ITO, size=size))
    return entries


def _with_ito_in_drift(rates: list[Any], noise: list[NoiseEntry]) -> tuple[list[Any], list[NoiseEntry]]:
    """Return the rates with Itô's terms added, and the noise without them."""
    rates = list(rates)
    for entry in noise:
        if entry.source == ITO:
            rates[entry.state] += entry.size
    return rates, [entry for entry in noise if entry.source != ITO]


def _printed_spec(
    plain: FittedSystem, equations: Equations, main: Coordinates, rates_by_symbol: Mapping[Any, Any]
) -> Description:
    """Return a spec whose states have those symbols and rates: the outputs of `main`, and then the delayed values.

    State i is named q<i>_. Parameters and definitions are written out, and there is no noise and no event.
    """
    main_count = len(main.states)
    labels = [f"q{index}_" for index in range(len(rates_by_symbol))]
    named_inputs = plain.coordinates.named
    names = dict(zip(rates_by_symbol, labels))
    names.update(zip(equations.variables[main_count:], [*plain.states[main_count:], *named_inputs, TIME]))

    spec = {key: plain.spec[key] for key in ("name", "hidden_units") if key in plain.spec}
    if equations.declared.spec.forcing:
        spec["forcing"] = _printed_forcing(plain, equations, names, dict(zip(main.outputs, labels)))
    spec["equations"] = {label: as_text(rate, names) for label, rate in zip(labels, rates_by_symbol.values())}
    spec["duration"] = plain.duration

    # The delayed values start at 0, which stands in until their memories replace them.
    first_outputs = main.forward(plain.initial_states[:, :main_count])
    delayed_count = len(labels) - len(main.outputs)
    spec["initial_states"] = np.pad(first_outputs, ((0, 0), (0, delayed_count))).tolist()

    spec["domain"] = {}
    for label, limits in zip(labels, main.forward_box(plain.ranges)):
        if np.isfinite(limits).all():
            spec["domain"][label] = limits.tolist()

    spec["inputs"] = dict(zip(named_inputs, plain.ranges[plain.size :].tolist()))
    spec["signals"] = _written_out(equations.declared.spec.signals, equations, names)
    return spec


def _printed_forcing(
    plain: FittedSystem, equations: Equations, names: Mapping[Any, str], labels: Mapping[str, str]
) -> Description:
    """Return the key `forcing` of the printed spec. `labels` gives each output's name there."""
    forcing = equations.declared.spec.forcing
    assert forcing is not None
    drives = _written_out(forcing.drives, equations, names)
    return plain.spec["forcing"] | {
        "drives": {labels[state]: text for state, text in drives.items()},
        "domain": {state: plain.ranges[plain.states.index(state)].tolist() for state in forcing.domain},
        "equations": _written_out(forcing.equations, equations, names),
    }


def _written_out(texts: Mapping[str, str], equations: Equations, names: Mapping[Any, str]) -> dict[str, str]:
    """Return the texts without parameters and definitions, and with each symbol spelt as `names` says."""
    return {key: as_text(equations.scope.expression(key, text), names) for key, text in texts.items()}


def _lowered_spec(spec: Description, place: str) -> FittedSystem:
    try:
        declared = declare(validated(SystemSpec, spec))
        return lowered(read_equations(declared), place)
    except InputError as error:
        raise InputError(f"{place}, {error}") from None
