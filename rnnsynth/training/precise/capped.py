"""Candidates under a cap on the weights: ridge fits whose penalty just meets the cap."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.linalg import qr

from rnnsynth.training.growth import random_units
from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.descents import MAX_SOLVED
from rnnsynth.training.precise.task import Candidate, Task, judged
from rnnsynth.training.problem import Layer

_GAINS = np.geomspace(0.15, 5, 8)  # a loose cap favours flat units, and a tight one units that span their whole range
_ROW_LENGTHS, _ROW_PENALTIES = (3, 5, 8, 12), (1e-2, 1e-4, 1e-7, 1e-11)  # units along each direction, and their layouts
_PENALTIES = np.geomspace(1e-15, 10, 65)  # four to a decade, so that the error follows the cap closely


def ridge_within_cap(task: Task, inner: np.ndarray, method: str) -> list[Candidate]:
    """The least penalised fit of these units that keeps to the cap, if any does. One SVD serves every penalty."""
    points, problem = task.points(len(inner), task.extra), task.problem
    hidden = problem.activation(points.x @ inner[:, :-1].T + inner[:, -1]) / np.sqrt(len(points.x))
    root = qr(np.hstack([hidden, points.y / np.sqrt(len(points.x))]), mode="r")[0][: len(inner)]
    left, values, right = np.linalg.svd(root[:, : len(inner)], full_matrices=False)
    task.budget.charge(hidden.size * (4.0 * len(inner) + 200) + 20.0 * len(inner) ** 3)
    for penalty in _PENALTIES:
        layer = Layer(inner, right.T * (values / (values**2 + penalty**2)) @ (left.T @ root[:, len(inner) :]))
        if task.spread(layer):
            return [judged(task, layer, method)]
    return []


def capped_candidates(task: Task, construction: Construction, rng: np.random.Generator) -> Iterator[Candidate]:
    """Random layers of the full width, and constructions that are narrow enough to leave room for copies."""
    x, activation, width = task.problem.training.x, task.problem.activation, min(task.width, MAX_SOLVED)
    for gain in _GAINS:
        inner = random_units(x[rng.integers(len(x), size=width)], gain, activation, rng)
        yield from ridge_within_cap(task, inner, "ridge regression")
    for units, penalty in product(_ROW_LENGTHS if construction.complete else (), _ROW_PENALTIES):
        layer = construction.build(min(units * len(construction.loads), width), penalty, polish=False)
        if layer and not task.budget.spent:
            yield from ridge_within_cap(task, layer.inner, "construction")
