"""Free runs along recorded rows: the state is estimated from a warm-up, and from there on only the inputs are used.

Rows hold time, the p measured states and the inputs other than time. An empty cell is NaN.

A least-squares linear model gets its state from its Kalman filter, in `observer.py`. Any other network reads its first
state off the rows. If its recording has a `window`, that state is then fitted to the rows within the window, which also
finds its latent states. `warmup.py` does both.
"""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import network_flow
from rnnsynth.simulation.observer import observed_state
from rnnsynth.simulation.runs import network_turning_rate, rows_between
from rnnsynth.simulation.warmup import ESTIMATE_TOLERANCE, delayed_pasts, first_row, fitted_state, measured_state
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import First, Flow
from rnnsynth.solvers.grids import subdivided
from rnnsynth.systems.signals import Drive, Sampled

_TOLERANCE = 1e-11  # of the solver, from a state that was measured and need not be estimated
_STEPS_PER_ROW = 200  # of the solver. An orbit that needs more has left all that the rows could show
_SPARE_ROWS = 10  # whose steps are allowed besides, so that a run of very few rows can get started


@dataclass(frozen=True)
class FreeRun:
    states: np.ndarray  # (rows, len(network.states)); NaN before the estimate begins, and after a failure
    failure: str | None


def free_run(network: Weights, rows: np.ndarray, warmup: int, hold: bool | None = None) -> FreeRun:
    """Return the network's run along the rows. No measured cell after the first `warmup` rows is read.

    Inputs are held between rows as they were in the fit, unless `hold` is set.
    """
    p = len(network.recording.states)
    is_measured = np.isfinite(rows[:warmup, 1 : 1 + p]).any(axis=1)
    measured_rows = np.flatnonzero(is_measured)
    last = measured_rows[-1] if len(measured_rows) else 0

    filtered = _run_from_filter(network, rows, last, hold)
    if filtered:
        return filtered
    first = first_row(network.recording, rows[:, 0], measured_rows, last)
    return _run_from_rows(network, rows, warmup, first, last, hold)


def _run_from_filter(network: Weights, rows: np.ndarray, last: int, hold: bool | None) -> FreeRun | None:
    """Return the run from the state that a Kalman filter finds up to the row `last`, if the network has one."""
    linear = network.recording.linear
    first_free = last + 1
    if not linear or not linear.is_network or first_free >= len(rows):
        return None
    start = observed_state(linear, rows[: first_free + 1], linear.hold if hold is None else hold)
    if start is None:
        return None

    p = len(network.recording.states)
    states = np.full((len(rows), p), np.nan)
    last_measured = rows[last, 1 : 1 + p]
    states[last] = np.where(np.isfinite(last_measured), last_measured, start[:p])
    states[first_free] = start[:p]
    if first_free == len(rows) - 1:
        return FreeRun(states, failure=None)

    run_rows = rows[first_free:].copy()
    run_rows[:, 0] -= run_rows[0, 0]
    flow = _flow(network, run_rows, hold)
    solution = integrate(flow, network.start(start[None]), run_rows[:, 0], ESTIMATE_TOLERANCE, First(p))
    states[first_free:] = solution.states[0]
    return FreeRun(states, solution.failures[0])


def _run_from_rows(
    network: Weights, rows: np.ndarray, warmup: int, first: int, last: int, hold: bool | None
) -> FreeRun:
    """Return the run from the row `first`, whose state is read off the warm-up and fitted up to the row `last`."""
    coordinates = network.coordinates
    start_time = rows[first, 0]
    measured = measured_state(network.recording, rows, warmup, start_time)[None]
    system_state = coordinates.forward(measured)
    if coordinates.latent:
        pasts = delayed_pasts(network, rows[:warmup], start_time)
        system_state = coordinates.with_latent(system_state, _drive(network, rows, hold), start_time, pasts)
    start = network.completed(system_state)

    # The run's clock starts at 0, unless the equations depend on the time itself.
    depends_on_time = coordinates.time_terms or coordinates.events
    time_shift = 0.0 if depends_on_time else start_time
    time_column = np.eye(1, rows.shape[1])
    run_rows = rows[first:] - time_column * time_shift

    if last > first:
        window_rows = run_rows[: last - first + 1]
        start = fitted_state(network, _flow(network, window_rows, hold), window_rows, start)

    states, failure = _follow(network, run_rows, start, measured, hold)
    before_the_run = np.full((first, states.shape[1]), np.nan)
    return FreeRun(np.vstack([before_the_run, states]), failure)


def _follow(
    network: Weights, rows: np.ndarray, start: np.ndarray, measured: np.ndarray, hold: bool | None
) -> tuple[np.ndarray, str | None]:
    """Return the user's states at the rows from ω = `start`, and why the run failed if it did.

    `measured` is that start in the user's states, which tells how many turns an angle has already made.
    """
    tolerance = ESTIMATE_TOLERANCE if network.recording.window else _TOLERANCE
    row_times = rows[:, 0]
    times, row_indices = subdivided(row_times, rows_between(row_times, network_turning_rate(network)))
    recorded = First(len(network.coordinates.names))
    solution = integrate(_flow(network, rows, hold), network.start(start), times, tolerance, recorded)
    states = network.coordinates.restore_orbits(solution.states, measured)
    return states[0, row_indices], solution.failures[0]


def _drive(network: Weights, rows: np.ndarray, hold: bool | None) -> Drive:
    """Return the drive whose signals are the filled cells of the rows' inputs."""
    input_columns = rows[:, 1 + len(network.recording.states) :].T
    signals = {}
    for name, values in zip(network.coordinates.supplied, input_columns):
        is_filled = np.isfinite(values)
        if not is_filled.any():
            raise InputError(f"the input {quote(name)} has no value. Fill its column.")
        is_held = (name in network.held_inputs) if hold is None else hold
        signals[name] = Sampled(rows[is_filled, 0], values[is_filled], is_held)
    return network.coordinates.drive(signals, rows[-1, 0])


def _flow(network: Weights, rows: np.ndarray, hold: bool | None) -> Flow:
    flow = network_flow(network, _drive(network, rows, hold), rows[-1, 0])
    if network.recording.window:
        return replace(flow, max_steps=_STEPS_PER_ROW * (len(rows) + _SPARE_ROWS))
    return flow
