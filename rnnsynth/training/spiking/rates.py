"""Scaling the encoders about their thresholds, so that the neurons keep to `rate` and to `max_rate`.

Both rates are counted on real spikes, with the neurons driven along the episodes.
"""

import numpy as np

from rnnsynth.analysis.firing import highest_rates
from rnnsynth.training.problem import TINY
from rnnsynth.training.spiking.episodes import Episode
from rnnsynth.training.spiking.problem import SpikingProblem
from rnnsynth.training.spiking.runs import run_episode

_MEAN_ROUNDS = 4
_MEAN_EPISODES = 100  # the mean is measured on up to this many
_RATIOS = (0.3, 3)  # the limits on the ratio that one round corrects
_POWER = 1.3  # on that ratio, as a rate grows less than in proportion to the current
_PEAK_ROUNDS = 2  # each of which runs all episodes, since any may hold a neuron's peak


def _mean_rate(task: SpikingProblem, encoders: np.ndarray, episodes: list[Episode], rng: np.random.Generator) -> float:
    """Return the mean rate of all neurons in some of the episodes, in spikes per unit of time."""
    circuit = task.open_loop(encoders)
    counts = []
    for episode in episodes[:: 1 + len(episodes) // _MEAN_EPISODES]:
        counts.append(len(run_episode(task, circuit, episode, rng).spikes.times))
    return float(np.mean(counts)) / len(encoders) / task.length


def _at_the_mean_rate(task: SpikingProblem, encoders: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the encoders times one factor, with which they fire at the mean rate on the attractor.

    A driven system must keep to that rate both over all its signals and under the spec's own.
    """
    settled = task.settled_episodes
    groups = [settled]
    if task.system.inputs:
        own_drive = settled[0].drive
        groups.append([episode for episode in settled if episode.drive is own_drive])

    for _ in range(_MEAN_ROUNDS):
        mean_rate = max(_mean_rate(task, encoders, group, rng) for group in groups)
        ratio = task.rate / (mean_rate + TINY)
        encoders = encoders * np.clip(ratio, *_RATIOS) ** _POWER
    return encoders


def _below_the_highest_rate(task: SpikingProblem, encoders: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the encoders, with those of neurons that fire too fast in any episode scaled down."""
    neuron = task.neuron
    width = len(encoders)
    for _ in range(_PEAK_ROUNDS):
        circuit = task.open_loop(encoders)
        peaks = np.full(width, task.max_rate)
        for episode in task.episodes:
            spikes = run_episode(task, circuit, episode, rng).spikes
            peaks = np.maximum(peaks, highest_rates(spikes, width, task.length))

        # An encoder gives the current's excess over the threshold.
        allowed_excess = neuron.current_for(task.max_rate) - 1
        peak_excess = neuron.current_for(peaks) - 1
        factors = np.where(peak_excess > 0, allowed_excess / peak_excess, _RATIOS[0])  # else it is at 1 / tau_ref
        encoders = encoders * factors[:, None]
    return encoders


def at_the_rates(task: SpikingProblem, encoders: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the encoders (m, size + inputs + 1), scaled to the mean rate and then to any highest one."""
    encoders = _at_the_mean_rate(task, encoders, rng)
    if np.isfinite(task.max_rate):
        return _below_the_highest_rate(task, encoders, rng)
    return encoders
