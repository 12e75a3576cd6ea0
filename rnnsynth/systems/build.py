"""From a spec, or a Python function, to a checked and compiled System."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.compiler import compile_jacobian, compile_program, gradient
from rnnsynth.expressions.printing import as_text
from rnnsynth.expressions.program import Program
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.declarations import (
    check_coordinates,
    check_inside,
    first_order,
    given_ranges,
    given_start,
    initial_states,
    new_names,
    position,
)
from rnnsynth.systems.delays import DelayReader
from rnnsynth.systems.events import Event, targets_of
from rnnsynth.systems.fields import CallableField, SymbolicField
from rnnsynth.systems.functions import use_of_time
from rnnsynth.systems.noise import NoiseTerm
from rnnsynth.systems.periodicity import about_start, require_periodic
from rnnsynth.systems.rewrites.base import Rewrite
from rnnsynth.systems.rewrites.schedule import Schedule, SetParameter
from rnnsynth.systems.rewrites.time_term import TimeTerm, signal_range, split_timed
from rnnsynth.systems.rewrites.varied import varied_parameters
from rnnsynth.systems.schedules import spec_events
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import SystemSpec
from rnnsynth.systems.system import Part, System
from rnnsynth.systems.values import with_ranges_of_events
from rnnsynth.systems.varying import as_variables, scope_of, with_numbers
from rnnsynth.validation import validated

NoiseEntry = tuple[int, int, Any]  # of G: its row, its source and its expression


def build_system(data: Mapping[str, Any], place: str, function: Callable[..., Any] | None = None) -> System:
    """`place` names the spec in messages. With `function`, the spec's equations only name the states."""
    try:
        return _build(validated(SystemSpec, data), place, function)
    except InputError as error:
        raise InputError(f"{place}, {error}") from None


class _Declared(NamedTuple):
    """A spec whose names and numbers have been checked."""

    given: SystemSpec  # the user's
    numbers: Scope  # for ranges, starts and the duration, in which every parameter has its value of the spec
    states: list[str]  # those of `equations`
    forcing: list[str]
    wiener: list[str]
    events: tuple[Event, ...]
    set_parameters: tuple[SetParameter, ...]


def _declared(given: SystemSpec) -> _Declared:
    taken = {TIME}
    states = list(first_order(given.equations, taken))
    forcing = new_names("forcing.equations", given.forcing.equations, taken) if given.forcing else []
    inputs, wiener = new_names("inputs", given.inputs, taken), new_names("wiener", dict.fromkeys(given.wiener), taken)
    numbers = scope_of(given, [*states, *forcing, *inputs, *wiener, TIME])
    for key in given.parameters:
        numbers.number(f"parameters.{key}", key)
    numbers.check_definitions()
    given = with_numbers(given, numbers)
    return _Declared(given, numbers, states, forcing, wiener, *spec_events(given, states + forcing, numbers))


def steady_parameters(spec: Mapping[str, Any], events: Sequence[Event]) -> set[str]:
    """The varied ones that no event sets."""
    return set(spec.get("vary", ())).difference(targets_of(events))


def _build(given: SystemSpec, place: str, function: Callable[..., Any] | None) -> System:
    given, numbers, declared, forcing, wiener, events, set_parameters = _declared(given)
    spec = as_variables(given, set_parameters)
    equations = first_order(spec.equations, set())
    own, inputs = list(equations), list(map(normalize, spec.inputs))
    states = own + forcing
    scope = scope_of(spec, [*states, *inputs, *wiener, TIME]) if given.vary or set_parameters else numbers
    duration = numbers.number("duration", spec.duration)
    if duration <= 0:
        raise InputError(f"duration: {quote(spec.duration)} is not positive. Give the length of the orbits.")

    scheduled = [each.name for each in set_parameters if not each.is_state]
    ranges, own_ranges = np.split(given_ranges("domain", spec.domain, own + scheduled, numbers), [len(own)])
    starts = initial_states(spec, declared, numbers)
    starts = np.hstack([starts, np.tile([each.start for each in set_parameters if each.is_state], (len(starts), 1))])
    check_inside("initial_states", starts, own, ranges)
    check_coordinates(spec, own, starts, bool(function))
    delays = DelayReader(scope, states + inputs, steady_parameters(vars(given), events))
    rates, entries = split_noise(spec, states, [delays.rate(*each) for each in equations.values()], scope)
    rates, lags = list(map(delays.without_delays, rates)), delays.lags(spec.history)
    noise = noise_terms(entries, [*scope.symbols[: len(states) + len(inputs)], scope.symbols[-1]])
    coupling, forcing_parts = np.zeros((len(states), len(states))), []
    if spec.forcing:
        forcing_ranges = given_ranges("forcing.domain", spec.forcing.domain, forcing, numbers)
        start = given_start("forcing.initial_state", spec.forcing.initial_state, forcing, numbers)
        check_inside("forcing.initial_state", start[None], forcing, forcing_ranges)
        ranges, starts = np.vstack([ranges, forcing_ranges]), np.hstack([starts, np.tile(start, (len(starts), 1))])
        forcing_parts = [_forcing_part(spec, own, rates, scope, coupling)]
    ranges = np.vstack([ranges, given_ranges("inputs", spec.inputs, inputs, numbers)])
    ranges[len(ranges) - len(scheduled) :] = own_ranges

    signals = _signals(spec, inputs, scope)
    switches: tuple[float, ...] = ()
    rates, terms = split_timed(rates, scope.symbols[-1])
    symbols = [*scope.symbols[: len(states) + len(inputs)], *terms.values()]
    for term in terms:
        inputs = [*inputs, f"({as_text(term, {scope.symbols[-1]: TIME}, exact=False)})"]
        signals[inputs[-1]] = compile_program([term], scope.symbols[-1:])
        ranges = np.vstack([ranges, signal_range(inputs[-1], signals[inputs[-1]], duration)])
    if function:
        timed, switches = use_of_time(function, starts, duration)
    else:
        timed = any(scope.symbols[-1] in rate.free_symbols for rate in rates)
    if timed:
        inputs, ranges, symbols = [*inputs, TIME], np.vstack([ranges, [0, duration]]), [*symbols, scope.symbols[-1]]
    additive, columns = np.zeros((len(states), len(inputs))), list(range(len(own)))
    for index, name in enumerate(inputs):
        if name == TIME or not _split_additive(rates, symbols[len(states) + index], additive[:, index]):
            columns.append(len(states) + index)
    field = (
        CallableField(function, len(own))
        if function
        else symbolic_field(rates, [symbols[column] for column in columns])
    )
    stored: dict[str, Any] = given.model_dump(exclude_defaults=True) | {
        "name": spec.name,
        "initial_states": starts[:, : len(declared)].tolist(),
    }
    if spec.forcing:
        stored["forcing"]["initial_state"] = starts[0, len(own) :].tolist()
    if function:
        stored = {key: value for key, value in stored.items() if key != "equations"}
    parts = (Part(field, columns, len(own), spec.hidden_units), *forcing_parts)
    timed_rewrites: tuple[Rewrite, ...] = (Schedule(events, duration), *set_parameters) if events else ()
    system = System(
        spec.name, tuple(states), tuple(inputs), parts, coupling, additive, ranges, starts, duration,
        signals, spec.tolerance, spec.paper_samples, stored, place, switches, noise=noise,
        rewrites=(*varied_parameters(stored), *timed_rewrites, *map(TimeTerm, inputs[len(spec.inputs) :])), lags=lags,
    )  # fmt: skip
    system = with_ranges_of_events(system)
    for key in spec.angles:
        require_periodic(system, position("angles", key, states), about_start(system))
    return replace(system, unfolded=_unfolded(spec, system)) if scope.has_rounded and not (function or lags) else system


def split_noise(
    spec: SystemSpec, states: Sequence[str], rates: list[Any], scope: Scope
) -> tuple[list[Any], list[NoiseEntry]]:
    """The rates without their white noises, and G: from those, and from a source of its own for each `noise` entry."""
    whites = scope.symbols[-1 - len(spec.wiener) : -1]
    found = [
        (f"equations.{key}", row, source, slope)
        for row, (key, rate) in enumerate(zip(states, rates) if whites else ())
        for source, white in enumerate(whites)
        if (slope := gradient(rate, {}).get(white, sympy.S.Zero)) != 0 or white in rate.free_symbols
    ]
    for source, (key, text) in enumerate(spec.noise.items(), len(whites)):
        found.append((f"noise.{key}", position("noise", key, states), source, scope.expression(f"noise.{key}", text)))
    for place, _, source, size in found:
        if size.free_symbols & set(whites) or (size == 0 and source < len(whites)):
            raise InputError(
                f"{place}: white noise may only be added, times a factor without noise, as in 0.3 * x * w."
            )
        if size.free_symbols - set(scope.symbols):
            raise InputError(f"{place}: the size of a noise cannot be delayed. Use the states' present values.")
    quiet = [rate.xreplace(dict.fromkeys(whites, sympy.S.Zero)) if whites else rate for rate in rates]
    return quiet, [entry[1:] for entry in found]


def noise_terms(entries: Sequence[NoiseEntry], symbols: Sequence[Any]) -> tuple[NoiseTerm, ...]:
    """The symbols are the states, the inputs that the user supplies, and time."""
    columns = [*range(len(symbols) - 1), -1]
    return tuple(NoiseTerm(row, source, compile_program([size], symbols), columns) for row, source, size in entries)


def _unfolded(spec: SystemSpec, system: System) -> System | str:
    """The system with its functions of constants left for a proof to enclose; or why there is none."""
    inputs, differs = system.coordinates.named, "a term in t takes another form once its constants are not rounded"
    scope, parts = scope_of(spec, [*system.states, *inputs, *map(normalize, spec.wiener), TIME], fold=False), []
    try:
        texts = [
            *first_order(spec.equations, set()).values(),
            *(spec.forcing.equations.items() if spec.forcing else ()),
        ]
        rates, terms = split_timed([scope.expression(*each) for each in texts], scope.symbols[-1])
        names = [name for name in system.coordinates.time_terms if name != TIME]
        signals = {name: compile_program([term], scope.symbols[-1:]) for name, term in zip(names, terms)}
        times = np.linspace(0, system.duration, 101)[:, None]
        if len(terms) != len(names) or not all(
            np.allclose(signals[n](times), system.signals[n](times), 1e-9, 0) for n in names
        ):
            return differs
        variables = [*scope.symbols[: system.size + len(inputs)], *terms.values(), scope.symbols[-1]]
        for part in system.parts:
            symbols = [variables[column] for column in part.columns]
            additive = {
                symbol: sympy.S.Zero for symbol in (*scope.symbols[:-1], *terms.values()) if symbol not in symbols
            }
            own = [rates[row].xreplace(additive) for row in part.rows]
            if any(rate.free_symbols - set(symbols) for rate in own):
                return differs
            parts.append(replace(part, field=symbolic_field(own, symbols)))
        return replace(system, parts=tuple(parts), signals=_signals(spec, inputs, scope) | signals)
    except InputError as error:
        return f"the constants could not be enclosed ({error})"


def symbolic_field(rates: Sequence[Any], symbols: Sequence[Any]) -> SymbolicField:
    """The field of the first len(rates) symbols; the rest are inputs."""
    return SymbolicField(compile_program(rates, symbols), *compile_jacobian(rates, symbols))


def linear_coefficients(place: str, text: str, scope: Scope, symbols: Sequence[Any]) -> np.ndarray:
    """The coefficients of an expression that must be a sum of constant multiples of the symbols."""
    expression = scope.expression(place, text)
    slopes = gradient(expression, {})
    linear = all(symbol in symbols and slope.is_Rational for symbol, slope in slopes.items())
    if not linear or expression - sympy.Add(*[slope * symbol for symbol, slope in slopes.items()]) != 0:
        raise InputError(f"{place}: {quote(text)} must be a sum of constant multiples of the driving states, as 2 * f.")
    return np.array([float(slopes.get(symbol, 0)) for symbol in symbols])


def _forcing_part(spec: SystemSpec, own: list[str], rates: list[Any], scope: Scope, coupling: np.ndarray) -> Part:
    """The forcing as a part of its own. Its drive is written into `coupling`."""
    assert spec.forcing
    columns = list(range(len(own), len(coupling)))
    symbols = [scope.symbols[column] for column in columns]
    for key, rate in zip(own, rates):
        if rate.free_symbols & set(symbols):
            raise InputError(f"equations.{key}: a forcing state appears here. Add the force under forcing.drives.")
    forcing_rates = []
    for key, text in spec.forcing.equations.items():
        forcing_rates.append(scope.expression(f"forcing.equations.{key}", text))
        if forcing_rates[-1].free_symbols - set(symbols):
            raise InputError(f"forcing.equations.{key}: {quote(text)} may use the forcing's own states only.")
    for key, text in spec.forcing.drives.items():
        row = position("forcing.drives", key, own)
        coupling[row, columns] = linear_coefficients(f"forcing.drives.{key}", text, scope, symbols)
    return Part(symbolic_field(forcing_rates, symbols), columns, len(columns), spec.forcing.hidden_units)


def _split_additive(rates: list[Any], symbol: Any, column: np.ndarray) -> bool:
    """If the input only adds to the rates, move it out of them and into its column of D."""
    slopes = [gradient(rate, {}).get(symbol, sympy.S.Zero) for rate in rates]
    rests = [rate - slope * symbol for rate, slope in zip(rates, slopes)]
    if not all(slope.is_Rational for slope in slopes) or any(symbol in rest.free_symbols for rest in rests):
        return False
    rates[:] = rests
    column[: len(rates)] = [float(slope) for slope in slopes]
    return True


def _signals(spec: SystemSpec, inputs: Sequence[str], scope: Scope) -> dict[str, Program]:
    signals = {}
    for key, text in spec.signals.items():
        name, expression = inputs[position("signals", key, inputs)], scope.expression(f"signals.{key}", text)
        if expression.free_symbols - {scope.symbols[-1]}:
            raise InputError(f"signals.{key}: {quote(text)} may depend on t only.")
        signals[name] = compile_program([expression], scope.symbols[-1:])
    return signals
