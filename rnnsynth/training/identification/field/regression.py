"""A recording as a fitting problem, and how a candidate is judged on its estimated rates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnnsynth.activations import ACTIVATIONS, Activation
from rnnsynth.meter import Meter
from rnnsynth.numerics.state_space import StateSpaceModel
from rnnsynth.recordings.slopes import RateEstimates, choose_window, estimate_rates
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.settings import Settings
from rnnsynth.training.problem import Layer, Points, Scaling, natural_tau
from rnnsynth.training.projection import Projection
from rnnsynth.training.selection import Candidate

DEFAULT_MAX_WIDTH = 100  # shooting with more takes longer than the default time limit
_LEAST_WIDTH = 4  # that is allowed however short the recording is
_ROWS_PER_UNIT = 3  # a short recording supports a unit for every few rows
_NOISY = 1e-5  # noise, in half ranges, above which differentiating the rows loses more than shooting costs
_USUAL_RATE = 0.999  # the quantile that stands for the largest rate, which an outlier would set
_USUAL_DOUBT = 0.6  # the quantile of the rates' doubts that stands for a row with good neighbours
_DOUBT_ROOM = 3  # rates with less than this many times the usual doubt count about alike
_LEAST_DOUBT = 1e-13  # rounding, which keeps the weights of an exact record finite


@dataclass(frozen=True)
class WeightedRates:
    points: Points
    weights: np.ndarray  # (N,), of norm 1


def _weighted(estimates: RateEstimates, scaling: Scaling) -> WeightedRates:
    """Scale the rates. One that its neighbours do not pin down, at an end or beside a gap, counts for less."""
    doubt = (estimates.doubt / scaling.size).max(axis=1)
    weights = 1 / (doubt + _DOUBT_ROOM * np.quantile(doubt, _USUAL_DOUBT) + _LEAST_DOUBT)
    x = scaling.region.to_unit(estimates.points)
    y = scaling.targets(estimates.points, estimates.rates)
    return WeightedRates(Points(x, y), weights / np.linalg.norm(weights))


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
        training = estimate_rates(data.training, n, window)
        validation = estimate_rates(data.validation, n, window)

        half_ranges = data.region.half[:n]
        rate_sizes = np.quantile(np.abs(training.rates), _USUAL_RATE, axis=0)
        tau = settings.tau or natural_tau(half_ranges, rate_sizes, data.time_scale)
        activation = ACTIVATIONS[settings.activation]
        leak = 1 / tau if settings.form == "exact" else 0.0
        positive_sizes = np.where(rate_sizes > 0, rate_sizes, half_ranges / data.time_scale)
        scaling = Scaling(data.region, positive_sizes, leak, activation)

        supported = max(_LEAST_WIDTH, len(training.rates) // _ROWS_PER_UNIT)
        allowed = width or settings.max_hidden_units or min(DEFAULT_MAX_WIDTH, supported)
        return RateRegression(
            data=data,
            activation=activation,
            scaling=scaling,
            tau=tau,
            training=_weighted(training, scaling),
            validation=_weighted(validation, scaling),
            width=max(1, allowed - scaling.reserved_units),
            fixed=bool(width),
            cap=settings.max_weight,
            hold=hold,
            budget=budget,
        )

    @property
    def size(self) -> int:
        return len(self.data.states)

    @property
    def variables(self) -> int:
        return self.training.points.x.shape[1]

    @property
    def gains(self) -> np.ndarray:
        """The factor from each target to its state's rate in unit coordinates."""
        return self.scaling.size / self.scaling.region.half[: self.size]

    @property
    def noisy(self) -> bool:
        relative_noise = self.data.noise / self.data.region.half[: self.size]
        return bool(relative_noise.max() > _NOISY)

    def allows(self, layer: Layer) -> bool:
        finite = bool(np.isfinite(layer.outer).all())
        return finite and (not self.cap or self.scaling.largest_weight(layer) <= self.cap)

    def project(self, inner: np.ndarray, penalty: float) -> Projection:
        """Return the ridge fit of the output weights for these units."""
        return Projection(self.training.points, inner, self.activation, penalty, self.training.weights)

    def state_space(self, layer: Layer) -> StateSpaceModel:
        """Return the field that the layer stands for, in unit coordinates: its output, less the leak."""
        region = self.scaling.region
        n = self.size
        from_origin = np.eye(n, self.variables + 1)  # takes (x, u, 1) to the states' offset from where the leak leads
        from_origin[:, -1] = (region.middle[:n] - self.scaling.origin) / region.half[:n]
        return StateSpaceModel(
            W=(layer.outer * self.gains).T, L=-self.scaling.leak * from_origin, V_transposed=layer.inner.T
        )


class RidgeLayer(NamedTuple):
    layer: Layer
    penalty: float
    basis: np.ndarray | None = None  # (m, free), if its output weights are held to polynomials


FieldCandidate = Candidate[RidgeLayer]


def scored(task: RateRegression, model: RidgeLayer, method: str) -> FieldCandidate:
    """Return it as a candidate, whose score is the weighted RMS error of the rates on the validation rows."""
    if not task.allows(model.layer):
        return Candidate(model, np.inf, method)
    points = task.validation.points
    misfit = (model.layer(points.x, task.activation) - points.y) * task.validation.weights[:, None]
    mean_square = float(((misfit * task.scaling.size) ** 2).sum())  # in the data's units
    progress = (task.budget.elapsed, mean_square, np.nan)
    return Candidate(model, float(np.linalg.norm(misfit)), method, progress=progress)


def judged(task: RateRegression, fit: Projection, method: str) -> FieldCandidate:
    """Charge the budget for the fit, and score it."""
    task.budget.charge(fit.flops)
    return scored(task, RidgeLayer(fit.layer, fit.penalty), method)
