"""SymPy's objects as the text of a spec, which then goes through the same parser as any other."""

from collections.abc import Mapping
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.functions import FUNCTIONS

_RENAMED = {"Abs": "abs", "Max": "max", "Min": "min", "ceiling": "ceil", "Mod": "mod"}
_RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin", "coth": "tanh", "csch": "sinh"}


def _text(expression: Any) -> str:
    name = type(expression).__name__
    if expression.is_Symbol:
        return expression.name
    if isinstance(expression, AppliedUndef) and len(expression.args) == 1 and expression.args[0].is_Symbol:
        return name  # x(t)
    if isinstance(expression, sympy.Derivative) and expression.derivative_count == 1:
        return f"{_text(expression.expr)}'"
    if expression.is_Rational or expression.is_Float:
        return f"({expression.p}/{expression.q})" if expression.is_Rational else f"({float(expression)!r})"
    if expression in (sympy.pi, sympy.E):  # by value, since a user's own symbol may be called e
        return "(4*atan(1))" if expression == sympy.pi else "exp(1)"
    parts = list(map(_text, expression.args)) if name != "Piecewise" else []
    if expression.is_Add or expression.is_Mul or expression.is_Pow:
        return f"({('+' if expression.is_Add else '*' if expression.is_Mul else '^').join(parts)})"
    if name == "Heaviside":
        return f"where({parts[0]}, heaviside({parts[0]}), {parts[1]})"
    if name in _RECIPROCALS:
        return f"(1/{_RECIPROCALS[name]}({parts[0]}))"
    if _RENAMED.get(name, name) in FUNCTIONS:
        return f"{_RENAMED.get(name, name)}({', '.join(parts)})"
    raise InputError(
        f"SymPy's {name} in {quote(expression)} is not supported. Write it with real numbers and the functions of "
        "docs/reference/spec.md, such as heaviside."
    )


def without_sympy(value: Any) -> Any:
    """The value with every SymPy object in it, key or not, as text."""
    if isinstance(value, Mapping):
        return {without_sympy(key): without_sympy(item) for key, item in value.items()}
    if isinstance(value, list | tuple | sympy.MatrixBase) and not hasattr(value, "_asdict"):
        return [without_sympy(item) for item in list(value)]
    return _text(value) if isinstance(value, sympy.Basic) else value
