"""Candidate state-space models. Each is fitted to every fold, and scored on the rows that the fold held out."""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.numerics.shooting import Prior, Shot, mean_squares, shoot
from rnnsynth.numerics.state_space import Integrator, Segments, StateSpaceModel
from rnnsynth.training.budget import Budget
from rnnsynth.training.identification.state_space.lotka_volterra import LotkaVolterra
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.identification.state_space.subspace import Subspace
from rnnsynth.training.selection import Candidate, choose

# Penalties are over the number of time scales fitted, which is about the number of independent rows.
_LINEAR_PENALTY = 0.2
_PENALTIES = tuple(30 * 3.0 ** -np.arange(12))  # on the units, from one that silences them to almost none
_PATIENCE, _BETTER = 2, 0.98  # a path of penalties ends after that many that gain under 2%
_HELD = 1e8  # the penalty on a weight that starts at zero, and is meant to stay there
_FAST = 5  # per time scale. A faster state needs large weights, so its own count relative to its rate
_FIRST_PULL = 1.5  # per time scale, under which a rough start cannot run off
STEPS = 20  # of Levenberg-Marquardt for one penalty, which starts from the fit for the one before
_STALL_STEPS, _STALL = 4, 0.004  # a descent ends when that many steps lower the MSE by under 0.4%
_MOST_WEIGHTS = 1500  # a larger linear model stays as the subspace method gives it
_DEPTHS = (10, 40)  # rows of the past that the subspace method sees; two time scales if that is in between
_SMALLEST_STATE = 1e-3  # a hidden state that varies less is idle, and is not blown up
_HELD_ROWS, _RUNAWAY = 500, 5  # a model has run away if in that many rows it goes 5 times as far as the data could


@dataclass(frozen=True)
class FoldFits:
    """One model as it was fitted to each fold."""

    shots: list[Shot]
    units: np.ndarray  # Vᵀ as it was drawn
    penalty: float
    basis: np.ndarray | None = None  # within which its weights are held, in place of a penalty

    @property
    def order(self) -> int:
        return self.shots[0].model.size

    @property
    def width(self) -> int:
        return self.units.shape[1]

    @property
    def hold(self) -> bool:
        return self.shots[0].integrator.hold

    def prior(self, record: ScaledRecord, segments: Segments, start: StateSpaceModel) -> Prior:
        """It draws W and L to zero, and V to where it started, as a unit that shrank to nothing could not return."""
        centre = StateSpaceModel(0 * start.W, 0 * start.L, self.units).vector
        if self.basis is not None:
            return Prior(centre, 0 * centre, basis=self.basis)
        evidence = min(float((segments.steps * segments.used).sum()), float(segments.used.sum()))
        eased = 1 / np.maximum(1, (start.L**2).sum(axis=1, keepdims=True) / _FAST**2) / evidence
        on_W, on_L = self.penalty * eased * np.ones_like(start.W), _LINEAR_PENALTY * eased * np.ones_like(start.L)
        on_L[:, np.flatnonzero(record.drifting)] = _HELD
        precisions = StateSpaceModel(on_W, on_L, np.where(self.units == 0, _HELD, self.penalty / evidence))
        return Prior(centre, precisions.vector, float(segments.steps.sum(axis=1).max()))


PlantCandidate = Candidate[FoldFits]


def descended(shot: Shot, segments: Segments, prior: Prior, steps: int, budget: Budget) -> Shot:
    costs, path = [], shoot(shot, segments, prior, budget.charge)
    for shot, cost in path:  # noqa: B007
        costs.append(cost)
        if (
            len(costs) > steps
            or budget.spent
            or (len(costs) > _STALL_STEPS and costs[-1 - _STALL_STEPS] - cost < _STALL)
        ):
            break
    return shot


def first_rows(segments: Segments, size: int) -> np.ndarray:
    """Starts at the first measurements, with the hidden states at zero."""
    return np.pad(segments.measured[:, 0], ((0, 0), (0, size - segments.measured.shape[2])))


def hidden_regression(record: ScaledRecord, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the hidden states along the path (N, n), on the measured ones that do not drift and 1: the coefficients
    (p + 1, n - p), and what they leave."""
    known = np.column_stack([path[:, : record.size] * ~record.drifting, np.ones(len(path))])
    coefficients = np.linalg.lstsq(known, path[:, record.size :], rcond=1e-6)[0]
    return coefficients, path[:, record.size :] - known @ coefficients


def _whitened(record: ScaledRecord, shot: Shot, segments: Segments) -> Shot:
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


def _error(shot: Shot, segments: Segments) -> float:
    """On the scored rows, with finer steps than it was fitted with, as the network will run."""
    if _runs_away(shot, segments):
        return np.inf
    return float(np.sqrt(mean_squares(shot.finer.paths(segments), segments, segments.scored).mean()))


@dataclass(frozen=True)
class CrossValidation:
    record: ScaledRecord
    folds: list[Segments]
    subspaces: list[Subspace]  # for each fold, of the rows that it may fit
    budget: Budget

    @staticmethod
    def of(record: ScaledRecord, budget: Budget) -> "CrossValidation":
        folds, depth = record.folds(), int(np.clip(2 / record.step, *_DEPTHS))
        subspaces = [Subspace.of(fold.stretches(), record.drifting, record.step, depth) for fold in folds]
        return CrossValidation(record, folds, subspaces, budget)

    @property
    def orders(self) -> range:
        return min((subspace.orders for subspace in self.subspaces), key=len)

    def _judged(self, fits: FoldFits) -> PlantCandidate:
        """The score is the geometric mean, so that a fold which must extrapolate does not outvote the others."""
        self.budget.charge(sum(2 * shot.operations(fold) for shot, fold in zip(fits.shots, self.folds)))
        errors = np.array(list(map(_error, fits.shots, self.folds)))
        score = float(np.exp(np.log(errors).mean()))
        return Candidate(fits, score, folds=errors, progress=(self.budget.elapsed, score**2, np.nan))

    def _descended(self, fits: FoldFits, pull: float) -> FoldFits:
        starts = [replace(shot, integrator=replace(shot.integrator, pull=pull)) for shot in fits.shots]
        shots = [
            descended(shot, fold, fits.prior(self.record, fold, shot.model), STEPS, self.budget)
            for shot, fold in zip(starts, self.folds)
        ]
        return replace(fits, shots=shots)

    def _started(self, models: list[StateSpaceModel], hold: bool) -> FoldFits:
        integrator = Integrator(self.record.activation.name, hold, self.record.pull)
        shots = [Shot(model, first_rows(fold, model.size), integrator) for model, fold in zip(models, self.folds)]
        return FoldFits(shots, models[0].V_transposed, _PENALTIES[0])

    def linear(self, order: int, hold: bool) -> PlantCandidate:
        """From the subspace model, first pulled to the rows and then as it is meant to run."""
        fits = self._started([StateSpaceModel.linear(subspace.model(order)) for subspace in self.subspaces], hold)
        for pull in (_FIRST_PULL, self.record.pull) if fits.shots[0].model.L.size <= _MOST_WEIGHTS else ():
            shots = self._descended(fits, pull=pull).shots
            fits = replace(fits, shots=[_whitened(self.record, shot, fold) for shot, fold in zip(shots, self.folds)])
        return self._judged(fits)

    def lotka_volterra(self, hold: bool) -> list[PlantCandidate]:
        """One, if the record suits that model."""
        if not (form := LotkaVolterra.of(self.record)):
            return []
        fits = replace(self._started(list(map(form.start, self.folds)), hold), basis=form.basis)
        return [self._judged(self._descended(self._descended(fits, pull=_FIRST_PULL), pull=0.0))]

    def _along_penalties(self, fits: FoldFits, first: float) -> PlantCandidate:
        """The best as the penalty is lowered in steps."""
        found, patience = [], _PATIENCE
        for penalty in (penalty for penalty in _PENALTIES if penalty <= first):
            fits = self._descended(replace(fits, penalty=penalty), pull=self.record.pull)
            found.append(self._judged(fits))
            better = found[-1].score < _BETTER * min((each.score for each in found[:-1]), default=np.inf)
            patience = _PATIENCE if better or penalty > _PENALTIES[2] else patience - 1
            if not patience or self.budget.spent:
                break
        return choose(found)

    def with_units(
        self, base: FoldFits, count: int, gain: float, linear_inputs: bool, rng: np.random.Generator
    ) -> PlantCandidate:
        """With `count` more units, which are silent at first. With `linear_inputs`, the inputs do not reach them."""
        fold, record = self.folds[0], self.record
        points = np.dstack([base.shots[0].paths(fold), fold.inputs * (not linear_inputs)])[fold.used > 0]
        points[:, np.flatnonzero(record.drifting)] = 0
        new = _new_units(points, count, gain, record.activation, rng)
        models = [
            StateSpaceModel(np.pad(W, ((0, 0), (0, count))), L, np.hstack([V, new]))
            for W, L, V in (shot.model for shot in base.shots)
        ]
        shots = [replace(shot, model=model) for shot, model in zip(base.shots, models)]
        fits = FoldFits(shots, np.hstack([base.units, new]), _PENALTIES[3])
        if record.pull and not base.width:
            fits = self._descended(fits, pull=_FIRST_PULL)
        return self._along_penalties(fits, min(base.penalty * 3.1, _PENALTIES[3 * bool(record.pull)]))
