"""Symbolic values, with the arithmetic that keeps them in the form

    p(x) + Σ_k g_k(v_k · x)

Here p is a polynomial, and each g_k(v_k · x) is a ridge function: any function of a single linear form. One hidden unit
is such a function, so this form tells the construction where units are needed. On request it may also have products
x_j g(v · x) with an input x_j, which `precise/products.py` builds.

Everything is in the box's unit coordinates x in [-1, 1]^d. A direction v has |v|₁ = 1, so v·x lies in [-1, 1], and a
function of v·x is kept as its values on a grid. What fits neither pattern is marked as mixed.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.expressions.program import NUMERIC

_GRID_POINTS = 768  # 32 for each unit of a row of 24
GRID = -np.cos(np.pi * (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS)  # Chebyshev points, in rising order

_MAX_DEGREE = 9  # above this, a polynomial needs more directions than a trained layer needs units
_MAX_PRODUCTS = 20_000  # of monomials, in one multiplication

# What counts as rounding.
_NEGLIGIBLE_ENTRY = 1e-14  # of a direction's largest entry
_EQUAL_DECIMALS = 12  # directions that agree to so many decimals are the same
_CANCELLED_TERM = 1e-15  # what is left of a coefficient after a sum, over what was added
_CANCELLED_DIRECTION = 1e-9  # the largest entry of the sum of two opposite directions

# NumPy's names for the steps of a program, where the two differ.
_STEP_OF_UFUNC = {
    "subtract": "sub",
    "multiply": "mul",
    "divide": "div",
    "absolute": "abs",
    "minimum": "min",
    "maximum": "max",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
}

Monomial = tuple[int, ...]  # the sorted indices of its factors: x0² x2 is (0, 0, 2), and the constant is ()


class Direction:
    """A sparse vector with the 1-norm 1 and a positive first entry. Directions that differ by rounding are equal.

    `support` holds the indices of its entries, and `values` the entries. The vector from which it was made is `length`
    times the direction.
    """

    def __init__(self, entries: Mapping[int, float]) -> None:
        negligible = _NEGLIGIBLE_ENTRY * max(map(abs, entries.values()))
        self.support = tuple(sorted(index for index, value in entries.items() if abs(value) > negligible))
        values = np.array([entries[index] for index in self.support])
        self.length = float(np.abs(values).sum() * np.sign(values[0]))
        self.values = values / self.length
        self._key = (self.support, tuple(np.round(self.values, _EQUAL_DECIMALS).tolist()))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Direction) and self._key == other._key

    def dense(self, columns: Mapping[int, int]) -> np.ndarray:
        """Return it as a full vector, in which `columns` gives the place of each variable."""
        vector = np.zeros(len(columns))
        vector[[columns[index] for index in self.support]] = self.values
        return vector


class RidgeFunction(NamedTuple):
    """A function g(v · x)."""

    direction: Direction
    values: np.ndarray  # of g, on that direction's grid


@dataclass(eq=False)
class Terms:
    """A symbolic value: a polynomial plus ridge functions. If it is `mixed`, it has further terms that are unknown."""

    polynomial: dict[Monomial, float] = field(default_factory=dict)
    ridges: dict[Direction, np.ndarray] = field(default_factory=dict)
    mixed: bool = False
    hints: tuple[Direction, ...] = ()  # directions that the way it was written suggests
    whole: RidgeFunction | None = None  # all of it, when it is known to be a function of one linear form
    grids: Mapping[Direction, np.ndarray] = field(default_factory=dict)  # of the directions that GRID does not resolve
    products: dict[tuple[Direction, int], np.ndarray] = field(default_factory=dict)  # g, by v and by the input's index
    inputs: range = range(0)  # the variables whose products are kept

    @property
    def is_polynomial(self) -> bool:
        return not (self.ridges or self.products or self.mixed)

    @property
    def degree(self) -> int:
        return max(map(len, self.polynomial), default=0)

    @property
    def constant(self) -> float | None:
        """Its value if it is a constant, and else None."""
        if self.is_polynomial and self.degree == 0:
            return self.polynomial.get((), 0.0)
        return None

    def tabulate(self) -> RidgeFunction | None:
        """Return all of it as one ridge function, if it is one. For a linear polynomial, this fills in `whole`."""
        if self.whole is None and self.is_polynomial and self.degree == 1:
            linear_part = {monomial[0]: value for monomial, value in self.polynomial.items() if monomial}
            direction = Direction(linear_part)
            values = self.polynomial.get((), 0.0) + direction.length * self.grids.get(direction, GRID)
            self.whole = RidgeFunction(direction, values)
        return self.whole

    def scaled(self, factor: float) -> "Terms":
        if factor == 0:
            return Terms()
        whole = None
        if self.whole:
            whole = RidgeFunction(self.whole.direction, factor * self.whole.values)
        return Terms(
            polynomial={monomial: factor * value for monomial, value in self.polynomial.items()},
            ridges={direction: factor * values for direction, values in self.ridges.items()},
            mixed=self.mixed,
            hints=self.hints,
            whole=whole,
            grids=self.grids,
            products={key: factor * values for key, values in self.products.items()},
            inputs=self.inputs,
        )

    # A user's Python function meets these values through NumPy and through the operators below.

    def __array_ufunc__(self, function: np.ufunc, method: str, *arguments: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if any(isinstance(argument, np.ndarray) and argument.ndim for argument in arguments):
            return function(*(np.asarray(argument, dtype=object) for argument in arguments))
        return apply(_STEP_OF_UFUNC.get(function.__name__, function.__name__), *arguments)

    def __getattr__(self, name: str) -> Callable[..., "Terms"]:
        # To take the sine of an array of objects, NumPy calls x.sin() for each x.
        step = _STEP_OF_UFUNC.get(name, name)
        if step not in NUMERIC:
            raise AttributeError(name)
        return partial(apply, step, self)

    def __bool__(self) -> bool:
        raise TypeError("a branch on a state cannot be followed")

    def __neg__(self) -> "Terms":
        return self.scaled(-1.0)

    def __pos__(self) -> "Terms":
        return self

    def __abs__(self) -> "Terms":
        return apply("abs", self)

    def __add__(self, other: Any) -> Any:
        return _operate("add", self, other)

    def __radd__(self, other: Any) -> Any:
        return _operate("add", other, self)

    def __sub__(self, other: Any) -> Any:
        return _operate("sub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return _operate("sub", other, self)

    def __mul__(self, other: Any) -> Any:
        return _operate("mul", self, other)

    def __rmul__(self, other: Any) -> Any:
        return _operate("mul", other, self)

    def __truediv__(self, other: Any) -> Any:
        return _operate("div", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _operate("div", other, self)

    def __pow__(self, other: Any) -> Any:
        return _operate("power", self, other)

    def __rpow__(self, other: Any) -> Any:
        return _operate("power", other, self)


def _operate(step: str, left: Any, right: Any) -> Any:
    """Carry out one of Python's operators. An array is left to NumPy, which comes back for each of its entries."""
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return NotImplemented
    return apply(step, left, right)


def as_terms(value: Any) -> Terms:
    """Return a number or a symbolic value as a symbolic value."""
    if isinstance(value, Terms):
        return value
    if value:
        return Terms(polynomial={(): float(value)})
    return Terms()


def _distinct(directions: tuple[Direction, ...]) -> tuple[Direction, ...]:
    return tuple(dict.fromkeys(directions))


def _as_ridge_function(step: str, arguments: list[Terms]) -> RidgeFunction | None:
    """Return the step's result on the grid, if all its arguments depend on one linear form and the result is finite."""
    functions = [argument.tabulate() for argument in arguments if argument.constant is None]
    first = functions[0]
    if first is None:
        return None
    if any(function is None or function.direction != first.direction for function in functions):
        return None

    operands = [argument.whole.values if argument.whole else argument.constant for argument in arguments]
    values = NUMERIC[step](*operands)
    if not np.isfinite(values).all():
        return None
    return RidgeFunction(first.direction, values)


def _sum(left: Terms, right: Terms) -> Terms:
    polynomial = dict(left.polynomial)
    for monomial, value in right.polynomial.items():
        polynomial[monomial] = polynomial.get(monomial, 0.0) + value
        if abs(polynomial[monomial]) <= _CANCELLED_TERM * abs(value):
            del polynomial[monomial]

    ridges = dict(left.ridges)
    for direction, values in right.ridges.items():
        ridges[direction] = ridges.get(direction, 0.0) + values

    products = dict(left.products)
    for key, values in right.products.items():
        products[key] = products.get(key, 0.0) + values

    return Terms(
        products=products,
        polynomial=polynomial,
        ridges=ridges,
        mixed=left.mixed or right.mixed,
        hints=_distinct(left.hints + right.hints),
    )


def _sum_and_difference(first: Direction, second: Direction) -> tuple[Direction, ...]:
    """Return the directions a + b and a - b, which serve a product of two linear forms: 4ab = (a + b)² - (a - b)²."""
    a = dict(zip(first.support, first.values))
    b = dict(zip(second.support, second.values))
    directions = []
    for sign in (1, -1):
        entries = {index: a.get(index, 0.0) + sign * b.get(index, 0.0) for index in a | b}
        if max(map(abs, entries.values())) > _CANCELLED_DIRECTION:
            directions.append(Direction(entries))
    return tuple(directions)


def _has_small_product(left: Terms, right: Terms) -> bool:
    """Return whether both are polynomials, whose product is worth multiplying out."""
    if not (left.is_polynomial and right.is_polynomial):
        return False
    products = len(left.polynomial) * len(right.polynomial)
    return left.degree + right.degree <= _MAX_DEGREE and products <= _MAX_PRODUCTS


def _polynomial_product(left: Terms, right: Terms) -> Terms:
    coefficients: dict[Monomial, float] = defaultdict(float)
    for left_monomial, left_value in left.polynomial.items():
        for right_monomial, right_value in right.polynomial.items():
            monomial = tuple(sorted(left_monomial + right_monomial))
            coefficients[monomial] += left_value * right_value
    polynomial = {monomial: value for monomial, value in coefficients.items() if value}

    hints = left.hints + right.hints
    if left.degree == right.degree == 1 and left.whole and right.whole:
        hints += _sum_and_difference(left.whole.direction, right.whole.direction)
    return Terms(polynomial=polynomial, hints=_distinct(hints))


def _along(terms: Terms, direction: Direction) -> dict[int | None, np.ndarray] | None:
    """Return the terms as f(t) + Σ_j x_j g_j(t) with t = v·x, or None if they are not of that form.

    The result holds each g_j on the direction's grid by the input's index j, and any f by the key None.
    """
    whole = terms.tabulate()
    if whole and whole.direction == direction:
        return {None: whole.values}
    if terms.mixed:
        return None

    grid = terms.grids.get(direction, GRID)
    functions: dict[int | None, np.ndarray] = defaultdict(lambda: np.zeros_like(grid))
    for monomial, value in terms.polynomial.items():
        inputs = [index for index in monomial if index in terms.inputs and index not in direction.support]
        others = [index for index in monomial if index not in inputs]
        if len(inputs) > 1 or any((index,) != direction.support for index in others):
            return None
        functions[inputs[0] if inputs else None] += value * grid ** len(others)

    ridges_and_products = {(its_direction, None): values for its_direction, values in terms.ridges.items()}
    for (its_direction, index), values in [*ridges_and_products.items(), *terms.products.items()]:
        if its_direction != direction:
            return None
        functions[index] += values
    return dict(functions)


def _product_with_inputs(step: str, left: Terms, right: Terms) -> Terms | None:
    """Return the product or quotient, if one side is a ridge function and the other is of the form of `_along`."""
    orders = [(left, right), (right, left)] if step == "mul" else [(left, right)]
    for with_inputs, other in orders:
        ridge = other.tabulate()
        if ridge is None or not with_inputs.inputs:
            continue
        functions = _along(with_inputs, ridge.direction)
        if functions is None:
            continue

        results = {index: NUMERIC[step](values, ridge.values) for index, values in functions.items()}
        if not np.isfinite(list(results.values())).all():
            continue
        ridges = {ridge.direction: results[None]} if None in results else {}
        products = {(ridge.direction, index): values for index, values in results.items() if index is not None}
        return Terms(ridges=ridges, products=products)
    return None


def _simplified(step: str, arguments: list[Terms]) -> Terms | None:
    """Return the result if constants reduce the step to a number, a scaling or a repeated product, and else None."""
    if all(argument.constant is not None for argument in arguments):
        numbers = [np.float64(argument.constant) for argument in arguments]
        return as_terms(NUMERIC[step](*numbers))

    left = arguments[0]
    right = arguments[-1]
    if step == "mul" and left.constant is not None:
        return right.scaled(left.constant)
    if right.constant is None:
        return None
    if step == "mul":
        return left.scaled(right.constant)
    if step == "div":
        return left.scaled(1 / right.constant)
    if step == "power" and right.constant == 1:
        return left
    if step == "power" and right.constant in range(2, _MAX_DEGREE + 1):
        return apply("mul", left, apply("power", left, right.constant - 1))
    return None


def apply(step: str, *values: Any) -> Terms:
    """Carry out one step of a program, such as "mul" or "sin", on numbers or symbolic values.

    Sums keep their terms, and small products of polynomials are multiplied out. Any other function of values that all
    depend on one linear form becomes a ridge function of that form. Everything else is mixed, but for the products with
    inputs that were asked for.
    """
    if step == "square":
        return apply("mul", values[0], values[0])
    if step == "negative":
        return apply("mul", values[0], -1.0)

    arguments = [as_terms(value) for value in values]
    simplified = _simplified(step, arguments)
    if simplified is not None:
        return simplified

    left = arguments[0]
    right = arguments[-1]
    whole = _as_ridge_function(step, arguments)
    if step == "add":
        result = _sum(left, right)
    elif step == "sub":
        result = _sum(left, -right)
    elif step == "mul" and _has_small_product(left, right):
        result = _polynomial_product(left, right)
    elif whole:
        result = Terms(ridges={whole.direction: whole.values})
    elif step in ("mul", "div"):
        product = _product_with_inputs(step, left, right)
        result = Terms(mixed=True) if product is None else product
    else:
        result = Terms(mixed=True)

    if result.constant is None:
        result.whole = whole
    result.grids = next((argument.grids for argument in arguments if argument.grids), {})
    result.inputs = max((argument.inputs for argument in arguments), key=len)
    return result
