"""The random numbers that kick the membranes of spiking neurons.

A kick depends only on the trial's key, the time at which its step ends, and the neuron. So a trial has the same noise
whatever trials run beside it, and one that is stopped and continued never meets the same noise twice.

A potential adds up hundreds of kicks within its time constant, so they need only have the right mean and variance.
"""

import numpy as np

from rnnsynth.compiled.arguments import (
    FOUR_PARTS_DEVIATION,
    FOUR_PARTS_MEAN,
    SPLITMIX_FACTORS,
    SPLITMIX_SHIFTS,
    SPLITMIX_STRIDE,
)
from rnnsynth.neurons import Neuron

_MEAN_OVERSHOOT = 0.5826  # -ζ(1/2) / √(2π): by how many kicks a random walk passes a level that it crosses


def _splitmix(states: np.ndarray) -> np.ndarray:
    """Return the output of SplitMix64 for each of the states. Both are arrays of uint64."""
    bits = (states ^ (states >> SPLITMIX_SHIFTS[0])) * SPLITMIX_FACTORS[0]
    bits = (bits ^ (bits >> SPLITMIX_SHIFTS[1])) * SPLITMIX_FACTORS[1]
    return bits ^ (bits >> SPLITMIX_SHIFTS[2])


def step_seeds(key: int, ends: np.ndarray) -> np.ndarray:
    """Return a seed (K,) for each of a trial's steps, which end at those times (K,)."""
    time_bits = np.ascontiguousarray(ends, float).view(np.uint64)
    return _splitmix(_splitmix(time_bits) + np.uint64(key)).view(np.int64)


def nearly_normal(seed: np.int64, count: int) -> np.ndarray:
    """Return that many numbers with the mean 0 and the variance 1, each the sum of four uniform ones."""
    states = seed.view(np.uint64) + np.arange(1, count + 1, dtype=np.uint64) * SPLITMIX_STRIDE
    parts = _splitmix(states).view(np.uint16).reshape(count, 4)
    return (parts.sum(axis=1) - FOUR_PARTS_MEAN) / FOUR_PARTS_DEVIATION


def lowered_threshold(neuron: Neuron, mean_step: float) -> float:
    """Return the threshold at which steps of that length fire as often as the continuous path does at 1."""
    kick = neuron.membrane_noise * np.sqrt(2 * mean_step / neuron.tau_m)
    return float(1 - _MEAN_OVERSHOOT * kick)
