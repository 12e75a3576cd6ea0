"""Predictions of a recording's test rows, and a long free run. With no true field, they stand in for E_max."""

import numpy as np

from rnnsynth.analysis.forecast import Forecast, Predicted, long_run, windows
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import rms_error
from rnnsynth.recordings.recording import default_warmup
from rnnsynth.recordings.stretches import HeldOut, Stretches
from rnnsynth.simulation.free_runs import free_run, with_baselines

_STARTS = 20
_MOST_SHORT_RUNS = 100  # of an unstable plant, which take about a second
_MAX_ROWS, _MAX_TIME_SCALES = 2500, 100  # of one forecast; whichever is longer
_BEYOND = 4  # times the recording's own length, beyond which it says nothing of a free run
_FREE_RUN, _FREE_ROWS = 500, 6000  # the first is in time scales


def _predicted(network: Weights, stretches: list[HeldOut]) -> tuple[list[Predicted], list[str]]:
    runs, failures = [], []
    for each in stretches:
        paths, failure = with_baselines(network, each.rows, each.warmup)
        runs.append(Predicted(each, paths).from_last_warmup_row())
        if failure:
            failures.append(f"a forecast {failure}")
    return runs, failures


def _forecast_length(data: Stretches) -> int:
    """In rows: two thirds of a typical test stretch."""
    lengths, rows = np.array([len(each.rows) - each.warmup for each in data.test]), data.test[0].rows
    most = max(_MAX_ROWS, _MAX_TIME_SCALES * data.time_scale / np.diff(rows[:, 0]).mean())
    return int(np.clip(2 * np.median(np.repeat(lengths, lengths)) // 3, 1, most))


def _horizon(network: Weights) -> int | None:
    """Return the rows for which an unstable plant can run free, or None for any other."""
    observer = network.recording.observer
    return observer.horizon if observer else None


def _cut(stretches: list[HeldOut], horizon: int) -> list[HeldOut]:
    """Return runs of that many rows, one after the other. Each has all rows before it as its warm-up."""
    runs = [
        HeldOut(held.rows[: first + horizon], first, held.label)
        for held in stretches
        for first in range(held.warmup, len(held.rows), horizon)
    ]
    return runs[:: 1 + len(runs) // _MOST_SHORT_RUNS]


def _growth(runs: list[Predicted], spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lead times, and the network's errors at them."""
    clocks = [run.held.rows[run.held.warmup - 1 :, 0] - run.held.rows[run.held.warmup - 1, 0] for run in runs]
    leads = min(clocks, key=lambda clock: clock[-1])
    sizes = [np.append(0, rms_error(*run.after_warmup("network"), spread, axis=1)) for run in runs]
    return leads, np.array([np.interp(leads, clock, size) for clock, size in zip(clocks, sizes)])


def _free(network: Weights, data: Stretches) -> tuple[np.ndarray, float]:
    """The states and inputs of a long run from the beginning of the longest stretch, and its duration."""
    rows = max(data.known, key=len)[:, :-1]
    warmup, span = default_warmup(len(rows)), sum(np.ptp(each[:, 0]) for each in data.known)
    duration = min(_FREE_RUN * data.time_scale, _BEYOND * span)
    horizon = _horizon(network)
    if horizon:
        rows = rows[: warmup + horizon]
    elif network.inputs:
        rows = rows[: max(np.searchsorted(rows[:, 0], rows[0, 0] + duration), 2 * warmup)]
    else:
        warmup = max(warmup, len(rows) // 20)
        ahead = np.full((_FREE_ROWS, rows.shape[1]), np.nan)
        ahead[:, 0] = rows[warmup - 1, 0] + np.linspace(0, duration, _FREE_ROWS + 1)[1:]
        rows = np.vstack([rows[:warmup], ahead])
    path = np.hstack([free_run(network, rows, warmup).states, rows[:, 1 + data.size :]])
    return path[warmup - 1 :], float(rows[-1, 0] - rows[warmup - 1, 0])


def forecast(data: Stretches, network: Weights) -> Forecast:
    horizon = _horizon(network)
    length = _forecast_length(data)
    tests, lost = _predicted(network, _cut(data.test, horizon) if horizon else data.test)
    runs, failures = _predicted(network, windows(data.test, _STARTS, min(length, horizon or length)))
    (path, duration), spread, last = _free(network, data), data.spread, data.test[-1]
    ends = path[:, : data.size], last.rows[last.warmup :, 1 : 1 + data.size]
    late = [(values[len(values) // 2 :].std(axis=0) / spread).max() for values in ends]
    return Forecast(
        tests,
        runs,
        *_growth(runs, spread),
        long_run=long_run(network, data),
        free_duration=duration,
        stays_near=data.is_near(path),
        keeps_moving=bool(late[0] > 0.1 * late[1] or late[1] < 0.5),
        failures=failures + lost * bool(network.inputs),
    )
