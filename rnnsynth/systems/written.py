"""A spec's equations just as they are written: in the user's states, with t left in place and no corner smoothed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.switches import switch_times
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.build import NoiseEntry, noise_terms, split_noise, steady_parameters, symbolic_field
from rnnsynth.systems.declarations import first_order
from rnnsynth.systems.delays import DelayReader, delayed_symbol
from rnnsynth.systems.rewrites.schedule import Schedule, SetParameter
from rnnsynth.systems.rewrites.time_term import TimeTerm
from rnnsynth.systems.signals import TIME, constant
from rnnsynth.systems.spec import SystemSpec
from rnnsynth.systems.system import Part, System, default_drive
from rnnsynth.systems.varying import as_variables, scope_of


@dataclass(frozen=True)
class Equations:
    """A spec's text, parsed."""

    spec: SystemSpec
    scope: Scope
    variables: list[Any]  # the symbols of the states, of the named inputs, and of t
    delayed: list[Any]  # those of the system's `lags`
    rates: list[Any]  # of the system's own states, without its forcing
    noise: list[NoiseEntry]

    @staticmethod
    def of(system: System, fold: bool) -> "Equations":
        """Without `fold`, a function of constants stays as it is, so that a proof can enclose it."""
        coordinates = system.coordinates
        spec = as_variables(SystemSpec.model_validate(system.spec), list(coordinates.set_parameters.values()))
        named = [*system.states, *coordinates.named]
        scope = scope_of(spec, [*named, *map(normalize, spec.wiener), TIME], fold)
        reader = DelayReader(scope, named, steady_parameters(system.spec, coordinates.events))
        rates = [reader.rate(*each) for each in first_order(spec.equations, set()).values()]
        variables = [*scope.symbols[: len(named)], scope.symbols[-1]]
        delayed = [delayed_symbol(named.index(each.variable), each.lag) for each in system.lags]
        return Equations(spec, scope, variables, delayed, *split_noise(spec, system.states, rates, scope))


def as_written(system: System) -> System:
    """One field for all states, the forcing's too, of the named inputs, the delayed values and t if that occurs.

    `solvers/delays.py` gives the delayed values. Their signals here only hold their places.
    """
    equations, named, n = Equations.of(system, fold=True), system.coordinates.named, system.size
    rates, forcing, variables = list(equations.rates), equations.spec.forcing, equations.variables
    if forcing:
        rates += [equations.scope.expression(*each) for each in forcing.equations.items()]
        for state, text in forcing.drives.items():
            rates[system.states.index(normalize(state))] += equations.scope.expression(state, text)
    clock = (TIME,) * any(variables[-1] in rate.free_symbols for rate in rates)
    delayed = {each.name(): constant(0.0).program for each in system.lags}
    inputs = (*named, *delayed, *clock)
    field = symbolic_field(rates, [*variables[:-1], *equations.delayed, variables[-1]][: n + len(inputs)])
    scheduled = (each for each in system.rewrites if isinstance(each, Schedule | SetParameter))
    written = replace(
        system,
        inputs=inputs,
        parts=(Part(field, list(range(n + len(inputs))), n),),
        coupling=np.zeros((n, n)),
        additive=np.zeros((n, len(inputs))),
        ranges=np.vstack([system.ranges[: n + len(named)], *[[0, system.duration]] * (len(inputs) - len(named))]),
        signals={name: signal for name, signal in system.signals.items() if name in named} | delayed,
        unfolded=None,
        noise=noise_terms(equations.noise, variables),
        rewrites=(*scheduled, *map(TimeTerm, clock)),
    )
    drive, start = default_drive(written), system.initial_states[0]
    found = switch_times(field.values, 0, system.duration, lambda t: drive.points(t, np.tile(start, (len(t), 1))))
    return replace(written, switches=tuple(found.tolist()))
