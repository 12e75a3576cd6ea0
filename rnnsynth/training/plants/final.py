"""The last fit of the chosen plant, on the validation rows too."""

from dataclasses import replace

import numpy as np

from rnnsynth.training.budget import Budget
from rnnsynth.training.plants.candidates import STEPS, Candidate, first_rows, held_within, prior_for
from rnnsynth.training.plants.descent import Fitted, descended, fitted_starts, mean_squares
from rnnsynth.training.plants.segments import Segments
from rnnsynth.training.plants.task import Task

_AS_GOOD = 1.25  # times the best score
_INVENTED_ROWS, _MOST_COPIES = 8000, 12
_GAINS = (0.85, 1.25)  # on the inputs' swings, so that the committee is also asked a little beyond the data
_TRIM = 0.2  # of the members at each end, which may have run off


def refitted(task: Task, best: Candidate, whole: Segments, budget: Budget) -> Fitted:
    """From whichever fold's plant fits all rows best."""
    fits = [
        replace(fit, starts=fitted_starts(fit.plant, fit.runner, whole, first_rows(whole, fit.plant.size)))
        if len(best.fits) == 1
        else fit
        for fit in best.fits
    ]
    fit = min(fits, key=lambda f: mean_squares(f.runner(f.plant, whole, f.starts)[0], whole, whole.used).sum())
    prior = prior_for(task, whole, fit.plant, best.units, best.penalty)
    return descended(fit, whole, prior if best.basis is None else held_within(best.basis, fit.plant), 3 * STEPS, budget)


def _other_inputs(whole: Segments, rng: np.random.Generator) -> np.ndarray:
    """The recorded ones, shifted in time, perhaps reversed, and scaled about their means."""
    rows = whole.inputs[whole.used > 0]
    rows = np.concatenate([rows, rows[::-1]])
    places = rng.integers(len(rows), size=(len(whole), 1)) + np.arange(whole.steps.shape[1])
    return rows[places % len(rows)] * rng.uniform(*_GAINS, (len(whole), 1, rows.shape[1]))


def averaged(
    task: Task,
    fit: Fitted,
    best: Candidate,
    candidates: list[Candidate],
    whole: Segments,
    budget: Budget,
    rng: np.random.Generator,
) -> Fitted:
    """The plant, refitted to what a committee predicts under other inputs, and to the data.

    A short record leaves much open, so plants that fit it equally well differ on new inputs, and their mean errs less
    than most of them (Breiman 1996). The committee is every fold's plant of every candidate that is about as good.
    """
    from scipy.stats import trim_mean

    members = [each for candidate in candidates if candidate.score <= _AS_GOOD * best.score for each in candidate.fits]
    parts, p = [whole], whole.measured.shape[2]
    for _ in range(min(_MOST_COPIES, _INVENTED_ROWS // whole.steps.size)):
        asked = replace(whole, inputs=_other_inputs(whole, rng))
        answers = [each.runner.finer(each.plant, asked, each.starts)[0][:, :, :p] for each in [fit, *members]]
        parts.append(replace(asked, measured=trim_mean(answers, _TRIM)))
    lessons = Segments(*(np.concatenate(arrays) for arrays in zip(*(vars(part).values() for part in parts))))
    pupil = replace(fit, starts=np.tile(fit.starts, (len(parts), 1)))
    pupil = descended(pupil, lessons, prior_for(task, lessons, fit.plant, best.units, best.penalty), 3 * STEPS, budget)
    return replace(pupil, starts=pupil.starts[: len(whole)])
