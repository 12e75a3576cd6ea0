"""Plain least-squares ARX, as a peer. It shares no code with rnnsynth.

    y_t = Σ_(i=1..n) A_i y_(t-i) + Σ_(i=0..n) B_i u_(t-d-i) + c

The order n is the one whose free run is best on the last fifth of the training rows. The dead time d is given.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

ORDERS = (1, 2, 4, 8, 16, 32)
_FITTED_SHARE = 0.8

Trial = tuple[np.ndarray, np.ndarray]  # inputs (R, k) and outputs (R, p)


def trials_of(table: pd.DataFrame) -> list[Trial]:
    """The inputs are the columns that begin with u, and the outputs those that begin with y."""
    parts = [part for _, part in table.groupby("trial")] if "trial" in table else [table]
    return [(part.filter(regex="^u").to_numpy(), part.filter(regex="^y").to_numpy()) for part in parts]


def score(predicted: np.ndarray, outputs: np.ndarray, warmup: int) -> float:
    """Return the RMS error after the warm-up. For several outputs it is the mean of each one's over its deviation."""
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.mean((predicted - outputs)[warmup:] ** 2, axis=0))
    if len(errors) > 1:
        errors = errors / outputs.std(axis=0)
    return float(np.nan_to_num(errors.mean(), nan=np.inf))


@dataclass(frozen=True)
class Arx:
    order: int
    dead_time: int
    weights: np.ndarray | None = None

    def regressors(self, inputs: np.ndarray, outputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The first row stands for all that came before it."""
        output_rows = np.maximum(rows[:, None] - np.arange(1, self.order + 1), 0)
        input_rows = np.maximum(rows[:, None] - self.dead_time - np.arange(self.order + 1), 0)
        blocks = [outputs[output_rows], inputs[input_rows], np.ones(len(rows))]
        return np.hstack([block.reshape(len(rows), -1) for block in blocks])

    def fitted(self, trials: list[Trial]) -> "Arx":
        first = self.order + self.dead_time
        usable = [(inputs, outputs) for inputs, outputs in trials if len(outputs) > first]
        design = np.vstack([self.regressors(u, y, np.arange(first, len(y))) for u, y in usable])
        targets = np.vstack([y[first:] for _, y in usable])
        return Arx(self.order, self.dead_time, np.linalg.lstsq(design, targets)[0])

    def free_run(self, inputs: np.ndarray, outputs: np.ndarray, warmup: int) -> np.ndarray:
        run = outputs.copy()
        with np.errstate(all="ignore"):
            for row in range(warmup, len(run)):
                run[row] = self.regressors(inputs, run, np.array([row])) @ self.weights
        return run


def best_arx(trials: list[Trial], dead_time: int = 0, horizon: int | None = None) -> Arx:
    """A `horizon` cuts the validation into runs of that many rows, which an unstable plant needs."""
    held = round((1 - _FITTED_SHARE) * sum(len(outputs) for _, outputs in trials))
    inputs, outputs = trials[-1]
    cut = max(len(outputs) - held, ORDERS[-1] + dead_time)
    fitted = [*trials[:-1], (inputs[:cut], outputs[:cut])]
    length = horizon or len(outputs)

    def validation_error(order: int) -> float:
        model = Arx(order, dead_time).fitted(fitted)
        errors = []
        for first in range(cut, len(outputs), length):
            known = slice(first + length)
            errors.append(score(model.free_run(inputs[known], outputs[known], first), outputs[known], first))
        return float(np.mean(errors))

    return Arx(min(ORDERS, key=validation_error), dead_time).fitted(trials)
