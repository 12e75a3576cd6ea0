"""The neurons' encoders, trained on a smooth model of their spikes.

Spike counts have no gradient. The model is the steady rate r(J), softened at the threshold, and silent until the
lagging membrane has reached it. With the decoders a projected out, L-BFGS minimises the squared error that builds up
over a time T, for which an error persists:

    E  =  T² mean ‖Σ_j a_j r_j + c - target‖²  +  T² δ² mean ‖Σ_j a_j r_j²‖²  +  Σ_j ν_j ‖a_j‖²

The second term is what an error δ in every interval between spikes does, as in a simulator that keeps spikes on its
grid. The third is the spikes' own noise: a neuron's count is off by a fraction of a spike while it is active. A
membrane noise of size σ adds σ² T / tau_m to ν for that time. The objective is log E, plus penalties on the mean rate's
distance from its aim, and on currents above that of `max_rate`.

A name `by_x` stands for the gradient of the objective by x.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from rnnsynth.neurons import Neuron
from rnnsynth.training.spiking.episodes import low_pass
from rnnsynth.training.spiking.problem import SpikingProblem

MOST_TRAINED = 200  # neurons. More are near copies of these, whose noise averages out
_SCATTER = 0.04  # of a copy's encoder, relative to its size
_POINTS = 2500  # of the episodes, on which the encoders are placed and trained. A step's cost is in proportion
_CORRECTIONS = 40  # that L-BFGS remembers. They cost little beside a step, and chaotic systems gain a tenth

# The random encoders from which the training starts.
_STRIDE = 4  # their points are drawn from every so many rows
_THRESHOLDS = (0.25, 0.95)  # as quantiles of what a neuron sees
_PEAKS = (2.5, 5.0)  # times the mean rate
_PEAK_RANK = _POINTS // 100  # a neuron fires at its peak rate or more on this many points
_SHORTEST_INTERVAL = 1.5  # between spikes at the peak rate, in dead times
_LEAST_SPAN = 1e-9  # from the threshold to the peak, which keeps the gain finite

# The model.
_SOFTNESS = 0.2  # of the threshold, in units of the current. A sharper one gives a rugged objective
_DEEPEST = -12  # times the softness: a current further below the threshold counts as this one
_TIMING_ERROR = 1.5  # δ in steps of the simulator. With less, a few neurons fire very fast
# ν = _NOISE (share of the time active + _SWITCHING), in squared spikes.
_NOISE = 0.05
_SWITCHING = 0.3
_RATE_WEIGHT = 30  # on the squared relative excess of the mean rate, which then ends within 2% of its aim
_PEAK_WEIGHT = 300  # on the mean squared relative excess of a current, which few points then have


def random_encoders(task: SpikingProblem, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return encoders (count, size + inputs + 1) with random directions, thresholds and peak rates."""
    points = np.concatenate([task.near(episode, rng)[::_STRIDE] for episode in task.episodes])
    x = task.to_unit(points)[:, :-1]
    directions = rng.standard_normal((count, x.shape[1])) * task.trained_entries[:-1]

    seen = np.sort(x[rng.integers(len(x), size=_POINTS)] @ directions.T, axis=0)  # (points, count)
    ranks = (rng.uniform(*_THRESHOLDS, count) * _POINTS).astype(int)
    thresholds = seen[ranks, np.arange(count)]

    wanted_peaks = task.rate * rng.uniform(*_PEAKS, count)
    wanted_peaks = np.minimum(wanted_peaks, task.max_rate)
    peaks = 1 / np.maximum(1 / wanted_peaks, _SHORTEST_INTERVAL * task.neuron.tau_ref)
    gains = (task.neuron.current_for(peaks) - 1) / (seen[-_PEAK_RANK] - thresholds + _LEAST_SPAN)
    return np.column_stack([directions, -thresholds]) * gains[:, None]


def with_copies(encoders: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the encoders and slightly changed copies of them, `count` in all. An entry that is 0 stays so."""
    copies = encoders[np.arange(len(encoders), count) % len(encoders)]
    changes = _SCATTER * np.linalg.norm(copies, axis=1, keepdims=True) * rng.standard_normal(copies.shape)
    return np.vstack([encoders, np.where(copies != 0, copies + changes, copies)])


class _SteadyRates(NamedTuple):
    """The neurons under constant currents J. Each array is (N, m)."""

    rates: np.ndarray
    derivatives: np.ndarray  # of the rates by J
    above_threshold: np.ndarray  # how far the threshold is passed, from 0 to 1


@dataclass(frozen=True)
class SmoothModel:
    """The objective, on N points. Its large arrays are float32, which halves its time."""

    x: np.ndarray  # (N, d), in unit coordinates with a last 1
    lagged: np.ndarray  # (N, d): the same through the membrane's filter
    targets: np.ndarray  # (N, n)
    weights: np.ndarray  # (N, 1), with T in them
    rate_shares: np.ndarray  # (N,): each point's share of the mean rate
    neuron: Neuron
    rate: float  # the mean that is aimed at
    count_noise: float = _NOISE  # in squared spikes, of a neuron that is always active
    most_excess: float = np.inf  # of any current over the threshold

    @staticmethod
    def of(task: SpikingProblem, tau: float, persistence: float, rng: np.random.Generator) -> "SmoothModel":
        """Return the model on points that are drawn from the episodes. `persistence` is T."""
        paths = [task.near(episode, rng) for episode in task.episodes]
        membrane_rows = task.neuron.tau_m / task.step
        lagged_paths = [low_pass(path, membrane_rows, start=path[:1]) for path in paths]

        rows_per_episode = len(paths[0])
        emphasis = np.concatenate([episode.emphasis for episode in task.episodes])
        rows = rng.choice(len(emphasis), _POINTS, p=emphasis / emphasis.sum())
        points = np.concatenate(paths)[rows]
        lagged_points = np.concatenate(lagged_paths)[rows]
        weights = np.array([episode.weight for episode in task.episodes])[rows // rows_per_episode]
        is_settled = weights == weights.max()
        targets = task.state_weights * task.targets(points, tau)[:, : task.system.size]

        neuron = task.neuron
        most_excess = np.inf
        if np.isfinite(task.max_rate):
            most_excess = float(neuron.current_for(task.max_rate)) - 1
        return SmoothModel(
            x=task.to_unit(points)[:, task.trained_entries].astype(np.float32),
            lagged=task.to_unit(lagged_points)[:, task.trained_entries].astype(np.float32),
            targets=targets.astype(np.float32),
            weights=(weights[:, None] * persistence / np.sqrt(_POINTS)).astype(np.float32),
            rate_shares=(is_settled / is_settled.sum()).astype(np.float32),
            neuron=neuron,
            rate=task.rate,
            count_noise=float(_NOISE + neuron.membrane_noise**2 * persistence / neuron.tau_m),
            most_excess=most_excess,
        )

    def _steady(self, encoders: np.ndarray) -> _SteadyRates:
        """Return the rates 1 / (tau_ref + tau_m log(1 + 1/e)), where the excess current e is the softplus of J - 1."""
        z = (self.x @ encoders.T / _SOFTNESS).clip(_DEEPEST)

        # The softplus of z and its derivative, the logistic function, in forms that cannot overflow.
        decayed = np.exp(-np.abs(z))
        excess = _SOFTNESS * (np.maximum(z, 0) + np.log1p(decayed))
        above_threshold = np.where(z > 0, 1, decayed) / (1 + decayed)

        rates = 1 / (self.neuron.tau_ref + self.neuron.tau_m * np.log1p(1 / excess))
        derivatives = rates**2 * self.neuron.tau_m / (excess * (excess + 1)) * above_threshold
        return _SteadyRates(rates=rates, derivatives=derivatives, above_threshold=above_threshold)

    def __call__(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the objective and its gradient, for the encoders (m, d) as one vector."""
        encoders = flat.reshape(-1, self.x.shape[1]).astype(np.float32)
        weights = self.weights
        shares = (weights**2 / (weights**2).sum()).ravel()  # of the points, in a weighted mean

        # A neuron is active if both its current and its lagging membrane are above the threshold.
        steady = self._steady(encoders)
        charged = 0.5 + 0.5 * np.tanh(self.lagged @ encoders.T / (4 * _SOFTNESS))
        active = steady.above_threshold * charged
        rates = steady.rates * active

        # The decoders that minimise E. Taking away the means takes the place of the constant c.
        design = ((rates - shares @ rates) * weights).astype(float)
        targets = (self.targets - shares @ self.targets) * weights
        delta = _TIMING_ERROR * self.neuron.step
        rate_shifts = delta * rates**2 * weights
        noise = self.count_noise * (shares @ active) + _NOISE * _SWITCHING  # ν
        gram = design.T @ design + rate_shifts.T @ rate_shifts + np.diag(noise)
        decoders = np.linalg.solve(gram, design.T @ targets)

        misfit = design @ decoders - targets
        output_shifts = rate_shifts @ decoders
        decoder_squares = (decoders**2).sum(axis=1)
        error = (misfit**2).sum() + (output_shifts**2).sum() + noise @ decoder_squares
        rate_excess = (self.rate_shares @ rates).mean() / self.rate - 1
        objective = float(np.log(error) + _RATE_WEIGHT * rate_excess**2)

        # The chain rule. The decoders are at their minimum, so their own change adds nothing to it.
        through_decoders = (2 / error * decoders.T).astype(np.float32)
        from_misfit = (misfit * weights).astype(np.float32) @ through_decoders
        from_shifts = (2 * delta * output_shifts * weights).astype(np.float32) @ through_decoders
        by_mean_rate = np.float32(2 * _RATE_WEIGHT * rate_excess / self.rate / len(encoders))
        by_rates = from_misfit + rates * from_shifts
        by_rates += by_mean_rate * self.rate_shares[:, None]

        by_active_share = (self.count_noise * decoder_squares / error).astype(np.float32)
        by_active = by_rates * steady.rates + shares[:, None] * by_active_share
        by_log_active = by_active * active
        by_current = by_rates * active * steady.derivatives + by_log_active * (1 - steady.above_threshold) / _SOFTNESS
        by_lagged_current = by_log_active * (1 - charged) / (2 * _SOFTNESS)
        gradient = by_current.T @ self.x + by_lagged_current.T @ self.lagged

        if np.isfinite(self.most_excess):
            penalty, by_encoders = self._peak_penalty(encoders)
            objective += penalty
            gradient += by_encoders
        return objective, gradient.ravel().astype(float)

    def _peak_penalty(self, encoders: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the penalty on currents that would make a neuron fire above `max_rate`, and its gradient (m, d)."""
        overshoot = np.maximum(self.x @ encoders.T / self.most_excess - 1, 0)  # (N, m)
        penalty = _PEAK_WEIGHT * float(np.mean(overshoot**2))
        by_current = 2 * _PEAK_WEIGHT / overshoot.size / self.most_excess * overshoot
        return penalty, by_current.T @ self.x


def trained_encoders(
    task: SpikingProblem, start: np.ndarray, tau: float, persistence: float, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the encoders after that many steps of L-BFGS from `start`. `persistence` is T."""
    model = SmoothModel.of(task, tau, persistence, rng)
    width = len(start)

    def charge_and_look_at_the_clock(_: np.ndarray) -> None:
        task.budget.charge(_POINTS * width * (700 + 4 * width))
        if task.budget.clock.look():
            raise StopIteration

    result = minimize(
        model,
        start[:, task.trained_entries].ravel(),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": steps, "maxfun": steps, "maxcor": _CORRECTIONS},
        callback=charge_and_look_at_the_clock,
    )
    encoders = np.zeros_like(start)
    encoders[:, task.trained_entries] = result.x.reshape(width, -1)
    return encoders
