"""Vectors and matrices of Taylor models and of balls, and upper bounds of their norms.

A vector of models has the coefficients (monomials, boxes, n) and the remainder (boxes, n). A matrix has one more axis.
P, r and ‖P‖ are a model's polynomial, its remainder and the sum of its coefficients' sizes, as in `taylor.py`.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.series import Series, differentiated
from rnnsynth.intervals.taylor import TaylorModel, tighter

if TYPE_CHECKING:
    from scipy.sparse import csr_array

EIGENVALUE_ERROR = 1e-12  # assumed of LAPACK's eigenvalues of a symmetric matrix, as a share of the matrix's norm


def entry(vector: TaylorModel, index: int) -> TaylorModel:
    return TaylorModel(vector.basis, vector.coefficients[..., index], vector.remainder[..., index])


def stacked(models: Sequence[TaylorModel]) -> TaylorModel:
    """Return the vector whose entries are these models."""
    coefficients = np.stack([model.coefficients for model in models], axis=-1)
    remainder = np.stack([model.remainder for model in models], axis=-1)
    return TaylorModel(models[0].basis, coefficients, remainder)


def as_square(vector: TaylorModel, size: int) -> TaylorModel:
    """Return the square matrix whose entries, row by row, are those of the vector."""
    shape = (*vector.remainder.shape[:-1], size, size)
    return TaylorModel(vector.basis, vector.coefficients.reshape(-1, *shape), vector.remainder.reshape(shape))


def _times(vectors: np.ndarray, matrix: "np.ndarray | csr_array") -> np.ndarray:
    """Return `vectors @ matrix`, by way of the two axes that a sparse matrix accepts."""
    leading_shape = vectors.shape[:-1]
    rows = vectors.reshape(math.prod(leading_shape), -1)
    return (rows @ matrix).reshape(*leading_shape, matrix.shape[1])


def times_matrix(vector: TaylorModel, matrix: "np.ndarray | csr_array", matrix_error: float = 0.0) -> TaylorModel:
    """Enclose the row vector f times the matrix M, whose entries may be off by `matrix_error` of their size.

    |f M - P M| ≤ (r + ε (‖P‖ + r)) |M|, where ε is the matrix's error plus the rounding of a sum of products.
    """
    rounding = (matrix.shape[0] + 1) * UNIT
    size = vector.polynomial_size + vector.remainder
    entry_errors = vector.remainder + (rounding + matrix_error) * size
    remainder = up(_times(entry_errors, abs(matrix)))
    return TaylorModel(vector.basis, _times(vector.coefficients, matrix), remainder)


def matrix_product(a: Ball, b: Ball) -> Ball:
    """Enclose the product of a matrix X in the ball a with a matrix or vector Y in the ball b.

    With the centres A and B and the radii R and S, |X Y - A B| ≤ |A| S + R (|B| + S).
    """
    a_radius = a.radius + 0 * a.centre  # in the shape of the centre
    b_radius = b.radius + 0 * b.centre
    spread = np.abs(a.centre) @ b_radius + a_radius @ b.magnitude

    relative_rounding = (len(b.centre) + 1) * UNIT
    product_rounding = (relative_rounding * np.abs(a.centre)) @ np.abs(b.centre)
    return Ball(a.centre @ b.centre, up(spread + product_rounding))


def norm(sizes: np.ndarray) -> np.ndarray:
    """Return an upper bound of the Euclidean norm of any vectors (..., n) whose entries are at most these in size."""
    return up(np.sqrt(up((sizes**2).sum(axis=-1))))


def matrix_norm(sizes: np.ndarray) -> np.ndarray:
    """Return an upper bound of the spectral norm of any matrices (..., n, n) whose entries are at most these in size.

    ‖M‖² is at most the sum of the squared entries, and at most the largest row sum times the largest column sum.
    """
    sizes = np.abs(sizes)
    largest_row = sizes.sum(axis=-1).max(axis=-1)
    largest_column = sizes.sum(axis=-2).max(axis=-1)
    squares = (sizes**2).sum(axis=(-1, -2))
    return up(np.sqrt(up(np.minimum(squares, largest_row * largest_column))))


def composed_with_derivative(x: TaylorModel, series: Series) -> tuple[TaylorModel, TaylorModel]:
    """Return models of F(x) and F'(x), for the function F whose Taylor coefficients `series` encloses.

    The bound is that of `TaylorModel.composed`. But the two expansions share the powers of x's deviation from its
    centre, whose products are the main cost.
    """
    order = x.basis.order
    values = x.range
    at_centre = series(Ball(values.centre), order + 1)
    anywhere = series(values, order + 2)

    deviation = x.deviation
    powers = [x.constant(Ball(1.0)), deviation]
    while len(powers) <= order:
        powers.append(powers[-1] * deviation)
    power_sizes = [power.polynomial_size for power in powers]

    def expansion(terms: list[Ball], next_term: Ball) -> TaylorModel:
        """Return the model of Σ_k terms[k] powers[k], with Lagrange's remainder from the range of the next term."""
        coefficients = sum(term.centre * power.coefficients for term, power in zip(terms, powers))
        remainder = next_term.magnitude * up(values.radius ** (order + 1))
        for term, power, power_size in zip(terms, powers, power_sizes):
            term_error = term.radius + (order + 2) * UNIT * np.abs(term.centre)  # with the rounding of the sum
            remainder = remainder + term.magnitude * power.remainder + term_error * power_size
        return TaylorModel(x.basis, np.asarray(coefficients), up(remainder))

    function = expansion(at_centre, anywhere[order + 1])
    function = tighter(function, x.constant(anywhere[0]))

    derivative = expansion(differentiated(at_centre), anywhere[order + 2] * (order + 2))
    derivative = tighter(derivative, x.constant(anywhere[1]))
    return function, derivative
