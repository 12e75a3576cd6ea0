"""The orbits decide: from fits that are good on the region to a network that follows the spec's orbits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.analysis.following import run_trial
from rnnsynth.analysis.reference import Reference
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.network.factors import Fit
from rnnsynth.network.synthesis import system_network
from rnnsynth.network.weights import Weights
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region
from rnnsynth.training.influence import Influence, influence
from rnnsynth.training.precise.constructed import to_tolerance
from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.descents import MAX_SOLVED
from rnnsynth.training.precise.regression import FieldRegression, LayerCandidate, judged
from rnnsynth.training.precise.weighted import ORBIT_GOAL, OrbitWeighting, orbit_samples, polished, projected, widened
from rnnsynth.training.selection import Candidate, choose

_LENIENCY = 10  # a state that is judged by its size is followed to 1e-4 of that, and to the goal of its range
_ORBIT_POINTS = 1200  # with their neighbours, about as many as the region has
_MAX_STEPS = 400_000  # of a trial's orbit; a network that needs more is of no use
_SLOWER = 4  # an operation of a solver than one of a matrix product
_TIE = 1.1  # field errors within this factor are a tie, which the orbits break
_REAL_GAIN = 0.7  # a smaller gain on the orbits does not pay for more units, or for a worse field
_TIGHTER = (1e-2, 1e-4, 1e-6)  # times the field's tolerance, for further constructions
_SHARP_PENALTY = 1e-10  # on the weights of a row that resolves a jump, which needs none above the jump's own size
_PATIENCE = 6  # widenings without a real gain, after which rounding or a jump is what limits the orbits
# A fit that is this much worse on both counts hugs the orbits and is wild beside them. Then the region must weigh more.
_UNSTABLE, _FIRMER, _RETRY = 3, 10, 0.25  # the last is what such a try costs of the patience
_NOISY_FIELD = 1e-4  # of the largest rate. Noisy trials then pass the audit, which allows them 1e-3 of a range
_NEAR = 10  # times the goal: orbits this good are no longer improved at the field's cost


@dataclass(frozen=True)
class FittedPart:
    """One part of the system, as the search on the region has left it."""

    task: FieldRegression
    construction: Construction
    improvements: list[LayerCandidate]  # each that was the best so far

    @property
    def fit(self) -> LayerCandidate:
        return self.improvements[-1]


# A fit for every part, judged together. Its score is the orbits' error over their goal, which it meets up to 1.
JointFit = Candidate[tuple[LayerCandidate, ...]]


def _field_error(joint: JointFit) -> float:
    return max(fit.model.error for fit in joint.model)


@dataclass(frozen=True)
class OrbitJudge:
    cases: list[tuple[FittedSystem, Reference]]  # the spec's orbits first, and then its conditions and the like
    region: Region
    tau: float
    settings: Settings
    tasks: tuple[FieldRegression, ...]
    field_limit: float = np.inf  # a fit whose field errs by more is of no use

    @property
    def system(self) -> FittedSystem:
        return self.cases[0][0]

    def __call__(self, fits: tuple[LayerCandidate, ...]) -> JointFit:
        miss = self.miss(self.factors(fits))
        miss = miss if all(fit.model.error <= self.field_limit for fit in fits) else np.inf
        return Candidate(fits, miss, meets_goal=miss <= 1)

    def factors(self, fits: tuple[LayerCandidate, ...]) -> list[Fit]:
        return [task.problem.scaling.unscaled(fit.model.spread) for task, fit in zip(self.tasks, fits)]

    def network(self, factors: list[Fit]) -> Weights:
        return system_network(self.system, factors, self.region, self.tau, self.settings.form, self.settings.activation)

    def miss(self, factors: list[Fit]) -> float:
        network = self.network(factors)
        errors = []
        for system, reference in self.cases:
            trial = run_trial(network, reference, default_drive(system), _MAX_STEPS)
            self.tasks[0].budget.charge(_SLOWER * trial.operations)
            errors += [float((trial.distances / reference.scales(_LENIENCY)).max()), float(trial.strays.any())]
        return max(errors) / ORBIT_GOAL

    def influence(self) -> Influence:
        count = _ORBIT_POINTS // len(self.cases)
        found = (influence(system, reference, reference.scales(_LENIENCY), count) for system, reference in self.cases)
        return Influence(*map(np.concatenate, zip(*(vars(each).values() for each in found))))


def _refitted(task: FieldRegression, samples: OrbitWeighting, fit: LayerCandidate) -> LayerCandidate:
    """The same units, with the output weights that serve the orbits and keep the field's error about as it is."""
    if len(fit.model.layer.inner) > MAX_SOLVED or task.budget.spent:
        return fit
    return judged(task, projected(task, samples, fit.model.layer, max(task.goal, fit.model.error)).layer, fit.method)


def _tighter(part: FittedPart, task: FieldRegression, share: float) -> LayerCandidate:
    if task.problem.hidden_units or not part.construction.complete or part.construction.is_exhausted:
        return part.fit
    tight = replace(task, goal=share * task.goal)
    found = [each for each in to_tolerance(tight, part.construction) if each.usable]
    return choose(found) if found else part.fit


def _meets_a_jump(judge: OrbitJudge, part: FittedPart) -> bool:
    orbits = (np.hstack([states, reference.inputs]) for _, reference in judge.cases for states in reference.states)
    return any(part.construction.meets_a_jump(orbit) for orbit in orbits)


def _with_sharp_jumps(judge: OrbitJudge, part: FittedPart, task: FieldRegression) -> LayerCandidate:
    if not (part.construction.complete and _meets_a_jump(judge, part)):
        return part.fit
    layer = Construction(task.problem, task.budget, sharp_jumps=True).build(task.width, _SHARP_PENALTY, True, task.goal)
    return judged(task, layer, "construction") if layer else part.fit


def _constructions(judge: OrbitJudge, parts: list[FittedPart], samples: list[OrbitWeighting]) -> Iterator[JointFit]:
    """Ever more exact constructions, each as built and refitted, for as long as the field's error falls."""
    error = max(part.fit.model.error for part in parts)
    for share in _TIGHTER:
        fits = tuple(_tighter(part, task, share) for part, task in zip(parts, judge.tasks))
        if judge.tasks[0].budget.share_used > 0.5 or not max(fit.model.error for fit in fits) < _REAL_GAIN * error:
            return
        yield (joint := judge(fits))
        yield judge(tuple(map(_refitted, judge.tasks, samples, fits)))
        error = _field_error(joint)


def _widenings(
    judge: OrbitJudge, start: JointFit, samples: list[OrbitWeighting], rng: np.random.Generator
) -> Iterator[JointFit]:
    """Add units where the weighted misfit is."""
    joint, lowest, idle = start, start.score, 0.0
    goals = [max(task.goal, fit.model.error) for task, fit in zip(judge.tasks, start.model)]
    while idle < _PATIENCE and not judge.tasks[0].budget.spent:
        fits = []
        for task, own, fit, goal in zip(judge.tasks, samples, joint.model, goals):
            if len(fit.model.layer.inner) <= MAX_SOLVED:
                now = widened(task, own, projected(task, own, fit.model.layer, goal), rng)
                fit = judged(task, polished(task, now).layer, "variable projection")
            fits.append(fit)
        yield (joint := judge(tuple(fits)))
        gained = joint.score < _REAL_GAIN * lowest
        unstable = joint.score > _UNSTABLE * lowest and _field_error(joint) > _UNSTABLE * min(_field_error(start), 1)
        lowest, idle = min(lowest, joint.score), 0 if gained else idle + (_RETRY if unstable else 1)
        if unstable:
            goals = [goal / _FIRMER for goal in goals]


def _better(new: JointFit, old: JointFit, field_goal: float) -> bool:
    """By the orbits until they meet their goal, and then by the field until it meets its own."""
    spoils_field = old.score <= _NEAR and _field_error(new) > max(field_goal, _TIE * _field_error(old))
    if spoils_field or not all(fit.usable for fit in new.model):
        return False
    if not (old.meets_goal and new.meets_goal):
        return choose([old, new], 1 / _REAL_GAIN) is new
    return choose([replace(each, score=max(_field_error(each), field_goal)) for each in (old, new)]).model is new.model


def refine(judge: OrbitJudge, parts: list[FittedPart], free: bool, rng: np.random.Generator) -> list[JointFit]:
    """Each network that was the best so far. Unless `free`, the units stay, and the orbits only break a tie."""
    found = [judge(tuple(part.fit for part in parts))]
    if found[0].score <= 1:
        return found
    if judge.system.noise:  # its trials go all over the region, so that may not be given up for the quiet orbits
        judge = replace(judge, field_limit=max(_NOISY_FIELD, _TIE * _field_error(found[0])))
    along = judge.influence()
    samples = [orbit_samples(task, along, rng) for task in judge.tasks]
    if judge.system.noise:
        samples = [each.no_heavier_than(judge.field_limit) for each in samples]
    field_goal = max(
        judge.tasks[0].goal, _TIE * _field_error(found[0]) * (_field_error(found[0]) > judge.tasks[0].goal)
    )

    def candidates() -> Iterator[JointFit]:
        yield judge(tuple(map(_refitted, judge.tasks, samples, found[0].model)))
        if free and any(_meets_a_jump(judge, part) for part in parts):
            yield judge(tuple(_with_sharp_jumps(judge, part, task) for part, task in zip(parts, judge.tasks)))
        if free:
            yield from _constructions(judge, parts, samples)
            yield from _widenings(judge, found[-1], samples, rng)

    for joint in candidates():
        if _better(joint, found[-1], field_goal) and (free or _field_error(joint) <= field_goal):
            found.append(joint)
        if found[-1].score <= 1 and _field_error(found[-1]) <= field_goal:
            break
    return found
