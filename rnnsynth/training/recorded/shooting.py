"""Multiple shooting (Bock 1981): output weights fitted so that short orbits pass through the recorded rows.

Each segment's start is an unknown too, so noise in the rows is never differentiated and never taken as a state.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from rnnsynth.activations import Activation
from rnnsynth.training.budget import Budget
from rnnsynth.training.problem import Layer, Scaling

_MAX_VALUES = 1.5e7  # sensitivities held at once
_MAX_STEPS = 25_000  # in one pass over all segments, which must be short beside the time limit
_MAX_EMPHASIS = 10  # of a quiet state over the noisiest, whose errors reach it through the field
_MAX_SUBSTEPS = 40  # between two rows
_MAX_MOVE = 0.1  # of a start in one step, in half ranges; farther, the linearisation fails
_OUTLIER = 6  # times the median squared misfit: a segment beyond it is lost, and would mislead


@dataclass(frozen=True)
class UnitField:
    """The field that a layer stands for, in unit coordinates."""

    layer: Layer
    scaling: Scaling
    activation: Activation
    basis: np.ndarray | None = None  # (m, free): the output weights may move along its columns only

    @property
    def gain(self) -> np.ndarray:
        return self.scaling.size / self.scaling.region.half[: len(self.scaling.size)]

    def argument(self, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return np.hstack([states, inputs]) @ self.layer.inner[:, :-1].T + self.layer.inner[:, -1]

    def features(self, argument: np.ndarray) -> np.ndarray:
        return self.activation(argument) if self.basis is None else self.activation(argument) @ self.basis

    def rate(self, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        region, n = self.scaling.region, states.shape[1]
        shift = (region.middle[:n] - self.scaling.origin) / region.half[:n]
        return self.activation(self.argument(states, inputs)) @ self.layer.outer * self.gain - self.scaling.leak * (
            states + shift
        )

    def step(self, states: np.ndarray, h: np.ndarray | float, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """One classical Runge-Kutta step, with the inputs going straight from `before` to `after`."""
        middle = (before + after) / 2
        a = self.rate(states, before)
        b = self.rate(states + h / 2 * a, middle)
        c = self.rate(states + h / 2 * b, middle)
        return states + h / 6 * (a + 2 * (b + c) + self.rate(states + h * c, after))


class Segments:
    """Stretches cut into pieces of equal length. A short piece is padded with rows that weigh nothing."""

    def __init__(
        self,
        stretches: list[np.ndarray],
        scaling: Scaling,
        noise: np.ndarray,
        length: int,
        longest_step: float,
        width: int,
    ) -> None:
        n = self.size = len(scaling.size)
        length = min(length, max(map(len, stretches)))
        pieces = [
            piece for rows in stretches for piece in np.array_split(rows, -(-len(rows) // length)) if len(piece) > 1
        ]
        steps = sum(max(len(piece), np.ptp(piece[:, 0]) / longest_step) for piece in pieces)
        pieces = pieces[:: 1 + int(max(len(pieces) * length * n * n * (width + 1) / _MAX_VALUES, steps / _MAX_STEPS))]
        table = np.array([np.pad(piece, ((0, length - len(piece)), (0, 0)), mode="edge") for piece in pieces])
        unit, spread = scaling.region.to_unit(table[:, :, 1:]), noise / scaling.region.half[:n]
        self.steps, self.rows, self.inputs = np.diff(table[:, :, 0])[:, :, None], unit[:, :, :n], unit[:, :, n:]
        real = np.arange(length) < np.array(list(map(len, pieces)))[:, None]
        self.weights = (
            real[:, :, None] / np.maximum(spread / (spread.max() + 1e-300), 1 / _MAX_EMPHASIS) / np.sqrt(real.sum())
        )
        self.substeps = np.ceil(self.steps.max(axis=(0, 2)) / longest_step).astype(int).clip(1, _MAX_SUBSTEPS)

    def run(self, field: UnitField, starts: np.ndarray, learn: bool, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
        """Weighted misfits (segments, values), and their slopes in the start and, if `learn`, the output weights."""
        (count, length, n), width = self.rows.shape, field.features(field.layer.inner[:, -1]).size
        eye, states = np.eye(n), starts
        slopes = np.zeros((count, length, n, n + learn * n * width))
        slopes[:, 0, :, :n] = eye
        path, carried = [starts], slopes[:, 0]
        outward, inward = (field.layer.outer * field.gain).T, field.layer.inner[:, :n]
        for row, parts in enumerate(self.substeps):
            h, inputs = self.steps[:, row] / parts, np.linspace(self.inputs[:, row], self.inputs[:, row + 1], parts + 1)
            for before, after in zip(inputs, inputs[1:]):
                moved = field.step(states, h, before, after)
                # The slopes only steer Gauss-Newton, so the midpoint rule is enough for them.
                argument = field.argument((states + moved) / 2, (before + after) / 2)
                half = (
                    ((outward * field.activation.slope_at(argument)[:, None]) @ inward - field.scaling.leak * eye)
                    * h[:, None]
                    / 2
                )
                half = eye + half + half @ half / 2
                carried = half @ half @ carried
                if learn:
                    source = (field.features(argument) * h)[:, None, :, None] * (half * field.gain)[:, :, None, :]
                    carried[:, :, n:] += source.reshape(count, n, -1)
                states = moved
                budget.charge(count * 1000.0 * len(field.layer.inner) + 60 * carried.size + 2e6)
            path.append(states)
            slopes[:, row + 1] = carried
        slopes *= self.weights[..., None]
        misfit = (np.stack(path, axis=1) - self.rows) * self.weights
        return np.nan_to_num(misfit, nan=1.0).reshape(count, -1), np.nan_to_num(slopes, copy=False).reshape(
            count, length * n, -1
        )

    def fit_starts(
        self, field: UnitField, starts: np.ndarray, budget: Budget, steps: int = 2
    ) -> tuple[np.ndarray, np.ndarray]:
        """The starts whose orbits fit best, and each segment's squared misfit."""
        best, lowest = starts.copy(), np.full(len(starts), np.inf)
        for _ in range(steps + 1):
            misfit, slopes = self.run(field, starts, False, budget)
            squares = (misfit**2).sum(axis=1)
            best[squares < lowest], lowest = starts[squares < lowest], np.minimum(squares, lowest)
            starts = starts - np.clip(
                (np.linalg.pinv(slopes, 1e-8) @ misfit[:, :, None])[:, :, 0], -_MAX_MOVE, _MAX_MOVE
            )
        return best, lowest

    def proposals(self, field: UnitField, starts: np.ndarray, penalties: np.ndarray, budget: Budget) -> list[Layer]:
        """One Gauss-Newton step for each penalty, with the starts eliminated. Within a basis, the step is penalised."""
        misfit, slopes = self.run(field, starts, True, budget)
        squares = (misfit**2).sum(axis=1)
        trust = np.minimum(1, _OUTLIER * np.median(squares) / (squares + 1e-300))[:, None, None] ** 0.5
        own = np.linalg.qr(slopes[:, :, : self.size])[0]
        outer = field.layer.outer if field.basis is None else np.zeros((field.basis.shape[1], self.size))
        table = np.concatenate(
            [slopes[:, :, self.size :], (slopes[:, :, self.size :] @ outer.ravel() - misfit)[:, :, None]], axis=2
        )
        table = (trust * (table - own @ (own.transpose(0, 2, 1) @ table))).reshape(-1, outer.size + 1)
        root = qr(table, mode="r", overwrite_a=True, check_finite=False)[0][: outer.size + 1]
        budget.charge(3.0 * table.size * outer.size)
        left, values, right = np.linalg.svd(root[:, :-1], full_matrices=False)
        solutions = [right.T @ (values / (values**2 + penalty**2) * (left.T @ root[:, -1])) for penalty in penalties]
        outers = [solution.reshape(outer.shape) for solution in solutions]
        return [
            Layer(field.layer.inner, new if field.basis is None else field.layer.outer + field.basis @ new)
            for new in outers
        ]
