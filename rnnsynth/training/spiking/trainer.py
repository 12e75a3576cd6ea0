"""Recipe `spiking`. Every choice is made on orbits of the closed loop, spike by spike.

1. Random encoders choose τ.
2. The encoders are trained on a smooth model, for errors that persist for a short and for a long time.
3. Their decoders are fitted to the spikes of the open loop, in which the neurons are driven along the true orbits, and
   then to those of the closed one.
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
from rnnsynth.solvers.spiking import Circuit
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.problem import TINY
from rnnsynth.training.robust.points import TrainingPoints, spec_paths
from rnnsynth.training.samples import Samples, Training
from rnnsynth.training.selection import Candidate, choose, training_curve
from rnnsynth.training.spiking.decoders import FIRM_RIDGE, USUAL_RIDGE, SpikeRegression, spike_counts, trial_with_jitter
from rnnsynth.training.spiking.encoders import MOST_TRAINED, random_encoders, trained_encoders, with_copies
from rnnsynth.training.spiking.episodes import Episode, drawn_episodes, episode_starts
from rnnsynth.training.spiking.problem import SpikingProblem
from rnnsynth.training.spiking.time_unit import neuron_for

_DEFAULT_WIDTH = 200  # neurons

# The effort under the default time limit. Another limit scales all three, by a factor within _EFFORTS.
_EPISODES = 400
_TESTS = 60
_ENCODER_STEPS = 250  # of L-BFGS
_EFFORTS = (0.2, 2)

# An episode lasts half a turn, but within these many time constants of the synapse.
_SHORTEST_EPISODE = 8
_LONGEST_EPISODE = 20
_ROWS = 160

# The times for which an error is taken to persist, as shares of an episode.
_ENCODER_PERSISTENCES = (0.2, 0.5)
_DECODER_PERSISTENCES = (0.12, 0.25, 0.5)
_USUAL_PERSISTENCE = 0.25  # of the decoders, where only one is tried
_ENCODER_OVER_DECODER = 1.5  # the first decoders of trained encoders get one that is shorter than theirs by this factor

_LAST_ROUNDS = 3  # through the episodes with the loop closed. With fewer, the decoders fit the noise
_LAST_ROUNDS_IF_WIDE = 2
_WIDE = 4 * MOST_TRAINED  # neurons
_TIE = 1.1  # scores within this factor differ by less than their scatter
_ERROR_LIMITS = (1e-9, 10)  # in radii, so that no single test decides the geometric mean

# The scaling of the encoders to the mean rate.
_RATE_ROOM = 0.95  # of `rate`, since the mean differs a little from orbit to orbit
_RATE_ROUNDS = 4
_RATE_EPISODES = 100  # the mean is measured on up to this many
_RATE_RATIOS = (0.3, 3)  # the limits on the ratio that one round corrects
_RATE_POWER = 1.3  # on that ratio, as a rate grows less than in proportion to the current

# The network's region.
_THICKNESS = 0.15  # of the tube, in radii
_CENTRES = 750  # along the spec's orbits, and again along the episodes


class SpikingDesign(NamedTuple):
    encoders: np.ndarray  # (m, size + inputs + 1), in unit coordinates
    tau: float
    fit: Fit


SpikingCandidate = Candidate[SpikingDesign]


@dataclass(frozen=True)
class SpikingJudge:
    """Scores a design by running its closed loop, with the same membrane potentials for every candidate."""

    task: SpikingProblem
    tests: list[Episode]  # over one turn, from starts that are drawn apart from the training's
    seed: int

    def __call__(self, design: SpikingDesign) -> SpikingCandidate:
        """Return the design with its score: the geometric mean of the tests' RMS errors, in radii."""
        task = self.task
        n = task.system.size
        rng = random_stream(self.seed, "choosing spikes")
        circuit = task.closed_loop(design.fit, design.tau)

        errors = []
        for test in self.tests:
            start = np.pad(test.states[0], (0, task.latent))
            states, _ = trial_with_jitter(circuit, start, rng).run(test.times, test.drive, keep=False)
            errors.append(np.sqrt(n) * rms_error(states[:, :n], test.states, task.units.scale[:n]))
        score = float(np.exp(np.log(np.clip(errors, *_ERROR_LIMITS)).mean()))
        return Candidate(design, score, progress=(task.budget.elapsed, score, np.nan))

    def candidates(
        self, encoders: np.ndarray, regression: SpikeRegression, ridges: Sequence[float]
    ) -> list[SpikingCandidate]:
        """Return a candidate for each of the regression's persistences and each ridge, or none if it has no rows."""
        if not regression.rows:
            return []
        candidates = []
        for persistence, ridge in itertools.product(regression.grams, ridges):
            fit = self.task.fit(encoders, regression.decoders(persistence, ridge), regression.tau)
            candidates.append(self(SpikingDesign(encoders=encoders, tau=regression.tau, fit=fit)))
        return candidates


def _mean_count(task: SpikingProblem, circuit: Circuit, episodes: list[Episode], rng: np.random.Generator) -> float:
    """Return the mean number of one neuron's spikes in one row."""
    means = []
    for episode in episodes[:: 1 + len(episodes) // _RATE_EPISODES]:
        counts, _ = spike_counts(task, circuit, episode, rng)
        means.append(counts.mean())
    return float(np.mean(means))


def _at_the_rate(task: SpikingProblem, encoders: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the encoders, scaled about their thresholds so that they fire at the mean rate on the attractor.

    A driven system must keep to that rate both over all its signals and under the spec's own.
    """
    settled = task.settled_episodes
    groups = [settled]
    if task.system.inputs:
        own_drive = settled[0].drive
        groups.append([episode for episode in settled if episode.drive is own_drive])

    for _ in range(_RATE_ROUNDS):
        circuit = task.open_loop(encoders)
        count = max(_mean_count(task, circuit, group, rng) for group in groups)
        ratio = task.rate * task.step / (count + TINY)
        encoders = encoders * np.clip(ratio, *_RATE_RATIOS) ** _RATE_POWER
    return encoders


def _fitted_in_open_loop(
    judge: SpikingJudge, encoders: np.ndarray, tau: float, persistence: float, rng: np.random.Generator
) -> SpikingCandidate:
    """Scale the encoders to the rate, and fit their decoders. `persistence` is a share of an episode."""
    task = judge.task
    encoders = _at_the_rate(task, task.with_balance(encoders), rng)
    regression = SpikeRegression(task, tau, [persistence * task.length])
    regression.add(task.open_loop(encoders), task.episodes, rng)
    return choose(judge.candidates(encoders, regression, [USUAL_RIDGE]))


def _fitted_in_closed_loop(
    judge: SpikingJudge, design: SpikingDesign, rounds: int, ridges: Sequence[float], rng: np.random.Generator
) -> list[SpikingCandidate]:
    """Fit new decoders to the spikes of the design's own network, on that many rounds through the episodes."""
    task = judge.task
    regression = SpikeRegression(task, design.tau, [share * task.length for share in _DECODER_PERSISTENCES])
    regression.add(task.closed_loop(design.fit, design.tau), task.episodes * rounds, rng)
    return judge.candidates(design.encoders, regression, ridges)


def _chosen_tau(judge: SpikingJudge, encoders: np.ndarray, longest: float, rng: np.random.Generator) -> float:
    """Return the τ to use. The longest smooths the spikes best, so it is halved only while that clearly helps."""
    best = _fitted_in_open_loop(judge, encoders, longest, _USUAL_PERSISTENCE, rng)
    while not judge.task.budget.spent:
        shorter = _fitted_in_open_loop(judge, encoders, best.model.tau / 2, _USUAL_PERSISTENCE, rng)
        if choose([best, shorter], _TIE) is best:
            break
        best = shorter
    return best.model.tau


def _with_trained_encoders(
    judge: SpikingJudge, start: np.ndarray, tau: float, steps: int, rng: np.random.Generator
) -> list[SpikingCandidate]:
    """Train the encoders for each persistence, and fit their decoders in the open loop and once in the closed one."""
    task = judge.task
    candidates = []
    for share in _ENCODER_PERSISTENCES:
        encoders = trained_encoders(task, start, tau, share * task.length, steps, rng)
        first = _fitted_in_open_loop(judge, encoders, tau, share / _ENCODER_OVER_DECODER, rng)
        candidates.append(first)
        candidates += _fitted_in_closed_loop(judge, first.model, rounds=1, ridges=[USUAL_RIDGE], rng=rng)
    return candidates


def _episode_length(system: FittedSystem, horizon: float, synapse: float) -> float:
    """Return how long a training episode lasts. With inputs, half the duration must be left to start in."""
    wanted = np.clip(horizon / 2, _SHORTEST_EPISODE * synapse, _LONGEST_EPISODE * synapse)
    longest = system.duration / 2 if system.inputs else system.duration
    return min(wanted, longest)


def _judge_for(system: FittedSystem, region: Region, settings: Settings, effort: float) -> SpikingJudge:
    """Find the attractor and the neuron's times, and draw the episodes to train on and to test on."""
    assert settings.synapse and settings.rate
    truth = system_truth(system, region)
    attractor = find_attractor(truth)
    if attractor is None:
        raise TrainingError(f"{system.name}: recipe spiking needs orbits that move and stay finite. Give other starts.")
    neuron = neuron_for(system.name, truth, attractor, settings)

    rng = random_stream(settings.seed, "episodes")
    starts = episode_starts(system, truth, attractor, region, rng)
    length = _episode_length(system, attractor.horizon, settings.synapse / neuron.time_unit)
    training_times = np.linspace(0, length, _ROWS + 1)
    training = drawn_episodes(system, starts, training_times, round(_EPISODES * effort), region, rng)
    test_times = np.linspace(0, attractor.horizon, _ROWS + 1)
    tests = drawn_episodes(system, starts, test_times, round(_TESTS * effort), region, rng)

    task = SpikingProblem(
        system=system,
        neuron=neuron,
        episodes=training,
        half=region.half,
        rate=_RATE_ROOM * settings.rate * neuron.time_unit,
        excitatory=settings.excitatory,
        budget=Meter(training_clock(settings.time_limit), f"training {system.name}"),
    )
    return SpikingJudge(task=task, tests=tests, seed=settings.seed)


def _longest_tau(settings: Settings, time_unit: float) -> float:
    """Return the synapse's time constant in the system's unit. A τ that is set longer than that is refused."""
    longest = (settings.synapse or 0) / time_unit
    if settings.tau and settings.tau > longest * (1 + 1e-9):
        raise InputError(
            f"tau: {settings.tau:g} is {settings.tau * time_unit:g} s, which is longer than the synapse of "
            f"{settings.synapse:g} s. Use at most {longest:.6g}, or raise synapse."
        )
    return longest


def _trained_region(task: SpikingProblem, limits: Region) -> Region:
    """Return a tube around the spec's orbits and the episodes."""
    truth = system_truth(task.system, limits)
    own_paths = spec_paths(truth, truth.times)
    episode_paths = np.array([episode.points for episode in task.episodes])
    centres = [paths[evenly_along(paths / limits.half, _CENTRES)] for paths in (own_paths, episode_paths)]
    points = np.concatenate(centres)
    training = TrainingPoints(
        points=points,
        weights=np.ones(len(points)),
        centre=task.without_balance(task.units.centre),
        scale=task.without_balance(task.units.scale),
    )
    return training.tube(_THICKNESS, limits)


def train(system: FittedSystem, samples: Samples, settings: Settings) -> Training:
    """Train one population of neurons for all the states."""
    effort = float(np.clip(settings.time_limit / Settings.time_limit, *_EFFORTS))
    judge = _judge_for(system, samples.region, settings, effort)
    task = judge.task
    rng = random_stream(settings.seed, "spiking")
    width = settings.hidden_units or _DEFAULT_WIDTH
    longest_tau = _longest_tau(settings, task.neuron.time_unit)

    with np.errstate(all="ignore"):
        start = random_encoders(task, min(width, MOST_TRAINED), rng)
        tau = settings.tau or _chosen_tau(judge, start, longest_tau, rng)
        tried = _with_trained_encoders(judge, start, tau, round(_ENCODER_STEPS * effort), rng)
        best = choose(tried)
        if width > MOST_TRAINED:
            encoders = with_copies(best.model.encoders, width, rng)
            best = _fitted_in_open_loop(judge, encoders, tau, _USUAL_PERSISTENCE, rng)
            tried = [best]  # the narrower networks are no part of this one's training curve

        rounds = _LAST_ROUNDS if width <= _WIDE else _LAST_ROUNDS_IF_WIDE
        last = _fitted_in_closed_loop(judge, best.model, rounds, [USUAL_RIDGE, FIRM_RIDGE], rng)

    # The last decoders have seen the most spikes, so they win a tie.
    best = choose([*sorted(last, key=lambda candidate: candidate.score), best], _TIE)
    return Training(
        fits=[replace(best.model.fit, history=training_curve([*tried, *last]))],
        region=_trained_region(task, samples.region),
        tau=tau,
        neuron=task.neuron,
    )
