"""The condition for treating a state as an angle: the field, and its noise, repeat when the state grows by 2π."""

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.systems.noise import noise_sizes

_PROBES = 400
_FARTHEST = 1e5  # radians from the start. There an angle still has 11 digits, and no run that can be measured goes on
_SAME = 1e-6  # of what the field changes within a turn


def about_start(system: FittedSystem) -> np.ndarray:
    """Points (N, variables) near the first start, with the inputs anywhere in their ranges."""
    rng, start = np.random.default_rng(0), system.initial_states[0]
    states = start + 0.1 * rng.standard_normal((_PROBES, system.size)) * np.where(start == 0, 1, start)
    low, high = system.ranges[system.size :].T
    return np.hstack([states, rng.uniform(low, high, (_PROBES, len(system.inputs)))])


def is_periodic(system: FittedSystem, column: int, points: np.ndarray, or_constant: bool = False) -> bool:
    """At these points, and at them with that state moved by any distance up to _FARTHEST, the field is what it is with
    the state reduced to one turn. `or_constant` also counts a state on which nothing depends, as one that piles up."""
    rng, along = np.random.default_rng(0), np.eye(1, points.shape[1], column)
    moves = rng.choice([-1, 1], len(points)) * _FARTHEST ** rng.random(len(points))
    points = np.vstack([points, points + moves[:, None] * along])
    reduced = points - along * 2 * np.pi * np.round(points[:, [column]] / (2 * np.pi))
    times = rng.uniform(0, system.duration, len(points))

    def values(at: np.ndarray) -> np.ndarray:
        noise = [noise_sizes(system.noise, at, times)] if system.noise else []
        return np.nan_to_num(np.hstack([system.field(at), *noise]), posinf=1e300, neginf=-1e300)

    within = values(reduced)
    partly, wholly = np.abs(values(reduced + along) - within).max(axis=0), np.abs(values(points) - within)
    rounding = 1e-14 * np.abs(within).max(axis=0)
    return bool((wholly <= _SAME * partly + rounding).all() and (or_constant or (partly > rounding).any()))


def require_periodic(system: FittedSystem, column: int, points: np.ndarray) -> None:
    if not is_periodic(system, column, points, or_constant=True):
        raise InputError(
            f"angles: the rates or the noise change when {quote(system.states[column])} grows by 2π. "
            "Rescale it to that period, or leave it out."
        )
