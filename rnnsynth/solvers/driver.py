"""The one entrance to the solvers."""

from contextlib import suppress

import numpy as np

from rnnsynth.compiled.loader import NotCompiled
from rnnsynth.solvers import dop853, native
from rnnsynth.solvers.flow import TOLERANCE, First, Flow, Observer, Solution


def integrate(
    flow: Flow, starts: np.ndarray, times: np.ndarray, tolerance: float = TOLERANCE, observe: Observer = First()
) -> Solution:
    """Follow each of the (orbits, d) starts from times[0], and record `observe(states)` at the increasing times."""
    if flow.solver:
        return flow.solver(flow, starts, times, observe)
    if flow.native:
        with suppress(NotCompiled):
            return native.solve(flow, starts, times, tolerance, observe)
    return dop853.solve(flow, starts, times, tolerance, observe)
