"""The state from which a free run starts, as the rows of its warm-up give it.

Rows hold time, the p measured states and the inputs other than time. An empty cell is NaN.
"""

from functools import partial

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.fitted.rewrites.memory import with_history
from rnnsynth.network.origin import FromEquations, FromRecording
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.state_estimation import estimate_starts
from rnnsynth.simulation.flow import state_scale
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import First, Flow
from rnnsynth.systems.signals import Signal, parsed

ESTIMATE_TOLERANCE = 1e-9  # of the solver, where the state is only an estimate, which a finer one would not improve

# Reading a state off the rows.
_SPLINE_DEGREE = 3
_SPLINE_MARGIN = 10  # rows before the earliest time that is read, which keep that time away from the spline's end
_SPAN_ROUNDING = 1e-6  # of an embedding's span: the rounding by which the rows before a start may fall short of it
_LAG_ROUNDING = 1e-9  # of a lag: the rounding by which a warm-up may fall short of it
_START_ROUNDING = 1e-6  # of a state's size: the rounding of a start that has been written to a file

# Fitting a state to the rows.
_MOST_FITTED_ROWS = 300  # a longer window is thinned out
_WINDOW_SHARES = (0.25, 0.5, 1.0)  # that are fitted in turn, since a long run has many minima
_GAUSS_NEWTON_STEPS = 7  # for each share
_LONGEST_MOVE = 2  # scales, in one step
_DIFFERENCE = 1e-4  # of a state's scale, for the Jacobian by forward differences
_FORGETTING = 2  # e-foldings of a row's weight over the window. No model is exact, and the state matters where it ends
_LARGEST_RESIDUAL = 1e3  # scales. A run that fails or diverges counts as this far off, so that costs stay finite


def _embedding_span(recording: FromRecording) -> float:
    """Return the time from the oldest delayed copy of a state to the state itself."""
    return (recording.dimension - 1) * (recording.delay or 0.0)


def first_row(recording: FromRecording, times: np.ndarray, measured_rows: np.ndarray, last: int) -> int:
    """Return the row at which a run starts, among the warm-up's measured rows, which end with `last`.

    It is the earliest within the recording's `window` that has enough rows before it for the delayed copies.
    """
    window_start = times[last] - recording.window
    copies_known_from = times[0] + _embedding_span(recording) * (1 - _SPAN_ROUNDING)
    index = np.searchsorted(times[measured_rows], max(window_start, copies_known_from))
    if index < len(measured_rows):
        return int(measured_rows[index])
    return last


def measured_state(recording: FromRecording, rows: np.ndarray, warmup: int, time: float) -> np.ndarray:
    """Return the measured states at that time and then their delayed copies, as one vector (dimension · p,)."""
    oldest_row = int(np.searchsorted(rows[:, 0], time - _embedding_span(recording)))
    nearby = rows[max(oldest_row - _SPLINE_MARGIN, 0) : warmup]
    times = time - (recording.delay or 0.0) * np.arange(recording.dimension)

    copies = []
    for name, values in zip(recording.states, nearby[:, 1:].T):
        copies.append(_interpolate(name, nearby[:, 0], values, times))
    return np.transpose(copies).ravel()


def _interpolate(name: str, row_times: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return that column at the times, by a spline through its filled cells. Beyond those it keeps their end values."""
    from scipy.interpolate import make_interp_spline

    is_filled = np.isfinite(values)
    if not is_filled.any():
        raise InputError(
            f"{quote(name)} has no value in the warm-up of {len(row_times)} row(s). Fill it, or raise warmup."
        )
    knots = row_times[is_filled]
    known = values[is_filled]
    if len(knots) == 1:
        return np.full(len(times), known[0])
    spline = make_interp_spline(knots, known, k=min(_SPLINE_DEGREE, len(knots) - 1))
    return spline(times.clip(knots[0], knots[-1]))


def delayed_pasts(network: Weights, warmup_rows: np.ndarray, time: float) -> dict[str, Signal]:
    """Return each delayed state up to that time. The warm-up must cover every lag, that of an input too."""
    spec_gives_history = _starts_as_the_spec(network, warmup_rows)
    row_times = warmup_rows[:, 0]
    pasts = {}
    for block in network.coordinates.latent:
        memory = block.memory
        is_too_short = time - memory.lag < row_times[0] - _LAG_ROUNDING * memory.lag
        if is_too_short and not spec_gives_history:
            raise InputError(f"the warm-up is shorter than the lag of {memory.name()}. Raise warmup to cover it.")
        if memory.variable not in network.states:
            continue

        values = warmup_rows[:, 1 + network.states.index(memory.variable)]
        recorded = partial(_interpolate, memory.variable, row_times, values)
        history = parsed(memory.history) if memory.history and spec_gives_history else None
        pasts[memory.variable] = with_history(recorded, history)
    return pasts


def _starts_as_the_spec(network: Weights, warmup_rows: np.ndarray) -> bool:
    """Return whether the rows begin at t = 0 and at one of the spec's starts, so that it says what came before."""
    origin = network.origin
    if warmup_rows[0, 0] != 0 or not isinstance(origin, FromEquations) or not network.region:
        return False
    spec_starts = origin.initial_states
    measured = warmup_rows[:, 1 : 1 + spec_starts.shape[1]]
    sizes = np.abs(spec_starts).max(axis=0) + np.nanmax(np.abs(measured), axis=0)
    is_close = np.abs(spec_starts - measured[0]) <= _START_ROUNDING * sizes
    return bool(is_close.all(axis=1).any())


def fitted_state(network: Weights, flow: Flow, window_rows: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Return the ω (1, n) at the first of the rows from which the flow best meets them all.

    This is single shooting, by Gauss-Newton steps on the residuals of `_WindowResiduals`. It starts from the guess
    (1, n), or from that with one of the recording's `typical` latent states if that fits better.
    """
    rows = window_rows[:: 1 + len(window_rows) // _MOST_FITTED_ROWS]
    system_state = guess[0, : len(network.coordinates.names)]
    typical_guesses = [np.append(system_state, latent) for latent in network.recording.typical]
    guesses = np.vstack([guess, *typical_guesses])

    residuals = _WindowResiduals(network, flow, rows)
    scaled_guesses = guesses / residuals.scale
    costs = (residuals.of_starts(scaled_guesses, rows) ** 2).sum(axis=1)
    scaled_state = scaled_guesses[[np.argmin(costs)]]

    # The best of several guesses was chosen on the whole window, so its fit stays on the whole window.
    shares = _WINDOW_SHARES if len(guesses) == 1 else _WINDOW_SHARES[-1:]
    for share in shares:
        row_count = max(round(share * len(rows)), 2 * network.size)
        linearised = partial(residuals.with_jacobian, rows=rows[:row_count])
        scaled_state, _ = estimate_starts(linearised, scaled_state, _GAUSS_NEWTON_STEPS, _LONGEST_MOVE)
    return scaled_state * residuals.scale


class _WindowResiduals:
    """The weighted residuals of a run ω(t) against the filled cells y of a window from t₀ to t₁:

        r_i(t) = (ω_i(t) - y_i(t)) / scale_i · exp(_FORGETTING (t - t₁) / (t₁ - t₀))

    Starts are given in units of `scale`. The `rows` of each method are the window's, or only its first ones.
    """

    def __init__(self, network: Weights, flow: Flow, window_rows: np.ndarray) -> None:
        self.network = network
        self.flow = flow
        self.scale = state_scale(network)
        self.window_end = window_rows[-1, 0]
        self.window_length = np.ptp(window_rows[:, 0])

    def of_starts(self, scaled_starts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the residuals (S, cells) of the runs from the starts (S, n)."""
        p = len(self.network.recording.states)
        measured = rows[:, 1 : 1 + p]
        units = self.network.start(scaled_starts * self.scale)
        predicted = integrate(self.flow, units, rows[:, 0], ESTIMATE_TOLERANCE, First(p)).states

        residuals = np.nan_to_num((predicted - measured) / self.scale[:p], nan=_LARGEST_RESIDUAL)
        residuals = residuals.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        residuals *= np.exp(_FORGETTING * (rows[:, :1] - self.window_end) / self.window_length)
        return residuals[:, np.isfinite(measured)]

    def with_jacobian(self, scaled_start: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals (1, cells) from one start (1, n), and their Jacobian (1, cells, n) by that start."""
        n = self.network.size
        nudges = _DIFFERENCE * np.eye(n + 1, n, -1)  # none, and then one for each state
        residuals = self.of_starts(scaled_start + nudges, rows)
        differences = residuals[1:] - residuals[0]
        return residuals[:1], differences.T[None] / _DIFFERENCE
