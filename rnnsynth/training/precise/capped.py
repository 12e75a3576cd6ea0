"""Candidates under a cap on the weights: ridge fits whose penalty just meets the cap."""

from itertools import product

import numpy as np

from rnnsynth.numerics.ridge import ridge_path
from rnnsynth.training.growth import random_units
from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.regression import BY_CONSTRUCTION, MAX_SOLVED, FieldRegression, LayerCandidate, judged
from rnnsynth.training.problem import ACTIVATION_COST, Layer, unit_arguments

_GAINS = np.geomspace(0.15, 5, 8)  # a loose cap favours flat units, and a tight one units that span their whole range
_ROW_LENGTHS = (3, 5, 8, 12)  # units along each direction of a construction
_ROW_PENALTIES = (1e-2, 1e-4, 1e-7, 1e-11)  # under which those rows are laid out
_PENALTIES = np.geomspace(1e-15, 10, 65)  # four to a decade, so that the error follows the cap closely


def _least_penalised(task: FieldRegression, inner: np.ndarray, method: str) -> list[LayerCandidate]:
    """Return the least penalised fit of these units that keeps to the cap. The list is empty if none does."""
    width = len(inner)
    points = task.points(width, task.extra)
    hidden = task.problem.activation(unit_arguments(points.x, inner))
    task.budget.charge(hidden.size * (4.0 * width + ACTIVATION_COST) + 20.0 * width**3)

    root = np.sqrt(len(points.x))  # so that the penalty stands beside the mean squared misfit
    for outer in ridge_path(hidden / root, points.y / root, _PENALTIES):
        layer = Layer(inner, outer)
        if task.split_to_cap(layer) is not None:
            return [judged(task, layer, method)]
    return []


def random_within_cap(task: FieldRegression, rng: np.random.Generator) -> list[LayerCandidate]:
    """Return random layers of the full width, one for each gain."""
    x = task.problem.training.x
    width = min(task.width, MAX_SOLVED)
    candidates = []
    for gain in _GAINS:
        anchors = x[rng.integers(len(x), size=width)]
        inner = random_units(anchors, gain, task.problem.activation, rng)
        candidates += _least_penalised(task, inner, "ridge regression")
    return candidates


def built_within_cap(task: FieldRegression, construction: Construction) -> list[LayerCandidate]:
    """Return constructions that are narrow enough to leave room for copies of their units."""
    if not construction.complete:
        return []
    candidates = []
    for row_length, penalty in product(_ROW_LENGTHS, _ROW_PENALTIES):
        width = min(row_length * len(construction.loads), task.width, MAX_SOLVED)
        layer = construction.build(width, penalty, polish=False)
        if layer is not None and not task.budget.spent:
            candidates += _least_penalised(task, layer.inner, BY_CONSTRUCTION)
    return candidates
