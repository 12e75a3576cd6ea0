"""Candidate state-space models. Each is fitted to every fold, and scored on the rows that the fold held out."""

from dataclasses import dataclass, field, replace

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.meter import Meter
from rnnsynth.numerics.shooting import ShootingFit
from rnnsynth.numerics.state_space import Integrator, Segments, StateSpaceModel
from rnnsynth.recordings.recording import WARMUP
from rnnsynth.training.identification.state_space.fits import STEPS, FoldFits, descended, first_rows, started_on
from rnnsynth.training.identification.state_space.folds import Fold, held_out_errors
from rnnsynth.training.identification.state_space.realisation import whitened, with_idle_states
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.selection import Candidate

FIRST_TEACHER_RATE = 1.5  # the rate of teacher forcing, per time scale, under which a rough start cannot run off
_HELD_ROWS = 500  # for which the inputs are held at their extremes
_RUNAWAY = 5  # a model has run away if it then goes this many times as far as the data could
_FARTHEST = 999  # standard deviations: just short of where the integrator cuts a run off

PlantCandidate = Candidate[FoldFits]


def geometric_mean(errors: np.ndarray) -> float:
    """Return the score of a model's errors. In this mean, a fold that must extrapolate does not outvote the others."""
    score = float(np.exp(np.log(errors).mean()))
    return score if np.isfinite(score) else np.inf


def _new_units(
    points: np.ndarray, count: int, gain: float, activation: Activation, rng: np.random.Generator
) -> np.ndarray:
    """Return Vᵀ (d, count) of units that each bend at one of the points (N, d - 1), in a random direction."""
    spread = points.std(axis=0)
    directions = rng.standard_normal((count, points.shape[1])) / np.where(spread > 1e-9, spread, np.inf)
    spread_along = (points @ directions.T).std(axis=0)
    directions *= gain / activation.gain / (spread_along[:, None] + 1e-9)
    bends = points[rng.integers(len(points), size=count)]
    return np.vstack([directions.T, -(directions * bends).sum(axis=1)])


def _runs_away(fit: ShootingFit, segments: Segments) -> bool:
    """Return whether, with the inputs at their extremes, it outruns a plant that integrates them at the data's pace."""
    p = segments.measured.shape[2]
    lowest = segments.inputs.min(axis=(0, 1))
    highest = segments.inputs.max(axis=(0, 1))
    one_low = [np.where(is_low, lowest, highest) for is_low in np.eye(len(lowest))]
    levels = np.array([lowest, highest, *one_low])

    rows = min(_HELD_ROWS, segments.steps.shape[1])
    steps = np.full((len(levels), rows), np.median(segments.steps[:, 1]))
    nowhere = np.zeros_like(steps)
    inputs = np.repeat(levels[:, None], rows, axis=1)
    held = Segments(steps, inputs, np.zeros((*steps.shape, p)), used=nowhere, scored=nowhere, teaching=nowhere)
    paths = replace(fit.finer, starts=np.repeat(fit.starts[:1], len(levels), axis=0)).paths(held)
    reach_of_data = np.abs(segments.measured).max() + steps[0].sum()
    return bool(np.abs(paths[:, :, :p]).max() > min(_RUNAWAY * reach_of_data, _FARTHEST))


@dataclass(frozen=True)
class CrossValidation:
    record: ScaledRecord
    folds: list[Fold]
    budget: Meter
    tried: list[PlantCandidate] = field(default_factory=list)  # every model with units that was fitted

    def _held_out_run(self, fit: ShootingFit, fold: Fold) -> np.ndarray:
        """Run it with finer steps than it was fitted with, as the network will run."""
        for_starts = 3 * fit.operations(fold.scored[:, :WARMUP], fit.model.size)
        self.budget.charge(2 * fit.operations(fold.scored) + for_starts)
        if _runs_away(fit, fold.fitted):
            return np.full(fold.scored.measured.shape, np.inf)
        if fold.trials:
            fit = started_on(fit, fold.trials)
        return fit.finer.paths(fold.scored)

    def judged(self, fits: FoldFits) -> PlantCandidate:
        paths = [self._held_out_run(fit, fold) for fit, fold in zip(fits.by_fold, self.folds)]
        errors = held_out_errors(paths, self.folds)
        score = geometric_mean(errors)
        return Candidate(fits, score, folds=errors, progress=(self.budget.elapsed, score**2, np.nan))

    def started(self, models: list[StateSpaceModel], hold: bool) -> FoldFits:
        """Return one model for each fold, before any fit. Idle states bring them all to one order."""
        integrator = Integrator(self.record.activation.name, hold, self.record.teacher_rate)
        order = max(model.size for model in models)
        by_fold = [
            ShootingFit(model, first_rows(fold.fitted, model.size), integrator)
            for model, fold in zip(models, self.folds)
        ]
        return FoldFits.of([with_idle_states(fit, order, self.record) for fit in by_fold])

    def descended(self, fits: FoldFits, teacher_rate: float) -> FoldFits:
        """Return them fitted under teacher forcing at that rate."""
        by_fold = []
        for index, (fit, fold) in enumerate(zip(fits.by_fold, self.folds)):
            start = replace(fit, integrator=replace(fit.integrator, teacher_rate=teacher_rate))
            prior = fits.prior(self.record, fold.fitted, index)
            by_fold.append(descended(start, fold.fitted, prior, STEPS, self.budget))
        return replace(fits, by_fold=by_fold)

    def fitted(self, fits: FoldFits) -> PlantCandidate:
        candidate = self.judged(self.descended(fits, self.record.teacher_rate))
        if fits.width:
            self.tried.append(candidate)
        return candidate

    def joined_otherwise(self, fits: FoldFits) -> PlantCandidate:
        """Fit them again with the inputs held where they were joined by lines, or the reverse."""
        by_fold = [replace(fit, integrator=replace(fit.integrator, hold=not fits.hold)) for fit in fits.by_fold]
        return self.fitted(replace(fits, by_fold=by_fold))

    def whitened(self, fits: FoldFits) -> FoldFits:
        by_fold = [whitened(self.record, fit, fold.fitted) for fit, fold in zip(fits.by_fold, self.folds)]
        return replace(fits, by_fold=by_fold, drawn=[fit.model.V_transposed for fit in by_fold])

    def with_states(self, fits: FoldFits, order: int) -> FoldFits:
        """Return them with idle states up to that order."""
        by_fold = [with_idle_states(fit, order, self.record) for fit in fits.by_fold]
        return self.whitened(replace(fits, by_fold=by_fold, basis=None, forced=None))

    def with_units(
        self, fits: FoldFits, count: int, gain: float, linear_inputs: bool, rng: np.random.Generator
    ) -> FoldFits:
        """Return them with `count` more units, which are silent. With `linear_inputs`, no input reaches those."""
        segments = self.folds[0].fitted
        inputs = np.zeros_like(segments.inputs) if linear_inputs else segments.inputs
        points = np.dstack([fits.by_fold[0].paths(segments), inputs])[segments.used > 0]
        points[:, np.flatnonzero(self.record.drifting)] = 0
        new = _new_units(points, count, gain, self.record.activation, rng)

        by_fold = []
        for fit in fits.by_fold:
            W = np.pad(fit.model.W, ((0, 0), (0, count)))
            V_transposed = np.hstack([fit.model.V_transposed, new])
            by_fold.append(replace(fit, model=StateSpaceModel(W, fit.model.L, V_transposed)))
        drawn = [np.hstack([old, new]) for old in fits.drawn]
        return FoldFits(by_fold, drawn, fits.penalty, inputs_are_linear=linear_inputs)
