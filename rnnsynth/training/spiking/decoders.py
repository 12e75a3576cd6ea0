"""Decoders that are fitted to the spikes themselves.

Over each row of an episode, the spike counts times the decoders should equal the integral of the target. Both sides
pass through a leaky integrator L_T with the time constant T, so that what is minimised is the error that builds up in
the state:

    mean ‖L_T (Σ_j a_j counts_j + c h - ∫ target dt)‖²  +  ridge Σ_j ‖a_j‖²,    with h the length of a row.

T is called the persistence. A short one favours systems that forget their errors, and a long one those that keep them,
as an integrator does. Under Dale's law the balance always has T = τ, since it is soon pulled back.

The normal equations are summed episode by episode, since the rows are too many to hold at once. The spikes' noise keeps
them well conditioned.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from rnnsynth.solvers.flow import Spikes
from rnnsynth.solvers.spiking import Circuit
from rnnsynth.training.robust.dale import balance_weights, signs_for
from rnnsynth.training.spiking.episodes import Episode, low_pass
from rnnsynth.training.spiking.problem import SpikingProblem
from rnnsynth.training.spiking.runs import run_episode

# In squared spikes, below a count's noise.
LIGHT_RIDGE = 0.003  # needs the many rows of several rounds
USUAL_RIDGE = 0.01
FIRM_RIDGE = 0.06  # serves systems that amplify that noise

_LOST = 1.5  # radii from its orbit. A closed loop that strays so far is where the field is of no concern
_STRIDE = 4  # rows between those that are fitted, which the integrator makes nearly alike
_EPISODES_AT_ONCE = 50  # whose rows are held together, between two looks at the clock
_NNLS_ITERATIONS = 30  # for each neuron


def _row_counts(spikes: Spikes, times: np.ndarray, width: int) -> np.ndarray:
    """Return each neuron's number of spikes (K - 1, m) between the times (K,)."""
    rows = np.searchsorted(times[1:-1], spikes.times)
    counts = np.bincount(rows * width + spikes.neurons, minlength=(len(times) - 1) * width)
    return counts.reshape(-1, width)


class EpisodeTable(NamedTuple):
    """What one run through an episode gives a regression."""

    columns: np.ndarray  # (K - 1, m + 1 + size), weighted: each row's counts, its length, and its integrated targets
    points: np.ndarray  # (K, size + inputs), which the neurons saw


def _table(
    task: SpikingProblem, circuit: Circuit, tau: float, episode: Episode, rng: np.random.Generator
) -> EpisodeTable | None:
    """Run one episode, and return its table. None means that it has strayed."""
    spikes, points = run_episode(task, circuit, episode, rng)
    true_points = task.near(episode, rng, offset=0)
    stays_near = np.abs(task.to_unit(points) - task.to_unit(true_points)).max() < _LOST
    if not stays_near:
        return None

    counts = _row_counts(spikes, episode.times, len(circuit.theta))
    targets = task.targets(points, tau)
    mean_targets = (targets[1:] + targets[:-1]) / 2
    integrals = task.step * np.column_stack([np.ones(len(counts)), mean_targets])
    weights = episode.weight * np.sqrt(episode.emphasis[:-1, None])
    return EpisodeTable(columns=weights * np.hstack([counts, integrals]), points=points)


def episode_tables(
    task: SpikingProblem, circuit: Circuit, tau: float, rng: np.random.Generator
) -> Iterator[list[EpisodeTable]]:
    """Run the circuit through all episodes and yield their tables a few at a time, for as long as the clock allows."""
    for first in range(0, len(task.episodes), _EPISODES_AT_ONCE):
        runs = (
            _table(task, circuit, tau, episode, rng) for episode in task.episodes[first : first + _EPISODES_AT_ONCE]
        )
        tables = [table for table in runs if table is not None]
        if not tables:
            continue
        yield tables
        if task.budget.clock.look():
            return


class SpikeRegression:
    """The normal equations of the decoders, for several persistences at once.

    For each, `grams` holds the Gram matrix of the filtered columns: the m counts, the constant, and then the targets.
    """

    def __init__(self, task: SpikingProblem, tau: float, persistences: Sequence[float]) -> None:
        self.task = task
        self.tau = tau
        self.rows = 0  # that have been summed
        self.persistences = persistences

        # Each takes its full shape when the first rows are added.
        self.grams: dict[float, np.ndarray] = {persistence: np.zeros((1, 1)) for persistence in persistences}
        if task.latent:
            self.grams[tau] = np.zeros((1, 1))

    def add(self, tables: Sequence[EpisodeTable]) -> None:
        """Add the rows of those episodes."""
        for persistence in self.grams:
            # An integrator is a low-pass filter times its time constant.
            rows = persistence / self.task.step
            filtered = np.concatenate(
                [rows * low_pass(table.columns, rows)[_STRIDE - 1 :: _STRIDE] for table in tables]
            )
            self.grams[persistence] = self.grams[persistence] + filtered.T @ filtered
            self.task.budget.charge(filtered.size * (filtered.shape[1] + 100.0 * _STRIDE))
        self.rows += len(filtered)

    def _normal_equations(self, persistence: float, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix (m + 1, m + 1) and the right sides (m + 1, size). The constant has no penalty."""
        size = self.task.size
        gram = self.grams[persistence] / self.rows
        width = len(gram) - size - 1
        penalties = np.append(np.full(width, ridge), 0)
        return gram[:-size, :-size] + np.diag(penalties), gram[:-size, -size:]

    def decoders(self, persistence: float, ridge: float) -> np.ndarray:
        """Return the decoders (m + 1, size), with the constant last."""
        normal_matrix, right_sides = self._normal_equations(persistence, ridge)
        n = self.task.system.size
        return self.with_balance(cho_solve(cho_factor(normal_matrix), right_sides[:, :n]))

    def with_balance(self, of_states: np.ndarray) -> np.ndarray:
        """Return the states' decoders (m + 1, n), and under Dale's law those of the balance as a further column."""
        if self.task.excitatory is None:
            return of_states
        normal_matrix, right_sides = self._normal_equations(self.tau, USUAL_RIDGE)
        of_balance = _balance_decoders(normal_matrix, right_sides[:, -1], of_states[:-1], self.task.excitatory)
        return np.column_stack([of_states, of_balance])


def _balance_decoders(
    normal_matrix: np.ndarray, right_side: np.ndarray, of_states: np.ndarray, excitatory: float
) -> np.ndarray:
    """Return the balance's decoders and its constant (m + 1,), by least squares under Dale's law.

    Decoder j is sign_j (‖a_j‖ + slack_j) with slack_j ≥ 0, where a_j is row j of the decoders `of_states` (m, n).
    """
    signs = signs_for(len(of_states), excitatory)
    least = balance_weights(of_states)

    # The constant is free, so it is eliminated. What is left is ‖root d - wanted‖² for the decoders d.
    constant_row = normal_matrix[-1, :-1]
    shares = constant_row / normal_matrix[-1, -1]
    root = cholesky(normal_matrix[:-1, :-1] - np.outer(shares, constant_row))
    wanted = solve_triangular(root, right_side[:-1] - shares * right_side[-1], trans="T")

    slack, _ = nnls(root * signs, wanted - root @ (signs * least), maxiter=_NNLS_ITERATIONS * len(signs))
    decoders = signs * (least + slack)
    constant = right_side[-1] / normal_matrix[-1, -1] - shares @ decoders
    return np.append(decoders, constant)
