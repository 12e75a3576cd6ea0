"""A recording as a fitting problem, and how a candidate is judged on its estimated rates."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.activations import ACTIVATIONS, Activation
from rnnsynth.recordings.slopes import Slopes, choose_window, estimate_slopes
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.settings import Settings
from rnnsynth.training.budget import Budget
from rnnsynth.training.problem import Layer, Points, Scaling, natural_tau
from rnnsynth.training.projection import Projection
from rnnsynth.training.recorded.shooting import UnitField

DEFAULT_MAX_WIDTH = 100
_MIN_WIDTH, _ROWS_PER_UNIT = 4, 3  # a short recording supports a unit for every few rows
_NOISY = 1e-5  # noise, in half ranges, above which differentiating the rows loses more than shooting costs
_USUAL_RATE = 0.999  # the quantile that stands for the largest rate, which an outlier would set
_USUAL_DOUBT, _DOUBT_ROOM = 0.6, 3  # rates with less than 3 times that quantile's doubt count about alike


@dataclass(frozen=True)
class Weighted:
    points: Points
    weights: np.ndarray  # (N,), of norm 1


def _weighted(slopes: Slopes, scaling: Scaling) -> Weighted:
    """A rate that its neighbours do not pin down, at an end or beside a gap, counts for less."""
    doubt = (slopes.doubt / scaling.size).max(axis=1)
    weights = 1 / (doubt + _DOUBT_ROOM * np.quantile(doubt, _USUAL_DOUBT) + 1e-13)
    points = Points(scaling.region.to_unit(slopes.points), scaling.targets(slopes.points, slopes.rates))
    return Weighted(points, weights / np.linalg.norm(weights))


@dataclass(frozen=True)
class Task:
    data: Stretches
    activation: Activation
    scaling: Scaling
    tau: float
    training: Weighted
    validation: Weighted
    width: int  # the most units; exactly so many if `fixed`
    fixed: bool
    cap: float | None  # on the entries of the dense W
    budget: Budget

    @staticmethod
    def of(data: Stretches, settings: Settings, width: int | None, budget: Budget) -> "Task":
        n = len(data.states)
        window = choose_window(data.training, n)
        slopes = [estimate_slopes(stretches, n, window) for stretches in (data.training, data.validation)]
        sizes, half = np.quantile(np.abs(slopes[0].rates), _USUAL_RATE, axis=0), data.region.half[:n]
        tau = settings.tau or natural_tau(half, sizes, data.time_scale)
        activation = ACTIVATIONS[settings.activation]
        leak = 1 / tau if settings.form == "exact" else 0.0
        scaling = Scaling(data.region, np.where(sizes > 0, sizes, half / data.time_scale), leak, activation)
        training, validation = (_weighted(each, scaling) for each in slopes)
        supported = min(DEFAULT_MAX_WIDTH, max(_MIN_WIDTH, len(training.weights) // _ROWS_PER_UNIT))
        most = max(1, (width or settings.max_hidden_units or supported) - scaling.reserved_units)
        return Task(
            data, activation, scaling, tau, training, validation, most, bool(width), settings.max_weight, budget
        )

    @property
    def size(self) -> int:
        return len(self.data.states)

    @property
    def variables(self) -> int:
        return self.training.points.x.shape[1]

    @property
    def noisy(self) -> bool:
        return bool((self.data.noise / self.data.region.half[: self.size]).max() > _NOISY)

    def allows(self, layer: Layer) -> bool:
        finite = bool(np.isfinite(layer.outer).all())
        return finite and (not self.cap or self.scaling.largest_weight(layer) <= self.cap)

    def project(self, inner: np.ndarray, penalty: float) -> Projection:
        """The ridge fit of the output weights for these units."""
        return Projection(self.training.points, inner, self.activation, penalty, self.training.weights)

    def field(self, layer: Layer, basis: np.ndarray | None = None) -> UnitField:
        return UnitField(layer, self.scaling, self.activation, basis)


@dataclass(frozen=True)
class Candidate:
    score: float  # on the validation stretches, lower is better; inf if it is not allowed
    layer: Layer
    method: str
    penalty: float
    basis: np.ndarray | None = None  # (m, free), if its output weights are held to polynomials
    record: tuple[float, float] = (np.nan, np.inf)  # its row of the training curve: seconds, and the rates' MSE


def scored(task: Task, layer: Layer, method: str, penalty: float, basis: np.ndarray | None = None) -> Candidate:
    """The score is the weighted RMS error of the rates."""
    if not task.allows(layer):
        return Candidate(np.inf, layer, method, penalty, basis)
    points = task.validation.points
    misfit = (layer(points.x, task.activation) - points.y) * task.validation.weights[:, None]
    record = task.budget.elapsed, float(((misfit * task.scaling.size) ** 2).sum())
    return Candidate(float(np.linalg.norm(misfit)), layer, method, penalty, basis, record)


def judged(task: Task, fit: Projection, method: str) -> Candidate:
    task.budget.charge(fit.flops)
    return scored(task, fit.layer, method, fit.penalty)


def choose(candidates: list[Candidate], slack: float = 1.0) -> Candidate:
    """The first whose score is within `slack` times the lowest. List the simpler ones first."""
    lowest = min(candidate.score for candidate in candidates)
    return next((candidate for candidate in candidates if candidate.score <= slack * lowest), candidates[0])
