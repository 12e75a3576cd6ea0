"""The linear model of a driven record that needs no iteration. It is the baseline of every network, and a candidate.

1. Each input's dead time is found from predictions one row ahead.
2. ARX models of rising order are fitted by least squares, with and without those dead times and a direct term. Their
   free runs through the held-out rows choose one.
3. Its subspace models with fewer states replace it, if they run as well.
4. The winner is fitted again to all rows, and converted to continuous time.

No budget limits this, so the result does not depend on `time_limit`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rnnsynth.numerics.linear.arx import Arx, Rows, Series, find_dead_times
from rnnsynth.numerics.linear.continuous import Converter
from rnnsynth.numerics.linear.models import ContinuousModel, DiscreteModel
from rnnsynth.numerics.linear.subspace import Subspace
from rnnsynth.numerics.state_space import mean_squares
from rnnsynth.recordings.recording import default_warmup
from rnnsynth.training.identification.state_space.even_rows import EvenTrials, even_step, series_of
from rnnsynth.training.identification.state_space.folds import (
    Fold,
    TrialShape,
    folds_of,
    held_out_errors,
    held_out_masks,
)
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.selection import Candidate, choose

_ARX_ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)  # the gain from one more lag falls with the order
_STATE_COUNTS = (*range(1, 13), 14, 16, 20, 24, 28, 32, 40, 48, 64, 80, 96)
_MOST_STATES = 200  # of an ARX model: its order times its outputs. Each state takes a unit of the network
_ROWS_PER_COEFFICIENT = 1.5  # with fewer, a regression says nothing
_AMPLE_ROWS_PER_COEFFICIENT = 10  # with so many, it can be believed without validation
_TIE = 1.01  # the simplest model within this factor of the best is taken
_PERFECT = 1e-5  # standard deviations. A free run that errs by less has only the record's rounding left
_LONG_RUN_UP = 5000  # rows, in a long record. These runs are cheap, and only such long ones show a slow drift
_SPOILT = 1.5  # times its validation error. A fit to all rows that runs worse on those same rows has turned unstable

_PROBE_ORDER = 8  # of the ARX model that shows dead times: enough for most plants, and still well determined
_LONGEST_DEAD_TIME = 100  # rows. Its delay line takes up to twice as many states
_SHORTEST_DEAD_TIME = 3  # rows. A higher order takes in a shorter one
_EARLIER = 2  # rows by which a dead time is also tried shorter, since noise can hide a response that begins gently

_LOSSLESS = 0.1  # of the validation error: what the conversion may differ by. That adds 0.5% to the error
_EXACT = 4e-3  # standard deviations. A smaller error does not call for a finer conversion, which takes more states

# An unstable plant's free runs all diverge, whatever the model, so it is judged on short ones.
_GROWTH_ALLOWED = 2.0  # e-folds over such a run
_GROWTH_SEEN = 6.0  # e-folds over the record, from which a model counts as unstable
_SHORTEST_RUN = 3  # rows
_DIVERGED = 2.0  # standard deviations: a free run that errs by more has left the data
_FAR_BETTER = 3.0  # on short runs, by which an unstable model must beat a stable one that has not left the data


@dataclass(frozen=True)
class Structure:
    """What is chosen on the validation rows."""

    order: int  # of the ARX model
    dead_times: np.ndarray  # (k,), in rows
    has_direct_term: bool  # that needs inputs which are joined by lines. Without one they are held
    states: int | None = None  # to which the model is reduced

    def rows(self, series: list[Series]) -> Rows:
        return Rows.of([part.delayed(self.dead_times) for part in series], self.order)

    def subspace(self, series: list[Series]) -> Subspace:
        rows = self.rows(series)
        return Subspace.of(Arx.fitted(rows, self.has_direct_term), rows)

    def fitted(self, series: list[Series]) -> DiscreteModel:
        if self.states is None:
            return Arx.fitted(self.rows(series), self.has_direct_term).state_space()
        return self.subspace(series).model(self.states)


@dataclass(frozen=True)
class Validation:
    """Fits structures to each fold, and scores their free runs on the rows that the fold held out."""

    record: ScaledRecord
    shape: TrialShape

    @cached_property
    def folds(self) -> list[Fold]:
        return folds_of(self.record, self.shape)

    @cached_property
    def series(self) -> list[list[Series]]:
        return [series_of(self.record, fold.held) for fold in self.folds]

    @cached_property
    def _trials(self) -> list[EvenTrials]:
        return [EvenTrials.of(fold.scored, even_step(self.record)) for fold in self.folds]

    def scored(self, structure: Structure, models: list[DiscreteModel]) -> Candidate[Structure]:
        """Score one model for each fold. The score is the RMS over the folds, in which one that diverges shows."""
        paths = [trials.paths(model, structure.dead_times) for trials, model in zip(self._trials, models)]
        errors = held_out_errors(paths, self.folds)
        return Candidate(structure, float(np.sqrt(np.mean(errors**2))), folds=errors)

    def output_errors(self, structure: Structure, model: DiscreteModel) -> np.ndarray:
        """Return the RMS error of each output (p,) over the scored rows of all folds."""
        squares = []
        for trials, fold in zip(self._trials, self.folds):
            squares.append(mean_squares(trials.paths(model, structure.dead_times), fold.scored, fold.scored.scored))
        return np.sqrt(np.mean(squares, axis=0))

    def judged(self, structure: Structure) -> Candidate[Structure]:
        return self.scored(structure, [structure.fitted(series) for series in self.series])

    def can_fit(self, structure: Structure) -> bool:
        """Return whether the rows determine it, and a usual warm-up its state."""
        lags = structure.order + structure.dead_times.max()
        rows = min(sum(part.fitted[lags:].sum() for part in series) for series in self.series)
        coefficients = (structure.order + 1) * len(self.record.centre)
        warmup = default_warmup(max(len(table) for table in self.record.tables))
        is_small = structure.order <= warmup and structure.order * self.record.size <= _MOST_STATES
        return is_small and rows >= _ROWS_PER_COEFFICIENT * coefficients

    def reductions(self, full: Structure) -> list[Candidate[Structure]]:
        """Return the subspace models of that ARX model, by rising number of states."""
        subspaces = [full.subspace(series) for series in self.series]
        most = min(subspace.most_states for subspace in subspaces)
        return [
            self.scored(replace(full, states=states), [subspace.model(states) for subspace in subspaces])
            for states in _STATE_COUNTS
            if states <= most and states < full.order * self.record.size
        ]

    def ranking(self, structures: list[Structure]) -> list[Candidate[Structure]]:
        """Return the structures and the best one's reductions, in the order of preference."""
        candidates = [self.judged(structure) for structure in structures]
        perfect = [candidate for candidate in candidates if candidate.score < _PERFECT]
        if perfect:
            # A higher order fits as well, whichever way it joins the inputs, by modes that the plant does not have.
            candidates = [min(perfect, key=lambda candidate: candidate.model.order)]
        candidates = self.reductions(_simplest_best(candidates).model) + candidates
        first = _simplest_best(candidates)
        return [first, *sorted(candidates, key=lambda candidate: candidate.score)]


def _simplest_best(candidates: list[Candidate[Structure]]) -> Candidate[Structure]:
    """A tie is within 1% here, and not within the folds' scatter, which would give away too much."""
    return choose([Candidate(candidate, candidate.score) for candidate in candidates], _TIE).model


@dataclass(frozen=True)
class ClosedForm:
    structure: Structure
    model: ContinuousModel  # in rows, fitted to all of them
    errors: np.ndarray  # of its free runs, for each fold
    shape: TrialShape  # of those runs. Other models are compared with it on the same ones

    @property
    def horizon(self) -> int | None:
        """For an unstable plant, the rows for which it can run free."""
        return self.shape.horizon

    @property
    def dead_time(self) -> int:
        return int(self.structure.dead_times.max())


def _highest_sound_order(record: ScaledRecord) -> int:
    """Return the highest order that the rows determine well. Noise makes a low one's poles seem more stable."""
    longest_table = max(len(table) for table in record.tables)
    by_rows = record.rows // (_AMPLE_ROWS_PER_COEFFICIENT * len(record.centre))
    by_states = _MOST_STATES // record.size
    return int(np.clip(min(by_rows, by_states, longest_table // 8), 1, _ARX_ORDERS[-1]))


def _probe(record: ScaledRecord) -> tuple[int, int]:
    """Return the order of the probing model and the longest dead time, as far as the record's length allows."""
    longest_table = max(len(table) for table in record.tables)
    order = min(_highest_sound_order(record), _PROBE_ORDER)
    return order, min(_LONGEST_DEAD_TIME, longest_table // 3)


def _dead_time_options(record: ScaledRecord) -> list[np.ndarray]:
    dead_times = find_dead_times(series_of(record, held_out_masks(record)[0]), *_probe(record))
    dead_times[dead_times < _SHORTEST_DEAD_TIME] = 0
    none = np.zeros_like(dead_times)
    if not dead_times.any():
        return [none]
    return [none, dead_times, np.maximum(dead_times - _EARLIER, 0)]


def _structures(validation: Validation, options: list[np.ndarray], hold: bool | None) -> list[Structure]:
    """Return all that can be fitted, the simplest first. The first order is tried however few the rows are."""
    direct_terms = [False, True] if hold is None else [not hold]
    structures = [
        Structure(order, dead_times, has_direct_term)
        for has_direct_term in direct_terms
        for order in _ARX_ORDERS
        for dead_times in options
    ]
    return [structure for structure in structures if validation.can_fit(structure)] or structures[:1]


def _horizon(record: ScaledRecord, structure: Structure) -> int | None:
    """Return the rows over which that model's fastest mode grows as far as is allowed.

    The result is None unless the record is several times as long, since noise makes an integrator grow a little.
    """
    model = structure.fitted(series_of(record))
    growth = np.log(np.abs(np.linalg.eigvals(model.A)).max())
    if growth * max(len(table) for table in record.tables) <= _GROWTH_SEEN:
        return None
    return max(int(_GROWTH_ALLOWED / growth), _SHORTEST_RUN)


def _refitted(validation: Validation, ranking: list[Candidate[Structure]]) -> ClosedForm:
    """Return the first of the ranking that is still good when it is fitted to all rows, or else the very first."""
    series = series_of(validation.record)
    for candidate in [*ranking, ranking[0]]:
        structure = candidate.model
        model = structure.fitted(series)
        if validation.scored(structure, [model] * len(validation.folds)).score <= _SPOILT * candidate.score:
            break
    inputs = np.concatenate([part.inputs for part in series])
    converter = Converter(model, structure.dead_times, not structure.has_direct_term, inputs)
    tolerances = _LOSSLESS * np.clip(validation.output_errors(structure, model), _EXACT, 1.0)

    usual = replace(validation.shape, run_up=TrialShape.run_up)
    errors = Validation(validation.record, usual).judged(structure).folds
    assert errors is not None
    return ClosedForm(structure, converter.best(tolerances), errors, usual)


def closed_form(record: ScaledRecord, hold: bool | None) -> ClosedForm:
    """Return the best closed-form model. `hold` is as the user has set it."""
    options = _dead_time_options(record)
    shape = TrialShape(dead_time=int(np.max(options)))
    long_runs = Validation(record, shape if record.is_short else replace(shape, run_up=_LONG_RUN_UP))
    structures = _structures(long_runs, options, hold)
    ranking = long_runs.ranking(structures)
    best = ranking[0]

    # If even the best model on long runs is unstable, so is the plant. If it is stable, it may be the best only
    # because the right one diverges: under feedback, a stable model can trace the record. Then short runs tell.
    horizon = _horizon(record, best.model)
    is_unstable = horizon is not None or best.score > _DIVERGED
    if horizon is None:
        horizon = _horizon(record, Structure(_highest_sound_order(record), options[-1], has_direct_term=False))
    if horizon:
        short_runs = Validation(record, replace(shape, horizon=horizon))
        short_ranking = short_runs.ranking(structures)
        if is_unstable or _FAR_BETTER * short_ranking[0].score < short_runs.judged(best.model).score:
            return _refitted(short_runs, short_ranking)
    return _refitted(long_runs, ranking)
