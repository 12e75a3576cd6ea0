"""Phase-space learning from a recording. Width, penalty and method are all chosen on the validation stretches."""

import dataclasses

import numpy as np

from rnnsynth.errors import TrainingError
from rnnsynth.recordings.recording import Recording
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import random_stream
from rnnsynth.training.budget import Budget
from rnnsynth.training.recorded import orbits, rates
from rnnsynth.training.recorded.task import Candidate, Task, choose
from rnnsynth.training.samples import Training

_EXACT = 1e-7  # training does not come near a polynomial that is right to this many digits
_MAX_SHOT_WEIGHTS = 1500  # output weights; their sensitivities along every segment must fit in memory
_TIE = 1.003  # noise sets most of a score, so a hair's gain does not pay for hundreds more free weights
_OVERTIME = 1.5  # of the budget, when the chosen fit must be repeated to stay near the data


def _history(candidates: list[Candidate]) -> np.ndarray:
    """Rows of seconds, the lowest MSE so far, and NaN for the largest error, which estimated rates do not give."""
    seconds, errors = np.array(sorted(each.record for each in candidates if each.score < np.inf)).T
    return np.column_stack([seconds, np.minimum.accumulate(errors), np.full(len(errors), np.nan)])


def _best(task: Task, rng: np.random.Generator) -> tuple[Candidate, np.ndarray]:
    """The chosen candidate, and the training curve."""
    simple, smooth = rates.polynomial_candidates(task, rng), rates.smooth_candidates(task, rng)
    path = [] if simple and simple[-1].score < _EXACT else rates.growing_candidates(task, rng)
    trained = [rates.narrowest_good(task, path, rng)] if path else []
    starts = [start for start in (*simple, smooth[0], *trained, smooth[1]) if start.score < np.inf]
    if not starts:
        raise TrainingError("no usable network was found for the recording. Raise max_weight, or check the data.")

    check, finalists = None, starts
    if task.noisy and task.width * task.size <= _MAX_SHOT_WEIGHTS:
        check = orbits.validation_segments(task)
        # Rough rates cannot tell the worth of more units, but orbits can.
        narrow = [each for each in trained if each.score < np.inf and len(each.layer.inner) < task.width]
        starts += [rates.widened(task, each, rng) for each in narrow]
        finalists = [orbits.shot(task, start, check) for start in starts]
    best = choose(finalists, _TIE)
    if check and best.basis is not None:
        best = orbits.sharpened(task, best, best.basis)
    if orbits.strays(task, best.layer, rng):
        task.budget.total *= _OVERTIME
        best = orbits.kept_near(task, choose(starts), check, rng) or best
    return best, _history([*starts, *smooth, *path])


def fit_field(recording: Recording, data: Stretches, settings: Settings, budget: Budget) -> Training:
    with np.errstate(all="ignore"):  # a candidate that overflows is simply not allowed
        task = Task.of(data, settings, settings.hidden_units or recording.hidden_units, budget)
        best, history = _best(task, random_stream(settings.seed, "recorded"))
    fit = task.scaling.unscaled(best.layer)
    fit = dataclasses.replace(fit, method=best.method, history=history)
    return Training([fit], data.region, task.tau if settings.form == "exact" else None)
