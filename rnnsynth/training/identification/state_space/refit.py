"""The last fit of the chosen model, on the validation rows too."""

from dataclasses import replace

import numpy as np

from rnnsynth.meter import Meter
from rnnsynth.numerics.shooting import Prior, ShootingFit
from rnnsynth.numerics.state_space import Segments, mean_squares
from rnnsynth.training.identification.state_space.candidates import PlantCandidate
from rnnsynth.training.identification.state_space.fits import STEPS, FoldFits, descended, started_on
from rnnsynth.training.identification.state_space.record import ScaledRecord

_FINAL_STEPS = 3 * STEPS
_AS_GOOD = 1.75  # times the best score. One record's folds differ by as much, and a varied ensemble errs less
_SIMULATED_ROWS = 8000  # about as many as a long record is fitted on
_MOST_COPIES = 12  # of the record, under other inputs
_GAINS = (0.85, 1.25)  # on the inputs' swings, so that the ensemble is also asked a little beyond the data
_TRIM = 0.2  # of the members at each end, which may have run off


def _on_whole(record: ScaledRecord, fit: ShootingFit, whole: Segments) -> ShootingFit:
    """Return it with starts for those segments. Only the folds of a short undriven record have the very same ones."""
    if record.is_short and not record.inputs:
        return fit
    return started_on(fit, whole)


def refitted(record: ScaledRecord, fits: FoldFits, whole: Segments, budget: Meter) -> tuple[ShootingFit, Prior]:
    """Descend from whichever fold's model fits all rows best. Return the result, and that fold's prior."""
    by_fold = [_on_whole(record, fit, whole) for fit in fits.by_fold]
    fold = int(np.argmin([mean_squares(fit.paths(whole), whole, whole.used).sum() for fit in by_fold]))
    prior = fits.prior(record, whole, fold)
    return descended(by_fold[fold], whole, prior, _FINAL_STEPS, budget), prior


def ensemble(
    record: ScaledRecord, best: PlantCandidate, tried: list[PlantCandidate], whole: Segments
) -> list[ShootingFit]:
    """Return every fold's model of every candidate that is about as good as the best."""
    good = [candidate for candidate in tried if candidate.score <= _AS_GOOD * best.score]
    return [_on_whole(record, fit, whole) for candidate in good for fit in candidate.model.by_fold]


def _other_inputs(whole: Segments, rng: np.random.Generator) -> np.ndarray:
    """Return the recorded inputs (S, R, k), shifted in time, perhaps reversed, and scaled about their means."""
    recorded = whole.inputs[whole.used > 0]
    there_and_back = np.concatenate([recorded, recorded[::-1]])
    places = rng.integers(len(there_and_back), size=(len(whole), 1)) + np.arange(whole.steps.shape[1])
    gains = rng.uniform(*_GAINS, (len(whole), 1, recorded.shape[1]))
    return there_and_back[places % len(there_and_back)] * gains


def averaged(
    fit: ShootingFit,
    prior: Prior,
    members: list[ShootingFit],
    whole: Segments,
    budget: Meter,
    rng: np.random.Generator,
) -> ShootingFit:
    """Return the model refitted to the data, and to what the members of an ensemble predict under other inputs.

    A short record leaves much open, so models that fit it equally well differ on new inputs, and their mean errs less
    than most of them (Breiman 1996).
    """
    from scipy.stats import trim_mean

    p = whole.measured.shape[2]
    parts = [whole]
    for _ in range(min(_MOST_COPIES, _SIMULATED_ROWS // whole.steps.size)):
        asked = replace(whole, inputs=_other_inputs(whole, rng))
        answers = [member.finer.paths(asked)[:, :, :p] for member in [fit, *members]]
        parts.append(replace(asked, measured=trim_mean(answers, _TRIM)))

    student = replace(fit, starts=np.tile(fit.starts, (len(parts), 1)))
    weaker = replace(prior, precisions=prior.precisions / len(parts))  # as the rows are so many times more
    student = descended(student, Segments.joined(parts), weaker, _FINAL_STEPS, budget)
    return replace(student, starts=student.starts[: len(whole)])
