"""A record on evenly spaced rows, as the models that step from row to row need it."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.numerics.linear.arx import Series, shifted
from rnnsynth.numerics.linear.models import START_SPREAD, DiscreteModel
from rnnsynth.numerics.state_space import Segments
from rnnsynth.training.identification.state_space.folds import Masks
from rnnsynth.training.identification.state_space.record import ScaledRecord


def even_step(record: ScaledRecord) -> float:
    """Return the usual step, as a mean: rounded times would make the median drift away from the rows."""
    steps = np.concatenate([np.diff(table[:, 0]) for table in record.tables])
    return float(steps.sum() / np.round(steps / record.step).sum())


def _resampled(times: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return the values (R, columns) at the times of the grid, along straight lines."""
    resampled = np.empty((len(grid), values.shape[1]))
    for column in range(values.shape[1]):
        resampled[:, column] = np.interp(grid, times, values[:, column])
    return resampled


def series_of(record: ScaledRecord, held: Masks | None = None) -> list[Series]:
    """Return a series for each table. No regression aims at a row that is held out, or at one that was filled in."""
    step = even_step(record)
    series = []
    for index, table in enumerate(record.tables):
        places = table[:, 0] / step
        grid = np.arange(round(places[-1]) + 1)
        outputs, inputs = np.hsplit(_resampled(places, table[:, 1:-1], grid), [record.size])
        is_fitted = np.isin(grid, np.round(places))
        if held:
            is_fitted &= np.interp(grid, places, held[index]) < 0.5
        series.append(Series(outputs, inputs, is_fitted))
    return series


@dataclass(frozen=True)
class EvenTrials:
    """Validation runs on evenly spaced rows."""

    outputs: np.ndarray  # (S, N, p)
    inputs: np.ndarray  # (S, N, k)
    warmups: np.ndarray  # (S,): the number of rows that set each run's state
    places: np.ndarray  # (S, R): where each recorded row lies among the N even ones

    @staticmethod
    def of(trials: Segments, step: float) -> "EvenTrials":
        places = np.cumsum(trials.steps, axis=1) / step
        grid = np.arange(np.ceil(places.max()) + 2)
        outputs = np.array([_resampled(times, values, grid) for times, values in zip(places, trials.measured)])
        inputs = np.array([_resampled(times, values, grid) for times, values in zip(places, trials.inputs)])
        last_warm_places = (places * trials.used).max(axis=1)
        return EvenTrials(outputs, inputs, np.round(last_warm_places).astype(int) + 1, places)

    def paths(self, model: DiscreteModel, dead_times: np.ndarray) -> np.ndarray:
        """Return the model's outputs (S, R, p) at the recorded rows. It runs free after each warm-up."""
        inputs = shifted(self.inputs, dead_times)
        runs = self.outputs.copy()
        for warmup in np.unique(self.warmups):
            alike = self.warmups == warmup
            known = slice(min(dead_times.max(initial=0), warmup - 1), warmup)  # before these, a delayed input is not
            starts = model.states_after(self.outputs[alike, known], inputs[alike, known], START_SPREAD)
            runs[alike, warmup:] = model.free_runs(starts, inputs[alike, warmup:])

        before = self.places.astype(int)[:, :, None]
        share = self.places[:, :, None] - before
        return (1 - share) * np.take_along_axis(runs, before, 1) + share * np.take_along_axis(runs, before + 1, 1)
