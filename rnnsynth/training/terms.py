"""Symbolic values: a polynomial plus functions of single linear forms, with the arithmetic that keeps them so.

Everything is in the box's unit coordinates x in [-1, 1]^d. A direction v has |v|₁ = 1, so v·x lies in [-1, 1], and a
function of v·x is kept as its values on a grid. What fits neither pattern is marked as mixed.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from rnnsynth.expressions.program import NUMERIC

GRID = -np.cos(np.pi * (np.arange(768) + 0.5) / 768)  # Chebyshev points: 32 for each unit of a row of 24
MAX_DEGREE = 9  # above this, a polynomial needs more directions than a trained layer needs units
_MAX_PRODUCTS = 20_000  # of monomials, in one multiplication

Monomial = tuple[int, ...]  # the sorted indices of its factors: x0² x2 is (0, 0, 2)


class Direction:
    """A sparse vector. Directions that differ only by rounding are equal."""

    def __init__(self, entries: Mapping[int, float]) -> None:
        largest = max(map(abs, entries.values()))
        self.support = tuple(sorted(index for index, value in entries.items() if abs(value) > 1e-14 * largest))
        values = np.array([entries[index] for index in self.support])
        self.length = float(np.abs(values).sum() * np.sign(values[0]))  # entries = length * direction
        self.values = values / self.length
        self._key = (self.support, tuple(np.round(self.values, 12).tolist()))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Direction) and self._key == other._key

    def dense(self, columns: Mapping[int, int]) -> np.ndarray:
        vector = np.zeros(len(columns))
        vector[[columns[index] for index in self.support]] = self.values
        return vector


@dataclass(eq=False)
class Terms:
    polynomial: dict[Monomial, float] = field(default_factory=dict)
    ridges: dict[Direction, np.ndarray] = field(default_factory=dict)
    mixed: bool = False
    hints: tuple[Direction, ...] = ()  # directions that the way it was written suggests
    whole: tuple[Direction, np.ndarray] | None = None  # all of it, when it is a function of one linear form
    grids: Mapping[Direction, np.ndarray] = field(default_factory=dict)  # of the directions that GRID does not resolve

    @property
    def is_polynomial(self) -> bool:
        return not self.ridges and not self.mixed

    @property
    def degree(self) -> int:
        return max(map(len, self.polynomial), default=0)

    @property
    def constant(self) -> float | None:
        return self.polynomial.get((), 0.0) if self.is_polynomial and self.degree == 0 else None

    def along_one_form(self) -> tuple[Direction, np.ndarray] | None:
        if self.whole is None and self.is_polynomial and self.degree == 1:
            direction = Direction({monomial[0]: value for monomial, value in self.polynomial.items() if monomial})
            self.whole = direction, self.polynomial.get((), 0.0) + direction.length * self.grids.get(direction, GRID)
        return self.whole

    def scaled(self, factor: float) -> "Terms":
        if factor == 0:
            return Terms()
        polynomial = {monomial: factor * value for monomial, value in self.polynomial.items()}
        ridges = {direction: factor * values for direction, values in self.ridges.items()}
        whole = self.whole and (self.whole[0], factor * self.whole[1])
        return Terms(polynomial, ridges, self.mixed, self.hints, whole, self.grids)

    # A user's Python function meets these values through its operators and through NumPy.
    def __array_ufunc__(self, function: np.ufunc, method: str, *arguments: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if any(isinstance(argument, np.ndarray) and argument.ndim for argument in arguments):
            return function(*(np.asarray(argument, dtype=object) for argument in arguments))
        return apply(_STEPS.get(function.__name__, function.__name__), *arguments)

    def __getattr__(self, name: str) -> Callable[..., "Terms"]:
        if _STEPS.get(name, name) not in NUMERIC:  # NumPy calls x.sin() for each x in an array of objects
            raise AttributeError(name)
        return partial(apply, _STEPS.get(name, name), self)

    def __bool__(self) -> bool:
        raise TypeError("a branch on a state cannot be followed")

    def __neg__(self) -> "Terms":
        return self.scaled(-1.0)

    def __pos__(self) -> "Terms":
        return self

    def __abs__(self) -> "Terms":
        return apply("abs", self)


_STEPS = {"subtract": "sub", "multiply": "mul", "divide": "div", "absolute": "abs", "minimum": "min", "maximum": "max"}
_STEPS |= {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}


def _operator(step: str, order: int) -> Callable[[Terms, Any], Any]:
    def operate(self: Terms, other: Any) -> Any:
        return NotImplemented if isinstance(other, np.ndarray) else apply(step, *(self, other)[::order])

    return operate


for _name, _step in {"add": "add", "sub": "sub", "mul": "mul", "truediv": "div", "pow": "power"}.items():
    setattr(Terms, f"__{_name}__", _operator(_step, 1))
    setattr(Terms, f"__r{_name}__", _operator(_step, -1))


def lifted(value: Any) -> Terms:
    return value if isinstance(value, Terms) else Terms({(): float(value)} if value else {})


def _on_one_form(step: str, arguments: list[Terms]) -> tuple[Direction, np.ndarray] | None:
    forms = [argument.along_one_form() for argument in arguments if argument.constant is None]
    if not all(form and forms[0] and form[0] == forms[0][0] for form in forms):
        return None
    values = NUMERIC[step](*(argument.whole[1] if argument.whole else argument.constant for argument in arguments))
    return (forms[0][0], values) if forms[0] and np.isfinite(values).all() else None


def _sum(left: Terms, right: Terms) -> Terms:
    polynomial, ridges = dict(left.polynomial), dict(left.ridges)
    for monomial, value in right.polynomial.items():
        polynomial[monomial] = polynomial.get(monomial, 0.0) + value
        if abs(polynomial[monomial]) <= 1e-15 * abs(value):
            del polynomial[monomial]
    for direction, values in right.ridges.items():
        ridges[direction] = ridges.get(direction, 0.0) + values
    return Terms(polynomial, ridges, left.mixed or right.mixed, tuple(dict.fromkeys(left.hints + right.hints)))


def _polynomial_product(left: Terms, right: Terms) -> Terms:
    polynomial: dict[Monomial, float] = defaultdict(float)
    for first, first_value in left.polynomial.items():
        for second, second_value in right.polynomial.items():
            polynomial[tuple(sorted(first + second))] += first_value * second_value
    hints = left.hints + right.hints
    if left.degree == right.degree == 1 and left.whole and right.whole:
        a, b = (dict(zip(form[0].support, form[0].values)) for form in (left.whole, right.whole))
        for sign in (1, -1):  # ab = ((a + b)² - (a - b)²) / 4
            entries = {index: a.get(index, 0.0) + sign * b.get(index, 0.0) for index in a | b}
            hints += (Direction(entries),) if max(map(abs, entries.values())) > 1e-9 else ()
    return Terms(
        {monomial: value for monomial, value in polynomial.items() if value}, hints=tuple(dict.fromkeys(hints))
    )


def apply(step: str, *values: Any) -> Terms:
    """One step of a program on numbers or terms. Sums and small products stay polynomials; any function of terms that
    all depend on one linear form becomes a function of that form."""
    if step in ("square", "negative"):
        return apply("mul", values[0], values[0] if step == "square" else -1.0)
    arguments = [lifted(value) for value in values]
    left, right = arguments[0], arguments[-1]
    if all(argument.constant is not None for argument in arguments):
        return lifted(NUMERIC[step](*(np.float64(argument.constant) for argument in arguments)))
    if step == "mul" and left.constant is not None:
        return right.scaled(left.constant)
    if step in ("mul", "div") and right.constant is not None:
        return left.scaled(right.constant if step == "mul" else 1 / right.constant)
    if step == "power" and right.constant and right.constant in range(1, MAX_DEGREE + 1):
        return left if right.constant == 1 else apply("mul", left, apply("power", left, right.constant - 1))
    whole = _on_one_form(step, arguments)
    expandable = left.is_polynomial and right.is_polynomial and left.degree + right.degree <= MAX_DEGREE
    if step in ("add", "sub"):
        result = _sum(left, right if step == "add" else -right)
    elif step == "mul" and expandable and len(left.polynomial) * len(right.polynomial) <= _MAX_PRODUCTS:
        result = _polynomial_product(left, right)
    else:
        result = Terms(ridges={whole[0]: whole[1]}) if whole else Terms(mixed=True)
    result.whole = whole if result.constant is None else None
    result.grids = next((argument.grids for argument in arguments if argument.grids), {})
    return result
