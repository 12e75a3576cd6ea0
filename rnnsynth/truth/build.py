"""From a spec, or a Python function, to the user's problem. This loads SymPy."""

from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import sympy

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.expressions.terms_in_time import split_timed, term_name
from rnnsynth.systems.conditions import parameter_values, place_of_condition
from rnnsynth.systems.declarations import Declared, check_coordinates, declare
from rnnsynth.systems.delays import history_texts
from rnnsynth.systems.events import Event, instants, targets_of
from rnnsynth.systems.fields import CallableField, Field
from rnnsynth.systems.functions import probe_function
from rnnsynth.systems.lags import longest_lags
from rnnsynth.systems.ode import Ode, Part
from rnnsynth.systems.parsing import Equations, noise_terms, read_equations, symbolic_field
from rnnsynth.systems.signals import TIME, Formula, Signal, constant, parsed, sweep
from rnnsynth.systems.spec import ConditionSpec, SystemSpec
from rnnsynth.systems.starts import check_inside_domain, read_start
from rnnsynth.systems.treatments import Case, Treatment
from rnnsynth.truth.problem import DelayInputs, Problem
from rnnsynth.validation import validated

# The parsed form of each problem that this process has built, since a large model takes seconds to parse.
_PARSED: WeakKeyDictionary[Ode, Equations] = WeakKeyDictionary()


def build_problem(data: Mapping[str, Any], place: str, function: Callable[..., Any] | None = None) -> Problem:
    """Return the problem that a spec's keys describe. Raise an InputError that begins with `place` if they do not.

    With a `function` f(t, y), the spec's equations only name the states.
    """
    try:
        spec = validated(SystemSpec, data)
        declared = declare(spec, black_box=function is not None)
        equations = read_equations(declared)
        problem = _problem(equations, place, function)
    except InputError as error:
        raise InputError(f"{place}, {error}") from None
    _PARSED[problem.ode] = equations
    return problem


def equations_of(problem: Problem) -> Equations:
    """Return the problem's equations as SymPy expressions. The rates of a Python function are given as 0."""
    if problem.ode not in _PARSED:
        zero_rates = dict.fromkeys(problem.states[: problem.listed], "0")  # for a spec that has no `equations`
        spec = validated(SystemSpec, {"equations": zero_rates, **problem.spec})
        _PARSED[problem.ode] = read_equations(declare(spec))
    return _PARSED[problem.ode]


def _problem(equations: Equations, place: str, function: Callable[..., Any] | None) -> Problem:
    declared = equations.declared
    ode = _written_ode(equations, function)
    defaults = _defaults(declared)
    set_parameters = {parameter.name for parameter in declared.events.parameters}
    supplied = tuple(name for name in declared.inputs if name not in set_parameters)

    signals = _spec_signals(equations, supplied, defaults)
    spec_case = Case(name="", starts=declared.starts, treatment=Treatment(signals=signals))
    cases = [spec_case]
    for condition in declared.user_spec.conditions:
        cases.append(_condition_case(equations, condition, spec_case, supplied))

    for events in (declared.events.of_spec, *declared.events.of_conditions.values()):
        instants(events, declared.duration)  # which refuses a plan that cannot be carried out

    record = declared.to_record()
    if function:
        del record["equations"]

    return Problem(
        name=declared.spec.name,
        inputs=(*declared.inputs, *_names_of_time_inputs(equations, ode)),
        duration=declared.duration,
        ode=ode,
        named=tuple(declared.inputs),
        supplied=supplied,
        defaults=defaults,
        ranges=declared.ranges,
        events=declared.events.of_spec,
        lags=equations.lags,
        cases=tuple(cases),
        listed=len(declared.listed_states),
        spec=record,
        place=place,
    )


def _written_ode(equations: Equations, function: Callable[..., Any] | None) -> Ode:
    """Return the equations as one field of all states, the forcing's too, with t in place and no corner smoothed."""
    declared = equations.declared
    n = len(declared.states)
    main_rates, delay_symbols = _with_delays_as_inputs(equations)
    rates = main_rates + equations.forcing_rates

    field: Field
    if function:
        use_of_time = probe_function(function, declared.starts, declared.duration)
        depends_on_time = use_of_time.depends_on_time
        switches = use_of_time.switches
        field = CallableField(function=function, size=n)
    else:
        depends_on_time = _depend_on(rates, equations.time)
        switches = ()
        symbols = [*equations.variables[:-1], *delay_symbols]
        if depends_on_time:
            symbols.append(equations.time)
        field = symbolic_field(rates, symbols)

    inputs = list(declared.inputs)
    for delay in equations.lags:
        inputs += DelayInputs.of(delay).names
    if depends_on_time:
        inputs.append(TIME)

    main_count = len(declared.main_states)
    coupling = np.zeros((n, n))
    coupling[:main_count, main_count:] = equations.forcing_matrix

    return Ode(
        states=tuple(declared.states),
        inputs=tuple(inputs),
        parts=(Part(field=field, columns=list(range(n + len(inputs))), size=n),),
        coupling=coupling,
        additive=np.zeros((n, len(inputs))),
        switches=switches,
        noise=noise_terms(equations.noise, equations.variables),
    )


def _with_delays_as_inputs(equations: Equations) -> tuple[list[Any], list[Any]]:
    """Return the main rates with each delayed value read from its `DelayInputs`, and the symbols of those inputs."""
    delayed_values = {}
    symbols = []
    for delay, delayed in zip(equations.lags, equations.delayed_symbols):
        past, weight, guess = sympy.symbols([f"{delayed}_past", f"{delayed}_weight", f"{delayed}_guess"])
        present = equations.symbol_of(delay.variable)
        delayed_values[delayed] = past + weight * (present - guess)
        symbols += [past, weight, guess]
    rates = [rate.xreplace(delayed_values) for rate in equations.rates]
    return rates, symbols


def _depend_on(rates: list[Any], symbol: Any) -> bool:
    return any(symbol in rate.free_symbols for rate in rates)


def _names_of_time_inputs(equations: Equations, ode: Ode) -> list[str]:
    """Return the names under which `System.inputs` lists the terms in t. The true orbit makes no use of them."""
    if TIME not in ode.inputs:
        return []
    if not ode.symbolic:
        return [TIME]

    rates, terms = split_timed(equations.undelayed_rates(), equations.time)
    names = [term_name(term, equations.time) for term in terms]
    if _depend_on(rates, equations.time):
        names.append(TIME)
    return names


def _defaults(declared: Declared) -> dict[str, float]:
    """Return the value that each parameter which is an input has, until a signal or an event gives it another.

    That is its value of the spec, or for a varied one the nearest within its range.
    """
    defaults = {}
    for name, (low, high) in declared.user_spec.vary.items():
        value = float(declared.user_spec.parameters[name])
        defaults[name] = float(np.clip(value, float(low), float(high)))
    for parameter in declared.events.parameters:
        if not parameter.is_state:
            defaults[parameter.name] = parameter.start
    return defaults


def _spec_signals(equations: Equations, supplied: tuple[str, ...], defaults: Mapping[str, float]) -> dict[str, Signal]:
    """Return the signals of the spec's own orbits. An input without a signal or a default sweeps its range."""
    declared = equations.declared
    input_ranges = declared.ranges[len(declared.states) :]
    signals: dict[str, Signal] = {}
    for number, name in enumerate(supplied):
        if name not in defaults:
            low, high = input_ranges[number]
            signals[name] = sweep(low, high, declared.duration, number)
    for name, program in equations.compile_signals(declared.spec.signals).items():
        signals[name] = Formula(program)
    return signals


def _condition_case(equations: Equations, condition: ConditionSpec, spec_case: Case, supplied: tuple[str, ...]) -> Case:
    """Return the orbits of one condition. What it leaves out comes from the spec's own case."""
    declared = equations.declared
    events = declared.events.of_conditions.get(condition.name)
    events_in_force = declared.events.of_spec if events is None else events
    signals = _condition_signals(equations, condition, supplied, events_in_force)
    history = _condition_history(equations, condition)
    starts = _condition_starts(declared, condition)
    treatment = spec_case.treatment.changed_by(Treatment(signals=signals, events=events, history=history))
    return Case(name=condition.name, starts=starts, treatment=treatment)


def _condition_signals(
    equations: Equations, condition: ConditionSpec, supplied: tuple[str, ...], events: tuple[Event, ...]
) -> dict[str, Signal]:
    """Return the signals that the condition gives, with a constant one for each varied parameter that it sets."""
    declared = equations.declared
    place = place_of_condition(condition)
    values = parameter_values(condition, declared.user_spec, declared.constants)
    signals: dict[str, Signal] = {name: constant(value) for name, value in values.items() if name in supplied}

    set_by_events = targets_of(events)
    for name, program in equations.compile_signals(condition.signals, f"{place}.signals").items():
        if name in values:
            raise InputError(f"{place}.signals.{name}: it is under `parameters` too. Give it once.")
        if name in set_by_events or name not in supplied:
            raise InputError(f"{place}.signals.{name}: events set it too. Keep either the signal or the events.")
        signals[name] = Formula(program)
    return signals


def _condition_history(equations: Equations, condition: ConditionSpec) -> dict[str, Signal]:
    section = f"{place_of_condition(condition)}.history"
    texts = history_texts(section, condition.history, equations.declared.variables, equations.scope)
    delayed = longest_lags(equations.lags)
    for name in texts:
        if name not in delayed:
            raise InputError(f"{section}: the equations have no delay of {quote(name)}. {suggestion(name, delayed)}")
    return {name: parsed(text) for name, text in texts.items()}


def _condition_starts(declared: Declared, condition: ConditionSpec) -> np.ndarray:
    """Return the condition's one start (1, n), or all of the spec's if it gives none."""
    if condition.initial_state is None:
        return declared.starts

    place = f"{place_of_condition(condition)}.initial_state"
    listed_values = read_start(place, condition.initial_state, declared.listed_states, declared.constants)
    starts = declared.starts[:1].copy()  # the other states start alike in all orbits
    starts[0, : len(listed_values)] = listed_values

    check_inside_domain(place, starts, declared.states, declared.ranges[: len(declared.states)])
    check_coordinates(declared.spec, declared.main_states, starts, black_box=False)
    return starts
