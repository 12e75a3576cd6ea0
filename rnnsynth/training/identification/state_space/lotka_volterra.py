"""Models of a few positive quantities, each of which grows at a rate that is linear in all of them and the inputs:

    y_i' = y_i (w_i · z)

This is the generalised Lotka-Volterra model. It has so few weights that twenty rows can fix them.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from rnnsynth.numerics.state_space import Segments, StateSpaceModel
from rnnsynth.training.identification.state_space.record import ScaledRecord

_MOST_VARIABLES = 6  # each pair of them takes two units
_GAIN, _BEND = 0.01, 0.6  # σ(bend + g s) + σ(bend - g s) is a parabola in s, to about g² of its size


@dataclass(frozen=True)
class LotkaVolterra:
    empty: StateSpaceModel  # with its units, and all other weights zero
    basis: np.ndarray  # (weights of the plant, p · d): its vector for each entry of w
    zeros: np.ndarray  # (p,): where each quantity vanishes, in unit coordinates

    @staticmethod
    def of(record: ScaledRecord) -> "LotkaVolterra | None":
        """None unless the record is short and positive."""
        p, d, sigma = record.size, len(record.centre) + 1, record.activation
        zeros, at = -(record.centre / record.scale)[:p], np.array(_BEND / sigma.gain)
        curvature = float(sigma.bend(at, sigma(at)) * sigma.slope_at(at)) * _GAIN**2
        positive = (np.concatenate(record.tables)[:, 1 : 1 + p] > zeros).all()
        if not (record.is_short and positive and curvature and d <= _MOST_VARIABLES + 1) or record.drifting.any():
            return None
        pairs = list(combinations_with_replacement(range(d - 1), 2))
        directions = np.array([np.eye(d)[i] + np.eye(d)[j] * (i != j) for i, j in pairs]).T
        units = _GAIN * np.hstack([directions, -directions]) + at * np.eye(d)[:, -1:]
        empty, columns = StateSpaceModel(np.zeros((p, 2 * len(pairs))), np.zeros((p, d)), units), []
        for i, j in np.ndindex(p, d):  # (x_i - zero_i) z_j, with 2 x z = (x + z)² - x² - z²
            W, L, V = (np.zeros_like(each) for each in empty)
            L[i, j] -= zeros[i]
            L[i, i] += j == d - 1
            squares = {(i, i): 1.0} if i == j else {(min(i, j), max(i, j)): 0.5, (i, i): -0.5, (j, j): -0.5}
            for pair, share in squares.items() if j < d - 1 else ():
                W[i, pairs.index(pair) :: len(pairs)] += share / curvature
            L[i, -1] -= W[i].sum() * sigma(at)
            columns.append(StateSpaceModel(W, L, V).vector)
        return LotkaVolterra(empty, np.transpose(columns), zeros)

    def start(self, segments: Segments) -> StateSpaceModel:
        """From the regression of each step's growth rate."""
        steps = (segments.used[:, 1:] * segments.used[:, :-1]) > 0
        growth = np.diff(np.log(segments.measured - self.zeros), axis=1)[steps] / segments.steps[:, 1:][steps, None]
        z = np.dstack([segments.measured, segments.inputs, np.ones_like(segments.steps)])
        w = np.linalg.lstsq((z[:, 1:] + z[:, :-1])[steps] / 2, growth, rcond=1e-3)[0]
        return self.empty.moved(self.basis @ w.T.ravel())
