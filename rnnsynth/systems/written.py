"""A spec's equations just as they are written: in the user's states, with t left in place and no corner smoothed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.switches import switch_times
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.build import NoiseEntry, first_order, noise_terms, scope_of, split_noise, symbolic_field
from rnnsynth.systems.rewrites.time_term import TimeTerm
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import SystemSpec
from rnnsynth.systems.system import Part, System, default_drive
from rnnsynth.systems.varying import as_inputs


@dataclass(frozen=True)
class Equations:
    """A spec's text, parsed."""

    spec: SystemSpec
    scope: Scope
    variables: list[Any]  # the symbols of the states, of the inputs that the user supplies, and of t
    rates: list[Any]  # of the system's own states, without its forcing
    noise: list[NoiseEntry]

    @staticmethod
    def of(system: System, fold: bool) -> "Equations":
        """Without `fold`, a function of constants stays as it is, so that a proof can enclose it."""
        spec, named = as_inputs(SystemSpec.model_validate(system.spec)), [*system.states, *system.coordinates.supplied]
        scope = scope_of(spec, [*named, *map(normalize, spec.wiener), TIME], fold)
        rates = [scope.expression(*each) for each in first_order(spec.equations, set()).values()]
        variables = [*scope.symbols[: len(named)], scope.symbols[-1]]
        return Equations(spec, scope, variables, *split_noise(spec, system.states, rates, scope))


def as_written(system: System) -> System:
    """One field for all states, the forcing's too, of the supplied inputs and of t if that occurs."""
    equations, supplied, n = Equations.of(system, fold=True), system.coordinates.supplied, system.size
    rates, forcing, variables = list(equations.rates), equations.spec.forcing, equations.variables
    if forcing:
        rates += [equations.scope.expression(*each) for each in forcing.equations.items()]
        for state, text in forcing.drives.items():
            rates[system.states.index(normalize(state))] += equations.scope.expression(state, text)
    clock = (TIME,) * any(variables[-1] in rate.free_symbols for rate in rates)
    inputs = (*supplied, *clock)
    field = symbolic_field(rates, variables[: n + len(inputs)])
    written = replace(
        system,
        inputs=inputs,
        parts=(Part(field, list(range(n + len(inputs))), n),),
        coupling=np.zeros((n, n)),
        additive=np.zeros((n, len(inputs))),
        ranges=np.vstack([system.ranges[: n + len(supplied)], *[[0, system.duration]] * len(clock)]),
        signals={name: signal for name, signal in system.signals.items() if name in supplied},
        unfolded=None,
        noise=noise_terms(equations.noise, variables),
        rewrites=tuple(map(TimeTerm, clock)),
    )
    drive, start = default_drive(written), system.initial_states[0]
    found = switch_times(field.values, 0, system.duration, lambda t: drive.points(t, np.tile(start, (len(t), 1))))
    return replace(written, switches=tuple(found.tolist()))
