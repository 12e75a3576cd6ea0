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

# The long run.
_LONGEST_RUN = 2000  # time scales, which bounds its cost
_ROWS_PER_WARMUP_ROW = 4  # at least, so that most of the stretch is left to compare
_TRIES = 3  # from starts in the stretch's first half
_NEAR_MISS = 2  # the mismatch up to which chance may be to blame


@dataclass(frozen=True)
class Predicted:
    """A held-out stretch, with the measured states (rows, p) as `network`, `linear` and `stay_put` predict them."""

    held: HeldOut
    paths: Mapping[str, np.ndarray]

    def from_last_warmup_row(self) -> "Predicted":
        """Return it without the rows before that one, which for a late forecast are nearly the whole recording."""
        first = self.held.warmup - 1
        held = HeldOut(rows=self.held.rows[first:], warmup=1, label=self.held.label)
        paths = {name: path[first:].copy() for name, path in self.paths.items()}
        return Predicted(held=held, paths=paths)

    def after_warmup(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return that prediction and the recorded states, both as (rows, p)."""
        first = self.held.warmup
        predicted = self.paths[name][first:]
        p = predicted.shape[1]
        return predicted, self.held.rows[first:, 1 : 1 + p]


def rms(runs: list[Predicted], name: str, rows: int | None = None) -> np.ndarray:
    """Return that prediction's RMS error (p,) in the data's units, over the first `rows` after each run's warm-up."""
    pairs = [np.array(run.after_warmup(name))[:, :rows] for run in runs]  # each is (2, rows, p)
    predicted, recorded = np.concatenate(pairs, axis=1)
    return rms_error(predicted, recorded, axis=0)


@dataclass(frozen=True)
class Forecast:
    """All that was predicted of a recording's test rows."""

    tests: list[Predicted]  # each test stretch, run free as a whole
    forecasts: list[Predicted]  # from several starts in those
    lead_times: np.ndarray  # (L,)
    errors: np.ndarray  # (starts, L): the network's, in standard deviations of the data
    long_run: LongRun | None
    free_duration: float  # of the free run by which the next two are judged
    stays_near: bool
    keeps_moving: bool
    failures: list[str]

    @property
    def longest_test(self) -> Predicted:
        return max(self.tests, key=lambda run: len(run.held.rows) - run.held.warmup)

    @property
    def residuals(self) -> Residuals | None:
        """Those of the longest test stretch, or None where the run cannot be expected to keep in phase with it."""
        if self.long_run:
            return None
        run = self.longest_test
        predicted, _ = run.after_warmup("network")
        return Residuals.of(run.held.rows[run.held.warmup :], predicted)

    @property
    def valid_times(self) -> np.ndarray:
        """For each start, the last lead time before the error passes `VALID_ERROR`, or the longest one."""
        return last_time_within(self.lead_times, self.errors, VALID_ERROR)


def runs_free(data: Stretches, driven: bool) -> bool:
    """Return whether a free run can be held to the rows for a whole stretch.

    A long undriven one drifts in phase at best.
    """
    if driven:
        return True
    longest = max(np.ptp(rows[:, 0]) for rows in data.known)
    return longest < LONG * data.time_scale


def windows(stretches: list[HeldOut], count: int, length: int) -> list[HeldOut]:
    """Return up to `count` forecasts of `length` rows, from evenly spread places in the held-out rows.

    All rows of its stretch before a forecast are its warm-up.
    """
    places = []
    for stretch in stretches:
        first_rows = range(stretch.warmup, len(stretch.rows) - length + 1)
        places += [(stretch, first_row) for first_row in first_rows]

    forecasts = []
    for index in np.unique(np.linspace(0, len(places) - 1, count).astype(int)):
        stretch, first_row = places[index]
        forecasts.append(HeldOut(rows=stretch.rows[: first_row + length], warmup=first_row))
    return forecasts


def _warmup_rows(network: Weights, times: np.ndarray) -> int:
    """Return how many of the rows at those times set the network's state: its window, and its delayed copies."""
    recording = network.recording
    needed_time = recording.window + (recording.dimension - 1) * (recording.delay or 0.0)
    needed_rows = int(np.searchsorted(times, times[0] + needed_time)) + 1
    return min(needed_rows, len(times) // _ROWS_PER_WARMUP_ROW)


def _with_later_warmup(rows: np.ndarray, warmup: int, first: int) -> np.ndarray:
    """Return the rows with the warm-up taken from row `first` on, and moved back in time to end where it did.

    A free run reads no states after its warm-up. So it starts from another state, and still has the same times.
    """
    moved = rows.copy()
    moved[:warmup] = rows[first : first + warmup]
    moved[:warmup, 0] += rows[warmup - 1, 0] - moved[warmup - 1, 0]
    return moved


def long_run(network: Weights, data: Stretches) -> LongRun | None:
    """Compare a free run with the longest stretch that is no test. Return None if that is driven or short.

    Two runs of one chaotic system also differ by chance. So a near miss is tried again from other starts, and the best
    of the tries counts.
    """
    if runs_free(data, bool(network.inputs)):
        return None
    rows = max(data.known, key=len)[:, :-1]  # without the column of the rows' roles
    rows = rows[rows[:, 0] <= rows[0, 0] + _LONGEST_RUN * data.time_scale]
    warmup = _warmup_rows(network, rows[:, 0])
    times = rows[warmup:, 0]
    recorded = rows[warmup:, 1:]

    tries = []
    spacing = len(rows) // (2 * _TRIES)
    for number in range(_TRIES):
        given = _with_later_warmup(rows, warmup, first=number * spacing)
        run = free_run(network, given, warmup).states[warmup:, : data.size]
        tries.append(LongRun.of(times, run, recorded))
        is_near_miss = 1 < tries[-1].mismatch < _NEAR_MISS
        if not is_near_miss:
            break
    return min(tries, key=lambda tried: tried.mismatch)
