"""A recording in unit coordinates: each column has mean 0 and variance 1, and time is counted in time scales."""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.activations import ACTIVATIONS, Activation
from rnnsynth.analysis.forecast import runs_free
from rnnsynth.recordings.recording import WARMUP
from rnnsynth.recordings.scales import time_scale_in_rows
from rnnsynth.recordings.stretches import VALIDATION, Stretches
from rnnsynth.settings import Settings
from rnnsynth.training.identification.validation import WINDOW

_SHORT = 3000  # rows. With fewer, one validation is mostly luck
_FORCING = 0.3  # per time scale, for a long undriven record. Chaos parts orbits more slowly than that
_ROWS_PER_TIME_SCALE = 4  # to which such a record is thinned
_DRIFT = 1 / 100  # a state may be an integral if its time scale is over this share of the record


@dataclass(frozen=True)
class ScaledRecord:
    tables: list[np.ndarray]  # rows of time, states and inputs, and 1 for a validation row
    centre: np.ndarray  # of the states and inputs, in the recording's units
    scale: np.ndarray
    time_scale: float
    size: int  # the number of measured states
    teacher_rate: float  # the rate of teacher forcing. It is 0 where a free run can keep in step with the rows
    activation: Activation
    drifting: np.ndarray  # (size,), true for an integral: a state on which no rate depends

    @staticmethod
    def of(data: Stretches, settings: Settings) -> "ScaledRecord":
        values = np.concatenate(data.known)[:, 1:-1]
        centre = values.mean(axis=0)
        scale = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)

        teacher_rate = 0.0
        stride = 1
        if not runs_free(data, driven=values.shape[1] > data.size):
            teacher_rate = _FORCING
            step = np.median(np.diff(max(data.known, key=len)[:, 0]))
            stride = max(1, int(data.time_scale / step / _ROWS_PER_TIME_SCALE))

        tables = []
        for stretch in data.known:
            if len(stretch) > stride:
                rows = stretch[::stride]
                times = (rows[:, 0] - rows[0, 0]) / data.time_scale
                tables.append(np.column_stack([times, (rows[:, 1:-1] - centre) / scale, rows[:, -1] == VALIDATION]))
        activation = ACTIVATIONS[settings.activation]
        no_integrals = np.zeros(data.size, bool)
        return ScaledRecord(tables, centre, scale, data.time_scale, data.size, teacher_rate, activation, no_integrals)

    def with_integrals(self) -> "ScaledRecord | None":
        """Return the view in which the states that wander more slowly than the inputs are integrals, if there are any.

        Such a state says nothing of the plant's pace, so the time scale becomes that of the fastest input.
        """
        if not self.inputs:
            return None
        lags = []
        for column in range(1, 1 + len(self.centre)):
            lags.append(time_scale_in_rows([table[:, [0, column]] for table in self.tables], 1, np.zeros(1)))
        input_lag = min(lags[self.size :])
        longest = max(len(table) for table in self.tables)
        drifting = np.array(lags[: self.size]) > max(_DRIFT * longest, input_lag)
        if not drifting.any():
            return None
        unit = max(input_lag, 2) * self.step
        tables = [np.column_stack([table[:, 0] / unit, table[:, 1:]]) for table in self.tables]
        return replace(self, tables=tables, time_scale=unit * self.time_scale, drifting=drifting)

    @property
    def inputs(self) -> int:
        return len(self.centre) - self.size

    @property
    def rows(self) -> int:
        return sum(len(table) for table in self.tables)

    @property
    def step(self) -> float:
        return float(np.median(np.concatenate([np.diff(table[:, 0]) for table in self.tables])))

    @property
    def is_short(self) -> bool:
        return self.rows < _SHORT and not self.teacher_rate

    @property
    def has_integrals(self) -> bool:
        return bool(self.drifting.any())

    @property
    def window(self) -> float:
        """The time over which a model's state is estimated from a warm-up, in the recording's unit."""
        if self.teacher_rate:
            return self.time_scale * 2 * WINDOW
        return self.time_scale * max(WINDOW, WARMUP * self.step)
