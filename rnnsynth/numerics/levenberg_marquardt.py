"""The method of Levenberg (1944) and Marquardt (1963) for the least squares of a residual r with the Jacobian J.

A step solves (JᵀJ + μ I) δ = -Jᵀ r. If it lowers the cost it is taken and the damping μ falls; otherwise μ rises.
SciPy's `least_squares` needs J as a matrix. Ours have a structure that makes the solve many times cheaper, so the
caller supplies that solve.
"""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

_FALL = 3  # by which μ is divided after a good step
_RISE = 5  # by which it is multiplied after a bad one. It falls more slowly, so that few steps are wasted
_TRIES = 8  # these span almost six decades of μ. If none lowers the cost, the point is a minimum


class HasCost(Protocol):
    @property
    def cost(self) -> float: ...


Point = TypeVar("Point", bound=HasCost)


def levenberg_marquardt(
    point: Point, linearise: Callable[[Point], Callable[[float], Point | None]], damping: float, tries: int = _TRIES
) -> Iterator[tuple[Point, float]]:
    """Yield each better point with the damping for its next step, for as long as the caller asks and there is one.

    `linearise(point)` gives the function from μ to the point after that step, or to None if the solve fails.
    """
    while True:
        stepped = linearise(point)
        for _ in range(tries):
            trial = stepped(damping)
            if trial is not None and trial.cost < point.cost:
                break
            damping *= _RISE
        else:
            return
        point = trial
        damping /= _FALL
        yield point, damping
