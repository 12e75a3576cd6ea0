"""From parsed equations to the form that is fitted, in the user's own coordinates:

    q' = R(q, u) + E q + D u

- Each term in t alone, such as sin(2t), becomes an input. So does t itself, if it is still left in a rate.
- An input that only adds to the rates goes into D, where it is exact. Any other is a variable of R.
- A forcing is a part of R by itself, and what it adds to the other states' rates goes into E.

`rewriting.py` does the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import sympy

from rnnsynth.errors import InputError, Unavailable
from rnnsynth.expressions.compiler import compile_program, gradient
from rnnsynth.expressions.program import Program
from rnnsynth.expressions.terms_in_time import split_timed, term_name
from rnnsynth.fitted.periodicity import points_about_start, require_periodic
from rnnsynth.fitted.rewrites.base import Rewrite
from rnnsynth.fitted.rewrites.schedule import Schedule, SetParameter
from rnnsynth.fitted.rewrites.time_term import TimeTerm, signal_range
from rnnsynth.fitted.rewrites.varied import varied_parameters
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.fitted.values import with_ranges_of_set_parameters
from rnnsynth.systems.declarations import Declared
from rnnsynth.systems.fields import Field
from rnnsynth.systems.names import index_of_name
from rnnsynth.systems.ode import Ode, Part
from rnnsynth.systems.parsing import Equations, noise_terms, read_equations, symbolic_field
from rnnsynth.systems.signals import TIME
from rnnsynth.truth.build import equations_of
from rnnsynth.truth.problem import Problem

# A term in t with its constants unrounded is taken as the same term if the two agree so well at so many even times.
_SAME_TERM = 1e-9  # relative, which is far above the rounding of a constant
_TERM_PROBES = 101

# A problem is lowered when it is opened, so that bad input is refused at once, and is needed again for the fit.
_LOWERED: WeakKeyDictionary[Ode, FittedSystem] = WeakKeyDictionary()


def plain_system(problem: Problem) -> FittedSystem:
    """Return the problem's system without the rewrites that its spec asks for, and so with every lag taken as 0."""
    if problem.ode not in _LOWERED:
        try:
            _LOWERED[problem.ode] = _lowered_and_checked(problem)
        except InputError as error:
            raise InputError(f"{problem.place}, {error}") from None
    return replace(_LOWERED[problem.ode], source=problem)


def _lowered_and_checked(problem: Problem) -> FittedSystem:
    black_box = None if problem.ode.symbolic else problem.ode
    system = lowered(equations_of(problem), problem.place, black_box)
    system = with_ranges_of_set_parameters(system, problem.cases)
    for key in problem.spec.get("angles", ()):
        angle = index_of_name("angles", key, system.states)
        require_periodic(system, angle, points_about_start(system))
    return system


@dataclass(frozen=True)
class _TimeInput:
    """An input that stands for a term in t, or for t itself."""

    name: str
    symbol: Any  # that stands for it in the rates
    limits: list[float]  # its range
    signal: Program | None  # None for t itself


def lowered(equations: Equations, place: str, black_box: Ode | None = None) -> FittedSystem:
    """Return the equations in the form q' = R(q, u) + E q + D u, with every lag taken as 0.

    `place` names the system in messages. `black_box` has the field of a Python function, in place of the rates.
    """
    declared = equations.declared
    n = len(declared.states)
    main_count = len(declared.main_states)
    signals = equations.compile_signals(declared.spec.signals)

    # The inputs are the named ones, and then those that stand for time.
    rates, time_inputs = _with_time_as_inputs(equations, black_box)
    inputs = [*declared.inputs, *(time_input.name for time_input in time_inputs)]
    symbols = [*equations.variables[:-1], *(time_input.symbol for time_input in time_inputs)]
    ranges = np.vstack([declared.ranges, *(time_input.limits for time_input in time_inputs)])
    for time_input in time_inputs:
        if time_input.signal is not None:
            signals[time_input.name] = time_input.signal

    # D takes the inputs that only add. The main states and the other inputs are the variables of the first part of R.
    additive = np.zeros((n, len(inputs)))
    columns = list(range(main_count))
    for index, name in enumerate(inputs):
        only_adds = name != TIME and _split_additive(rates, symbols[n + index], additive[:, index])
        if not only_adds:
            columns.append(n + index)

    field: Field
    if black_box is None:
        field = symbolic_field(rates, [symbols[column] for column in columns])
    else:
        field = black_box.parts[0].field
    parts = [Part(field=field, columns=columns, size=main_count, hidden_units=declared.spec.hidden_units)]

    # A forcing is the second part, and acts through E.
    coupling = np.zeros((n, n))
    if declared.spec.forcing:
        coupling[:main_count, main_count:] = equations.forcing_matrix
        parts.append(_forcing_part(equations, declared.spec.forcing.hidden_units))

    time_terms = [TimeTerm(time_input.name) for time_input in time_inputs]
    system = FittedSystem(
        name=declared.spec.name,
        states=tuple(declared.states),
        inputs=tuple(inputs),
        parts=tuple(parts),
        coupling=coupling,
        additive=additive,
        switches=() if black_box is None else black_box.switches,
        noise=noise_terms(equations.noise, equations.variables),
        ranges=ranges,
        initial_states=declared.starts,
        duration=declared.duration,
        place=place,
        signals=signals,
        rewrites=(*_parameter_rewrites(declared), *time_terms),
    )
    if equations.scope.has_rounded and black_box is None and not equations.lags:
        return replace(system, unfolded=_unfolded(declared, system))
    return system


def _with_time_as_inputs(equations: Equations, black_box: Ode | None) -> tuple[list[Any], list[_TimeInput]]:
    """Return the main rates with a symbol for each term in t alone, and the inputs for those terms and then for t."""
    time = equations.time
    duration = equations.declared.duration
    rates, symbols_of_terms = split_timed(equations.undelayed_rates(), time)

    time_inputs = []
    for term, symbol in symbols_of_terms.items():
        name = term_name(term, time)
        signal = compile_program([term], [time])
        limits = signal_range(name, signal, duration)
        time_inputs.append(_TimeInput(name=name, symbol=symbol, limits=limits, signal=signal))

    if black_box is None:
        time_is_left = any(time in rate.free_symbols for rate in rates)
    else:
        time_is_left = TIME in black_box.inputs
    if time_is_left:
        time_inputs.append(_TimeInput(name=TIME, symbol=time, limits=[0.0, duration], signal=None))
    return rates, time_inputs


def _split_additive(rates: list[Any], symbol: Any, column: np.ndarray) -> bool:
    """Return whether the input u with that symbol only adds to the rates, as in rate = rest + d · u with a constant d.

    If it does, the `rates` are replaced by the rests, and the d are written into its `column` of D.
    """
    coefficients = [gradient(rate, {}).get(symbol, sympy.S.Zero) for rate in rates]
    if not all(coefficient.is_Rational for coefficient in coefficients):
        return False
    rests = [rate - coefficient * symbol for rate, coefficient in zip(rates, coefficients)]
    if any(symbol in rest.free_symbols for rest in rests):  # as in a step, whose derivative is 0
        return False

    rates[:] = rests
    column[: len(rates)] = [float(coefficient) for coefficient in coefficients]
    return True


def _forcing_part(equations: Equations, hidden_units: int | None) -> Part:
    declared = equations.declared
    columns = list(range(len(declared.main_states), len(declared.states)))
    field = symbolic_field(equations.forcing_rates, [equations.variables[column] for column in columns])
    return Part(field=field, columns=columns, size=len(columns), hidden_units=hidden_units)


def _parameter_rewrites(declared: Declared) -> list[Rewrite]:
    """Return the rewrites for the varied parameters, for the events, and for the parameters that those set."""
    rewrites: list[Rewrite] = list(varied_parameters(vars(declared.user_spec)))
    if declared.events.of_spec:
        rewrites.append(Schedule(events=declared.events.of_spec, duration=declared.duration))
    for parameter in declared.events.parameters:
        rewrites.append(SetParameter(name=parameter.name, start=parameter.start, is_state=parameter.is_state))
    return rewrites


def _unfolded(declared: Declared, system: FittedSystem) -> FittedSystem | Unavailable:
    """Return the same system with its functions of constants, such as sqrt(2), left for a proof to enclose.

    It must have the very inputs and parts of `system`, since the network is fitted to those.
    """
    has_other_form = Unavailable("a term in t takes another form once its constants are not rounded")
    try:
        exact = read_equations(declared, fold=False)
        rates, symbols_of_terms = split_timed(exact.rates + exact.forcing_rates, exact.time)

        names = [name for name in system.coordinates.time_terms if name != TIME]
        term_signals = {name: compile_program([term], [exact.time]) for name, term in zip(names, symbols_of_terms)}
        if not _are_systems_signals(term_signals, system) or len(symbols_of_terms) != len(names):
            return has_other_form

        variables = [*exact.variables[:-1], *symbols_of_terms.values(), exact.time]
        parts = []
        for part in system.parts:
            symbols = [variables[column] for column in part.columns]
            part_rates = _rates_of_part(part, rates, variables)
            if not all(rate.free_symbols <= set(symbols) for rate in part_rates):
                return has_other_form
            parts.append(replace(part, field=symbolic_field(part_rates, symbols)))

        signals = exact.compile_signals(declared.spec.signals) | term_signals
        return replace(system, parts=tuple(parts), signals=signals)
    except InputError as error:
        return Unavailable(f"the constants could not be enclosed ({error})")


def _are_systems_signals(signals: dict[str, Program], system: FittedSystem) -> bool:
    """Return whether each of the signals is the system's of that name, but for rounding."""
    times = np.linspace(0, system.duration, _TERM_PROBES)[:, None]
    for name, signal in signals.items():
        if not np.allclose(signal(times), system.signals[name](times), rtol=_SAME_TERM, atol=0):
            return False
    return True


def _rates_of_part(part: Part, rates: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
    """Return the part's share of the rates, without what E and D add. The last of the variables is t."""
    added_apart = {}
    for column, symbol in enumerate(variables[:-1]):
        if column not in part.columns:
            added_apart[symbol] = sympy.S.Zero
    return [rates[row].xreplace(added_apart) for row in part.rows]
