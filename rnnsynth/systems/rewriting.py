"""The system that is fitted: the user's, with the rewrites that its spec asks for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from rnnsynth.expressions import functions
from rnnsynth.expressions.compiler import gradient
from rnnsynth.expressions.printing import as_text
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.build import build_system, first_order, scope_of
from rnnsynth.systems.rewrites.coordinates import Coordinates, requested_rewrites
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import SystemSpec
from rnnsynth.systems.system import System, default_drive

_RETURNS = 20  # to the circle within the duration, at the least; otherwise as many as its angle's radians


def _rate_of(coordinate: Any, state: Any, rate: Any, whites: list[Any]) -> Any:
    """The chain rule, with Itô's term for the white noises in the rate."""
    variance = sympy.Add(*(gradient(rate, {}).get(white, 0) ** 2 for white in whites))
    slope = coordinate.diff(state)
    return sympy.Add(*(slope * term for term in sympy.Add.make_args(rate))) + slope.diff(state) * variance / 2


@dataclass(frozen=True)
class _Equations:
    """A spec's own rates, with each `noise` entry as a white noise among their terms."""

    scope: Scope
    rates: list[Any]
    wiener: list[str]

    @staticmethod
    def of(spec: SystemSpec, system: System, coordinates: Coordinates) -> "_Equations":
        own = [f"noise_of_{index}_" for index in range(len(spec.noise))]
        wiener = [*map(normalize, spec.wiener), *own]
        scope = scope_of(spec, [*system.states, *system.coordinates.supplied, *wiener, TIME], fold=False)
        rates = {name: scope.expression(*each) for name, each in first_order(spec.equations, set()).items()}
        for white, (key, text) in zip(own, spec.noise.items()):
            rates[normalize(key)] += scope.expression(f"noise.{key}", f"{white} * ({text})")
        if smoothing := coordinates.smoothing:
            rates = {name: smoothing.apply(rate, set(scope.symbols[: len(rates)])) for name, rate in rates.items()}
        return _Equations(scope, list(rates.values()), wiener)

    def of_outputs(self, coordinates: Coordinates, outputs: list[Any], paces: np.ndarray) -> list[Any]:
        """The rates of the symbols `outputs`. A state's entry of `paces` is the rate at which its circle attracts."""
        whites, found = self.scope.symbols[-1 - len(self.wiener) : -1], []
        states = list(zip(coordinates.placed, self.scope.symbols))
        for ((coordinate, columns), x), rate, pace in zip(states, self.rates, paces):
            restoring = coordinate.restoring_rates(outputs[columns], sympy.Rational(f"{pace:.1g}"))
            found += [
                _rate_of(y, x, rate, whites) + back for y, back in zip(coordinate.forward(x, functions), restoring)
            ]
        for (coordinate, columns), x in states:
            found = [coordinate.substitute(rate, x, outputs[columns]) for rate in found]
        return found


def _spec_for(system: System, coordinates: Coordinates) -> dict[str, Any]:
    """In which output i is named q<i>_, and parameters and definitions are written out."""
    spec, starts, n = SystemSpec.model_validate(system.spec), system.initial_states, len(coordinates.states)
    equations, count = _Equations.of(spec, system, coordinates), len(coordinates.outputs)
    new, labels = list(sympy.symbols(f"c:{count}")), [f"q{index}_" for index in range(count)]
    rest = [*system.states[n:], *system.coordinates.supplied, *equations.wiener, TIME]
    names = dict(zip([*new, *equations.scope.symbols[n:]], [*labels, *rest]))
    paces = np.abs(np.nan_to_num(system.field(default_drive(system).points(np.zeros(len(starts)), starts)))).max(axis=0)
    rates = equations.of_outputs(coordinates, new, np.maximum(paces, _RETURNS / system.duration))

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
        "wiener": equations.wiener,
    }


def rewritten(system: System) -> System:
    """Its spec stays the user's, and its states are the network's outputs."""
    if not (rewrites := requested_rewrites(system.spec)):
        return system
    own = system.parts[0].size
    coordinates = Coordinates(system.states[:own], (), rewrites)
    inner = build_system(_spec_for(system, coordinates), system.place)
    named: dict[str, Any] = {
        "states": (*coordinates.outputs, *system.states[own:]),
        "spec": system.spec,
        "rewrites": (*rewrites, *inner.rewrites),
    }
    exact = replace(inner.unfolded, **named) if isinstance(inner.unfolded, System) else inner.unfolded
    return replace(inner, unfolded=exact, **named)
