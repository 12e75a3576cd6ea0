"""Recipe `precise` on a recording: each method that suits it proposes networks, and the validation rows choose one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.recordings.recording import Recording
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.settings import Settings
from rnnsynth.training.budget import Clock
from rnnsynth.training.identification import rhythm
from rnnsynth.training.identification.field import method as field
from rnnsynth.training.identification.state_space import method as state_space
from rnnsynth.training.identification.state_space.method import LinearModels
from rnnsynth.training.identification.validation import UNPREDICTABLE, Identification, Validated, best_network
from rnnsynth.training.samples import Training

_CLEAN = 1e-3  # noise, in standard deviations, below which a driven record's rates can be estimated well
_AMPLE = 100  # rows, from which those of a noisy undriven record can
_GOOD_ENOUGH = 1e-3  # the error of a free run that no other method will beat
_NOISE_FLOOR = 1.3  # times the noise: a forecast error that none will beat
_FAR_AHEAD = 0.3  # times the linear model's forecast error: nor is another method worth its time then


@dataclass(frozen=True)
class Method:
    """Both functions take the task and its linear models, which are fitted in any case."""

    propose: Callable[[Identification, LinearModels], list[Validated]]
    promising: Callable[[Identification, LinearModels], bool] = lambda job, linear: True  # if not, it is tried last
    has_hidden_states: bool = True


def _rates_can_be_estimated(job: Identification, linear: LinearModels) -> bool:
    if job.recording.inputs:
        return job.noise < _CLEAN and not linear.need_hidden_states
    return job.noise < _CLEAN or linear.record.rows >= _AMPLE


# In the order in which they are tried, and preferred in a tie.
METHODS = {
    "field": Method(lambda job, _: field.propose(job), _rates_can_be_estimated, has_hidden_states=False),
    "rhythm": Method(lambda job, linear: rhythm.propose(job, linear.record)),
    "state_space": Method(state_space.propose),
}


def _settles_it(job: Identification, linear: LinearModels, found: Validated) -> bool:
    """Whether it leaves the remaining methods nothing to gain."""
    if not linear.record.pull:
        return found.free_error < _GOOD_ENOUGH
    enough = max(_NOISE_FLOOR * job.noise, _FAR_AHEAD * linear.validated(job).forecast_error)
    return found.mismatch <= 1 and found.forecast_error < enough


def _proposals(job: Identification, linear: LinearModels) -> list[Validated]:
    allowed = {
        name: method
        for name, method in METHODS.items()
        if (job.allows_hidden_states if method.has_hidden_states else not job.settings.hidden_states)
    }
    found: dict[str, list[Validated]] = {}
    for name, method in allowed.items():
        if method.promising(job, linear):
            found[name] = method.propose(job, linear)
            if name != list(allowed)[-1] and any(_settles_it(job, linear, each) for each in found[name]):
                return found[name]
    if not any(each.free_error < UNPREDICTABLE for proposed in found.values() for each in proposed):
        found |= {name: method.propose(job, linear) for name, method in allowed.items() if name not in found}
    return [each for name in allowed for each in found.get(name, [])]


def train(recording: Recording, data: Stretches, settings: Settings) -> Training:
    job = Identification(recording, data, settings, Clock(settings.time_limit))
    if settings.hidden_states and not job.allows_hidden_states:
        raise InputError(f"{recording.place}: hidden_states needs form exact and no embedding. Leave one of them out.")
    with np.errstate(all="ignore"):  # a candidate that overflows simply loses
        linear = LinearModels.of(job)
        baseline, best = linear.baseline(job), best_network(_proposals(job, linear))
        chosen = best.refit() if best.refit else best.training
    assert chosen.origin
    origin = replace(chosen.origin, name=recording.name, reading=recording.reading, linear=baseline)
    return replace(chosen, fits=[replace(chosen.fits[0], timed_out=job.clock.timed_out)], origin=origin)
