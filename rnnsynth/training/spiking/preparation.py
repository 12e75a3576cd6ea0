"""What a spiking network is trained on and judged by: the neuron's times, the episodes and the tests."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.attractor import find_attractor, system_truth
from rnnsynth.errors import TrainingError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import Meter, training_clock
from rnnsynth.neurons import Neuron
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.spiking.episodes import Episode, EpisodeStarts, drawn_episodes, episode_starts, episodes_at
from rnnsynth.training.spiking.problem import SpikingProblem
from rnnsynth.training.spiking.time_unit import neuron_for
from rnnsynth.training.spiking.trials import drawn_trials, influential_episodes

# How many of each there are, at the effort 1.
_EPISODES = 400
_TESTS = 60
_TRIALS = 400  # of a driven system. They give as many episodes, and a tenth as many further trials are its tests
_FEWER_FOR_A_FUNCTION = 4  # a field that is a Python function is slow, and gets this many times fewer trials

# Beside the episodes from its trials, a driven system keeps some of the others. They cover the spec's own signals.
_OTHER_EPISODES = 0.4  # of _EPISODES
_OTHER_EMPHASIS = 0.25

# An episode lasts half a turn, but within these many time constants of the synapse.
_SHORTEST_EPISODE = 8
_LONGEST_EPISODE = 20
_ROWS = 160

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
    trial_count = count if system.symbolic else count // _FEWER_FOR_A_FUNCTION
    trial_length = min(system.duration, max(_TRIAL_TURNS * horizon, _TRIAL_EPISODES * length))
    trials = drawn_trials(system, starts, trial_length, trial_count, region, rng)
    test_trials = drawn_trials(system, starts, trial_length, count // 10, region, rng)
    if not (trials and test_trials):
        return None

    others = drawn_episodes(system, starts, _rows(length), round(_OTHER_EPISODES * _EPISODES * effort), region, rng)
    episodes = [replace(episode, emphasis=_OTHER_EMPHASIS * episode.emphasis) for episode in others]
    episodes += influential_episodes(system, trials, _rows(length), count, region, rng)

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
    truth = system_truth(system, region)
    attractor = find_attractor(truth)
    if attractor is None:
        raise TrainingError(f"{system.name}: recipe spiking needs orbits that move and stay finite. Give other starts.")
    neuron = neuron_for(system.name, truth, attractor, settings)

    rng = random_stream(settings.seed, "episodes")
    starts = episode_starts(system, truth, attractor, region, rng)
    length = _episode_length(system, attractor.horizon, settings.synapse / neuron.time_unit)
    lessons = None
    if system.coordinates.supplied:
        lessons = _from_trials(system, starts, length, attractor.horizon, region, effort, rng)
    if lessons is None:
        episodes = drawn_episodes(system, starts, _rows(length), round(_EPISODES * effort), region, rng)
        tests = drawn_episodes(system, starts, _rows(attractor.horizon), round(_TESTS * effort), region, rng)
        lessons = _Lessons(episodes=episodes, tests=tests, influence=None)

    mean_rate, max_rate = _rate_aims(settings, neuron)
    task = SpikingProblem(
        system=system,
        neuron=neuron,
        episodes=lessons.episodes,
        half=region.half,
        rate=mean_rate,
        max_rate=max_rate,
        influence=lessons.influence,
        excitatory=settings.excitatory,
        budget=Meter(training_clock(settings.time_limit), f"training {system.name}"),
    )
    return Preparation(task=task, tests=lessons.tests)
