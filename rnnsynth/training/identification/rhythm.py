"""The method `rhythm`, for a record that repeats with quiet stretches, such as a heartbeat or tonic spiking.

Between two beats nothing measured tells the time, and a descent on short runs does not find the clock that would. So
the clock is built: two hidden states circle at the mean rate, and units on that circle drive the measured states
through the mean cycle. The network keeps the rate and the shape, but not their changes from beat to beat.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.long_run import event_rows
from rnnsynth.network.origin import FromRecording
from rnnsynth.numerics.orbit_errors import rms_error
from rnnsynth.numerics.ridge import Ridge
from rnnsynth.numerics.state_space import Integrator, Segments, StateSpaceModel
from rnnsynth.training.identification.state_space.recast import as_training
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.identification.validation import Identification, Validated

_FEWEST_CYCLES, _IRREGULAR = 6, 0.3  # the second is the intervals' deviation over their mean
_PHASES = 1500  # points on the cycle: eight for each unit of the widest layer
_SETTLING_TURNS = 12  # of the clock, whose period is measured over the second half
_CLOCK_UNITS, _CLOCK_GAIN = 12, 1.5  # few and smooth units, since its period is corrected afterwards
_ATTRACTION = 1.0  # of the circle, in units of its angular speed
_LEAK = 1.0  # per time scale: how quickly the measured states fall in with the cycle
_WIDTHS, _CLOSE = (8, 16, 32, 48, 64, 96, 128, 192), 0.03  # the second is the misfit sought, in standard deviations
_RIDGE = 1e-4  # far below the misfit sought, but enough to keep the weights moderate
_MOST_UNITS = 200  # the default of `max_hidden_units`


@dataclass(frozen=True)
class Rhythm:
    plant: StateSpaceModel
    period: float
    cycle: np.ndarray  # (phases, n)


def _beats(record: ScaledRecord) -> list[np.ndarray] | None:
    """For each table, the times of the most regular peaks or troughs of any state."""
    known, options = np.concatenate(record.tables), []
    for column, sign in ((column, sign) for column in range(1, 1 + record.size) for sign in (1, -1)):
        found = [
            np.interp(event_rows(sign * table[:, column], sign * known[:, column]), np.arange(len(table)), table[:, 0])
            for table in record.tables
        ]
        if len(intervals := np.concatenate(list(map(np.diff, found)))) >= _FEWEST_CYCLES:
            options.append((intervals.std() / intervals.mean(), found))
    scatter, found = min(options, key=lambda option: option[0], default=(np.inf, []))
    return found if scatter < _IRREGULAR else None


def _mean_cycle(record: ScaledRecord, beats: list[np.ndarray], period: float) -> np.ndarray:
    """(phases, p). A longer cycle is stretched in its middle, so that the sharp parts near the beats stay aligned."""
    from scipy.interpolate import CubicSpline

    phases, cycles = np.arange(_PHASES) / _PHASES, []
    for table, times in zip(record.tables, beats):
        curve = CubicSpline(table[:, 0], table[:, 1 : 1 + record.size])
        stretch = np.outer(np.diff(times) - period, phases**3 * (10 - 15 * phases + 6 * phases**2))
        cycles.append(curve(times[:-1, None] + period * phases + stretch))
    return np.concatenate(cycles).mean(axis=0)


def _ring(count: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return np.array([np.cos(angles), np.sin(angles)])


def _clock(record: ScaledRecord, period: float) -> tuple[StateSpaceModel, np.ndarray]:
    """A plant fitted to the normal form of a limit cycle, and its own cycle (phases, 2) at exactly that period."""
    sigma, ring = record.activation, _ring(_CLOCK_UNITS)
    units = _CLOCK_GAIN / sigma.gain * np.vstack([ring, np.full(_CLOCK_UNITS, -0.9)])
    x = np.concatenate([radius * _ring(60).T for radius in np.linspace(0.1, 1.5, 15)])
    z, target = np.column_stack([x, np.ones(len(x))]), _ATTRACTION * x * (1 - (x**2).sum(axis=1, keepdims=True))
    solved = np.linalg.lstsq(np.hstack([z, sigma(z @ units)]), target + x @ [[0, 1], [-1, 0]], rcond=1e-4)[0].T
    clock = StateSpaceModel(solved[:, 3:], solved[:, :3], units)

    def orbit(start: np.ndarray, turn: float, turns: int) -> np.ndarray:
        times = np.linspace(0, turn * turns, _PHASES * turns + 1)
        rows = Segments.of([np.column_stack([times, 0 * times])], 0)
        return Integrator(sigma.name, False)(clock, rows, start[None])[0][0]

    settled = orbit(np.array([1.0, 0.0]), 2 * np.pi, _SETTLING_TURNS)[_PHASES * _SETTLING_TURNS // 2 :]
    turn = 2 * np.pi * np.pi * _SETTLING_TURNS / np.ptp(np.unwrap(np.angle(settled @ [1, 1j])))
    return StateSpaceModel(clock.W * turn / period, clock.L * turn / period, units), orbit(settled[-1], turn, 1)[:-1]


def _rhythm(record: ScaledRecord, most_units: int) -> Rhythm | None:
    """None unless the recording repeats itself regularly."""
    if most_units < _CLOCK_UNITS + _WIDTHS[0] or (beats := _beats(record)) is None:
        return None
    period, p, sigma = float(np.concatenate(list(map(np.diff, beats))).mean()), record.size, record.activation
    (clock, circle), shape = _clock(record, period), _mean_cycle(record, beats, period)
    z, step = np.column_stack([circle, np.ones(_PHASES)]), period / _PHASES
    response = 1 / (_LEAK + 2j * np.pi * np.fft.rfftfreq(_PHASES, step))[:, None]  # of y' = -leak · y + drive
    pace = np.abs(np.gradient(np.gradient(shape, axis=0), axis=0)).max(axis=1) ** 0.5
    density = np.convolve(np.tile(pace + pace.mean(), 3), np.hanning(_PHASES // 20), "same")[_PHASES:-_PHASES]
    for width in (width for width in _WIDTHS if _CLOCK_UNITS + width <= most_units):
        # Unit j switches on at its place on the circle, over about the distance to the next, and off half a turn later.
        places = np.searchsorted(np.cumsum(density) / density.sum(), (np.arange(width) + 0.5) / width)
        gains = density[places] / density.mean() * width / (2 * np.pi) / sigma.gain
        along = (circle[places] @ [[0, 1], [-1, 0]]) / (circle[places] ** 2).sum(axis=1, keepdims=True)
        units = np.vstack([along.T * gains, np.full(width, -1e-3)])
        units[2] -= gains * 0.3 * np.cos(np.arange(width))  # chords, not diameters, so that the units are not odd
        answers = np.fft.irfft(np.fft.rfft(np.hstack([z, sigma(z @ units)]), axis=0) * response, _PHASES, axis=0)
        solved = Ridge(answers, _RIDGE * np.sqrt(_PHASES)).solve(shape)
        if rms_error(answers @ solved, shape) < _CLOSE:
            break
    L = np.block([[-_LEAK * np.eye(p), solved[:3].T], [np.zeros((2, p)), clock.L]])
    W = np.block([[np.zeros((p, _CLOCK_UNITS)), solved[3:].T], [clock.W, np.zeros((2, width))]])
    plant = StateSpaceModel(W, L, np.pad(np.hstack([clock.V_transposed, units]), ((p, 0), (0, 0))))
    return Rhythm(plant, period, np.hstack([answers @ solved, circle]))


def propose(job: Identification, record: ScaledRecord) -> list[Validated]:
    """One, if a long undriven record has a rhythm. Its clock starts in the quietest part of the cycle."""
    most, p = (job.width or job.settings.max_hidden_units or _MOST_UNITS) - record.size - 2, record.size
    if not record.pull or job.settings.hidden_states not in (None, 2) or not (found := _rhythm(record, most)):
        return []
    quiet = found.cycle[np.argmin(np.abs(np.diff(found.cycle[:, :p], axis=0)).sum(axis=1)), p:]
    latent, method = np.column_stack([np.zeros((2, p)), quiet]), "a clock that drives the mean cycle"
    origin = FromRecording(states=job.recording.states, window=found.period * record.time_scale)
    return [job.validated(as_training(job, record, found.plant, found.cycle, origin, method, latent=latent), "rhythm")]
