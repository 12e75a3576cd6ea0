"""What a trainer is given and what it returns.

A trainer fits one hidden layer of m units to the field F of a system, and to the leak that the network will add:

    A σ(B q + θ) ≈ F(q) + q / τ

It works in unit coordinates, in which the variables lie in [-1, 1] and the targets are of size 1. A `Layer` holds the
weights in those coordinates, and `Scaling` turns it into the factors (A, B, θ) in the user's units.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnnsynth.activations import SATURATED, Activation
from rnnsynth.network.factors import Fit, largest_weight
from rnnsynth.numerics.blocks import in_blocks
from rnnsynth.systems.fields import with_removable_limits
from rnnsynth.systems.ode import Part
from rnnsynth.systems.regions import Region

TINY = 1e-300  # keeps a divisor or a probability above zero, and changes no number of a usual size
ACTIVATION_COST = 200.0  # the floating-point operations that a meter is charged for one value of σ

# Weights amplify rounding in every later simulation. With this power, a million times larger must halve the error.
_WEIGHT_PRICE = 0.05
_FAR_FROM_ZERO = 30  # a constant leak this many times the rest of a target would cost the fit more than a digit


def unit_arguments(x: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Return the argument B x + θ (N, m) of every hidden unit at the points x (N, variables)."""
    return x @ inner[:, :-1].T + inner[:, -1]


class Layer(NamedTuple):
    """The function x -> σ([x, 1] innerᵀ) outer, in unit coordinates."""

    inner: np.ndarray  # (m, variables + 1): B, then θ
    outer: np.ndarray  # (m, outputs): Aᵀ

    @property
    def width(self) -> int:
        return len(self.inner)

    def with_copies(self, width: int) -> "Layer":
        """Return the same function with that many units. The added ones are copies, which share their weights."""
        originals = np.arange(width) % self.width
        copies = np.bincount(originals)
        return Layer(self.inner[originals], self.outer[originals] / copies[originals, None])

    def __call__(self, points: np.ndarray, activation: Activation) -> np.ndarray:
        """Return the outputs (N, outputs) at the points (N, variables)."""
        blocks = in_blocks(points, self.width)
        return np.concatenate([activation(unit_arguments(x, self.inner)) @ self.outer for x in blocks])


def penalised_error(error: float, layer: Layer) -> float:
    """Return the error by which fits are compared, in which large output weights count against a fit."""
    return error * (1 + np.abs(layer.outer).max()) ** _WEIGHT_PRICE


def natural_tau(halves: np.ndarray, sizes: np.ndarray, fallback: float) -> float:
    """Return the time in which the slowest state crosses half its range, to one digit.

    With this τ the leak never outweighs a state's rate. `halves` (n,) are the states' half ranges, and `sizes` (n,)
    their largest rates. The `fallback` serves if no state moves.
    """
    is_moving = sizes > 0
    crossing_times = halves[is_moving] / sizes[is_moving]
    tau = crossing_times.max() if len(crossing_times) else fallback
    return float(f"{tau:.1g}")


@dataclass(frozen=True)
class Scaling:
    """The map between the user's units and unit coordinates. Target i is (F_i + leak · (q_i - origin_i)) / size_i."""

    region: Region  # of the variables, which are the n states and then the inputs
    size: np.ndarray  # (n,)
    leak: float  # 1 / τ, or 0 in the paper form
    activation: Activation

    @cached_property
    def origin(self) -> np.ndarray:
        """The point (n,) from which the leak in the targets is measured.

        It is zero, except for states far from zero. Their large constant leak goes to one saturated unit, exactly.
        """
        n = len(self.size)
        middle = self.region.middle[:n]
        constant_leak = np.abs(middle) * self.leak
        rest_of_target = self.size + self.leak * self.region.half[:n]
        return np.where(constant_leak > _FAR_FROM_ZERO * rest_of_target, middle, 0.0)

    @property
    def reserved_units(self) -> int:
        """The number of units that `unscaled` adds to a layer: one if a saturated unit is needed."""
        return int(self.origin.any())

    def targets(self, points: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Return the targets (N, n) for points (N, variables) and their rates (N, n), both in the user's units."""
        states = points[:, : len(self.size)]
        return (rates + self.leak * (states - self.origin)) / self.size

    def unscaled(self, layer: Layer) -> Fit:
        """Return the layer in the user's units, with the saturated unit if one is needed."""
        A = layer.outer.T * self.size[:, None]
        B = layer.inner[:, :-1] / self.region.half
        theta = layer.inner[:, -1] - B @ self.region.middle
        if self.reserved_units:
            saturated_value = self.activation(np.array(SATURATED))
            A = np.column_stack([A, self.leak * self.origin / saturated_value])
            B = np.vstack([B, np.zeros(B.shape[1])])
            theta = np.append(theta, SATURATED)
        return Fit(np.ascontiguousarray(A), B, theta)

    def largest_weight(self, layer: Layer) -> float:
        """Return the largest entry of the dense W that the layer would give."""
        fit = self.unscaled(layer)
        return largest_weight(fit.A, fit.B[:, : len(self.size)])


@dataclass(frozen=True)
class Points:
    """Points with the targets that a layer should give there."""

    x: np.ndarray  # (N, variables), in unit coordinates
    y: np.ndarray  # (N, outputs), scaled targets

    def __getitem__(self, rows: slice | np.ndarray) -> "Points":
        return Points(self.x[rows], self.y[rows])

    def joined(self, other: "Points") -> "Points":
        return Points(np.concatenate([self.x, other.x]), np.concatenate([self.y, other.y]))


@dataclass(frozen=True)
class FitProblem:
    """The fit of one part of a system. `validation` chooses among fits; the reported errors come from other points."""

    label: str  # for messages
    part: Part
    scaling: Scaling
    activation: Activation
    training: Points
    validation: Points
    hidden_units: int | None  # if the width is set
    tolerance: float | None  # if one is set

    def evaluated(self, points: np.ndarray) -> Points:
        """Return further points (N, variables), which are given in the user's units, with their targets."""
        rates = with_removable_limits(self.part.field, points)
        return Points(self.scaling.region.to_unit(points), self.scaling.targets(points, rates))
