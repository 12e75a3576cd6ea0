"""The spec's true orbits as the standard by which a network is judged.
docs/method/checks.md gives the rules in words."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rnnsynth.fitted.orbits import EVEN_TIMES, resolved_orbits
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.meter import current
from rnnsynth.simulation.checking.restarts import GROWTH_IN_ALL, GROWTH_IN_EACH_HALF, LYAPUNOV_TIMES, STEADY, TURNS
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import TOLERANCE
from rnnsynth.systems.regions import Region, random_stream

_DECADES = 1e3  # a state that keeps its sign and varies by this factor is judged relative to its size
SMALLEST_SIZE = 1e-3  # of its largest: a state that decays for ever cannot be followed in relative terms for ever
_SETTLED = 0.01  # of the duration. Before it, a state that starts at zero is small for that reason alone
_STILL, _BARELY_MOVING = 1e-9, 1e-6  # ranges, as shares of the state's size

_PERTURBATION = 1e-9  # of a second orbit's start: far above the solver's error, and far below the range
_SATURATED = 1e6  # growth up to which the second orbit's distance is still linear
_ROWS_PER_TURN = 40  # of the quickest angle
_MAX_STRETCHES = 40
_NOT_JUDGED = 1e100  # a scale. It is finite, so that an orbit which fails still has an infinite error


@dataclass(frozen=True)
class Reference:
    times: np.ndarray  # (K,): even ones, and more where the orbits are fast
    states: np.ndarray  # (orbits, K, n)
    inputs: np.ndarray  # (K, inputs)
    ranges: np.ndarray  # (n,): of each state along all orbits
    relative: np.ndarray  # (n,) bool: which states are judged relative to their size
    restarted: np.ndarray  # (orbits,) bool: which orbits are judged by stretches
    stretches: list[slice]  # of the times
    span: float  # the time over which a phase must be kept
    visible: int  # the states that are judged. Any others are latent, which count only by what they do to those

    @cached_property
    def even(self) -> np.ndarray:
        return np.isin(self.times, np.linspace(0, self.times[-1], EVEN_TIMES))

    @cached_property
    def _slack(self) -> np.ndarray:
        """Within a jump, the least delay is a large distance. So at the added times, a state's scale also holds how
        far it would move in one even step of the span."""
        speeds = np.abs(np.gradient(self.states, self.times, axis=1))
        return speeds * (np.minimum(self.times, self.span / EVEN_TIMES) * ~self.even)[:, None]

    def scales(self, leniency: float = 1.0) -> np.ndarray:
        """(orbits, K, n): what each error is divided by. A relative state's size counts `leniency` times."""
        sizes = np.abs(self.states)
        own = leniency * np.maximum(sizes, SMALLEST_SIZE * sizes.max(axis=(0, 1)))
        scales = np.where(self.relative, np.minimum(own, self.ranges), self.ranges) + self._slack
        scales[..., self.visible :] = _NOT_JUDGED
        return scales


def state_ranges(states: np.ndarray, width: np.ndarray) -> np.ndarray:
    """A state that stays put has no range of its own, so it gets the `width` of its domain."""
    ranges, sizes = np.ptp(states, axis=(0, 1)), np.abs(states).max(axis=(0, 1))
    return np.where(
        ranges > _STILL * np.maximum(sizes, 1e-3 * width), np.maximum(ranges, _BARELY_MOVING * sizes), width
    )


def _spanning_decades(times: np.ndarray, states: np.ndarray) -> np.ndarray:
    largest = np.abs(states).max(axis=(0, 1))
    noise = 1e3 * TOLERANCE * largest  # the solver's, about a state that has decayed to nothing
    keeps_sign = (states.min(axis=(0, 1)) >= -noise) | (states.max(axis=(0, 1)) <= noise)
    counted = (times >= _SETTLED * times[-1])[:, None] | (states[:, :1] != 0)
    return keeps_sign & (largest > _DECADES * np.where(counted, np.abs(states), np.inf).min(axis=(0, 1)))


def _growth(system: FittedSystem, found: Reference, part: slice, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each orbit over those times: the log of how much a small perturbation grows, and the rate of that."""
    times, states = found.times[part], found.states[:, part]
    sizes = np.where(found.relative, np.minimum(np.abs(states[:, 0]), found.ranges), found.ranges)
    sizes[:, (n := system.output_count) :] = 0  # a push on a latent state would ring, which is no growth
    starts = states[:, 0] + _PERTURBATION * sizes * random_stream(0, "twins").choice([-1, -0.6, 0.7, 1], sizes.shape)
    distances = np.abs(true_orbits(system, default_drive(system), starts, times, scale).states - states) / found.ranges
    apart = np.log(np.nan_to_num(distances[..., :n], nan=1.0).max(axis=2) / _PERTURBATION + 1e-300)
    # The median over the last fifth passes over the moments of a jump, when a mere delay looks like growth.
    late = np.median(apart[:, found.even[part] & (times >= 0.8 * times[-1] + 0.2 * times[0])], axis=1)
    late = np.minimum(late, np.log(_SATURATED))
    reached = times[(apart >= late[:, None]).argmax(axis=1)] - times[0]
    return late, late / np.maximum(reached, times[-1] / EVEN_TIMES)


def _begins(duration: float, length: float) -> np.ndarray:
    return np.linspace(0, max(duration - length, 0), min(int(np.ceil(duration / length)), _MAX_STRETCHES))


def _cut(found: Reference, restarted: np.ndarray, length: float) -> Reference:
    """With stretches of that length, spread evenly over the duration."""
    times, begins = found.times, _begins(found.times[-1], length)
    edges = np.searchsorted(times, [begins, begins + length]).T
    stretches = [slice(begin, max(end, begin + 2)) for begin, end in edges.tolist() if begin < len(times) - 1]
    return replace(found, restarted=restarted, stretches=stretches)


def _with_restarts(system: FittedSystem, found: Reference, scale: np.ndarray) -> Reference:
    """Orbits that part from their neighbours throughout are cut into stretches."""
    middle = int(np.searchsorted(found.times, found.times[-1] / 2))
    halves = slice(middle + 1), slice(middle, None)
    first, first_rate = _growth(system, found, halves[0], scale)
    if not (first > np.log(GROWTH_IN_EACH_HALF)).any():
        return found
    second, second_rate = _growth(system, found, halves[1], scale)
    extents = np.array([(np.ptp(found.states[:, half], axis=1) / found.ranges).max(axis=1) for half in halves])
    restarted = (np.minimum(first, second) > np.log(GROWTH_IN_EACH_HALF)) & (first + second > np.log(GROWTH_IN_ALL))
    restarted &= extents.min(axis=0) > STEADY * extents.max(axis=0)
    if not restarted.any():
        return found
    return _cut(found, restarted, LYAPUNOV_TIMES / (first_rate + second_rate)[restarted].max() * 2)


def _by_turns(system: FittedSystem, found: Reference, scale: np.ndarray, length: float) -> Reference:
    """A phase drifts without bound, so it is judged in stretches. They get rows of their own, however long the run."""
    added = _begins(system.duration, length)[:, None] + np.linspace(0, length, TURNS * _ROWS_PER_TURN, endpoint=False)
    in_steps = added / system.duration * (EVEN_TIMES - 1)  # a time within rounding of an even one adds nothing
    times = np.union1d(found.times[found.even], added[np.abs(in_steps - in_steps.round()) > 1e-9])
    drive = default_drive(system)
    states = true_orbits(system, drive, system.starts(), times, scale).states
    return _cut(replace(found, times=times, states=states, inputs=drive(times), span=length), ~found.restarted, length)


def reference_orbits(system: FittedSystem, region: Region, horizon: float | None = None) -> Reference | None:
    """None if a true orbit fails. With a `horizon`, all are judged over stretches that long, by ranges alone."""
    drive, starts, scale = default_drive(system), system.starts(), region.half[: system.size]
    times, solution = resolved_orbits(system, drive, starts, scale, TOLERANCE)
    if any(solution.failures):
        return None
    ranges, relative = state_ranges(solution.states, 2 * scale), _spanning_decades(times, solution.states)
    for coordinate, columns in system.coordinates.changed:
        ranges[columns], relative[columns] = coordinate.error_scale(ranges[columns]), False
    for block in system.coordinates.latent:  # each has the scale of what it holds
        held = np.append(ranges, 2 * region.half[system.size :])[system.variables.index(block.signal)]
        ranges[block.columns] = max(held, np.ptp(solution.states[..., block.columns.start]))
        relative[block.columns] = False
    whole = Reference(
        times,
        solution.states,
        drive(times),
        ranges,
        relative,
        np.zeros(len(starts), dtype=bool),
        [],
        times[-1],
        system.output_count,
    )
    if horizon:
        return _cut(replace(whole, relative=np.zeros_like(relative)), ~whole.restarted, horizon)
    circles = system.coordinates.circles
    rates = system.field(drive.points(times, solution.states[0]))[whole.even] if circles else times[:0]
    turning = max((np.linalg.norm(rates[:, circle], axis=1).mean() for circle in circles), default=0.0)
    found = _with_restarts(system, whole, scale)
    if not found.stretches and turning * system.duration > 2 * np.pi * TURNS:
        found = _by_turns(system, whole, scale, 2 * np.pi * TURNS / turning)
    return None if current().spent else found
