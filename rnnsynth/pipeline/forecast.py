"""Predictions of a recording's test rows, and a long free run. With no true field, they stand in for E_max.

Each test stretch is run free as a whole. Forecasts from several starts within them show how the error grows with the
lead time. The long run shows whether the network stays near the data and keeps moving.
"""

import numpy as np

from rnnsynth.analysis.forecast import Forecast, Predicted, long_run, windows
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import rms_error
from rnnsynth.recordings.recording import default_warmup
from rnnsynth.recordings.stretches import HeldOut, Stretches
from rnnsynth.simulation.baselines import with_baselines
from rnnsynth.simulation.free_runs import free_run

_FORECAST_STARTS = 20
_MOST_SHORT_RUNS = 100  # of an unstable plant, which take about a second

# One forecast is at most as long as the longer of these two, which limits the cost of a long recording.
_MOST_FORECAST_ROWS = 2500
_MOST_FORECAST_TIME_SCALES = 100

_LONG_RUN_TIME_SCALES = 500
_MOST_RECORD_LENGTHS = 4  # of the long run. The recording says nothing of a run that is much longer than itself
_LONG_RUN_ROWS = 6000  # where there are no inputs, so that the run need not keep to the recorded rows
_WARMUP_DIVISOR = 20  # such a run has at least the first twentieth of its stretch as its warm-up

_AT_REST = 0.1  # of the recording's late motion, below which the long run has come to rest
_SETTLING = 0.5  # of the data's spread. A recording whose late motion is less may come to rest itself


def forecast(data: Stretches, network: Weights) -> Forecast:
    """Return how the network and its baselines predict the test rows, and how the network behaves in the long run."""
    test_stretches = data.test
    length = _forecast_length(data)
    horizon = _unstable_horizon(network)
    if horizon:
        test_stretches = _short_runs(data.test, horizon)
        length = min(length, horizon)

    tests, test_failures = _predict(network, test_stretches)
    forecasts, failures = _predict(network, windows(data.test, _FORECAST_STARTS, length))
    if network.inputs:  # without inputs, only the forecasts can make the run fail
        failures += test_failures

    path, duration = _long_free_run(network, data)
    lead_times, errors = _errors_by_lead_time(forecasts, data.spread)
    return Forecast(
        tests=tests,
        forecasts=forecasts,
        lead_times=lead_times,
        errors=errors,
        long_run=long_run(network, data),
        free_duration=duration,
        stays_near=data.is_near(path),
        keeps_moving=_keeps_moving(path, data),
        failures=failures,
    )


def _unstable_horizon(network: Weights) -> int | None:
    """Return the rows for which an unstable plant can run free, or None for any other."""
    observer = network.recording.observer
    return observer.horizon if observer else None


def _forecast_length(data: Stretches) -> int:
    """Return the rows of one forecast: two thirds of the test stretch that a typical test row lies in."""
    lengths = np.array([len(held.rows) - held.warmup for held in data.test])
    typical_length = np.median(np.repeat(lengths, lengths))
    step = np.diff(data.test[0].rows[:, 0]).mean()
    most_rows = max(_MOST_FORECAST_ROWS, _MOST_FORECAST_TIME_SCALES * data.time_scale / step)
    return int(np.clip(2 * typical_length // 3, 1, most_rows))


def _short_runs(stretches: list[HeldOut], horizon: int) -> list[HeldOut]:
    """Return runs of that many rows, one after the other. Each has all rows before it as its warm-up."""
    runs = []
    for held in stretches:
        for first in range(held.warmup, len(held.rows), horizon):
            runs.append(HeldOut(rows=held.rows[: first + horizon], warmup=first, label=held.label))
    return runs[:: 1 + len(runs) // _MOST_SHORT_RUNS]


def _predict(network: Weights, stretches: list[HeldOut]) -> tuple[list[Predicted], list[str]]:
    """Return the predictions of each stretch, and a clause for each run of the network that has failed."""
    predictions = []
    failures = []
    for held in stretches:
        run = with_baselines(network, held.rows, held.warmup)
        predictions.append(Predicted(held=held, paths=run.paths).from_last_warmup_row())
        if run.failure:
            failures.append(f"a forecast {run.failure}")
    return predictions, failures


def _errors_by_lead_time(forecasts: list[Predicted], spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lead times (L,) of the shortest forecast, and the network's errors (forecasts, L) at them.

    An error is the RMS over the states, each in units of its spread. It is 0 at the last row of the warm-up.
    """
    all_lead_times = []
    for run in forecasts:
        times = run.held.rows[run.held.warmup - 1 :, 0]
        all_lead_times.append(times - times[0])
    shortest = min(all_lead_times, key=lambda lead_times: lead_times[-1])

    errors = []
    for run, lead_times in zip(forecasts, all_lead_times):
        predicted, recorded = run.after_warmup("network")
        row_errors = np.append(0, rms_error(predicted, recorded, spread, axis=1))
        errors.append(np.interp(shortest, lead_times, row_errors))
    return shortest, np.array(errors)


def _long_free_run(network: Weights, data: Stretches) -> tuple[np.ndarray, float]:
    """Return the states and inputs of a long run from the beginning of the longest stretch, and its duration."""
    rows, warmup = _long_run_rows(network, data)
    states = free_run(network, rows, warmup).states
    path = np.hstack([states, rows[:, 1 + data.size :]])
    return path[warmup - 1 :], float(rows[-1, 0] - rows[warmup - 1, 0])


def _long_run_rows(network: Weights, data: Stretches) -> tuple[np.ndarray, int]:
    """Return the rows of the long run, and how many of them are its warm-up."""
    rows = max(data.known, key=len)[:, :-1]  # without the column of roles
    warmup = default_warmup(len(rows))
    horizon = _unstable_horizon(network)
    if horizon:
        return rows[: warmup + horizon], warmup

    recorded_time = sum(np.ptp(stretch[:, 0]) for stretch in data.known)
    duration = min(_LONG_RUN_TIME_SCALES * data.time_scale, _MOST_RECORD_LENGTHS * recorded_time)
    if network.inputs:  # which are known only along the recorded rows
        row_count = int(np.searchsorted(rows[:, 0], rows[0, 0] + duration))
        return rows[: max(row_count, 2 * warmup)], warmup

    warmup = max(warmup, len(rows) // _WARMUP_DIVISOR)
    empty_rows = np.full((_LONG_RUN_ROWS, rows.shape[1]), np.nan)
    empty_rows[:, 0] = rows[warmup - 1, 0] + np.linspace(0, duration, _LONG_RUN_ROWS + 1)[1:]
    return np.vstack([rows[:warmup], empty_rows]), warmup


def _keeps_moving(path: np.ndarray, data: Stretches) -> bool:
    """Return whether the long run still moves in its later half, if the last test stretch does so in its own."""
    last_test = data.test[-1]
    recorded_states = last_test.rows[last_test.warmup :, 1 : 1 + data.size]
    run_motion = _late_motion(path[:, : data.size], data.spread)
    recorded_motion = _late_motion(recorded_states, data.spread)
    return bool(run_motion > _AT_REST * recorded_motion or recorded_motion < _SETTLING)


def _late_motion(states: np.ndarray, spread: np.ndarray) -> float:
    """Return the largest standard deviation of any state in the later half of the rows, over its spread."""
    late_states = states[len(states) // 2 :]
    return (late_states.std(axis=0) / spread).max()
