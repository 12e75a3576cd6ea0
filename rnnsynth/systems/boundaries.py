"""The values that a noisy state cannot pass, as a population cannot pass zero.

A face x_i = b of a box is such a boundary if, all over it, the noise on x_i vanishes and the drift does not point
outwards. It absorbs if the drift vanishes too (Karlin & Taylor 1981, chapter 15). Both are judged at sample points.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rnnsynth.systems.noise import NoiseTerm, noise_sizes

_USUAL = (0.0, 1.0)  # the boundaries of amounts and of shares. A spec's own limits are tried too


@dataclass(frozen=True)
class Boundaries:
    limits: np.ndarray  # (2, n): the lowest and the highest value, which are infinite where there is none
    absorbing: np.ndarray  # (2, n) bool

    @property
    def size(self) -> int:
        return self.limits.shape[1]


def find_boundaries(
    field: Callable[[np.ndarray], np.ndarray],
    noise: Sequence[NoiseTerm],
    starts: np.ndarray,
    points: np.ndarray,
    times: np.ndarray,
    given: np.ndarray,
    tolerance: float = 0.0,
) -> Boundaries:
    """`points` (N, variables) and their `times` sample where the trials go, and `given` (n, 2) are the spec's limits.
    A drift below `tolerance` times its largest counts as none, which suits a field that is itself a fit."""
    n = starts.shape[1]
    faces = [
        (state, side, value)
        for state in range(n)
        for value in sorted({*_USUAL, *given[state][np.isfinite(given[state])]})
        for side in (0, 1)
        if ((starts[:, state] <= value) if side else (starts[:, state] >= value)).all()
    ]
    noisy, least = {term.state for term in noise}, tolerance * np.nanmax(np.abs(field(points)), axis=0)
    while True:  # one face may hold only within the others, so they are dropped in turn until all that are left hold
        limits, absorbing, holding = np.tile([[-np.inf], [np.inf]], n), np.zeros((2, n), bool), []
        for state, side, value in faces:
            limits[side, state] = (max, min)[side](limits[side, state], value)
        inside = np.hstack([points[:, :n].clip(*limits), points[:, n:]])
        for state, side, value in faces:
            on_face = np.where(np.arange(points.shape[1]) == state, value, inside)
            sizes = (
                noise_sizes([term for term in noise if term.state == state], on_face, times) if state in noisy else 0
            )
            outwards = np.nan_to_num(field(on_face)[:, state]) * (2 * side - 1)
            if not np.any(sizes) and (outwards <= least[state]).all():
                holding.append((state, side, value))
                absorbing[side, state] |= value == limits[side, state] and (outwards >= -least[state]).all()
        if holding == faces:
            confined = np.isin(np.arange(n), list(noisy))  # any other state stays inside by itself
            return Boundaries(np.where(confined, limits, [[-np.inf], [np.inf]]), absorbing & confined)
        faces = holding
