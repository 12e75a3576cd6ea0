"""The true orbit's own smoothing, for equations whose orbits stick: ten times narrower than any that is fitted.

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
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.parsing import symbolic_field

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


class _Widths(NamedTuple):
    fitted: float  # the spec's own smoothing, or infinity
    narrower: float  # the factor by which ours is narrower


def _width(widths: _Widths, samples: np.ndarray) -> Any:
    """An argument that sticks at once has no range to go by, and is taken to be of size 1."""
    finite = samples[np.isfinite(samples)]
    spread = np.ptp(finite) if len(finite) else 0.0
    if spread == 0 and widths.fitted < np.inf:
        return sympy.Rational(widths.fitted / widths.narrower)
    widest = 10 ** np.floor(np.log10(_WIDEST * (spread or 1.0)))
    return sympy.Rational(min(widths.fitted, widest) / widths.narrower)


def _smooth_step(widths: _Widths, name: str, first: _Value, *rest: _Value) -> Any:
    x, others = first.smooth, [each.smooth for each in rest]
    exponent = sympy.Rational(1, 2) if name == "sqrt" else others[0] if name == "power" else sympy.S.One
    if first.of_states and name in ("sign", "heaviside"):
        step = STEPS["tanh"](x / _width(widths, first.samples))
        return step if name == "sign" else (1 + step) / 2
    if first.of_states and exponent.is_Rational and 0 < exponent < 1:
        return x * STEPS["power"](x * x + _width(widths, first.samples) ** 2, (exponent - 1) / 2)
    if first.of_states and first.truth and name == "where":
        return others[1] + x * (others[0] - others[1])
    return _SYMBOLIC[name](x, *others)


def _step(widths: _Widths, name: str, *arguments: _Value) -> _Value:
    return _Value(
        _smooth_step(widths, name, *arguments),
        NUMERIC[name](*(each.samples for each in arguments)),
        any(each.of_states for each in arguments),
        name == "heaviside" or (name in ("mul", "where") and all(each.truth for each in arguments[-2:])),
    )


def narrower(ode: Ode, points: np.ndarray, fitted: float, shrink: float) -> Ode:
    """`points` (N, variables) are where its orbits went, and NaN after they stuck. `fitted` is the spec's width.

    The widths are narrower again by the factor `shrink`.
    """
    points = points[np.isfinite(points).all(axis=1)]
    steps = {name: partial(_step, _Widths(fitted, _NARROWER * shrink), name) for name in NUMERIC}
    parts = []
    for part in ode.parts:
        assert isinstance(part.field, SymbolicField)
        symbols = sympy.symbols(f"x:{len(part.columns)}")
        variables = [_Value(symbol, points[:, at], at < ode.size) for at, symbol in zip(part.columns, symbols)]
        with np.errstate(all="ignore"):
            rates = [value.smooth for value in part.field.values.run(variables, steps, _constant)]
        parts.append(replace(part, field=symbolic_field(rates, symbols)))
    return replace(ode, parts=tuple(parts))
