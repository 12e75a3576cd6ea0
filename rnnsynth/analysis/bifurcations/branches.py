"""What the continuation finds, in the user's states and the parameter's own values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class SpecialPoint:
    kind: str  # fold, hopf, branch_point, cycle_fold, period_doubling or torus
    value: float
    state: np.ndarray  # (n,); for a cycle, its point with the largest first state
    period: float | None = None  # of a cycle, or of those that are born at a Hopf point


@dataclass(frozen=True)
class Branch:
    values: np.ndarray  # (N,)
    low: np.ndarray  # (N, n): each state's least value on the cycle, or the fixed point
    high: np.ndarray
    stable: np.ndarray  # (N - 1,): from each point to the next
    periods: np.ndarray | None  # (N,), for cycles
    lost: str | None  # where and why, if it ends neither with the range nor on another branch

    @staticmethod
    def of(
        name: str,
        values: np.ndarray,
        extremes: tuple[np.ndarray, np.ndarray],
        growth: np.ndarray,
        why_lost: Sequence[str | None],
        periods: np.ndarray | None = None,
    ) -> "Branch":
        """`name` is the parameter's, and `why_lost` is for the first point and the last. A stretch is stable if the
        mean of the largest growth rates (N,) at its ends is negative, since one end may be a special point."""
        lost = "; ".join(f"at {name} = {value:.6g} {why}" for why, value in zip(why_lost, values[[0, -1]]) if why)
        return Branch(values, *extremes, growth[:-1] + growth[1:] < 0, periods, lost or None)


def is_near(point: np.ndarray, path: np.ndarray, distance: float) -> bool:
    """Whether the point (d,) is within that distance of the line through the points (N, d)."""
    starts, moves = path[:-1], np.diff(path, axis=0)
    shares = (((point - starts) * moves).sum(axis=1) / ((moves**2).sum(axis=1) + 1e-300)).clip(0, 1)
    return bool((np.linalg.norm(starts + shares[:, None] * moves - point, axis=1) < distance).any())
