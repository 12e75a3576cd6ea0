"""Recipe `precise` on a recording: a field through the measured states, a plant with hidden ones, or a rhythm.

Whichever predicts the validation rows best wins. For a long undriven record, its long run must also look like the data.
"""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.analysis.forecast import NEAR_FUTURE, long_run, windows
from rnnsynth.errors import InputError, TrainingError
from rnnsynth.network.factors import largest_weight
from rnnsynth.network.free_runs import free_run
from rnnsynth.network.record import Record
from rnnsynth.network.synthesis import recording_network
from rnnsynth.recordings.recording import WARMUP, Recording
from rnnsynth.recordings.stretches import VALIDATION, Stretches, held_out
from rnnsynth.systems.regions import random_stream
from rnnsynth.training.budget import Budget, Clock
from rnnsynth.training.plants import final, search
from rnnsynth.training.plants.candidates import Candidate, Workshop
from rnnsynth.training.plants.descent import Fitted
from rnnsynth.training.plants.plant import Plant
from rnnsynth.training.plants.recast import as_fit, linear_terms
from rnnsynth.training.plants.rhythm import rhythm
from rnnsynth.training.plants.segments import Segments
from rnnsynth.training.plants.task import Task
from rnnsynth.training.recorded.trainer import fit_field
from rnnsynth.training.samples import Training
from rnnsynth.training.settings import Settings

# Shares of the usual budget. A driven record seldom has all its states measured, so its field gets less.
_FIELD, _DRIVEN_FIELD, _LINEAR, _PLANTS, _FINAL = 1.0, 0.25, 0.15, 0.9, 0.3
_WINDOW, _PULLED_WINDOW = 3, 6  # time scales over which a warm-up is fitted
_TYPICAL = 60
_FORECASTS, _RUNS, _RUN_UP = 20, 30, 500  # the last is in rows, before the validation rows of a free run
_CLEAN = 1e-4  # noise, in standard deviations, below which a row is as good as any estimate of the state
_GOOD_ENOUGH = 1e-3  # a validation error that no plant will beat
_NOISE_FLOOR, _FAR_AHEAD = 1.3, 0.3  # times the noise, and times the linear model's error: no search is worth it either
_HEAD_START = 0.85  # of the field, whose states are all the user's
_RHYTHM_UNITS = 200


@dataclass(frozen=True)
class Entrant:
    training: Training
    error: float  # RMS on the validation rows, in standard deviations
    mismatch: float  # of its long run; above 1 if that does not look like the data


@dataclass(frozen=True)
class Contest:
    recording: Recording
    data: Stretches
    settings: Settings
    task: Task
    clock: Clock

    @property
    def width(self) -> int | None:
        return self.settings.hidden_units or self.recording.hidden_units

    @property
    def window(self) -> float:
        task = self.task
        return task.time_scale * (_PULLED_WINDOW if task.pull else max(_WINDOW, WARMUP * task.step))

    def budget(self, share: float) -> Budget:
        return Budget(self.clock, f"fitting {self.recording.name}", share)

    def judged(self, training: Training) -> Entrant:
        """As the network that it will be."""
        assert training.record
        settings, task, p = self.settings, self.task, self.data.size
        tau = training.tau or settings.tau or 0.0
        network = recording_network(
            self.recording, training.fits[0], training.record, training.region, tau, settings.form, settings.activation
        )
        if settings.max_weight and largest_weight(network.A, network.B) > settings.max_weight:
            return Entrant(training, np.inf, np.inf)
        held = held_out(self.data.known, VALIDATION)
        if task.pull:
            rows = NEAR_FUTURE * task.time_scale / np.median(np.diff(held[0].rows[:, 0]))
            held = windows(held, _FORECASTS, int(np.clip(rows, 1, max(len(each.rows) - each.warmup for each in held))))
        misfits = []
        for rows, first, _ in held[:: 1 + len(held) // _RUNS]:
            warmup = max(min(first, WARMUP), first - _RUN_UP) if task.inputs else first
            misfits.append((free_run(network, rows, warmup).states[:, :p] - rows[:, 1 : 1 + p])[first:])
        error, run = np.sqrt(np.mean((np.concatenate(misfits) / self.data.spread) ** 2)), long_run(network, self.data)
        return Entrant(training, float(np.nan_to_num(error, nan=np.inf)), run.mismatch if run else 0.0)

    def of_plant(self, plant: Plant, path: np.ndarray, record: Record, method: str) -> Training:
        """`path` holds states (N, n) that the plant visits."""
        p, tau = self.task.size, self.settings.tau or float(f"{self.task.time_scale:.1g}")
        latent = np.linalg.lstsq(np.column_stack([path[:, :p], np.ones(len(path))]), path[:, p:], rcond=1e-6)[0].T
        fit = as_fit(self.task, plant, latent, tau, self.width, self.settings.max_weight, method)
        typical = path[:: 1 + len(path) // _TYPICAL, p:].round(4).tolist() if plant.size > p else []
        return Training([fit], self.data.measured_region, tau, replace(record, typical=typical))

    def of_fitted(self, fitted: Fitted, segments: Segments) -> Training:
        path = fitted.runner(fitted.plant, segments, fitted.starts)[0][segments.used > 0]
        record = Record(self.recording.states, hold=fitted.runner.hold, window=self.window)
        method = "trained on its runs" if fitted.plant.width else "a linear model, which no larger one clearly beat"
        return self.of_plant(fitted.plant, path, record, method)

    def field(self) -> Entrant:
        data, recording = self.data, self.recording
        alone = not self.task.inputs or not self.allows_plants
        training = fit_field(recording, data, self.settings, self.budget(_FIELD if alone else _DRIVEN_FIELD))
        window = _WINDOW * data.time_scale * bool((data.noise[: data.size] > _CLEAN * data.spread).any())
        record = Record(recording.states, data.dimension, data.delay, bool(recording.hold), window)
        return self.judged(replace(training, record=record))

    def rhythms(self) -> list[Entrant]:
        most = (self.width or self.settings.max_hidden_units or _RHYTHM_UNITS) - self.task.size - 2
        if not self.task.pull or self.settings.hidden_states not in (None, 2) or not (found := rhythm(self.task, most)):
            return []
        record = Record(self.recording.states, window=found.period * self.task.time_scale)
        training = self.of_plant(found.plant, found.cycle, record, "a clock that drives the mean cycle")
        if (whole := training.fits[0].whole) and whole.latent is not None:  # start on the circle, in the quiet part
            quiet = np.argmin(np.abs(np.diff(found.cycle[:, : self.task.size], axis=0)).sum(axis=1))
            whole.latent[:, :-1], whole.latent[:, -1] = 0.0, found.cycle[quiet, self.task.size :]
        return [self.judged(training)]

    @property
    def allows_plants(self) -> bool:
        able = self.settings.form == "exact" and self.task.activation.kernel is not None
        return able and not self.recording.embedding_given


def _winner(entrants: list[Entrant]) -> Entrant:
    """The first has a head start. A long run that matches counts before any error."""
    if not entrants:
        raise TrainingError("the rows show no plant with that many hidden states. Lower hidden_states, or add rows.")
    matching = [each for each in entrants if each.mismatch <= 1]
    if not matching:
        return min(entrants, key=lambda each: each.error * each.mismatch * (_HEAD_START if each is entrants[0] else 1))
    return min(matching, key=lambda each: each.error * (_HEAD_START if each is entrants[0] else 1))


def _needs_no_rival(contest: Contest, field: Entrant, linear: Entrant) -> bool:
    noise = float(np.sqrt(np.mean((contest.data.noise[: contest.data.size] / contest.data.spread) ** 2)))
    if not contest.task.pull:
        return field.error < _GOOD_ENOUGH
    return field.mismatch <= 1 and field.error < max(_NOISE_FLOOR * noise, _FAR_AHEAD * linear.error)


def _with_history(training: Training, candidates: list[Candidate]) -> Training:
    seconds, scores = np.array(sorted((each.seconds, each.score) for each in candidates)).T
    history = np.column_stack([seconds, np.minimum.accumulate(scores) ** 2, np.full(len(scores), np.nan)])
    return replace(training, fits=[replace(training.fits[0], history=history)])


def _with_plants(contest: Contest, shop: Workshop, linear: list[Candidate], entrants: list[Entrant]) -> Training:
    """The winner among those entrants and the best plant. A plant that wins is refitted to the validation rows too."""
    settings, task, rng = contest.settings, contest.task, random_stream(contest.settings.seed, "plants")
    limits = search.Limits(settings.hidden_states, contest.recording.hold, contest.width, settings.max_hidden_units)
    candidates = search.plant_candidates(replace(shop, budget=contest.budget(_PLANTS)), limits, linear, rng)
    if not (candidates := [each for each in candidates if each.score < np.inf]):
        return _winner(entrants).training
    ours = [search.simplest_good(candidates)]
    ours += [each for each in candidates if each is not ours[0] and each.plant.width] * bool(task.pull)
    rivals = [contest.judged(contest.of_fitted(each.fits[0], shop.folds[0])) for each in ours]
    winner = _winner(entrants + rivals)
    best = next((each for each, rival in zip(ours, rivals) if rival is winner), None)
    if best is None:
        return winner.training
    if task.pull:  # a further descent would change the long run for which it was chosen
        return _with_history(winner.training, candidates)
    whole, budget = task.whole(), contest.budget(_FINAL)
    fitted = final.refitted(best, whole, budget)
    if task.is_short and task.inputs and best.plant.width:
        fitted = final.averaged(fitted, best, candidates, whole, budget, rng)
    last = contest.judged(contest.of_fitted(fitted, whole))
    return _with_history(last.training if last.error < np.inf else winner.training, candidates)


def train(recording: Recording, data: Stretches, settings: Settings) -> Training:
    contest = Contest(recording, data, settings, Task.of(data, settings), Clock(settings.time_limit))
    if settings.hidden_states and not contest.allows_plants:
        raise InputError(f"{recording.origin}: hidden_states needs form exact and no embedding. Leave one of them out.")
    with np.errstate(all="ignore"):  # a candidate that overflows simply loses
        shop = Workshop.of(contest.task, contest.budget(_LINEAR))
        linear = search.linear_candidates(shop, search.Limits(settings.hidden_states, recording.hold, None, None))
        baseline = search.simplest_good(linear)
        entrants = [] if settings.hidden_states else [contest.field()]
        plain = contest.judged(contest.of_fitted(baseline.fits[0], shop.folds[0]))
        if not contest.allows_plants or (entrants and _needs_no_rival(contest, entrants[0], plain)):
            chosen = entrants[0].training
        else:
            chosen = _with_plants(contest, shop, linear, entrants + contest.rhythms())
        terms = linear_terms(
            contest.task, final.refitted(baseline, contest.task.whole(), contest.budget(_LINEAR)).plant
        )
    assert chosen.record
    described = terms | {"hold": baseline.hold, "window": contest.window}
    record = replace(chosen.record, reading=recording.reading, linear=described)
    return replace(chosen, fits=[replace(chosen.fits[0], timed_out=contest.clock.timed_out)], record=record)
