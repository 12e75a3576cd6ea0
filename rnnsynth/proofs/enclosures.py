"""Taylor models of a field's program and of a network's hidden layer."""

import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.expressions.program import NUMERIC, Operations, Program
from rnnsynth.intervals import series
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import TaylorModel
from rnnsynth.meter import current

_HALF_PI = Ball(np.pi / 2, 2 * UNIT)
_OVERHANG = 1e-6  # of a piece's radius: how far rounding alone may take it past the edge of a function's domain

# The counted time of a layer's models on a typical processor: in all, for each monomial of a unit, and for each unit.
_SECONDS_PER_LAYER, _SECONDS_PER_POWER, _SECONDS_PER_SERIES = 3e-3, 4e-9, 2e-6


def rounded(value: float) -> Ball:
    """A constant of the equations, which was rounded once on its way to a float."""
    return Ball(value, up(UNIT * abs(value)) if value else 0.0)


def _divide(a: TaylorModel, b: TaylorModel) -> TaylorModel:
    return a * b.composed(series.reciprocal)


def _relu(x: TaylorModel) -> TaylorModel:
    """Across the kink, max(x, 0) lies between s·x and s·x + gap, for any slope s in [0, 1]."""
    low, high = x.range.low, x.range.high
    slope = np.clip(high / (high - low), 0, 1)
    gap = up(np.maximum(-slope * low, (1 - slope) * high))
    across = x * x.like(Ball(slope)) + x.like(Ball.between(0.0, gap))
    return x.chosen(low >= 0, x.like(Ball(0.0)).chosen(high <= 0, across))


def _stepwise(function: Callable[[np.ndarray], np.ndarray], x: TaylorModel) -> TaylorModel:
    """A rising function with whole values, which NumPy computes exactly."""
    low, high = function(x.range.low), function(x.range.high)
    return x.like(Ball(low, 0 * low)).chosen(low == high, x.like(Ball.between(low, high)))


def _where(condition: TaylorModel, then: TaylorModel, otherwise: TaylorModel) -> TaylorModel:
    either = otherwise + (then - otherwise) * then.like(Ball(0.5, 0.5))
    zero = ~condition.coefficients.any(axis=0) & (condition.remainder == 0)  # only a step gives an exact zero
    return then.chosen(_off_zero(condition), otherwise.chosen(zero, either))


def _power(base: TaylorModel, exponent: TaylorModel) -> TaylorModel:
    """exp(exponent · log base); or where the base comes near zero, at most the power of its largest size.

    A negative base has a real power only at whole exponents. A piece that reaches clearly below zero is enclosed only
    if its exponent is never whole, since the field is then undefined there.
    """
    bases, exponents = base.range, exponent.range
    smooth = (exponent * base.composed(series.log)).composed(series.exp)
    top = (exponents * Ball(bases.magnitude).monotone(np.log)).monotone(np.exp).high
    never_whole = np.floor(exponents.high) < exponents.low
    known = (exponents.low > 0) & (never_whole | (bases.low > -_OVERHANG * bases.radius))
    size = Ball.between(np.where(never_whole | (bases.low >= 0), 0.0, -top), np.where(known, top, np.inf))
    return smooth.chosen(bases.low > 0, base.like(size)).tighter(base.like(size))


def _atan2(y: TaylorModel, x: TaylorModel) -> TaylorModel:
    quarter, turned = y.like(_HALF_PI), _divide(x, y).composed(series.atan)
    any_angle = y.like(Ball(0.0, 3.15))
    off_axis = (quarter - turned).chosen(y.range.low > 0, (-quarter - turned).chosen(y.range.high < 0, any_angle))
    return _divide(y, x).composed(series.atan).chosen(x.range.low > 0, any_angle).tighter(off_axis)


def _hyperbolic(sign: int, x: TaylorModel) -> TaylorModel:
    return x.composed(series.exp) * x.like(Ball(0.5)) + (-x).composed(series.exp) * x.like(Ball(sign / 2))


def _exprel(x: TaylorModel) -> TaylorModel:
    return x.composed(series.exprel).tighter(_divide(x.composed(series.exp) - x.like(Ball(1.0)), x))


OPERATIONS: Operations = {
    name: partial(TaylorModel.composed, series=getattr(series, name))
    for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "asin", "atan", "erf")
} | {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": _divide,
    "power": _power,
    "tan": lambda x: _divide(x.composed(series.sin), x.composed(series.cos)),
    "sinh": partial(_hyperbolic, -1),
    "cosh": partial(_hyperbolic, 1),
    "acos": lambda x: x.like(_HALF_PI) - x.composed(series.asin),
    "atan2": _atan2,
    "exprel": _exprel,
    "exprel_slope": lambda x: x.composed(series.exprel_slope).tighter(_divide(x.composed(series.exp) - _exprel(x), x)),
    "abs": lambda x: _relu(x) + _relu(x) - x,
    "max": lambda a, b: a.chosen((a - b).range.low >= 0, b + _relu(a - b)),
    "min": lambda a, b: b.chosen((a - b).range.low >= 0, a - _relu(a - b)),
    "sign": partial(_stepwise, np.sign),
    "floor": partial(_stepwise, np.floor),
    "heaviside": partial(_stepwise, NUMERIC["heaviside"]),
    "where": _where,
}


def program_models(program: Program, arguments: Sequence[TaylorModel]) -> list[TaylorModel]:
    return program.run(arguments, OPERATIONS, lambda value: arguments[0].like(rounded(value)))


def _is_exact(model: TaylorModel, *_: TaylorModel) -> np.ndarray:
    return ~model.coefficients[1:].any(axis=0) & (model.remainder == 0)


def _inside(low: float, high: float) -> Callable[..., np.ndarray]:
    return lambda _, x: (x.range.low > low) & (x.range.high < high)


def _off_zero(x: TaylorModel) -> np.ndarray:
    return (x.range.low > 0) | (x.range.high < 0)


# (result, *arguments) -> on which pieces a step with a finite result is also defined and continuous.
_CONTINUOUS: dict[str, Callable[..., np.ndarray]] = {
    "sign": _is_exact,
    "floor": _is_exact,
    "heaviside": _is_exact,
    "sqrt": _inside(0, np.inf),
    "log": _inside(0, np.inf),
    "asin": _inside(-1, 1),
    "acos": _inside(-1, 1),
    "where": lambda _, condition, *__: _off_zero(condition) | _is_exact(condition),
    "atan2": lambda _, y, x: (x.range.low > 0) | _off_zero(y),
    "power": lambda _, base, __: base.range.low > -_OVERHANG * base.range.radius,
}


def is_continuous(program: Program, arguments: Sequence[TaylorModel], states: int | None = None) -> np.ndarray:
    """For each piece, whether every step of the program is proved bounded, and continuous in the first `states`
    arguments or in all.

    A bounded result is not enough: atan(tan(x)) is bounded, and jumps at the poles within it.
    """
    verdicts = [np.ones(len(arguments[0].remainder), dtype=bool)]

    moving = [index < (states or len(arguments)) for index in range(len(arguments))] + [False] * len(program.constants)
    for _, registers in program.steps:
        moving.append(any(moving[register] for register in registers))
    in_turn = iter(moving[len(moving) - len(program.steps) :])

    def checked(name: str, *operands: TaylorModel) -> TaylorModel:
        result = OPERATIONS[name](*operands)
        verdicts.append(np.isfinite(result.range.magnitude))
        if next(in_turn) and name in _CONTINUOUS:
            verdicts.append(_CONTINUOUS[name](result, *operands))
        return result

    operations = {name: partial(checked, name) for name in OPERATIONS}
    program.run(arguments, operations, lambda value: arguments[0].like(rounded(value)))
    return np.all(verdicts, axis=0)


def layer_models(
    A: np.ndarray, B: np.ndarray, theta: np.ndarray, sigma: Activation, x: Sequence[TaylorModel]
) -> list[TaylorModel]:
    """A σ(B x + θ) for the models `x` of the box's coordinates.

    A unit depends on one linear form c + w·u, so its Taylor coefficients are those of σ times the multinomials of w.
    Summing them over the units before taking any bound keeps the cancellation between large weights.
    """
    basis, order = x[0].basis, x[0].basis.order
    middle = np.column_stack([each.coefficients[0] for each in x])
    half = np.column_stack([each.coefficients[1 + index] for index, each in enumerate(x)])
    centre, slopes = middle @ B.T + theta, half.T[:, :, None] * B.T[:, None, :]
    slip = up((len(x) + 2) * UNIT * ((np.abs(middle) + half) @ np.abs(B).T + np.abs(theta)))  # rounding in c and w
    slip = up(slip + 6 * UNIT * np.abs(theta))  # θ relaxes to τ · bias, which is θ only to rounding
    reach = up(np.abs(slopes).sum(axis=0))
    at_centre, anywhere = sigma.series(Ball(centre), order), sigma.series(Ball(centre, up(reach + slip)), order + 1)
    error = sum(term.radius * reach**k for k, term in enumerate(at_centre))
    error = error + anywhere[-1].magnitude * reach ** (order + 1) + slip * anywhere[1].magnitude
    smooth = error <= anywhere[0].radius  # elsewhere the unit's plain range is tighter
    error, slopes, reach = np.where(smooth, error, anywhere[0].radius), slopes * smooth, reach * smooth
    terms = np.array([term.centre for term in at_centre])
    terms[0] = np.where(smooth, terms[0], anywhere[0].centre)
    size = sum(np.abs(term) * reach**k for k, term in enumerate(terms))

    powers = np.ones((len(basis.monomials), *centre.shape))
    current().add(_SECONDS_PER_LAYER + _SECONDS_PER_POWER * powers.size + _SECONDS_PER_SERIES * centre.size)
    for first, end in zip(basis.starts[1:-1], basis.starts[2:]):
        powers[first:end] = powers[basis.parents[first:end]] * slopes[basis.last[first:end]]
    coefficients = (powers * terms[basis.degrees]) @ A.T * basis.multinomials[:, None, None]
    roundings = (len(theta) + order + 6) * UNIT
    remainders = up((error + roundings * size) @ np.abs(A).T)
    return [TaylorModel(basis, coefficients[:, :, row], remainders[:, row]) for row in range(len(A))]
