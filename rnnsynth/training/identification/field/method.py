"""Phase-space learning from a recording. Width, penalty and method are all chosen on the validation stretches.

Layers of three kinds are fitted to the estimated rates (`rates.py`). If the record is noisy, each is then refitted by
multiple shooting (`orbits.py`). If the best one's free runs stray from the data, it is fitted again with samples that
lead back (`restoring.py`).
"""

from dataclasses import replace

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
_MOST_SHOOTING_WEIGHTS = 1500  # output weights; their sensitivities along every segment must fit in memory
_TIE = 1.003  # noise sets most of a score, so a hair's gain does not pay for hundreds more free weights
_DRIVEN_SHARE = 0.5  # of the usual work, for a driven record, where a state-space model is more likely to win
_CLEAN = 1e-4  # noise, in standard deviations, below which a row is as good as any estimate of the state
_OVERTIME = 1.5  # of the budget, when the chosen fit must be repeated to stay near the data


def _best(task: RateRegression, rng: np.random.Generator) -> tuple[FieldCandidate, np.ndarray]:
    """Return the chosen candidate, and the training curve."""
    polynomials = rates.polynomial_candidates(task, rng)
    smooth = rates.smooth_candidates(task, rng)
    growth_path = []
    trained = []
    if not (polynomials and polynomials[-1].score < _EXACT):
        growth_path = rates.growing_candidates(task, rng)
        trained = [rates.narrowest_good(task, growth_path, rng)]
    by_preference = [*polynomials, smooth[0], *trained, smooth[1]]
    starts = [candidate for candidate in by_preference if candidate.usable]
    if not starts:
        raise TrainingError("no usable network was found for the recording. Raise max_weight, or check the data.")

    validation = None
    if task.noisy and task.width * task.size <= _MOST_SHOOTING_WEIGHTS:
        validation = orbits.Shooting.of(task, task.data.validation, orbits.VALIDATION_LENGTH)
        best = choose([orbits.by_shooting(task, start, validation) for start in starts], _TIE)
        if best.model.basis is not None:
            best = orbits.over_long_segments(task, best)
    else:
        best = choose(starts, _TIE)

    if restoring.strays(task, best.model.layer, rng):
        task.budget.total *= _OVERTIME
        best = restoring.kept_near(task, choose(starts), validation, rng) or best
    return best, training_curve([*starts, *smooth, *growth_path])


def propose(job: Identification) -> list[Validated]:
    data = job.data
    settings = job.settings
    hold = bool(job.recording.hold)
    share = _DRIVEN_SHARE if job.recording.inputs and job.allows_hidden_states else 1.0
    task = RateRegression.of(data, settings, job.width, hold, job.budget(share))
    best, history = _best(task, random_stream(settings.seed, "recorded"))

    fit = replace(task.scaling.unscaled(best.model.layer), method=best.method, history=history)
    window = WINDOW * data.time_scale if job.noise > _CLEAN else 0.0
    origin = FromRecording(
        states=job.recording.states, dimension=data.dimension, delay=data.delay, hold=hold, window=window
    )
    tau = task.tau if settings.form == "exact" else None
    return [job.validated(Training([fit], data.region, tau, origin), "field")]
