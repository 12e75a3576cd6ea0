"""A linear system that holds the recent past of its input, and so delays it."""

from dataclasses import dataclass

import numpy as np


def legendre_memory(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return A (order, order) and b (order,) of m' = A m + b u, for a window of length 1 (Voelker & Eliasmith 2018).

    The states are the coefficients of the input's past within the window, in Legendre's polynomials. Their sum is the
    Padé approximant of the input as it was at the window's end.
    """
    i, j = np.indices((order, order))
    A = (2 * i + 1) * np.where(i < j, -1.0, (-1.0) ** (i - j + 1))
    degrees = np.arange(order)
    return A, (2 * degrees + 1) * (-1.0) ** degrees


@dataclass(frozen=True)
class DelayLine:
    """m' = F m + g u, where c · m is the delayed input. It is that memory in orthonormal polynomials."""

    F: np.ndarray  # (q, q)
    g: np.ndarray  # (q,)
    c: np.ndarray  # (q,)

    @staticmethod
    def of(length: float, order: int) -> "DelayLine":
        A, b = legendre_memory(order)
        norms = np.sqrt(2 * np.arange(order) + 1)
        return DelayLine(A * norms / norms[:, None] / length, b / norms / length, norms)
