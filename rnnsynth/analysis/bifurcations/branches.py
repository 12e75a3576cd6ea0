"""What the continuation finds, in the user's states and the parameter's own values."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

PointKind = Literal["fold", "hopf", "branch_point", "cycle_fold", "period_doubling", "torus"]


@dataclass(frozen=True)
class SpecialPoint:
    """A bifurcation."""

    kind: PointKind
    value: float  # of the parameter
    state: np.ndarray  # (n,); for a cycle, its point with the largest first state
    period: float | None = None  # of a cycle, or of those that are born at a Hopf point
    # Whether several eigenvalues cross together at a branch point, or all cycles of a Hopf point lie at its own value.
    degenerate: bool = False


@dataclass(frozen=True)
class Branch:
    """N fixed points or cycles, in their order along one curve."""

    values: np.ndarray  # (N,), of the parameter
    low: np.ndarray  # (N, n): each state's least value on the cycle, or the fixed point
    high: np.ndarray  # (N, n): likewise its largest
    stable: np.ndarray  # (N - 1,): from each point to the next
    periods: np.ndarray | None  # (N,), for cycles
    lost: str | None  # where and why, if it ends neither with the range nor on another branch

    @staticmethod
    def of(
        *,
        parameter: str,
        values: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        growth: np.ndarray,
        periods: np.ndarray | None,
        why_lost_at_first: str | None,
        why_lost_at_last: str | None,
    ) -> "Branch":
        """Return the branch with its stability, from the growth (N,) of the least stable mode at each point."""
        # One end of a stretch may be a special point, whose growth is 0 and has any sign. So both ends count.
        stable = growth[:-1] + growth[1:] < 0

        losses = []
        if why_lost_at_first:
            losses.append(f"at {parameter} = {values[0]:.6g} {why_lost_at_first}")
        if why_lost_at_last:
            losses.append(f"at {parameter} = {values[-1]:.6g} {why_lost_at_last}")
        lost = "; ".join(losses) if losses else None
        return Branch(values=values, low=low, high=high, stable=stable, periods=periods, lost=lost)


def is_near(point: np.ndarray, path: np.ndarray, distance: float) -> bool:
    """Return whether the point (d,) is within that distance of the straight segments that join the path (N, d)."""
    starts = path[:-1]
    segments = np.diff(path, axis=0)
    squared_lengths = (segments**2).sum(axis=1) + 1e-300
    shares = ((point - starts) * segments).sum(axis=1) / squared_lengths
    nearest = starts + shares.clip(0, 1)[:, None] * segments
    return bool((np.linalg.norm(nearest - point, axis=1) < distance).any())
