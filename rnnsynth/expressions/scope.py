"""Expressions to SymPy through a whitelist: only the names that a spec defines and the listed functions exist."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import sympy

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.expressions import functions
from rnnsynth.expressions.syntax import NAME, POWER, Node, Parser, normalize

MAX_TERMS = 200_000
MAX_DEPTH = 80
MAX_FACTORS = 100
_SIGNATURE = re.compile(rf"({NAME})\s*\(\s*({NAME}(?:\s*,\s*{NAME})*)\s*\)")


class _Built(NamedTuple):
    """An expression with its size and depth once every definition is written out."""

    value: Any
    size: int = 1
    depth: int = 1


@dataclass(frozen=True)
class _Definition:
    place: str
    text: str
    arguments: tuple[str, ...] = ()


class _Placed(InputError):
    """An error that already names its place."""


MAX_NAME = 10_000  # characters. The ids that some tools generate spell out a whole complex


def checked_name(text: str) -> str:
    name = normalize(text)
    if not re.fullmatch(NAME, name) or len(name) > MAX_NAME:
        raise InputError(
            f"{quote(text)} is not a name. Use up to {MAX_NAME:,} letters, digits and _, the first a letter."
        )
    return name


class Scope:
    """The names that expressions may use: variables, then parameters and definitions in any order."""

    def __init__(self, variables: Sequence[str] = (), fold: bool = True) -> None:
        """Without `fold`, a function of constants stays in the expression wherever its value would be rounded."""
        self.fold, self.has_rounded, self.has_delays = fold, False, False
        # Numbered symbols keep SymPy's order of terms, and so the rounding, the same whatever the names.
        self.symbols = [sympy.Symbol(f"v{index:05}") for index in range(len(variables))]
        self._values = {name: _Built(symbol) for name, symbol in zip(variables, self.symbols)}
        self._definitions: dict[str, _Definition] = {}
        self._functions: dict[str, _Definition] = {}
        self._open: list[str] = []
        self._work = 0
        self._level = 0

    def define(self, section: str, key: str, text: str) -> None:
        """Add `name` or `name(arguments)`."""
        place = f"{section}.{key}"
        signature = _SIGNATURE.fullmatch(normalize(key))
        try:
            name = signature.group(1) if signature else checked_name(key)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        arguments = tuple(part.strip() for part in signature.group(2).split(",")) if signature else ()
        table = self._functions if arguments else self._definitions
        if name in table or (not arguments and name in self._values) or len(set(arguments)) < len(arguments):
            raise InputError(f"{place}: the name {quote(key)} is already in use (t is time). Rename one of the two.")
        table[name] = _Definition(place, text, arguments)

    def check_definitions(self) -> None:
        """Build every definition, so that a mistake in an unused one is reported too."""
        for name, definition in self._definitions.items():
            self.rate(definition.place, name)
        for name, definition in self._functions.items():
            dummies = [_Built(sympy.Dummy()) for _ in definition.arguments]
            self._expand(f"{name}()", definition, dummies)

    def rate(self, place: str, text: str) -> Any:
        """An expression that may hold delays."""
        return self._expand(place, _Definition(place, text), ()).value

    def expression(self, place: str, text: str) -> Any:
        value = self.rate(place, text)
        if self.has_delays and value.has(functions.delay):
            raise InputError(f"{place}: {quote(text)} has a delay, which only `equations` may have. Move it there.")
        return value

    def number(self, place: str, text: str) -> float:
        value = self.expression(place, text)
        if not value.is_Rational:
            raise InputError(f"{place}: {quote(text)} must be a constant. Use numbers and parameters only.")
        return value.p / value.q

    def _expand(self, label: str, definition: _Definition, arguments: Sequence[_Built]) -> _Built:
        if label in self._open:
            cycle = " -> ".join([*self._open[self._open.index(label) :], label])
            raise InputError(f"circular definition: {cycle}. Define one of them without the others.")
        self._open.append(label)
        try:
            local = dict(zip(definition.arguments, arguments))
            return self._build(Parser(definition.text).parse(), local, definition.text)
        except _Placed:
            raise
        except InputError as error:
            raise _Placed(f"{definition.place}: {error}") from None
        finally:
            self._open.pop()

    def _build(self, node: Node, local: Mapping[str, _Built], text: str) -> _Built:
        self._work += 1
        self._level += 1
        try:
            if self._level > 2 * MAX_DEPTH:
                raise InputError(f"definitions are nested deeper than the limit of {MAX_DEPTH}. Flatten them.")
            if node.kind == "number":
                return _Built(_literal(node.text))
            if node.kind == "name":
                return local.get(node.text) or self._lookup(node.text, text, local)
            children = [self._build(child, local, text) for child in node.children]
            if node.kind == "call" and node.text in self._functions:
                definition = self._functions[node.text]
                _check_arity(node, len(definition.arguments), text)
                return self._expand(f"{node.text}()", definition, children)
            return self._measured(self._combine(node, [child.value for child in children], text), node, children)
        finally:
            self._level -= 1

    def _measured(self, value: Any, node: Node, children: Sequence[_Built]) -> _Built:
        if value.is_Rational:
            value, children = functions.tidy(value), ()
        copies = 3 if node.kind == "call" and node.text in ("regularize", "mod", "asinh", "acosh", "atanh") else 1
        size = 1 + copies * sum(child.size for child in children)
        depth = copies + max((child.depth for child in children), default=0)
        if max(size, self._work) > MAX_TERMS or depth > MAX_DEPTH:
            raise InputError(
                f"with its definitions written out, the system passes the limit of {MAX_TERMS:,} terms "
                f"or {MAX_DEPTH} levels of nesting. Simplify it."
            )
        return _Built(value, size, depth)

    def _lookup(self, name: str, text: str, local: Mapping[str, _Built]) -> _Built:
        if name not in self._values:
            if name in self._definitions:
                self._values[name] = self._expand(name, self._definitions[name], ())
            elif name in functions.CONSTANTS:
                self.has_rounded = True
                return _Built((functions.CONSTANTS if self.fold else functions.UNFOLDED_CONSTANTS)[name])
            else:
                known = [*self._values, *self._definitions, *local]
                is_function = name in self._functions or name in functions.FUNCTIONS
                fix = f"Call it as {name}(...)." if is_function else suggestion(name, known)
                raise InputError(f"unknown name {quote(name)} in {quote(text)}. {fix}")
        return self._values[name]

    def _combine(self, node: Node, values: list[Any], text: str) -> Any:
        if node.kind == "sum":
            return _sum([-value if sign == "-" else value for sign, value in zip(node.text, values)])
        if node.kind == "product":
            return _product(node.text, values, text)
        if node.text in functions.COMPARISONS:
            return functions.COMPARISONS[node.text](_sum([values[0], -values[1]]), 0)
        node = node._replace(text="pow") if node.text == POWER else node
        if node.text == "delay":
            _check_arity(node, 2, text)
            delayed = node.children[0]
            if delayed.kind == "call" and delayed.text == "derivative" and values[0] == 0:
                raise InputError(functions.NEUTRAL)
            self.has_delays = True
            return functions.delay(*values)
        if node.text not in functions.FUNCTIONS:
            is_value = node.text in self._values or node.text in self._definitions
            known = [*functions.FUNCTIONS, "delay", *self._functions]
            fix = f"For a product, write {node.text} * (...)." if is_value else suggestion(node.text, known)
            raise InputError(f"unknown function {quote(node.text)} in {quote(text)}. {fix}")
        arity, build = functions.FUNCTIONS[node.text]
        if node.text in ("min", "max") and 2 < len(values) <= 10:
            return reduce(build, values)
        _check_arity(node, arity, text)
        if node.text == "derivative" and values[0].has(functions.delay) and values[1] in self.symbols[-1:]:
            raise InputError(functions.NEUTRAL)  # the last variable is t
        exact = node.text in functions.EXACT_FUNCTIONS or (node.text == "pow" and values[1].is_Integer)
        if not exact and all(value.is_Rational for value in values):
            self.has_rounded = True
            values[0] = values[0] if self.fold else functions.unfolded(values[0])
        return build(*values)


def _check_arity(node: Node, arity: int, text: str) -> None:
    if len(node.children) != arity:
        raise InputError(f"{node.text} takes {arity} argument(s), not {len(node.children)}, in {quote(text)}.")


def _literal(text: str) -> sympy.Rational:
    exponent = text.lower().partition("e")[2] or "0"
    if len(text) > 200 or abs(int(exponent)) > 400:
        raise InputError(f"the number {quote(text)} is out of range: numbers must lie between 1e-300 and 1e300.")
    return functions.tidy(sympy.Rational(*Fraction(text).as_integer_ratio()))


def _sum(terms: Sequence[Any]) -> Any:
    """Rounded constants that cancel, as in sqrt(2)^2 - 2, give zero."""
    total = sympy.Add(*terms)
    return (
        sympy.S.Zero
        if functions.is_rounded(total) and abs(total) < functions.NOISE * abs(terms[0].as_coeff_Add()[0])
        else total
    )


def _product(operators: str, values: Sequence[Any], text: str) -> Any:
    if any(operator == "/" and value == 0 for operator, value in zip(operators, values)):
        raise InputError(f"division by zero in {quote(text)}. Check the parameters.")
    if sum(len(sympy.Mul.make_args(value)) for value in values) > MAX_FACTORS:
        raise InputError(f"a product has more than the limit of {MAX_FACTORS} factors in {quote(text)}.")
    product = sympy.Mul(*[1 / value if operator == "/" else value for operator, value in zip(operators, values)])
    coefficient, rest = product.as_coeff_Mul()
    return functions.tidy(coefficient) * _without_zero_over_zero(rest)


def _without_zero_over_zero(product: Any) -> Any:
    """Rewrite u / (exp(u) - 1), the form of the Hodgkin-Huxley rates, as 1 / exprel(u), which is smooth at u = 0."""
    factors = list(sympy.Mul.make_args(product))
    for index, factor in enumerate(factors):
        if not (factor.is_Pow and factor.exp == -1 and factor.base.is_Add):
            continue
        offset, term = factor.base.as_coeff_Add()
        height, growth = term.as_coeff_Mul()
        if growth.func is not functions.exp or offset != -height:
            continue
        exponent = growth.args[0]
        terms = exponent.as_coefficients_dict()
        for other, numerator in enumerate(factors):
            leading, coefficient = next(iter(numerator.as_coefficients_dict().items()))
            if terms.get(leading) and (ratio := coefficient / terms[leading]) * exponent == numerator:
                factors[index], factors[other] = 1 / functions.exprel(exponent), ratio / height
                return sympy.Mul(*factors)
    return product
