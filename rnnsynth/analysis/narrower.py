"""The audit's own smoothing, for equations whose orbits stick: ten times narrower than the one that was fitted.

It goes through the compiled program step by step, and so shares nothing with the rewrite that it checks.
"""

import operator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy

from rnnsynth.expressions.functions import STEPS
from rnnsynth.expressions.program import NUMERIC
from rnnsynth.systems.build import symbolic_field
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.system import System

_NARROWER = 10
_WIDEST = 1e-5  # of an argument's range: the widest smoothing that can pass for the corner itself
_SYMBOLIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv, **STEPS}


class _Value(NamedTuple):
    smooth: Any  # a SymPy expression
    samples: np.ndarray  # as it is written, along the orbits as far as they could be followed
    of_states: bool = False
    truth: bool = False  # whether it is always 0 or 1 as it is written


def _constant(value: float) -> _Value:
    return _Value(sympy.Rational(value), np.array([value]), truth=value in (0, 1))


def _width(fitted: float, samples: np.ndarray) -> Any:
    spread = np.ptp(samples[np.isfinite(samples)]) if np.isfinite(samples).any() else 0
    return sympy.Rational(min(fitted, 10 ** np.floor(np.log10(_WIDEST * spread)) if spread else np.inf) / _NARROWER)


def _smooth_step(fitted: float, name: str, first: _Value, *rest: _Value) -> Any:
    x, others = first.smooth, [each.smooth for each in rest]
    exponent = sympy.Rational(1, 2) if name == "sqrt" else others[0] if name == "power" else sympy.S.One
    if first.of_states and name in ("sign", "heaviside"):
        step = STEPS["tanh"](x / _width(fitted, first.samples))
        return step if name == "sign" else (1 + step) / 2
    if first.of_states and exponent.is_Rational and 0 < exponent < 1:
        return x * STEPS["power"](x * x + _width(fitted, first.samples) ** 2, (exponent - 1) / 2)
    if first.of_states and first.truth and name == "where":
        return others[1] + x * (others[0] - others[1])
    return _SYMBOLIC[name](x, *others)


def _step(fitted: float, name: str, *arguments: _Value) -> _Value:
    return _Value(
        _smooth_step(fitted, name, *arguments),
        NUMERIC[name](*(each.samples for each in arguments)),
        any(each.of_states for each in arguments),
        name == "heaviside" or (name in ("mul", "where") and all(each.truth for each in arguments[-2:])),
    )


def narrower(written: System, points: np.ndarray) -> System:
    """`points` (N, variables) are where its orbits went, and NaN after they stuck."""
    (part,), points = written.parts, points[np.isfinite(points).all(axis=1)]
    assert isinstance(part.field, SymbolicField)
    symbols = sympy.symbols(f"x:{points.shape[1]}")
    variables = [_Value(symbol, points[:, at], at < written.size) for at, symbol in enumerate(symbols)]
    steps = {name: partial(_step, written.spec["smoothing"], name) for name in NUMERIC}
    with np.errstate(all="ignore"):
        rates = [each.smooth for each in part.field.values.run(variables, steps, _constant)]
    return replace(written, parts=(replace(part, field=symbolic_field(rates, symbols)),))
