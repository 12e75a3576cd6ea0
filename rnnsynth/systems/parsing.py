"""From a spec's text to checked names, numbers and SymPy expressions.

This is all that the user's problem and the fitted system take from one source. Each compiles its own field from it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.compiler import compile_jacobian, compile_program, gradient
from rnnsynth.expressions.program import Program
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems import conditions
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
from rnnsynth.systems.delays import DelayReader, delayed_symbol
from rnnsynth.systems.events import targets_of
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.lags import Lag
from rnnsynth.systems.noise import NoiseTerm
from rnnsynth.systems.schedules import SpecEvents, spec_events
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import SystemSpec
from rnnsynth.systems.varying import as_variables, scope_of, with_numbers

NoiseEntry = tuple[int, int, Any]  # of G: its row, its source and its expression


@dataclass(frozen=True)
class Declared:
    """A spec whose names, numbers and events have been checked."""

    given: SystemSpec  # the user's
    spec: SystemSpec  # the same, with the parameters that change as inputs or states
    numbers: Scope  # for ranges, starts and the duration, in which every parameter has its value of the spec
    listed: list[str]  # the states of the user's `equations`
    own: list[str]  # those, and then the parameters that events set from states
    forcing: list[str]
    named: list[str]  # the inputs, then the varied parameters, and then the other parameters that events set
    schedule: SpecEvents
    duration: float
    starts: np.ndarray  # (orbits, states)
    ranges: np.ndarray  # (states + named, 2); NaN where none is given

    @property
    def states(self) -> list[str]:
        return self.own + self.forcing

    def stored(self) -> dict[str, Any]:
        """The spec as a network file keeps it, with its starts as numbers."""
        record = self.given.model_dump(exclude_defaults=True)
        record |= {"name": self.spec.name, "initial_states": self.starts[:, : len(self.listed)].tolist()}
        if self.forcing:
            record["forcing"]["initial_state"] = self.starts[0, len(self.own) :].tolist()
        return record


def declare(given: SystemSpec, black_box: bool = False) -> Declared:
    """With `black_box` the equations only name the states, as a Python function gives their rates."""
    taken = {TIME}
    listed = list(first_order(given.equations, taken))
    forcing = new_names("forcing.equations", given.forcing.equations, taken) if given.forcing else []
    inputs = new_names("inputs", given.inputs, taken)
    wiener = new_names("wiener", dict.fromkeys(given.wiener), taken)
    numbers = scope_of(given, [*listed, *forcing, *inputs, *wiener, TIME])
    for key in given.parameters:
        numbers.number(f"parameters.{key}", key)
    numbers.check_definitions()
    conditions.check_names(given.conditions)
    given = with_numbers(conditions.with_varied_parameters(given, numbers), numbers)

    schedule = spec_events(given, listed + forcing, numbers)
    spec = as_variables(given, schedule.parameters)
    own = list(first_order(spec.equations, set()))
    named = [normalize(key) for key in spec.inputs]
    duration = numbers.number("duration", spec.duration)
    if duration <= 0:
        raise InputError(f"duration: {quote(spec.duration)} is not positive. Give the length of the orbits.")

    set_inputs = [parameter.name for parameter in schedule.parameters if not parameter.is_state]
    domain = given_ranges("domain", spec.domain, own + set_inputs, numbers)
    state_ranges = domain[: len(own)]
    starts = initial_states(spec, listed, numbers)
    parameter_starts = [parameter.start for parameter in schedule.parameters if parameter.is_state]
    starts = np.hstack([starts, np.tile(parameter_starts, (len(starts), 1))])
    check_inside("initial_states", starts, own, state_ranges)
    check_coordinates(spec, own, starts, black_box)
    if spec.forcing:
        forcing_ranges = given_ranges("forcing.domain", spec.forcing.domain, forcing, numbers)
        forcing_start = given_start("forcing.initial_state", spec.forcing.initial_state, forcing, numbers)
        check_inside("forcing.initial_state", forcing_start[None], forcing, forcing_ranges)
        state_ranges = np.vstack([state_ranges, forcing_ranges])
        starts = np.hstack([starts, np.tile(forcing_start, (len(starts), 1))])
    input_ranges = given_ranges("inputs", spec.inputs, named, numbers)
    input_ranges[len(named) - len(set_inputs) :] = domain[len(own) :]
    ranges = np.vstack([state_ranges, input_ranges])
    return Declared(given, spec, numbers, listed, own, forcing, named, schedule, duration, starts, ranges)


@dataclass(frozen=True)
class Equations:
    """A spec's rates as SymPy expressions."""

    declared: Declared
    scope: Scope
    variables: list[Any]  # the symbols of the states, of the named inputs, and of t
    rates: list[Any]  # of the system's own states, without their noise and their forcing
    noise: list[NoiseEntry]
    lags: tuple[Lag, ...]
    delayed: list[Any]  # the symbol that stands for each of the lags in the rates
    forcing_rates: list[Any]
    force: np.ndarray  # (own states, forcing's states): what the forcing adds to the rates

    @property
    def time(self) -> Any:
        return self.variables[-1]

    def symbol_of(self, name: str) -> Any:
        return self.variables[[*self.declared.states, *self.declared.named].index(name)]

    def undelayed_rates(self) -> list[Any]:
        """With every lag taken as 0."""
        present = {symbol: self.symbol_of(lag.variable) for lag, symbol in zip(self.lags, self.delayed)}
        return [rate.xreplace(present) for rate in self.rates]

    def signals(self, texts: Mapping[str, str], section: str = "signals") -> dict[str, Program]:
        """By the names of the inputs, from their expressions of t."""
        named = self.declared.named
        programs = {}
        for key, text in texts.items():
            name = named[position(section, key, named)]
            expression = self.scope.expression(f"{section}.{key}", text)
            if expression.free_symbols - {self.time}:
                raise InputError(
                    f"{section}.{key}: {quote(text)} may depend on t only, and on parameters that never change."
                )
            programs[name] = compile_program([expression], [self.time])
        return programs


def read_equations(declared: Declared, fold: bool = True) -> Equations:
    """Without `fold`, a function of constants stays as it is, so that a proof can enclose it."""
    spec, names = declared.spec, declared.states + declared.named
    if fold and not declared.given.vary and not declared.schedule.parameters:
        scope = declared.numbers  # which has the same variables, and has built the definitions already
    else:
        scope = scope_of(spec, [*names, *map(normalize, spec.wiener), TIME], fold)
    steady = set(declared.given.vary) - set(targets_of(declared.schedule.all_events))
    reader = DelayReader(scope, names, steady)
    with_noise = [reader.rate(place, text) for place, text in first_order(spec.equations, set()).values()]
    rates, noise = _split_noise(spec, declared.states, with_noise, scope)
    lags = reader.lags(spec.history)
    delayed = [delayed_symbol(names.index(lag.variable), lag.lag) for lag in lags]
    variables = [*scope.symbols[: len(names)], scope.symbols[-1]]
    forcing_rates, force = _read_forcing(declared, scope, rates, lags)
    return Equations(declared, scope, variables, rates, noise, lags, delayed, forcing_rates, force)


def _split_noise(
    spec: SystemSpec, states: Sequence[str], rates: list[Any], scope: Scope
) -> tuple[list[Any], list[NoiseEntry]]:
    """The rates without their white noises, and G: from those, and from a source of its own for each `noise` entry."""
    whites = scope.symbols[-1 - len(spec.wiener) : -1]
    entries = []
    for row, rate in enumerate(rates):
        for source, white in enumerate(whites):
            if white in rate.free_symbols:
                size = gradient(rate, {}).get(white, sympy.S.Zero)
                entries.append((f"equations.{states[row]}", row, source, size))
    for source, (key, text) in enumerate(spec.noise.items(), len(whites)):
        size = scope.expression(f"noise.{key}", text)
        entries.append((f"noise.{key}", position("noise", key, states), source, size))
    for place, _, source, size in entries:
        if size.free_symbols & set(whites) or (size == 0 and source < len(whites)):
            raise InputError(
                f"{place}: white noise may only be added, times a factor without noise, as in 0.3 * x * w."
            )
        if size.free_symbols - set(scope.symbols):
            raise InputError(f"{place}: the size of a noise cannot be delayed. Use the states' present values.")
    if whites:
        rates = [rate.xreplace(dict.fromkeys(whites, sympy.S.Zero)) for rate in rates]
    return rates, [entry[1:] for entry in entries]


def _read_forcing(
    declared: Declared, scope: Scope, rates: list[Any], lags: Sequence[Lag]
) -> tuple[list[Any], np.ndarray]:
    """The forcing's rates, and the matrix by which its states add to the system's rates."""
    forcing, own = declared.spec.forcing, declared.own
    force = np.zeros((len(own), len(declared.forcing)))
    if not forcing:
        return [], force
    symbols = scope.symbols[len(own) : len(declared.states)]
    delayed = {
        delayed_symbol(declared.states.index(lag.variable), lag.lag) for lag in lags if lag.variable in declared.forcing
    }
    for key, rate in zip(own, rates):
        if rate.free_symbols & {*symbols, *delayed}:
            raise InputError(f"equations.{key}: a forcing state appears here. Add the force under forcing.drives.")
    forcing_rates = []
    for key, text in forcing.equations.items():
        rate = scope.expression(f"forcing.equations.{key}", text)
        if rate.free_symbols - set(symbols):
            raise InputError(f"forcing.equations.{key}: {quote(text)} may use the forcing's own states only.")
        forcing_rates.append(rate)
    for key, text in forcing.drives.items():
        row = position("forcing.drives", key, own)
        force[row] = linear_coefficients(f"forcing.drives.{key}", text, scope, symbols)
    return forcing_rates, force


def linear_coefficients(place: str, text: str, scope: Scope, symbols: Sequence[Any]) -> np.ndarray:
    """The coefficients of an expression that must be a sum of constant multiples of the symbols."""
    expression = scope.expression(place, text)
    slopes = gradient(expression, {})
    linear = all(symbol in symbols and slope.is_Rational for symbol, slope in slopes.items())
    if not linear or expression - sympy.Add(*[slope * symbol for symbol, slope in slopes.items()]) != 0:
        raise InputError(f"{place}: {quote(text)} must be a sum of constant multiples of the driving states, as 2 * f.")
    return np.array([float(slopes.get(symbol, 0)) for symbol in symbols])


def noise_terms(entries: Sequence[NoiseEntry], symbols: Sequence[Any]) -> tuple[NoiseTerm, ...]:
    """The symbols are the states, the named inputs, and time."""
    columns = [*range(len(symbols) - 1), -1]
    return tuple(NoiseTerm(row, source, compile_program([size], symbols), columns) for row, source, size in entries)


def symbolic_field(rates: Sequence[Any], symbols: Sequence[Any]) -> SymbolicField:
    """The field of the first len(rates) symbols; the rest are inputs."""
    return _compiled_field(tuple(rates), tuple(symbols))


@lru_cache(maxsize=4)  # most systems are fitted just as they are written, and a large Jacobian takes seconds
def _compiled_field(rates: tuple[Any, ...], symbols: tuple[Any, ...]) -> SymbolicField:
    return SymbolicField(compile_program(rates, symbols), *compile_jacobian(rates, symbols))
