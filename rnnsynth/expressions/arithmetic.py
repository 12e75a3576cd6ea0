"""The numbers, sums and products of an expression, as SymPy values."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import sympy

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions import functions
from rnnsynth.expressions.rationals import FOLDING_NOISE, is_folded, tidy

MAX_FACTORS = 100
# A number beyond these is refused before it is read, since it would be written out in full as a fraction.
_MAX_CHARACTERS = 200
_MAX_EXPONENT = 400


def literal(text: str) -> sympy.Rational:
    """Return the exact value of a decimal number."""
    _, _, exponent = text.lower().partition("e")
    if len(text) > _MAX_CHARACTERS or abs(int(exponent or "0")) > _MAX_EXPONENT:
        raise InputError(f"the number {quote(text)} is out of range: numbers must lie between 1e-300 and 1e300.")
    fraction = Fraction(text)
    return tidy(sympy.Rational(fraction.numerator, fraction.denominator))


def sum_of(signs: str, values: Sequence[Any]) -> Any:
    """Return the sum, with a + or - for each value. Folded constants that cancel, as in sqrt(2)^2 - 2, give zero."""
    terms = [-value if sign == "-" else value for sign, value in zip(signs, values)]
    total = sympy.Add(*terms)
    if is_folded(total):
        first_constant, _ = terms[0].as_coeff_Add()
        if abs(total) < FOLDING_NOISE * abs(first_constant):
            return sympy.S.Zero
    return total


def product_of(operators: str, values: Sequence[Any], text: str) -> Any:
    """Return the product, with a * or / for each value. `text` is the whole expression, for messages."""
    if any(operator == "/" and value == 0 for operator, value in zip(operators, values)):
        raise InputError(f"division by zero in {quote(text)}. Check the parameters.")
    if sum(len(sympy.Mul.make_args(value)) for value in values) > MAX_FACTORS:
        raise InputError(f"a product has more than the limit of {MAX_FACTORS} factors in {quote(text)}.")

    factors = [1 / value if operator == "/" else value for operator, value in zip(operators, values)]
    coefficient, rest = sympy.Mul(*factors).as_coeff_Mul()
    return tidy(coefficient) * _without_zero_over_zero(rest)


def _as_reciprocal_of_expm1(factor: Any) -> tuple[Any, Any] | None:
    """Return h and u if the factor is 1 / (h exp(u) - h) with a constant h."""
    if not (factor.is_Pow and factor.exp == -1 and factor.base.is_Add):
        return None
    offset, term = factor.base.as_coeff_Add()
    height, exponential = term.as_coeff_Mul()
    if exponential.func is not functions.exp or offset != -height:
        return None
    return height, exponential.args[0]


def _constant_ratio(numerator: Any, denominator: Any) -> Any | None:
    """Return the constant r with numerator = r · denominator, if there is one. Any one term tells what r must be."""
    term, coefficient = next(iter(numerator.as_coefficients_dict().items()))
    denominator_coefficient = denominator.as_coefficients_dict().get(term)
    if not denominator_coefficient:
        return None
    ratio = coefficient / denominator_coefficient
    if ratio * denominator != numerator:
        return None
    return ratio


def _without_zero_over_zero(product: Any) -> Any:
    """Rewrite r u / (h exp(u) - h), the form of the Hodgkin-Huxley rates, as (r / h) / exprel(u).

    That is smooth at u = 0. Only the first such pair of factors is rewritten.
    """
    factors = list(sympy.Mul.make_args(product))
    for index, factor in enumerate(factors):
        match = _as_reciprocal_of_expm1(factor)
        if match is None:
            continue
        height, exponent = match

        for numerator_index, numerator in enumerate(factors):
            ratio = _constant_ratio(numerator, exponent)
            if ratio is not None:
                factors[index] = 1 / functions.exprel(exponent)
                factors[numerator_index] = ratio / height
                return sympy.Mul(*factors)
    return product
