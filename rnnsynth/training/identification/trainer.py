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
_OVERTIME = 2.0  # the methods compete, and a search that is still gaining goes on beyond its share


@dataclass(frozen=True)
class Method:
    """Both functions take the task and its linear models."""

    propose: Callable[[Identification, LinearModels], list[Validated]]
    suits: str  # which records, for the error when it is asked for and proposes nothing
    promising: Callable[[Identification, LinearModels], bool] = lambda job, linear: True  # if not, it is tried last
    has_hidden_states: bool = True
    within: str | None = None  # the method that tries it under `auto`, in its own cross-validation


def _rates_can_be_estimated(job: Identification, linear: LinearModels) -> bool:
    if job.recording.inputs:
        return job.noise < _CLEAN and not linear.need_hidden_states
    return job.noise < _CLEAN or linear.record.rows >= _AMPLE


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


def _settles_it(job: Identification, linear: LinearModels, network: Validated) -> bool:
    """Return whether that network leaves the remaining methods nothing to gain."""
    if not linear.record.teacher_rate:
        return network.free_error < _GOOD_ENOUGH
    enough = max(_NOISE_FLOOR * job.noise, _FAR_AHEAD * linear.validated.forecast_error)
    return network.mismatch <= 1 and network.forecast_error < enough


def _is_allowed(job: Identification, method: Method) -> bool:
    if method.has_hidden_states:
        return job.allows_hidden_states
    return not job.settings.hidden_states


def _all_proposals(job: Identification, linear: LinearModels) -> list[Validated]:
    """Try the promising methods, and the others too if no free run is good."""
    if linear.is_unstable and job.allows_hidden_states and linear.allows_closed_form:
        return state_space.propose_linear(linear)

    names = [name for name, method in METHODS.items() if _is_allowed(job, method) and not method.within]
    by_method: dict[str, list[Validated]] = {}
    for name in names:
        if METHODS[name].promising(job, linear):
            by_method[name] = METHODS[name].propose(job, linear)
            if name != names[-1] and any(_settles_it(job, linear, network) for network in by_method[name]):
                return by_method[name]

    errors = [network.free_error for networks in by_method.values() for network in networks]
    # A few dozen rows have only a handful for validation, on which an unpromising method could win only by luck.
    is_worth_trying = linear.record.rows >= _AMPLE or not errors
    if is_worth_trying and not any(error < UNPREDICTABLE for error in errors):
        for name in names:
            if name not in by_method:
                by_method[name] = METHODS[name].propose(job, linear)
    return [network for name in names for network in by_method.get(name, [])]


def _no_worse_than_linear(job: Identification, linear: LinearModels, proposed: list[Validated]) -> list[Validated]:
    """Return those that beat the linear model, or else that model itself, if the user's settings allow it."""
    is_driven = bool(job.recording.inputs)
    usable = [network for network in proposed if network.forecast_error < np.inf]
    better = [network for network in usable if network.cross_validated or beats(network, linear.validated, is_driven)]
    nonlinear = [network for network in better if network.method != "linear"]
    if nonlinear or better:
        return nonlinear or better
    if job.allows_hidden_states:
        return state_space.propose_linear(linear) or proposed
    return proposed


def _named_proposals(job: Identification, linear: LinearModels, name: str) -> list[Validated]:
    proposed = METHODS[name].propose(job, linear)
    if not proposed:
        raise InputError(
            f"{job.recording.place}: identification {name} has no model for this recording. "
            f"It is for {METHODS[name].suits}. Use identification auto."
        )
    return proposed


def _comparison(best: Validated, linear: LinearModels) -> str:
    """Return how the network and the linear model did. The errors are in standard deviations of the data."""
    kind = "free runs"
    if best.cross_validated:
        ours, theirs = best.cross_validated
    elif best.free_error < UNPREDICTABLE:
        ours = best.free_error
        theirs = linear.validated.free_error
    else:
        kind = "forecasts"
        ours = best.forecast_error
        theirs = linear.validated.forecast_error
    return f"its {kind} err by {ours:.2g} of the data's spread in validation, and the linear model's by {theirs:.2g}"


def _reason(job: Identification, best: Validated, linear: LinearModels, proposed: list[Validated]) -> str:
    if job.settings.identification == "linear":
        return "it was asked for"
    if best.method == "linear" and linear.is_unstable:
        return "the plant is unstable, so no other model can be fitted to its free runs"
    if best.method == "linear":
        return "no other model beat it on the validation rows by more than their scatter"
    comparison = _comparison(best, linear)
    if job.settings.identification != AUTO:
        return f"it was asked for; {comparison}"
    others = sorted({network.method for network in proposed} - {"linear", best.method})
    if others:
        return f"{comparison}; {' and '.join(others)} did not do clearly better"
    return comparison


def _check(job: Identification) -> None:
    name = job.settings.identification
    place = job.recording.place
    if job.settings.hidden_states and not job.allows_hidden_states:
        raise InputError(f"{place}: hidden_states needs form exact and no embedding. Leave one of them out.")
    if name != AUTO and not _is_allowed(job, METHODS[name]):
        needs = "needs form exact and no embedding" if METHODS[name].has_hidden_states else "takes no hidden_states"
        raise InputError(f"{place}: identification {name} {needs}. Leave one of them out.")


def train(recording: Recording, data: Stretches, settings: Settings) -> Training:
    job = Identification(recording, data, settings, training_clock(settings.time_limit, _OVERTIME))
    _check(job)
    with np.errstate(all="ignore"):  # a candidate that overflows simply loses
        linear = LinearModels.of(job)
        baseline = linear.baseline()
        if settings.identification == AUTO:
            proposed = _all_proposals(job, linear)
            best = best_network(_no_worse_than_linear(job, linear, proposed))
        else:
            proposed = _named_proposals(job, linear, settings.identification)
            best = best_network(proposed)
        chosen = best.refit() if best.refit else best.training
        reason = _reason(job, best, linear, proposed)

    assert chosen.origin
    origin = replace(chosen.origin, name=recording.name, reading=recording.reading)
    if origin.linear is None:  # the closed-form model is its own baseline
        origin = replace(origin, linear=baseline)
    return replace(chosen, fits=chosen.fits[:1], origin=origin, identified=Identified(best.method, reason))
