"""The orbits decide: from fits that are good on the region to a network that follows the spec's orbits.

If the network misses them, points along the orbits join the fit, weighted by their influence. Then these are tried in
turn, until both the orbits and the field meet their goals:

1. the same units, with new output weights;
2. a construction that resolves any jump which an orbit crosses;
3. constructions to ever lower tolerances;
4. ever more units, where the weighted misfit is.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.training.precise.constructed import to_tolerance
from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.judge import JointFit, OrbitJudge, PartFits, field_error
from rnnsynth.training.precise.regression import (
    BY_CONSTRUCTION,
    BY_PROJECTION,
    MAX_SOLVED,
    FieldRegression,
    LayerCandidate,
    judged,
)
from rnnsynth.training.precise.weighted import OrbitWeighting, orbit_weighting, polished, projected, widened
from rnnsynth.training.selection import choose

_TIE = 1.1  # field errors within this factor are a tie, which the orbits break
_REAL_GAIN = 0.7  # a smaller gain on the orbits does not pay for more units, or for a worse field
_NEAR = 10  # times the goal: orbits this good are no longer improved at the field's cost
_NOISY_FIELD = 1e-4  # of the largest rate. Noisy trials then pass the audit, which allows them 1e-3 of a range

_SHARP_PENALTY = 1e-10  # on the weights of a row that resolves a jump, which needs none above the jump's own size
_TIGHTER = (1e-2, 1e-4, 1e-6)  # times the field's tolerance, for further constructions
_CONSTRUCTIONS_UNTIL = 0.5  # of the budget. The rest is left for the widenings

_PATIENCE = 6  # widenings without a real gain, after which rounding or a jump is what limits the orbits
_UNSTABLE = 3  # a fit that is this much worse on both counts hugs the orbits and is wild beside them
_FIRMER = 10  # the region then weighs this many times more
_RETRY = 0.25  # what such a try costs of the patience


@dataclass(frozen=True)
class FittedPart:
    """One part of the system, as the search on the region has left it."""

    task: FieldRegression
    construction: Construction
    improvements: list[LayerCandidate]  # each that was the best so far

    @property
    def fit(self) -> LayerCandidate:
        return self.improvements[-1]


def _present_field_goal(task: FieldRegression, fit: LayerCandidate) -> float:
    """Return the goal on the region that keeps the field's error about as it is."""
    return max(task.goal, fit.model.error)


def _refitted(judge: OrbitJudge, weightings: list[OrbitWeighting], fits: PartFits) -> PartFits:
    """Return the same units, with output weights that serve the orbits and keep the field's error about as it is."""
    refitted = []
    for task, weighting, fit in zip(judge.tasks, weightings, fits):
        layer = fit.model.layer
        if layer.width > MAX_SOLVED or task.budget.spent:
            refitted.append(fit)
            continue
        layer = projected(task, weighting, layer, _present_field_goal(task, fit)).layer
        refitted.append(judged(task, layer, fit.method))
    return tuple(refitted)


def _meets_a_jump(judge: OrbitJudge, part: FittedPart) -> bool:
    """Return whether any orbit reaches a jump of this part's field."""
    for _, reference in judge.cases:
        for states in reference.states:
            if part.construction.meets_a_jump(np.hstack([states, reference.inputs])):
                return True
    return False


def _with_sharp_jumps(judge: OrbitJudge, part: FittedPart, task: FieldRegression) -> LayerCandidate:
    """Return a construction that resolves the part's jumps if the orbits need one, and else the part's present fit."""
    if not (part.construction.complete and _meets_a_jump(judge, part)):
        return part.fit
    construction = Construction(task.problem, task.budget, sharp_jumps=True, products=part.construction.has_products)
    layer = construction.build(task.width, _SHARP_PENALTY, polish=True, tolerance=task.goal)
    if layer is None:
        return part.fit
    return judged(task, layer, BY_CONSTRUCTION)


def _tighter(part: FittedPart, task: FieldRegression, factor: float) -> LayerCandidate:
    """Return a construction for that factor times the goal if there is one, and else the part's present fit."""
    if task.has_set_width or not part.construction.complete or part.construction.is_exhausted:
        return part.fit
    tight_task = replace(task, goal=factor * task.goal)
    usable = [candidate for candidate in to_tolerance(tight_task, part.construction) if candidate.usable]
    return choose(usable) if usable else part.fit


def _constructions(judge: OrbitJudge, parts: list[FittedPart], weightings: list[OrbitWeighting]) -> Iterator[JointFit]:
    """Yield ever more exact constructions, each as built and refitted, for as long as the field's error falls."""
    previous = tuple(part.fit for part in parts)
    for factor in _TIGHTER:
        fits = tuple(_tighter(part, task, factor) for part, task in zip(parts, judge.tasks))
        has_gained = field_error(fits) < _REAL_GAIN * field_error(previous)
        if judge.budget.share_used > _CONSTRUCTIONS_UNTIL or not has_gained:
            return
        yield judge(fits)
        yield judge(_refitted(judge, weightings, fits))
        previous = fits


def _wider(
    task: FieldRegression, weighting: OrbitWeighting, fit: LayerCandidate, field_goal: float, rng: np.random.Generator
) -> LayerCandidate:
    if fit.model.layer.width > MAX_SOLVED:
        return fit
    wider = widened(task, weighting, projected(task, weighting, fit.model.layer, field_goal), rng)
    return judged(task, polished(task, wider).layer, BY_PROJECTION)


def _widenings(
    judge: OrbitJudge, start: JointFit, weightings: list[OrbitWeighting], rng: np.random.Generator
) -> Iterator[JointFit]:
    """Yield ever wider fits, each grown from the one before, until several in a row gain little."""
    field_goals = [_present_field_goal(task, fit) for task, fit in zip(judge.tasks, start.model)]
    wild_field_error = _UNSTABLE * min(field_error(start.model), 1)
    fits = start.model
    lowest_score = start.score
    without_gain = 0.0
    while without_gain < _PATIENCE and not judge.budget.spent:
        fits = tuple(
            _wider(task, weighting, fit, field_goal, rng)
            for task, weighting, fit, field_goal in zip(judge.tasks, weightings, fits, field_goals)
        )
        joint = judge(fits)
        yield joint

        if joint.score < _REAL_GAIN * lowest_score:
            without_gain = 0
        elif joint.score > _UNSTABLE * lowest_score and field_error(fits) > wild_field_error:
            without_gain += _RETRY
            field_goals = [goal / _FIRMER for goal in field_goals]
        else:
            without_gain += 1
        lowest_score = min(lowest_score, joint.score)


def _is_better(new: JointFit, old: JointFit, field_goal: float) -> bool:
    """Compare two fits: by the orbits until they meet their goal, and then by the field until it meets its own."""
    if not all(fit.usable for fit in new.model):
        return False
    new_error = field_error(new.model)
    old_error = field_error(old.model)
    spoils_field = new_error > max(field_goal, _TIE * old_error)
    if spoils_field and old.score <= _NEAR:
        return False

    if old.meets_goal and new.meets_goal:
        return max(new_error, field_goal) < max(old_error, field_goal)
    return choose([old, new], 1 / _REAL_GAIN) is new


def refine(judge: OrbitJudge, parts: list[FittedPart], may_grow: bool, rng: np.random.Generator) -> list[JointFit]:
    """Return each network that was the best so far, beginning with the parts as they are.

    Unless it `may_grow`, the units stay, and the orbits only break a tie between equally good fields.
    """
    start = judge(tuple(part.fit for part in parts))
    if start.meets_goal:
        return [start]

    # The field should meet its goal, or if it has never done so, stay about as good as it is.
    start_error = field_error(start.model)
    field_goal = judge.tasks[0].goal
    if start_error > field_goal:
        field_goal = _TIE * start_error

    influence = judge.influence()
    weightings = [orbit_weighting(task, influence, rng) for task in judge.tasks]
    if judge.system.noise:  # its trials go all over the region, so that may not be given up for the quiet orbits
        judge = replace(judge, field_limit=max(_NOISY_FIELD, _TIE * start_error))
        weightings = [weighting.no_heavier_than(judge.field_limit) for weighting in weightings]

    improvements = [start]

    def proposals() -> Iterator[JointFit]:
        yield judge(_refitted(judge, weightings, start.model))
        if not may_grow:
            return
        if any(_meets_a_jump(judge, part) for part in parts):
            yield judge(tuple(_with_sharp_jumps(judge, part, task) for part, task in zip(parts, judge.tasks)))
        yield from _constructions(judge, parts, weightings)
        yield from _widenings(judge, improvements[-1], weightings, rng)  # from the best of all the above

    for proposal in proposals():
        is_allowed = may_grow or field_error(proposal.model) <= field_goal
        if is_allowed and _is_better(proposal, improvements[-1], field_goal):
            improvements.append(proposal)
        best = improvements[-1]
        if best.meets_goal and field_error(best.model) <= field_goal:
            break
    return improvements
