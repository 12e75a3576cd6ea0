"""The spec's true orbits, as the standard by which a network is judged.

An error is a distance from these orbits, over a scale for each state. An orbit that no network could follow for long is
judged in stretches, at the start of which the network is put back on it. That is so for chaos, and for an angle that
turns many times. docs/method/checks.md gives the rules in words.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnnsynth.fitted.orbits import EVEN_TIMES, resolved_orbits
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.meter import current
from rnnsynth.simulation.checking.restarts import GROWTH_IN_ALL, GROWTH_IN_EACH_HALF, LYAPUNOV_TIMES, STEADY, TURNS
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import TOLERANCE
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.signals import Drive

# The scales.
_DECADES = 1e3  # a state that keeps its sign and varies by this factor is judged relative to its size
SMALLEST_SIZE = 1e-3  # of its largest: a state that decays for ever cannot be followed in relative terms for ever
_SETTLED = 0.01  # of the duration. Before it, a state that starts at zero is small for that reason alone
_SOLVER_NOISE = 1e3 * TOLERANCE  # of a state's largest size: the solver's noise about one that has decayed to nothing
_STILL = 1e-9  # of a state's size. With no larger range than this, it stays put
_LEAST_SIZE = 1e-3  # of its domain's width: the size that a state near 0 counts as having in that test
_BARELY_MOVING = 1e-6  # of a state's size: the least range that one which moves counts as having
_NOT_JUDGED = 1e100  # a scale. It is finite, so that an orbit which fails still has an infinite error

# The stretches.
_PERTURBATION = 1e-9  # of a twin orbit's start: far above the solver's error, and far below the range
_PUSHES = (-1, -0.6, 0.7, 1)  # each state's part of it is one of these. They are unequal, so as to break any symmetry
_SATURATED = 1e6  # growth up to which the twin's distance is still linear
_ROWS_PER_TURN = 40  # of the quickest angle
_MOST_STRETCHES = 40  # each costs a run of the network
_SAME_TIME = 1e-9  # in even steps: a time that is within rounding of an even one adds nothing


@dataclass(frozen=True)
class Reference:
    """True orbits, and how errors along them count."""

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
        """Which of the times (K,) are the evenly spaced ones."""
        return np.isin(self.times, np.linspace(0, self.times[-1], EVEN_TIMES))

    @cached_property
    def _slack(self) -> np.ndarray:
        """What is added to each scale (orbits, K, n).

        Within a jump, the least delay is a large distance. So at the added times, a state's scale also holds how far it
        would move in one even step of the span.
        """
        speeds = np.abs(np.gradient(self.states, self.times, axis=1))
        even_step = self.span / EVEN_TIMES
        allowed_delays = np.where(self.even, 0.0, np.minimum(self.times, even_step))
        return speeds * allowed_delays[:, None]

    def scales(self, leniency: float = 1.0) -> np.ndarray:
        """Return what each error is divided by, as (orbits, K, n).

        That is the state's range. For a relative state it is `leniency` times its size at that time, if that is less.
        """
        sizes = np.abs(self.states)
        least_sizes = SMALLEST_SIZE * sizes.max(axis=(0, 1))
        relative_scales = np.minimum(leniency * np.maximum(sizes, least_sizes), self.ranges)
        scales = np.where(self.relative, relative_scales, self.ranges) + self._slack
        scales[..., self.visible :] = _NOT_JUDGED
        return scales


def state_ranges(states: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return each state's range (n,) along the orbits (orbits, K, n).

    A state that stays put has no range of its own, so it gets the `width` of its domain.
    """
    ranges = np.ptp(states, axis=(0, 1))
    sizes = np.abs(states).max(axis=(0, 1))
    moves = ranges > _STILL * np.maximum(sizes, _LEAST_SIZE * width)
    return np.where(moves, np.maximum(ranges, _BARELY_MOVING * sizes), width)


def _spans_decades(times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return which states (n,) keep their sign, and vary by more than the factor `_DECADES`."""
    largest = np.abs(states).max(axis=(0, 1))
    noise = _SOLVER_NOISE * largest
    never_negative = states.min(axis=(0, 1)) >= -noise
    never_positive = states.max(axis=(0, 1)) <= noise

    has_settled = times >= _SETTLED * times[-1]
    counts = has_settled[:, None] | (states[:, :1] != 0)
    smallest = np.where(counts, np.abs(states), np.inf).min(axis=(0, 1))
    return (never_negative | never_positive) & (largest > _DECADES * smallest)


class _TwinGrowth(NamedTuple):
    """How a small perturbation of each orbit grows."""

    log_factors: np.ndarray  # (orbits,), up to where it saturates
    rates: np.ndarray  # (orbits,): those, over the time that it took to reach them


def _twin_growth(system: FittedSystem, reference: Reference, rows: slice, scale: np.ndarray) -> _TwinGrowth:
    """Start a twin beside each orbit at the first of those rows, and compare the two up to the last."""
    n = system.output_count
    times = reference.times[rows]
    states = reference.states[:, rows]
    ranges = reference.ranges

    starts = states[:, 0]
    sizes = np.where(reference.relative, np.minimum(np.abs(starts), ranges), ranges)
    sizes[:, n:] = 0  # a push on a latent state would ring, which is no growth
    pushes = random_stream(0, "twins").choice(_PUSHES, sizes.shape)
    twin_starts = starts + _PERTURBATION * sizes * pushes

    drive = default_drive(system)
    distances = np.abs(true_orbits(system, drive, twin_starts, times, scale).states - states) / ranges
    largest_distances = np.nan_to_num(distances[..., :n], nan=1.0).max(axis=2)
    log_growth = np.log(largest_distances / _PERTURBATION + 1e-300)  # (orbits, rows)

    # The median over the last fifth passes over the moments of a jump, when a mere delay looks like growth.
    in_last_fifth = times >= 0.8 * times[-1] + 0.2 * times[0]
    log_factors = np.median(log_growth[:, reference.even[rows] & in_last_fifth], axis=1)
    log_factors = np.minimum(log_factors, np.log(_SATURATED))

    first_reached = (log_growth >= log_factors[:, None]).argmax(axis=1)
    time_taken = np.maximum(times[first_reached] - times[0], times[-1] / EVEN_TIMES)
    return _TwinGrowth(log_factors=log_factors, rates=log_factors / time_taken)


def _stretch_begins(duration: float, length: float) -> np.ndarray:
    """Return the times at which stretches of that length begin, spread evenly over the duration."""
    count = min(int(np.ceil(duration / length)), _MOST_STRETCHES)
    return np.linspace(0, max(duration - length, 0), count)


def _in_stretches(reference: Reference, restarted: np.ndarray, length: float) -> Reference:
    """Return the reference with those orbits judged in stretches of that length. Each has two rows or more."""
    times = reference.times
    begins = _stretch_begins(times[-1], length)
    first_rows = np.searchsorted(times, begins).tolist()
    end_rows = np.searchsorted(times, begins + length).tolist()

    stretches = []
    for first_row, end_row in zip(first_rows, end_rows):
        if first_row < len(times) - 1:
            stretches.append(slice(first_row, max(end_row, first_row + 2)))
    return replace(reference, restarted=restarted, stretches=stretches)


def extents(states: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Return for each of the orbits (orbits, K, n) the largest share of a state's range that it covers."""
    return (np.ptp(states, axis=1) / ranges).max(axis=1)


def _restarted_for_chaos(system: FittedSystem, reference: Reference, scale: np.ndarray) -> Reference:
    """Return the reference with stretches for those orbits that part from their neighbours throughout, if any do."""
    middle = int(np.searchsorted(reference.times, reference.times[-1] / 2))
    first_half = slice(middle + 1)
    second_half = slice(middle, None)

    first = _twin_growth(system, reference, first_half, scale)
    if not (first.log_factors > np.log(GROWTH_IN_EACH_HALF)).any():
        return reference
    second = _twin_growth(system, reference, second_half, scale)
    grows_in_each_half = np.minimum(first.log_factors, second.log_factors) > np.log(GROWTH_IN_EACH_HALF)
    grows_in_all = first.log_factors + second.log_factors > np.log(GROWTH_IN_ALL)

    first_extents = extents(reference.states[:, first_half], reference.ranges)
    second_extents = extents(reference.states[:, second_half], reference.ranges)
    keeps_moving = np.minimum(first_extents, second_extents) > STEADY * np.maximum(first_extents, second_extents)

    is_chaotic = grows_in_each_half & grows_in_all & keeps_moving
    if not is_chaotic.any():
        return reference
    # The Lyapunov exponent is taken as the mean of both halves' rates, on the orbit for which that is largest.
    twice_the_exponent = (first.rates + second.rates)[is_chaotic].max()
    return _in_stretches(reference, is_chaotic, length=LYAPUNOV_TIMES / twice_the_exponent * 2)


def _turning_rate(system: FittedSystem, reference: Reference, drive: Drive) -> float:
    """Return the mean angular speed of the quickest angle along the first orbit, or 0 if there is no angle."""
    circles = system.coordinates.circles
    if not circles:
        return 0.0
    rates = system.field(drive.points(reference.times, reference.states[0]))[reference.even]
    return max(np.linalg.norm(rates[:, circle], axis=1).mean() for circle in circles)


def _restarted_for_turns(system: FittedSystem, reference: Reference, scale: np.ndarray, length: float) -> Reference:
    """Return the reference with all orbits in stretches of that length, since an angle's phase drifts without bound.

    The stretches get rows of their own, however long the run is.
    """
    within_stretch = np.linspace(0, length, TURNS * _ROWS_PER_TURN, endpoint=False)
    added_times = _stretch_begins(system.duration, length)[:, None] + within_stretch
    in_even_steps = added_times / system.duration * (EVEN_TIMES - 1)
    is_new = np.abs(in_even_steps - in_even_steps.round()) > _SAME_TIME
    times = np.union1d(reference.times[reference.even], added_times[is_new])

    drive = default_drive(system)
    states = true_orbits(system, drive, system.starts(), times, scale).states
    resampled = replace(reference, times=times, states=states, inputs=drive(times), span=length)
    return _in_stretches(resampled, np.ones_like(reference.restarted), length)


def _judged_whole(
    system: FittedSystem, region: Region, drive: Drive, times: np.ndarray, states: np.ndarray
) -> Reference:
    """Return the true orbits (orbits, K, n) with each state's scale, and without any stretches."""
    widths = 2 * region.half
    ranges = state_ranges(states, widths[: system.size])
    relative = _spans_decades(times, states)

    for coordinate, columns in system.coordinates.changed:
        ranges[columns] = coordinate.error_scale(ranges[columns])
        relative[columns] = False

    # A block of latent states has the scale of the signal that it holds, which is a state or an input.
    for block in system.coordinates.latent:
        variable_ranges = np.append(ranges, widths[system.size :])
        signal_range = variable_ranges[system.variables.index(block.signal)]
        ranges[block.columns] = max(signal_range, np.ptp(states[..., block.columns.start]))
        relative[block.columns] = False

    return Reference(
        times=times,
        states=states,
        inputs=drive(times),
        ranges=ranges,
        relative=relative,
        restarted=np.zeros(len(states), dtype=bool),
        stretches=[],
        span=times[-1],
        visible=system.output_count,
    )


def reference_orbits(system: FittedSystem, region: Region, horizon: float | None = None) -> Reference | None:
    """Return the reference for the spec's starts, or None if a true orbit fails or the meter runs out.

    With a `horizon`, all orbits are judged over stretches that long, and all states by their ranges alone.
    """
    drive = default_drive(system)
    scale = region.half[: system.size]
    times, solution = resolved_orbits(system, drive, system.starts(), scale, TOLERANCE)
    if any(solution.failures):
        return None
    whole = _judged_whole(system, region, drive, times, solution.states)

    if horizon:
        by_ranges = replace(whole, relative=np.zeros_like(whole.relative))
        return _in_stretches(by_ranges, np.ones_like(whole.restarted), horizon)

    turning_rate = _turning_rate(system, whole, drive)
    reference = _restarted_for_chaos(system, whole, scale)
    stretch_angle = 2 * np.pi * TURNS
    if not reference.stretches and turning_rate * system.duration > stretch_angle:
        reference = _restarted_for_turns(system, whole, scale, length=stretch_angle / turning_rate)
    if current().spent:
        return None
    return reference
