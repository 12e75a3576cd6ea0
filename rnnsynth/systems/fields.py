"""Vector fields on points that hold the states and then the inputs: from equations, or from a Python function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.expressions.program import Program

PointFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class SymbolicField:
    values: Program
    derivatives: Program
    entries: Sequence[Sequence[int]]  # the (row, column) in the Jacobian of each of `derivatives`

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.values(points)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """(N, rates, states). Delayed values are states that come after those with a rate here."""
        size = len(self.values.outputs)
        jacobian = np.zeros((len(points), size, max([size, *(column + 1 for _, column in self.entries)])))
        if self.entries:
            rows, columns = np.array(self.entries).T
            jacobian[:, rows, columns] = self.derivatives(points)
        return jacobian


@dataclass(frozen=True)
class CallableField:
    """A function f(t, y) in SciPy's convention. Where it depends on t, time is the points' last column."""

    function: Callable[..., Any]
    size: int

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = np.empty((len(points), self.size))
        for row, point in enumerate(points):
            try:
                rates = np.asarray(
                    self.function(point[-1] if len(point) > self.size else 0.0, point[: self.size].copy())
                )
                values[row] = np.where(rates.imag, np.nan, rates.real) if rates.dtype.kind == "c" else rates
            except (ArithmeticError, ValueError):  # how `math` says that a point is outside a function's domain
                values[row] = np.nan
        return values

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """By central differences."""
        sizes = np.abs(points[:, : self.size])
        steps = 1e-6 * (sizes + np.where(sizes.any(axis=0), sizes.max(axis=0), 1.0))
        jacobian = np.empty((len(points), self.size, self.size))
        for column in range(self.size):
            shift = np.zeros_like(points)
            shift[:, column] = steps[:, column]
            jacobian[:, :, column] = (self(points + shift) - self(points - shift)) / (2 * steps[:, [column]])
        return jacobian


Field = SymbolicField | CallableField


def with_limits(function: PointFunction, points: np.ndarray) -> np.ndarray:
    """`function` at the points, with its limit at a removable 0/0 such as sin(x)/x. A pole stays NaN."""
    with np.errstate(all="ignore"):
        values = function(points)
        if math.isfinite(values.sum()):
            return values
        undefined = np.flatnonzero(~np.isfinite(values).all(axis=1))
        if len(undefined):
            at = points[undefined]
            step = 1e-6 * (np.abs(at) + 1e-2) * (1 + np.sqrt(np.arange(2, at.shape[1] + 2)) % 1)
            left, right, far = (function(at + multiple * step) for multiple in (-1, 1, 2))
            # Near a pole the values double as the distance halves; near a limit they agree.
            spread = np.abs(left - right) + np.abs(far - right)
            limit = np.where(spread <= 1e-2 * np.abs(right) + 1e-4, (left + right) / 2, np.nan)
            values[undefined] = np.where(np.isfinite(values[undefined]), values[undefined], limit)
    return values
