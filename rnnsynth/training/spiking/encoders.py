"""The neurons' encoders, trained on a smooth model of their spikes.

Spike counts have no gradient. The model is the steady rate r(J), softened at the threshold, and silent until the
lagging membrane has reached it. With the decoders a projected out, L-BFGS minimises the squared error that builds up in
a time T:

    T² mean ‖Σ_j a_j r_j + c - target‖²  +  T² δ² mean ‖Σ_j a_j r_j²‖²  +  Σ_j ν_j ‖a_j‖²

The second term is what an error δ in every interval between spikes does, as in a simulator that keeps spikes on its
grid. The third is the spikes' own noise: a neuron's count is off by a fraction of a spike while it is active.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from rnnsynth.neurons import Neuron
from rnnsynth.training.spiking.episodes import low_pass
from rnnsynth.training.spiking.problem import OFFSET, SpikingProblem

MOST_TRAINED = 200  # neurons. More are near copies of these, whose noise averages out
_POINTS = 2500
_THRESHOLDS = (0.25, 0.95)  # at first, as quantiles of what a neuron sees
_PEAKS = (2.5, 5.0)  # at first, times the mean rate
_SOFTNESS = 0.2  # of the threshold, in units of the current. A sharper one gives a rugged objective
_GRID = 1.5  # δ in steps of the simulator. With less, a few neurons fire very fast
_NOISE, _SWITCHING = 0.05, 0.3  # ν = _NOISE (share of the time active + _SWITCHING), in squared spikes
_RATE_WEIGHT = 30  # on the squared relative excess of the mean rate, which then ends within 2% of its aim
_SCATTER = 0.04  # of a copy's encoder, relative to its size


def random_encoders(task: SpikingProblem, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, size + inputs + 1)."""
    x = task.to_unit(np.concatenate([task.near(each, OFFSET, rng)[::4] for each in task.episodes]))[:, :-1]
    directions = rng.standard_normal((count, x.shape[1])) * task.trained_entries[:-1]
    seen = np.sort(x[rng.integers(len(x), size=_POINTS)] @ directions.T, axis=0)
    thresholds = seen[(rng.uniform(*_THRESHOLDS, count) * _POINTS).astype(int), np.arange(count)]
    peaks = 1 / np.maximum(1 / (task.rate * rng.uniform(*_PEAKS, count)), 1.5 * task.neuron.tau_ref)
    gains = (task.neuron.current_for(peaks) - 1) / (seen[-_POINTS // 100] - thresholds + 1e-9)
    return np.column_stack([directions, -thresholds]) * gains[:, None]


def copied(encoders: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to that many."""
    copies = encoders[np.arange(len(encoders), count) % len(encoders)]
    moves = _SCATTER * np.linalg.norm(copies, axis=1, keepdims=True) * rng.standard_normal(copies.shape)
    return np.vstack([encoders, copies + moves * (copies != 0)])


@dataclass(frozen=True)
class SmoothModel:
    """The objective, on N points. Its large arrays are float32, which halves its time."""

    x: np.ndarray  # (N, d), in unit coordinates with a last 1
    lagged: np.ndarray  # (N, d): the same through the membrane's filter
    targets: np.ndarray  # (N, n)
    weights: np.ndarray  # (N, 1), with T in them
    counted: np.ndarray  # (N,): each point's share of the mean rate
    neuron: Neuron
    rate: float

    @staticmethod
    def of(task: SpikingProblem, tau: float, memory: float, rng: np.random.Generator) -> "SmoothModel":
        paths = [task.near(each, OFFSET, rng) for each in task.episodes]
        lagged = [low_pass(path, task.neuron.tau_m / task.step, path[:1]) for path in paths]
        rows = rng.integers(len(paths) * len(paths[0]), size=_POINTS)
        weights = np.array([each.weight for each in task.episodes])[rows // len(paths[0])]
        points, settled = np.concatenate(paths)[rows], weights == weights.max()
        arrays = (
            task.to_unit(points)[:, task.trained_entries],
            task.to_unit(np.concatenate(lagged)[rows])[:, task.trained_entries],
            task.targets(points, tau)[:, : task.system.size],
            weights[:, None] * memory / np.sqrt(_POINTS),
            settled / settled.sum(),
        )
        x, lagging, targets, scaled, counted = (each.astype(np.float32) for each in arrays)
        return SmoothModel(x, lagging, targets, scaled, counted, task.neuron, task.rate)

    def _steady(self, encoders: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The steady rate at the softplus of J - 1, its slope by J, and how far the threshold is passed (0 to 1)."""
        z = (self.x @ encoders.T / _SOFTNESS).clip(-12)
        small = np.exp(-np.abs(z))
        over, passed = _SOFTNESS * (np.maximum(z, 0) + np.log1p(small)), np.where(z > 0, 1, small) / (1 + small)
        rates = 1 / (self.neuron.tau_ref + self.neuron.tau_m * np.log1p(1 / over))
        return rates, rates**2 * self.neuron.tau_m / (over * (over + 1)) * passed, passed

    def __call__(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        """The logarithm of the squared error plus the penalty on the rate, and its gradient."""
        encoders, w = flat.reshape(-1, self.x.shape[1]).astype(np.float32), self.weights
        steady, slopes, passed = self._steady(encoders)
        charged = 0.5 + 0.5 * np.tanh(self.lagged @ encoders.T / (4 * _SOFTNESS))
        active, shares, delta = passed * charged, (w**2 / (w**2).sum()).ravel(), _GRID * self.neuron.step
        rates, noise = steady * active, _NOISE * (shares @ active + _SWITCHING)

        design, targets = ((each - shares @ each) * w for each in (rates, self.targets))
        design, shifts = design.astype(float), delta * rates**2 * w
        decoders = np.linalg.solve(design.T @ design + shifts.T @ shifts + np.diag(noise), design.T @ targets)
        misfit, shifted, sizes = design @ decoders - targets, shifts @ decoders, (decoders**2).sum(axis=1)
        error = (misfit**2).sum() + (shifted**2).sum() + noise @ sizes
        excess = (self.counted @ rates).mean() / self.rate - 1

        back = (2 / error * decoders.T).astype(np.float32)
        by_rates = (misfit * w).astype(np.float32) @ back + rates * (
            (2 * delta * shifted * w).astype(np.float32) @ back
        )
        by_rates += np.float32(2 * _RATE_WEIGHT * excess / self.rate / len(encoders)) * self.counted[:, None]
        by_active = by_rates * steady + shares[:, None] * (_NOISE * sizes / error).astype(np.float32)
        by_current = by_rates * active * slopes + by_active * active * (1 - passed) / _SOFTNESS
        by_lagged = by_active * active * (1 - charged) / (2 * _SOFTNESS)
        gradient = by_current.T @ self.x + by_lagged.T @ self.lagged
        return float(np.log(error) + _RATE_WEIGHT * excess**2), gradient.ravel().astype(float)


def trained_encoders(
    task: SpikingProblem, start: np.ndarray, tau: float, memory: float, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """`memory` is T."""
    model, found = SmoothModel.of(task, tau, memory, rng), np.zeros_like(start)

    def look_at_the_clock(_: np.ndarray) -> None:
        task.budget.charge(_POINTS * len(start) * (700 + 4 * len(start)))
        if task.budget.clock.look():
            raise StopIteration

    options = {"maxiter": steps, "maxfun": steps}
    flat = minimize(
        model,
        start[:, task.trained_entries].ravel(),
        jac=True,
        method="L-BFGS-B",
        options=options,
        callback=look_at_the_clock,
    ).x
    found[:, task.trained_entries] = flat.reshape(len(start), -1)
    return found
