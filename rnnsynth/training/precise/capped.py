"""Candidates under a cap on the weights: ridge fits whose penalty just meets the cap."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from rnnsynth.numerics.ridge import ridge_path
from rnnsynth.training.growth import random_units
from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.descents import MAX_SOLVED
from rnnsynth.training.precise.regression import FieldRegression, LayerCandidate, judged
from rnnsynth.training.problem import Layer

_GAINS = np.geomspace(0.15, 5, 8)  # a loose cap favours flat units, and a tight one units that span their whole range
_ROW_LENGTHS, _ROW_PENALTIES = (3, 5, 8, 12), (1e-2, 1e-4, 1e-7, 1e-11)  # units along each direction, and their layouts
_PENALTIES = np.geomspace(1e-15, 10, 65)  # four to a decade, so that the error follows the cap closely


def _within_cap(task: FieldRegression, inner: np.ndarray, method: str) -> list[LayerCandidate]:
    """The least penalised fit of these units that keeps to the cap, if any does."""
    points = task.points(len(inner), task.extra)
    hidden, root = task.problem.activation(points.x @ inner[:, :-1].T + inner[:, -1]), np.sqrt(len(points.x))
    task.budget.charge(hidden.size * (4.0 * len(inner) + 200) + 20.0 * len(inner) ** 3)
    for outer in ridge_path(hidden / root, points.y / root, _PENALTIES):
        if task.spread(layer := Layer(inner, outer)):
            return [judged(task, layer, method)]
    return []


def random_within_cap(task: FieldRegression, rng: np.random.Generator) -> Iterator[LayerCandidate]:
    """Random layers of the full width."""
    x = task.problem.training.x
    for gain in _GAINS:
        anchors = x[rng.integers(len(x), size=min(task.width, MAX_SOLVED))]
        yield from _within_cap(task, random_units(anchors, gain, task.problem.activation, rng), "ridge regression")


def built_within_cap(task: FieldRegression, construction: Construction) -> Iterator[LayerCandidate]:
    """Constructions that are narrow enough to leave room for copies."""
    for units, penalty in product(_ROW_LENGTHS if construction.complete else (), _ROW_PENALTIES):
        layer = construction.build(min(units * len(construction.loads), task.width, MAX_SOLVED), penalty, polish=False)
        if layer and not task.budget.spent:
            yield from _within_cap(task, layer.inner, "construction")
