"""The system that is fitted, where a spec asks for `smoothing`, `logarithms` or `angles`: the same in other terms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from rnnsynth.expressions import functions as f
from rnnsynth.expressions.compiler import gradient
from rnnsynth.expressions.printing import as_text
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.build import build_system, first_order, scope_of
from rnnsynth.systems.charts import Chart
from rnnsynth.systems.signals import default_drive
from rnnsynth.systems.spec import SystemSpec
from rnnsynth.systems.system import TIME, System, supplied

_BEYOND_THE_CIRCLE = 1.1
_RETURNS = 20  # to the circle within the duration, at the least; otherwise as many as its angle's radians
_MOST_HARMONICS = 6


def _is_truth(node: Any) -> bool:
    """Whether it is always 0 or 1."""
    if node.func is f.where:
        return all(map(_is_truth, node.args[1:]))
    return node in (0, 1) or node.func is f.heaviside or (node.is_Mul and all(map(_is_truth, node.args)))


def smoothed(node: Any, states: set[Any], width: Any) -> Any:
    """With each jump in the states a tanh of that width, and each root of one straight within it, and odd."""
    if not node.args or not node.free_symbols & states:
        return node
    x, *rest = (smoothed(each, states, width) for each in node.args)
    if node.func is f.where:
        return x * rest[0] + (1 - x) * rest[1] if _is_truth(node.args[0]) else f.where(node.args[0], *rest)
    if node.func in (f.sign, f.heaviside):
        return f.tanh(x / width) if node.func is f.sign else (1 + f.tanh(x / width)) / 2
    exponent = f.HALF if node.func is f.sqrt else rest[0] if node.func is f.real_power else sympy.S.One
    exponent = exponent.replace(f.unfolded, lambda value: value)
    if exponent.is_Rational and 0 < exponent < 1:
        return x * f.power(x**2 + width**2, (exponent - 1) / 2)
    return node.func(x, *rest)


def _on_circles(node: Any, circles: Mapping[Any, tuple[Any, Any]]) -> Any:
    """Sines and cosines of whole multiples of the angles as polynomials on their circles; any other use by atan2."""
    if not node.free_symbols & circles.keys():
        return node
    if node in circles:
        return f.atan2(*circles[node][::-1])
    if node.func in (f.sin, f.cos):
        turns = {angle: k for angle, k in gradient(node.args[0], {}).items() if angle in circles}
        rest = sympy.expand(node.args[0] - sympy.Add(*(k * angle for angle, k in turns.items())))
        if (
            all(k.is_Integer and abs(k) <= _MOST_HARMONICS for k in turns.values())
            and not rest.free_symbols & circles.keys()
        ):
            real, imaginary = f.cos(rest), f.sin(rest)
            for angle, k in turns.items():
                cosine, sine = circles[angle][0], circles[angle][1] * sympy.sign(k)
                for _ in range(abs(k)):
                    real, imaginary = map(
                        sympy.expand, (real * cosine - imaginary * sine, real * sine + imaginary * cosine)
                    )
            return real if node.func is f.cos else imaginary
    return node.func(*(_on_circles(each, circles) for each in node.args))


def _merged(node: Any) -> Any:
    """With each product of exponentials as one, which is then a function of one linear form."""
    if node.is_Mul or node.is_Pow:
        powers = [each.as_base_exp() for each in sympy.Mul.make_args(node)]
        total = sympy.Add(*(base.args[0] * power for base, power in powers if base.func is f.exp))
        return f.exp(total) * sympy.Mul(*(_merged(base) ** power for base, power in powers if base.func is not f.exp))
    return node.func(*map(_merged, node.args)) if node.args else node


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
    def of(spec: SystemSpec, system: System) -> "_Equations":
        own = [f"noise_of_{index}_" for index in range(len(spec.noise))]
        wiener = [*map(normalize, spec.wiener), *own]
        scope = scope_of(spec, [*system.states, *supplied(system.inputs), *wiener, TIME], fold=False)
        rates = {name: scope.expression(*each) for name, each in first_order(spec.equations, set()).items()}
        for white, (key, text) in zip(own, spec.noise.items()):
            rates[normalize(key)] += scope.expression(f"noise.{key}", f"{white} * ({text})")
        if spec.smoothing:
            states, width = set(scope.symbols[: len(rates)]), sympy.Rational(repr(spec.smoothing))
            rates = {name: smoothed(rate, states, width) for name, rate in rates.items()}
        return _Equations(scope, list(rates.values()), wiener)

    def carried(self, chart: Chart, new: list[Any], pulls: np.ndarray) -> list[Any]:
        """The rates of the outputs `new`. Each circle attracts at its entry of `pulls`."""
        whites, found = self.scope.symbols[-1 - len(self.wiener) : -1], []
        circles, others = {}, {}
        for state, rate, kind, at, pull in zip(self.scope.symbols, self.rates, chart.kinds, chart.columns, pulls):
            if kind == "cos":
                circles[state] = new[at], new[at + 1]
                back = sympy.Rational(f"{pull:.1g}") * (1 - new[at] ** 2 - new[at + 1] ** 2) / 2
                found += [_rate_of(wave(state), state, rate, whites) + back * wave(state) for wave in (f.cos, f.sin)]
            else:
                others[state] = f.exp(new[at]) if kind else new[at]
                found.append(_rate_of(f.log(state) if kind else state, state, rate, whites))
        return [_merged(_on_circles(rate.xreplace(others), circles)) for rate in found]


def _domain(system: System, chart: Chart) -> dict[int, list[float]]:
    """For the outputs whose range follows from the spec's."""
    found: dict[int, list[float]] = {}
    for kind, at, limits in zip(chart.kinds, chart.columns, system.ranges):
        if kind == "cos":
            found |= dict.fromkeys((at, at + 1), [-_BEYOND_THE_CIRCLE, _BEYOND_THE_CIRCLE])
        elif limits[0] > (0 if kind else -np.inf):
            found[at] = (np.log(limits) if kind else limits).tolist()
    return found


def _spec_for(system: System, outputs: list[str]) -> dict[str, Any]:
    """In which output i is named q<i>_, and parameters and definitions are written out."""
    spec, chart, starts = SystemSpec.model_validate(system.spec), Chart.of(outputs), system.initial_states
    equations, n = _Equations.of(spec, system), len(chart.states)
    new, labels = sympy.symbols(f"c:{len(outputs)}"), [f"q{index}_" for index in range(len(outputs))]
    rest = [*system.states[n:], *supplied(system.inputs), *equations.wiener, TIME]
    names = dict(zip([*new, *equations.scope.symbols[n:]], [*labels, *rest]))
    paces = np.abs(np.nan_to_num(system.field(default_drive(system).points(np.zeros(len(starts)), starts)))).max(axis=0)
    rates = equations.carried(chart, new, np.maximum(paces, _RETURNS / system.duration))

    def written_out(texts: Mapping[str, str]) -> dict[str, str]:
        return {key: as_text(equations.scope.expression(key, text), names) for key, text in texts.items()}

    found = {
        key: system.spec[key] for key in system.spec.keys() & {"name", "hidden_units", "tolerance", "paper_samples"}
    }
    if spec.forcing:
        drives = {
            labels[chart.columns[chart.states.index(key)]]: text
            for key, text in written_out(spec.forcing.drives).items()
        }
        limits = {key: system.ranges[system.states.index(key)].tolist() for key in spec.forcing.domain}
        found["forcing"] = system.spec["forcing"] | {
            "equations": written_out(spec.forcing.equations),
            "drives": drives,
            "domain": limits,
        }
    return found | {
        "equations": {label: as_text(rate, names) for label, rate in zip(labels, rates)},
        "initial_states": chart.inward(starts[:, :n]).tolist(),
        "duration": system.duration,
        "domain": {labels[at]: limits for at, limits in _domain(system, chart).items()},
        "inputs": dict(zip(supplied(system.inputs), system.ranges[system.size :].tolist())),
        "signals": written_out(spec.signals),
        "wiener": equations.wiener,
    }


def rewritten(system: System) -> System:
    """Its spec stays the user's, and its states are the network's outputs."""
    angles, logarithms = (set(map(normalize, system.spec.get(key, ()))) for key in ("angles", "logarithms"))
    if not (angles or logarithms or system.spec.get("smoothing")):
        return system
    own, outputs = system.parts[0].size, []
    for name in system.states[:own]:
        outputs += (
            [f"cos({name})", f"sin({name})"] if name in angles else [f"log({name})" if name in logarithms else name]
        )
    inner = build_system(_spec_for(system, outputs), system.origin)
    named: dict[str, Any] = {"states": (*outputs, *system.states[own:]), "spec": system.spec}
    exact = replace(inner.unfolded, **named) if isinstance(inner.unfolded, System) else inner.unfolded
    return replace(inner, unfolded=exact, **named)
