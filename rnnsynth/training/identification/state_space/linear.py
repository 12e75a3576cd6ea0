"""Linear models of rising order that are fitted to free runs (the output-error method; Ljung 1999, section 10.2).

Each starts from a subspace model. They compete with the closed-form model, and the models with units start from them.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from rnnsynth.numerics.linear.arx import Arx, Rows, Series
from rnnsynth.numerics.linear.continuous import rough_counterpart
from rnnsynth.numerics.linear.models import ContinuousModel
from rnnsynth.numerics.linear.subspace import Subspace
from rnnsynth.numerics.shooting import ShootingFit
from rnnsynth.numerics.state_space import StateSpaceModel, mean_squares
from rnnsynth.training.identification.state_space.candidates import FIRST_TEACHER_RATE, CrossValidation, PlantCandidate
from rnnsynth.training.identification.state_space.even_rows import even_step, series_of
from rnnsynth.training.identification.state_space.fits import FoldFits
from rnnsynth.training.identification.state_space.folds import Fold
from rnnsynth.training.identification.state_space.realisation import outputs_first, with_drifting_offsets
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.selection import choose, stalled

LINEAR_TIE = 1.02  # a linear model is cheap and seldom overfits, so a small gain pays for another state
_PATIENCE = 3  # orders without such a gain, after which the search ends. An oscillation needs two more states
_LEAST_HIDDEN = 2  # states that are always tried, since units can reveal states that a linear model's misfit hides
_MOST_HIDDEN = 10  # a step of the fit costs the fourth power of the order. The closed-form model has no such limit
_MOST_WEIGHTS = 1500  # a larger model stays as the subspace method gives it
VALUES_PER_UNKNOWN = 2  # with fewer, a fit follows the noise

# The order of the ARX model behind the subspace models is two time scales, within these rows.
_LEAST_LAGS = 10  # as many as the hidden states that may be sought
_MOST_LAGS = 40  # more would add noise, and no state that is sought
_MOST_COLUMNS = 300  # of its regression, which then takes under a second
_ROWS_PER_COLUMN = 4  # with fewer, that regression fits the noise


def _with_rates(series: list[Series], drifting: np.ndarray) -> tuple[list[Series], np.ndarray]:
    """Return the series with each integral's rate in its place, scaled to variance 1; and those rates' sizes (p,)."""
    usable = [part for part in series if len(part.outputs) > 1]
    outputs = [np.where(drifting, np.gradient(part.outputs, axis=0), part.outputs) for part in usable]
    sizes = np.where(drifting, np.concatenate(outputs).std(axis=0), 1.0)
    return [replace(part, outputs=values / sizes) for part, values in zip(usable, outputs)], sizes


def _subspace(record: ScaledRecord, series: list[Series]) -> Subspace:
    variables = len(record.centre)
    lags = int(np.clip(2 / record.step, _LEAST_LAGS, _MOST_LAGS))
    while lags > 1:
        rows = sum(part.fitted[lags:].sum() for part in series)
        if lags * variables <= min(_MOST_COLUMNS, rows / _ROWS_PER_COLUMN):
            break
        lags -= 1
    regression_rows = Rows.of(series, lags)
    return Subspace.of(Arx.fitted(regression_rows, has_direct_term=False), regression_rows)


def _with_integrals(model: ContinuousModel, drifting: np.ndarray, sizes: np.ndarray) -> ContinuousModel:
    """Return the model whose outputs that are marked as drifting are the integrals of the given model's."""
    n = model.order
    count = int(drifting.sum())
    F = block_diag(model.F, np.zeros((count, count)))
    F[n:, :n] = sizes[drifting, None] * model.C[drifting]
    G = np.pad(model.G, ((0, count), (0, 0)))
    G[n:, -1] = (sizes * model.offset)[drifting]
    C = np.hstack([model.C * ~drifting[:, None], np.eye(len(drifting))[:, drifting]])
    K = np.pad(model.K, ((0, count), (0, 0)))
    return replace(model, F=F, G=G, C=C, offset=model.offset * ~drifting, K=K)


def _start(record: ScaledRecord, subspace: Subspace, sizes: np.ndarray, states: int) -> StateSpaceModel:
    """Return the subspace model with that many states beside any integrals, in the record's unit of time."""
    model = _with_integrals(rough_counterpart(subspace.model(states)), record.drifting, sizes)
    model, _ = outputs_first(model, np.zeros(model.order), np.eye(model.order))
    return StateSpaceModel.linear(np.hstack([model.F, model.G]) / even_step(record))


def _misfit(fit: ShootingFit, fold: Fold) -> float:
    return float(np.log(mean_squares(fit.paths(fold.fitted), fold.fitted, fold.fitted.used)).mean())


def _fitted(validation: CrossValidation, start: FoldFits, smaller: FoldFits | None) -> PlantCandidate:
    """Fit the subspace models, first under teacher forcing, which a rough start needs.

    Their further states often describe a disturbance, which leads a free run into a poor minimum. So in a driven
    record the `smaller` model is also given idle states and fitted, and each fold keeps whichever fits its rows better.
    """
    teacher_rate = validation.record.teacher_rate
    if start.by_fold[0].model.L.size > _MOST_WEIGHTS:
        return validation.judged(start)
    forced = validation.whitened(validation.descended(start, FIRST_TEACHER_RATE))
    fits = validation.descended(forced, teacher_rate)
    if smaller and validation.record.inputs and smaller.order < start.order:
        grown = validation.descended(validation.with_states(smaller, start.order), teacher_rate)
        pairs = zip(fits.by_fold, grown.by_fold, validation.folds)
        fits = FoldFits.of([min(own, other, key=partial(_misfit, fold=fold)) for own, other, fold in pairs])
    return validation.judged(replace(validation.whitened(fits), forced=forced))


def _with_drift(validation: CrossValidation, fits: FoldFits) -> PlantCandidate:
    """Fit the model again with an offset in each output that drifts over a whole segment, as when a plant warms up.

    Such a mode is so much slower than the others that the subspace method does not see it. Nothing drives an offset,
    and its rate is fixed. Only its start and the value that it tends to are fitted.
    """
    p = validation.record.size
    duration = validation.folds[0].fitted.steps.sum(axis=1).max()
    by_fold = [with_drifting_offsets(fit, p, 1 / duration) for fit in fits.by_fold]
    offsets = slice(fits.order, fits.order + p)
    is_free = np.ones(by_fold[0].model.L.shape, bool)
    is_free[offsets, :-1] = False
    is_free[p:, offsets] = False
    return validation.fitted(replace(FoldFits.of(by_fold), basis=np.eye(is_free.size)[:, is_free.ravel()]))


def is_determined(fits: FoldFits, folds: list[Fold]) -> bool:
    """Return whether the record has enough independent rows for that linear model.

    A slow disturbance leaves few. Spare modes can then trace it from one side of the held-out rows to the other, which
    validation mistakes for a good model. N residuals with the correlation ρ from row to row count as
    N (1 - ρ) / (1 + ρ) independent ones.
    """
    segments = folds[0].fitted
    p = segments.measured_count
    k = segments.inputs.shape[2]
    outputs = fits.by_fold[0].paths(segments)[:, :, :p]
    residuals = (outputs - segments.measured) * segments.used[:, :, None]
    lagged_products = np.sum(residuals[:, 1:] * residuals[:, :-1], axis=(0, 1))
    correlations = (lagged_products / np.sum(residuals**2, axis=(0, 1))).clip(0)
    independent_values = segments.used.sum() * np.sum((1 - correlations) / (1 + correlations))
    unknowns = fits.order * (k + p + 1) + p
    return bool(independent_values >= VALUES_PER_UNKNOWN * unknowns)


def linear_models(
    validation: CrossValidation, hidden_states: int | None, hold: bool, may_change_hold: bool
) -> list[PlantCandidate]:
    """Return a model for each order. The orders reach at least to `hidden_states`, if the record shows that many.

    With `may_change_hold`, each model that is the best so far is also tried with its inputs joined the other way.
    """
    record = validation.record
    subspaces = []
    for fold in validation.folds:
        series, sizes = _with_rates(series_of(record, fold.held), record.drifting)
        subspaces.append((_subspace(record, series), sizes))

    fewest = max(1, record.size - int(record.drifting.sum()))
    least_hidden = max(hidden_states or 0, _LEAST_HIDDEN)
    available = min(subspace.most_states for subspace, _ in subspaces)
    most = np.clip(available, fewest, fewest + max(_MOST_HIDDEN, least_hidden))

    candidates: list[PlantCandidate] = []
    for states in range(fewest, most + 1):
        start = validation.started([_start(record, *pair, states) for pair in subspaces], hold)
        candidate = _fitted(validation, start, candidates[-1].model if candidates else None)
        if may_change_hold and choose([*candidates, candidate]) is candidate:
            candidate = choose([candidate, validation.joined_otherwise(candidate.model)])
            hold = candidate.model.hold
        candidates.append(candidate)
        has_enough = candidate.model.order >= record.size + least_hidden
        if has_enough and (stalled(candidates, _PATIENCE, LINEAR_TIE) or validation.budget.spent):
            break
    best = choose(candidates, LINEAR_TIE)
    if record.inputs and not record.has_integrals and best.model.by_fold[0].model.L.size <= _MOST_WEIGHTS:
        candidates.append(_with_drift(validation, best.model))
    return candidates
