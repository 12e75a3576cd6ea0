"""Forecasts of a recording's test stretch, and a long free run. With no true field, they stand in for E_max."""

import numpy as np

from rnnsynth.analysis.forecast import Forecast
from rnnsynth.network.flow import network_flow
from rnnsynth.network.network import Network
from rnnsynth.recordings.recording import Recording
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import First, Solution
from rnnsynth.systems.signals import Drive, Sampled

_STARTS = 20
_MAX_ROWS = 2500  # of one forecast
_FREE_RUN = 500  # time scales
_TOLERANCE = 1e-11


def _run(network: Network, rows: np.ndarray, starts: np.ndarray, times: np.ndarray, tolerance: float) -> Solution:
    """Orbits from the starts, under the inputs that the rows hold, with time counted from the first row."""
    columns = rows[:, 1 + network.size :].T
    drive = Drive(
        network.inputs, {name: Sampled(rows[:, 0] - rows[0, 0], u) for name, u in zip(network.inputs, columns)}
    )
    flow = network_flow(network, drive, times[-1])
    return integrate(flow, network.start(starts), times, tolerance, First(network.size))


def _windows(data: Stretches) -> list[np.ndarray]:
    """Overlapping windows of the test stretches, each two thirds as long as a typical stretch."""
    lengths = np.array(list(map(len, data.test)))
    length = int(np.clip(2 * np.median(np.repeat(lengths, lengths)) // 3, 2, _MAX_ROWS))
    places = [(rows, start) for rows in data.test for start in range(len(rows) - length + 1)]
    chosen = np.unique(np.linspace(0, len(places) - 1, _STARTS).astype(int))
    return [places[index][0][places[index][1] :][:length] for index in chosen]


def forecast(recording: Recording, data: Stretches, network: Network) -> Forecast:
    n, measured = network.size, len(recording.states)
    spread = np.concatenate(data.training)[:, 1 : 1 + n].std(axis=0) + 1e-300
    windows = _windows(data)
    clocks = [rows[:, 0] - rows[0, 0] for rows in windows]
    if not network.inputs and all(np.allclose(clock, clocks[0], rtol=1e-9, atol=0) for clock in clocks):
        solutions = [_run(network, windows[0], np.array([rows[0, 1:] for rows in windows]), clocks[0], _TOLERANCE)]
    else:
        solutions = [
            _run(network, rows, rows[:1, 1 : 1 + n], clock, _TOLERANCE) for rows, clock in zip(windows, clocks)
        ]
    paths = [path for solution in solutions for path in solution.states]
    leads = min(clocks, key=lambda clock: clock[-1])
    errors = [
        np.interp(leads, clock, np.sqrt(np.mean(((path - rows[:, 1 : 1 + n]) / spread)[:, :measured] ** 2, axis=1)))
        for rows, clock, path in zip(windows, clocks, paths)
    ]

    longest = max(data.training + data.test, key=len)
    duration = _FREE_RUN * data.time_scale
    duration = min(duration, np.ptp(longest[:, 0])) if network.inputs else duration
    times = np.linspace(0, duration, 6001)
    free = _run(network, longest, longest[:1, 1 : 1 + n], times, 1e-8).states[0]
    inputs = [np.interp(times, longest[:, 0] - longest[0, 0], column) for column in longest[:, 1 + n :].T]
    stays = data.is_near(np.column_stack([free, *inputs]))
    late = [(values[len(values) // 2 :].std(axis=0) / spread).max() for values in (free, data.test[-1][:, 1 : 1 + n])]
    moving = bool(late[0] > 0.1 * late[1] or late[1] < 0.5)
    failures = [f"a forecast {failure}" for solution in solutions for failure in solution.failures if failure]
    recorded = windows[0][:, 1 : 1 + n]
    return Forecast(
        leads, np.array(errors), windows[0][:, 0], recorded, paths[0], free, duration, stays, moving, failures
    )
