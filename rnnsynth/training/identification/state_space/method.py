"""The methods `linear`, `lotka_volterra` and `state_space`.

They share one cross-validation. In a driven record the closed-form linear model stands first. Another model replaces
it only if its free runs are better by more than the scatter between the parts that were held out.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rnnsynth.network.origin import FromRecording, LinearModel
from rnnsynth.numerics.shooting import ShootingFit
from rnnsynth.numerics.state_space import Segments
from rnnsynth.systems.regions import random_stream
from rnnsynth.training.identification.state_space import refit
from rnnsynth.training.identification.state_space.baseline import Baseline
from rnnsynth.training.identification.state_space.candidates import CrossValidation, PlantCandidate, geometric_mean
from rnnsynth.training.identification.state_space.closed_form import ClosedForm, closed_form
from rnnsynth.training.identification.state_space.folds import TrialShape, folds_of, whole_record
from rnnsynth.training.identification.state_space.linear import (
    LINEAR_TIE,
    VALUES_PER_UNKNOWN,
    is_determined,
    linear_models,
)
from rnnsynth.training.identification.state_space.lotka_volterra import lotka_volterra_models
from rnnsynth.training.identification.state_space.recast import as_training, linear_gain, linear_terms
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.identification.state_space.search import INTEGRAL_TIE, TIE, Limits, Search
from rnnsynth.training.identification.validation import Identification, Validated
from rnnsynth.training.samples import Training
from rnnsynth.training.selection import Candidate, choose, clearly_beats, training_curve

# Shares of the usual work. A driven record gets the most, since no other method is likely to suit it.
_UNDRIVEN_LINEAR = 0.1  # for the linear models of a record without inputs
_DRIVEN_LINEAR = 0.3  # for those of a driven one
_FORCED_UNITS = 0.4  # for the models with units of a long undriven record, where other methods compete
_UNDRIVEN_UNITS = 0.9  # for those of a short undriven one
_DRIVEN_UNITS = 1.2  # for those of a driven one
_REFIT = 0.3  # for the last fit of the chosen model
_FOR_STARTS = 0.6  # of the share for units, so that some is left for growth

_MOST_DECAYS = 5  # e-folds over the record. Noise makes an integral seem to decay, but not by more
_STATES_MISSING = 0.3  # hidden states that cut a linear model's error to this share are plainly needed
_FAR_BETTER = 2  # a gain by this factor is no luck, however few the rows
_SPOILT = 3  # times the error before a refit. With the validation rows in it, only a failure does that much worse
_WORDS = {"linear": "a linear model", "lotka_volterra": "a Lotka-Volterra model", "state_space": "trained on its runs"}


def _method_of(candidate: PlantCandidate) -> str:
    if not candidate.model.width:
        return "linear"
    return "state_space" if candidate.model.basis is None else "lotka_volterra"


@dataclass(frozen=True)
class View:
    """One view of the recording, with or without integrals, and the linear models that are fitted to its free runs."""

    job: Identification
    validation: CrossValidation
    linear: list[PlantCandidate]  # by rising order

    @property
    def record(self) -> ScaledRecord:
        return self.validation.record

    @cached_property
    def best_linear(self) -> PlantCandidate:
        return choose(self.linear, LINEAR_TIE if self.record.inputs else TIE)

    def search(self, share: float) -> Search:
        settings = self.job.settings
        limits = Limits(settings.hidden_states, self.job.width, settings.max_hidden_units)
        validation = replace(self.validation, budget=self.job.budget(share))
        return Search(validation, random_stream(settings.seed, "plants"), limits)

    def _allowed(self, candidates: list[PlantCandidate]) -> list[PlantCandidate]:
        search = self.search(_UNDRIVEN_LINEAR)
        return [candidate for candidate in candidates if search.allows(candidate.model.order, candidate.model.width)]

    @cached_property
    def _linear_of_set_order(self) -> list[PlantCandidate]:
        return self.search(_UNDRIVEN_LINEAR).with_set_order(self.linear)

    def allowed_linear(self) -> list[PlantCandidate]:
        """Return the best linear model within the user's limits, if there is one."""
        allowed = self._allowed([self.best_linear]) or self._allowed(self._linear_of_set_order)
        return [choose(allowed)] if allowed else []

    def lotka_volterra(self) -> list[PlantCandidate]:
        validation = self.search(_UNDRIVEN_UNITS).validation
        return self._allowed(lotka_volterra_models(validation, self.best_linear.model.hold))

    def with_units(self) -> list[PlantCandidate]:
        """Return models with units, from the simplest to the largest."""
        if self.record.inputs:
            share = _DRIVEN_UNITS
        else:
            share = _FORCED_UNITS if self.record.teacher_rate else _UNDRIVEN_UNITS
        search = self.search(_FOR_STARTS * share)
        starts = search.starts(self._linear_of_set_order)
        if not starts:
            return []
        share_left = share * (1 - _FOR_STARTS * min(search.validation.budget.share_used, 1))
        grown = replace(self.search(share_left), rng=search.rng).grown(choose(starts, TIE))
        return sorted(starts + grown, key=lambda one: (one.model.order, one.model.width, one.score))

    def _validated(self, fit: ShootingFit, segments: Segments, method: str) -> Validated:
        job = self.job
        record = self.record
        path = fit.paths(segments)[segments.used > 0]
        origin = FromRecording(states=job.recording.states, hold=fit.integrator.hold, window=record.window)
        gain = linear_gain(job, record, fit, segments)
        return job.validated(as_training(job, record, fit.model, path, origin, _WORDS[method], gain), method)

    def _refitted(self, best: PlantCandidate, rivals: list[PlantCandidate], before: Validated) -> Training:
        """Fit it to the validation rows too. A teacher-forced model would lose the long run that it was chosen for."""
        record = self.record
        training = before.training
        if not record.teacher_rate:
            whole = whole_record(record)
            budget = self.job.budget(_REFIT)
            fit, prior = refit.refitted(record, best.model, whole, budget)
            if record.is_short and record.inputs and _method_of(best) == "state_space":
                members = refit.ensemble(record, best, self.validation.tried, whole)
                rng = random_stream(self.job.settings.seed, "ensemble")
                fit = refit.averaged(fit, prior, members, whole, budget, rng)
            after = self._validated(fit, whole, _method_of(best))
            if after.free_error < _SPOILT * before.free_error:
                training = after.training
        return replace(training, fits=[replace(training.fits[0], history=training_curve(rivals))])

    def proposal(self, candidate: PlantCandidate, rivals: list[PlantCandidate]) -> Validated:
        validated = self._validated(candidate.model.by_fold[0], self.validation.folds[0].fitted, _method_of(candidate))
        return replace(validated, refit=partial(self._refitted, candidate, rivals, validated))


def _can_be_trusted(candidate: PlantCandidate, view: View, baseline_score: float) -> bool:
    """Return whether a short record has rows enough to bear out that model's win over the baseline.

    Among a dozen models with about as many weights as there are values, one gains a little on validation by luck. So
    such a model must win by far, as it does where the plant really is nonlinear.
    """
    record = view.record
    fits = candidate.model
    if not record.is_short:
        return True
    if not fits.width:
        return is_determined(fits, view.validation.folds)
    weights = fits.by_fold[0].model.vector.size
    has_rows_enough = record.rows * record.size >= VALUES_PER_UNKNOWN * weights
    return has_rows_enough or _FAR_BETTER * candidate.score < baseline_score


@dataclass(frozen=True)
class LinearModels:
    """The linear models of a recording, with which every method is compared. Each is fitted when it is first needed."""

    job: Identification
    record: ScaledRecord
    closed: ClosedForm | None  # an undriven record has none, as no input excites it

    @staticmethod
    def of(job: Identification) -> "LinearModels":
        record = ScaledRecord.of(job.data, job.settings)
        return LinearModels(job, record, closed_form(record, job.recording.hold) if record.inputs else None)

    @property
    def is_unstable(self) -> bool:
        return bool(self.closed and self.closed.horizon)

    def _view(self, record: ScaledRecord) -> View:
        job = self.job
        closed = self.closed
        if closed:
            folds = folds_of(record, closed.shape)
            validation = CrossValidation(record, folds, job.budget(_DRIVEN_LINEAR))
            models = linear_models(
                validation, job.settings.hidden_states, closed.model.hold, job.recording.hold is None
            )
        else:
            validation = CrossValidation(record, folds_of(record, TrialShape()), job.budget(_UNDRIVEN_LINEAR))
            models = linear_models(validation, job.settings.hidden_states, hold=False, may_change_hold=False)
        return View(job, validation, models)

    @cached_property
    def plain_view(self) -> View:
        return self._view(self.record)

    @property
    def _has_slow_mode(self) -> bool:
        """Whether the closed-form model has a mode that is so slow that it may be an integral."""
        if not self.closed:
            return False
        slowest_rate = np.abs(np.linalg.eigvals(self.closed.model.F)).min()
        longest = max(len(table) for table in self.record.tables)
        return bool(slowest_rate * longest < _MOST_DECAYS)

    @cached_property
    def view(self) -> View:
        """The view with integrals, if there is one and the plain view's linear model does not halve its error.

        Units that may read an integral can fit the few paths of a record in ways that fail just beside them.
        """
        with_integrals = self.record.with_integrals() if self._has_slow_mode else None
        if with_integrals is None:
            return self.plain_view
        integrating = self._view(with_integrals)
        if INTEGRAL_TIE * self.plain_view.best_linear.score < integrating.best_linear.score:
            return self.plain_view
        return integrating

    @property
    def need_hidden_states(self) -> bool:
        return self.plain_view.best_linear.score < _STATES_MISSING * self.plain_view.linear[0].score

    @cached_property
    def _baseline(self) -> Baseline:
        assert self.closed
        return Baseline.of(self.record, self.closed)

    @cached_property
    def _closed_candidate(self) -> Candidate[None]:
        assert self.closed
        return Candidate(None, geometric_mean(self.closed.errors), folds=self.closed.errors)

    @property
    def score(self) -> float:
        """The baseline's, in the cross-validation."""
        return self._closed_candidate.score if self.closed else self.view.best_linear.score

    @cached_property
    def validated(self) -> Validated:
        """The baseline as a network, whatever limits the user has set."""
        if self.closed:
            return self.job.validated(self._baseline.as_training(self.job), "linear")
        return self.view.proposal(self.view.best_linear, self.view.linear)

    def baseline(self) -> LinearModel:
        """Return the model beside which every network is reported. It is fitted to the validation rows too."""
        if self.closed:
            return self._baseline.stored
        budget = self.job.budget(_UNDRIVEN_LINEAR / 2)
        fit, _ = refit.refitted(self.record, self.view.best_linear.model, whole_record(self.record), budget)
        return LinearModel(*linear_terms(self.record, fit.model), fit.integrator.hold, self.record.window)

    @property
    def allows_closed_form(self) -> bool:
        """Whether there is a closed-form model, and it is within the user's limits."""
        if not self.closed:
            return False
        settings = self.job.settings
        order = self._baseline.plant.size
        most_units = self.job.width or settings.max_hidden_units or order
        return settings.hidden_states in (None, order - self.record.size) and order <= most_units

    def proposals(self, view: View, candidates: list[PlantCandidate], with_closed_form: bool) -> list[Validated]:
        """Return the best model by cross-validation, from candidates in the order of preference.

        Under teacher forcing, return those with units too, since their long runs will decide.
        """
        usable = [candidate for candidate in candidates if candidate.usable]
        if with_closed_form and self.allows_closed_form:
            usable = [candidate for candidate in usable if clearly_beats(candidate, self._closed_candidate, TIE)]
            if not usable or not _can_be_trusted(choose(usable, TIE), view, self.score):
                return [replace(self.validated, cross_validated=(self.score, self.score))]
        if not usable:
            return []

        best = choose(usable, TIE)
        if view.record.teacher_rate:
            proposed = [view.proposal(best, candidates)]
            for other in usable:
                if other is not best and other.model.width and not self.job.clock.look():
                    proposed.append(view.proposal(other, candidates))
            return proposed
        return [replace(view.proposal(best, candidates), cross_validated=(best.score, self.score))]


def propose_linear(linear: LinearModels) -> list[Validated]:
    """Return one model, unless the user's limits rule out every order.

    An unstable plant keeps the closed-form one, since a fit to long free runs could only make it stable.
    """
    if linear.is_unstable and linear.allows_closed_form:
        return [linear.validated]
    candidates = linear.view.allowed_linear()
    proposed = linear.proposals(linear.view, candidates, with_closed_form=True)
    return proposed or [linear.view.proposal(candidate, candidates) for candidate in candidates]


def propose_lotka_volterra(linear: LinearModels) -> list[Validated]:
    return linear.proposals(linear.plain_view, linear.plain_view.lotka_volterra(), with_closed_form=False)


def propose(linear: LinearModels, with_lotka_volterra: bool) -> list[Validated]:
    view = linear.view
    candidates = view.allowed_linear()
    if with_lotka_volterra and not linear.job.width:
        candidates += view.lotka_volterra()
    candidates += view.with_units()
    if view.record.is_short and not view.record.inputs:
        # With more states, a linear model can trace any one orbit, and says nothing of others. Fewer go first.
        candidates.sort(key=lambda candidate: candidate.model.order)
    return linear.proposals(view, candidates, with_closed_form=True)
