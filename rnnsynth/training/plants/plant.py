"""A plant in unit coordinates: a linear model with a layer of units on top."""

from typing import NamedTuple

import numpy as np

from rnnsynth.activations import Activation


class Plant(NamedTuple):
    """x' = L z + W σ(V z), with z = (x, u, 1). The first states are the measured ones, and the rest are hidden."""

    L: np.ndarray  # (n, d)
    V_transposed: np.ndarray  # (d, m)
    W: np.ndarray  # (n, m)

    @staticmethod
    def linear(L: np.ndarray) -> "Plant":
        return Plant(L, np.empty((L.shape[1], 0)), np.empty((len(L), 0)))

    @property
    def size(self) -> int:
        return len(self.L)

    @property
    def width(self) -> int:
        return self.W.shape[1]

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([each.ravel() for each in self])

    def moved(self, change: np.ndarray) -> "Plant":
        parts = np.split(change, np.cumsum([each.size for each in self[:-1]]))
        return Plant(*(each + part.reshape(each.shape) for each, part in zip(self, parts)))


def widened(
    plant: Plant, points: np.ndarray, count: int, gain: float, activation: Activation, rng: np.random.Generator
) -> Plant:
    """With more units, which are silent at first. Each bends at one of the (N, d - 1) points, in a random direction."""
    spread = points.std(axis=0)
    directions = rng.standard_normal((count, points.shape[1])) / np.where(spread > 1e-9, spread, np.inf)
    directions *= gain / activation.gain / ((points @ directions.T).std(axis=0)[:, None] + 1e-9)
    biases = -(directions * points[rng.integers(len(points), size=count)]).sum(axis=1)
    units = np.hstack([plant.V_transposed, np.vstack([directions.T, biases])])
    return Plant(plant.L, units, np.pad(plant.W, ((0, 0), (0, count))))
