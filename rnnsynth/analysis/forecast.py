"""How a network that was fitted to a recording predicts held-out rows, and where it goes in the long run."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.long_run import LONG, LongRun
from rnnsynth.analysis.residuals import Residuals
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import last_time_within, rms_error
from rnnsynth.recordings.stretches import HeldOut, Stretches
from rnnsynth.simulation.free_runs import free_run

VALID_ERROR = 0.5  # of the data's RMS distance from its mean
NEAR_FUTURE = 5  # time scales over which `forecast_error` is taken
_TRIES, _NEAR_MISS = 3, 2  # of a long run, and the mismatch up to which chance may be to blame
_LONGEST_RUN = 2000  # time scales


@dataclass(frozen=True)
class Predicted:
    """A held-out stretch, with the measured states (rows, p) as `network`, `linear` and `stay_put` predict them."""

    held: HeldOut
    paths: Mapping[str, np.ndarray]

    def from_last_warmup_row(self) -> "Predicted":
        """Without the rows before it, which for a late forecast are nearly the whole recording."""
        first = self.held.warmup - 1
        paths = {name: path[first:].copy() for name, path in self.paths.items()}
        return Predicted(HeldOut(self.held.rows[first:], 1, self.held.label), paths)

    def after_warmup(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """That prediction, and the recorded states."""
        path, first = self.paths[name], self.held.warmup
        return path[first:], self.held.rows[first:, 1 : 1 + path.shape[1]]


def rms(runs: list[Predicted], name: str, rows: int | None = None) -> np.ndarray:
    """(p,), in the data's units, over the first `rows` of each run."""
    predicted, recorded = np.concatenate([np.array(run.after_warmup(name))[:, :rows] for run in runs], axis=1)
    return rms_error(predicted, recorded, axis=0)


@dataclass(frozen=True)
class Forecast:
    tests: list[Predicted]  # each test stretch, run free as a whole
    forecasts: list[Predicted]  # from several starts in those
    lead_times: np.ndarray  # (L,)
    errors: np.ndarray  # (starts, L): the network's, in standard deviations of the data
    long_run: LongRun | None
    free_duration: float
    stays_near: bool
    keeps_moving: bool
    failures: list[str]

    @property
    def longest_test(self) -> Predicted:
        return max(self.tests, key=lambda run: len(run.held.rows) - run.held.warmup)

    @property
    def residuals(self) -> Residuals | None:
        """Of the longest test stretch. None where the run cannot be expected to keep in phase with it."""
        run = self.longest_test
        return None if self.long_run else Residuals.of(run.held.rows[run.held.warmup :], run.after_warmup("network")[0])

    @property
    def valid_times(self) -> np.ndarray:
        """For each start, the last lead time before the error passes VALID_ERROR, or the longest one."""
        return last_time_within(self.lead_times, self.errors, VALID_ERROR)


def runs_free(data: Stretches, driven: bool) -> bool:
    """Whether a free run can be held to the rows for a whole stretch. A long undriven one drifts in phase at best."""
    return driven or max(np.ptp(rows[:, 0]) for rows in data.known) < LONG * data.time_scale


def windows(stretches: list[HeldOut], count: int, length: int) -> list[HeldOut]:
    """Up to `count` forecasts of `length` rows, from evenly spread places in the held-out rows."""
    places = [(each, row) for each in stretches for row in range(each.warmup, len(each.rows) - length + 1)]
    chosen = (places[index] for index in np.unique(np.linspace(0, len(places) - 1, count).astype(int)))
    return [HeldOut(each.rows[: row + length], row) for each, row in chosen]


def long_run(network: Weights, data: Stretches) -> LongRun | None:
    """Along the longest stretch that is no test. None if that is driven or short.

    Two runs of one chaotic system also differ by chance. So a near miss is tried again from other starts.
    """
    if runs_free(data, bool(network.inputs)):
        return None
    record, rows = network.recording, max(data.known, key=len)[:, :-1]
    rows = rows[rows[:, 0] <= rows[0, 0] + _LONGEST_RUN * data.time_scale]
    needed = record.window + (record.dimension - 1) * (record.delay or 0.0)
    warmup = min(int(np.searchsorted(rows[:, 0], rows[0, 0] + needed)) + 1, len(rows) // 4)
    found: list[LongRun] = []
    for first in np.arange(_TRIES) * (len(rows) // (2 * _TRIES)):
        later = rows.copy()  # of its states, only the warm-up is read
        later[:warmup] = rows[first : first + warmup]
        later[:warmup, 0] += rows[warmup - 1, 0] - later[warmup - 1, 0]
        run = free_run(network, later, warmup).states[warmup:, : data.size]
        found.append(LongRun.of(rows[warmup:, 0], run, rows[warmup:, 1:]))
        if not 1 < found[-1].mismatch < _NEAR_MISS:
            break
    return min(found, key=lambda each: each.mismatch)
