"""The functions that an expression may call, as SymPy functions with their derivatives.

They are our own classes, which SymPy never rewrites, and every constant is a rational number. So a user's text cannot
send SymPy into a long simplification, and 0.1 means one tenth.
"""

from collections.abc import Callable
from typing import Any

import mpmath
import sympy

from rnnsynth.errors import InputError

MAX_POWER = 1000
_DIGITS = 40
NOISE = sympy.Rational(1, 10**35)  # of the values that went in: a folded result this near to zero is zero
_MAX_BITS = 4000  # of an exact power
_LONGEST, _LONGEST_DIGITS = 20_000, 1500  # bits beyond which a rational is rounded, and to how many digits
HALF = sympy.Rational(1, 2)
STEPS: dict[str, Any] = {}  # the function for each step of a program, but for the four of arithmetic


def constant(value: Any, what: str) -> sympy.Rational:
    """An mpmath number as a rational, far finer than a float."""
    if not isinstance(value, mpmath.mpf | int) or not mpmath.isfinite(value):
        raise InputError(f"{what} is not a real number. Check the values.")
    if abs(value) > 1e300:
        raise InputError(f"{what} is too large: numbers must stay below 1e300.")
    if abs(value) < mpmath.mpf(10) ** -_LONGEST_DIGITS:
        return sympy.Integer(0)
    return sympy.Rational(*map(int, mpmath.libmp.to_rational(mpmath.mpf(value)._mpf_)))


def is_rounded(number: Any) -> bool:
    """Whether a constant has been through `_fold`, which leaves a binary fraction where a user writes decimal ones."""
    return bool(number.is_Rational and number.q % 2**100 == 0 and number.q % 5**100)


def _fold(name: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> sympy.Rational:
    """A function of constants, in 40 digits. sin(pi) and the like come out as the zero that they are."""
    with mpmath.workdps(_DIGITS):
        values = [mpmath.mpf(argument.p) / argument.q for argument in arguments]
        what = f"{name}({', '.join(mpmath.nstr(value, 6) for value in values)})"
        try:
            result = constant(function(*values), what)
        except (ZeroDivisionError, OverflowError):
            raise InputError(f"{what} is not a finite number. Check the values.") from None
    at_a_zero = name in ("sin", "cos", "tan", "log") and is_rounded(arguments[0])
    return sympy.S.Zero if at_a_zero and abs(result) < NOISE * abs(arguments[0]) else result


def tidy(number: sympy.Rational) -> sympy.Rational:
    """Keep a rational short and within the range of a float."""
    if max(number.p.bit_length(), number.q.bit_length()) < _LONGEST and abs(number.p) <= 10**300 * number.q:
        return number
    with mpmath.workdps(_LONGEST_DIGITS):
        value = mpmath.mpf(number.p) / number.q
        return constant(value, f"the constant {mpmath.nstr(value, 6)}")


def _whole_part(x: sympy.Rational) -> int:
    """Rounding must not push sqrt(2)^2 below 2."""
    nearest = (2 * x.p + x.q) // (2 * x.q)
    return nearest if is_rounded(x) and abs(x - nearest) < NOISE * abs(nearest) else x.p // x.q


# Those that take rationals to rationals, and so are never rounded.
_EXACT: dict[str, Callable[..., Any]] = {
    "abs": abs,
    "sign": lambda x: (x.p > 0) - (x.p < 0),
    "floor": _whole_part,
    "heaviside": lambda x: int(x.p >= 0),
    "min": min,
    "max": max,
    "where": lambda condition, then, otherwise: then if condition else otherwise,
}
EXACT_FUNCTIONS = frozenset({*_EXACT, "relu", "ceil", "mod", "regularize", "clip", "derivative"})


def _define(name: str, value: Callable[..., Any] | None, *slopes: Callable[..., Any]) -> Any:
    def evaluate(cls: type, *arguments: Any) -> Any:
        if name == "where" and arguments[0].is_Rational:
            return arguments[1 if arguments[0] else 2]
        if value is None or not all(argument.is_Rational for argument in arguments):
            return None
        return sympy.S.One * value(*arguments) if name in _EXACT else _fold(name, value, arguments)

    def fdiff(self: Any, argindex: int = 1) -> Any:
        return sympy.S.One * slopes[argindex - 1](*self.args)

    members = {"nargs": len(slopes), "eval": classmethod(evaluate), "fdiff": fdiff, "step": name, "arity": len(slopes)}
    STEPS[name] = type(f"spec_{name}", (sympy.Function,), members)
    return STEPS[name]


def _saturating(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    # Past 1e4 the result is refused or flushed to zero anyway, and mpmath would take long to find it.
    return lambda x: function(max(min(x, 10_000), -10_000))


def _flat(*_: Any) -> int:
    return 0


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
exprel = _define("exprel", lambda x: mpmath.expm1(x) / x if x else 1, lambda x: exprel_slope(x))
exprel_slope: Any = _define(
    "exprel_slope", lambda x: mpmath.hyp1f1(2, 3, x) / 2, lambda x: (exp(x) - 2 * exprel_slope(x)) / x
)
absolute = _define("abs", abs, lambda x: sign(x))
sign: Any = _define("sign", _EXACT["sign"], _flat)
floor = _define("floor", _whole_part, _flat)
heaviside = _define("heaviside", _EXACT["heaviside"], _flat)
minimum = _define("min", min, lambda a, b: heaviside(b - a), lambda a, b: 1 - heaviside(b - a))
maximum = _define("max", max, lambda a, b: heaviside(a - b), lambda a, b: 1 - heaviside(a - b))
where: Any = _define("where", _EXACT["where"], _flat, lambda c, a, b: where(c, 1, 0), lambda c, a, b: where(c, 0, 1))
real_power: Any = _define(
    "power", mpmath.power, lambda a, b: b * power(a, b - 1), lambda a, b: real_power(a, b) * log(a)
)
unfolded = _define("unfolded", None, _flat)  # a constant that must not be folded, so that a proof encloses it


# `derivative` is the partial one, so by t it would pass over a delayed state's own change in silence.
NEUTRAL = (
    "the derivative of a delayed value cannot be taken, and a neutral delay equation is not supported. "
    "Make that rate a state of its own, and delay this state."
)


def _no_slope(*_: Any) -> Any:
    raise InputError(NEUTRAL)


delay = _define("delay", None, _no_slope, _flat)  # no program holds it: `systems/delays.py` takes it out first

PI: Any = 4 * atan(1)
CONSTANTS = {"pi": PI, "π": PI, "e": exp(1)}
UNFOLDED_CONSTANTS = {"pi": 4 * atan(unfolded(1)), "π": 4 * atan(unfolded(1)), "e": exp(unfolded(1))}


def power(base: Any, exponent: Any) -> Any:
    if base == UNFOLDED_CONSTANTS["e"]:
        return exp(unfolded(exponent) if exponent.is_Rational else exponent)
    if base.is_Rational and not exponent.is_Rational:
        if base <= 0:
            raise InputError(f"{float(base):g} cannot be raised to a varying power. Use a positive base.")
        return exp(exponent if base == CONSTANTS["e"] else exponent * log(base))
    if not exponent.is_Integer:
        return sqrt(base) if exponent == HALF else real_power(base, exponent)
    if base.is_Rational:
        bits = max(base.p.bit_length(), base.q.bit_length()) * abs(exponent.p)
        return tidy(base**exponent) if base != 0 and bits < _MAX_BITS else real_power(base, exponent)
    inner = max((abs(factor.exp) for factor in sympy.Mul.make_args(base) if factor.is_Pow), default=1)
    if abs(exponent) * inner > MAX_POWER:
        raise InputError(f"a power is above the limit of {MAX_POWER}. Check the exponent.")
    coefficient, rest = base.as_coeff_Mul()
    return power(coefficient, exponent) * rest**exponent


def regularize(surface: Any, width: Any, below: Any, above: Any) -> Any:
    """The Sotomayor-Teixeira join: `below` for surface < -width, `above` for surface > width, a cubic between."""
    if width.is_Rational and width <= 0:
        raise InputError(f"the width of regularize is {float(width):g}. It must be positive.")
    u = maximum(-1, minimum(1, surface / width))
    return (below + above) / 2 + (above - below) * (3 * u - u**3) / 4


def _reciprocal(x: Any) -> Any:
    return power(x, sympy.Integer(-1))


def _derivative(expression: Any, variable: Any) -> Any:
    if not variable.is_Symbol:
        raise InputError("the second argument of derivative must be a state, an input or t.")
    return expression.diff(variable)


# name -> (number of arguments, builder)
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    name: (function.arity, function)
    for name, function in STEPS.items()
    if name not in ("power", "exprel_slope", "unfolded", "delay")
} | {
    "pow": (2, power),
    "ln": (1, log),
    "log10": (1, lambda x: log(x) / log(10)),
    "log2": (1, lambda x: log(x) / log(2)),
    "arcsin": (1, asin),
    "arccos": (1, acos),
    "arctan": (1, atan),
    "asinh": (1, lambda x: log(x + sqrt(x**2 + 1))),
    "acosh": (1, lambda x: log(x + sqrt(x**2 - 1))),
    "atanh": (1, lambda x: (log(1 + x) - log(1 - x)) / 2),
    "sech": (1, lambda x: 1 / cosh(x)),
    "erfc": (1, lambda x: 1 - erf(x)),
    "sigmoid": (1, lambda x: (1 + tanh(x / 2)) / 2),
    "relu": (1, lambda x: maximum(x, 0)),
    "ceil": (1, lambda x: -floor(-x)),
    "mod": (2, lambda x, period: x - period * floor(x * _reciprocal(period))),
    "regularize": (4, regularize),
    "clip": (3, lambda x, low, high: minimum(maximum(x, low), high)),
    "derivative": (2, _derivative),
    "sec": (1, lambda x: _reciprocal(cos(x))),
    "csc": (1, lambda x: _reciprocal(sin(x))),
    "cot": (1, lambda x: cos(x) * _reciprocal(sin(x))),
    "csch": (1, lambda x: _reciprocal(sinh(x))),
    "coth": (1, lambda x: _reciprocal(tanh(x))),
}
FUNCTIONS |= {
    f"a{name}": (1, lambda x, inverse=FUNCTIONS[f"a{other}"][1]: inverse(_reciprocal(x)))
    for name, other in {
        "sec": "cos",
        "csc": "sin",
        "cot": "tan",
        "sech": "cosh",
        "csch": "sinh",
        "coth": "tanh",
    }.items()
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    ">=": lambda a, b: heaviside(a - b),
    "<=": lambda a, b: heaviside(b - a),
    "<": lambda a, b: where(heaviside(a - b), 0, 1),
    ">": lambda a, b: where(heaviside(b - a), 0, 1),
    "==": lambda a, b: where(a - b, 0, 1),
    "!=": lambda a, b: where(a - b, 1, 0),
}
