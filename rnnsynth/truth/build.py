"""From a spec, or a Python function, to the user's problem. This loads SymPy."""

from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import sympy

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.expressions.terms_in_time import split_timed, term_name
from rnnsynth.systems.conditions import parameter_values, place_of
from rnnsynth.systems.declarations import check_coordinates, check_inside, given_start
from rnnsynth.systems.delays import history_texts
from rnnsynth.systems.events import instants, targets_of
from rnnsynth.systems.fields import CallableField, Field
from rnnsynth.systems.functions import use_of_time
from rnnsynth.systems.lags import longest_lags
from rnnsynth.systems.ode import Ode, Part
from rnnsynth.systems.parsing import Declared, Equations, declare, noise_terms, read_equations, symbolic_field
from rnnsynth.systems.signals import TIME, Formula, Signal, constant, parsed, sweep
from rnnsynth.systems.spec import ConditionSpec, SystemSpec
from rnnsynth.systems.treatments import Case, Treatment
from rnnsynth.truth.problem import Problem, delay_inputs
from rnnsynth.validation import validated

# The parsed form of each problem that this process has built, since a large model takes seconds to parse.
_PARSED: WeakKeyDictionary[Ode, Equations] = WeakKeyDictionary()


def build_problem(data: Mapping[str, Any], place: str, function: Callable[..., Any] | None = None) -> Problem:
    """`place` names the spec in messages. With `function`, the spec's equations only name the states."""
    try:
        equations = read_equations(declare(validated(SystemSpec, data), black_box=function is not None))
        problem = _problem(equations, place, function)
    except InputError as error:
        raise InputError(f"{place}, {error}") from None
    _PARSED[problem.ode] = equations
    return problem


def equations_of(problem: Problem) -> Equations:
    """Its rates as SymPy expressions. Those of a Python function are 0."""
    if problem.ode not in _PARSED:
        spec = {"equations": dict.fromkeys(problem.states[: problem.listed], "0"), **problem.spec}
        _PARSED[problem.ode] = read_equations(declare(validated(SystemSpec, spec)))
    return _PARSED[problem.ode]


def _problem(equations: Equations, place: str, function: Callable[..., Any] | None) -> Problem:
    declared = equations.declared
    ode = _written_ode(equations, function)
    defaults = _defaults(declared)
    set_alone = {parameter.name for parameter in declared.schedule.parameters}
    supplied = tuple(name for name in declared.named if name not in set_alone)
    own = Case("", declared.starts, Treatment(_own_signals(equations, supplied, defaults)))
    cases = (own, *(_condition(equations, condition, own, supplied) for condition in declared.given.conditions))
    for events in (declared.schedule.own, *declared.schedule.of_conditions.values()):
        instants(events, declared.duration)  # which refuses a plan that cannot be carried out
    spec = declared.stored()
    if function:
        del spec["equations"]
    return Problem(
        name=declared.spec.name,
        inputs=(*declared.named, *_time_inputs(equations, ode)),
        duration=declared.duration,
        ode=ode,
        named=tuple(declared.named),
        supplied=supplied,
        defaults=defaults,
        ranges=declared.ranges,
        events=declared.schedule.own,
        lags=equations.lags,
        cases=cases,
        listed=len(declared.listed),
        spec=spec,
        place=place,
    )


def _written_ode(equations: Equations, function: Callable[..., Any] | None) -> Ode:
    """One field for all states, the forcing's too, with t left in place and no corner smoothed."""
    declared, n = equations.declared, len(equations.declared.states)
    inputs, symbols = list(declared.named), equations.variables[:-1]
    delayed_values = {}
    for lag, delayed in zip(equations.lags, equations.delayed):
        past, weight, guess = sympy.symbols([f"{delayed}_past", f"{delayed}_weight", f"{delayed}_guess"])
        delayed_values[delayed] = past + weight * (equations.symbol_of(lag.variable) - guess)
        inputs += delay_inputs(lag)
        symbols += [past, weight, guess]
    rates = [rate.xreplace(delayed_values) for rate in equations.rates] + equations.forcing_rates

    field: Field
    switches: tuple[float, ...] = ()
    if function:
        uses_time, switches = use_of_time(function, declared.starts, declared.duration)
        field = CallableField(function, n)
    else:
        uses_time = any(equations.time in rate.free_symbols for rate in rates)
        field = symbolic_field(rates, [*symbols, equations.time] if uses_time else symbols)
    if uses_time:
        inputs.append(TIME)
    coupling = np.zeros((n, n))
    coupling[: len(declared.own), len(declared.own) :] = equations.force
    return Ode(
        states=tuple(declared.states),
        inputs=tuple(inputs),
        parts=(Part(field, list(range(n + len(inputs))), n),),
        coupling=coupling,
        additive=np.zeros((n, len(inputs))),
        switches=switches,
        noise=noise_terms(equations.noise, equations.variables),
    )


def _time_inputs(equations: Equations, ode: Ode) -> list[str]:
    """The names under which `System.inputs` lists the terms in t. The true orbit makes no use of them."""
    if TIME not in ode.inputs or not ode.symbolic:
        return [name for name in ode.inputs if name == TIME]
    rates, terms = split_timed(equations.undelayed_rates(), equations.time)
    names = [term_name(term, equations.time) for term in terms]
    if any(equations.time in rate.free_symbols for rate in rates):
        names.append(TIME)
    return names


def _defaults(declared: Declared) -> dict[str, float]:
    """A varied parameter has its value of the spec, or else the nearest within its range."""
    defaults = {}
    for name, (low, high) in declared.given.vary.items():
        defaults[name] = float(np.clip(float(declared.given.parameters[name]), float(low), float(high)))
    for parameter in declared.schedule.parameters:
        if not parameter.is_state:
            defaults[parameter.name] = parameter.start
    return defaults


def _own_signals(equations: Equations, supplied: tuple[str, ...], defaults: Mapping[str, float]) -> dict[str, Signal]:
    """The spec's. An input without one sweeps its range."""
    declared = equations.declared
    signals: dict[str, Signal] = {}
    for number, (name, (low, high)) in enumerate(zip(supplied, declared.ranges[len(declared.states) :])):
        if name not in defaults:
            signals[name] = sweep(low, high, declared.duration, number)
    for name, program in equations.signals(declared.spec.signals).items():
        signals[name] = Formula(program)
    return signals


def _condition(equations: Equations, condition: ConditionSpec, own: Case, supplied: tuple[str, ...]) -> Case:
    """What it leaves out comes from the spec."""
    declared, place = equations.declared, place_of(condition)
    events = declared.schedule.of_conditions.get(condition.name)
    set_by_events = targets_of(declared.schedule.own if events is None else events)

    values = parameter_values(condition, declared.given, declared.numbers)
    signals: dict[str, Signal] = {name: constant(value) for name, value in values.items() if name in supplied}
    for name, program in equations.signals(condition.signals, f"{place}.signals").items():
        if name in values:
            raise InputError(f"{place}.signals.{name}: it is under `parameters` too. Give it once.")
        if name in set_by_events or name not in supplied:
            raise InputError(f"{place}.signals.{name}: events set it too. Keep either the signal or the events.")
        signals[name] = Formula(program)

    delayed = longest_lags(equations.lags)
    texts = history_texts(f"{place}.history", condition.history, declared.states + declared.named, equations.scope)
    for name in texts.keys() - delayed.keys():
        raise InputError(f"{place}.history: the equations have no delay of {quote(name)}. {suggestion(name, delayed)}")
    history = {name: parsed(text) for name, text in texts.items()}

    starts = own.starts
    if condition.initial_state is not None:
        starts = own.starts[:1].copy()
        start = given_start(f"{place}.initial_state", condition.initial_state, declared.listed, declared.numbers)
        starts[0, : len(start)] = start
        check_inside(f"{place}.initial_state", starts, declared.states, declared.ranges[: len(declared.states)])
        check_coordinates(declared.spec, declared.own, starts, black_box=False)
    return Case(condition.name, starts, own.treatment.changed_by(Treatment(signals, events, history)))
