"""What a trainer is given and what it returns. Trainers work on variables in [-1, 1] and targets of unit size."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnnsynth.activations import SATURATED, Activation
from rnnsynth.network.factors import Fit, largest_weight
from rnnsynth.numerics.blocks import in_blocks
from rnnsynth.systems.fields import with_limits
from rnnsynth.systems.ode import Part
from rnnsynth.systems.regions import Region

# Weights amplify rounding in every later simulation. With this power, a million times larger must halve the error.
_WEIGHT_PRICE = 0.05
_FAR_FROM_ZERO = 30  # a constant leak this many times the rest of a target would cost the fit more than a digit


class Layer(NamedTuple):
    """x -> σ([x, 1] innerᵀ) outer, in unit coordinates."""

    inner: np.ndarray  # (m, variables + 1): B, then θ
    outer: np.ndarray  # (m, outputs): Aᵀ

    def __call__(self, points: np.ndarray, activation: Activation) -> np.ndarray:
        blocks = in_blocks(points, len(self.inner))
        return np.concatenate([activation(x @ self.inner[:, :-1].T + self.inner[:, -1]) @ self.outer for x in blocks])


def weighed_error(error: float, layer: Layer) -> float:
    """The error by which fits are compared, in which large weights count against a fit."""
    return error * (1 + np.abs(layer.outer).max()) ** _WEIGHT_PRICE


def natural_tau(halves: np.ndarray, sizes: np.ndarray, fallback: float) -> float:
    """The time in which the slowest state crosses half its range, so that the leak never outweighs a state's rate."""
    times = halves[sizes > 0] / sizes[sizes > 0]
    return float(f"{times.max() if len(times) else fallback:.1g}")


@dataclass(frozen=True)
class Scaling:
    """Target i is (F_i + leak · (q_i - origin_i)) / size_i."""

    region: Region
    size: np.ndarray
    leak: float
    activation: Activation

    @cached_property
    def origin(self) -> np.ndarray:
        """Zero, except for states far from zero. Their large constant leak goes to one saturated unit, exactly."""
        middle, half = self.region.middle[: len(self.size)], self.region.half[: len(self.size)]
        return np.where(np.abs(middle) * self.leak > _FAR_FROM_ZERO * (self.size + self.leak * half), middle, 0.0)

    @property
    def reserved_units(self) -> int:
        return int(self.origin.any())

    def targets(self, points: np.ndarray, rates: np.ndarray) -> np.ndarray:
        return (rates + self.leak * (points[:, : len(self.size)] - self.origin)) / self.size

    def unscaled(self, layer: Layer) -> Fit:
        A, B = layer.outer.T * self.size[:, None], layer.inner[:, :-1] / self.region.half
        theta = layer.inner[:, -1] - B @ self.region.middle
        if self.reserved_units:
            A, B = (
                np.column_stack([A, self.leak * self.origin / self.activation(np.array(SATURATED))]),
                np.vstack([B, np.zeros(B.shape[1])]),
            )
            theta = np.append(theta, SATURATED)
        return Fit(np.ascontiguousarray(A), B, theta)

    def largest_weight(self, layer: Layer) -> float:
        fit = self.unscaled(layer)
        return largest_weight(fit.A, fit.B[:, : len(self.size)])


@dataclass(frozen=True)
class Points:
    x: np.ndarray  # (N, variables), in unit coordinates
    y: np.ndarray  # (N, outputs), scaled targets

    def __getitem__(self, rows: slice | np.ndarray) -> "Points":
        return Points(self.x[rows], self.y[rows])

    def joined(self, other: "Points") -> "Points":
        return Points(np.concatenate([self.x, other.x]), np.concatenate([self.y, other.y]))


@dataclass(frozen=True)
class FitProblem:
    """One part of a system. `validation` chooses among fits; the reported errors come from yet other points."""

    label: str
    part: Part
    scaling: Scaling
    activation: Activation
    training: Points
    validation: Points
    hidden_units: int | None
    tolerance: float | None

    def evaluated(self, points: np.ndarray) -> Points:
        rates = with_limits(self.part.field, points)
        return Points(self.scaling.region.to_unit(points), self.scaling.targets(points, rates))
