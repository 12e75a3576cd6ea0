"""Models with fewer states from an ARX model, by predictor-based subspace identification (Chiuso 2007).

A state is what the past says about the future. The ARX model turns each row's past into a forecast of the next rows.
The principal components of these forecasts are the states, by falling importance. With the first n of them as x, two
regressions give the matrices of

    x⁺ = A x + B v + K e,        y = C x + D v + e

With all components, this is the ARX model itself. Unlike balanced truncation it needs no stable plant, and it keeps
the modes that only a disturbance excites.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.numerics.linear.arx import Arx, Rows, present_columns, regression
from rnnsynth.numerics.linear.models import DiscreteModel, with_ones

_HORIZON = 2  # times the order: the rows of a forecast. Once the order would show every state, but slow ones faintly
_ROUNDING = 1e-9  # of the first component. One that is smaller holds no information


@dataclass(frozen=True)
class Subspace:
    """The data of those regressions. They are the rows of a triangular factor, which stands in for the many rows."""

    states: np.ndarray  # (N, most): each has mean 0 and variance 1
    next_states: np.ndarray  # (N, most)
    drives: np.ndarray  # (N, k + 1): v
    present: np.ndarray  # (N, k + 1): the part of v on which y may depend
    innovations: np.ndarray  # (N, p)
    outputs: np.ndarray  # (N, p)
    count: int  # of the recorded rows that they stand in for

    @staticmethod
    def of(arx: Arx, rows: Rows) -> "Subspace":
        """Find the states along the rows to which the model was fitted."""
        model = arx.state_space()
        present = present_columns(rows, arx.has_direct_term)
        drives = with_ones(rows.inputs)
        states = rows.past @ arx.state_from_past().T
        innovations = rows.outputs - states @ model.C.T - present @ model.D.T
        next_states = states @ model.A.T + drives @ model.B.T + innovations @ model.K.T

        mean = states.mean(axis=0)
        components = _principal_components(model, states - mean)
        blocks = [(states - mean) @ components, (next_states - mean) @ components]
        blocks += [drives, present, innovations, rows.outputs]
        factor = np.linalg.qr(np.hstack(blocks), mode="r")
        edges = np.cumsum([block.shape[1] for block in blocks[:-1]])
        states, next_states, drives, present, innovations, outputs = np.hsplit(factor, edges)
        return Subspace(states, next_states, drives, present, innovations, outputs, len(rows))

    @property
    def most_states(self) -> int:
        return self.states.shape[1]

    def model(self, order: int) -> DiscreteModel:
        """Return the model with the first states, up to that many."""
        order = min(order, self.most_states)
        states = self.states[:, :order]
        k = self.drives.shape[1] - 1

        readout = regression(np.hstack([states, self.present]), self.outputs)
        C, D = np.hsplit(readout, [order])
        misfit = self.outputs - states @ C.T - self.present @ D.T
        noise = np.sum(misfit**2, axis=0) / self.count

        dynamics = regression(np.hstack([states, self.drives, self.innovations]), self.next_states[:, :order])
        A, B, K = np.hsplit(dynamics, [order, order + k + 1])
        return DiscreteModel(A, B, C, D, K, noise)


def _principal_components(model: DiscreteModel, states: np.ndarray) -> np.ndarray:
    """Return the matrix (n, most) from the centred states (N, n) to the principal components of their forecasts."""
    horizon = _HORIZON * model.order // len(model.C)
    blocks = [model.C]
    while len(blocks) < horizon:
        blocks.append(blocks[-1] @ model.A)
    to_forecast = np.vstack(blocks)

    root_of_covariance = np.linalg.qr(states, mode="r") / np.sqrt(len(states))
    _, sizes, axes = np.linalg.svd(root_of_covariance @ to_forecast.T, full_matrices=False)
    count = max(1, int(np.sum(sizes > _ROUNDING * sizes[0])))
    return to_forecast.T @ axes[:count].T / (sizes[:count] + 1e-300)
