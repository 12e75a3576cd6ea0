"""SymPy's objects as the text of a spec, which then goes through the same parser as any other."""

from collections.abc import Mapping
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.functions import FUNCTIONS

_RENAMED = {"Abs": "abs", "Max": "max", "Min": "min", "ceiling": "ceil", "Mod": "mod"}
_RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin", "coth": "tanh", "csch": "sinh"}


def _unsupported(expression: Any) -> InputError:
    return InputError(
        f"SymPy's {type(expression).__name__} in {quote(expression)} is not supported. Write it with real numbers and "
        "the functions of docs/reference/spec.md, such as heaviside."
    )


def _is_function_of_time(expression: Any) -> bool:
    """Return whether it is like x(t), which stands for the state x."""
    return isinstance(expression, AppliedUndef) and len(expression.args) == 1 and expression.args[0].is_Symbol


def _constant_text(expression: Any) -> str | None:
    """Return the text of a number, or None for anything else."""
    if expression.is_Rational:
        return f"({expression.p}/{expression.q})"
    if expression.is_Float:
        return f"({float(expression)!r})"

    # These are written by their values, since a user's own symbol may be called e or pi.
    if expression == sympy.pi:
        return "(4*atan(1))"
    if expression == sympy.E:
        return "exp(1)"
    return None


def _operation_text(expression: Any, operands: list[str]) -> str:
    """Return the text of an operator or a function, given the texts of its operands."""
    if expression.is_Add:
        return f"({'+'.join(operands)})"
    if expression.is_Mul:
        return f"({'*'.join(operands)})"
    if expression.is_Pow:
        return f"({'^'.join(operands)})"

    name = type(expression).__name__
    if name == "Heaviside":  # whose second operand is its value at 0
        return f"where({operands[0]}, heaviside({operands[0]}), {operands[1]})"
    if name in _RECIPROCALS:
        return f"(1/{_RECIPROCALS[name]}({operands[0]}))"

    function = _RENAMED.get(name, name)
    if function not in FUNCTIONS:
        raise _unsupported(expression)
    return f"{function}({', '.join(operands)})"


def _text(expression: Any) -> str:
    """Return a SymPy expression as text in a spec's grammar."""
    name = type(expression).__name__
    if expression.is_Symbol:
        return expression.name
    if _is_function_of_time(expression):
        return name
    if isinstance(expression, sympy.Derivative) and expression.derivative_count == 1:
        return f"{_text(expression.expr)}'"

    constant = _constant_text(expression)
    if constant is not None:
        return constant

    if name == "Piecewise":  # or the message would name one of its parts, which users do not know
        raise _unsupported(expression)
    operands = list(map(_text, expression.args))
    return _operation_text(expression, operands)


def without_sympy(value: Any) -> Any:
    """Return the value with every SymPy object in it, key or not, as text."""
    if isinstance(value, Mapping):
        return {without_sympy(key): without_sympy(item) for key, item in value.items()}

    is_named_tuple = isinstance(value, list | tuple) and hasattr(value, "_asdict")  # whose names must be kept
    if isinstance(value, list | tuple | sympy.MatrixBase) and not is_named_tuple:
        return [without_sympy(item) for item in list(value)]

    if isinstance(value, sympy.Basic):
        return _text(value)
    return value
