"""Candidate plants. Each is fitted to every fold, and scored on the rows that the fold held out."""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.training.budget import Budget
from rnnsynth.training.plants.descent import Fitted, Prior, descended, mean_squares, whitened
from rnnsynth.training.plants.plant import Plant, widened
from rnnsynth.training.plants.populations import Populations
from rnnsynth.training.plants.segments import Runner, Segments
from rnnsynth.training.plants.subspace import Subspace
from rnnsynth.training.plants.task import Task

# Penalties are over the number of time scales fitted, which is about the number of independent rows.
_LINEAR_PENALTY = 0.2
PENALTIES = tuple(30 * 3.0 ** -np.arange(12))
_PATIENCE, _BETTER = 2, 0.98  # a path of penalties ends after that many that gain under 2%
_FIRST_PULL = 1.5  # under which a rough start cannot run off
STEPS = 20
_MOST_WEIGHTS = 1500  # a larger linear model stays as the subspace method gives it
_DEPTHS = (10, 40)  # rows of the past that the subspace method sees; two time scales if that is in between
_TRIAL_ROWS, _RUNAWAY = 500, 5


@dataclass(frozen=True)
class Candidate:
    fits: list[Fitted]  # one for each fold
    units: np.ndarray  # Vᵀ as it was drawn
    penalty: float
    errors: np.ndarray  # (folds,): RMS, in standard deviations
    seconds: float  # when it was found
    basis: np.ndarray | None = None  # within which its weights are held, in place of a penalty

    @property
    def score(self) -> float:
        """The geometric mean, so that a fold which must extrapolate does not outvote the others."""
        return float(np.exp(np.log(self.errors).mean()))

    @property
    def plant(self) -> Plant:
        return self.fits[0].plant

    @property
    def hold(self) -> bool:
        return self.fits[0].runner.hold


def prior_for(task: Task, segments: Segments, start: Plant, units: np.ndarray, penalty: float) -> Prior:
    evidence = min(float((segments.steps * segments.used).sum()), float(segments.used.sum()))
    longest, unheard = float(segments.steps.sum(axis=1).max()), np.flatnonzero(task.drifting)
    return Prior.of(start, units, _LINEAR_PENALTY / evidence, penalty / evidence, longest, unheard)


def held_within(basis: np.ndarray, plant: Plant) -> Prior:
    return Prior(plant.V_transposed, np.zeros(len(basis)), 0.0, basis)


def first_rows(segments: Segments, size: int) -> np.ndarray:
    """Starts at the first measurements, with the hidden states at zero."""
    return np.pad(segments.measured[:, 0], ((0, 0), (0, size - segments.measured.shape[2])))


def _runs_away(fitted: Fitted, segments: Segments) -> bool:
    """Whether, with the inputs held at their extremes, it outruns a plant that integrates them at the data's pace."""
    k, p = segments.inputs.shape[2], segments.measured.shape[2]
    ends = segments.inputs.min(axis=(0, 1)), segments.inputs.max(axis=(0, 1))
    levels = np.array([*ends, *(np.where(row, *ends) for row in np.eye(k))])
    steps = np.full((len(levels), min(_TRIAL_ROWS, segments.steps.shape[1])), np.median(segments.steps[:, 1]))
    trial = Segments(
        steps, np.repeat(levels[:, None], steps.shape[1], 1), np.zeros((*steps.shape, p)), *[0 * steps] * 3
    )
    paths = fitted.runner.finer(fitted.plant, trial, np.repeat(fitted.starts[:1], len(levels), axis=0))[0]
    return bool(np.abs(paths[:, :, :p]).max() > min(_RUNAWAY * (np.abs(segments.measured).max() + steps[0].sum()), 999))


def _error(fitted: Fitted, segments: Segments) -> float:
    """With finer steps than it was fitted with, as the network will run."""
    if _runs_away(fitted, segments):
        return np.inf
    paths = fitted.runner.finer(fitted.plant, segments, fitted.starts)[0]
    return float(np.sqrt(mean_squares(paths, segments, segments.scored).mean()))


@dataclass(frozen=True)
class Workshop:
    task: Task
    folds: list[Segments]
    subspaces: list[Subspace]  # for each fold, of the rows that it may fit
    budget: Budget

    @staticmethod
    def of(task: Task, budget: Budget) -> "Workshop":
        folds, depth = task.folds(), int(np.clip(2 / task.step, *_DEPTHS))
        return Workshop(
            task, folds, [Subspace.of(fold.stretches(), task.drifting, task.step, depth) for fold in folds], budget
        )

    @property
    def orders(self) -> range:
        return min((subspace.orders for subspace in self.subspaces), key=len)

    def _judged(self, fits: list[Fitted], units: np.ndarray, penalty: float) -> Candidate:
        self.budget.charge(sum(2 * fit.runner.operations(fit.plant, fold, 0) for fit, fold in zip(fits, self.folds)))
        return Candidate(fits, units, penalty, np.array(list(map(_error, fits, self.folds))), self.budget.elapsed)

    def _descended(self, fits: list[Fitted], units: np.ndarray, penalty: float, **changes: float) -> list[Fitted]:
        """`changes` are to the runner."""
        starts = [replace(fit, runner=replace(fit.runner, **changes)) for fit in fits]  # type: ignore[arg-type]
        return [
            descended(fit, fold, prior_for(self.task, fold, fit.plant, units, penalty), STEPS, self.budget)
            for fit, fold in zip(starts, self.folds)
        ]

    def linear(self, order: int, hold: bool) -> Candidate:
        """From the subspace model, first pulled to the rows and then as it is meant to run."""
        runner = Runner(str(self.task.activation.kernel or "tanh"), hold, self.task.pull)
        plants = [Plant.linear(subspace.model(order)) for subspace in self.subspaces]
        fits = [Fitted(plant, first_rows(fold, order), runner) for plant, fold in zip(plants, self.folds)]
        for pull in (_FIRST_PULL, self.task.pull) if plants[0].L.size <= _MOST_WEIGHTS else ():
            fits = self._descended(fits, plants[0].V_transposed, 0.0, pull=pull)
            fits = [whitened(fit, fold, self.task.drifting) for fit, fold in zip(fits, self.folds)]
        return self._judged(fits, plants[0].V_transposed, PENALTIES[0])

    def populations(self, hold: bool) -> list[Candidate]:
        """One, if the record suits that model."""
        if not (model := Populations.of(self.task)):
            return []
        fits, runner = [], Runner(str(self.task.activation.kernel), hold)
        for fold in self.folds:
            fit = Fitted(model.start(fold), first_rows(fold, self.task.size), runner)
            for pull in (_FIRST_PULL, 0.0):
                fit = replace(fit, runner=replace(fit.runner, pull=pull))
                fit = descended(fit, fold, held_within(model.basis, fit.plant), STEPS, self.budget)
            fits.append(fit)
        return [replace(self._judged(fits, model.empty.V_transposed, 0.0), basis=model.basis)]

    def _along_penalties(self, fits: list[Fitted], units: np.ndarray, first: float) -> Candidate:
        """The best as the penalty is lowered in steps."""
        found, patience = [], _PATIENCE
        for penalty in (penalty for penalty in PENALTIES if penalty <= first):
            fits = self._descended(fits, units, penalty, pull=self.task.pull)
            found.append(self._judged(fits, units, penalty))
            better = found[-1].score < _BETTER * min((each.score for each in found[:-1]), default=np.inf)
            patience = _PATIENCE if better or penalty > PENALTIES[2] else patience - 1
            if not patience or self.budget.spent:
                break
        return min(found, key=lambda candidate: candidate.score)

    def with_units(self, base: Candidate, count: int, gain: float, deaf: bool, rng: np.random.Generator) -> Candidate:
        """With `count` more units. Those that are `deaf` do not hear the inputs, which then only add to the rates."""
        first, fold = base.fits[0], self.folds[0]
        points = np.dstack([first.runner(first.plant, fold, first.starts)[0], fold.inputs * (not deaf)])[fold.used > 0]
        points[:, np.flatnonzero(self.task.drifting)] = 0
        new = widened(first.plant, points, count, gain, self.task.activation, rng).V_transposed[:, base.plant.width :]
        units = np.hstack([base.units, new])
        plants = [
            Plant(L, np.hstack([V, new]), np.pad(W, ((0, 0), (0, count)))) for L, V, W in (f.plant for f in base.fits)
        ]
        fits = [replace(fit, plant=plant) for fit, plant in zip(base.fits, plants)]
        if self.task.pull and not base.plant.width:
            fits = self._descended(fits, units, PENALTIES[3], pull=_FIRST_PULL)
        return self._along_penalties(fits, units, min(base.penalty * 3.1, PENALTIES[3 * bool(self.task.pull)]))

    def joined_otherwise(self, base: Candidate) -> Candidate:
        """With the inputs held where they were joined by lines, or the reverse."""
        fits = self._descended(base.fits, base.units, base.penalty, hold=not base.hold)
        return self._judged(fits, base.units, base.penalty)
