"""One run of the neurons through an episode, in the open loop or in the closed one."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rnnsynth.solvers.flow import Spikes
from rnnsynth.solvers.spiking import Circuit, SpikingState
from rnnsynth.training.spiking.episodes import Episode
from rnnsynth.training.spiking.problem import SpikingProblem

_OPEN_STEPS = 20  # in a membrane's time constant. An open loop has no feedback that a long step would delay
_OPERATIONS = 60  # of one neuron in one step


class EpisodeRun(NamedTuple):
    spikes: Spikes
    points: np.ndarray  # (K, size + inputs): what the neurons saw at the episode's rows


def trial_with_jitter(circuit: Circuit, start: np.ndarray, rng: np.random.Generator) -> SpikingState:
    """Return a run whose dead time is off by about half a step, as in simulators that keep spikes on their grid."""
    trial = SpikingState(circuit, start, rng)
    trial.tau_ref += circuit.neuron.step / 2 * rng.standard_normal()
    return trial


def _interpolated(times: np.ndarray, points: np.ndarray, asked: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(asked, times, column) for column in points.T])


def run_episode(task: SpikingProblem, circuit: Circuit, episode: Episode, rng: np.random.Generator) -> EpisodeRun:
    """Run the neurons. In an open loop they see points near the true orbit, and in a closed one their own outputs."""
    points = task.near(episode, rng)
    times = episode.times
    outputs = len(circuit.c)
    trial = trial_with_jitter(circuit, points[0, :outputs], rng)
    if outputs:
        step = circuit.neuron.step
        states, spikes = trial.run(times, episode.drive)
        points[:, : task.size] = states
    else:
        step = circuit.neuron.tau_m / _OPEN_STEPS
        _, spikes = trial.run(times, partial(_interpolated, times, points), step)
    task.budget.charge(_OPERATIONS * len(circuit.theta) * task.length / step)
    return EpisodeRun(spikes=spikes, points=points)
