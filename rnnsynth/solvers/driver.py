"""The one entrance to the solvers."""

import numpy as np

from rnnsynth.solvers import dop853, native
from rnnsynth.solvers.flow import TOLERANCE, First, Flow, Observer, Solution


def integrate(
    flow: Flow, starts: np.ndarray, times: np.ndarray, tolerance: float = TOLERANCE, observe: Observer = First()
) -> Solution:
    """Follow each of the (orbits, d) starts from times[0], and record `observe(states)` at the increasing times."""
    return (native.solve if flow.native else dop853.solve)(flow, starts, times, tolerance, observe)
