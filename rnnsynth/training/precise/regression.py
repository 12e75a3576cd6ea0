"""What recipe `precise` is asked for on one part of a system, and how a candidate layer is judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.limits import MAX_HIDDEN_UNITS
from rnnsynth.meter import Meter
from rnnsynth.network.factors import outgoing_weights
from rnnsynth.settings import DEFAULT_TOLERANCE, Settings
from rnnsynth.training.problem import ACTIVATION_COST, FitProblem, Layer, Points, penalised_error
from rnnsynth.training.projection import MAX_PARAMETERS, MIN_PENALTY, Projection
from rnnsynth.training.selection import Candidate, choose

# The methods, as the user is told of them.
BY_CONSTRUCTION = "construction"
BY_PROJECTION = "variable projection"

MAX_SOLVED = 2000  # units in one dense least-squares solve

_ROOM = 0.7  # validation samples miss the very largest error, so a tolerance is met with this much room
_ROUNDING = 1e-13  # a relative error on which float64 can hardly improve
_CAP_MARGIN = 1 + 1e-9  # so that rounding cannot take a copy's weights over the cap
_TIE_BREAK = 1000  # divides the logarithm of the largest weight, so that it counts for less than one unit

# The default of `max_hidden_units` is the larger of these.
_DEFAULT_WIDTH = 200
_WIDTH_PER_VARIABLE = 32

_POINTS_PER_VARIABLE = 1024  # for up to three variables; beyond, the number of weights sets the count
_EQUATIONS_PER_WEIGHT = 5  # with fewer, the fit passes through the points and misses between them


@dataclass(frozen=True)
class FieldRegression:
    """The task of fitting one part's field."""

    problem: FitProblem
    width: int  # the most units; exactly so many if the problem sets a width
    goal: float  # the relative error at which the search ends
    has_tolerance: bool  # whether the goal is a tolerance, within which fewer units are better
    cap: float | None  # on the entries of the dense W
    sample_count: int | None  # of the training points, if the user has set it
    validation: Points  # the problem's, and more at the field's kinks
    extra: Points  # more to train on, at those kinks
    budget: Meter

    @staticmethod
    def of(problem: FitProblem, settings: Settings, budget: Meter, sharp: Points) -> "FieldRegression":
        """Return the task that the settings ask for.

        `sharp` are points at the field's kinks: half to train on, and half to validate on.
        """
        tolerance = problem.tolerance
        if not tolerance and not problem.hidden_units:
            tolerance = DEFAULT_TOLERANCE

        variables = len(problem.part.columns)
        default_limit = min(max(_DEFAULT_WIDTH, _WIDTH_PER_VARIABLE * variables), MAX_HIDDEN_UNITS)
        all_units = problem.hidden_units or settings.max_hidden_units or default_limit
        width = all_units - problem.scaling.reserved_units
        if width < 1:
            raise InputError("hidden_units: 1 is too few for states far from zero. Use at least 2.")

        return FieldRegression(
            problem=problem,
            width=width,
            goal=_ROOM * tolerance if tolerance else _ROUNDING,
            has_tolerance=bool(tolerance),
            cap=settings.max_weight,
            sample_count=settings.samples,
            validation=problem.validation.joined(sharp[1::2]),
            extra=sharp[::2],
            budget=budget,
        )

    @property
    def variables(self) -> int:
        return len(self.problem.part.columns)

    @property
    def has_set_width(self) -> bool:
        return bool(self.problem.hidden_units)

    def movable(self, width: int) -> bool:
        """Return whether Levenberg-Marquardt can afford that many units."""
        return width * (self.variables + 1) <= MAX_PARAMETERS

    def split_to_cap(self, layer: Layer) -> Layer | None:
        """Return the same function with all weights within the cap, or None if the width has no room for that.

        A unit whose weights are too large is split into copies that share them, so what a cap really limits is the sum
        of the weights. If the width is set, further copies fill it up.
        """
        if not self.cap:
            return layer
        fit = self.problem.scaling.unscaled(layer)
        n = len(fit.A)
        weights, saturated_weight = np.split(outgoing_weights(fit.A, fit.B[:, :n]), [layer.width])
        copies = np.maximum(np.ceil(weights * _CAP_MARGIN / self.cap), 1)
        has_room = copies.sum() <= self.width
        if not has_room or (saturated_weight > self.cap).any():
            return None

        if self.has_set_width:
            for _ in range(self.width - int(copies.sum())):
                copies[np.argmax(weights / copies)] += 1
        units = np.repeat(np.arange(layer.width), copies.astype(int))
        return Layer(layer.inner[units], layer.outer[units] / copies[units, None])

    def points(self, width: int, extra: Points) -> Points:
        """Return as many training points as that width needs, and the `extra` ones that lie where the error is."""
        inner_weights = width * (self.variables + 1)
        equations_per_point = min(self.problem.part.size, 2)
        needed = _EQUATIONS_PER_WEIGHT * inner_weights // equations_per_point
        least = _POINTS_PER_VARIABLE * min(self.variables, 3)
        count = self.sample_count or max(least, needed)
        return self.problem.training[:count].joined(extra)

    def project(self, inner: np.ndarray, penalty: float, extra: Points) -> Projection:
        """Return the ridge fit of the output weights for these units."""
        points = self.points(len(inner), extra)
        fit = Projection(points, inner, self.problem.activation, max(penalty, MIN_PENALTY))
        self.budget.charge(fit.flops)
        return fit


@dataclass(frozen=True)
class MeasuredLayer:
    layer: Layer
    split: Layer  # what becomes the network: the layer, with its units split as a cap needs
    error: float  # the largest on the validation points, for each state relative to its largest rate


LayerCandidate = Candidate[MeasuredLayer]


def _score(task: FieldRegression, split: Layer | None, error: float, meets_tolerance: bool) -> float:
    if split is None:
        return np.inf
    if task.has_set_width and split.width != task.width:
        return np.inf
    if meets_tolerance:
        return split.width + np.log1p(task.problem.scaling.largest_weight(split)) / _TIE_BREAK
    return penalised_error(error, split)


def judged(task: FieldRegression, layer: Layer, method: str) -> LayerCandidate:
    """Measure a layer on the validation points.

    It is usable if it is finite, of the width that was set, and within the cap. Its score is its error. Once it meets
    a tolerance, its score is its width instead, with its weights to break a tie.
    """
    problem = task.problem
    misfit = layer(task.validation.x, problem.activation) - task.validation.y
    task.budget.charge(len(misfit) * (ACTIVATION_COST * layer.width + 4 * layer.inner.size))

    error = float(np.nan_to_num(np.abs(misfit).max(), nan=np.inf))
    meets_tolerance = task.has_tolerance and error <= task.goal
    split = task.split_to_cap(layer) if error < np.inf else None
    score = _score(task, split, error, meets_tolerance)

    # The training curve is in the user's units. Its MSE is over the uniform points: the problem's even rows.
    squares = ((misfit * problem.scaling.size) ** 2).sum(axis=1)
    mse = squares[: len(problem.validation.x) : 2].mean()
    return Candidate(
        model=MeasuredLayer(layer=layer, split=split or layer, error=error),
        score=score,
        method=method,
        meets_goal=meets_tolerance,
        progress=(task.budget.elapsed, mse, np.sqrt(squares.max())),
    )


def best_error(candidates: Sequence[LayerCandidate]) -> float:
    """Return the error of the candidate that would be chosen, or inf if none is usable."""
    if not candidates:
        return np.inf
    best = choose(candidates)
    return best.model.error if best.usable else np.inf
