"""What a trainer is given and what it returns. Trainers work on variables in [-1, 1] and targets of unit size."""

import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.progress import Progress
from rnnsynth.sampling.regions import Region
from rnnsynth.systems.fields import with_limits
from rnnsynth.systems.system import Part

SATURATED = 40.0  # σ of this is exactly 1 in float64


class Layer(NamedTuple):
    """x -> σ([x, 1] innerᵀ) outer, in unit coordinates."""

    inner: np.ndarray  # (m, variables + 1): B, then θ
    outer: np.ndarray  # (m, outputs): Aᵀ

    def __call__(self, points: np.ndarray, activation: Activation) -> np.ndarray:
        blocks = np.array_split(points, 1 + len(points) * len(self.inner) // 2**21)
        return np.concatenate([activation(x @ self.inner[:, :-1].T + self.inner[:, -1]) @ self.outer for x in blocks])


def weighed_error(error: float, layer: Layer) -> float:
    """Weights a million times larger must halve the error: they amplify rounding in every later simulation."""
    return error * (1 + np.abs(layer.outer).max()) ** 0.05


@dataclass(frozen=True)
class Fit:
    """A σ(B x + θ) in the user's units, where x holds the states and then the inputs."""

    A: np.ndarray
    B: np.ndarray
    theta: np.ndarray
    method: str = ""
    history: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # rows: seconds, MSE, largest error
    timed_out: bool = False


def largest_weight(A: np.ndarray, B: np.ndarray) -> float:
    """The largest entry of W, whose blocks are A and BA, without holding BA whole."""
    if A.size < 100_000:
        blocks = np.array_split(B, 1 + len(B) ** 2 // 2**22)
        return float(max(np.abs(A).max(), *(np.abs(block @ A).max() for block in blocks)))
    from scipy.sparse import csr_array

    sparse_B, sparse_A = csr_array(B), csr_array(A)
    products = (sparse_B[row : row + 256] @ sparse_A for row in range(0, len(B), 256))
    return float(max(np.abs(A).max(), *(abs(product).max() for product in products)))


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

    @cached_property
    def origin(self) -> np.ndarray:
        """Zero, except for states far from zero. Their large constant leak goes to one saturated unit, exactly."""
        middle, half = self.region.middle[: len(self.size)], self.region.half[: len(self.size)]
        return np.where(np.abs(middle) * self.leak > 30 * (self.size + self.leak * half), middle, 0.0)

    @property
    def reserved_units(self) -> int:
        return int(self.origin.any())

    def targets(self, points: np.ndarray, rates: np.ndarray) -> np.ndarray:
        return (rates + self.leak * (points[:, : len(self.size)] - self.origin)) / self.size

    def unscaled(self, layer: Layer) -> Fit:
        A, B = layer.outer.T * self.size[:, None], layer.inner[:, :-1] / self.region.half
        theta = layer.inner[:, -1] - B @ self.region.middle
        if self.reserved_units:
            A, B = np.column_stack([A, self.leak * self.origin]), np.vstack([B, np.zeros(B.shape[1])])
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
class Problem:
    """One part of a system. `validation` chooses among fits; the reported errors come from yet other points."""

    label: str
    part: Part
    scaling: Scaling
    activation: Activation
    training: Points
    validation: Points
    hidden_units: int | None
    tolerance: float | None
    stream_size: int  # recipe paper's d#

    def evaluated(self, points: np.ndarray) -> Points:
        rates = with_limits(self.part.field, points)
        return Points(self.scaling.region.to_unit(points), self.scaling.targets(points, rates))


class Budget:
    """Counts work in seconds of a nominal processor, so that a search ends at the same step on every machine.

    A third of the time limit is handed out as work. The clock itself only stops a machine that is three times slower.
    """

    _FLOPS_PER_SECOND = 25e9
    _SECONDS_PER_CALL = 1e-4

    def __init__(self, time_limit: float, task: str) -> None:
        self.total, self.used = time_limit / 3, 0.0
        self.timed_out = False
        self.detail = ""
        self._limit, self._start, self._progress = time_limit, time.monotonic(), Progress(task)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def share_used(self) -> float:
        self.timed_out = self.timed_out or (self.elapsed > self._limit and self.used < self.total)
        return 1.0 if self.timed_out else self.used / self.total

    @property
    def spent(self) -> bool:
        return self.share_used >= 1

    def cost(self, flops: float) -> float:
        return flops / self._FLOPS_PER_SECOND + self._SECONDS_PER_CALL

    def charge(self, flops: float) -> None:
        self.used += self.cost(flops)
        self._progress.update(self.used / self.total, self.detail)
