"""Models of a few positive quantities, each of which grows at a rate that is linear in all of them and the inputs:

    y_i' = y_i (w_i · z),        z = (y, u, 1)

This is the generalised Lotka-Volterra model. It has so few weights that twenty rows can fix them. As a state-space
model it needs products, which come from squares, and each square comes from two units.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from rnnsynth.numerics.state_space import Segments, StateSpaceModel
from rnnsynth.training.identification.state_space.candidates import FIRST_TEACHER_RATE, CrossValidation, PlantCandidate
from rnnsynth.training.identification.state_space.record import ScaledRecord

_MOST_VARIABLES = 6  # each pair of them takes two units
# σ(bend + g s) + σ(bend - g s) is a parabola in s, to about g² of its size.
_GAIN = 0.01
_BEND = 0.6  # about where tanh is most curved


@dataclass(frozen=True)
class LotkaVolterra:
    empty: StateSpaceModel  # with its units, and all other weights zero
    basis: np.ndarray  # (weights of the plant, p · d): its vector for each entry of w
    zeros: np.ndarray  # (p,): where each quantity vanishes, in unit coordinates

    @staticmethod
    def of(record: ScaledRecord) -> "LotkaVolterra | None":
        """Return None unless the record is short and positive."""
        p = record.size
        variables = len(record.centre)
        sigma = record.activation
        zeros = -(record.centre / record.scale)[:p]
        bend = np.array(_BEND / sigma.gain)
        curvature = float(sigma.bend(bend, sigma(bend)) * sigma.slope_at(bend)) * _GAIN**2
        is_positive = (np.concatenate(record.tables)[:, 1 : 1 + p] > zeros).all()
        if not (record.is_short and is_positive and curvature) or variables > _MOST_VARIABLES or record.has_integrals:
            return None

        # For each pair of variables, two units give the square of their sum. The pair (i, i) is x_i alone.
        pairs = list(combinations_with_replacement(range(variables), 2))
        directions = np.zeros((variables + 1, len(pairs)))
        for column, pair in enumerate(pairs):
            directions[pair, column] = 1
        units = _GAIN * np.hstack([directions, -directions])
        units[-1] = bend
        empty = StateSpaceModel(np.zeros((p, 2 * len(pairs))), np.zeros((p, variables + 1)), units)

        def term(i: int, j: int) -> np.ndarray:
            """Return the weights that add (x_i - zero_i) z_j to the rate of x_i."""
            W = np.zeros_like(empty.W)
            L = np.zeros_like(empty.L)
            L[i, j] -= zeros[i]
            if j == variables:  # z_j = 1
                L[i, i] += 1
                squares = {}
            elif j == i:
                squares = {(i, i): 1.0}
            else:  # 2 x z = (x + z)² - x² - z²
                squares = {(min(i, j), max(i, j)): 0.5, (i, i): -0.5, (j, j): -0.5}
            for pair, share in squares.items():
                W[i, pairs.index(pair) :: len(pairs)] += share / curvature
            L[i, -1] -= W[i].sum() * sigma(bend)
            return StateSpaceModel(W, L, np.zeros_like(units)).vector

        return LotkaVolterra(empty, np.transpose([term(i, j) for i, j in np.ndindex(p, variables + 1)]), zeros)

    def start(self, segments: Segments) -> StateSpaceModel:
        """Return the model from a regression of each step's growth rate on z at the step's middle."""
        is_fitted = (segments.used[:, 1:] * segments.used[:, :-1]) > 0
        log_ratios = np.diff(np.log(segments.measured - self.zeros), axis=1)[is_fitted]
        growth_rates = log_ratios / segments.steps[:, 1:][is_fitted, None]
        z = np.dstack([segments.measured, segments.inputs, np.ones_like(segments.steps)])
        middles = (z[:, 1:] + z[:, :-1])[is_fitted] / 2
        w = np.linalg.lstsq(middles, growth_rates, rcond=1e-3)[0]
        return self.empty.moved(self.basis @ w.T.ravel())


def lotka_volterra_models(validation: CrossValidation, hold: bool) -> list[PlantCandidate]:
    """Return one model, if the record suits it."""
    form = LotkaVolterra.of(validation.record)
    if form is None:
        return []
    starts = validation.started([form.start(fold.fitted) for fold in validation.folds], hold)
    forced = validation.descended(replace(starts, basis=form.basis), FIRST_TEACHER_RATE)
    return [validation.judged(validation.descended(forced, teacher_rate=0.0))]
