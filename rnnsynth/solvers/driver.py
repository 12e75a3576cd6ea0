"""The table of solvers, and the one entrance to them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rnnsynth.solvers import dop853, lsoda, native
from rnnsynth.solvers.flow import TOLERANCE, First, Flow, Observer, Solution

# (flow, starts, times, tolerance, observe) -> Solution, as `integrate` describes them.
Solver = Callable[[Flow, np.ndarray, np.ndarray, float, Observer], Solution]

SOLVERS: dict[str, Solver] = {
    "compiled": native.solve,  # this and the next need the flow's compiled form
    "radau": partial(native.solve, stiff=True),
    "dop853": dop853.solve,
    "lsoda": lsoda.solve,
}


def integrate(
    flow: Flow,
    starts: np.ndarray,
    times: np.ndarray,
    tolerance: float = TOLERANCE,
    observe: Observer = First(),
    solver: str | None = None,
) -> Solution:
    """Follow each of the (orbits, d) starts from times[0], and record `observe(states)` at the increasing times."""
    return SOLVERS[solver or ("compiled" if flow.native else "dop853")](flow, starts, times, tolerance, observe)
