"""Decoders that minimise the error of the orbit, as the system's own dynamics carry it along.

`decoders.py` lets every error fade alike. In truth an error across a cycle dies away, one along it stays, and one at a
saddle grows. With the defect r of the decoders over row k, and the system's Jacobian J at the network's own state, the
orbit's error is to first order

    e_(k+1) = exp((J - 1/T) h) e_k + r_k,        r_k = Σ_j a_j counts_jk + c h - ∫ target dt.

The leak 1/T keeps a few unstable episodes from deciding the fit. e is linear in the decoders, so minimising
mean ‖e‖² + ridge Σ_j ‖a_j‖² is one least-squares problem. It couples the states, and so has n (m + 1) unknowns.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from rnnsynth.training.spiking.decoders import EpisodeTable
from rnnsynth.training.spiking.problem import SpikingProblem

MOST_UNKNOWNS = 1000  # the cost grows with their square, and a wide network gains little
_STRIDE = 8  # rows between those that are fitted
_SERIES_TERMS = 4  # of exp(J h). A row is a twentieth of the synapse or so, and the system is hardly faster
_LONGEST_STEP = 1.0  # of ‖J h‖. A steeper Jacobian is scaled down to it, where the series still decays or grows alike


class OrbitRegression:
    """The normal equations. The unknowns are the first state's m decoders and its constant, then the second's, ..."""

    def __init__(self, task: SpikingProblem, width: int, persistence: float) -> None:
        self.task = task
        self.width = width
        self.persistence = persistence  # T
        self.rows = 0
        unknowns = task.system.size * (width + 1)
        self.gram = np.zeros((unknowns + 1, unknowns + 1))  # the last row and column are those of the target

    def _propagators(self, points: np.ndarray) -> np.ndarray:
        """Return exp((J - 1/T) h) (K - 1, n, n) in unit coordinates, for the rows between the points."""
        task = self.task
        n = task.system.size
        scale = task.units.scale[:n]
        middles = task.without_balance(points[1:] + points[:-1]) / 2
        jacobians = np.nan_to_num(task.system.jacobian(middles), posinf=0, neginf=0)
        exponents = task.step * jacobians * scale / scale[:, None]
        exponents /= np.maximum(np.linalg.norm(exponents, axis=(1, 2), keepdims=True) / _LONGEST_STEP, 1)

        series = np.eye(n)
        for order in range(_SERIES_TERMS, 0, -1):
            series = np.eye(n) + exponents @ series / order
        return np.exp(-task.step / self.persistence) * series

    def add(self, tables: Sequence[EpisodeTable]) -> None:
        """Add the rows of those episodes."""
        n = self.task.system.size
        block = self.width + 1
        columns = np.array([table.columns for table in tables])  # (N, K - 1, m + 1 + size)
        propagators = np.array([self._propagators(table.points) for table in tables])

        # The derivatives of e by the unknowns, and in the last column what the targets have added up to.
        errors = np.zeros((len(tables), n, len(self.gram)))
        fitted_rows = []
        for k in range(columns.shape[1]):
            errors = propagators[:, k] @ errors
            for state in range(n):
                errors[:, state, state * block : (state + 1) * block] += columns[:, k, :block]
            errors[:, :, -1] += columns[:, k, block : block + n]
            if (k + 1) % _STRIDE == 0:
                fitted_rows.append(np.concatenate(errors))

        design = np.concatenate(fitted_rows)
        self.gram += design.T @ design
        self.rows += len(design) // n
        self.task.budget.charge(design.size * (len(self.gram) + 100.0 * _STRIDE))

    def decoders(self, ridge: float) -> np.ndarray:
        """Return the states' decoders (m + 1, n), with the constant last. The constant has no penalty."""
        n = self.task.system.size
        gram = self.gram / self.rows
        penalties = np.tile(np.append(np.full(self.width, ridge), 0), n)
        unknowns = cho_solve(cho_factor(gram[:-1, :-1] + np.diag(penalties)), gram[:-1, -1])
        return unknowns.reshape(n, -1).T
