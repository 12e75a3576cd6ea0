"""What recipe `precise` is asked for on one part, and how a candidate is judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.limits import MAX_HIDDEN_UNITS
from rnnsynth.meter import Meter
from rnnsynth.network.factors import outgoing_weights
from rnnsynth.settings import DEFAULT_TOLERANCE, Settings
from rnnsynth.training.problem import FitProblem, Layer, Points, weighed_error
from rnnsynth.training.projection import MAX_PARAMETERS, MIN_PENALTY, Projection
from rnnsynth.training.selection import Candidate, choose

_ROOM = 0.7  # validation samples miss the very largest error, so a tolerance is met with this much room
_ROUNDING = 1e-13  # a relative error on which float64 can hardly improve
_DEFAULT_WIDTH, _WIDTH_PER_VARIABLE = 200, 32  # the default of `max_hidden_units` is the larger
_POINTS_PER_VARIABLE = 1024  # for up to three variables; beyond, the number of weights sets the count
_EQUATIONS_PER_WEIGHT = 5  # with fewer, the fit passes through the points and misses between them


@dataclass(frozen=True)
class FieldRegression:
    problem: FitProblem
    width: int  # the most units; exactly so many if the problem sets a width
    goal: float  # the relative error at which the search ends
    has_tolerance: bool  # whether the goal is a tolerance, within which fewer units are better
    cap: float | None  # on the entries of the dense W
    sample_count: int | None
    validation: Points  # the problem's, and more at the field's kinks
    extra: Points  # more to train on, at those kinks
    budget: Meter

    @staticmethod
    def of(problem: FitProblem, settings: Settings, budget: Meter, sharp: Points) -> "FieldRegression":
        """`sharp` are points at the field's kinks: half to train on, and half to validate on."""
        tolerance = problem.tolerance or (None if problem.hidden_units else DEFAULT_TOLERANCE)
        usual = min(max(_DEFAULT_WIDTH, _WIDTH_PER_VARIABLE * len(problem.part.columns)), MAX_HIDDEN_UNITS)
        width = (problem.hidden_units or settings.max_hidden_units or usual) - problem.scaling.reserved_units
        if width < 1:
            raise InputError("hidden_units: 1 is too few for states far from zero. Use at least 2.")
        goal = _ROOM * tolerance if tolerance else _ROUNDING
        validation, extra = problem.validation.joined(sharp[1::2]), sharp[::2]
        return FieldRegression(
            problem, width, goal, bool(tolerance), settings.max_weight, settings.samples, validation, extra, budget
        )

    @property
    def variables(self) -> int:
        return len(self.problem.part.columns)

    def movable(self, width: int) -> bool:
        """Whether Levenberg-Marquardt can afford that many units."""
        return width * (self.variables + 1) <= MAX_PARAMETERS

    def spread(self, layer: Layer) -> Layer | None:
        """The same function within the cap, or None. A unit whose weights are too large is split into copies that
        share them, so what a cap really limits is the sum of the weights."""
        if not self.cap:
            return layer
        fit = self.problem.scaling.unscaled(layer)
        weights = outgoing_weights(fit.A, fit.B[:, : len(fit.A)])
        own, constant = np.split(weights, [len(layer.inner)])
        copies = np.maximum(np.ceil(own * (1 + 1e-9) / self.cap), 1)
        if not copies.sum() <= self.width or (constant > self.cap).any():
            return None
        for _ in range(self.width - int(copies.sum()) if self.problem.hidden_units else 0):
            copies[np.argmax(own / copies)] += 1
        units = np.repeat(np.arange(len(copies)), copies.astype(int))
        return Layer(layer.inner[units], layer.outer[units] / copies[units, None])

    def points(self, width: int, extra: Points) -> Points:
        """As many training points as that width needs, and the `extra` ones that were placed where the error is."""
        needed = _EQUATIONS_PER_WEIGHT * width * (self.variables + 1) // min(self.problem.part.size, 2)
        count = self.sample_count or max(_POINTS_PER_VARIABLE * min(self.variables, 3), needed)
        return self.problem.training[:count].joined(extra)

    def project(self, inner: np.ndarray, penalty: float, extra: Points) -> Projection:
        """The ridge fit of the output weights for these units."""
        fit = Projection(self.points(len(inner), extra), inner, self.problem.activation, max(penalty, MIN_PENALTY))
        self.budget.charge(fit.flops)
        return fit


@dataclass(frozen=True)
class MeasuredLayer:
    layer: Layer
    spread: Layer  # what becomes the network: the layer, with its units split as a cap needs
    error: float  # the largest on the validation points, for each state relative to its largest rate


LayerCandidate = Candidate[MeasuredLayer]


def judged(task: FieldRegression, layer: Layer, method: str) -> LayerCandidate:
    """Measure a layer on the validation points. It is usable if it is finite, of the width that was set, and within
    the cap. Its score is its error; or once it meets a tolerance, its width, with its weights to break a tie."""
    problem, width = task.problem, len(layer.inner)
    misfit = layer(task.validation.x, problem.activation) - task.validation.y
    task.budget.charge(len(misfit) * (200.0 * width + 4 * layer.inner.size))
    error = float(np.nan_to_num(np.abs(misfit).max(), nan=np.inf))
    met, spread = task.has_tolerance and error <= task.goal, task.spread(layer) if error < np.inf else None
    usable = spread is not None and (len(spread.inner) == task.width or not problem.hidden_units)
    spread = spread or layer
    score = (
        len(spread.inner) + np.log1p(problem.scaling.largest_weight(spread)) / 1000
        if met
        else weighed_error(error, spread)
    )
    squares = ((misfit * problem.scaling.size) ** 2).sum(axis=1)
    progress = task.budget.elapsed, squares[: len(problem.validation.x) : 2].mean(), np.sqrt(squares.max())
    return Candidate(MeasuredLayer(layer, spread, error), score if usable else np.inf, method, met, progress=progress)


def best_error(candidates: Sequence[LayerCandidate]) -> float:
    """That of the one which would be chosen."""
    return best.model.error if candidates and (best := choose(candidates)).usable else np.inf
