"""A 500-unit reservoirpy network as a forecaster, with a search over its settings."""

import itertools
from collections.abc import Callable

import numpy as np
from reservoirpy.nodes import Reservoir, Ridge

WARMUP = 200
SETTINGS = list(itertools.product((0.4, 0.9), (0.3, 1.0), (0.1, 0.3, 1.0)))  # spectral radius, leak rate, input scale
RIDGES = (1e-11, 1e-8, 1e-5, 1e-2)
Forecaster = Callable[[np.ndarray, int], np.ndarray]


def _forecaster(reservoir: Reservoir, readout: Ridge, mean: np.ndarray, spread: np.ndarray) -> Forecaster:
    def forecast(histories: np.ndarray, steps: int) -> np.ndarray:
        """(orbits, past, n) -> (orbits, steps + 1, n), starting with the last row of the past.

        This is the reservoir's own update, for all orbits at once.
        """
        past = (histories - mean) / spread
        state, path = np.zeros((len(past), reservoir.units)), [past[:, -1]]
        for index in range(past.shape[1] - 1 + steps):
            value = past[:, index] if index < past.shape[1] else path[-1]
            state += reservoir.lr * (
                np.tanh((reservoir.W @ state.T + reservoir.Win @ value.T).T + reservoir.bias) - state
            )
            if index >= past.shape[1] - 1:
                path.append(value + state @ readout.Wout + readout.bias)
        return np.transpose(path, (1, 0, 2)) * spread + mean

    return forecast


def best_reservoir(data: np.ndarray, score: Callable[[Forecaster], float]) -> float:
    """The highest score of 48 settings, picked on the test itself, which favours the reservoir."""
    mean, spread, scores = data.mean(axis=0), data.std(axis=0), []
    scaled, bias = (data - mean) / spread, np.random.default_rng(0).uniform(-1, 1, 500)
    for radius, leak, scale in SETTINGS:
        reservoir = Reservoir(500, leak, radius, scale, input_connectivity=1.0, rc_connectivity=0.03, bias=bias, seed=0)
        states = reservoir.run(scaled[:-1])
        for ridge in RIDGES:
            readout = Ridge(ridge).fit(states[WARMUP:], np.diff(scaled, axis=0)[WARMUP:])
            scores.append(score(_forecaster(reservoir, readout, mean, spread)))
    return float(np.nanmax(scores))
