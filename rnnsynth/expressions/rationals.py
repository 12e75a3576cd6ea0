"""The constants of expressions, all of which are rational numbers, so that 0.1 means one tenth.

Arithmetic on them is exact. A function of constants, such as sqrt(2), is *folded*: it is replaced by a rational that is
far closer to it than a float could be.
"""

from collections.abc import Callable
from typing import Any

import mpmath
import sympy

from rnnsynth.errors import InputError

_FOLDING_DIGITS = 40
# A result that is below this share of the folded values that went into it is their rounding error, and so is zero.
FOLDING_NOISE = sympy.Rational(1, 10**35)
# Exact arithmetic can double a rational's length at each step. One with this many bits is rounded to this many digits.
_LONGEST_BITS = 20_000
_ROUNDED_DIGITS = 1500


def _as_rational(value: Any, description: str) -> sympy.Rational:
    """Return an mpmath number as a rational. Refuse it if it is not real, or is beyond the range of a float."""
    if not isinstance(value, mpmath.mpf | int) or not mpmath.isfinite(value):
        raise InputError(f"{description} is not a real number. Check the values.")
    if abs(value) > 1e300:
        raise InputError(f"{description} is too large: numbers must stay below 1e300.")
    if abs(value) < mpmath.mpf(10) ** -_ROUNDED_DIGITS:
        return sympy.Integer(0)
    numerator, denominator = mpmath.libmp.to_rational(mpmath.mpf(value)._mpf_)
    return sympy.Rational(int(numerator), int(denominator))


def bit_length(number: sympy.Rational) -> int:
    """Return the length of the numerator or of the denominator, whichever is longer."""
    return max(number.p.bit_length(), number.q.bit_length())


def sign_of(number: sympy.Rational) -> int:
    return (number.p > 0) - (number.p < 0)


def is_folded(number: Any) -> bool:
    """Return whether an expression is a constant that has been through `fold`.

    That leaves a long binary fraction, where a user writes decimal ones.
    """
    return bool(number.is_Rational and number.q % 2**100 == 0 and number.q % 5**100 != 0)


def fold(name: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> sympy.Rational:
    """Return an mpmath function's value at rational arguments. sin(pi) and the like come out as the zero they are."""
    with mpmath.workdps(_FOLDING_DIGITS):
        values = [mpmath.mpf(argument.p) / argument.q for argument in arguments]
        description = f"{name}({', '.join(mpmath.nstr(value, 6) for value in values)})"
        try:
            result = _as_rational(function(*values), description)
        except (ZeroDivisionError, OverflowError):
            raise InputError(f"{description} is not a finite number. Check the values.") from None

    may_miss_a_zero = name in ("sin", "cos", "tan", "log") and is_folded(arguments[0])
    if may_miss_a_zero and abs(result) < FOLDING_NOISE * abs(arguments[0]):
        return sympy.S.Zero
    return result


def tidy(number: sympy.Rational) -> sympy.Rational:
    """Return the rational, rounded if it is very long. Refuse it if it is beyond the range of a float."""
    if bit_length(number) < _LONGEST_BITS and abs(number.p) <= 10**300 * number.q:
        return number
    with mpmath.workdps(_ROUNDED_DIGITS):
        value = mpmath.mpf(number.p) / number.q
        return _as_rational(value, f"the constant {mpmath.nstr(value, 6)}")


def whole_part(x: sympy.Rational) -> int:
    """Return the floor of x. A folded value that is whole but for its rounding, such as sqrt(2)^2, counts as whole."""
    nearest = (2 * x.p + x.q) // (2 * x.q)
    if is_folded(x) and abs(x - nearest) < FOLDING_NOISE * abs(nearest):
        return nearest
    return x.p // x.q
