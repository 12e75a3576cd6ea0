"""Taylor models with further axes after their boxes, as vectors and matrices; and bounds of norms."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.series import Series
from rnnsynth.intervals.taylor import TaylorModel

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def entry(vector: TaylorModel, index: int) -> TaylorModel:
    return TaylorModel(vector.basis, vector.coefficients[..., index], vector.remainder[..., index])


def stacked(models: Sequence[TaylorModel]) -> TaylorModel:
    parts = (np.stack([getattr(each, name) for each in models], axis=-1) for name in ("coefficients", "remainder"))
    return TaylorModel(models[0].basis, *parts)


def _product(vectors: np.ndarray, matrix: "np.ndarray | csr_array") -> np.ndarray:
    """`vectors @ matrix`, through the two axes that a sparse matrix accepts."""
    rows = vectors.reshape(math.prod(vectors.shape[:-1]), -1)
    return (rows @ matrix).reshape(*vectors.shape[:-1], matrix.shape[1])


def times_matrix(vector: TaylorModel, matrix: "np.ndarray | csr_array", uncertain: float = 0.0) -> TaylorModel:
    """vector · matrix, whose entries may each be off by `uncertain` of their size."""
    size = np.abs(vector.coefficients).sum(axis=0) + vector.remainder
    slack = vector.remainder + ((matrix.shape[0] + 1) * UNIT + uncertain) * size
    return TaylorModel(vector.basis, _product(vector.coefficients, matrix), up(_product(slack, abs(matrix))))


def as_square(vector: TaylorModel, size: int) -> TaylorModel:
    shape = (*vector.remainder.shape[:-1], size, size)
    return TaylorModel(vector.basis, vector.coefficients.reshape(-1, *shape), vector.remainder.reshape(shape))


def norm(sizes: np.ndarray) -> np.ndarray:
    """At least the Euclidean norm of any vectors (..., n) whose entries are at most these in size."""
    return up(np.sqrt(up((sizes**2).sum(axis=-1))))


def matrix_norm(sizes: np.ndarray) -> np.ndarray:
    """At least the spectral norm of any such matrices (..., n, n): by Frobenius' norm, or by row and column sums."""
    sizes = np.abs(sizes)
    sums = sizes.sum(axis=-1).max(axis=-1) * sizes.sum(axis=-2).max(axis=-1)
    return up(np.sqrt(up(np.minimum((sizes**2).sum(axis=(-1, -2)), sums))))


def composed_with_slope(x: TaylorModel, series: Series) -> tuple[TaylorModel, TaylorModel]:
    """f and f' of the model, as `Model.composed` gives them, from one set of powers of its deviation."""
    order, values = x.basis.order, x.range
    at_centre, anywhere = series(Ball(values.centre), order + 1), series(values, order + 2)
    deviation = TaylorModel(x.basis, (x.coefficients.T * (x.basis.degrees > 0)).T, x.remainder)
    powers = [x.like(Ball(1.0)), deviation]
    while len(powers) <= order:
        powers.append(powers[-1] * deviation)
    sizes = [np.abs(power.coefficients).sum(axis=0) for power in powers]

    def summed(terms: list[Ball], last: Ball, plain: Ball) -> TaylorModel:
        coefficients = sum(term.centre * power.coefficients for term, power in zip(terms, powers))
        remainder = last.magnitude * up(values.radius ** (order + 1))
        for term, power, size in zip(terms, powers, sizes):
            slack = term.radius + (order + 2) * UNIT * np.abs(term.centre)
            remainder = remainder + term.magnitude * power.remainder + slack * size
        return TaylorModel(x.basis, np.asarray(coefficients), up(remainder)).tighter(x.like(plain))

    slopes = [term * k for k, term in enumerate(at_centre)][1:]
    return summed(at_centre, anywhere[-2], anywhere[0]), summed(slopes, anywhere[-1] * (order + 2), anywhere[1])
