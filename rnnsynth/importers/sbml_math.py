"""SBML's mathematics, as the text of a spec's expressions. A truth value is 1 or 0."""

import math
from collections.abc import Callable
from typing import Any

import libsbml

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.syntax import MAX_NESTING

RATE_OF = "the rate of"  # in place of the name of a function that stands for rateOf
_AVOGADRO = "6.02214179e23"  # as SBML fixes it
_SAME = "abs cos cosh cot coth csc csch exp floor ln sec sech sin sinh tan tanh"
_INVERSES = "cos cosh cot coth csc csch sec sech sin sinh tan tanh"
_CALLS = {f"FUNCTION_{name.upper()}": name for name in _SAME.split()} | {"FUNCTION_CEILING": "ceil"}
_CALLS |= {f"FUNCTION_ARC{name.upper()}": f"a{name}" for name in _INVERSES.split()}
_CONSTANTS = {
    "CONSTANT_E": "exp(1)",
    "CONSTANT_PI": "(4 * atan(1))",
    "CONSTANT_TRUE": "1",
    "CONSTANT_FALSE": "0",
    "NAME_AVOGADRO": _AVOGADRO,
}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
_FORMS = {  # with the number of their arguments
    "DIVIDE": (2, "({0} / {1})"),
    "POWER": (2, "({0}^{1})"),
    "FUNCTION_POWER": (2, "({0}^{1})"),
    "FUNCTION_ROOT": (2, "({1}^(1 / {0}))"),
    "FUNCTION_LOG": (2, "(ln({1}) / ln({0}))"),
    "FUNCTION_QUOTIENT": (2, "(sign({0} / {1}) * floor(abs({0} / {1})))"),
    "FUNCTION_REM": (2, "(sign({0}) * mod(abs({0}), abs({1})))"),
    "LOGICAL_NOT": (1, "where({0}, 0, 1)"),
    "LOGICAL_IMPLIES": (2, "where({0}, where({1}, 1, 0), 1)"),
}
_FOLDS = {  # from the right: the value with no argument, and how one more joins
    "LOGICAL_AND": ("1", "where({0}, {1}, 0)"),
    "LOGICAL_OR": ("0", "where({0}, 1, {1})"),
    "LOGICAL_XOR": ("0", "abs(where({0}, 1, 0) - {1})"),
}
_KINDS = {value: name[4:] for name, value in vars(libsbml).items() if name.startswith("AST_") and type(value) is int}


def refuse(feature: str, where: str = "") -> InputError:
    place = f" ({quote(where)})" if where else ""
    return InputError(f"rnnsynth does not support {feature}{place}. Keep ordinary differential equations only.")


def number(value: float, what: str) -> str:
    if not math.isfinite(value):
        raise InputError(f"{what} is {'not set' if math.isnan(value) else 'infinite'}. Give it a finite value.")
    return repr(value)


def _literal(node: Any, kind: str) -> str:
    if kind == "RATIONAL":
        return f"({node.getNumerator()} / {node.getDenominator()})"
    text = f"{node.getMantissa()!r}" if kind == "REAL_E" else number(node.getValue(), "a number in a formula")
    return f"({text} * 10^({node.getExponent()}))" if kind == "REAL_E" else f"({text})" if text[0] == "-" else text


def _combined(kind: str, parts: list[str]) -> str | None:
    """None if SBML has no such operator for that many arguments, or a spec has none."""
    if kind in ("PLUS", "TIMES"):
        return f"({(' + ' if kind == 'PLUS' else ' * ').join(parts) or int(kind == 'TIMES')})"
    if kind == "MINUS" and len(parts) in (1, 2):
        return f"({''.join(parts[:-1])} - {parts[-1]})"
    if kind in _CALLS or kind in ("FUNCTION_MIN", "FUNCTION_MAX"):
        return f"{_CALLS.get(kind, kind[-3:].lower())}({', '.join(parts if kind in _CALLS else [*parts, *parts[:1]])})"
    if kind.startswith("RELATIONAL_"):
        return f"({f' {_RELATIONS[kind[11:]]} '.join(parts)})" if len(parts) > 1 else "1"
    if kind in _FORMS and len(parts) == _FORMS[kind][0]:
        return _FORMS[kind][1].format(*parts)
    if kind in _FOLDS:
        text, form = _FOLDS[kind]
        for part in reversed(parts):
            text = form.format(part, text)
        return text
    if kind == "FUNCTION_PIECEWISE" and parts:  # without an `otherwise`, it is 0 where no piece applies
        text = parts[-1] if len(parts) % 2 else "0"
        for value, condition in reversed(list(zip(parts[::2], parts[1::2]))):
            text = f"where({condition}, {value}, {text})"
        return text
    return None


def _operands(node: Any) -> list[Any]:
    """libsbml nests a long sum or product in pairs, which would count as depth."""
    found, waiting = [], [node.getChild(index) for index in range(node.getNumChildren())]
    while waiting:
        child = waiting.pop(0)
        if child.getType() == node.getType() and _KINDS.get(node.getType()) in ("PLUS", "TIMES"):
            waiting[:0] = [child.getChild(index) for index in range(child.getNumChildren())]
        else:
            found.append(child)
    return found


def translate(node: Any, lookup: Callable[[str, str], str], depth: int = 0) -> str:
    """`lookup(kind, id)` gives the text for a `value`, a `rate`, a `function`, the `time` or a `delay`."""
    if node is None:
        raise InputError("a formula is missing. Give each rule and kinetic law its math.")
    if depth >= MAX_NESTING:
        raise InputError(f"a formula is nested deeper than the limit of {MAX_NESTING}. Flatten it.")
    kind = _KINDS.get(node.getType(), "")
    if node.isNumber():
        return _literal(node, kind)
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if kind in ("NAME", "NAME_TIME"):
        return lookup("value" if kind == "NAME" else "time", node.getName())
    if kind == "FUNCTION" and lookup("function", node.getName()) == RATE_OF:
        kind = "FUNCTION_RATE_OF"
    if kind == "FUNCTION_RATE_OF" and node.getNumChildren() == 1 and node.getChild(0).isName():
        return lookup("rate", node.getChild(0).getName())
    parts = [translate(child, lookup, depth + 1) for child in _operands(node)]
    if kind == "FUNCTION_DELAY" and len(parts) == 2:
        return f"{lookup('delay', '')}({', '.join(parts)})"
    if kind == "FUNCTION":
        return lookup("function", node.getName()) + (f"({', '.join(parts)})" if parts else "")
    if (text := _combined(kind, parts)) is None:
        raise refuse(f"the operator {node.getName() or kind.lower()} with {len(parts)} argument(s)")
    return text
