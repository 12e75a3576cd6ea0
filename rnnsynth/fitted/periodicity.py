"""The condition for treating a state x as an angle: the field, and its noise, repeat when x grows by 2π.

It is tested at sample points, near and far, by comparing f(x) with f(x mod 2π). It is not proved.
"""

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.systems.noise import noise_sizes

_PROBES = 400  # points about the start
_SPREAD = 0.1  # of those points, as a share of each state's start
_FARTHEST = 1e5  # radians from the start. There an angle still has 11 digits, and no run that can be measured goes on
_SAME = 1e-6  # what whole turns may change, as a share of what the field changes within a turn
_ROUNDING = 1e-14  # of a value's size
_HUGE = 1e300  # stands for infinity, so that two infinite values have a difference


def points_about_start(system: FittedSystem) -> np.ndarray:
    """Return points (N, variables) near the first start, with the inputs anywhere in their ranges."""
    rng = np.random.default_rng(0)
    start = system.initial_states[0]
    sizes = np.where(start == 0, 1, start)
    states = start + _SPREAD * rng.standard_normal((_PROBES, system.size)) * sizes

    low, high = system.ranges[system.size :].T
    inputs = rng.uniform(low, high, (_PROBES, len(system.inputs)))
    return np.hstack([states, inputs])


def is_periodic(system: FittedSystem, column: int, points: np.ndarray, or_constant: bool = False) -> bool:
    """Return whether the field and the noise have the period 2π in the state with that column.

    This is tested at the points (N, variables), and at them with that state moved by any distance up to _FARTHEST.
    `or_constant` also counts a state on which nothing depends, such as one that only piles up.
    """
    rng = np.random.default_rng(0)
    one_radian = np.eye(1, points.shape[1], column)

    signs = rng.choice([-1, 1], len(points))
    distances = _FARTHEST ** rng.random(len(points))  # even on a logarithmic scale
    moved = points + (signs * distances)[:, None] * one_radian
    points = np.vstack([points, moved])
    times = rng.uniform(0, system.duration, len(points))

    turns = np.round(points[:, [column]] / (2 * np.pi))
    in_first_turn = points - one_radian * 2 * np.pi * turns

    # Each column of the values is a rate or the size of a noise.
    values = _field_and_noise(system, in_first_turn, times)
    change_within_turn = np.abs(_field_and_noise(system, in_first_turn + one_radian, times) - values).max(axis=0)
    change_by_turns = np.abs(_field_and_noise(system, points, times) - values)
    rounding = _ROUNDING * np.abs(values).max(axis=0)

    repeats = (change_by_turns <= _SAME * change_within_turn + rounding).all()
    depends_on_state = (change_within_turn > rounding).any()
    return bool(repeats and (depends_on_state or or_constant))


def require_periodic(system: FittedSystem, column: int, points: np.ndarray) -> None:
    """Raise an InputError unless the state with that column can be an angle."""
    if not is_periodic(system, column, points, or_constant=True):
        raise InputError(
            f"angles: the rates or the noise change when {quote(system.states[column])} grows by 2π. "
            "Rescale it to that period, or leave it out."
        )


def _field_and_noise(system: FittedSystem, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the rates and then the sizes of the noise, (N, n + terms), all as finite numbers."""
    values = system.field(points)
    if system.noise:
        values = np.hstack([values, noise_sizes(system.noise, points, times)])
    return np.nan_to_num(values, posinf=_HUGE, neginf=-_HUGE)
