"""From a built expression back to text that a spec can hold."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any


def _number_as_text(number: Any, exact: bool) -> str:
    """Return the nearest float's shortest decimal, or a quotient if it must be `exact` and that decimal is not."""
    decimal = repr(number.p / number.q).removesuffix(".0")
    if exact and Fraction(decimal) != Fraction(number.p, number.q):
        return f"({number.p} / {number.q})"
    if decimal.startswith("-"):
        return f"({decimal})"
    return decimal


def as_text(expression: Any, names: Mapping[Any, str], exact: bool = True) -> str:
    """Return the expression's text, with `names` for the symbols. Unless `exact`, numbers are rounded to floats."""

    def text_of(node: Any, is_factor: bool = False) -> str:
        if node.is_Symbol:
            return names[node]
        if node.is_Rational:
            return _number_as_text(node, exact)

        if node.is_Add or node.is_Mul:
            operator = " + " if node.is_Add else " * "
            joined = operator.join([text_of(operand, is_factor=node.is_Mul) for operand in node.args])
            return f"({joined})" if is_factor else joined

        if node.is_Pow or node.step == "power":
            base, exponent = node.args
            return f"pow({text_of(base)}, {text_of(exponent)})"
        if node.step == "exprel_slope":  # which a spec can only write in this way
            x = text_of(node.args[0])
            return f"((exp({x}) - exprel({x})) / ({x}))"
        if node.step == "unfolded":
            return text_of(node.args[0], is_factor)
        return f"{node.step}({', '.join(map(text_of, node.args))})"

    return text_of(expression)
