"""A delay as a finite, linear memory (Voelker, Kajić & Eliasmith 2019).

The last `lag` of a signal x is held by d coefficients of the shifted Legendre polynomials, with i and j from 0:

    x(t - r · lag) ≈ Σ_i m_i P_i(2r - 1)                          for r from 0 to 1
    lag · m_i' = (2i + 1) ((-1)^i x + Σ_j a_ij m_j)               a_ij = -1 if i < j, and else (-1)^(i - j + 1)

From x to the delayed value Σ_i m_i, this is the Padé approximant [d - 1 / d] of exp(-lag · s). That sum is the first
state in place of m_0, so that the rest of the field depends on one state of the memory alone.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from rnnsynth.systems.rewrites.base import Rewrite

_NODES = 1024  # of the quadrature over a history. It is exact for polynomials, and errs by 1e-3 of a jump


@dataclass(frozen=True)
class Lag:
    """A variable as it was some time ago."""

    variable: str  # a state of the user's, or an input
    lag: float
    history: str | None  # its value before t = 0, as an expression of t. None stands for its value at the start

    def name(self, signal: str | None = None) -> str:
        return f"delay({signal or self.variable}, {self.lag:.12g})"


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import roots_legendre

    return roots_legendre(_NODES)


@dataclass(frozen=True)
class Memory(Lag, Rewrite):
    order: int

    def describe(self) -> str:
        return f"{self.name()} is read from a linear memory of order {self.order}"

    def labelled(self, label: str) -> "Memory":
        return replace(self, variable=f"{label}_{self.variable}")

    def outputs(self, signal: str) -> tuple[str, ...]:
        """The names of its states, when it holds that output or input."""
        return self.name(signal), *(f"{self.name(signal)}[{i}]" for i in range(1, self.order))

    @property
    def _from_coefficients(self) -> np.ndarray:
        return np.vstack([np.ones(self.order), np.eye(self.order)[1:]])

    @property
    def equations(self) -> tuple[np.ndarray, np.ndarray]:
        """M (d, d) and b (d,) of y' = M y + b x."""
        i, j = np.indices((self.order, self.order))
        a, change = (2 * i + 1) * np.where(i < j, -1.0, (-1.0) ** (i - j + 1)), self._from_coefficients
        b = (2 * i[:, 0] + 1) * (-1.0) ** i[:, 0]
        return change @ a @ (2 * np.eye(self.order) - change) / self.lag, change @ b / self.lag

    def times_before(self, time: float) -> np.ndarray:
        """(Q,): where `holding` needs the signal."""
        return time - self.lag * (_quadrature()[0] + 1) / 2

    def holding(self, values: np.ndarray) -> np.ndarray:
        """(..., Q) -> (..., d): its states after such a past, by m_i = (2i + 1) ∫₀¹ x P_i(2r - 1) dr."""
        nodes, weights = _quadrature()
        projection = legendre.legvander(nodes, self.order - 1) * weights[:, None] * (np.arange(self.order) + 0.5)
        newest = values[..., :1]  # taken out first, so that a constant is held exactly
        return (values - newest) @ projection @ self._from_coefficients.T + self.at_rest(newest[..., 0])

    def at_rest(self, value: np.ndarray) -> np.ndarray:
        """(...) -> (..., d): its states after a constant past."""
        return value[..., None] * np.eye(self.order)[0]
