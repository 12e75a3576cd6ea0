"""Units for the product of an input x_j with a function g of one linear form t = v·x.

With G' = g, a central difference gives the product to within ε²:

    x_j g(t) = (G(t + ε x_j) - G(t - ε x_j)) / 2ε

So a row of units that fits G serves, with each unit split into a pair along v ± ε e_j. The mean of a pair is the unit
itself, again to within ε², so the same pairs also carry any plain function f(t) of that direction.
"""

from collections.abc import Sequence

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.training.problem import Layer

# The error of a fit's slope is about this many times that of its values, so G is fitted with this weight.
SLOPE_WEIGHT = 20.0

_SHIFTS = 10.0 ** np.arange(-1, -6.5, -0.5)  # the values of ε that are tried, from the one with the smallest weights on
_LEAST_ERROR = 1e-10  # ε is not lowered to gain on this, since rounding would take more than that gives
_PROBES = np.linspace(-1, 1, 201)  # of t


def weighted_antiderivative(grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return SLOPE_WEIGHT · G (K, outputs) with the mean 0, for the values (K, outputs) of g on the grid (K,)."""
    from scipy.interpolate import CubicSpline

    antiderivative = CubicSpline(grid, values).antiderivative()(grid)
    return SLOPE_WEIGHT * (antiderivative - antiderivative.mean(axis=0))


def _shift(row: Layer, activation: Activation, row_error: float) -> float:
    """Return the largest ε at which a pair's mean errs by no more than the row does, or else the smallest.

    The mean of the columns for G errs by 10 ε² g', and the pair's difference by ε² g'' / 6. So this covers the
    difference too, unless g is very sharp. The layer is measured in any case.
    """
    t = _PROBES[:, None]
    at_t = row(t, activation)
    for shift in _SHIFTS:
        of_means = (row(t + shift, activation) + row(t - shift, activation)) / 2 - at_t
        if np.abs(of_means).max() <= max(row_error, _LEAST_ERROR):
            break
    return float(shift)


def in_pairs(row: Layer, inner: np.ndarray, inputs: Sequence[int], activation: Activation, row_error: float) -> Layer:
    """Return the 2 k units for each of the inputs, which give f(t) + Σ_j x_j g_j(t).

    `row` has k units of t. Its outputs are f, and then SLOPE_WEIGHT · G_j for each input, each with a column for every
    output of the result. `inner` (k, variables + 1) holds the same units as functions of x.
    """
    of_f, *of_antiderivatives = np.hsplit(row.outer, 1 + len(inputs))
    shift = _shift(row, activation, row_error)
    gains = row.inner[:, 0]

    all_inner = []
    all_outer = []
    for column, of_antiderivative in zip(inputs, of_antiderivatives):
        for sign in (1, -1):
            shifted = inner.copy()
            shifted[:, column] += sign * shift * gains
            all_inner.append(shifted)
            all_outer.append(of_f / (2 * len(inputs)) + sign * of_antiderivative / (2 * shift * SLOPE_WEIGHT))
    return Layer(np.vstack(all_inner), np.vstack(all_outer))
