"""From parsed equations to the form that is fitted, in the user's own coordinates.

Terms in t become inputs, and an input that only adds to the rates goes into D. `rewriting.py` does the rest.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import sympy

from rnnsynth.errors import InputError, Unavailable
from rnnsynth.expressions.compiler import compile_program, gradient
from rnnsynth.expressions.terms_in_time import split_timed, term_name
from rnnsynth.fitted.periodicity import about_start, require_periodic
from rnnsynth.fitted.rewrites.base import Rewrite
from rnnsynth.fitted.rewrites.schedule import Schedule, SetParameter
from rnnsynth.fitted.rewrites.time_term import TimeTerm, signal_range
from rnnsynth.fitted.rewrites.varied import varied_parameters
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.fitted.values import with_ranges_of_set_parameters
from rnnsynth.systems.declarations import position
from rnnsynth.systems.ode import Ode, Part
from rnnsynth.systems.parsing import Declared, Equations, noise_terms, read_equations, symbolic_field
from rnnsynth.systems.signals import TIME
from rnnsynth.truth.build import equations_of
from rnnsynth.truth.problem import Problem

# A problem is lowered when it is opened, so that bad input is refused at once, and is needed again for the fit.
_LOWERED: WeakKeyDictionary[Ode, FittedSystem] = WeakKeyDictionary()


def plain_system(problem: Problem) -> FittedSystem:
    """Without the rewrites that its spec asks for, and so with every lag taken as 0."""
    if problem.ode not in _LOWERED:
        try:
            _LOWERED[problem.ode] = _checked(problem)
        except InputError as error:
            raise InputError(f"{problem.place}, {error}") from None
    return replace(_LOWERED[problem.ode], source=problem)


def _checked(problem: Problem) -> FittedSystem:
    system = lowered(equations_of(problem), problem.place, None if problem.ode.symbolic else problem.ode)
    system = with_ranges_of_set_parameters(system, problem.cases)
    for key in problem.spec.get("angles", ()):
        require_periodic(system, position("angles", key, system.states), about_start(system))
    return system


def _parameter_rewrites(declared: Declared) -> list[Rewrite]:
    rewrites: list[Rewrite] = list(varied_parameters(vars(declared.given)))
    if declared.schedule.own:
        rewrites.append(Schedule(declared.schedule.own, declared.duration))
    return rewrites + [SetParameter(**vars(parameter)) for parameter in declared.schedule.parameters]


def lowered(equations: Equations, place: str, black_box: Ode | None = None) -> FittedSystem:
    """`black_box` has the field of a Python function, which takes the place of the rates."""
    declared, time = equations.declared, equations.time
    n, own = len(declared.states), len(declared.own)
    inputs, symbols, ranges = list(declared.named), equations.variables[:-1], [declared.ranges]
    signals = equations.signals(declared.spec.signals)

    rates, terms = split_timed(equations.undelayed_rates(), time)
    for term, symbol in terms.items():
        name = term_name(term, time)
        signals[name] = compile_program([term], [time])
        inputs.append(name)
        symbols.append(symbol)
        ranges.append(np.array([signal_range(name, signals[name], declared.duration)]))
    uses_time = TIME in black_box.inputs if black_box else any(time in rate.free_symbols for rate in rates)
    if uses_time:
        inputs.append(TIME)
        symbols.append(time)
        ranges.append(np.array([[0, declared.duration]]))

    additive, columns = np.zeros((n, len(inputs))), list(range(own))
    for index, name in enumerate(inputs):
        if name == TIME or not _split_additive(rates, symbols[n + index], additive[:, index]):
            columns.append(n + index)
    field = black_box.parts[0].field if black_box else symbolic_field(rates, [symbols[column] for column in columns])
    parts = [Part(field, columns, own, declared.spec.hidden_units)]
    coupling = np.zeros((n, n))
    if forcing := declared.spec.forcing:
        coupling[:own, own:] = equations.force
        forcing_field = symbolic_field(equations.forcing_rates, symbols[own:n])
        parts.append(Part(forcing_field, list(range(own, n)), n - own, forcing.hidden_units))

    system = FittedSystem(
        name=declared.spec.name,
        states=tuple(declared.states),
        inputs=tuple(inputs),
        parts=tuple(parts),
        coupling=coupling,
        additive=additive,
        switches=black_box.switches if black_box else (),
        noise=noise_terms(equations.noise, equations.variables),
        ranges=np.vstack(ranges),
        initial_states=declared.starts,
        duration=declared.duration,
        place=place,
        signals=signals,
        rewrites=(*_parameter_rewrites(declared), *map(TimeTerm, inputs[len(declared.named) :])),
    )
    if equations.scope.has_rounded and not black_box and not equations.lags:
        return replace(system, unfolded=_unfolded(declared, system))
    return system


def _unfolded(declared: Declared, system: FittedSystem) -> FittedSystem | Unavailable:
    """The system with its functions of constants left for a proof to enclose; or why there is none."""
    differs = Unavailable("a term in t takes another form once its constants are not rounded")
    try:
        exact = read_equations(declared, fold=False)
        rates, terms = split_timed(exact.rates + exact.forcing_rates, exact.time)
        names = [name for name in system.coordinates.time_terms if name != TIME]
        signals = {name: compile_program([term], [exact.time]) for name, term in zip(names, terms)}
        times = np.linspace(0, system.duration, 101)[:, None]
        agree = all(np.allclose(signals[name](times), system.signals[name](times), 1e-9, 0) for name in signals)
        if len(terms) != len(names) or not agree:
            return differs
        variables = [*exact.variables[:-1], *terms.values(), exact.time]
        parts = []
        for part in system.parts:
            symbols = [variables[column] for column in part.columns]
            added_apart = {symbol: sympy.S.Zero for symbol in variables[:-1] if symbol not in symbols}
            own = [rates[row].xreplace(added_apart) for row in part.rows]
            if any(rate.free_symbols - set(symbols) for rate in own):
                return differs
            parts.append(replace(part, field=symbolic_field(own, symbols)))
        return replace(system, parts=tuple(parts), signals=exact.signals(declared.spec.signals) | signals)
    except InputError as error:
        return Unavailable(f"the constants could not be enclosed ({error})")


def _split_additive(rates: list[Any], symbol: Any, column: np.ndarray) -> bool:
    """If the input only adds to the rates, move it out of them and into its column of D."""
    slopes: Sequence[Any] = [gradient(rate, {}).get(symbol, sympy.S.Zero) for rate in rates]
    rests = [rate - slope * symbol for rate, slope in zip(rates, slopes)]
    if not all(slope.is_Rational for slope in slopes) or any(symbol in rest.free_symbols for rest in rests):
        return False
    rates[:] = rests
    column[: len(rates)] = [float(slope) for slope in slopes]
    return True
