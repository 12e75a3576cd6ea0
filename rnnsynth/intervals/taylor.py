"""Taylor models on many boxes at once: a polynomial in the box's coordinates u in [-1, 1]^d, ± a remainder."""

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
_SECONDS_PER_PRODUCT, _SECONDS_PER_ROW, _SECONDS_PER_VALUE = 1e-4, 5e-6, 2e-8


class Basis:
    """The monomials up to some order, by degree: 1, u₀, u₁, ..., u₀², ..."""

    def __init__(self, dimension: int, order: int) -> None:
        self.dimension, self.order = dimension, order
        self.monomials = [
            monomial
            for degree in range(order + 1)
            for monomial in itertools.combinations_with_replacement(range(dimension), degree)
        ]
        self.index = {monomial: place for place, monomial in enumerate(self.monomials)}
        self.degrees = np.array([len(monomial) for monomial in self.monomials])
        self.starts = np.searchsorted(self.degrees, np.arange(order + 2))
        self.parents = np.array([self.index[monomial[:-1]] for monomial in self.monomials])
        self.last = np.array([monomial[-1] if monomial else 0 for monomial in self.monomials])
        counts = [math.prod(map(math.factorial, Counter(monomial).values())) for monomial in self.monomials]
        self.multinomials = np.array(
            [math.factorial(k) // count for k, count in zip(self.degrees, counts)], dtype=float
        )
        # Where each monomial's products with the others go, as long as they are within the order.
        self.products = [
            np.array([self.index[tuple(sorted(a + b))] for b in self.monomials[: self.starts[order + 1 - len(a)]]])
            for a in self.monomials
        ]


basis_for = cache(Basis)


@dataclass(frozen=True)
class TaylorModel:
    basis: Basis
    coefficients: np.ndarray  # (monomials, boxes)
    remainder: np.ndarray  # (boxes,); NaN or inf where nothing is known

    def like(self, ball: Ball) -> "TaylorModel":
        """The ball as a model on the same boxes."""
        coefficients = np.zeros_like(self.coefficients)
        coefficients[0] = ball.centre
        return TaylorModel(self.basis, coefficients, ball.radius + 0 * coefficients[0])

    @property
    def range(self) -> Ball:
        return Ball(self.coefficients[0], up(np.abs(self.coefficients[1:]).sum(axis=0) + self.remainder))

    def __neg__(self) -> "TaylorModel":
        return TaylorModel(self.basis, -self.coefficients, self.remainder)

    def __add__(self, other: "TaylorModel") -> "TaylorModel":
        total = self.coefficients + other.coefficients
        return TaylorModel(self.basis, total, up(self.remainder + other.remainder + UNIT * np.abs(total).sum(axis=0)))

    def __sub__(self, other: "TaylorModel") -> "TaylorModel":
        return self + -other

    def __mul__(self, other: "TaylorModel") -> "TaylorModel":
        basis = self.basis
        used = [
            np.flatnonzero(model.coefficients.reshape(len(basis.monomials), -1).any(axis=1)) for model in (self, other)
        ]
        sparse, dense = (self, other) if len(used[0]) <= len(used[1]) else (other, self)
        rows, product = min(used, key=len), np.zeros_like(self.coefficients)
        current().add(_SECONDS_PER_PRODUCT + len(rows) * _SECONDS_PER_ROW + _SECONDS_PER_VALUE * product.size)
        for row in rows:
            places = basis.products[row]
            product[places] += sparse.coefficients[row] * dense.coefficients[: len(places)]
        a, b = (np.add.reduceat(np.abs(model.coefficients), basis.starts[:-1]) for model in (self, other))
        dropped = sum(a[degree] * b[basis.order + 1 - degree :].sum(axis=0) for degree in range(1, basis.order + 1))
        a, b = a.sum(axis=0), b.sum(axis=0)
        spread = a * other.remainder + b * self.remainder + self.remainder * other.remainder
        return TaylorModel(basis, product, up(dropped + spread + (len(rows) + 1) * UNIT * a * b))

    def widened(self, radius: np.ndarray) -> "TaylorModel":
        return TaylorModel(self.basis, self.coefficients, up(self.remainder + radius))

    def chosen(self, condition: np.ndarray, otherwise: "TaylorModel") -> "TaylorModel":
        coefficients = np.where(condition, self.coefficients, otherwise.coefficients)
        return TaylorModel(self.basis, coefficients, np.where(condition, self.remainder, otherwise.remainder))

    def tighter(self, other: "TaylorModel") -> "TaylorModel":
        """Of two models of one function, the one with the smaller remainder on each box."""
        return self.chosen((self.remainder <= other.remainder) | np.isnan(other.remainder), other)

    def composed(self, series: Series) -> "TaylorModel":
        """f of the model: Taylor's polynomial with Lagrange's remainder, or f's plain range where that is tighter."""
        order, values = self.basis.order, self.range
        at_centre, anywhere = series(Ball(values.centre), order), series(values, order + 1)
        deviation = TaylorModel(self.basis, (self.coefficients.T * (self.basis.degrees > 0)).T, self.remainder)
        result = self.like(at_centre[-1])
        for coefficient in at_centre[-2::-1]:
            result = result * deviation + self.like(coefficient)
        return result.widened(anywhere[-1].magnitude * up(values.radius ** (order + 1))).tighter(self.like(anywhere[0]))


def variables(basis: Basis, low: np.ndarray, high: np.ndarray) -> list[TaylorModel]:
    """Each coordinate of the (boxes, d) boxes. The models' boxes are a rounding error larger than those given."""
    box, models = Ball.between(low, high), []
    for index in range(basis.dimension):
        coefficients = np.zeros((len(basis.monomials), len(low)))
        coefficients[0], coefficients[1 + index] = box.centre[:, index], box.radius[:, index]
        models.append(TaylorModel(basis, coefficients, np.zeros(len(low))))
    return models
