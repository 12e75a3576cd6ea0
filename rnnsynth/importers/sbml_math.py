"""SBML's mathematics, as the text of a spec's expressions.

A truth value is 1 or 0, and where(c, a, b) is a if c is not zero, and else b. A node's kind is the name of its type
in libsbml, without the leading AST_.
"""

import math
from typing import Any, NamedTuple, Protocol

import libsbml

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.syntax import MAX_NESTING


class FormulaNames(Protocol):
    """Gives the text for whatever in a formula depends on the rest of the model."""

    def time(self) -> str: ...

    def value(self, key: str) -> str: ...

    def rate(self, key: str) -> str: ...

    def delay_function(self) -> str: ...

    def function(self, key: str) -> str: ...

    def stands_for_rate_of(self, key: str) -> bool:
        """Return whether that function of the model only stands in for SBML's rateOf."""


class _FixedOperator(NamedTuple):
    """An operator with a fixed number of operands."""

    operand_count: int
    template: str


class _LogicalOperator(NamedTuple):
    """An operator with any number of operands, which are joined from the right."""

    without_operands: str
    template: str  # of one more operand {0}, and the result {1} of those to its right


_KINDS = {
    code: name.removeprefix("AST_")
    for name, code in vars(libsbml).items()
    if name.startswith("AST_") and type(code) is int
}
_CONSTANTS = {
    "CONSTANT_E": "exp(1)",
    "CONSTANT_PI": "(4 * atan(1))",
    "CONSTANT_TRUE": "1",
    "CONSTANT_FALSE": "0",
    "NAME_AVOGADRO": "6.02214179e23",  # as SBML fixes it
}
_TRIGONOMETRIC = ("cos", "cosh", "cot", "coth", "csc", "csch", "sec", "sech", "sin", "sinh", "tan", "tanh")
_FUNCTIONS = {
    "FUNCTION_ABS": "abs",
    "FUNCTION_CEILING": "ceil",
    "FUNCTION_EXP": "exp",
    "FUNCTION_FLOOR": "floor",
    "FUNCTION_LN": "ln",
    **{f"FUNCTION_{name.upper()}": name for name in _TRIGONOMETRIC},
    **{f"FUNCTION_ARC{name.upper()}": f"a{name}" for name in _TRIGONOMETRIC},
}
_EXTREMES = {"FUNCTION_MIN": "min", "FUNCTION_MAX": "max"}
_RELATIONS = {
    "RELATIONAL_EQ": "==",
    "RELATIONAL_NEQ": "!=",
    "RELATIONAL_LT": "<",
    "RELATIONAL_LEQ": "<=",
    "RELATIONAL_GT": ">",
    "RELATIONAL_GEQ": ">=",
}
_FIXED_OPERATORS = {
    "DIVIDE": _FixedOperator(2, "({0} / {1})"),
    "POWER": _FixedOperator(2, "({0}^{1})"),
    "FUNCTION_POWER": _FixedOperator(2, "({0}^{1})"),
    "FUNCTION_ROOT": _FixedOperator(2, "({1}^(1 / {0}))"),  # the degree comes first
    "FUNCTION_LOG": _FixedOperator(2, "(ln({1}) / ln({0}))"),  # the base comes first
    "FUNCTION_QUOTIENT": _FixedOperator(2, "(sign({0} / {1}) * floor(abs({0} / {1})))"),  # rounded towards zero
    "FUNCTION_REM": _FixedOperator(2, "(sign({0}) * mod(abs({0}), abs({1})))"),  # with the sign of the dividend
    "LOGICAL_NOT": _FixedOperator(1, "where({0}, 0, 1)"),
    "LOGICAL_IMPLIES": _FixedOperator(2, "where({0}, where({1}, 1, 0), 1)"),
}
_LOGICAL_OPERATORS = {
    "LOGICAL_AND": _LogicalOperator("1", "where({0}, {1}, 0)"),
    "LOGICAL_OR": _LogicalOperator("0", "where({0}, 1, {1})"),
    "LOGICAL_XOR": _LogicalOperator("0", "abs(where({0}, 1, 0) - {1})"),
}


def unsupported(feature: str, where: str = "") -> InputError:
    """Return the error for a feature of SBML that cannot be translated. `where` is the id that has it."""
    place = f" ({quote(where)})" if where else ""
    return InputError(f"rnnsynth does not support {feature}{place}. Keep ordinary differential equations only.")


def number_text(value: float, what: str) -> str:
    """Return the number with all its digits. NaN stands for a value that is not set, and `what` names it."""
    if math.isnan(value):
        raise InputError(f"{what} is not set. Give it a finite value.")
    if math.isinf(value):
        raise InputError(f"{what} is infinite. Give it a finite value.")
    return repr(value)


def children_of(node: Any) -> list[Any]:
    return [node.getChild(index) for index in range(node.getNumChildren())]


def _literal_text(node: Any, kind: str) -> str:
    if kind == "RATIONAL":
        return f"({node.getNumerator()} / {node.getDenominator()})"
    if kind == "REAL_E":
        return f"({node.getMantissa()!r} * 10^({node.getExponent()}))"
    text = number_text(node.getValue(), "a number in a formula")
    return f"({text})" if text.startswith("-") else text


def _logical_text(operator: _LogicalOperator, operands: list[str]) -> str:
    text = operator.without_operands
    for operand in reversed(operands):
        text = operator.template.format(operand, text)
    return text


def _piecewise_text(operands: list[str]) -> str:
    """Return the text for (value, condition, value, condition, ..., otherwise), in which the first true piece counts.

    Without an `otherwise`, it is 0 where no piece applies.
    """
    has_otherwise = len(operands) % 2 == 1
    text = operands[-1] if has_otherwise else "0"
    pieces = list(zip(operands[::2], operands[1::2]))
    for value, condition in reversed(pieces):
        text = f"where({condition}, {value}, {text})"
    return text


def _operator_text(kind: str, operands: list[str]) -> str | None:
    """Return the operator applied to these texts, or None if SBML or a spec has none such for that many operands."""
    count = len(operands)
    if kind == "PLUS":
        return f"({' + '.join(operands) or 0})"
    if kind == "TIMES":
        return f"({' * '.join(operands) or 1})"
    if kind == "MINUS" and count == 1:
        return f"( - {operands[0]})"
    if kind == "MINUS" and count == 2:
        return f"({operands[0]} - {operands[1]})"

    if kind in _FUNCTIONS:
        return f"{_FUNCTIONS[kind]}({', '.join(operands)})"
    if kind in _EXTREMES:
        at_least_two = [*operands, *operands[:1]]  # SBML allows a single operand, and a spec does not
        return f"{_EXTREMES[kind]}({', '.join(at_least_two)})"

    if kind in _RELATIONS:
        if count < 2:
            return "1"
        chain = f" {_RELATIONS[kind]} ".join(operands)
        return f"({chain})"

    if kind in _FIXED_OPERATORS and count == _FIXED_OPERATORS[kind].operand_count:
        return _FIXED_OPERATORS[kind].template.format(*operands)
    if kind in _LOGICAL_OPERATORS:
        return _logical_text(_LOGICAL_OPERATORS[kind], operands)
    if kind == "FUNCTION_PIECEWISE" and operands:
        return _piecewise_text(operands)
    return None


def _operands_of(node: Any) -> list[Any]:
    """Return the node's operands in order, with nested sums as one sum and nested products as one product.

    libsbml nests a long sum or product in pairs, which would count as depth.
    """
    if _KINDS.get(node.getType()) not in ("PLUS", "TIMES"):
        return children_of(node)

    operands = []
    waiting = children_of(node)
    while waiting:
        child = waiting.pop(0)
        if child.getType() == node.getType():
            waiting[:0] = children_of(child)
        else:
            operands.append(child)
    return operands


def translate(node: Any, names: FormulaNames, depth: int = 0) -> str:
    """Return a libsbml formula as the text of a spec's expression."""
    if node is None:
        raise InputError("a formula is missing. Give each rule and kinetic law its math.")
    if depth >= MAX_NESTING:
        raise InputError(f"a formula is nested deeper than the limit of {MAX_NESTING}. Flatten it.")

    kind = _KINDS.get(node.getType(), "")
    if node.isNumber():
        return _literal_text(node, kind)
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if kind == "NAME":
        return names.value(node.getName())
    if kind == "NAME_TIME":
        return names.time()

    if kind == "FUNCTION" and names.stands_for_rate_of(node.getName()):
        kind = "FUNCTION_RATE_OF"
    if kind == "FUNCTION_RATE_OF" and node.getNumChildren() == 1 and node.getChild(0).isName():
        return names.rate(node.getChild(0).getName())

    if kind == "FUNCTION":
        function = names.function(node.getName())
        arguments = [translate(child, names, depth + 1) for child in children_of(node)]
        return f"{function}({', '.join(arguments)})" if arguments else function

    operands = [translate(child, names, depth + 1) for child in _operands_of(node)]
    if kind == "FUNCTION_DELAY" and len(operands) == 2:
        return f"{names.delay_function()}({', '.join(operands)})"
    text = _operator_text(kind, operands)
    if text is None:
        raise unsupported(f"the operator {node.getName() or kind.lower()} with {len(operands)} argument(s)")
    return text
