"""The method `rhythm`, for a record that repeats with quiet stretches, such as a heartbeat or tonic spiking.

Between two beats nothing measured tells the time, and a descent on short runs does not find the clock that would. So
the clock is built: two hidden states c circle at the mean rate, and units on that circle drive the p measured states y
through the mean cycle.

    c' = a layer that is fitted to the normal form of a limit cycle
    y' = -leak · y + K (c, 1, σ(V (c, 1)))

On the cycle, y is linear in K, which ridge regression then gives. The network keeps the rate and the shape, but not
their changes from beat to beat.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.analysis.long_run import event_rows
from rnnsynth.network.origin import FromRecording
from rnnsynth.numerics.orbit_errors import rms_error
from rnnsynth.numerics.ridge import Ridge
from rnnsynth.numerics.state_space import Integrator, Segments, StateSpaceModel
from rnnsynth.training.identification.state_space.recast import as_training
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.identification.validation import Identification, Validated

_FEWEST_CYCLES = 6  # from which a mean cycle and the intervals' scatter mean something
_IRREGULAR = 0.3  # the intervals' deviation over their mean, from which there is no one rhythm
_PHASES = 1500  # points on the cycle: eight for each unit of the widest layer

_CLOCK_STATES = 2
_LINEAR_TERMS = _CLOCK_STATES + 1  # with the constant
_CLOCK_UNITS = 12  # few, since its period is corrected afterwards
_CLOCK_GAIN = 1.5  # so that they are smooth, for the same reason
_CLOCK_BIAS = -0.9  # each unit bends just inside the circle
_CLOCK_RADII = np.linspace(0.1, 1.5, 15)  # of the rings on which it is fitted, from near the centre to well outside
_CLOCK_ANGLES = 60  # points on each ring: five for each unit
_CLOCK_CUTOFF = 1e-4  # of the largest singular value, which keeps its weights moderate
_ATTRACTION = 1.0  # of the circle, in units of its angular speed
_SETTLING_TURNS = 12  # of the clock, whose period is measured over the second half
_QUARTER_TURN = np.array([[0, 1], [-1, 0]])  # multiplies a row from the right

_LEAK = 1.0  # per time scale: how quickly the measured states fall in with the cycle
_WIDTHS = (8, 16, 32, 48, 64, 96, 128, 192)  # that are tried in turn for the units that drive them
_CLOSE = 0.03  # the misfit that is sought, in standard deviations
_RIDGE = 1e-4  # far below the misfit sought, but enough to keep the weights moderate
_SMOOTHING = _PHASES // 20  # phases over which the units' density is averaged
_CHORD_OFFSET = 0.3  # the farthest from the centre that a unit switches. Units on diameters would all be odd
_LEAST_BIAS = -1e-3  # keeps every unit off the exact centre
_MOST_UNITS = 200  # the default of `max_hidden_units`


@dataclass(frozen=True)
class Rhythm:
    plant: StateSpaceModel
    period: float  # in time scales
    cycle: np.ndarray  # (phases, p + 2)


def _peak_times(record: ScaledRecord, column: int, sign: int) -> list[np.ndarray]:
    """Return for each table the times of that column's peaks, or with the sign -1 of its troughs."""
    all_values = np.concatenate([table[:, column] for table in record.tables])
    times = []
    for table in record.tables:
        rows = event_rows(sign * table[:, column], sign * all_values)
        times.append(np.interp(rows, np.arange(len(table)), table[:, 0]))
    return times


def _intervals(beats: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.diff(times) for times in beats])


def _beats(record: ScaledRecord) -> list[np.ndarray] | None:
    """Return for each table the times of the most regular peaks or troughs of any state, if those are regular."""
    best = None
    least_scatter = _IRREGULAR
    for column in range(1, 1 + record.size):
        for sign in (1, -1):
            beats = _peak_times(record, column, sign)
            intervals = _intervals(beats)
            if len(intervals) < _FEWEST_CYCLES:
                continue
            scatter = intervals.std() / intervals.mean()
            if scatter < least_scatter:
                best = beats
                least_scatter = scatter
    return best


def _mean_cycle(record: ScaledRecord, beats: list[np.ndarray], period: float) -> np.ndarray:
    """Return the mean (phases, p) of all cycles.

    A longer cycle is stretched in its middle, so that the sharp parts near the beats stay aligned. The stretch follows
    the smooth step 10 φ³ - 15 φ⁴ + 6 φ⁵, which is flat at both ends.
    """
    from scipy.interpolate import CubicSpline

    phases = np.arange(_PHASES) / _PHASES
    smooth_step = phases**3 * (10 - 15 * phases + 6 * phases**2)
    cycles = []
    for table, times in zip(record.tables, beats):
        curve = CubicSpline(table[:, 0], table[:, 1 : 1 + record.size])
        stretch = np.outer(np.diff(times) - period, smooth_step)
        cycles.append(curve(times[:-1, None] + period * phases + stretch))
    return np.concatenate(cycles).mean(axis=0)


def _ring(count: int) -> np.ndarray:
    """Return evenly spaced points (2, count) on the unit circle."""
    angles = 2 * np.pi * np.arange(count) / count
    return np.array([np.cos(angles), np.sin(angles)])


def _normal_form(sigma: Activation) -> StateSpaceModel:
    """Return a least-squares fit to c' = a (1 - |c|²) c + (-c₂, c₁), whose cycle is the unit circle with period 2π."""
    biases = np.full(_CLOCK_UNITS, _CLOCK_BIAS)
    units = _CLOCK_GAIN / sigma.gain * np.vstack([_ring(_CLOCK_UNITS), biases])

    c = np.concatenate([radius * _ring(_CLOCK_ANGLES).T for radius in _CLOCK_RADII])
    squared_radii = (c**2).sum(axis=1, keepdims=True)
    rates = _ATTRACTION * c * (1 - squared_radii) + c @ _QUARTER_TURN

    z = np.column_stack([c, np.ones(len(c))])
    design = np.hstack([z, sigma(z @ units)])
    weights = np.linalg.lstsq(design, rates, rcond=_CLOCK_CUTOFF)[0].T
    return StateSpaceModel(W=weights[:, _LINEAR_TERMS:], L=weights[:, :_LINEAR_TERMS], V_transposed=units)


def _clock(sigma: Activation, period: float) -> tuple[StateSpaceModel, np.ndarray]:
    """Return a clock with exactly that period, and its own cycle (phases, 2)."""
    clock = _normal_form(sigma)

    def orbit(start: np.ndarray, turn_time: float, turns: int) -> np.ndarray:
        times = np.linspace(0, turn_time * turns, _PHASES * turns + 1)
        paths, _ = Integrator(sigma.name, hold=False)(clock, Segments.at_times(times), start[None])
        return paths[0]

    settling = orbit(np.array([1.0, 0.0]), 2 * np.pi, _SETTLING_TURNS)
    settled = settling[_PHASES * _SETTLING_TURNS // 2 :]  # which lasts π · _SETTLING_TURNS
    angle_swept = np.ptp(np.unwrap(np.angle(settled @ [1, 1j])))
    own_period = 2 * np.pi * np.pi * _SETTLING_TURNS / angle_swept

    rescaled = clock._replace(W=clock.W * own_period / period, L=clock.L * own_period / period)
    return rescaled, orbit(settled[-1], own_period, 1)[:-1]


def _unit_density(shape: np.ndarray) -> np.ndarray:
    """Return how densely units should stand at each phase. Half of them go by the root of the cycle's curvature."""
    curvature = np.gradient(np.gradient(shape, axis=0), axis=0)
    sharpness = np.abs(curvature).max(axis=1) ** 0.5
    three_cycles = np.tile(sharpness + sharpness.mean(), 3)  # so that the smoothing wraps around
    return np.convolve(three_cycles, np.hanning(_SMOOTHING), "same")[_PHASES:-_PHASES]


def _driving_units(circle: np.ndarray, density: np.ndarray, width: int, sigma: Activation) -> np.ndarray:
    """Return V (3, width), transposed.

    Each unit switches on at its place on the circle, over about the distance to the next, and off half a turn later.
    """
    quantiles = (np.arange(width) + 0.5) / width
    places = np.searchsorted(np.cumsum(density) / density.sum(), quantiles)
    gains = density[places] / density.mean() * width / (2 * np.pi) / sigma.gain
    points = circle[places]
    tangents = (points @ _QUARTER_TURN) / (points**2).sum(axis=1, keepdims=True)
    biases = _LEAST_BIAS - gains * _CHORD_OFFSET * np.cos(np.arange(width))  # the cosine only scatters the offsets
    return np.vstack([tangents.T * gains, biases])


def _periodic_responses(drives: np.ndarray, period: float) -> np.ndarray:
    """Return the periodic solution of y' = -leak · y + drive for each column of `drives`, by Fourier's transform."""
    frequencies = np.fft.rfftfreq(_PHASES, period / _PHASES)
    transfer = 1 / (_LEAK + 2j * np.pi * frequencies)[:, None]
    return np.fft.irfft(np.fft.rfft(drives, axis=0) * transfer, _PHASES, axis=0)


def _joined(clock: StateSpaceModel, units: np.ndarray, K: np.ndarray) -> StateSpaceModel:
    """Return the model of (y, c), in which the clock's units come first. K is (p, 3 + width)."""
    p = len(K)
    width = units.shape[1]
    L_of_measured = np.hstack([-_LEAK * np.eye(p), K[:, :_LINEAR_TERMS]])
    L_of_clock = np.hstack([np.zeros((_CLOCK_STATES, p)), clock.L])
    W_of_measured = np.hstack([np.zeros((p, _CLOCK_UNITS)), K[:, _LINEAR_TERMS:]])
    W_of_clock = np.hstack([clock.W, np.zeros((_CLOCK_STATES, width))])
    from_clock = np.hstack([clock.V_transposed, units])
    return StateSpaceModel(
        W=np.vstack([W_of_measured, W_of_clock]),
        L=np.vstack([L_of_measured, L_of_clock]),
        V_transposed=np.pad(from_clock, ((p, 0), (0, 0))),  # no unit reads y
    )


def _rhythm(record: ScaledRecord, most_units: int) -> Rhythm | None:
    """Return the narrowest model that is close to the mean cycle, if the recording repeats itself regularly."""
    widths = [width for width in _WIDTHS if _CLOCK_UNITS + width <= most_units]
    if not widths:
        return None
    beats = _beats(record)
    if beats is None:
        return None

    sigma = record.activation
    period = float(_intervals(beats).mean())
    clock, circle = _clock(sigma, period)
    shape = _mean_cycle(record, beats, period)
    density = _unit_density(shape)
    z = np.column_stack([circle, np.ones(_PHASES)])
    for width in widths:
        units = _driving_units(circle, density, width, sigma)
        responses = _periodic_responses(np.hstack([z, sigma(z @ units)]), period)
        weights = Ridge(responses, _RIDGE * np.sqrt(_PHASES)).solve(shape)
        fitted_shape = responses @ weights
        if rms_error(fitted_shape, shape) < _CLOSE:
            break
    return Rhythm(_joined(clock, units, weights.T), period, np.hstack([fitted_shape, circle]))


def propose(job: Identification, record: ScaledRecord) -> list[Validated]:
    """Return one network if a long undriven record has a rhythm. Its clock starts in the quietest part of the cycle."""
    is_long_and_undriven = bool(record.teacher_rate)
    if not is_long_and_undriven or job.settings.hidden_states not in (None, _CLOCK_STATES):
        return []
    p = record.size
    allowed_units = job.width or job.settings.max_hidden_units or _MOST_UNITS
    rhythm = _rhythm(record, allowed_units - p - _CLOCK_STATES)  # each state takes a unit too
    if not rhythm:
        return []

    speeds = np.abs(np.diff(rhythm.cycle[:, :p], axis=0)).sum(axis=1)
    quiet_clock = rhythm.cycle[np.argmin(speeds), p:]
    latent = np.column_stack([np.zeros((_CLOCK_STATES, p)), quiet_clock])  # a start's clock, from (y, 1)
    origin = FromRecording(states=job.recording.states, window=rhythm.period * record.time_scale)
    method = "a clock that drives the mean cycle"
    training = as_training(job, record, rhythm.plant, rhythm.cycle, origin, method, latent=latent)
    return [job.validated(training, "rhythm")]
