"""The methods `linear`, `lotka_volterra` and `state_space`.

They share one cross-validation, in which a larger model must beat the best linear one by more than the scatter between
the parts that were held out.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rnnsynth.network.origin import FromRecording, LinearModel
from rnnsynth.numerics.shooting import Shot
from rnnsynth.numerics.state_space import Segments
from rnnsynth.systems.regions import random_stream
from rnnsynth.training.identification.state_space import refit
from rnnsynth.training.identification.state_space.candidates import CrossValidation, PlantCandidate, hidden_regression
from rnnsynth.training.identification.state_space.linear import LinearSearch, linear_models
from rnnsynth.training.identification.state_space.recast import as_training, linear_gain, linear_terms
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.identification.state_space.search import TIE, Search
from rnnsynth.training.identification.validation import Identification, Validated
from rnnsynth.training.samples import Training
from rnnsynth.training.selection import choose, training_curve

# Shares of the usual work. A driven record gets the most, since no other method is likely to suit it.
_LINEAR, _MODAL, _REFIT = 0.1, 0.3, 0.3
_DRIVEN, _UNDRIVEN, _PULLED = 1.2, 0.9, 0.4
_FOR_STARTS = 0.6  # of such a share, so that some is left for growth
_STATES_MISSING = 0.3  # hidden states that cut a linear model's error to this share are plainly needed
_OUTCLASSED = 2  # times the other view's linear score. Units will not make up for that
_SPOILT = 3  # times the error before a refit. With the validation rows in it, only a failure does that much worse
_WORDS = {"linear": "a linear model", "lotka_volterra": "a Lotka-Volterra model", "state_space": "trained on its runs"}


def _method_of(candidate: PlantCandidate) -> str:
    fits = candidate.model
    return "lotka_volterra" if fits.basis is not None else "state_space" if fits.width else "linear"


def _validated(job: Identification, record: ScaledRecord, shot: Shot, segments: Segments, method: str) -> Validated:
    """Its hidden states start as their regression on the measured ones."""
    path, gain = shot.paths(segments)[segments.used > 0], linear_gain(job, record, shot, segments)
    origin = FromRecording(states=job.recording.states, hold=shot.integrator.hold, window=record.window)
    latent = hidden_regression(record, path)[0].T
    return job.validated(as_training(job, record, shot.model, path, latent, origin, _WORDS[method], gain), method)


@dataclass(frozen=True)
class Family:
    """One view of the recording, with its linear models."""

    job: Identification
    validation: CrossValidation
    linear: LinearSearch

    @cached_property
    def whole(self) -> Segments:
        return self.validation.record.whole()

    @cached_property
    def final_linear(self) -> Shot:
        record = self.validation.record
        return self.linear.refitted(record, self.whole, self.job.budget(_LINEAR if record.inputs else _LINEAR / 2))

    def search(self, share: float) -> Search:
        job, settings = self.job, self.job.settings
        validation, rng = replace(self.validation, budget=job.budget(share)), random_stream(settings.seed, "plants")
        return Search(validation, rng, settings.hidden_states, job.width, settings.max_hidden_units)

    @cached_property
    def linear_starts(self) -> list[PlantCandidate]:
        return self.search(_LINEAR).with_set_order(self.linear.candidates)

    def best_linear(self) -> list[PlantCandidate]:
        """One, unless the user's limits rule all of them out."""
        allows = self.search(_LINEAR).allows
        if allows(self.linear.best.model):
            return [self.linear.best]
        allowed = [each for each in self.linear_starts if allows(each.model)]
        return [choose(allowed)] if allowed else []

    def lotka_volterra(self) -> list[PlantCandidate]:
        search = self.search(_UNDRIVEN)
        found = search.validation.lotka_volterra(self.linear.best.model.hold)
        return [each for each in found if search.allows(each.model)]

    def _refitted(self, best: PlantCandidate, others: list[PlantCandidate], before: Validated) -> Training:
        """To the validation rows too. Not a pulled model, which would lose the long run that it was chosen for."""
        record, training, budget = self.validation.record, before.training, self.job.budget(_REFIT)
        if not record.pull:
            if best is self.linear.best:
                shot = self.final_linear
            else:
                shot, prior = refit.refitted(record, best.model, self.whole, budget)
                if record.is_short and record.inputs and _method_of(best) == "state_space":
                    rng = random_stream(self.job.settings.seed, "ensemble")
                    shot = refit.averaged(record, shot, prior, best, self.validation.tried, self.whole, budget, rng)
            last = _validated(self.job, record, shot, self.whole, _method_of(best))
            training = last.training if last.free_error < _SPOILT * before.free_error else training
        return replace(training, fits=[replace(training.fits[0], history=training_curve(others))])

    def proposal(self, candidate: PlantCandidate, among: list[PlantCandidate]) -> Validated:
        record, segments = self.validation.record, self.validation.folds[0].fitted
        found = _validated(self.job, record, candidate.model.shots[0], segments, _method_of(candidate))
        return replace(found, refit=partial(self._refitted, candidate, among, found))


def _proposals(found: list[tuple[Family, list[PlantCandidate]]], linear_score: float) -> list[Validated]:
    """The best model by cross-validation. If runs are pulled, the others too, since their long runs will decide."""
    everything = [each for _, candidates in found for each in candidates if each.usable]
    if not everything:
        return []
    best = choose(sorted(everything, key=lambda each: each.model.width > 0), TIE)
    family, candidates = next(pair for pair in found if any(each is best for each in pair[1]))
    if family.validation.record.pull:
        others = [each for each in candidates if each is not best and each.usable and each.model.width]
        return [
            family.proposal(each, candidates) for each in [best, *others] if each is best or not family.job.clock.look()
        ]
    if family.validation.record.drifting.any():
        best = family.validation.smoothest_like(best, linear_score / TIE)
    return [replace(family.proposal(best, candidates), cross_validated=(best.score, linear_score))]


@dataclass(frozen=True)
class LinearModels:
    """If some states drift, the first family takes them as integrals, and the last as states like any other."""

    families: list[Family]

    @staticmethod
    def of(job: Identification) -> "LinearModels":
        families = []
        for record in ScaledRecord.views(job.data, job.settings):
            validation = CrossValidation(record, record.folds(), job.budget(_MODAL if record.inputs else _LINEAR))
            found = linear_models(validation, job.settings.hidden_states, job.recording.hold, TIE)
            families.append(Family(job, validation, found))
        return LinearModels(families)

    @property
    def record(self) -> ScaledRecord:
        return self.families[-1].validation.record

    @property
    def need_hidden_states(self) -> bool:
        found = self.families[-1].linear
        return found.best.score < _STATES_MISSING * found.candidates[0].score

    @property
    def best(self) -> Family:
        best = choose([family.linear.best for family in self.families], TIE)
        return next(family for family in self.families if family.linear.best is best)

    @cached_property
    def validated(self) -> Validated:
        """The best, whatever limits the user has set."""
        return self.best.proposal(self.best.linear.best, self.best.linear.candidates)

    def baseline(self) -> LinearModel:
        """The best, refitted to the validation rows too. Every network is reported beside it."""
        record, shot = self.best.validation.record, self.best.final_linear
        return LinearModel(*linear_terms(record, shot.model), shot.integrator.hold, record.window)


def propose_linear(linear: LinearModels) -> list[Validated]:
    return _proposals([(linear.best, linear.best.best_linear())], linear.best.linear.best.score)


def propose_lotka_volterra(linear: LinearModels) -> list[Validated]:
    return _proposals([(linear.families[-1], linear.families[-1].lotka_volterra())], linear.best.linear.best.score)


def _with_units(families: list[Family], share: float) -> list[list[PlantCandidate]]:
    """For each view, from the simplest to the largest. All get starts, but only the best start's view goes on."""
    searches = [family.search(_FOR_STARTS * share / len(families)) for family in families]
    starts = [search.starts(family.linear_starts) for search, family in zip(searches, families)]
    if not any(starts):
        return starts
    best = choose([each for own in starts for each in own], TIE)
    at = next(at for at, own in enumerate(starts) if any(each is best for each in own))
    left = share * (1 - _FOR_STARTS * np.mean([min(search.validation.budget.share_used, 1) for search in searches]))
    found = starts[at] + replace(families[at].search(left), rng=searches[at].rng).grown(best)
    found.sort(key=lambda each: (each.model.order, each.model.width, each.score))
    return [found if index == at else [] for index in range(len(families))]


def propose(linear: LinearModels, with_lotka_volterra: bool) -> list[Validated]:
    score, record = linear.best.linear.best.score, linear.record
    families = [family for family in linear.families if not family.linear.best.score > _OUTCLASSED * score]
    if linear.best.validation.record.drifting.any():  # then the plain view adds only ways to overfit
        families = [linear.best]
    share = _PULLED if record.pull else _DRIVEN if record.inputs else _UNDRIVEN
    found = _with_units(families, share)
    for family, candidates in zip(families, found):
        candidates[:0] = family.lotka_volterra() if with_lotka_volterra and not family.job.width else []
        candidates[:0] = family.best_linear() if family is linear.best else []
    return _proposals(list(zip(families, found)), score)
