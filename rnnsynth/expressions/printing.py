"""From a built expression back to text that a spec can hold."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any


def _number(value: Any, exact: bool) -> str:
    short = repr(value.p / value.q).removesuffix(".0")
    text = short if not exact or Fraction(short) == Fraction(value.p, value.q) else f"({value.p} / {value.q})"
    return f"({text})" if text[0] == "-" else text


def as_text(expression: Any, names: Mapping[Any, str], exact: bool = True) -> str:
    """`names` spells the symbols. Unless `exact`, numbers are rounded to floats."""

    def text(node: Any, tight: bool = False) -> str:
        if node.is_Symbol:
            return names[node]
        if node.is_Rational:
            return _number(node, exact)
        if node.is_Add or node.is_Mul:
            joined = (" + " if node.is_Add else " * ").join(text(each, node.is_Mul) for each in node.args)
            return f"({joined})" if tight else joined
        if node.is_Pow or node.step == "power":
            return f"pow({', '.join(map(text, node.args))})"
        if node.step == "exprel_slope":  # which a spec can only write in this way
            return "((exp({0}) - exprel({0})) / ({0}))".format(text(node.args[0]))
        if node.step == "unfolded":
            return text(node.args[0], tight)
        return f"{node.step}({', '.join(map(text, node.args))})"

    return text(expression)
