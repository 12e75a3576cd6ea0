"""Taylor models, on many boxes at once.

A box has the coordinates u in [-1, 1]^d. A Taylor model of a function f on it is a polynomial P and a remainder r with

    |f(u) - P(u)| ≤ r        for every u in the box.

No monomial of u exceeds 1 in size. So |P(u)| ≤ ‖P‖, where ‖P‖ is the sum of the sizes of P's coefficients, and an
error in a coefficient can be moved into the remainder as it is. `balls.py` gives the rules for rounding.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from functools import cache

import numpy as np

from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.series import Series
from rnnsynth.meter import current

# The counted time of a product of two models, on a typical processor. Products are most of a proof's work.
_SECONDS_PER_PRODUCT = 1e-4
_SECONDS_PER_MONOMIAL = 5e-6  # that occurs in the sparser factor
_SECONDS_PER_COEFFICIENT = 2e-8  # of the result, over all boxes

Monomial = tuple[int, ...]  # the sorted indices of its factors: u₀² u₂ is (0, 0, 2)


def _multinomial(monomial: Monomial) -> int:
    """Return the coefficient of the monomial in (u₀ + u₁ + ...)^degree."""
    exponents = Counter(monomial).values()
    return math.factorial(len(monomial)) // math.prod(map(math.factorial, exponents))


class Basis:
    """The monomials up to some order, by degree: 1, u₀, u₁, ..., u₀², ... A monomial's row is its place among them."""

    def __init__(self, dimension: int, order: int) -> None:
        self.dimension = dimension
        self.order = order

        self.monomials: list[Monomial] = []
        for degree in range(order + 1):
            self.monomials += itertools.combinations_with_replacement(range(dimension), degree)
        self._row_of = {monomial: row for row, monomial in enumerate(self.monomials)}

        self.degrees = np.array([len(monomial) for monomial in self.monomials])
        self.degree_starts = np.searchsorted(self.degrees, np.arange(order + 2))  # the first row of each, and the end
        self.multinomials = np.array([_multinomial(monomial) for monomial in self.monomials], dtype=float)

        # Each monomial but the first is its parent, of one degree less, times its last factor.
        self.parents = np.array([self._row_of[monomial[:-1]] for monomial in self.monomials])
        self.last_factors = np.array([monomial[-1] if monomial else 0 for monomial in self.monomials])

        self.product_rows = [self._rows_of_products(monomial) for monomial in self.monomials]

    def _rows_of_products(self, monomial: Monomial) -> np.ndarray:
        """Return the rows of the monomial's products with each of the others in turn, as far as the order reaches."""
        highest_degree = self.order - len(monomial)
        factors = self.monomials[: self.degree_starts[highest_degree + 1]]
        products = [tuple(sorted(monomial + factor)) for factor in factors]
        return np.array([self._row_of[product] for product in products])


basis_for = cache(Basis)


@dataclass(frozen=True)
class TaylorModel:
    """A polynomial P and a remainder r for each box. A vector or a matrix of models has further axes after those."""

    basis: Basis
    coefficients: np.ndarray  # (monomials, boxes)
    remainder: np.ndarray  # (boxes,); NaN or inf where nothing is known

    def constant(self, ball: Ball) -> "TaylorModel":
        """Return a model, on the same boxes, of any function whose values lie in the ball."""
        coefficients = np.zeros_like(self.coefficients)
        coefficients[0] = ball.centre
        zeros = 0 * coefficients[0]  # NaN where the centre is not finite
        return TaylorModel(self.basis, coefficients, ball.radius + zeros)

    @property
    def polynomial_size(self) -> np.ndarray:
        """‖P‖, not yet rounded up."""
        return np.abs(self.coefficients).sum(axis=0)

    @property
    def range(self) -> Ball:
        """A ball that holds all values of the function, by |f(u) - P(0)| ≤ ‖P - P(0)‖ + r."""
        variation = np.abs(self.coefficients[1:]).sum(axis=0)
        return Ball(self.coefficients[0], up(variation + self.remainder))

    @property
    def deviation(self) -> "TaylorModel":
        """The model of f - P(0)."""
        is_varying = self.basis.degrees > 0
        return TaylorModel(self.basis, (self.coefficients.T * is_varying).T, self.remainder)

    def __neg__(self) -> "TaylorModel":
        return TaylorModel(self.basis, -self.coefficients, self.remainder)

    def __add__(self, other: "TaylorModel") -> "TaylorModel":
        """Add, by |f + g - (P + Q)| ≤ r + s, where g has the polynomial Q and the remainder s."""
        total = self.coefficients + other.coefficients
        both_remainders = self.remainder + other.remainder
        rounding = UNIT * np.abs(total).sum(axis=0)
        return TaylorModel(self.basis, total, up(both_remainders + rounding))

    def __sub__(self, other: "TaylorModel") -> "TaylorModel":
        return self + -other

    def __mul__(self, other: "TaylorModel") -> "TaylorModel":
        """Multiply, by |f g - P Q| ≤ ‖P‖ s + ‖Q‖ r + r s, where g has the polynomial Q and the remainder s.

        The terms of P Q above the order go into the remainder too.
        """
        product, summands = _truncated_product(self, other)

        own_sizes = _sizes_by_degree(self)
        other_sizes = _sizes_by_degree(other)
        truncation = _size_above_order(own_sizes, other_sizes)

        own_size = own_sizes.sum(axis=0)
        other_size = other_sizes.sum(axis=0)
        spread = own_size * other.remainder + other_size * self.remainder + self.remainder * other.remainder
        rounding = (summands + 1) * UNIT * own_size * other_size
        return TaylorModel(self.basis, product, up(truncation + spread + rounding))

    def widened(self, radius: np.ndarray) -> "TaylorModel":
        """Return a model of any function that is within `radius` of this one."""
        return TaylorModel(self.basis, self.coefficients, up(self.remainder + radius))

    def composed(self, series: Series) -> "TaylorModel":
        """Return a model of F(f), for the function F of one variable whose Taylor coefficients F_k `series` encloses.

        With c = P(0), the order K, and f in the ball (c, ρ), Taylor's theorem with Lagrange's remainder gives

            |F(f) - Σ_(k ≤ K) F_k(c) (f - c)ᵏ| ≤ max |F_(K+1)| ρ^(K+1),

        where the maximum is over that ball. Where F's plain range over the ball is tighter, that is taken.
        """
        order = self.basis.order
        values = self.range
        at_centre = series(Ball(values.centre), order)
        anywhere = series(values, order + 1)

        deviation = self.deviation
        expansion = self.constant(at_centre[order])
        for term in reversed(at_centre[:order]):  # Horner's scheme
            expansion = expansion * deviation + self.constant(term)

        lagrange = anywhere[order + 1].magnitude * up(values.radius ** (order + 1))
        return tighter(expansion.widened(lagrange), self.constant(anywhere[0]))


def _rows_in_use(model: TaylorModel) -> np.ndarray:
    """Return the rows of the monomials that occur on any box."""
    by_monomial = model.coefficients.reshape(len(model.basis.monomials), -1)
    return np.flatnonzero(by_monomial.any(axis=1))


def _truncated_product(first: TaylorModel, second: TaylorModel) -> tuple[np.ndarray, int]:
    """Return the coefficients of the polynomials' product up to the order, and the most summands that any has."""
    product = np.zeros_like(first.coefficients)

    # The loop goes over the factor that has fewer monomials.
    rows = _rows_in_use(first)
    second_rows = _rows_in_use(second)
    if len(second_rows) < len(rows):
        first, second = second, first
        rows = second_rows
    current().add(_SECONDS_PER_PRODUCT + len(rows) * _SECONDS_PER_MONOMIAL + _SECONDS_PER_COEFFICIENT * product.size)

    for row in rows:
        targets = first.basis.product_rows[row]
        product[targets] += first.coefficients[row] * second.coefficients[: len(targets)]
    return product, len(rows)


def _sizes_by_degree(model: TaylorModel) -> np.ndarray:
    """Return ‖P_i‖ (order + 1, boxes), where P_i is the part of the polynomial that has the degree i."""
    return np.add.reduceat(np.abs(model.coefficients), model.basis.degree_starts[:-1])


def _size_above_order(first_sizes: np.ndarray, second_sizes: np.ndarray) -> np.ndarray | int:
    """Return Σ ‖P_i‖ ‖Q_j‖ over all i + j above the order, from the sizes by degree of two polynomials."""
    order = len(first_sizes) - 1
    return sum(first_sizes[i] * second_sizes[order + 1 - i :].sum(axis=0) for i in range(1, order + 1))


def select(condition: np.ndarray, then: TaylorModel, otherwise: TaylorModel) -> TaylorModel:
    """Return `then` on the boxes where the condition (boxes,) holds, and `otherwise` on the rest."""
    coefficients = np.where(condition, then.coefficients, otherwise.coefficients)
    remainder = np.where(condition, then.remainder, otherwise.remainder)
    return TaylorModel(then.basis, coefficients, remainder)


def tighter(first: TaylorModel, second: TaylorModel) -> TaylorModel:
    """Return, of two models of the same function, the one with the smaller remainder on each box."""
    first_is_tighter = (first.remainder <= second.remainder) | np.isnan(second.remainder)
    return select(first_is_tighter, first, second)


def variables(basis: Basis, low: np.ndarray, high: np.ndarray) -> list[TaylorModel]:
    """Return the model x_i = centre_i + radius_i u_i of each coordinate of the boxes from `low` to `high` (boxes, d).

    The models' boxes are a rounding error larger than those given.
    """
    boxes = Ball.between(low, high)
    models = []
    for index in range(basis.dimension):
        coefficients = np.zeros((len(basis.monomials), len(low)))
        coefficients[0] = boxes.centre[:, index]
        coefficients[1 + index] = boxes.radius[:, index]
        models.append(TaylorModel(basis, coefficients, np.zeros(len(low))))
    return models
