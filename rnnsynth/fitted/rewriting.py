"""The system that is fitted: the user's, with the rewrites that its spec asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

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
from rnnsynth.systems.noise import ITO
from rnnsynth.systems.parsing import Equations, NoiseEntry, declare, noise_terms, read_equations
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import SystemSpec
from rnnsynth.truth.build import equations_of
from rnnsynth.truth.problem import Problem
from rnnsynth.validation import validated

_RETURNS = 20  # to the circle within the duration, at the least; otherwise as many as its angle's radians


def _in_outputs(expression: Any, coordinates: Coordinates, states: list[Any], outputs: list[Any]) -> Any:
    for (coordinate, columns), x in zip(coordinates.placed, states):
        expression = coordinate.substitute(expression, x, outputs[columns])
    return expression


def _mapped(coordinates: Coordinates, states: list[Any]) -> list[tuple[int, Any, Any]]:
    """For each output y = φ(x): the row of x, φ' and φ''."""
    pairs = enumerate(zip(coordinates.placed, states))
    return [(row, y.diff(x), y.diff(x, 2)) for row, ((each, _), x) in pairs for y in each.forward(x, functions)]


def _rates(system: FittedSystem, equations: Equations, coordinates: Coordinates, outputs: list[Any]) -> list[Any]:
    """Of the outputs, without noise: the chain rule, and what leads back to each angle's circle."""
    states, rates, starts = equations.variables, equations.rates, system.initial_states
    if smoothing := coordinates.smoothing:
        rates = smoothing.apply(rates, equations.scope)
    paces = np.abs(np.nan_to_num(system.field(default_drive(system).points(np.zeros(len(starts)), starts)))).max(axis=0)
    restoring = [
        term
        for (coordinate, columns), pace in zip(coordinates.placed, np.maximum(paces, _RETURNS / system.duration))
        for term in coordinate.restoring_rates(outputs[columns], sympy.Rational(f"{pace:.1g}"))
    ]
    chained = (
        sympy.Add(*(slope * term for term in sympy.Add.make_args(rates[row])))
        for row, slope, _ in _mapped(coordinates, states)
    )
    return [_in_outputs(rate, coordinates, states, outputs) + back for rate, back in zip(chained, restoring)]


def _noise(equations: Equations, coordinates: Coordinates, outputs: list[Any]) -> list[NoiseEntry]:
    """Of the outputs, the forcing's too: φ' g for each entry g of G, and Itô's term φ'' Σ g² / 2."""
    found = []
    for output, (row, slope, bend) in enumerate(_mapped(coordinates, equations.variables)):
        sizes = [(source, size) for state, source, size in equations.noise if state == row]
        found += [(output, source, slope * size) for source, size in sizes]
        if (term := bend * sympy.Add(*(size**2 for _, size in sizes)) / 2) != 0:
            found.append((output, ITO, term))
    return [(row, source, _in_outputs(size, coordinates, equations.variables, outputs)) for row, source, size in found]


def _in_delayed_outputs(rate: Any, equations: Equations, whole: Coordinates, delayed: Sequence[Any]) -> Any:
    """A delayed state is held in its own coordinate. `delayed` has a symbol for each of the latent blocks."""
    firsts = [(index, block) for index, block in enumerate(whole.latent) if block.entry == 0]
    for (index, block), symbol in zip(firsts, equations.delayed):
        rate = block.coordinate.substitute(rate, symbol, list(delayed[index : index + len(block.coordinate.outputs)]))
    return rate


def _spec_for(
    system: FittedSystem, equations: Equations, coordinates: Coordinates, outputs: list[Any], rates: list[Any]
) -> dict[str, Any]:
    """Without noise and events. Output i is named q<i>_, and parameters and definitions are written out. The outputs
    beyond those of `coordinates` are delayed values."""
    spec, starts, n = equations.declared.spec, system.initial_states, len(coordinates.states)
    labels = [f"q{index}_" for index in range(len(outputs))]
    rest = [*system.states[n:], *system.coordinates.named, TIME]
    names = dict(zip([*outputs, *equations.variables[n:]], [*labels, *rest]))

    def written_out(texts: Mapping[str, str]) -> dict[str, str]:
        return {key: as_text(equations.scope.expression(key, text), names) for key, text in texts.items()}

    found = {key: system.spec[key] for key in system.spec.keys() & {"name", "hidden_units"}}
    if spec.forcing:
        drives = {
            labels[coordinates.outputs.index(key)]: text for key, text in written_out(spec.forcing.drives).items()
        }
        limits = {key: system.ranges[system.states.index(key)].tolist() for key in spec.forcing.domain}
        found["forcing"] = system.spec["forcing"] | {
            "equations": written_out(spec.forcing.equations),
            "drives": drives,
            "domain": limits,
        }
    delayed_count = len(outputs) - len(coordinates.outputs)
    first_outputs = np.pad(coordinates.forward(starts[:, :n]), ((0, 0), (0, delayed_count)))
    limits_of = dict(zip(labels, coordinates.forward_box(system.ranges)))
    found["equations"] = {label: as_text(rate, names) for label, rate in zip(labels, rates)}
    found["initial_states"] = first_outputs.tolist()
    found["duration"] = system.duration
    found["domain"] = {label: pair.tolist() for label, pair in limits_of.items() if np.isfinite(pair).all()}
    found["inputs"] = dict(zip(system.coordinates.named, system.ranges[system.size :].tolist()))
    found["signals"] = written_out(spec.signals)
    return found


def rewritten(problem: Problem, ito_in_drift: bool = False) -> FittedSystem:
    """The rewritten rates are printed as a spec of their own, which is then lowered like any other.

    Itô's term is part of the noise. `ito_in_drift` puts it into the field, as it is in networks of format 2.
    """
    system = plain_system(problem)
    requested = requested_rewrites(problem.spec)
    rewrites = (*requested, *memories_of(problem))
    if not rewrites:
        return system
    equations = read_equations(equations_of(problem).declared, fold=False)
    own = system.parts[0].size
    coordinates = Coordinates(system.states[:own], (), requested)  # without the forcing
    whole = Coordinates(system.states, (), rewrites)
    outputs = list(sympy.symbols(f"c:{len(coordinates.outputs)}"))
    all_outputs = [*outputs, *equations.variables[own : system.size]]
    latent = [sympy.Symbol(f"m{column:05}") for column in range(len(all_outputs), len(whole.names))]
    delayed = [latent[block.columns.start - len(all_outputs)] for block in whole.latent]

    rates = _rates(system, equations, coordinates, outputs)
    rates = [_in_delayed_outputs(rate, equations, whole, delayed) for rate in rates]
    noise = _noise(equations, whole, all_outputs)
    if ito_in_drift:
        for row, source, size in noise:
            rates[row] += size if source == ITO else 0
        noise = [entry for entry in noise if entry[1] != ITO]
    spec = _spec_for(system, equations, coordinates, outputs + delayed, rates + [sympy.S.Zero] * len(delayed))
    try:
        inner = lowered(read_equations(declare(validated(SystemSpec, spec))), system.place)
    except InputError as error:
        raise InputError(f"{system.place}, {error}") from None

    of_parameters = [rewrite for rewrite in system.rewrites if not isinstance(rewrite, TimeTerm)]
    named: dict[str, Any] = {
        "states": whole.names,
        "source": problem,
        "rewrites": (*rewrites, *of_parameters, *inner.rewrites),
        "noise": noise_terms(noise, [*all_outputs, *latent, *equations.variables[system.size :]]),
    }

    def finished(built: FittedSystem) -> FittedSystem:
        return replace(fed_by_memories(built, whole) if delayed else built, **named)

    exact = finished(inner.unfolded) if isinstance(inner.unfolded, FittedSystem) else inner.unfolded
    return replace(finished(inner), unfolded=exact)
