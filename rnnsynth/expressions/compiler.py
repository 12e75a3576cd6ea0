"""SymPy expressions to programs, with exact Jacobians. A subexpression that occurs several times is computed once."""

from collections import defaultdict
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import sympy

from rnnsynth.expressions.program import Program
from rnnsynth.expressions.rationals import sign_of, tidy

_SMALLEST_FLOAT = 5e-324


class _RegisterKind(Enum):
    VARIABLE = auto()
    CONSTANT = auto()
    STEP = auto()


class _Register(NamedTuple):
    """A register whose number is not known yet, since the steps come after all the constants."""

    kind: _RegisterKind
    position: int  # among those of its kind


def _is_negated(term: Any) -> bool:
    return bool(term.is_Mul and term.args[0] == -1)


def _is_reciprocal(factor: Any) -> bool:
    return bool(factor.is_Pow and factor.exp < 0)


class _Compiler:
    """Collects the constants and the steps that expressions in the given symbols need."""

    def __init__(self, symbols: Sequence[Any]) -> None:
        self._variable_count = len(symbols)
        self._constants: list[float] = []
        self._steps: dict[tuple[str, tuple[_Register, ...]], int] = {}  # (name, arguments) -> its position
        self._compiled = {symbol: _Register(_RegisterKind.VARIABLE, index) for index, symbol in enumerate(symbols)}

    def compile(self, expression: Any) -> _Register:
        """Return the register that holds the expression's value, after adding whatever that needs."""
        if expression in self._compiled:
            return self._compiled[expression]

        if expression.is_Rational:
            register = self._constant(expression)
        elif expression.is_Add:
            register = self._sum(expression)
        elif expression.is_Mul or _is_reciprocal(expression):
            register = self._product(expression)
        elif expression.is_Pow:
            register = self._whole_power(expression)
        elif expression.step == "unfolded":
            register = self.compile(expression.args[0])
        else:
            register = self._step(expression.step, *map(self.compile, expression.args))
        self._compiled[expression] = register
        return register

    def _step(self, name: str, *arguments: _Register) -> _Register:
        position = self._steps.setdefault((name, arguments), len(self._steps))
        return _Register(_RegisterKind.STEP, position)

    def _constant(self, number: sympy.Rational) -> _Register:
        number = tidy(number)
        value = number.p / number.q
        if value == 0:  # one that underflows must not pass for an exact zero
            value = _SMALLEST_FLOAT * sign_of(number)
        self._constants.append(value)
        return _Register(_RegisterKind.CONSTANT, len(self._constants) - 1)

    def _sum(self, expression: Any) -> _Register:
        """Add the terms. SymPy writes a - b as a + (-1) b, so such terms come last, and are subtracted."""
        first, *others = sorted(expression.args, key=_is_negated)
        total = self.compile(first)
        for term in others:
            if _is_negated(term):
                total = self._step("sub", total, self.compile(-term))
            else:
                total = self._step("add", total, self.compile(term))
        return total

    def _product(self, expression: Any) -> _Register:
        """Multiply the factors. SymPy writes a / b as a b⁻¹, so such factors come last, and are divided by."""
        factors = sorted(sympy.Mul.make_args(expression), key=_is_reciprocal)
        if _is_reciprocal(factors[0]):
            factors.insert(0, sympy.S.One)

        total = self.compile(factors[0])
        for factor in factors[1:]:
            if _is_reciprocal(factor):
                total = self._step("div", total, self.compile(1 / factor))
            else:
                total = self._step("mul", total, self.compile(factor))
        return total

    def _whole_power(self, expression: Any) -> _Register:
        """Raise to a positive whole power, by repeated squaring."""
        half_power = self.compile(expression.base ** (expression.exp // 2))
        square = self._step("mul", half_power, half_power)
        if expression.exp % 2 == 0:
            return square
        return self._step("mul", square, self.compile(expression.base))

    def program(self, outputs: Sequence[_Register]) -> Program:
        """Return all that has been compiled as a program with these outputs."""
        first_of_kind = {
            _RegisterKind.VARIABLE: 0,
            _RegisterKind.CONSTANT: self._variable_count,
            _RegisterKind.STEP: self._variable_count + len(self._constants),
        }

        def numbered(registers: Sequence[_Register]) -> list[int]:
            return [first_of_kind[register.kind] + register.position for register in registers]

        steps = [(name, numbered(arguments)) for name, arguments in self._steps]
        return Program(constants=self._constants, steps=steps, outputs=numbered(outputs))


def compile_program(expressions: Sequence[Any], symbols: Sequence[Any]) -> Program:
    """Return the program whose variables are the symbols, and whose outputs are the expressions."""
    compiler = _Compiler(symbols)
    outputs = [compiler.compile(expression) for expression in expressions]
    return compiler.program(outputs)


def _outer_derivative(expression: Any, index: int) -> Any:
    """Return the derivative of an expression by its own argument at that index."""
    if expression.is_Add:
        return sympy.S.One
    if expression.is_Mul:
        return sympy.Mul(*expression.args[:index], *expression.args[index + 1 :])
    if expression.is_Pow:  # the exponent is a whole number, so only the base can vary
        return expression.exp * expression.base ** (expression.exp - 1)
    return expression.fdiff(index + 1)


def gradient(expression: Any, memo: dict[Any, dict[Any, Any]]) -> dict[Any, Any]:
    """Return the partial derivative by each symbol that occurs, by the chain rule.

    That takes one pass, where SymPy's `diff` would take one for each symbol. `memo` keeps the gradients of all
    subexpressions, and may be shared between calls.
    """
    if expression.is_Symbol:
        return {expression: sympy.S.One}
    if expression.is_Atom:
        return {}
    if expression in memo:
        return memo[expression]

    terms = defaultdict(list)
    for index, argument in enumerate(expression.args):
        inner_derivatives = gradient(argument, memo)
        if not inner_derivatives:
            continue
        outer = _outer_derivative(expression, index)
        for symbol, inner in inner_derivatives.items():
            terms[symbol].append(outer * inner)

    memo[expression] = {symbol: sympy.Add(*summands) for symbol, summands in terms.items()}
    return memo[expression]


def compile_jacobian(expressions: Sequence[Any], symbols: Sequence[Any]) -> tuple[Program, list[tuple[int, int]]]:
    """Return a program for the entries of the Jacobian that are not zero, and the row and column of each.

    The Jacobian is square: it is taken by as many of the first symbols as there are expressions.
    """
    column_of = {symbol: index for index, symbol in enumerate(symbols[: len(expressions)])}
    memo: dict[Any, dict[Any, Any]] = {}
    entries = {}
    for row, expression in enumerate(expressions):
        for symbol, derivative in gradient(expression, memo).items():
            if symbol in column_of and derivative != 0:
                entries[row, column_of[symbol]] = derivative
    return compile_program(list(entries.values()), symbols), list(entries)
