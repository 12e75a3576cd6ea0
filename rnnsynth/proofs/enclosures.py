"""Taylor models of a system's equations: for each step of a program, the rule that takes models to a model.

A rule must hold wherever its function is defined, also across a kink or a jump. Many have several cases, between which
`select` chooses box by box. That a function is defined and continuous on a box is a separate claim, in `continuity.py`.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rnnsynth.expressions.program import NUMERIC, Operations, Program
from rnnsynth.intervals import series
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import TaylorModel, select, tighter

_HALF_PI = Ball(np.pi / 2, 2 * UNIT)
_ANY_ANGLE = Ball(0.0, 3.15)  # holds [-π, π]
_OVERHANG = 1e-6  # of a range's radius: how far rounding alone may take it past the edge of a function's domain


def _rounded_constant(value: float) -> Ball:
    """Enclose a constant of the equations, which was rounded once on its way to a float. A zero is exact."""
    if value == 0:
        return Ball(value, 0.0)
    return Ball(value, up(UNIT * abs(value)))


def excludes_zero(x: TaylorModel) -> np.ndarray:
    """Return on which boxes x is proved not to be zero."""
    values = x.range
    return (values.low > 0) | (values.high < 0)


def is_hardly_negative(values: Ball) -> np.ndarray:
    """Return where the ball reaches no further below zero than rounding alone can take it."""
    return values.low > -_OVERHANG * values.radius


def _divide(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    return a * b.composed(series.reciprocal)


def _relu(x: TaylorModel) -> TaylorModel:
    """Enclose max(x, 0).

    Across the kink, with x in [low, high] and for any slope s in [0, 1],

        0 ≤ max(x, 0) - s x ≤ gap = max(-s low, (1 - s) high).

    The slope of the chord makes the gap smallest.
    """
    values = x.range
    low = values.low
    high = values.high

    slope = np.clip(high / (high - low), 0, 1)
    gap = up(np.maximum(-slope * low, (1 - slope) * high))
    across_kink = x * x.constant(Ball(slope)) + x.constant(Ball.between(0.0, gap))

    unless_positive = select(high <= 0, x.constant(Ball(0.0)), across_kink)
    return select(low >= 0, x, unless_positive)


def _absolute(x: TaylorModel) -> TaylorModel:
    """Enclose |x| = 2 max(x, 0) - x."""
    return _relu(x) + _relu(x) - x


def _maximum(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """Enclose max(a, b) = b + max(a - b, 0)."""
    excess = a - b
    return select(excess.range.low >= 0, a, b + _relu(excess))


def _minimum(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    """Enclose min(a, b) = a - max(a - b, 0)."""
    excess = a - b
    return select(excess.range.low >= 0, b, a - _relu(excess))


def _staircase(function: Callable[[np.ndarray], np.ndarray], x: TaylorModel) -> TaylorModel:
    """Enclose a rising function with whole values, which NumPy computes exactly.

    If both ends of x's range give the same value, the model is that value with no remainder at all.
    """
    values = x.range
    lowest = function(values.low)
    highest = function(values.high)
    on_one_stair = x.constant(Ball(lowest, 0 * lowest))
    across_stairs = x.constant(Ball.between(lowest, highest))
    return select(lowest == highest, on_one_stair, across_stairs)


def _where(condition: TaylorModel, then: TaylorModel, otherwise: TaylorModel) -> TaylorModel:
    """Enclose `then` where the condition is not zero, and `otherwise` where it is.

    If the condition is undecided on a box, both are of the form otherwise + λ (then - otherwise) with λ in [0, 1].
    """
    any_share = then.constant(Ball(0.5, 0.5))
    either = otherwise + (then - otherwise) * any_share

    # Only a staircase gives an exact zero.
    is_zero = ~condition.coefficients.any(axis=0) & (condition.remainder == 0)
    unless_true = select(is_zero, otherwise, either)
    return select(excludes_zero(condition), then, unless_true)


def _range_of_power(bases: Ball, exponents: Ball) -> Ball:
    """Enclose b^p, also for bases near zero, by |b^p| ≤ (max |b|)^p. That holds for p > 0.

    A negative base has a real power only at whole exponents. A base that reaches clearly below zero is enclosed only if
    its exponent is never whole, since the field is then undefined there.
    """
    log_of_largest_base = Ball(bases.magnitude).monotone(np.log)
    largest_power = (exponents * log_of_largest_base).monotone(np.exp).high

    is_never_whole = np.floor(exponents.high) < exponents.low
    is_never_negative = is_never_whole | (bases.low >= 0)
    is_bounded = (exponents.low > 0) & (is_never_whole | is_hardly_negative(bases))

    low = np.where(is_never_negative, 0.0, -largest_power)
    high = np.where(is_bounded, largest_power, np.inf)
    return Ball.between(low, high)


def _power(base: TaylorModel, exponent: TaylorModel) -> TaylorModel:
    """Enclose base^exponent: as exp(exponent · log base) where the base is positive, or by its plain range."""
    bases = base.range
    through_logarithm = (exponent * base.composed(series.log)).composed(series.exp)
    plain_range = base.constant(_range_of_power(bases, exponent.range))
    return tighter(select(bases.low > 0, through_logarithm, plain_range), plain_range)


def _atan2(y: TaylorModel, x: TaylorModel) -> TaylorModel:
    """Enclose the angle of the point (x, y), by the tightest of these that applies:

    π/2 - atan(x / y)         for y > 0
    -π/2 - atan(x / y)        for y < 0
    atan(y / x)               for x > 0
    [-π, π]                   anywhere
    """
    half_pi = y.constant(_HALF_PI)
    any_angle = y.constant(_ANY_ANGLE)

    from_y_axis = _divide(x, y).composed(series.atan)
    below = select(y.range.high < 0, -half_pi - from_y_axis, any_angle)
    above_or_below = select(y.range.low > 0, half_pi - from_y_axis, below)

    from_x_axis = _divide(y, x).composed(series.atan)
    on_the_right = select(x.range.low > 0, from_x_axis, any_angle)
    return tighter(on_the_right, above_or_below)


def _tan(x: TaylorModel) -> TaylorModel:
    return _divide(x.composed(series.sin), x.composed(series.cos))


def _acos(x: TaylorModel) -> TaylorModel:
    return x.constant(_HALF_PI) - x.composed(series.asin)


def _hyperbolic(sign: int, x: TaylorModel) -> TaylorModel:
    """Enclose (exp(x) + sign · exp(-x)) / 2."""
    rising = x.composed(series.exp) * x.constant(Ball(0.5))
    falling = (-x).composed(series.exp) * x.constant(Ball(sign / 2))
    return rising + falling


def _exprel(x: TaylorModel) -> TaylorModel:
    """Enclose (exp(x) - 1) / x. Its series serves near zero, and the quotient far from it."""
    by_series = x.composed(series.exprel)
    by_quotient = _divide(x.composed(series.exp) - x.constant(Ball(1.0)), x)
    return tighter(by_series, by_quotient)


def _exprel_slope(x: TaylorModel) -> TaylorModel:
    """Enclose exprel'(x) = (exp(x) - exprel(x)) / x, in the same two ways."""
    by_series = x.composed(series.exprel_slope)
    by_quotient = _divide(x.composed(series.exp) - _exprel(x), x)
    return tighter(by_series, by_quotient)


def _by_series(function: series.Series) -> Callable[[TaylorModel], TaylorModel]:
    return partial(TaylorModel.composed, series=function)


OPERATIONS: Operations = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": _divide,
    "power": _power,
    "exp": _by_series(series.exp),
    "log": _by_series(series.log),
    "sqrt": _by_series(series.sqrt),
    "sin": _by_series(series.sin),
    "cos": _by_series(series.cos),
    "tan": _tan,
    "sinh": partial(_hyperbolic, -1),
    "cosh": partial(_hyperbolic, 1),
    "tanh": _by_series(series.tanh),
    "asin": _by_series(series.asin),
    "acos": _acos,
    "atan": _by_series(series.atan),
    "atan2": _atan2,
    "erf": _by_series(series.erf),
    "exprel": _exprel,
    "exprel_slope": _exprel_slope,
    "abs": _absolute,
    "min": _minimum,
    "max": _maximum,
    "sign": partial(_staircase, np.sign),
    "floor": partial(_staircase, np.floor),
    "heaviside": partial(_staircase, NUMERIC["heaviside"]),
    "where": _where,
}


def program_models(
    program: Program, arguments: Sequence[TaylorModel], operations: Operations = OPERATIONS
) -> list[TaylorModel]:
    """Return a model of each of the program's outputs, from models of its variables."""

    def constant_model(value: float) -> TaylorModel:
        return arguments[0].constant(_rounded_constant(value))

    return program.run(arguments, operations, constant_model)
