"""The table of solvers, and the one entrance to them."""

from collections.abc import Callable

import numpy as np

from rnnsynth.solvers import dop853, lsoda
from rnnsynth.solvers.flow import TOLERANCE, Flow, Observer, Solution

# (flow, starts, times, tolerance, observe) -> Solution, as `integrate` describes them.
Solver = Callable[[Flow, np.ndarray, np.ndarray, float, Observer], Solution]

SOLVERS: dict[str, Solver] = {"dop853": dop853.solve, "lsoda": lsoda.solve}


def integrate(
    flow: Flow,
    starts: np.ndarray,
    times: np.ndarray,
    tolerance: float = TOLERANCE,
    observe: Observer = np.asarray,
    solver: str = "dop853",
) -> Solution:
    """Follow each of the (orbits, d) starts from times[0], and record `observe(states)` at the increasing times."""
    return SOLVERS[solver](flow, starts, times, tolerance, observe)
