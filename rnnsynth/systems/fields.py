"""Vector fields, from equations or from a Python function.

A field maps points (N, variables) to rates (N, states). Each point holds the states and then the inputs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.expressions.program import Program

PointFunction = Callable[[np.ndarray], np.ndarray]

# The step of a central difference, as a share of the state's size. A longer one errs by the field's third derivative,
# and a shorter one by rounding.
_DIFFERENCE_STEP = 1e-6

# A limit is taken from neighbours at the distance _LIMIT_STEP · (|x| + _SIZE_AT_ZERO) in each variable x.
_LIMIT_STEP = 1e-6
_SIZE_AT_ZERO = 1e-2  # so that a variable which is 0 moves too
# The neighbours' values agree if they differ by at most this share of their size, plus an amount for a limit of 0.
_RELATIVE_AGREEMENT = 1e-2
_ABSOLUTE_AGREEMENT = 1e-4


@dataclass(frozen=True)
class SymbolicField:
    """A field that was compiled from equations, with its exact Jacobian."""

    values: Program  # the rates
    derivatives: Program  # the entries of the Jacobian that are not zero everywhere
    entries: Sequence[Sequence[int]]  # the (row, column) in the Jacobian of each of `derivatives`

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.values(points)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """Return the derivatives (N, rates, states) of the rates by the states.

        There may be more states than rates: a delayed value is a state that comes after those with a rate here.
        """
        rate_count = len(self.values.outputs)
        if not self.entries:
            return np.zeros((len(points), rate_count, rate_count))

        rows, columns = np.array(self.entries).T
        state_count = max(rate_count, columns.max() + 1)
        jacobian = np.zeros((len(points), rate_count, state_count))
        jacobian[:, rows, columns] = self.derivatives(points)
        return jacobian


@dataclass(frozen=True)
class CallableField:
    """A function f(t, y) in SciPy's convention. Where it depends on t, time is the points' last column."""

    function: Callable[..., Any]
    size: int  # the number of states

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the rates (N, states). They are NaN where the function has no real value."""
        values = np.empty((len(points), self.size))
        for row, point in enumerate(points):
            time = point[-1] if len(point) > self.size else 0.0
            state = point[: self.size].copy()  # since the function may write into its argument
            try:
                rates = np.asarray(self.function(time, state))
                if rates.dtype.kind == "c":
                    rates = np.where(rates.imag, np.nan, rates.real)
                values[row] = rates
            except (ArithmeticError, ValueError):  # how `math` says that a point is outside a function's domain
                values[row] = np.nan
        return values

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """Return the Jacobians (N, states, states) by central differences, (f(y + h) - f(y - h)) / 2h."""
        # A state's step has a part from its largest size over all points, so that it is not 0 where the state is.
        sizes = np.abs(points[:, : self.size])
        largest_sizes = np.where(sizes.any(axis=0), sizes.max(axis=0), 1.0)
        steps = _DIFFERENCE_STEP * (sizes + largest_sizes)

        jacobian = np.empty((len(points), self.size, self.size))
        for column in range(self.size):
            shift = np.zeros_like(points)
            shift[:, column] = steps[:, column]
            difference = self(points + shift) - self(points - shift)
            jacobian[:, :, column] = difference / (2 * steps[:, [column]])
        return jacobian


Field = SymbolicField | CallableField


def with_removable_limits(function: PointFunction, points: np.ndarray) -> np.ndarray:
    """Return `function` at the points, with its limit at a removable 0/0 such as sin(x)/x. At a pole it is NaN."""
    with np.errstate(all="ignore"):
        values = function(points)
        if math.isfinite(values.sum()):  # the quickest test for the usual case
            return values

        rows = np.flatnonzero(~np.isfinite(values).all(axis=1))
        if len(rows):
            limits = _limits_at(function, points[rows])
            values[rows] = np.where(np.isfinite(values[rows]), values[rows], limits)
    return values


def _limits_at(function: PointFunction, points: np.ndarray) -> np.ndarray:
    """Return the mean of f(x - h) and f(x + h) for each point x, or NaN where f has no limit there."""
    # Each variable moves by another multiple, between 1 and 2, so that the step also leaves a line such as x = y.
    square_roots = np.sqrt(np.arange(2, points.shape[1] + 2))
    multiples = 1 + square_roots % 1
    step = _LIMIT_STEP * (np.abs(points) + _SIZE_AT_ZERO) * multiples

    left = function(points - step)
    right = function(points + step)
    far_right = function(points + 2 * step)

    # Near a pole the values double as the distance halves; near a limit they agree.
    spread = np.abs(left - right) + np.abs(far_right - right)
    has_limit = spread <= _RELATIVE_AGREEMENT * np.abs(right) + _ABSOLUTE_AGREEMENT
    return np.where(has_limit, (left + right) / 2, np.nan)
