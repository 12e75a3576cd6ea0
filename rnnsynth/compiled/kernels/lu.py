"""Small complex linear systems, by the LU factorisation with partial pivoting."""

import numpy as np

from rnnsynth.compiled.kernels.basics import inlined, kernel


@inlined
def reciprocal(z: complex) -> complex:
    """Return 1/z. numba's own complex division could raise."""
    return z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))


@inlined
def _pivot_size(z: complex) -> float:
    return abs(z.real) + abs(z.imag)


@kernel
def factorise(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """Replace a matrix (n, n) by its factors L and U, with the reciprocals of U's diagonal on the diagonal.

    Row k is swapped with row pivots[k], in the order of k.
    """
    n = len(matrix)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if _pivot_size(matrix[i, k]) > _pivot_size(matrix[best, k]):
                best = i
        pivots[k] = best
        for j in range(n):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]

        matrix[k, k] = reciprocal(matrix[k, k])
        for i in range(k + 1, n):
            matrix[i, k] *= matrix[k, k]
            for j in range(k + 1, n):
                matrix[i, j] -= matrix[i, k] * matrix[k, j]


@kernel
def substitute(factors: np.ndarray, pivots: np.ndarray, b: np.ndarray) -> None:
    """Replace the first n entries of b by the solution x of M x = b, given what `factorise` made of M."""
    n = len(factors)
    for i in range(n):
        b[i], b[pivots[i]] = b[pivots[i]], b[i]

    for i in range(n):
        for j in range(i):
            b[i] -= factors[i, j] * b[j]

    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            b[i] -= factors[i, j] * b[j]
        b[i] *= factors[i, i]
