"""The last fit of the chosen model, on the validation rows too."""

from dataclasses import replace

import numpy as np

from rnnsynth.meter import Meter
from rnnsynth.numerics.shooting import Prior, Shot, with_best_starts
from rnnsynth.numerics.state_space import Segments, mean_squares
from rnnsynth.training.identification.state_space.candidates import (
    STEPS,
    FoldFits,
    PlantCandidate,
    descended,
    first_rows,
)
from rnnsynth.training.identification.state_space.record import ScaledRecord

_AS_GOOD = 1.75  # times the best score. One record's folds differ by as much, and a varied ensemble errs less
_SIMULATED_ROWS, _MOST_COPIES = 8000, 12  # about as many rows as a long record is fitted on
_GAINS = (0.85, 1.25)  # on the inputs' swings, so that the ensemble is also asked a little beyond the data
_TRIM = 0.2  # of the members at each end, which may have run off


def on_whole(record: ScaledRecord, shot: Shot, whole: Segments) -> Shot:
    """With starts for those segments. Only the folds of a short undriven record have the very same ones."""
    if record.is_short and not record.inputs:
        return shot
    return with_best_starts(replace(shot, starts=first_rows(whole, shot.model.size)), whole, steps=5)[0]


def refitted(record: ScaledRecord, fits: FoldFits, whole: Segments, budget: Meter) -> tuple[Shot, Prior]:
    """From whichever fold's model fits all rows best; with that fold's prior."""
    shots = [on_whole(record, shot, whole) for shot in fits.shots]
    fold = int(np.argmin([mean_squares(each.paths(whole), whole, whole.used).sum() for each in shots]))
    prior = fits.prior(record, whole, fold)
    return descended(shots[fold], whole, prior, 3 * STEPS, budget), prior


def _other_inputs(whole: Segments, rng: np.random.Generator) -> np.ndarray:
    """The recorded ones, shifted in time, perhaps reversed, and scaled about their means."""
    rows = whole.inputs[whole.used > 0]
    rows = np.concatenate([rows, rows[::-1]])
    places = rng.integers(len(rows), size=(len(whole), 1)) + np.arange(whole.steps.shape[1])
    return rows[places % len(rows)] * rng.uniform(*_GAINS, (len(whole), 1, rows.shape[1]))


def averaged(
    record: ScaledRecord,
    fit: Shot,
    prior: Prior,
    best: PlantCandidate,
    candidates: list[PlantCandidate],
    whole: Segments,
    budget: Meter,
    rng: np.random.Generator,
) -> Shot:
    """The model, refitted to what an ensemble predicts under other inputs, and to the data.

    A short record leaves much open, so models that fit it equally well differ on new inputs, and their mean errs less
    than most of them (Breiman 1996). The ensemble is every fold's model of every candidate that is about as good.
    """
    from scipy.stats import trim_mean

    members = [
        on_whole(record, each, whole)
        for candidate in candidates
        if candidate.score <= _AS_GOOD * best.score
        for each in candidate.model.shots
    ]
    parts, p = [whole], whole.measured.shape[2]
    for _ in range(min(_MOST_COPIES, _SIMULATED_ROWS // whole.steps.size)):
        asked = replace(whole, inputs=_other_inputs(whole, rng))
        answers = [each.finer.paths(asked)[:, :, :p] for each in [fit, *members]]
        parts.append(replace(asked, measured=trim_mean(answers, _TRIM)))
    extended = Segments(*(np.concatenate(arrays) for arrays in zip(*(vars(part).values() for part in parts))))
    student = replace(fit, starts=np.tile(fit.starts, (len(parts), 1)))
    weaker = replace(prior, precisions=prior.precisions / len(parts))  # as the rows are so many times more
    student = descended(student, extended, weaker, 3 * STEPS, budget)
    return replace(student, starts=student.starts[: len(whole)])
