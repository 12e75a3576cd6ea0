"""Candidates that are constructed from the equations."""

import numpy as np

from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.regression import FieldRegression, LayerCandidate, best_error, judged
from rnnsynth.training.projection import MIN_PENALTY

_PENALTIES = 10.0 ** np.arange(-2, -17, -2)  # from firm to none, so that the first to succeed has the smallest weights
_SLACKS = (3.0, 1.0, 0.5, 0.1)  # the rows' errors are summed, which is pessimistic, so a looser target comes first
_HARMLESS = 1e-5  # a penalty of this share of the goal lets output weights reach 1e5 before it costs accuracy
# With kinks the error stays above _ROUGH, and a penalty under _ROUGH_PENALTY of it would only inflate the weights.
_ROUGH, _ROUGH_PENALTY = 1e-6, 1e-4
_JOINT_UNITS, _JOINT_VARIABLES = 400, 10  # beyond either, a joint solve is slow and would fill in a sparse A


def _built(
    task: FieldRegression, construction: Construction, penalty: float, polish: bool, tolerance: float | None
) -> list[LayerCandidate]:
    """The rows as they are built, and with all output weights solved together, so that their errors cancel."""
    layer = construction.build(task.width, penalty, polish, tolerance)
    if layer is None:
        return []
    found = [judged(task, layer, "construction")]
    if len(layer.inner) <= _JOINT_UNITS and task.variables <= _JOINT_VARIABLES:
        found.append(judged(task, task.project(layer.inner, penalty, task.extra).layer, "construction"))
    return found


def to_tolerance(task: FieldRegression, construction: Construction) -> list[LayerCandidate]:
    """Constructions for ever tighter targets, until one meets the goal."""
    found: list[LayerCandidate] = []
    for slack in _SLACKS:
        for penalty in _PENALTIES if task.cap else [max(_HARMLESS * task.goal, MIN_PENALTY)]:
            found += _built(task, construction, penalty, True, slack * task.goal)
        if best_error(found) <= task.goal or construction.is_exhausted:
            break
    return found


def at_width(task: FieldRegression, construction: Construction) -> list[LayerCandidate]:
    """Constructions of the width that was set: as laid out, and then with each row polished."""
    found: list[LayerCandidate] = []
    for polish in (False, True):
        lowest = min((candidate.model.error for candidate in found), default=np.inf)
        rough = _ROUGH < lowest < np.inf and not construction.polynomial
        for penalty in (
            _PENALTIES if task.cap or task.has_tolerance else [_ROUGH_PENALTY * lowest if rough else MIN_PENALTY]
        ):
            if best_error(found) <= task.goal:
                return found
            found += _built(task, construction, penalty, polish, None)
    return found
