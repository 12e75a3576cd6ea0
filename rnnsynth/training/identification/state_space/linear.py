"""Linear models of every order that the data supports.

A driven record is fitted as a sum of modes. An undriven one has nothing to excite modes with, so it starts from a
subspace model, and is fitted as the models with units are.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.meter import Meter
from rnnsynth.numerics.modes import FASTEST, ModalRuns, Modes, fit_modes, operations
from rnnsynth.numerics.shooting import Shot
from rnnsynth.numerics.state_space import Segments, StateSpaceModel
from rnnsynth.numerics.vector_fitting import vector_fit, with_residues
from rnnsynth.training.identification.state_space import refit
from rnnsynth.training.identification.state_space.candidates import (
    FIRST_PULL,
    STEPS,
    CrossValidation,
    FoldFits,
    PlantCandidate,
    until_stalled,
    whitened,
)
from rnnsynth.training.identification.state_space.realisation import realised
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.identification.state_space.subspace import Subspace
from rnnsynth.training.selection import Candidate, choose, stalled

_TIE = 1.02  # a linear model is cheap and seldom overfits, so a small gain pays for another state
_PATIENCE = 4  # orders without a gain, after which the search ends. A pair of modes may take four
# While two more states still gain that factor, whole modes are missing, which no units could make up for. The search
# may then take that many times its budget.
_MODES_MISSING, _OVERTIME = 1.5, 3
_ORDERS = (*range(1, 11), *range(12, 25, 2), 28, 32, 40)  # the gain from one more state falls with the order
_ROWS_PER_WEIGHT = 3  # with fewer, a fit says nothing
_SPARE_ORDERS = 2  # above the best linear one. Units can reveal states that a linear model's misfit hides
# Per row, of any entry of L for states of size 1. Beyond it fast modes cancel at the rows and swing between them,
# and the network's weights would be too large for float32.
_STEEPEST = 300
_UNDRIVEN_STATES, _MOST_WEIGHTS = 8, 1500  # hidden ones; a larger model stays as the subspace method gives it
_DEPTHS = (10, 40)  # rows of the past that the subspace method sees; two time scales if that is in between

ModalCandidate = Candidate[list[ModalRuns]]  # for each fold


@dataclass(frozen=True)
class LinearSearch:
    candidates: list[PlantCandidate]  # by rising order
    best: PlantCandidate
    modes: list[Modes] | None = None  # the best one's, for each fold

    def refitted(self, record: ScaledRecord, whole: Segments, budget: Meter) -> Shot:
        """The best, fitted to the validation rows too."""
        if not self.modes:
            return refit.refitted(record, self.best.model, whole, budget)[0]
        runs = min((_descended(modes, whole, budget) for modes in self.modes), key=lambda runs: runs.cost)
        shot = _as_plant(record, runs)
        return shot if _is_moderate(record, shot) else refit.on_whole(record, self.best.model.shots[0], whole)


def _descended(modes: Modes, segments: Segments, budget: Meter) -> ModalRuns:
    return until_stalled(((runs, runs.cost) for runs in fit_modes(modes, segments, budget.charge)), STEPS, budget)


def _as_plant(record: ScaledRecord, runs: ModalRuns) -> Shot:
    return whitened(record, realised(record, runs), runs.segments)


def _is_moderate(record: ScaledRecord, shot: Shot) -> bool:
    return bool(np.abs(shot.model.L).max() * record.step < _STEEPEST)


def _judged(validation: CrossValidation, starts: list[Modes]) -> ModalCandidate:
    fits = [_descended(modes, fold.fitted, validation.budget) for modes, fold in zip(starts, validation.folds)]
    trials = [
        ModalRuns(runs.normalised(), fold.scored, np.sqrt(runs.squares)) for runs, fold in zip(fits, validation.folds)
    ]
    validation.budget.charge(sum(operations(runs.modes.order, runs.segments) for runs in trials))
    found = validation.scored(fits, (runs.paths for runs in trials))
    usable = np.isfinite(found.score) and all(
        _is_moderate(validation.record, _as_plant(validation.record, runs)) for runs in fits
    )
    return replace(found, score=found.score if usable else np.inf, folds=None)


def _extended(runs: ModalRuns, count: int, integrals: np.ndarray) -> Modes:
    """With that many more real modes, the fastest that are allowed. They can stand in for a direct effect of an input
    or for a short dead time, which vector fitting is slow to find."""
    old, step = runs.modes, runs.segments.typical_step
    poles = np.append(old.poles[old.poles != 0], -FASTEST / step * 0.6 ** (0.1 + old.order % 3 + np.arange(count)))
    start = with_residues(poles, integrals, runs.segments, old.hold)
    if min(len(old.B) - 1, len(old.C)) == 1:
        return start
    # With several inputs and outputs the residues lose much on the way to modes, so the old ones are kept.
    new, kept = np.isin(start.poles, poles[-count:]), runs.normalised()
    B, C = np.hstack([kept.B, start.B[:, new]]), np.hstack([kept.C, 1e-3 * start.C[:, new]])
    return Modes(np.append(kept.poles, start.poles[new]), B, C, kept.offset, kept.hold)


def _modal_candidates(validation: CrossValidation, holds: list[bool], least: int) -> Iterator[ModalCandidate]:
    """For each order, the best of a new start and of the order before with more modes, with inputs held or not."""
    record, folds = validation.record, [fold.fitted for fold in validation.folds]
    found: list[ModalCandidate] = []
    most = min(fold.used.sum() for fold in folds) * record.size / _ROWS_PER_WEIGHT / (record.size + record.inputs + 1)
    for before, order in zip((0, *_ORDERS), _ORDERS):
        hold = found[-1].model[0].modes.hold if found else holds[0]
        starts = [[vector_fit(order, record.drifting, fold, hold, validation.budget.charge) for fold in folds]]
        starts += [[_extended(runs, order - before, record.drifting) for runs in each.model] for each in found[-1:]]
        best = choose([_judged(validation, each) for each in starts])
        if len(holds) > 1 and choose([*found, best]) is best:
            best = choose(
                [best, _judged(validation, [replace(runs.normalised(), hold=not hold) for runs in best.model])]
            )
        found.append(best)
        yield best
        allowed = 1 if stalled(found, 2, _MODES_MISSING) or validation.budget.clock.has_run_out else _OVERTIME
        if order >= least and (
            stalled(found, _PATIENCE, _TIE) or validation.budget.share_used >= allowed or order >= most
        ):
            return


def _as_plants(validation: CrossValidation, modal: ModalCandidate) -> FoldFits:
    shots = [realised(validation.record, runs) for runs in modal.model]
    return validation.with_states(FoldFits.of(shots), max(shot.model.size for shot in shots))


def _driven(validation: CrossValidation, hidden_states: int | None, hold: bool | None) -> LinearSearch:
    holds, size = [False, True] if hold is None else [hold], validation.record.size
    modal = list(_modal_candidates(validation, holds, hidden_states or 0))
    best = choose(modal, _TIE)
    most = best.model[0].modes.order + _SPARE_ORDERS if hidden_states is None else size + hidden_states
    modal = [each for each in modal if each.model[0].modes.order <= max(most, best.model[0].modes.order)]
    plants = [validation.judged(_as_plants(validation, each)) for each in modal]
    at = choose([Candidate(at, each.score) for at, each in enumerate(plants)], _TIE).model
    return LinearSearch(plants, plants[at], [runs.normalised() for runs in modal[at].model])


def _from_subspace(validation: CrossValidation, subspaces: list[Subspace], order: int) -> PlantCandidate:
    """First pulled to the rows, and then as it is meant to run."""
    record = validation.record
    fits = validation.started([StateSpaceModel.linear(subspace.model(order)) for subspace in subspaces], hold=False)
    for pull in (FIRST_PULL, record.pull) if fits.shots[0].model.L.size <= _MOST_WEIGHTS else ():
        shots = validation.descended(fits, pull=pull).shots
        fits = replace(fits, shots=[whitened(record, shot, fold.fitted) for shot, fold in zip(shots, validation.folds)])
    return validation.judged(fits)


def _undriven(validation: CrossValidation, hidden_states: int | None, tie: float) -> LinearSearch:
    record, found = validation.record, []
    depth, least = int(np.clip(2 / record.step, *_DEPTHS)), record.size + max(hidden_states or 0, 2)
    subspaces = [Subspace.of(fold.fitted.stretches(), record.step, depth) for fold in validation.folds]
    for order in min((each.orders for each in subspaces), key=len)[: max(_UNDRIVEN_STATES, least - record.size) + 1]:
        found.append(_from_subspace(validation, subspaces, order))
        if order >= least and (stalled(found, 3, tie) or validation.budget.spent):
            break
    return LinearSearch(found, choose(found, tie))


def linear_models(
    validation: CrossValidation, hidden_states: int | None, hold: bool | None, tie: float
) -> LinearSearch:
    """The orders reach at least to `hidden_states`, if that is set. `tie` applies to an undriven record."""
    return (
        _driven(validation, hidden_states, hold)
        if validation.record.inputs
        else _undriven(validation, hidden_states, tie)
    )
