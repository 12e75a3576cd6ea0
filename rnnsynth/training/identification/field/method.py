"""Phase-space learning from a recording. Width, penalty and method are all chosen on the validation stretches."""

import dataclasses

import numpy as np

from rnnsynth.errors import TrainingError
from rnnsynth.network.origin import FromRecording
from rnnsynth.systems.regions import random_stream
from rnnsynth.training.identification.field import orbits, rates, restoring
from rnnsynth.training.identification.field.regression import FieldCandidate, RateRegression
from rnnsynth.training.identification.validation import WINDOW, Identification, Validated
from rnnsynth.training.samples import Training
from rnnsynth.training.selection import choose, training_curve

_EXACT = 1e-7  # training does not come near a polynomial that is right to this many digits
_MAX_SHOT_WEIGHTS = 1500  # output weights; their sensitivities along every segment must fit in memory
_TIE = 1.003  # noise sets most of a score, so a hair's gain does not pay for hundreds more free weights
_DRIVEN_SHARE = 0.5  # of the usual work, for a driven record, where a state-space model is more likely to win
_CLEAN = 1e-4  # noise, in standard deviations, below which a row is as good as any estimate of the state
_OVERTIME = 1.5  # of the budget, when the chosen fit must be repeated to stay near the data


def _best(task: RateRegression, rng: np.random.Generator) -> tuple[FieldCandidate, np.ndarray]:
    """The chosen candidate, and the training curve."""
    simple, smooth = rates.polynomial_candidates(task, rng), rates.smooth_candidates(task, rng)
    path = [] if simple and simple[-1].score < _EXACT else rates.growing_candidates(task, rng)
    trained = [rates.narrowest_good(task, path, rng)] if path else []
    starts = [start for start in (*simple, smooth[0], *trained, smooth[1]) if start.usable]
    if not starts:
        raise TrainingError("no usable network was found for the recording. Raise max_weight, or check the data.")

    check, finalists = None, starts
    if task.noisy and task.width * task.size <= _MAX_SHOT_WEIGHTS:
        check = orbits.Shooting.of(task, task.data.validation, orbits.VALIDATION_LENGTH)
        finalists = [orbits.by_shooting(task, start, check) for start in starts]
    best = choose(finalists, _TIE)
    if check and best.model.basis is not None:
        best = orbits.over_long_segments(task, best)
    if restoring.strays(task, best.model.layer, rng):
        task.budget.total *= _OVERTIME
        best = restoring.kept_near(task, choose(starts), check, rng) or best
    return best, training_curve([*starts, *smooth, *path])


def propose(job: Identification) -> list[Validated]:
    data, settings, hold = job.data, job.settings, bool(job.recording.hold)
    share = _DRIVEN_SHARE if job.recording.inputs and job.allows_hidden_states else 1.0
    task = RateRegression.of(data, settings, job.width, hold, job.budget(share))
    best, history = _best(task, random_stream(settings.seed, "recorded"))
    fit = dataclasses.replace(task.scaling.unscaled(best.model.layer), method=best.method, history=history)
    window = WINDOW * data.time_scale * (job.noise > _CLEAN)
    origin = FromRecording(
        states=job.recording.states, dimension=data.dimension, delay=data.delay, hold=hold, window=window
    )
    return [
        job.validated(Training([fit], data.region, task.tau if settings.form == "exact" else None, origin), "field")
    ]
