"""Decoders that are fitted to the spikes themselves.

Over each row of an episode, the spike counts times the decoders should equal the integral of the target. Both sides
pass through a leaky integrator with the memory T, so that what is minimised is the error that builds up in the state. A
short T favours systems that forget their errors, and a long one those that keep them, as a memory does.

The normal equations are summed episode by episode, since the rows would not fit in memory.
The spikes' noise keeps them well conditioned.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from rnnsynth.solvers.spiking import Circuit, SpikingState
from rnnsynth.training.robust.dale import balance_encoders, signs_for
from rnnsynth.training.spiking.episodes import Episode, low_pass
from rnnsynth.training.spiking.problem import OFFSET, SpikingProblem

_OPEN_STEPS = 20  # in a membrane's time constant. An open loop has no feedback that a long step would delay
_STRIDE = 4  # rows between those that are fitted, which the integrator makes nearly alike
_AT_ONCE = 50  # episodes
RIDGES = (0.01, 0.06)  # in squared spikes, below a count's noise. The second serves systems that amplify that noise
_LOST = 1.5  # radii from its orbit. A closed loop that strays so far is where the field is of no concern
_OPERATIONS = 60  # of one neuron in one step


def trial_with_jitter(circuit: Circuit, start: np.ndarray, rng: np.random.Generator) -> SpikingState:
    """Its dead time is off by about half a step, as in simulators that keep spikes on their grid."""
    trial = SpikingState(circuit, start, rng)
    trial.tau_ref += circuit.neuron.step / 2 * rng.standard_normal()
    return trial


def _between(times: np.ndarray, points: np.ndarray, asked: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(asked, times, column) for column in points.T])


def spike_counts(
    task: SpikingProblem, circuit: Circuit, episode: Episode, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The counts (K - 1, m) between the rows, and the points (K, size + inputs) that the neurons saw."""
    points, times, m = task.near(episode, OFFSET, rng), episode.times, len(circuit.theta)
    trial, step = trial_with_jitter(circuit, points[0, : len(circuit.c)], rng), circuit.neuron.step
    if len(circuit.c):
        points[:, : task.size], spikes = trial.run(times, episode.drive)
    else:
        spikes = trial.run(times, partial(_between, times, points), step := circuit.neuron.tau_m / _OPEN_STEPS)[1]
    task.budget.charge(_OPERATIONS * m * task.length / step)
    rows = np.searchsorted(times[1:-1], spikes.times)
    return np.bincount(rows * m + spikes.neurons, minlength=(len(times) - 1) * m).reshape(-1, m), points


class Regression:
    """For each memory, the Gram matrix of the filtered counts, a constant and the targets."""

    def __init__(self, task: SpikingProblem, tau: float, memories: Sequence[float]) -> None:
        self.task, self.tau, self.rows = task, tau, 0
        self.grams: dict[float, np.ndarray] = {memory: np.zeros((1, 1)) for memory in memories}

    def _tables(self, circuit: Circuit, episodes: Sequence[Episode], rng: np.random.Generator) -> Iterator[np.ndarray]:
        task = self.task
        for episode in episodes:
            counts, points = spike_counts(task, circuit, episode, rng)
            if np.abs(task.to_unit(points) - task.to_unit(task.near(episode, 0, rng))).max() < _LOST:
                targets = task.targets(points, self.tau)
                integrals = task.step * np.column_stack([np.ones(len(counts)), (targets[1:] + targets[:-1]) / 2])
                yield episode.weight * np.hstack([counts, integrals])

    def add(self, circuit: Circuit, episodes: Sequence[Episode], rng: np.random.Generator) -> None:
        for first in range(0, len(episodes), _AT_ONCE):
            if not (tables := list(self._tables(circuit, episodes[first : first + _AT_ONCE], rng))):
                continue
            for memory in self.grams:
                rows = memory / self.task.step
                filtered = np.concatenate([rows * low_pass(table, rows)[_STRIDE - 1 :: _STRIDE] for table in tables])
                self.grams[memory] = self.grams[memory] + filtered.T @ filtered
                self.task.budget.charge(filtered.size * (filtered.shape[1] + 100.0 * _STRIDE))
            self.rows += len(filtered)
            if self.task.budget.clock.look():
                return

    def decoders(self, memory: float, ridge: float) -> np.ndarray:
        """(m + 1, size), with the constant last."""
        gram, size = self.grams[memory] / self.rows, self.task.size
        own, mixed = gram[:-size, :-size], gram[:-size, -size:]
        own = own + np.diag(np.append(np.full(len(own) - 1, ridge), 0))
        found = cho_solve(cho_factor(own), mixed)
        if self.task.excitatory is not None:
            found[:, -1] = _balance(own, mixed[:, -1], found[:-1, :-1], self.task.excitatory)
        return found


def _balance(gram: np.ndarray, mixed: np.ndarray, decoders: np.ndarray, excitatory: float) -> np.ndarray:
    """The balance's decoders sign_j (‖a_j‖ + slack_j) and its constant, by least squares with slack_j ≥ 0."""
    signs, least = signs_for(len(decoders), excitatory), balance_encoders(decoders)
    shares = gram[-1, :-1] / gram[-1, -1]  # by which the free constant is eliminated
    root = cholesky(gram[:-1, :-1] - np.outer(shares, gram[-1, :-1]))
    wanted = solve_triangular(root, mixed[:-1] - shares * mixed[-1], trans="T")
    found = signs * (least + nnls(root * signs, wanted - root @ (signs * least), maxiter=30 * len(signs))[0])
    return np.append(found, mixed[-1] / gram[-1, -1] - shares @ found)
