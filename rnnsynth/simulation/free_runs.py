"""Free runs along recorded rows: the state is estimated from a warm-up, and from there on only the inputs are used.

Rows hold time, the measured states and the inputs other than time. An empty cell is NaN.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.fitted.rewrites.memory import with_history
from rnnsynth.network.origin import FromEquations, FromRecording
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.state_estimation import estimate_starts
from rnnsynth.simulation.flow import network_flow, state_scale
from rnnsynth.simulation.observer import observed_state
from rnnsynth.simulation.runs import network_turning_rate, rows_between
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import First, Flow
from rnnsynth.solvers.grids import subdivided
from rnnsynth.systems.signals import Drive, Sampled, Signal, parsed

_TOLERANCE, _NOISY_TOLERANCE = 1e-11, 1e-9  # the solver's; the second where the state must be estimated
_DIFFERENCE = 1e-4  # of a state's scale, for slopes by differences
_MOST_FITTED = 300  # rows of a warm-up
_GROWTH = (0.25, 0.5, 1.0)  # the shares of the window that are fitted in turn, since a long run has many minima
_STEPS = 7  # of Gauss-Newton, for each share
_FARTHEST = 2  # scales, in one step
_STEPS_PER_ROW = 200  # of the solver. An orbit that needs more has left all that the rows could show
_SAME_ROW = 1e-9  # of a lag: the rounding by which a warm-up may fall short of it
_SAME_START = 1e-6  # of a state's size: the rounding of a start that has been written to a file
_FORGETTING = 2  # over the window. No model is exact, and the state matters where the warm-up ends


@dataclass(frozen=True)
class FreeRun:
    states: np.ndarray  # (rows, len(network.states)); NaN before the estimate begins, and after a failure
    failure: str | None


def _drive(network: Weights, rows: np.ndarray, hold: bool | None) -> Drive:
    signals, record = {}, network.recording
    for name, values in zip(network.coordinates.supplied, rows[:, 1 + len(record.states) :].T):
        if not (filled := np.isfinite(values)).any():
            raise InputError(f"the input {quote(name)} has no value. Fill its column.")
        signals[name] = Sampled(rows[filled, 0], values[filled], name in network.held_inputs if hold is None else hold)
    return network.coordinates.drive(signals, rows[-1, 0])


def _flow(network: Weights, rows: np.ndarray, hold: bool | None) -> Flow:
    flow = network_flow(network, _drive(network, rows, hold), rows[-1, 0])
    return replace(flow, max_steps=_STEPS_PER_ROW * (len(rows) + 10)) if network.recording.window else flow


def _column_at(name: str, clock: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A spline through the filled cells, which keeps its first and last value beyond them."""
    from scipy.interpolate import make_interp_spline

    if not (filled := np.isfinite(values)).any():
        raise InputError(f"{quote(name)} has no value in the warm-up of {len(clock)} row(s). Fill it, or raise warmup.")
    clock, known = clock[filled], values[filled]
    curve = make_interp_spline(clock, known, k=min(3, len(clock) - 1))
    return curve(times.clip(clock[0], clock[-1])) if len(clock) > 1 else np.full(len(times), known[0])


def _starts_as_the_spec(network: Weights, warm: np.ndarray) -> bool:
    """Whether the rows begin at t = 0 and at one of the spec's starts, so that the spec says what came before."""
    origin = network.origin
    if warm[0, 0] != 0 or not isinstance(origin, FromEquations) or not network.region:
        return False
    starts = origin.initial_states
    count = starts.shape[1]
    allowed = _SAME_START * (np.abs(starts).max(axis=0) + np.nanmax(np.abs(warm[:, 1 : 1 + count]), axis=0))
    return bool((np.abs(starts - warm[0, 1 : 1 + count]) <= allowed).all(axis=1).any())


def _past(network: Weights, warm: np.ndarray, time: float) -> dict[str, Signal]:
    """The delayed states up to that time, from the warm-up. That must cover each lag, of an input too."""
    is_known_before = _starts_as_the_spec(network, warm)
    past = {}
    for block in network.coordinates.latent:
        memory = block.memory
        if not is_known_before and time - memory.lag < warm[0, 0] - _SAME_ROW * memory.lag:
            raise InputError(f"the warm-up is shorter than the lag of {memory.name()}. Raise warmup to cover it.")
        if memory.variable in network.states:
            values = warm[:, 1 + network.states.index(memory.variable)]
            history = parsed(memory.history) if memory.history and is_known_before else None
            past[memory.variable] = with_history(partial(_column_at, memory.variable, warm[:, 0], values), history)
    return past


def _measured_state(record: FromRecording, warm: np.ndarray, time: float) -> np.ndarray:
    """The measured states at that time, and then their delayed copies."""
    times = time - (record.delay or 0.0) * np.arange(record.dimension)
    copies = [_column_at(name, warm[:, 0], values, times) for name, values in zip(record.states, warm[:, 1:].T)]
    return np.transpose(copies).ravel()


def _fitted_state(network: Weights, flow: Flow, rows: np.ndarray, guesses: np.ndarray, size: int) -> np.ndarray:
    """(1, n): the state whose run best meets these rows, from the best of the (G, n) guesses."""
    scale = state_scale(network)

    def misfits(starts: np.ndarray, part: np.ndarray) -> np.ndarray:
        paths = integrate(flow, network.start(starts * scale), part[:, 0], _NOISY_TOLERANCE, First(size)).states
        found = np.nan_to_num((paths - part[:, 1 : 1 + size]) / scale[:size], nan=1e3).clip(-1e3, 1e3)
        found *= np.exp(_FORGETTING * (part[:, :1] - rows[-1, 0]) / np.ptp(rows[:, 0]))
        return found[:, np.isfinite(part[:, 1 : 1 + size])]

    def with_slopes(start: np.ndarray, part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = misfits(start + _DIFFERENCE * np.eye(network.size + 1, network.size, -1), part)
        return found[:1], (found[1:] - found[0]).T[None] / _DIFFERENCE

    state = guesses[[np.argmin((misfits(guesses / scale, rows) ** 2).sum(axis=1))]] / scale
    for share in _GROWTH if len(guesses) == 1 else _GROWTH[-1:]:
        part = rows[: max(round(share * len(rows)), 2 * network.size)]
        state = estimate_starts(partial(with_slopes, part=part), state, _STEPS, _FARTHEST)[0]
    return state * scale


def _observed_run(network: Weights, rows: np.ndarray, last: int, hold: bool | None) -> FreeRun | None:
    """Return the run from the state that a Kalman filter finds up to the row `last`, if the network has one."""
    linear = network.recording.linear
    if not linear or not linear.is_network or last + 1 >= len(rows):
        return None
    start = observed_state(linear, rows[: last + 2], linear.hold if hold is None else hold)
    if start is None:
        return None

    p = len(network.recording.states)
    states = np.full((len(rows), p), np.nan)
    states[last] = np.where(np.isfinite(rows[last, 1 : 1 + p]), rows[last, 1 : 1 + p], start[:p])
    states[last + 1] = start[:p]
    if last + 2 == len(rows):
        return FreeRun(states, None)
    run = rows[last + 1 :].copy()
    run[:, 0] -= run[0, 0]
    solution = integrate(_flow(network, run, hold), network.start(start[None]), run[:, 0], _NOISY_TOLERANCE, First(p))
    states[last + 1 :] = solution.states[0]
    return FreeRun(states, solution.failures[0])


def free_run(network: Weights, rows: np.ndarray, warmup: int, hold: bool | None = None) -> FreeRun:
    """No measured cell after the first `warmup` rows is read. Inputs are held as in the fit, unless `hold` is set."""
    record, n = network.recording, len(network.coordinates.names)
    p, history = len(record.states), (record.dimension - 1) * (record.delay or 0.0)
    filled = np.flatnonzero(np.isfinite(rows[:warmup, 1 : 1 + p]).any(axis=1))
    last = filled[-1] if len(filled) else 0
    observed = _observed_run(network, rows, last, hold)
    if observed:
        return observed
    begin = max(rows[last, 0] - record.window, rows[0, 0] + history * (1 - 1e-6))
    first = min(filled[np.searchsorted(rows[filled, 0], begin) :][:1].tolist() or [last])
    earliest = max(np.searchsorted(rows[:, 0], rows[first, 0] - history) - 10, 0)
    measured = _measured_state(record, rows[earliest:warmup, : 1 + p], rows[first, 0])[None]
    coordinates, outputs = network.coordinates, network.coordinates.forward(measured)
    if coordinates.latent:
        past = _past(network, rows[:warmup], rows[first, 0])
        outputs = coordinates.with_latent(outputs, _drive(network, rows, hold), rows[first, 0], past)
    start, timed = network.completed(outputs), coordinates.time_terms or coordinates.events
    run = rows[first:] - np.eye(1, rows.shape[1]) * (0.0 if timed else rows[first, 0])
    if last > first:
        warm = run[: last - first + 1]
        guesses = np.vstack([start, *(np.append(start[0, :n], latent) for latent in record.typical)])
        thinned = warm[:: 1 + len(warm) // _MOST_FITTED]
        start = _fitted_state(network, _flow(network, warm, hold), thinned, guesses, p)
    tolerance = _NOISY_TOLERANCE if record.window else _TOLERANCE
    times, places = subdivided(run[:, 0], rows_between(run[:, 0], network_turning_rate(network)))
    solution = integrate(_flow(network, run, hold), network.start(start), times, tolerance, First(n))
    states = network.coordinates.restore_orbits(solution.states, measured)[0, places]
    return FreeRun(np.vstack([np.full((first, states.shape[1]), np.nan), states]), solution.failures[0])


def linear_model(network: Weights) -> Weights | None:
    """The best linear model of the same recording, as weights whose one unit is silent."""
    states, linear = network.recording.states, network.recording.linear
    if not linear or not network.region:
        return None
    n, p, k = len(linear.c), len(states), len(network.inputs)
    first_input = len(network.coordinates.names)
    return Weights(
        np.zeros((n, 1)), np.zeros((1, n)), np.zeros(1), np.zeros(1), linear.F + np.eye(n) / network.tau,
        np.zeros((1, k)), linear.D.reshape(n, k), network.tau, "exact", "tanh", states, network.inputs,
        FromRecording(states=states, hold=linear.hold, window=linear.window, linear=replace(linear, is_network=True)),
        network.region.restricted([*range(p), *range(first_input, first_input + k)]),
        c=linear.c, latent=np.zeros((n - p, p + 1)) if n > p else None,
    )  # fmt: skip


def _as_measured(rows: np.ndarray, warmup: int, size: int) -> np.ndarray:
    """(rows, size): the warm-up with its empty cells filled in, and then its last values held."""
    columns = [(np.isfinite(values), values) for values in rows[:warmup, 1 : 1 + size].T]
    return np.column_stack([np.interp(rows[:, 0], rows[:warmup][kept, 0], values[kept]) for kept, values in columns])


def with_baselines(
    network: Weights, rows: np.ndarray, warmup: int, hold: bool | None = None
) -> tuple[dict[str, np.ndarray], str | None]:
    """The measured states (rows, p) as the network and each baseline predict them; and why the network's run failed."""
    p, run, linear = len(network.recording.states), free_run(network, rows, warmup, hold), linear_model(network)
    found, held = {"network": run.states[:, :p]}, _as_measured(rows, warmup, p)
    found |= {"linear": free_run(linear, rows, warmup, hold).states} if linear else {}
    early = (np.arange(len(rows)) < warmup)[:, None]
    return {name: np.where(early & np.isnan(path), held, path) for name, path in found.items()} | {
        "stay_put": held
    }, run.failure
