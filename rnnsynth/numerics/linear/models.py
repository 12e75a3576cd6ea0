"""Linear state-space models from row to row and in continuous time, and their runs."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

START_SPREAD = 3.0  # by which a state of size 1 may differ from 0, before a warm-up says more
_LEAST_NOISE = 1e-14  # a variance. It only keeps a record without noise from dividing by zero
_LOST = 1e30  # the size at which a diverging state is cut off, so that its square is still a number


@dataclass(frozen=True)
class DiscreteModel:
    """A model in innovations form (Ljung 1999, section 4.3), with v = (u, 1):

        x⁺ = A x + B v + K e,        y = C x + D v + e

    The innovation e is the part of y that the rows before do not predict. A free run has e = 0.
    """

    A: np.ndarray  # (n, n)
    B: np.ndarray  # (n, k + 1)
    C: np.ndarray  # (p, n)
    D: np.ndarray  # (p, k + 1)
    K: np.ndarray  # (n, p)
    noise: np.ndarray  # (p,): the variance of each innovation

    @property
    def order(self) -> int:
        return len(self.A)

    def free_runs(self, starts: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the outputs (S, R, p) of S runs from the starts (S, n) under the inputs (S, R, k)."""
        drives = with_ones(inputs)
        states = recursion(self.A, starts, drives @ self.B.T)
        return states @ self.C.T + drives @ self.D.T

    def predicted_states(self, starts: np.ndarray, outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return each row's state (S, R, n) as the rows before it predict it: x⁺ = (A - K C) x + (B - K D) v + K y."""
        pushes = with_ones(inputs) @ (self.B - self.K @ self.D).T + outputs @ self.K.T
        return recursion(self.A - self.K @ self.C, starts, pushes)

    def likeliest_starts(self, outputs: np.ndarray, inputs: np.ndarray, spread: float) -> np.ndarray:
        """Return the states (S, n) at the first row that best explain the outputs (S, R, p). They minimise

            Σ_rows Σ_outputs e² / noise  +  ‖x‖² / spread²

        The innovations are linear in x, so this is one regression. `predicted_states` from these starts ends where the
        Kalman filter would.
        """
        from_zero = self.predicted_states(np.zeros((len(outputs), self.order)), outputs, inputs)
        innovations = outputs - from_zero @ self.C.T - with_ones(inputs) @ self.D.T

        # Row r of the outputs depends on the start through C (A - K C)^r.
        rows = outputs.shape[1]
        no_pushes = np.zeros((len(self.C), rows, self.order))
        sensitivities = recursion((self.A - self.K @ self.C).T, self.C, no_pushes).swapaxes(0, 1)

        deviations = np.sqrt(self.noise + _LEAST_NOISE)
        design = (sensitivities / deviations[:, None]).reshape(-1, self.order)
        targets = (innovations / deviations).reshape(len(outputs), -1).T
        left, singular_values, right = np.linalg.svd(design, full_matrices=False)
        gains = singular_values / (singular_values**2 + 1 / spread**2)
        return (right.T * gains @ (left.T @ targets)).T

    def states_after(self, outputs: np.ndarray, inputs: np.ndarray, spread: float) -> np.ndarray:
        """Return the states (S, n) at the row that follows a warm-up of outputs (S, R, p) and inputs (S, R, k)."""
        starts = self.likeliest_starts(outputs, inputs, spread)
        one_more_row = ((0, 0), (0, 1), (0, 0))  # nothing reads its values
        return self.predicted_states(starts, np.pad(outputs, one_more_row), np.pad(inputs, one_more_row))[:, -1]


@dataclass(frozen=True)
class ContinuousModel:
    """A model in continuous time, with v = (u, 1):

        x' = F x + G v,        y = C x + offset

    Each row's innovation e moves the state at the next row by K e.
    """

    F: np.ndarray  # (n, n)
    G: np.ndarray  # (n, k + 1)
    C: np.ndarray  # (p, n)
    offset: np.ndarray  # (p,)
    K: np.ndarray  # (n, p)
    noise: np.ndarray  # (p,): the variance of each innovation
    hold: bool  # whether an input keeps its value until the next row. If not, its values are joined by lines

    @property
    def order(self) -> int:
        return len(self.F)

    def sampled(self, step: float = 1.0) -> tuple[DiscreteModel, np.ndarray]:
        """Return the exact model from row to row, and the matrix Γ (n, k + 1) by which its state is ξ = x - Γ v.

        Over one step, x⁺ = Φ x + Γ₀ v + Γ (v⁺ - v), where Γ is zero for held inputs. All three matrices are blocks of
        one exponential (Van Loan 1978). The state ξ has no v⁺ in its equation.
        """
        n, columns = self.G.shape
        generator = np.zeros((n + 2 * columns, n + 2 * columns))
        generator[:n, :n] = self.F * step
        generator[:n, n : n + columns] = self.G * step
        if not self.hold:
            generator[n : n + columns, n + columns :] = np.eye(columns)
        transition, from_level, from_ramp = np.hsplit(expm(generator)[:n], [n, n + columns])
        from_ramp[:, -1] = 0  # the constant never changes

        B = from_level + (transition - np.eye(n)) @ from_ramp
        D = self.C @ from_ramp
        D[:, -1] = self.offset
        return DiscreteModel(transition, B, self.C, D, self.K, self.noise), from_ramp


def with_ones(values: np.ndarray) -> np.ndarray:
    """Return the values (..., k) with a last column of ones."""
    return np.concatenate([values, np.ones((*values.shape[:-1], 1))], axis=-1)


def recursion(matrix: np.ndarray, starts: np.ndarray, pushes: np.ndarray) -> np.ndarray:
    """Return x (S, R, n) with x_0 = starts and x_(r+1) = matrix x_r + pushes_r."""
    pushes_by_row = pushes.swapaxes(0, 1)
    states = np.empty(pushes_by_row.shape)
    states[0] = starts
    transposed = np.ascontiguousarray(matrix.T)
    with np.errstate(over="ignore", invalid="ignore"):
        for row in range(len(states) - 1):
            states[row + 1] = states[row] @ transposed + pushes_by_row[row]
    return np.nan_to_num(states, copy=False, nan=_LOST).clip(-_LOST, _LOST).swapaxes(0, 1)
