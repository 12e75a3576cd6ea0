"""The method `state_space`: linear models of every order, and then models with units that start from them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rnnsynth.network.origin import FromRecording, LinearModel
from rnnsynth.numerics.shooting import Shot
from rnnsynth.numerics.state_space import Segments
from rnnsynth.systems.regions import random_stream
from rnnsynth.training.identification.state_space import refit, search
from rnnsynth.training.identification.state_space.candidates import CrossValidation, PlantCandidate, hidden_regression
from rnnsynth.training.identification.state_space.recast import as_training, linear_terms
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.identification.validation import Identification, Validated
from rnnsynth.training.samples import Training
from rnnsynth.training.selection import choose, training_curve

# Shares of the usual work. Pulled runs get less, since the method `field` has had its share of such a record.
_LINEAR, _NONLINEAR, _PULLED, _REFIT = 0.1, 0.9, 0.4, 0.3
_STATES_MISSING = 0.3  # hidden states that cut a linear model's error to this share are plainly needed


@dataclass(frozen=True)
class Family:
    """The candidates for one view of the recording, the simplest first."""

    validation: CrossValidation
    candidates: list[PlantCandidate]

    @property
    def best(self) -> PlantCandidate:
        return choose(self.candidates, search.TIE)

    def validated(self, job: Identification, candidate: PlantCandidate) -> Validated:
        return _validated(job, self.validation.record, candidate.model.shots[0], self.validation.folds[0])


def _best_family(families: list[Family]) -> Family:
    best = choose([family.best for family in families], search.TIE)
    return next(family for family in families if family.best is best)


def _validated(job: Identification, record: ScaledRecord, shot: Shot, segments: Segments) -> Validated:
    """Its hidden states start as their regression on the measured ones."""
    path = shot.paths(segments)[segments.used > 0]
    origin = FromRecording(states=job.recording.states, hold=shot.integrator.hold, window=record.window)
    method = "trained on its runs" if shot.model.width else "a linear model, which no larger one clearly beat"
    return job.validated(
        as_training(job, record, shot.model, path, hidden_regression(record, path)[0].T, origin, method)
    )


@dataclass(frozen=True)
class LinearModels:
    """If some states drift, the first family takes them as integrals, and the last as states like any other."""

    families: list[Family]

    @staticmethod
    def of(job: Identification) -> "LinearModels":
        limits = search.Limits(job.settings.hidden_states, job.recording.hold, None, None)
        views = [
            CrossValidation.of(record, job.budget(_LINEAR)) for record in ScaledRecord.views(job.data, job.settings)
        ]
        return LinearModels([Family(view, search.linear_candidates(view, limits)) for view in views])

    @property
    def record(self) -> ScaledRecord:
        return self.families[-1].validation.record

    @property
    def need_hidden_states(self) -> bool:
        return self.families[-1].best.score < _STATES_MISSING * self.families[-1].candidates[0].score

    def validated(self, job: Identification) -> Validated:
        family = _best_family(self.families)
        return family.validated(job, family.best)

    def baseline(self, job: Identification) -> LinearModel:
        """The best, refitted to the validation rows too. Every network is reported beside it."""
        family = _best_family(self.families)
        record = family.validation.record
        shot = refit.refitted(record, family.best.model, record.whole(), job.budget(_LINEAR / 2))
        return LinearModel(*linear_terms(record, shot.model), shot.integrator.hold, record.window)


def _refitted(job: Identification, family: Family, training: Training, rng: np.random.Generator) -> Training:
    """To the validation rows too. Not a pulled model, which would lose the long run that it was chosen for."""
    record, best = family.validation.record, family.best
    if not record.pull:
        whole, budget = record.whole(), job.budget(_REFIT)
        shot = refit.refitted(record, best.model, whole, budget)
        if record.is_short and record.inputs and shot.model.width and best.model.basis is None:
            shot = refit.averaged(record, shot, best, family.candidates, whole, budget, rng)
        last = _validated(job, record, shot, whole)
        training = last.training if last.free_error < np.inf else training
    return replace(training, fits=[replace(training.fits[0], history=training_curve(family.candidates))])


def propose(job: Identification, linear: LinearModels) -> list[Validated]:
    """The best model by cross-validation. If runs are pulled, the others too, since their long runs will decide."""
    settings, rng, families = job.settings, random_stream(job.settings.seed, "plants"), []
    limits = search.Limits(settings.hidden_states, job.recording.hold, job.width, settings.max_hidden_units)
    share = (_PULLED if linear.record.pull else _NONLINEAR) / len(linear.families)
    for family in linear.families:
        validation = replace(family.validation, budget=job.budget(share))
        if found := [each for each in search.all_candidates(validation, limits, family.candidates, rng) if each.usable]:
            families.append(Family(validation, found))
    if not families:
        return []
    family = _best_family(families)
    others = [each for each in family.candidates if linear.record.pull and each is not family.best and each.model.width]
    proposed = [family.validated(job, family.best)]
    proposed += [family.validated(job, each) for each in others if not job.clock.is_up]
    return [replace(each, refit=partial(_refitted, job, family, each.training, rng)) for each in proposed]
