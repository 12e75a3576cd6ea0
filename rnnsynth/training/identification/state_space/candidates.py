"""Candidate state-space models. Each is fitted to every fold, and scored on the rows that the fold held out."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.meter import Meter
from rnnsynth.numerics.shooting import Prior, Shot, shoot, with_best_starts
from rnnsynth.numerics.state_space import Integrator, Segments, StateSpaceModel, mean_squares
from rnnsynth.recordings.recording import WARMUP
from rnnsynth.training.identification.state_space.lotka_volterra import LotkaVolterra
from rnnsynth.training.identification.state_space.realisation import with_idle_states
from rnnsynth.training.identification.state_space.record import Fold, ScaledRecord
from rnnsynth.training.selection import Candidate, Model, choose

# Penalties are over the number of time scales fitted, which is about the number of independent rows.
_LINEAR_PENALTY = 0.2
PENALTIES = tuple(30 * 3.0 ** -np.arange(12))  # on the units, from one that silences them to almost none
_PATIENCE, _BETTER = 2, 0.98  # a path of penalties ends after that many that gain under 2%
# An integrator is recorded in a closed loop, along a few paths. A more flexible model can fit those in ways that fail
# just beside them, and its integral never forgets such an error. So there it must halve the error to win.
INTEGRAL_TIE = 2
_HELD = 1e8  # the penalty on a weight that starts at zero, and is meant to stay there
_FAST = 5  # per time scale. A faster state needs large weights, so its own count relative to its rate
FIRST_PULL = 1.5  # per time scale, under which a rough start cannot run off
STEPS = 20  # of Levenberg-Marquardt for one penalty, which starts from the fit for the one before
_STALL_STEPS, _STALL = 4, 0.004  # a descent ends when that many steps lower the MSE by under 0.4%
_PARTS = 6  # of the validation rows, as many as a long record has blocks
_START_STEPS = 6  # of Gauss-Newton, for the start of a run that is scored
_SMALLEST_STATE = 1e-3  # a hidden state that varies less is idle, and is not blown up
_HELD_ROWS, _RUNAWAY = 500, 5  # a model has run away if in that many rows it goes 5 times as far as the data could


@dataclass(frozen=True)
class FoldFits:
    """One model as it was fitted to each fold."""

    shots: list[Shot]
    drawn: list[np.ndarray]  # each one's Vᵀ before it was fitted
    penalty: float
    basis: np.ndarray | None = None  # within which its weights are held, in place of a penalty
    inputs_are_linear: bool = False  # whether no unit sees them

    @staticmethod
    def of(shots: list[Shot]) -> "FoldFits":
        return FoldFits(shots, [shot.model.V_transposed for shot in shots], PENALTIES[0])

    @property
    def order(self) -> int:
        return self.shots[0].model.size

    @property
    def width(self) -> int:
        return self.shots[0].model.width

    @property
    def hold(self) -> bool:
        return self.shots[0].integrator.hold

    def prior(self, record: ScaledRecord, segments: Segments, fold: int) -> Prior:
        """It draws W and L to zero, and V to where it started, as a unit that shrank to nothing could not return."""
        start, drawn = self.shots[fold].model, self.drawn[fold]
        centre = StateSpaceModel(0 * start.W, 0 * start.L, drawn).vector
        if self.basis is not None:
            return Prior(centre, 0 * centre, basis=self.basis)
        evidence = min(float((segments.steps * segments.used).sum()), float(segments.used.sum()))
        eased = 1 / np.maximum(1, (start.L**2).sum(axis=1, keepdims=True) / _FAST**2) / evidence
        on_W, on_L = self.penalty * eased * np.ones_like(start.W), _LINEAR_PENALTY * eased * np.ones_like(start.L)
        on_L[:, np.flatnonzero(record.drifting)] = _HELD
        on_V = np.full(drawn.shape, self.penalty / evidence)
        on_V[np.flatnonzero(record.drifting)] = _HELD
        if self.inputs_are_linear:
            on_V[self.order : -1] = _HELD
        precisions = StateSpaceModel(on_W, on_L, on_V)
        return Prior(centre, precisions.vector, float(segments.steps.sum(axis=1).max()))


PlantCandidate = Candidate[FoldFits]


def until_stalled(descent: Iterable[tuple[Model, float]], steps: int, budget: Meter) -> Model:
    """The last of a descent's models, each of which comes with the logarithm of its MSE."""
    costs = []
    for model, cost in descent:  # noqa: B007
        costs.append(cost)
        gain = costs[-1 - _STALL_STEPS] - cost if len(costs) > _STALL_STEPS else np.inf
        if len(costs) > steps or budget.spent or gain < _STALL:
            break
    return model


def descended(shot: Shot, segments: Segments, prior: Prior, steps: int, budget: Meter) -> Shot:
    return until_stalled(shoot(shot, segments, prior, budget.charge), steps, budget)


def first_rows(segments: Segments, size: int) -> np.ndarray:
    """Starts at the first measurements, with the hidden states at zero."""
    return np.pad(segments.measured[:, 0], ((0, 0), (0, size - segments.measured.shape[2])))


def hidden_regression(record: ScaledRecord, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the hidden states along the path (N, n), on the measured ones that do not drift and 1: the coefficients
    (p + 1, n - p), and what they leave."""
    known = np.column_stack([path[:, : record.size] * ~record.drifting, np.ones(len(path))])
    coefficients = np.linalg.lstsq(known, path[:, record.size :], rcond=1e-6)[0]
    return coefficients, path[:, record.size :] - known @ coefficients


def whitened(record: ScaledRecord, shot: Shot, segments: Segments) -> Shot:
    """The same model, with hidden states that along its runs have mean 0 and variance 1, and no correlation with the
    others that do not drift. A penalty and a start of zero then mean the same for every model."""
    (W, L, V), n, p = shot.model, shot.model.size, record.size
    explained, left = hidden_regression(record, shot.paths(segments)[segments.used > 0])
    _, sizes, axes = np.linalg.svd(left / np.sqrt(len(left)), full_matrices=False)
    forward = np.eye(L.shape[1])  # the new z from the old
    forward[p:n, [*range(p), -1]] = -explained.T
    forward[p:n] = axes / np.maximum(sizes, _SMALLEST_STATE)[:, None] @ forward[p:n]
    back, rates = np.linalg.inv(forward), forward[:n, :n]
    model = StateSpaceModel(rates @ W, rates @ L @ back, back.T @ V)
    return Shot(model, shot.starts @ rates.T + forward[:n, -1], shot.integrator)


def _new_units(
    points: np.ndarray, count: int, gain: float, activation: Activation, rng: np.random.Generator
) -> np.ndarray:
    """Vᵀ of units that each bend at one of the (N, d - 1) points, in a random direction."""
    spread = points.std(axis=0)
    directions = rng.standard_normal((count, points.shape[1])) / np.where(spread > 1e-9, spread, np.inf)
    directions *= gain / activation.gain / ((points @ directions.T).std(axis=0)[:, None] + 1e-9)
    return np.vstack([directions.T, -(directions * points[rng.integers(len(points), size=count)]).sum(axis=1)])


def _runs_away(shot: Shot, segments: Segments) -> bool:
    """Whether, with the inputs held at their extremes, it outruns a plant that integrates them at the data's pace."""
    k, p = segments.inputs.shape[2], segments.measured.shape[2]
    ends = segments.inputs.min(axis=(0, 1)), segments.inputs.max(axis=(0, 1))
    levels = np.array([*ends, *(np.where(row, *ends) for row in np.eye(k))])
    steps = np.full((len(levels), min(_HELD_ROWS, segments.steps.shape[1])), np.median(segments.steps[:, 1]))
    held = Segments(steps, np.repeat(levels[:, None], steps.shape[1], 1), np.zeros((*steps.shape, p)), *[0 * steps] * 3)
    paths = replace(shot.finer, starts=np.repeat(shot.starts[:1], len(levels), axis=0)).paths(held)
    return bool(np.abs(paths[:, :, :p]).max() > min(_RUNAWAY * (np.abs(segments.measured).max() + steps[0].sum()), 999))


def started_on(shot: Shot, segments: Segments) -> Shot:
    """The same model, with starts from the first rows of other segments."""
    warm = segments[:, : 1 + np.flatnonzero(segments.used.any(axis=0))[-1]]
    return with_best_starts(replace(shot, starts=first_rows(warm, shot.model.size)), warm, _START_STEPS)[0]


def held_out_errors(paths: np.ndarray, segments: Segments, parts: int) -> list[float]:
    """The RMS error on the scored rows of up to that many groups of segments."""
    groups = np.array_split(np.flatnonzero(segments.scored.any(axis=1)), parts)
    masks = (segments.scored * np.isin(np.arange(len(segments)), group)[:, None] for group in groups if len(group))
    return [float(np.sqrt(mean_squares(paths, segments, mask).mean())) for mask in masks] or [np.inf]


def _pooled(candidate: PlantCandidate) -> Candidate[PlantCandidate]:
    """Scored by the RMS over its folds. An integral's error may be near 0 on one by chance,
    which would rule their geometric mean."""
    assert candidate.folds is not None
    return Candidate(candidate, float(np.sqrt(np.mean(candidate.folds**2))) if candidate.usable else np.inf)


@dataclass(frozen=True)
class CrossValidation:
    record: ScaledRecord
    folds: list[Fold]
    budget: Meter
    tried: list[PlantCandidate] = field(default_factory=list)  # every model that was fitted, for the ensemble

    def scored(self, model: Model, paths: Iterable[np.ndarray]) -> Candidate[Model]:
        """From its runs through each fold's scored segments. The score is the geometric mean of the errors, so that a
        fold which must extrapolate does not outvote the others. A lone fold counts as its parts."""
        parts = _PARTS if len(self.folds) == 1 and self.folds[0].trials else 1
        errors = np.concatenate([held_out_errors(each, fold.scored, parts) for each, fold in zip(paths, self.folds)])
        score = float(np.exp(np.log(errors).mean()))
        return Candidate(model, score, folds=errors, progress=(self.budget.elapsed, score**2, np.nan))

    def _held_out_run(self, shot: Shot, fold: Fold) -> np.ndarray:
        """With finer steps than it was fitted with, as the network will run."""
        self.budget.charge(
            2 * shot.operations(fold.scored) + 3 * shot.operations(fold.scored[:, :WARMUP], shot.model.size)
        )
        paths = (started_on(shot, fold.trials) if fold.trials else shot).finer.paths(fold.scored)
        return paths + np.inf if _runs_away(shot, fold.fitted) else paths

    def judged(self, fits: FoldFits) -> PlantCandidate:
        found = self.scored(fits, map(self._held_out_run, fits.shots, self.folds))
        return found if np.isfinite(found.score) else replace(found, score=np.inf)

    def descended(self, fits: FoldFits, pull: float) -> FoldFits:
        starts = [replace(shot, integrator=replace(shot.integrator, pull=pull)) for shot in fits.shots]
        shots = [
            descended(shot, fold.fitted, fits.prior(self.record, fold.fitted, at), STEPS, self.budget)
            for at, (shot, fold) in enumerate(zip(starts, self.folds))
        ]
        return replace(fits, shots=shots)

    def started(self, models: list[StateSpaceModel], hold: bool) -> FoldFits:
        integrator = Integrator(self.record.activation.name, hold, self.record.pull)
        return FoldFits.of(
            [Shot(model, first_rows(fold.fitted, model.size), integrator) for model, fold in zip(models, self.folds)]
        )

    def lotka_volterra(self, hold: bool) -> list[PlantCandidate]:
        """One, if the record suits that model."""
        if not (form := LotkaVolterra.of(self.record)):
            return []
        fits = replace(self.started([form.start(fold.fitted) for fold in self.folds], hold), basis=form.basis)
        return [self.judged(self.descended(self.descended(fits, pull=FIRST_PULL), pull=0.0))]

    def fitted(self, fits: FoldFits) -> PlantCandidate:
        self.tried.append(self.judged(self.descended(fits, self.record.pull)))
        return self.tried[-1]

    def along_penalties(self, fits: FoldFits) -> PlantCandidate:
        """The best as the penalty is lowered in steps from that of `fits`."""
        found: list[PlantCandidate] = []
        patience = _PATIENCE
        for penalty in [penalty for penalty in PENALTIES if penalty <= fits.penalty]:
            found.append(self.fitted(replace(found[-1].model if found else fits, penalty=penalty)))
            better = found[-1].score < _BETTER * min((each.score for each in found[:-1]), default=np.inf)
            patience = _PATIENCE if better or penalty > PENALTIES[2] else patience - 1
            if not patience or self.budget.spent:
                break
        return choose(found)

    def smoothest_like(self, best: PlantCandidate, limit: float) -> PlantCandidate:
        """For an integral: the model of that shape with the highest penalty whose error the best does not halve, and
        whose score is below the `limit`."""

        def shape(fits: FoldFits) -> tuple[int, int, bool]:
            return fits.order, fits.width, fits.inputs_are_linear

        alike = [each for each in self.tried if shape(each.model) == shape(best.model) and each.score < limit]
        ranked = sorted([*alike, best], key=lambda each: -each.model.penalty)
        return choose([_pooled(each) for each in ranked], INTEGRAL_TIE).model

    def with_units(
        self, base: FoldFits, count: int, gain: float, linear_inputs: bool, rng: np.random.Generator
    ) -> FoldFits:
        """With `count` more units, which are silent. With `linear_inputs`, the inputs do not reach them."""
        fold, record = self.folds[0].fitted, self.record
        points = np.dstack([base.shots[0].paths(fold), fold.inputs * (not linear_inputs)])[fold.used > 0]
        points[:, np.flatnonzero(record.drifting)] = 0
        new = _new_units(points, count, gain, record.activation, rng)
        models = [
            StateSpaceModel(np.pad(W, ((0, 0), (0, count))), L, np.hstack([V, new]))
            for W, L, V in (shot.model for shot in base.shots)
        ]
        shots = [replace(shot, model=model) for shot, model in zip(base.shots, models)]
        return FoldFits(shots, [np.hstack([drawn, new]) for drawn in base.drawn], base.penalty, None, linear_inputs)

    def with_states(self, base: FoldFits, order: int) -> FoldFits:
        """With idle states up to that order."""
        shots = (with_idle_states(shot, order, self.record) for shot in base.shots)
        padded = FoldFits.of([whitened(self.record, shot, fold.fitted) for shot, fold in zip(shots, self.folds)])
        return replace(padded, penalty=base.penalty, inputs_are_linear=base.inputs_are_linear)
