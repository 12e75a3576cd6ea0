"""The true orbit's own smoothing, for equations whose orbits stick: ten times narrower than any that is fitted.

Each corner whose argument x depends on a state is rounded over a width w:

    sign(x)            becomes  tanh(x / w)
    heaviside(x)       becomes  (1 + tanh(x / w)) / 2
    xᵖ for 0 < p < 1   becomes  x (x² + w²)^((p - 1) / 2)
    where(x, a, b)     becomes  b + x (a - b), if x is made of steps, and so has been rounded itself

The field's compiled program is run on values that carry both the smoothed expression and samples along the orbits, from
which each width is chosen. So this shares nothing with the rewrite that it checks.
"""

import operator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import sympy

from rnnsynth.expressions.functions import STEPS
from rnnsynth.expressions.program import NUMERIC
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.parsing import symbolic_field

_NARROWER = 10  # than the fitted smoothing, so that an error which that causes shows against this one
_WIDEST = 1e-5  # of an argument's range: the widest smoothing that can pass for the corner itself
_SYMBOLIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv, **STEPS}


@dataclass(frozen=True)
class _TracedValue:
    """What one register of the program holds."""

    smooth: Any  # a SymPy expression, with the corners rounded
    samples: np.ndarray  # its values as it is written, along the orbits as far as they could be followed
    depends_on_states: bool
    is_truth_value: bool  # whether it is always 0 or 1 as it is written


@dataclass(frozen=True)
class _WidthRule:
    """How the width of each corner is chosen."""

    spec_width: float  # the spec's own smoothing, or infinity
    narrowing: float  # the factor by which ours is narrower

    def width_for(self, argument: _TracedValue) -> Any:
        """Return the width, as an exact rational, for a corner with that argument."""
        samples = argument.samples[np.isfinite(argument.samples)]
        spread = np.ptp(samples) if len(samples) else 0.0

        # An argument that sticks at once has no range to go by. Without a width in the spec, it is taken as of size 1.
        if spread == 0:
            if self.spec_width < np.inf:
                return sympy.Rational(self.spec_width / self.narrowing)
            spread = 1.0

        widest = 10 ** np.floor(np.log10(_WIDEST * spread))  # rounded down to a power of ten
        return sympy.Rational(min(self.spec_width, widest) / self.narrowing)


def narrowly_smoothed(ode: Ode, points: np.ndarray, spec_width: float, shrink: float) -> Ode:
    """Return the ODE, which must be written equations, with its corners rounded.

    The `points` (N, variables) are where its orbits went, and NaN after they stuck. `spec_width` is the spec's
    `smoothing`, or infinity. All widths are narrower again by the factor `shrink`.
    """
    points = points[np.isfinite(points).all(axis=1)]
    rule = _WidthRule(spec_width=spec_width, narrowing=_NARROWER * shrink)
    operations = {name: partial(_traced_step, rule, name) for name in NUMERIC}

    parts = []
    for part in ode.parts:
        assert isinstance(part.field, SymbolicField)
        symbols = sympy.symbols(f"x:{len(part.columns)}")
        variables = []
        for column, symbol in zip(part.columns, symbols):
            variables.append(_traced_variable(symbol, points[:, column], is_state=column < ode.size))
        with np.errstate(all="ignore"):
            rates = part.field.values.run(variables, operations, _traced_constant)
        field = symbolic_field([rate.smooth for rate in rates], symbols)
        parts.append(replace(part, field=field))
    return replace(ode, parts=tuple(parts))


def _traced_variable(symbol: Any, samples: np.ndarray, is_state: bool) -> _TracedValue:
    return _TracedValue(smooth=symbol, samples=samples, depends_on_states=is_state, is_truth_value=False)


def _traced_constant(value: float) -> _TracedValue:
    return _TracedValue(
        smooth=sympy.Rational(value), samples=np.array([value]), depends_on_states=False, is_truth_value=value in (0, 1)
    )


def _traced_step(rule: _WidthRule, name: str, *arguments: _TracedValue) -> _TracedValue:
    """Return the result of the program's step of that name."""
    return _TracedValue(
        smooth=_smooth_step(rule, name, *arguments),
        samples=NUMERIC[name](*(argument.samples for argument in arguments)),
        depends_on_states=any(argument.depends_on_states for argument in arguments),
        is_truth_value=_gives_truth_value(name, arguments),
    )


def _gives_truth_value(name: str, arguments: tuple[_TracedValue, ...]) -> bool:
    if name in ("mul", "where"):
        factors_or_branches = arguments[-2:]
        return all(argument.is_truth_value for argument in factors_or_branches)
    return name == "heaviside"


def _smooth_step(rule: _WidthRule, name: str, first: _TracedValue, *rest: _TracedValue) -> Any:
    """Return the step as a SymPy expression. If it is a corner in the states, it is rounded as the module says."""
    x = first.smooth
    others = [argument.smooth for argument in rest]
    if not first.depends_on_states:
        return _SYMBOLIC[name](x, *others)

    if name == "sign":
        return STEPS["tanh"](x / rule.width_for(first))
    if name == "heaviside":
        return (1 + STEPS["tanh"](x / rule.width_for(first))) / 2
    if name == "sqrt":
        return _smooth_root(x, sympy.Rational(1, 2), rule.width_for(first))
    if name == "power":
        (exponent,) = others
        if exponent.is_Rational and 0 < exponent < 1:
            return _smooth_root(x, exponent, rule.width_for(first))
    if name == "where" and first.is_truth_value:
        then, otherwise = others
        return otherwise + x * (then - otherwise)
    return _SYMBOLIC[name](x, *others)


def _smooth_root(x: Any, exponent: Any, width: Any) -> Any:
    return x * STEPS["power"](x * x + width**2, (exponent - 1) / 2)
