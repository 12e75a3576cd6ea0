"""The system that is fitted: the user's, with the rewrites that its spec asks for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from rnnsynth.expressions import functions
from rnnsynth.expressions.printing import as_text
from rnnsynth.systems.build import NoiseEntry, build_system, noise_terms
from rnnsynth.systems.noise import ITO
from rnnsynth.systems.rewrites.coordinates import Coordinates, requested_rewrites
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.system import System, default_drive
from rnnsynth.systems.written import Equations

_RETURNS = 20  # to the circle within the duration, at the least; otherwise as many as its angle's radians


def _in_outputs(expression: Any, coordinates: Coordinates, states: list[Any], outputs: list[Any]) -> Any:
    for (coordinate, columns), x in zip(coordinates.placed, states):
        expression = coordinate.substitute(expression, x, outputs[columns])
    return expression


def _mapped(coordinates: Coordinates, states: list[Any]) -> list[tuple[int, Any, Any]]:
    """For each output y = φ(x): the row of x, φ' and φ''."""
    pairs = enumerate(zip(coordinates.placed, states))
    return [(row, y.diff(x), y.diff(x, 2)) for row, ((each, _), x) in pairs for y in each.forward(x, functions)]


def _rates(system: System, equations: Equations, coordinates: Coordinates, outputs: list[Any]) -> list[Any]:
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


def _spec_for(
    system: System, equations: Equations, coordinates: Coordinates, outputs: list[Any], rates: list[Any]
) -> dict[str, Any]:
    """Without noise. Output i is named q<i>_, and parameters and definitions are written out."""
    spec, starts, n = equations.spec, system.initial_states, len(coordinates.states)
    labels = [f"q{index}_" for index in range(len(outputs))]
    rest = [*system.states[n:], *system.coordinates.supplied, TIME]
    names = dict(zip([*outputs, *equations.variables[n:]], [*labels, *rest]))

    def written_out(texts: Mapping[str, str]) -> dict[str, str]:
        return {key: as_text(equations.scope.expression(key, text), names) for key, text in texts.items()}

    found = {
        key: system.spec[key] for key in system.spec.keys() & {"name", "hidden_units", "tolerance", "paper_samples"}
    }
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
    return found | {
        "equations": {label: as_text(rate, names) for label, rate in zip(labels, rates)},
        "initial_states": coordinates.forward(starts[:, :n]).tolist(),
        "duration": system.duration,
        "domain": {
            label: limits.tolist()
            for label, limits in zip(labels, coordinates.forward_box(system.ranges))
            if np.isfinite(limits).all()
        },
        "inputs": dict(zip(system.coordinates.supplied, system.ranges[system.size :].tolist())),
        "signals": written_out(spec.signals),
    }


def rewritten(system: System, ito_in_drift: bool = False) -> System:
    """Its spec stays the user's, and its states are the network's outputs.

    Itô's term is part of the noise. `ito_in_drift` puts it into the field, as it is in networks of format 2.
    """
    if not (rewrites := requested_rewrites(system.spec)):
        return system
    equations, own = Equations.of(system, fold=False), system.parts[0].size
    coordinates, whole = Coordinates(system.states[:own], (), rewrites), Coordinates(system.states, (), rewrites)
    outputs = list(sympy.symbols(f"c:{len(coordinates.outputs)}"))
    rates = _rates(system, equations, coordinates, outputs)
    noise = _noise(equations, whole, [*outputs, *equations.variables[own : system.size]])
    for entry in [each for each in noise if each[1] == ITO and ito_in_drift]:
        rates[entry[0]] += entry[2]
        noise.remove(entry)
    inner = build_system(_spec_for(system, equations, coordinates, outputs, rates), system.place)
    named: dict[str, Any] = {
        "states": whole.outputs,
        "spec": system.spec,
        "rewrites": (*rewrites, *system.coordinates.varied.values(), *inner.rewrites),
        "noise": noise_terms(noise, [*outputs, *equations.variables[own:]]),
    }
    exact = replace(inner.unfolded, **named) if isinstance(inner.unfolded, System) else inner.unfolded
    return replace(inner, unfolded=exact, **named)
