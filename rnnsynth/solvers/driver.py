"""The one entrance to the solvers."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rnnsynth.compiled.loader import NotCompiled
from rnnsynth.solvers import dop853, native
from rnnsynth.solvers.events import across_events
from rnnsynth.solvers.flow import TOLERANCE, First, Flow, Observer, Solution


def integrate(
    flow: Flow, starts: np.ndarray, times: np.ndarray, tolerance: float = TOLERANCE, observe: Observer = First()
) -> Solution:
    """Follow each of the (orbits, d) starts from times[0], and record `observe(states)` at the increasing times."""
    stops = np.sort(np.asarray(flow.stops, dtype=float))

    def advance(y: np.ndarray, rows: np.ndarray) -> Solution:
        between = replace(flow, stops=stops[slice(*np.searchsorted(stops, [rows[0], rows[-1]]))])
        if flow.native:
            with suppress(NotCompiled):
                return native.solve(between, y, rows, tolerance, observe)
        return dop853.solve(between, y, rows, tolerance, observe)

    solver = flow.solver(len(starts), observe) if flow.solver else advance
    return across_events(solver, flow.jumps, starts, np.asarray(times, dtype=float), observe)
