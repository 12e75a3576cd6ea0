"""Expressions to SymPy through a whitelist: only the names that a spec defines and the listed functions exist.

A definition is written out wherever it is used. A few short lines could so grow without end, and therefore the size and
the depth of every result are counted and limited.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import sympy

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.expressions import functions
from rnnsynth.expressions.arithmetic import literal, product_of, sum_of
from rnnsynth.expressions.rationals import tidy
from rnnsynth.expressions.syntax import NAME, POWER, Node, Parser, normalize

MAX_TERMS = 200_000
MAX_DEPTH = 80
MAX_NAME = 10_000  # characters. The ids that some tools generate spell out a whole complex
_MAX_LEVELS = 2 * MAX_DEPTH  # of the builder's own recursion, in which each use of a definition is a level too
_MAX_MIN_MAX_ARGUMENTS = 10

# These functions repeat an argument when they are written out, and count as this many copies and levels.
_REPEATING_FUNCTIONS = ("regularize", "mod", "asinh", "acosh", "atanh")
_REPEATS = 3

_SIGNATURE = re.compile(rf"({NAME})\s*\(\s*({NAME}(?:\s*,\s*{NAME})*)\s*\)")  # name(a, b, ...)


class _Built(NamedTuple):
    """An expression with its size and depth once every definition is written out."""

    value: Any
    size: int = 1
    depth: int = 1


@dataclass(frozen=True)
class _Definition:
    place: str  # where the spec has it, for messages
    text: str
    arguments: tuple[str, ...] = ()


class _PlacedError(InputError):
    """An error that already names its place."""


def checked_name(text: str) -> str:
    """Return the text in its plain spelling, or raise InputError if that is not a name."""
    name = normalize(text)
    if not re.fullmatch(NAME, name) or len(name) > MAX_NAME:
        raise InputError(
            f"{quote(text)} is not a name. Use up to {MAX_NAME:,} letters, digits and _, the first a letter."
        )
    return name


def _name_and_arguments(place: str, key: str) -> tuple[str, tuple[str, ...]]:
    """Read the left side of a definition, which is `name` or `name(arguments)`."""
    signature = _SIGNATURE.fullmatch(normalize(key))
    if signature:
        arguments = tuple(argument.strip() for argument in signature.group(2).split(","))
        return signature.group(1), arguments
    try:
        return checked_name(key), ()
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _check_arity(name: str, given: int, arity: int, text: str) -> None:
    if given != arity:
        raise InputError(f"{name} takes {arity} argument(s), not {given}, in {quote(text)}.")


class Scope:
    """The names that expressions may use: variables, then parameters and definitions in any order.

    In the methods that build an expression, `text` is the whole text that it is part of, for messages.
    """

    def __init__(self, variables: Sequence[str] = (), fold: bool = True) -> None:
        """Without `fold`, a function of constants stays in the expression wherever its value would be rounded."""
        self.fold = fold
        self.has_rounded = False  # whether anything built so far has such a function of constants
        self.has_delays = False

        # Numbered symbols keep SymPy's order of terms, and so the rounding, the same whatever the names.
        self.symbols = [sympy.Symbol(f"v{index:05}") for index in range(len(variables))]
        # The variables, and each definition without arguments once it has been built.
        self._values = {name: _Built(symbol) for name, symbol in zip(variables, self.symbols)}
        self._definitions: dict[str, _Definition] = {}  # without arguments
        self._functions: dict[str, _Definition] = {}  # with arguments

        self._expanding: list[str] = []  # the definitions that are being written out, the outermost first
        self._nodes_built = 0
        self._level = 0

    def define(self, section: str, key: str, text: str) -> None:
        """Add the definition of `name` or `name(arguments)`. Its text is read only when it is used."""
        place = f"{section}.{key}"
        name, arguments = _name_and_arguments(place, key)
        if arguments:
            table = self._functions
            has_clash = name in table or len(set(arguments)) < len(arguments)
        else:
            table = self._definitions
            has_clash = name in table or name in self._values
        if has_clash:
            raise InputError(f"{place}: the name {quote(key)} is already in use (t is time). Rename one of the two.")
        table[name] = _Definition(place=place, text=text, arguments=arguments)

    def check_definitions(self) -> None:
        """Build every definition, so that a mistake in an unused one is reported too."""
        for name, definition in self._definitions.items():
            self.rate(definition.place, name)
        for name, definition in self._functions.items():
            dummies = [_Built(sympy.Dummy()) for _ in definition.arguments]
            self._expand(f"{name}()", definition, dummies)

    def rate(self, place: str, text: str) -> Any:
        """Return the SymPy expression for a text that may hold delays. Errors name the `place`."""
        return self._expand(place, _Definition(place=place, text=text), ()).value

    def expression(self, place: str, text: str) -> Any:
        """Return the SymPy expression for a text that must not hold a delay."""
        value = self.rate(place, text)
        if self.has_delays and value.has(functions.delay):
            raise InputError(f"{place}: {quote(text)} has a delay, which only `equations` may have. Move it there.")
        return value

    def number(self, place: str, text: str) -> float:
        """Return the value of a text that must be constant."""
        value = self.expression(place, text)
        if not value.is_Rational:
            raise InputError(f"{place}: {quote(text)} must be a constant. Use numbers and parameters only.")
        return value.p / value.q

    def _expand(self, label: str, definition: _Definition, arguments: Sequence[_Built]) -> _Built:
        """Build a definition's text for these arguments. An error names the innermost definition that it arose in."""
        if label in self._expanding:
            cycle = [*self._expanding[self._expanding.index(label) :], label]
            raise InputError(f"circular definition: {' -> '.join(cycle)}. Define one of them without the others.")

        self._expanding.append(label)
        try:
            tree = Parser(definition.text).parse()
            return self._build(tree, dict(zip(definition.arguments, arguments)), definition.text)
        except _PlacedError:
            raise
        except InputError as error:
            raise _PlacedError(f"{definition.place}: {error}") from None
        finally:
            self._expanding.pop()

    def _build(self, node: Node, arguments: Mapping[str, _Built], text: str) -> _Built:
        """Build one node of a definition's tree. The names of its `arguments` hide all others."""
        self._nodes_built += 1
        self._level += 1
        try:
            if self._level > _MAX_LEVELS:
                raise InputError(f"definitions are nested deeper than the limit of {MAX_DEPTH}. Flatten them.")
            if node.kind == "number":
                return _Built(literal(node.text))
            if node.kind == "name":
                return self._look_up(node.text, arguments, text)

            children = [self._build(child, arguments, text) for child in node.children]
            if node.kind == "call" and node.text in self._functions:
                definition = self._functions[node.text]
                _check_arity(node.text, len(children), len(definition.arguments), text)
                return self._expand(f"{node.text}()", definition, children)

            value = self._combine(node, [child.value for child in children], text)
            return self._measured(value, node, children)
        finally:
            self._level -= 1

    def _measured(self, value: Any, node: Node, children: Sequence[_Built]) -> _Built:
        """Return a node's value with its size and depth, or raise InputError if those pass their limits."""
        if value.is_Rational:
            value = tidy(value)
            children = ()  # a constant is one term, whatever it was made of

        is_repeating = node.kind == "call" and node.text in _REPEATING_FUNCTIONS
        copies = _REPEATS if is_repeating else 1
        size = 1 + copies * sum(child.size for child in children)
        depth = copies + max((child.depth for child in children), default=0)
        if max(size, self._nodes_built) > MAX_TERMS or depth > MAX_DEPTH:
            raise InputError(
                f"with its definitions written out, the system passes the limit of {MAX_TERMS:,} terms "
                f"or {MAX_DEPTH} levels of nesting. Simplify it."
            )
        return _Built(value=value, size=size, depth=depth)

    def _look_up(self, name: str, arguments: Mapping[str, _Built], text: str) -> _Built:
        """Return what a name stands for: an argument, a variable, a definition or a constant, in that order."""
        if name in arguments:
            return arguments[name]
        if name in self._values:
            return self._values[name]
        if name in self._definitions:
            self._values[name] = self._expand(name, self._definitions[name], ())
            return self._values[name]
        if name in functions.CONSTANTS:
            self.has_rounded = True
            constants = functions.CONSTANTS if self.fold else functions.UNFOLDED_CONSTANTS
            return _Built(constants[name])

        if name in self._functions or name in functions.FUNCTIONS:
            advice = f"Call it as {name}(...)."
        else:
            advice = suggestion(name, [*self._values, *self._definitions, *arguments])
        raise InputError(f"unknown name {quote(name)} in {quote(text)}. {advice}")

    def _combine(self, node: Node, values: list[Any], text: str) -> Any:
        """Apply a node's operators, or its built-in function, to the values of its children."""
        if node.kind == "sum":
            return sum_of(node.text, values)
        if node.kind == "product":
            return product_of(node.text, values, text)
        if node.text in functions.COMPARISONS:
            difference = sum_of("+-", values)
            return functions.COMPARISONS[node.text](difference, 0)
        if node.text == "delay":
            return self._delay(node, values, text)
        if node.text == POWER:
            return self._call("pow", values, text)
        return self._call(node.text, values, text)

    def _delay(self, node: Node, values: list[Any], text: str) -> Any:
        _check_arity("delay", len(values), 2, text)
        # delay(derivative(x, t), ...) asks for a past rate, but the partial derivative of x by t is zero.
        delayed = node.children[0]
        if delayed.kind == "call" and delayed.text == "derivative" and values[0] == 0:
            raise InputError(functions.NEUTRAL)
        self.has_delays = True
        return functions.delay(*values)

    def _call(self, name: str, values: list[Any], text: str) -> Any:
        """Apply the built-in function with that name."""
        if name not in functions.FUNCTIONS:
            raise self._unknown_function(name, text)
        function = functions.FUNCTIONS[name]
        if name in ("min", "max") and 2 < len(values) <= _MAX_MIN_MAX_ARGUMENTS:
            return reduce(function.build, values)
        _check_arity(name, len(values), function.arity, text)

        if name == "derivative":
            expression, variable = values
            is_by_time = variable in self.symbols[-1:]  # the last variable is t
            if is_by_time and expression.has(functions.delay):
                raise InputError(functions.NEUTRAL)

        is_exact = name in functions.EXACT_FUNCTIONS or (name == "pow" and values[1].is_Integer)
        if not is_exact and all(value.is_Rational for value in values):
            self.has_rounded = True
            if not self.fold:
                values = [functions.unfolded(values[0]), *values[1:]]
        return function.build(*values)

    def _unknown_function(self, name: str, text: str) -> InputError:
        if name in self._values or name in self._definitions:
            advice = f"For a product, write {name} * (...)."
        else:
            advice = suggestion(name, [*functions.FUNCTIONS, "delay", *self._functions])
        return InputError(f"unknown function {quote(name)} in {quote(text)}. {advice}")
