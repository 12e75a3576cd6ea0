"""SymPy expressions to programs, with exact Jacobians."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import sympy

from rnnsynth.expressions.functions import tidy
from rnnsynth.expressions.program import Program

_Register = tuple[str, int]  # kind (variable, constant or step) and the position among its kind


class _Compiler:
    def __init__(self, symbols: Sequence[Any]) -> None:
        self.known: dict[Any, _Register] = {symbol: ("variable", index) for index, symbol in enumerate(symbols)}
        self.constants: list[float] = []
        self.steps: dict[tuple[str, tuple[_Register, ...]], int] = {}

    def step(self, name: str, *arguments: _Register) -> _Register:
        return "step", self.steps.setdefault((name, arguments), len(self.steps))

    def compile(self, expression: Any) -> _Register:
        if expression not in self.known:
            self.known[expression] = self._compile_new(expression)
        return self.known[expression]

    def _compile_new(self, expression: Any) -> _Register:
        if expression.is_Rational:
            number = tidy(expression)
            # One that underflows must not pass for an exact zero.
            self.constants.append(number.p / number.q or 5e-324 * ((number.p > 0) - (number.p < 0)))
            return "constant", len(self.constants) - 1
        if expression.is_Add:
            first, *rest = sorted(expression.args, key=_is_negated)
            total = self.compile(first)
            for term in rest:
                negated = _is_negated(term)
                total = self.step("sub" if negated else "add", total, self.compile(-term if negated else term))
            return total
        if expression.is_Mul or (expression.is_Pow and expression.exp < 0):
            first, *rest = sorted(sympy.Mul.make_args(expression), key=_is_reciprocal)
            if _is_reciprocal(first):
                first, rest = sympy.S.One, [first, *rest]
            total = self.compile(first)
            for factor in rest:
                divides = _is_reciprocal(factor)
                total = self.step("div" if divides else "mul", total, self.compile(1 / factor if divides else factor))
            return total
        if expression.is_Pow:
            half = self.compile(expression.base ** (expression.exp // 2))
            square = self.step("mul", half, half)
            return self.step("mul", square, self.compile(expression.base)) if expression.exp % 2 else square
        if expression.step == "unfolded":
            return self.compile(expression.args[0])
        return self.step(expression.step, *map(self.compile, expression.args))


def _is_negated(term: Any) -> bool:
    return bool(term.is_Mul and term.args[0] == -1)


def _is_reciprocal(factor: Any) -> bool:
    return bool(factor.is_Pow and factor.exp < 0)


def compile_program(expressions: Sequence[Any], symbols: Sequence[Any]) -> Program:
    compiler = _Compiler(symbols)
    outputs = [compiler.compile(expression) for expression in expressions]
    start = {"variable": 0, "constant": len(symbols), "step": len(symbols) + len(compiler.constants)}
    steps = [(name, [start[kind] + index for kind, index in arguments]) for name, arguments in compiler.steps]
    return Program(compiler.constants, steps, [start[kind] + index for kind, index in outputs])


def gradient(expression: Any, memo: dict[Any, dict[Any, Any]]) -> dict[Any, Any]:
    """Symbol -> partial derivative, for the symbols that occur. One pass, where `diff` would take one per symbol."""
    if expression.is_Atom:
        return {expression: sympy.S.One} if expression.is_Symbol else {}
    if expression not in memo:
        terms = defaultdict(list)
        for index, argument in enumerate(expression.args):
            if inner := gradient(argument, memo):
                outer = _outer_derivative(expression, index)
                for symbol, derivative in inner.items():
                    terms[symbol].append(outer * derivative)
        memo[expression] = {symbol: sympy.Add(*parts) for symbol, parts in terms.items()}
    return memo[expression]


def _outer_derivative(expression: Any, index: int) -> Any:
    if expression.is_Add:
        return sympy.S.One
    if expression.is_Mul:
        return sympy.Mul(*expression.args[:index], *expression.args[index + 1 :])
    if expression.is_Pow:
        return expression.exp * expression.base ** (expression.exp - 1)
    return expression.fdiff(index + 1)


def compile_jacobian(expressions: Sequence[Any], symbols: Sequence[Any]) -> tuple[Program, list[tuple[int, int]]]:
    """The nonzero derivatives by the first len(expressions) symbols, and the (row, column) of each."""
    memo: dict[Any, dict[Any, Any]] = {}
    columns = {symbol: index for index, symbol in enumerate(symbols[: len(expressions)])}
    entries = {
        (row, columns[symbol]): derivative
        for row, expression in enumerate(expressions)
        for symbol, derivative in gradient(expression, memo).items()
        if symbol in columns and derivative != 0
    }
    return compile_program(list(entries.values()), symbols), list(entries)
