"""Recipe `precise` on a recording: a field through the measured states, a plant with hidden ones, or a rhythm.

The field goes first where it is likely to win, and a search for plants is spared if it leaves them nothing to gain.
"""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.network.origin import LinearModel
from rnnsynth.recordings.recording import Recording
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import random_stream
from rnnsynth.training.budget import Clock
from rnnsynth.training.contest import UNPREDICTABLE, Contest, Entrant, window, winner
from rnnsynth.training.plants import final, search
from rnnsynth.training.plants.candidates import Candidate, Workshop
from rnnsynth.training.plants.recast import linear_terms
from rnnsynth.training.plants.task import Task
from rnnsynth.training.samples import Training

# Shares of the usual budget.
_FIELD, _DRIVEN_FIELD, _LINEAR, _PLANTS, _PULLED_PLANTS, _FINAL = 1.0, 0.5, 0.1, 0.9, 0.4, 0.3
_CLEAN = 1e-3  # noise, in standard deviations, below which a driven record's rates can be estimated well
_AMPLE = 100  # rows, from which those of a noisy undriven record can
_STATES_MISSING = 0.3  # hidden states that cut a linear model's error to this share are plainly needed
_GOOD_ENOUGH = 1e-3  # a validation error that no plant will beat
_NOISE_FLOOR, _FAR_AHEAD = (
    1.3,
    0.3,
)  # times the noise, and times the linear model's error: nor is a search worth it then


@dataclass(frozen=True)
class Family:
    """The candidates for one view of the recording, the simplest first."""

    shop: Workshop
    candidates: list[Candidate]

    @property
    def best(self) -> Candidate:
        return search.simplest_good(self.candidates)


def _best_family(families: list[Family]) -> Family:
    best = search.simplest_good([family.best for family in families])
    return next(family for family in families if family.best is best)


def _linear_families(contest: Contest) -> list[Family]:
    """If some states drift, the first family takes them as integrals, and the second as states like any other."""
    limits = search.Limits(contest.settings.hidden_states, contest.recording.hold, None, None)
    shops = [Workshop.of(task, contest.budget(_LINEAR)) for task in Task.views(contest.data, contest.settings)]
    return [Family(shop, search.linear_candidates(shop, limits)) for shop in shops]


def _needs_no_rival(contest: Contest, field: Entrant, linear: Family) -> bool:
    if not linear.shop.task.pull:
        return field.free_error < _GOOD_ENOUGH
    plain = contest.plant(linear.shop.task, linear.best.fits[0], linear.shop.folds[0])
    enough = max(_NOISE_FLOOR * contest.noise, _FAR_AHEAD * plain.forecast_error)
    return field.mismatch <= 1 and field.forecast_error < enough


def _plant_family(contest: Contest, linear: list[Family], rng: np.random.Generator) -> Family | None:
    settings, families = contest.settings, []
    limits = search.Limits(settings.hidden_states, contest.recording.hold, contest.width, settings.max_hidden_units)
    for family in linear:
        share = (_PULLED_PLANTS if family.shop.task.pull else _PLANTS) / len(linear)
        shop = replace(family.shop, budget=contest.budget(share))
        if found := [
            each for each in search.plant_candidates(shop, limits, family.candidates, rng) if each.score < np.inf
        ]:
            families.append(Family(shop, found))
    return _best_family(families) if families else None


def _finished(contest: Contest, family: Family, chosen: Entrant, rng: np.random.Generator) -> Training:
    """Refitted to the validation rows too. Not a pulled plant, which would lose the long run that it was chosen for."""
    task, best, training = family.shop.task, family.best, chosen.training
    if not task.pull:
        whole, budget = task.whole(), contest.budget(_FINAL)
        fitted = final.refitted(task, best, whole, budget)
        if task.is_short and task.inputs and best.plant.width and best.basis is None:
            fitted = final.averaged(task, fitted, best, family.candidates, whole, budget, rng)
        last = contest.plant(task, fitted, whole)
        training = last.training if last.free_error < np.inf else training
    seconds, scores = np.array(sorted((each.seconds, each.score) for each in family.candidates)).T
    history = np.column_stack([seconds, np.minimum.accumulate(scores) ** 2, np.full(len(scores), np.nan)])
    return replace(training, fits=[replace(training.fits[0], history=history)])


def _chosen(contest: Contest, linear: list[Family]) -> Training:
    task, hidden, rng = (
        linear[-1].shop.task,
        contest.settings.hidden_states,
        random_stream(contest.settings.seed, "plants"),
    )
    if not contest.allows_plants:
        return contest.field(_FIELD).training
    partial = linear[-1].best.score < _STATES_MISSING * linear[-1].candidates[0].score
    ample = not task.inputs and task.rows >= _AMPLE
    first = not hidden and (ample or (contest.noise < _CLEAN and not (partial and task.inputs)))
    others = [contest.field(_DRIVEN_FIELD if task.inputs else _FIELD)] if first else []
    if others and _needs_no_rival(contest, others[0], _best_family(linear)):
        return others[0].training
    others, family = others + contest.rhythms(task), _plant_family(contest, linear, rng)
    plants: list[Entrant] = []
    if family:
        tried = [
            family.best,
            *(each for each in family.candidates if task.pull and each is not family.best and each.plant.width),
        ]
        for each in tried:
            if not plants or not contest.clock.is_up:
                plants.append(contest.plant(family.shop.task, each.fits[0], family.shop.folds[0]))
    if not first and not hidden and not any(each.free_error < UNPREDICTABLE for each in plants):
        others.append(contest.field(_DRIVEN_FIELD))
    best = winner(others + plants)
    return _finished(contest, family, best, rng) if family and any(best is each for each in plants) else best.training


def train(recording: Recording, data: Stretches, settings: Settings) -> Training:
    contest = Contest(recording, data, settings, Clock(settings.time_limit))
    if settings.hidden_states and not contest.allows_plants:
        raise InputError(f"{recording.place}: hidden_states needs form exact and no embedding. Leave one of them out.")
    with np.errstate(all="ignore"):  # a candidate that overflows simply loses
        linear = _linear_families(contest)
        baseline = _best_family(linear)
        task, best = baseline.shop.task, baseline.best
        terms = linear_terms(task, final.refitted(task, best, task.whole(), contest.budget(_LINEAR / 2)).plant)
        chosen = _chosen(contest, linear)
    assert chosen.origin
    record = replace(
        chosen.origin,
        name=recording.name,
        reading=recording.reading,
        linear=LinearModel(**terms, hold=best.hold, window=window(task)),
    )
    return replace(chosen, fits=[replace(chosen.fits[0], timed_out=contest.clock.timed_out)], origin=record)
