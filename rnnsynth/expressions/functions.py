"""The functions that an expression may call, as SymPy functions with their derivatives.

They are our own classes, which SymPy never rewrites, and every constant is a rational number. So a user's text cannot
send SymPy into a long simplification.

`STEPS` holds the elementary functions, each of which is one step of a program. `FUNCTIONS` holds all that a user may
call by name, many of them composed of those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import mpmath
import sympy

from rnnsynth.errors import InputError
from rnnsynth.expressions.rationals import bit_length, fold, sign_of, tidy, whole_part

MAX_POWER = 1000
_MAX_POWER_BITS = 4000  # of a power of a constant that is taken exactly. A longer one is folded
# Past an argument of this size, an exponential is refused or flushed to zero anyway, and mpmath would take long.
_SATURATION = 10_000
HALF = sympy.Rational(1, 2)

# `derivative` is the partial one, so by t it would pass over a delayed state's own change in silence.
NEUTRAL = (
    "the derivative of a delayed value cannot be taken, and a neutral delay equation is not supported. "
    "Make that rate a state of its own, and delay this state."
)

STEPS: dict[str, Any] = {}  # the function for each step of a program, but for the four of arithmetic

# The functions that take rationals to rationals, and so are never rounded: the steps, and all that a user may call.
_EXACT_STEPS = frozenset({"abs", "sign", "floor", "heaviside", "min", "max", "where"})
EXACT_FUNCTIONS = _EXACT_STEPS | {"relu", "ceil", "mod", "regularize", "clip", "derivative"}


def _define(name: str, value: Callable[..., Any] | None, *derivatives: Callable[..., Any]) -> Any:
    """Return a new SymPy function, and enter it in `STEPS`.

    `value` evaluates it on constants. Without one it is never evaluated. There is a derivative for each argument.
    """

    def evaluate(cls: type, *arguments: Any) -> Any:
        """Return what SymPy should put in place of this call, or None to leave the call as it is."""
        if name == "where" and arguments[0].is_Rational:
            condition, then, otherwise = arguments
            return then if condition else otherwise
        if value is None or not all(argument.is_Rational for argument in arguments):
            return None
        if name in _EXACT_STEPS:
            return sympy.S.One * value(*arguments)  # the product makes a SymPy number of an int
        return fold(name, value, arguments)

    def fdiff(self: Any, argindex: int = 1) -> Any:
        """Return the derivative by one argument. SymPy counts them from 1."""
        return sympy.S.One * derivatives[argindex - 1](*self.args)

    members = {
        "nargs": len(derivatives),
        "eval": classmethod(evaluate),
        "fdiff": fdiff,
        "step": name,
        "arity": len(derivatives),
    }
    STEPS[name] = type(f"spec_{name}", (sympy.Function,), members)
    return STEPS[name]


def _saturating(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(max(min(x, _SATURATION), -_SATURATION))


def _zero(*_: Any) -> int:
    return 0


def _refuse_derivative(*_: Any) -> Any:
    raise InputError(NEUTRAL)


def _exprel_value(x: Any) -> Any:
    if x == 0:
        return 1
    return mpmath.expm1(x) / x


def _exprel_slope_value(x: Any) -> Any:
    return mpmath.hyp1f1(2, 3, x) / 2


# Each line gives a name, the value on constants, and the derivative by each argument.
exp: Any = _define("exp", _saturating(mpmath.exp), lambda x: exp(x))
log = _define("log", mpmath.log, lambda x: 1 / x)
sqrt: Any = _define("sqrt", mpmath.sqrt, lambda x: HALF / sqrt(x))
sin = _define("sin", mpmath.sin, lambda x: cos(x))
cos: Any = _define("cos", mpmath.cos, lambda x: -sin(x))
tan: Any = _define("tan", mpmath.tan, lambda x: 1 + tan(x) ** 2)
sinh = _define("sinh", _saturating(mpmath.sinh), lambda x: cosh(x))
cosh: Any = _define("cosh", _saturating(mpmath.cosh), lambda x: sinh(x))
tanh: Any = _define("tanh", mpmath.tanh, lambda x: 1 - tanh(x) ** 2)
asin = _define("asin", mpmath.asin, lambda x: 1 / sqrt(1 - x**2))
acos = _define("acos", mpmath.acos, lambda x: -1 / sqrt(1 - x**2))
atan = _define("atan", mpmath.atan, lambda x: 1 / (1 + x**2))
atan2 = _define("atan2", mpmath.atan2, lambda y, x: x / (x**2 + y**2), lambda y, x: -y / (x**2 + y**2))
erf = _define("erf", mpmath.erf, lambda x: 2 / sqrt(PI) * exp(-(x**2)))
exprel = _define("exprel", _exprel_value, lambda x: exprel_slope(x))  # (exp(x) - 1) / x
exprel_slope: Any = _define("exprel_slope", _exprel_slope_value, lambda x: (exp(x) - 2 * exprel_slope(x)) / x)
absolute = _define("abs", abs, lambda x: sign(x))
sign: Any = _define("sign", sign_of, _zero)
floor = _define("floor", whole_part, _zero)
heaviside = _define("heaviside", lambda x: int(x.p >= 0), _zero)
minimum = _define("min", min, lambda a, b: heaviside(b - a), lambda a, b: 1 - heaviside(b - a))
maximum = _define("max", max, lambda a, b: heaviside(a - b), lambda a, b: 1 - heaviside(a - b))
# where(c, a, b) is a if c is not zero, and else b. It needs no value, since a constant condition alone decides it.
where: Any = _define("where", None, _zero, lambda c, a, b: where(c, 1, 0), lambda c, a, b: where(c, 0, 1))
real_power: Any = _define(
    "power", mpmath.power, lambda a, b: b * power(a, b - 1), lambda a, b: real_power(a, b) * log(a)
)
unfolded = _define("unfolded", None, _zero)  # marks a constant that must not be folded, so that a proof encloses it
delay = _define("delay", None, _refuse_derivative, _zero)  # in no program: `systems/delays.py` takes it out first

PI: Any = 4 * atan(1)
CONSTANTS = {"pi": PI, "π": PI, "e": exp(1)}
UNFOLDED_CONSTANTS = {"pi": 4 * atan(unfolded(1)), "π": 4 * atan(unfolded(1)), "e": exp(unfolded(1))}


def _exponential(base: sympy.Rational, exponent: Any) -> Any:
    """Return a constant base to a varying power, as exp(exponent · log base)."""
    if base <= 0:
        raise InputError(f"{float(base):g} cannot be raised to a varying power. Use a positive base.")
    if base == CONSTANTS["e"]:
        return exp(exponent)
    return exp(exponent * log(base))


def _whole_power(base: Any, exponent: sympy.Integer) -> Any:
    """Return a whole power, which is exact unless it is a constant that would be very long."""
    if base.is_Rational:
        if base != 0 and bit_length(base) * abs(exponent.p) < _MAX_POWER_BITS:
            return tidy(base**exponent)
        return real_power(base, exponent)

    # SymPy multiplies the exponents of a power of a power.
    inner_exponents = [abs(factor.exp) for factor in sympy.Mul.make_args(base) if factor.is_Pow]
    if abs(exponent) * max(inner_exponents, default=1) > MAX_POWER:
        raise InputError(f"a power is above the limit of {MAX_POWER}. Check the exponent.")
    coefficient, rest = base.as_coeff_Mul()
    return power(coefficient, exponent) * rest**exponent


def power(base: Any, exponent: Any) -> Any:
    """Return base^exponent. Only a whole exponent makes one of SymPy's own powers."""
    if base == UNFOLDED_CONSTANTS["e"]:
        return exp(unfolded(exponent) if exponent.is_Rational else exponent)
    if base.is_Rational and not exponent.is_Rational:
        return _exponential(base, exponent)
    if exponent.is_Integer:
        return _whole_power(base, exponent)
    if exponent == HALF:
        return sqrt(base)
    return real_power(base, exponent)


def regularize(surface: Any, width: Any, below: Any, above: Any) -> Any:
    """Return the Sotomayor-Teixeira join: `below` for surface < -width, `above` past +width, and a cubic between."""
    if width.is_Rational and width <= 0:
        raise InputError(f"the width of regularize is {float(width):g}. It must be positive.")
    u = maximum(-1, minimum(1, surface / width))
    middle = (below + above) / 2
    return middle + (above - below) * (3 * u - u**3) / 4


def _reciprocal(x: Any) -> Any:
    return power(x, sympy.Integer(-1))


def _derivative(expression: Any, variable: Any) -> Any:
    if not variable.is_Symbol:
        raise InputError("the second argument of derivative must be a state, an input or t.")
    return expression.diff(variable)


def _asinh(x: Any) -> Any:
    return log(x + sqrt(x**2 + 1))


def _acosh(x: Any) -> Any:
    return log(x + sqrt(x**2 - 1))


def _atanh(x: Any) -> Any:
    return (log(1 + x) - log(1 - x)) / 2


class BuiltinFunction(NamedTuple):
    arity: int
    build: Callable[..., Any]  # from the expressions of its arguments


_NOT_CALLED_BY_NAME = ("power", "exprel_slope", "unfolded", "delay")  # a scope has a rule of its own for `delay`

FUNCTIONS: dict[str, BuiltinFunction] = {
    name: BuiltinFunction(step.arity, step) for name, step in STEPS.items() if name not in _NOT_CALLED_BY_NAME
}
FUNCTIONS |= {
    "pow": BuiltinFunction(2, power),
    "ln": BuiltinFunction(1, log),
    "log10": BuiltinFunction(1, lambda x: log(x) / log(10)),
    "log2": BuiltinFunction(1, lambda x: log(x) / log(2)),
    "arcsin": BuiltinFunction(1, asin),
    "arccos": BuiltinFunction(1, acos),
    "arctan": BuiltinFunction(1, atan),
    "asinh": BuiltinFunction(1, _asinh),
    "acosh": BuiltinFunction(1, _acosh),
    "atanh": BuiltinFunction(1, _atanh),
    "sech": BuiltinFunction(1, lambda x: 1 / cosh(x)),
    "erfc": BuiltinFunction(1, lambda x: 1 - erf(x)),
    "sigmoid": BuiltinFunction(1, lambda x: (1 + tanh(x / 2)) / 2),
    "relu": BuiltinFunction(1, lambda x: maximum(x, 0)),
    "ceil": BuiltinFunction(1, lambda x: -floor(-x)),
    "mod": BuiltinFunction(2, lambda x, period: x - period * floor(x * _reciprocal(period))),
    "regularize": BuiltinFunction(4, regularize),
    "clip": BuiltinFunction(3, lambda x, low, high: minimum(maximum(x, low), high)),
    "derivative": BuiltinFunction(2, _derivative),
    "sec": BuiltinFunction(1, lambda x: _reciprocal(cos(x))),
    "csc": BuiltinFunction(1, lambda x: _reciprocal(sin(x))),
    "cot": BuiltinFunction(1, lambda x: cos(x) * _reciprocal(sin(x))),
    "csch": BuiltinFunction(1, lambda x: _reciprocal(sinh(x))),
    "coth": BuiltinFunction(1, lambda x: _reciprocal(tanh(x))),
    "asec": BuiltinFunction(1, lambda x: acos(_reciprocal(x))),
    "acsc": BuiltinFunction(1, lambda x: asin(_reciprocal(x))),
    "acot": BuiltinFunction(1, lambda x: atan(_reciprocal(x))),
    "asech": BuiltinFunction(1, lambda x: _acosh(_reciprocal(x))),
    "acsch": BuiltinFunction(1, lambda x: _asinh(_reciprocal(x))),
    "acoth": BuiltinFunction(1, lambda x: _atanh(_reciprocal(x))),
}

# Each is 1 where it holds and 0 where it does not. heaviside(0) is 1.
COMPARISONS: dict[str, Callable[..., Any]] = {
    ">=": lambda a, b: heaviside(a - b),
    "<=": lambda a, b: heaviside(b - a),
    "<": lambda a, b: where(heaviside(a - b), 0, 1),
    ">": lambda a, b: where(heaviside(b - a), 0, 1),
    "==": lambda a, b: where(a - b, 0, 1),
    "!=": lambda a, b: where(a - b, 1, 0),
}
