"""Candidates that are constructed from the equations, to a tolerance or at a set width."""

from collections.abc import Iterable

import numpy as np

from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.regression import BY_CONSTRUCTION, FieldRegression, LayerCandidate, best_error, judged
from rnnsynth.training.projection import MIN_PENALTY

_PENALTIES = 10.0 ** np.arange(-2, -17, -2)  # from firm to none, so that the first to succeed has the smallest weights
_SLACKS = (3.0, 1.0, 0.5, 0.1)  # the rows' errors are summed, which is pessimistic, so a looser target comes first
_HARMLESS = 1e-5  # a penalty of this share of the goal lets output weights reach 1e5 before it costs accuracy
_ROUGH = 1e-6  # with kinks, the error stays above this
_ROUGH_PENALTY = 1e-4  # of such an error. A lower penalty would only inflate the weights

# Beyond either of these, a joint solve is slow and would fill in a sparse A.
_JOINT_UNITS = 400
_JOINT_VARIABLES = 10


def _built(
    task: FieldRegression, construction: Construction, penalty: float, polish: bool, tolerance: float | None
) -> list[LayerCandidate]:
    """Return the layer as it is built, and with all output weights solved together, so that the rows' errors cancel."""
    layer = construction.build(task.width, penalty, polish, tolerance)
    if layer is None:
        return []
    candidates = [judged(task, layer, BY_CONSTRUCTION)]
    if layer.width <= _JOINT_UNITS and task.variables <= _JOINT_VARIABLES:
        joint = task.project(layer.inner, penalty, task.extra)
        candidates.append(judged(task, joint.layer, BY_CONSTRUCTION))
    return candidates


def to_tolerance(task: FieldRegression, construction: Construction) -> list[LayerCandidate]:
    """Return constructions for ever tighter targets, until one meets the goal."""
    penalties = _PENALTIES if task.cap else [max(_HARMLESS * task.goal, MIN_PENALTY)]
    candidates: list[LayerCandidate] = []
    for slack in _SLACKS:
        for penalty in penalties:
            candidates += _built(task, construction, penalty, polish=True, tolerance=slack * task.goal)
        if best_error(candidates) <= task.goal or construction.is_exhausted:
            break
    return candidates


def _penalties_at_width(
    task: FieldRegression, construction: Construction, so_far: list[LayerCandidate]
) -> Iterable[float]:
    if task.cap or task.has_tolerance:
        return _PENALTIES
    lowest_error = min((candidate.model.error for candidate in so_far), default=np.inf)
    if _ROUGH < lowest_error < np.inf and not construction.polynomial:
        return [_ROUGH_PENALTY * lowest_error]
    return [MIN_PENALTY]


def at_width(task: FieldRegression, construction: Construction) -> list[LayerCandidate]:
    """Return constructions of the width that was set: as laid out, and then with each row polished."""
    candidates: list[LayerCandidate] = []
    for polish in (False, True):
        for penalty in _penalties_at_width(task, construction, candidates):
            if best_error(candidates) <= task.goal:
                return candidates
            candidates += _built(task, construction, penalty, polish, tolerance=None)
    return candidates
