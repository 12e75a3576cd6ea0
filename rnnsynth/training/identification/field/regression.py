"""A recording as a fitting problem, and how a candidate is judged on its estimated rates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnnsynth.activations import ACTIVATIONS, Activation
from rnnsynth.meter import Meter
from rnnsynth.numerics.state_space import StateSpaceModel
from rnnsynth.recordings.slopes import Slopes, choose_window, estimate_slopes
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.settings import Settings
from rnnsynth.training.problem import Layer, Points, Scaling, natural_tau
from rnnsynth.training.projection import Projection
from rnnsynth.training.selection import Candidate

DEFAULT_MAX_WIDTH = 100  # shooting with more takes longer than the default time limit
_MIN_WIDTH, _ROWS_PER_UNIT = 4, 3  # a short recording supports a unit for every few rows
_NOISY = 1e-5  # noise, in half ranges, above which differentiating the rows loses more than shooting costs
_USUAL_RATE = 0.999  # the quantile that stands for the largest rate, which an outlier would set
_USUAL_DOUBT, _DOUBT_ROOM = 0.6, 3  # rates with less than 3 times that quantile's doubt count about alike


@dataclass(frozen=True)
class WeightedRates:
    points: Points
    weights: np.ndarray  # (N,), of norm 1


def _weighted(slopes: Slopes, scaling: Scaling) -> WeightedRates:
    """A rate that its neighbours do not pin down, at an end or beside a gap, counts for less."""
    doubt = (slopes.doubt / scaling.size).max(axis=1)
    weights = 1 / (doubt + _DOUBT_ROOM * np.quantile(doubt, _USUAL_DOUBT) + 1e-13)
    points = Points(scaling.region.to_unit(slopes.points), scaling.targets(slopes.points, slopes.rates))
    return WeightedRates(points, weights / np.linalg.norm(weights))


@dataclass(frozen=True)
class RateRegression:
    data: Stretches
    activation: Activation
    scaling: Scaling
    tau: float
    training: WeightedRates
    validation: WeightedRates
    width: int  # the most units; exactly so many if `fixed`
    fixed: bool
    cap: float | None  # on the entries of the dense W
    hold: bool  # whether an input keeps its value until the next row
    budget: Meter

    @staticmethod
    def of(data: Stretches, settings: Settings, width: int | None, hold: bool, budget: Meter) -> "RateRegression":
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
        return RateRegression(
            data, activation, scaling, tau, training, validation, most, bool(width), settings.max_weight, hold, budget
        )

    @property
    def size(self) -> int:
        return len(self.data.states)

    @property
    def variables(self) -> int:
        return self.training.points.x.shape[1]

    @property
    def gains(self) -> np.ndarray:
        """From each target to its state's rate in unit coordinates."""
        return self.scaling.size / self.scaling.region.half[: self.size]

    @property
    def noisy(self) -> bool:
        return bool((self.data.noise / self.data.region.half[: self.size]).max() > _NOISY)

    def allows(self, layer: Layer) -> bool:
        finite = bool(np.isfinite(layer.outer).all())
        return finite and (not self.cap or self.scaling.largest_weight(layer) <= self.cap)

    def project(self, inner: np.ndarray, penalty: float) -> Projection:
        """The ridge fit of the output weights for these units."""
        return Projection(self.training.points, inner, self.activation, penalty, self.training.weights)

    def state_space(self, layer: Layer) -> StateSpaceModel:
        """The field that the layer stands for, in unit coordinates."""
        region, n = self.scaling.region, self.size
        L = np.eye(n, self.variables + 1)
        L[:, -1] = (region.middle[:n] - self.scaling.origin) / region.half[:n]
        return StateSpaceModel((layer.outer * self.gains).T, -self.scaling.leak * L, layer.inner.T)


class RidgeLayer(NamedTuple):
    layer: Layer
    penalty: float
    basis: np.ndarray | None = None  # (m, free), if its output weights are held to polynomials


FieldCandidate = Candidate[RidgeLayer]


def scored(task: RateRegression, model: RidgeLayer, method: str) -> FieldCandidate:
    """The score is the weighted RMS error of the rates on the validation rows."""
    if not task.allows(model.layer):
        return Candidate(model, np.inf, method)
    points = task.validation.points
    misfit = (model.layer(points.x, task.activation) - points.y) * task.validation.weights[:, None]
    progress = task.budget.elapsed, float(((misfit * task.scaling.size) ** 2).sum()), np.nan
    return Candidate(model, float(np.linalg.norm(misfit)), method, progress=progress)


def judged(task: RateRegression, fit: Projection, method: str) -> FieldCandidate:
    task.budget.charge(fit.flops)
    return scored(task, RidgeLayer(fit.layer, fit.penalty), method)
