"""The system that is fitted: the user's, with the rewrites that its spec asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from rnnsynth.expressions import functions
from rnnsynth.expressions.printing import as_text
from rnnsynth.systems.build import NoiseEntry, build_system, noise_terms
from rnnsynth.systems.memories import fed_by_memories, memories_of
from rnnsynth.systems.noise import ITO
from rnnsynth.systems.rewrites.base import Coordinate
from rnnsynth.systems.rewrites.coordinates import Coordinates, requested_rewrites
from rnnsynth.systems.rewrites.time_term import TimeTerm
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


def _in_delayed_outputs(rate: Any, equations: Equations, whole: Coordinates, delayed: Sequence[Any]) -> Any:
    """A delayed state is held in its own coordinate. `delayed` has a symbol for each of `whole.memories`."""
    changed = {coordinate.state: coordinate for coordinate, _ in whole.changed}
    for memory, symbol in zip(dict.fromkeys(each.memory for each in whole.memories), equations.delayed):
        own = [each for each, placed in zip(delayed, whole.memories) if placed.memory == memory]
        rate = changed.get(memory.variable, Coordinate(memory.variable)).substitute(rate, symbol, own)
    return rate


def _spec_for(
    system: System, equations: Equations, coordinates: Coordinates, outputs: list[Any], rates: list[Any]
) -> dict[str, Any]:
    """Without noise and events. Output i is named q<i>_, and parameters and definitions are written out. The outputs
    beyond those of `coordinates` are delayed values."""
    spec, starts, n = equations.spec, system.initial_states, len(coordinates.states)
    labels = [f"q{index}_" for index in range(len(outputs))]
    rest = [*system.states[n:], *system.coordinates.named, TIME]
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
        "initial_states": np.pad(
            coordinates.forward(starts[:, :n]), ((0, 0), (0, len(outputs) - coordinates.visible))
        ).tolist(),
        "duration": system.duration,
        "domain": {
            label: limits.tolist()
            for label, limits in zip(labels, coordinates.forward_box(system.ranges))
            if np.isfinite(limits).all()
        },
        "inputs": dict(zip(system.coordinates.named, system.ranges[system.size :].tolist())),
        "signals": written_out(spec.signals),
    }


def rewritten(system: System, ito_in_drift: bool = False) -> System:
    """Its spec stays the user's, and its states are the network's outputs.

    Itô's term is part of the noise. `ito_in_drift` puts it into the field, as it is in networks of format 2.
    """
    if not (rewrites := (*requested_rewrites(system.spec), *memories_of(system))):
        return system
    equations, own = Equations.of(system, fold=False), system.parts[0].size
    coordinates = Coordinates(system.states[:own], (), requested_rewrites(system.spec))
    whole, outputs = Coordinates(system.states, (), rewrites), list(sympy.symbols(f"c:{coordinates.visible}"))
    latent = [sympy.Symbol(f"m{column:05}") for column in range(whole.visible, len(whole.outputs))]
    delayed = [latent[each.columns.start - whole.visible] for each in whole.memories]
    rates = [
        _in_delayed_outputs(rate, equations, whole, delayed) for rate in _rates(system, equations, coordinates, outputs)
    ]
    visible = [*outputs, *equations.variables[own : system.size]]
    noise = _noise(equations, whole, visible)
    for entry in [each for each in noise if each[1] == ITO and ito_in_drift]:
        rates[entry[0]] += entry[2]
        noise.remove(entry)
    spec = _spec_for(system, equations, coordinates, outputs + delayed, rates + [sympy.S.Zero] * len(delayed))
    inner = build_system(spec, system.place)
    named: dict[str, Any] = {
        "states": whole.outputs,
        "spec": system.spec,
        "rewrites": (*rewrites, *(each for each in system.rewrites if not isinstance(each, TimeTerm)), *inner.rewrites),
        "noise": noise_terms(noise, [*visible, *latent, *equations.variables[system.size :]]),
    }

    def finished(built: System) -> System:
        return replace(fed_by_memories(built, whole) if delayed else built, **named)

    exact = finished(inner.unfolded) if isinstance(inner.unfolded, System) else inner.unfolded
    return replace(finished(inner), unfolded=exact)
