"""How much a true orbit magnifies a small error.

The orbit is solved twice, and its twin gets a small kick at one time t₀. With d(t) the largest distance between the two
over the states' scales, the growth is ln(d(t) / kick). Its rate is a finite-time estimate of the largest Lyapunov
exponent.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rnnsynth.numerics.orbit_errors import deviations
from rnnsynth.simulation.checking.true_orbit import TrueOrbit
from rnnsynth.systems.regions import random_stream
from rnnsynth.truth.event_loop import Change
from rnnsynth.truth.experiment import Experiment, TrueOrbits

_KICK = 1e-6  # of a state's scale: far above the solver's error, also where it stores a past, and far below the range
_KICK_FACTORS = (-1, -0.6, 0.7, 1)  # one is drawn for each state, so that the kick has no special direction
_TOLERANCE = 1e-10  # of the solver, for these orbits
_SATURATED = 1e5  # growth up to which a twin's distance is still linear
_TINY = 1e-300  # stands for a distance of 0, which has no logarithm
_LATE = 0.8  # the share of the span from which the growth is read

# An exponential takes twice as long to grow by a factor G as by √G. A straight line takes √G times, so 10 or more.
_EXPONENTIAL_TIME_RATIO = 7

# The shares of a span at which a twin is looked at. The early ones resolve a growth that soon saturates.
SPAN_SHARES = np.union1d(np.linspace(0, 1, 201), np.geomspace(1e-6, 1, 120))


@dataclass(frozen=True)
class Growth:
    """How a small kick to a true orbit has grown."""

    log_factor: float
    rate: float  # of that growth, until it saturates
    is_exponential: bool  # and not in proportion to time, as between two cycles of different periods
    visited: np.ndarray  # (N, n): the orbit that was not kicked


def solve_again(true: TrueOrbit, experiment: Experiment, times: np.ndarray, kicks: Sequence[Change] = ()) -> TrueOrbits:
    """Return the experiment's orbit from the same start, at other times, which must begin with 0."""
    return experiment.once(true.start[None], times, true.yardstick.solver_scale, _TOLERANCE, kicks)


def kick_growth(true: TrueOrbit, experiment: Experiment, begin: float, end: float, keep_zeros: bool) -> Growth:
    """Return the growth up to `end` of a kick at `begin`.

    With `keep_zeros` the kick is no larger than each state, so that it cannot seed one that is exactly 0.
    """
    n = len(true.start)
    direction = random_stream(0, "twins").choice(_KICK_FACTORS, n)

    def kick(values: np.ndarray) -> np.ndarray:
        states = values[:, :n]
        sizes = np.minimum(np.abs(states), true.scales) if keep_zeros else true.scales
        return np.hstack([states + _KICK * sizes * direction, values[:, n:]])

    times = begin + (end - begin) * SPAN_SHARES
    solved_times = np.union1d(0.0, times)
    rows = np.searchsorted(solved_times, times)

    # Both stop at the kick, so that they take the very same steps before it.
    plain = solve_again(true, experiment, solved_times, [(begin, np.copy)]).states[0][rows]
    twin = solve_again(true, experiment, solved_times, [(begin, kick)]).states[0][rows]
    distances = deviations(twin, plain, true.scales).max(axis=1)
    log_growth = np.log(distances.clip(_TINY, 1) / _KICK)

    # The median passes over the moments of a jump, when a mere delay looks like growth.
    late_growth = float(np.median(log_growth[SPAN_SHARES >= _LATE]))
    log_factor = min(late_growth, np.log(_SATURATED))

    def time_to_reach(level: float) -> float:
        first_row = int((log_growth >= level).argmax())
        return times[max(first_row, 1)] - begin

    half_time = time_to_reach(log_factor / 2)
    full_time = time_to_reach(log_factor)
    return Growth(
        log_factor=log_factor,
        rate=log_factor / full_time,
        is_exponential=full_time < _EXPONENTIAL_TIME_RATIO * half_time,
        visited=plain,
    )
