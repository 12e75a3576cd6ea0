"""The orbits decide: from fits that are good on the region to a network that follows the spec's orbits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rnnsynth.analysis.following import run_trial
from rnnsynth.analysis.reference import Reference
from rnnsynth.network.factors import Fit
from rnnsynth.network.synthesis import system_network
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region
from rnnsynth.systems.system import System, default_drive
from rnnsynth.training.influence import influence
from rnnsynth.training.precise.constructed import to_tolerance
from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.descents import MAX_SOLVED
from rnnsynth.training.precise.task import Candidate, Task, choose, judged
from rnnsynth.training.precise.weighted import ORBIT_GOAL, Weighted, orbit_samples, polished, projected, widened

_LENIENCY = 10  # a state that is judged by its size is followed to 1e-4 of that, and to the goal of its range
_ORBIT_POINTS = 1200
_MAX_STEPS = 400_000  # of a trial's orbit; a network that needs more is of no use
_SLOWER = 4  # an operation of a solver than one of a matrix product
_TIE = 1.1  # field errors within this factor are a tie, which the orbits break
_REAL_GAIN = 0.7  # a smaller gain on the orbits does not pay for more units, or for a worse field
_TIGHTER = (1e-2, 1e-4, 1e-6)  # times the field's tolerance, for further constructions
_FIRMNESSES = (1, 5, 25)  # of the region in a refit, for as long as it is only the field that falls short
_PATIENCE = 6  # widenings without a real gain, after which rounding or a jump is what limits the orbits
_YIELDING = 3  # the factor by which the field's goal gives way after a widening without a real gain
# A fit that is this much worse on both counts hugs the orbits and is wild beside them. Then the region must weigh more.
_UNSTABLE, _FIRMER, _RETRY = 3, 10, 0.25  # the last is what such a try costs of the patience
_LOOSEST_FIELD = 1e-2
_NEAR = 10  # times the goal: orbits this good are no longer improved at the field's cost


@dataclass(frozen=True)
class Piece:
    """One part of the system, as the search on the region has left it."""

    task: Task
    construction: Construction
    fit: Candidate


@dataclass(frozen=True)
class Whole:
    """A fit for every part, judged together."""

    fits: tuple[Candidate, ...]
    miss: float  # the orbits' error over the goal; inf if an orbit fails

    @property
    def field_error(self) -> float:
        return max(fit.error for fit in self.fits)


@dataclass(frozen=True)
class Judge:
    system: System
    region: Region
    reference: Reference
    tau: float
    settings: Settings
    tasks: tuple[Task, ...]

    def __call__(self, fits: tuple[Candidate, ...]) -> Whole:
        return Whole(
            fits, self.miss([task.problem.scaling.unscaled(fit.spread) for task, fit in zip(self.tasks, fits)])
        )

    def miss(self, factors: list[Fit]) -> float:
        form, activation = self.settings.form, self.settings.activation
        network = system_network(self.system, factors, self.region, self.tau, form, activation)
        trial = run_trial(network, self.reference, default_drive(self.system), _MAX_STEPS)
        self.tasks[0].budget.charge(_SLOWER * trial.operations)
        error = max(float((trial.distances / self.reference.scales(_LENIENCY)).max()), float(trial.strays.any()))
        return error / ORBIT_GOAL


def _refitted(task: Task, samples: Weighted, fit: Candidate, firmness: float = 1.0) -> Candidate:
    """The same units, with the output weights that serve the orbits and keep the field's error about as it is."""
    if len(fit.layer.inner) > MAX_SOLVED or task.budget.spent:
        return fit
    return judged(task, projected(task, samples, fit.layer, max(task.goal, fit.error) / firmness).layer, fit.method)


def _tighter(piece: Piece, task: Task, share: float) -> Candidate:
    if task.problem.hidden_units or not piece.construction.complete:
        return piece.fit
    tight = replace(task, goal=share * task.goal)
    return choose(tight, to_tolerance(tight, piece.construction)).best or piece.fit


def _constructions(judge: Judge, pieces: list[Piece], samples: list[Weighted]) -> Iterator[Whole]:
    """Ever more exact constructions, each as built and refitted, for as long as the field's error falls."""
    error = max(piece.fit.error for piece in pieces)
    for share in _TIGHTER:
        fits = tuple(_tighter(piece, task, share) for piece, task in zip(pieces, judge.tasks))
        if judge.tasks[0].budget.share_used > 0.5 or not max(fit.error for fit in fits) < _REAL_GAIN * error:
            return
        yield (whole := judge(fits))
        yield judge(tuple(map(_refitted, judge.tasks, samples, fits)))
        error = whole.field_error


def _widenings(judge: Judge, start: Whole, samples: list[Weighted], rng: np.random.Generator) -> Iterator[Whole]:
    """Add units where the weighted misfit is. Where that gains little, the field's goal gives way to the orbits."""
    whole, lowest, idle = start, start.miss, 0.0
    goals = [max(task.goal, fit.error) for task, fit in zip(judge.tasks, start.fits)]
    while idle < _PATIENCE and not judge.tasks[0].budget.spent:
        fits = []
        for task, own, fit, goal in zip(judge.tasks, samples, whole.fits, goals):
            if len(fit.layer.inner) <= MAX_SOLVED:
                now = widened(task, own, projected(task, own, fit.layer, goal), rng)
                fit = judged(task, polished(task, now).layer, "variable projection")
            fits.append(fit)
        yield (whole := judge(tuple(fits)))
        gained = whole.miss < _REAL_GAIN * lowest
        unstable = whole.miss > _UNSTABLE * lowest and whole.field_error > _UNSTABLE * min(start.field_error, 1)
        lowest, idle = min(lowest, whole.miss), 0 if gained else idle + (_RETRY if unstable else 1)
        if unstable:
            goals = [goal / _FIRMER for goal in goals]
        elif not gained and lowest > _NEAR:
            goals = [min(_YIELDING * goal, max(goal, _LOOSEST_FIELD)) for goal in goals]


def _better(new: Whole, old: Whole, field_goal: float) -> bool:
    """By the orbits until they meet their goal, and then by the field until it meets its own."""
    if not all(fit.usable for fit in new.fits):
        return False
    if old.miss > 1:
        keeps_field = old.miss > _NEAR or new.field_error <= max(field_goal, _TIE * old.field_error)
        return keeps_field and new.miss <= max(1, _REAL_GAIN * old.miss)
    return new.miss <= 1 and new.field_error < old.field_error and old.field_error > field_goal


def refine(judge: Judge, pieces: list[Piece], free: bool, rng: np.random.Generator) -> list[Whole]:
    """Each network that was the best so far. Unless `free`, the units stay, and the orbits only break a tie."""
    found = [judge(tuple(piece.fit for piece in pieces))]
    if found[0].miss <= 1:
        return found
    along = influence(judge.system, judge.reference, judge.reference.scales(_LENIENCY), _ORBIT_POINTS)
    samples = [orbit_samples(task, along, rng) for task in judge.tasks]
    field_goal = max(judge.tasks[0].goal, _TIE * found[0].field_error * (found[0].field_error > judge.tasks[0].goal))

    def candidates() -> Iterator[Whole]:
        for firmness in _FIRMNESSES:
            refitted = map(partial(_refitted, firmness=firmness), judge.tasks, samples, found[0].fits)
            yield (whole := judge(tuple(refitted)))
            if whole.miss > 1:
                break
        if free:
            yield from _constructions(judge, pieces, samples)
            yield from _widenings(judge, found[-1], samples, rng)

    for whole in candidates():
        if _better(whole, found[-1], field_goal) and (free or whole.field_error <= field_goal):
            found.append(whole)
        if found[-1].miss <= 1 and found[-1].field_error <= field_goal:
            break
    return found
