"""Recipe `precise` on a recording: each method that suits it proposes networks, and the validation rows choose one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.meter import training_clock
from rnnsynth.metrics import Identified
from rnnsynth.recordings.recording import Recording
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.settings import AUTO, Settings
from rnnsynth.training.identification import rhythm
from rnnsynth.training.identification.field import method as field
from rnnsynth.training.identification.state_space import method as state_space
from rnnsynth.training.identification.state_space.method import LinearModels
from rnnsynth.training.identification.validation import UNPREDICTABLE, Identification, Validated, beats, best_network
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
    suits: str  # which records, for the error when it is asked for and proposes nothing
    promising: Callable[[Identification, LinearModels], bool] = lambda job, linear: True  # if not, it is tried last
    has_hidden_states: bool = True
    within: str | None = None  # the method that tries it under `auto`, in its own cross-validation


def _rates_can_be_estimated(job: Identification, linear: LinearModels) -> bool:
    if job.recording.inputs:
        return job.noise < _CLEAN and not linear.need_hidden_states
    return job.noise < _CLEAN or linear.record.rows >= _AMPLE


_OVERTIME = 2.0  # the methods compete, and a search that is still gaining goes on beyond its share
_ANY = "any record, as long as hidden_states and the width allow its states"
# In the order in which they are tried, and preferred in a tie.
METHODS = {
    "linear": Method(lambda _, linear: state_space.propose_linear(linear), _ANY, within="state_space"),
    "field": Method(lambda job, _: field.propose(job), _ANY, _rates_can_be_estimated, has_hidden_states=False),
    "rhythm": Method(
        lambda job, linear: rhythm.propose(job, linear.record), "long records without inputs that repeat regularly"
    ),
    "lotka_volterra": Method(
        lambda _, linear: state_space.propose_lotka_volterra(linear),
        "records of under 3,000 rows and at most six columns, whose states are positive",
        within="state_space",
    ),
    "state_space": Method(lambda job, linear: state_space.propose(linear, job.settings.identification == AUTO), _ANY),
}


def _settles_it(job: Identification, linear: LinearModels, found: Validated) -> bool:
    """Whether it leaves the remaining methods nothing to gain."""
    if not linear.record.pull:
        return found.free_error < _GOOD_ENOUGH
    enough = max(_NOISE_FLOOR * job.noise, _FAR_AHEAD * linear.validated.forecast_error)
    return found.mismatch <= 1 and found.forecast_error < enough


def _is_allowed(job: Identification, method: Method) -> bool:
    return job.allows_hidden_states if method.has_hidden_states else not job.settings.hidden_states


def _all_proposals(job: Identification, linear: LinearModels) -> list[Validated]:
    allowed = {name: method for name, method in METHODS.items() if _is_allowed(job, method) and not method.within}
    found: dict[str, list[Validated]] = {}
    for name, method in allowed.items():
        if method.promising(job, linear):
            found[name] = method.propose(job, linear)
            if name != list(allowed)[-1] and any(_settles_it(job, linear, each) for each in found[name]):
                return found[name]
    if not any(each.free_error < UNPREDICTABLE for proposed in found.values() for each in proposed):
        found |= {name: method.propose(job, linear) for name, method in allowed.items() if name not in found}
    return [each for name in allowed for each in found.get(name, [])]


def _no_worse_than_linear(job: Identification, linear: LinearModels, found: list[Validated]) -> list[Validated]:
    """Those that beat the best linear model, or else that model itself, if the user's settings allow it."""
    better = [each for each in found if each.cross_validated or beats(each, linear.validated)]
    better = [each for each in better if each.forecast_error < np.inf]
    if nonlinear := [each for each in better if each.method != "linear"]:
        return nonlinear
    return better or (state_space.propose_linear(linear) if job.allows_hidden_states else []) or found


def _named_proposals(job: Identification, linear: LinearModels, name: str) -> list[Validated]:
    if found := METHODS[name].propose(job, linear):
        return found
    raise InputError(
        f"{job.recording.place}: identification {name} has no model for this recording. "
        f"It is for {METHODS[name].suits}. Use identification auto."
    )


def _reason(job: Identification, best: Validated, linear: Validated, proposed: list[Validated]) -> str:
    """In a sentence. The errors are in standard deviations of the data."""
    if job.settings.identification == "linear":
        return "it was asked for"
    if best.method == "linear":
        return "no other model beat it on the validation rows by more than their scatter"
    ours, theirs = best.cross_validated or (
        (best.free_error, linear.free_error)
        if best.free_error < UNPREDICTABLE
        else (best.forecast_error, linear.forecast_error)
    )
    kind = "free runs" if best.cross_validated or best.free_error < UNPREDICTABLE else "forecasts"
    text = f"its {kind} err by {ours:.2g} of the data's spread in validation, and the linear model's by {theirs:.2g}"
    if job.settings.identification != AUTO:
        return f"it was asked for; {text}"
    others = sorted({each.method for each in proposed} - {"linear", best.method})
    return text + f"; {' and '.join(others)} did not do clearly better" * bool(others)


def _check(job: Identification) -> None:
    name, place = job.settings.identification, job.recording.place
    if job.settings.hidden_states and not job.allows_hidden_states:
        raise InputError(f"{place}: hidden_states needs form exact and no embedding. Leave one of them out.")
    if name != AUTO and not _is_allowed(job, METHODS[name]):
        needs = "needs form exact and no embedding" if METHODS[name].has_hidden_states else "takes no hidden_states"
        raise InputError(f"{place}: identification {name} {needs}. Leave one of them out.")


def train(recording: Recording, data: Stretches, settings: Settings) -> Training:
    _check(job := Identification(recording, data, settings, training_clock(settings.time_limit, _OVERTIME)))
    with np.errstate(all="ignore"):  # a candidate that overflows simply loses
        linear = LinearModels.of(job)
        baseline = linear.baseline()
        if settings.identification == AUTO:
            proposed = _all_proposals(job, linear)
            best = best_network(_no_worse_than_linear(job, linear, proposed))
        else:
            best = best_network(proposed := _named_proposals(job, linear, settings.identification))
        chosen, reason = best.refit() if best.refit else best.training, _reason(job, best, linear.validated, proposed)
    assert chosen.origin
    origin = replace(chosen.origin, name=recording.name, reading=recording.reading, linear=baseline)
    return replace(chosen, fits=chosen.fits[:1], origin=origin, identified=Identified(best.method, reason))
