"""Recipe `spiking`. Every choice is made on orbits of the closed loop, spike by spike.

1. Random encoders choose τ.
2. The encoders are trained on a smooth model, for a short and for a long memory.
3. Their decoders are fitted to the spikes of the open loop, and then to those of the closed one.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.attractor import evenly_along, find_attractor, system_truth
from rnnsynth.errors import InputError, TrainingError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import Meter, training_clock
from rnnsynth.network.factors import Fit
from rnnsynth.numerics.orbit_errors import rms_error
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.robust.points import TrainingPoints
from rnnsynth.training.samples import Samples, Training
from rnnsynth.training.selection import Candidate, choose, training_curve
from rnnsynth.training.spiking.decoders import RIDGES, Regression, spike_counts, trial_with_jitter
from rnnsynth.training.spiking.encoders import MOST_TRAINED, copied, random_encoders, trained_encoders
from rnnsynth.training.spiking.episodes import Episode, episode_starts, episodes
from rnnsynth.training.spiking.problem import SpikingProblem
from rnnsynth.training.spiking.time_unit import neuron_for

DEFAULT_WIDTH = 200
_EPISODES, _TESTS, _STEPS = 400, 60, 250  # the last are of L-BFGS. A shorter time limit has fewer of each
_LENGTHS, _ROWS = (8, 20), 160  # of an episode: the shortest and the longest in synapses, and its rows
_ENCODER_MEMORIES, _DECODER_MEMORIES = (0.2, 0.5), (0.12, 0.25, 0.5)  # shares of an episode
_LAST_ROUNDS = 3  # through the episodes with the loop closed. With fewer, the decoders fit the noise
_TIE = 1.1  # scores within this factor differ by less than their scatter
_RATE_ROOM = 0.95  # of `rate`, since the mean differs a little from orbit to orbit
_THICKNESS, _CENTRES = 0.15, 750  # of the tube: in radii; and along the spec's orbits, and again along the episodes


class SpikingDesign(NamedTuple):
    encoders: np.ndarray
    tau: float
    fit: Fit


@dataclass(frozen=True)
class SpikingJudge:
    task: SpikingProblem
    tests: list[Episode]  # over one turn, from starts that are drawn apart from the training's
    seed: int

    def __call__(self, design: SpikingDesign) -> Candidate[SpikingDesign]:
        """The geometric mean of the RMS errors in radii, with the same membrane potentials for every candidate."""
        task, rng = self.task, random_stream(self.seed, "choosing spikes")
        circuit, n, errors = task.closed_loop(design.fit, design.tau), task.system.size, []
        for test in self.tests:
            trial = trial_with_jitter(circuit, np.pad(test.states[0], (0, task.size - n)), rng)
            found = trial.run(test.times, test.drive, keep=False)[0][:, :n]
            errors.append(np.sqrt(n) * rms_error(found, test.states, task.units[1][:n]))
        score = float(np.exp(np.log(np.clip(errors, 1e-9, 10)).mean()))
        return Candidate(design, score, progress=(task.budget.elapsed, score, np.nan))

    def fitted(
        self, encoders: np.ndarray, regression: Regression, ridges: Sequence[float] = RIDGES[:1]
    ) -> list[Candidate[SpikingDesign]]:
        """One for each memory and ridge."""
        tau, pairs = regression.tau, itertools.product(regression.grams if regression.rows else (), ridges)
        return [
            self(SpikingDesign(encoders, tau, self.task.fit(encoders, regression.decoders(*pair), tau)))
            for pair in pairs
        ]


def _at_the_rate(task: SpikingProblem, encoders: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Scaled about their thresholds, so that they fire at the mean rate on the attractor."""
    groups = [[each for each in task.episodes if each.weight == 1] or task.episodes]
    groups += [[each for each in groups[0] if each.drive is groups[0][0].drive]]  # under the spec's own signals
    for _ in range(4):
        circuit = task.open_loop(encoders)
        means = [
            np.mean([spike_counts(task, circuit, each, rng)[0].mean() for each in group[:: 1 + len(group) // 100]])
            for group in groups[: 1 + bool(task.system.inputs)]
        ]
        encoders = encoders * np.clip(task.rate * task.step / (max(means) + 1e-300), 0.3, 3) ** 1.3
    return encoders


def _open_loop(
    judge: SpikingJudge, encoders: np.ndarray, tau: float, shares: Sequence[float], rng: np.random.Generator
) -> Candidate[SpikingDesign]:
    task = judge.task
    encoders = _at_the_rate(task, task.with_balance(encoders), rng)
    regression = Regression(task, tau, [share * task.length for share in shares])
    regression.add(task.open_loop(encoders), task.episodes, rng)
    return choose(judge.fitted(encoders, regression))


def _closed_loop(
    judge: SpikingJudge, design: SpikingDesign, rounds: int, rng: np.random.Generator
) -> list[Candidate[SpikingDesign]]:
    task = judge.task
    regression = Regression(task, design.tau, [share * task.length for share in _DECODER_MEMORIES])
    regression.add(task.closed_loop(design.fit, design.tau), task.episodes * rounds, rng)
    return judge.fitted(design.encoders, regression, RIDGES if rounds > 1 else RIDGES[:1])


def _chosen_tau(judge: SpikingJudge, encoders: np.ndarray, longest: float, rng: np.random.Generator) -> float:
    """The longest smooths the spikes best. It is halved for as long as that clearly helps."""
    best = _open_loop(judge, encoders, longest, _DECODER_MEMORIES[1:2], rng)
    while not judge.task.budget.spent:
        shorter = _open_loop(judge, encoders, best.model.tau / 2, _DECODER_MEMORIES[1:2], rng)
        if choose([best, shorter], _TIE) is best:
            break
        best = shorter
    return best.model.tau


def _judge(system: FittedSystem, region: Region, settings: Settings, effort: float) -> SpikingJudge:
    truth, rng = system_truth(system, region), random_stream(settings.seed, "episodes")
    if not (attractor := find_attractor(truth)):
        raise TrainingError(f"{system.name}: recipe spiking needs orbits that move and stay finite. Give other starts.")
    assert settings.synapse and settings.rate
    neuron, starts = (
        neuron_for(system.name, truth, attractor, settings),
        episode_starts(system, truth, attractor, region, rng),
    )
    synapse = settings.synapse / neuron.time_unit
    length = min(
        np.clip(attractor.horizon / 2, *np.multiply(_LENGTHS, synapse)), system.duration / (1 + bool(system.inputs))
    )
    training, tests = (
        list(episodes(system, starts, np.linspace(0, span, _ROWS + 1), round(count * effort), region, rng))
        for span, count in ((length, _EPISODES), (attractor.horizon, _TESTS))
    )
    rate, budget = (
        _RATE_ROOM * settings.rate * neuron.time_unit,
        Meter(training_clock(settings.time_limit), f"training {system.name}"),
    )
    task = SpikingProblem(system, neuron, training, region.half, rate, settings.excitatory, budget)
    return SpikingJudge(task, tests, settings.seed)


def _region(task: SpikingProblem, limits: Region) -> Region:
    truth = system_truth(task.system, limits)
    own = np.array([truth.drive.points(truth.times, path) for path in truth.follow(truth.starts, truth.times)])
    visited = np.array([each.points for each in task.episodes])
    points = np.concatenate([paths[evenly_along(paths / limits.half, _CENTRES)] for paths in (own, visited)])
    centre, scale = (np.delete(each, np.s_[task.system.size : task.size]) for each in task.units)
    return TrainingPoints(points, np.ones(len(points)), centre, scale).tube(_THICKNESS, limits)


def train(system: FittedSystem, samples: Samples, settings: Settings) -> Training:
    effort = float(np.clip(settings.time_limit / Settings.time_limit, 0.2, 2))
    judge, rng = _judge(system, samples.region, settings, effort), random_stream(settings.seed, "spiking")
    task, width = judge.task, settings.hidden_units or DEFAULT_WIDTH
    longest = (settings.synapse or 0) / task.neuron.time_unit
    if settings.tau and settings.tau > longest * (1 + 1e-9):
        raise InputError(
            f"tau: {settings.tau:g} is {settings.tau * task.neuron.time_unit:g} s, which is longer than the synapse of "
            f"{settings.synapse:g} s. Use at most {longest:.6g}, or raise synapse."
        )
    with np.errstate(all="ignore"):
        start = random_encoders(task, min(width, MOST_TRAINED), rng)
        tau, tried = settings.tau or _chosen_tau(judge, start, longest, rng), []
        for share in _ENCODER_MEMORIES:
            encoders = trained_encoders(task, start, tau, share * task.length, round(_STEPS * effort), rng)
            first = _open_loop(judge, encoders, tau, [share / 1.5], rng)
            tried += [first, *_closed_loop(judge, first.model, 1, rng)]
        best = choose(tried)
        if width > MOST_TRAINED:
            tried = [
                best := _open_loop(judge, copied(best.model.encoders, width, rng), tau, _DECODER_MEMORIES[1:2], rng)
            ]
        last = _closed_loop(judge, best.model, _LAST_ROUNDS if width <= 4 * MOST_TRAINED else 2, rng)
    best = choose([*sorted(last, key=lambda each: each.score), best], _TIE)
    fit = replace(best.model.fit, history=training_curve([*tried, *last]))
    return Training([fit], _region(task, samples.region), tau, neuron=task.neuron)
