"""The one entrance to the solvers of ordinary equations.

A flow that brings a solver of its own, as a spiking network's does, is followed by that. Any other is followed by the
compiled solver (native.py) if it has a compiled form and the kernels can be loaded, and else in NumPy (dop853.py).
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rnnsynth.compiled.loader import NotCompiled
from rnnsynth.solvers import dop853, native
from rnnsynth.solvers.events import across_events
from rnnsynth.solvers.flow import TOLERANCE, Advance, First, Flow, Observer, Solution


def integrate(
    flow: Flow, starts: np.ndarray, times: np.ndarray, tolerance: float = TOLERANCE, observe: Observer = First()
) -> Solution:
    """Follow each of the starts (orbits, d) from times[0], and record `observe(states)` at the increasing times.

    `tolerance` bounds the error of one step, as a share of each state's scale.
    """
    if flow.solver:
        advance = flow.solver(len(starts), observe)
    else:
        advance = _runge_kutta_solver(flow, tolerance, observe)
    return across_events(advance, flow.jumps, starts, np.asarray(times, dtype=float), observe)


def _runge_kutta_solver(flow: Flow, tolerance: float, observe: Observer) -> Advance:
    """Return the function that follows the flow from one event to the next."""
    stops = np.sort(np.asarray(flow.stops, dtype=float))

    def advance(starts: np.ndarray, times: np.ndarray) -> Solution:
        # Each stretch gets only its own stops, so that many events and many stops do not cost their product.
        first_stop, end_stop = np.searchsorted(stops, [times[0], times[-1]])
        stretch = replace(flow, stops=stops[first_stop:end_stop])
        if flow.native:
            with suppress(NotCompiled):
                return native.solve(stretch, starts, times, tolerance, observe)
        return dop853.solve(stretch, starts, times, tolerance, observe)

    return advance
