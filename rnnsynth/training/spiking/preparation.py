"""What a spiking network is trained on and judged by: the neuron's times, the episodes and the tests."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.attractor import Truth, find_attractor
from rnnsynth.analysis.lively import lively_truth
from rnnsynth.errors import TrainingError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import Meter, training_clock
from rnnsynth.neurons import Neuron
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.spiking.episodes import Episode, EpisodeStarts, drawn_episodes, episode_starts, episodes_at
from rnnsynth.training.spiking.problem import SpikingProblem
from rnnsynth.training.spiking.time_unit import neuron_for
from rnnsynth.training.whole_trials import Trial, drawn_trials, influential_places, trial_from

# How many of each there are, at the effort 1.
_EPISODES = 400
_TESTS = 60
_TRIALS = 400  # of a driven system. They give as many episodes, and a tenth as many further trials are its tests
_VISITED = 1000  # states among which some trials start
_LEAST_EMPHASIS = 0.05  # on a squared error in an episode from a trial, relative to the most within that episode

# Users begin at the spec's starts, though those may be far from the attractor.
_SPEC_START_EPISODES = 40
_SPEC_START_WEIGHT = 0.2  # where errors do not grow. Twice that costs the attractor a tenth of its accuracy
_MOST_SPEC_START_WEIGHT = 0.8

# Beside the episodes from its trials, a driven system keeps some of the others. They cover the spec's own signals.
_OTHER_EPISODES = 0.4  # of _EPISODES
_OTHER_EMPHASIS = 0.25

# An episode lasts half a turn, but within these many time constants of the synapse.
_SHORTEST_EPISODE = 8
_LONGEST_EPISODE = 20
_ROWS = 160
_TEST_EPISODES = 2  # a test lasts for one turn, or for this many episodes if that is less

# A trial lasts for the spec's duration, unless that is longer than both of these.
_TRIAL_TURNS = 3
_TRIAL_EPISODES = 4

_RATE_ROOM = 0.97  # of `rate`, since the mean differs a little from orbit to orbit
_PEAK_ROOM = 0.92  # of `max_rate`, since the network's own outputs stray further than the training's points
_MEAN_UNDER_PEAK = 0.45  # the most that the mean rate is of `max_rate`, so that the neurons have room to vary

# Without `max_rate` and without a dead time, a few neurons would fire at over 1,000 Hz. That gains nothing, and a
# simulator in steps of 0.1 ms cannot follow them.
_USUAL_PEAK = 500.0  # Hz, which the default dead time allows
_USUAL_PEAK_OVER_MEAN = 5.0


class Preparation(NamedTuple):
    task: SpikingProblem
    tests: list[Episode]


class _Lessons(NamedTuple):
    episodes: list[Episode]
    tests: list[Episode]
    influence: np.ndarray | None  # as in `SpikingProblem`


def _episode_length(system: FittedSystem, horizon: float, synapse: float) -> float:
    """Return how long a training episode lasts. With inputs, half the duration must be left to start in."""
    wanted = np.clip(horizon / 2, _SHORTEST_EPISODE * synapse, _LONGEST_EPISODE * synapse)
    longest = system.duration / 2 if system.inputs else system.duration
    return min(wanted, longest)


def _rows(length: float) -> np.ndarray:
    return np.linspace(0, length, _ROWS + 1)


def _episodes_within(system: FittedSystem, trial: Trial, row: int, length: float, region: Region) -> list[Episode]:
    """Return the episode from that row of the trial, with its influence as its emphasis; or none if it fails."""
    times = trial.times[row] + _rows(length)
    influence = np.interp(times, trial.times, trial.influence.sum(axis=1))
    emphasis = np.clip(influence / influence.max(), _LEAST_EMPHASIS, 1)
    episodes = episodes_at(system, trial.drive, trial.states[[row]], times, region)
    return [replace(episode, emphasis=emphasis) for episode in episodes]


def _from_spec_starts(
    system: FittedSystem, truth: Truth, length: float, count: int, region: Region, rng: np.random.Generator
) -> list[Episode]:
    """Return about `count` episodes from the spec's own starts, which weigh more if errors grow from there."""
    starts = rng.permutation(truth.starts)[:count]
    episodes = []
    for start in starts:
        trial = trial_from(system, truth.drive, start, min(2 * length, system.duration), region)
        if trial is None:
            continue
        growth = np.sqrt(trial.influence[0].sum())
        weight = float(np.clip(_SPEC_START_WEIGHT * growth, _SPEC_START_WEIGHT, _MOST_SPEC_START_WEIGHT))
        for episode in _episodes_within(system, trial, 0, length, region):
            episodes += [replace(episode, weight=weight)] * (count // len(starts))
    return episodes


def _from_trials(
    system: FittedSystem,
    starts: list[EpisodeStarts],
    length: float,
    horizon: float,
    region: Region,
    effort: float,
    rng: np.random.Generator,
) -> _Lessons | None:
    """Return episodes of that length from whole trials, with other trials as the tests. None if all trials fail."""
    count = round(_TRIALS * effort)
    trial_length = min(system.duration, max(_TRIAL_TURNS * horizon, _TRIAL_EPISODES * length))
    visited = np.concatenate([rng.choice(group.states, round(_VISITED * group.share) + 1) for group in starts])
    trials = drawn_trials(system, visited, trial_length, count, region, rng)
    test_trials = drawn_trials(system, visited, trial_length, count // 10, region, rng)
    if not (trials and test_trials):
        return None

    others = drawn_episodes(system, starts, _rows(length), round(_OTHER_EPISODES * _EPISODES * effort), region, rng)
    episodes = [replace(episode, emphasis=_OTHER_EMPHASIS * episode.emphasis) for episode in others]
    for trial, row in influential_places(trials, length, count, rng):
        episodes += _episodes_within(system, trial, row, length, region)

    # Every candidate runs every test, spike by spike, so a long trial is cut short.
    test_length = min(trial_length, max(horizon, _TRIAL_EPISODES * length))
    tests = []
    for trial in test_trials:
        tests += episodes_at(system, trial.drive, trial.states[:1], _rows(test_length), region)

    influence = np.mean([trial.influence for trial in trials], axis=(0, 1))
    return _Lessons(episodes=episodes, tests=tests, influence=influence)


def _rate_aims(settings: Settings, neuron: Neuron) -> tuple[float, float]:
    """Return the mean rate to aim at and the highest to allow, in spikes per unit of the system's time."""
    assert settings.rate
    mean_rate = _RATE_ROOM * settings.rate * neuron.time_unit
    max_rate = neuron.time_unit * (settings.max_rate or max(_USUAL_PEAK, _USUAL_PEAK_OVER_MEAN * settings.rate))
    if max_rate * neuron.tau_ref >= 1:  # the dead time sees to it
        return mean_rate, np.inf
    return min(mean_rate, _MEAN_UNDER_PEAK * max_rate), _PEAK_ROOM * max_rate


def prepared(system: FittedSystem, region: Region, settings: Settings, effort: float) -> Preparation:
    """Find the attractor and the neuron's times, and draw the episodes to train on and to test on."""
    assert settings.synapse
    truth = lively_truth(system, region)
    attractor = find_attractor(truth)
    if attractor is None:
        raise TrainingError(f"{system.name}: recipe spiking needs orbits that move and stay finite. Give other starts.")
    neuron = neuron_for(system, truth, attractor, settings)

    rng = random_stream(settings.seed, "episodes")
    starts = episode_starts(system, truth, attractor, region, rng)
    length = _episode_length(system, attractor.horizon, settings.synapse / neuron.time_unit)
    lessons = None
    if system.coordinates.supplied:
        lessons = _from_trials(system, starts, length, attractor.horizon, region, effort, rng)
    if lessons is None:
        episodes = drawn_episodes(system, starts, _rows(length), round(_EPISODES * effort), region, rng)
        test_length = min(attractor.horizon, _TEST_EPISODES * length)
        tests = drawn_episodes(system, starts, _rows(test_length), round(_TESTS * effort), region, rng)
        lessons = _Lessons(episodes=episodes, tests=tests, influence=None)

    start_episodes = _from_spec_starts(system, truth, length, round(_SPEC_START_EPISODES * effort), region, rng)
    mean_rate, max_rate = _rate_aims(settings, neuron)
    task = SpikingProblem(
        system=system,
        neuron=neuron,
        episodes=lessons.episodes + start_episodes,
        half=region.half,
        rate=mean_rate,
        max_rate=max_rate,
        influence=lessons.influence,
        excitatory=settings.excitatory,
        budget=Meter(training_clock(settings.time_limit), f"training {system.name}"),
    )
    return Preparation(task=task, tests=lessons.tests)
