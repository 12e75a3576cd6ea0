"""SciPy's LSODA, for stiff orbits, one at a time."""

import warnings

import numpy as np

from rnnsynth.meter import current
from rnnsynth.solvers.flow import SECONDS_PER_NUMPY_RATE, SECONDS_PER_NUMPY_VALUE, STIFF_TOLERANCE, Flow

_MAX_EVALUATIONS = 2_000_000  # minutes of work; a field that chatters across a jump would take for ever


class _GaveUp(Exception):
    pass


def follow(flow: Flow, t: float, y: np.ndarray, times: np.ndarray, tolerance: float) -> tuple[np.ndarray, str | None]:
    """The orbit from y at time t: its states at as many of the times as it reaches, and why it ends, if it does."""
    from scipy.integrate import solve_ivp

    evaluations, limit = 0, flow.limits(y)

    def rate(now: float, state: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        if evaluations > _MAX_EVALUATIONS or not (np.abs(state) < limit).all():
            raise _GaveUp(f"diverged or defeated the stiff solver at t = {now:.6g}")
        current().add(SECONDS_PER_NUMPY_RATE + SECONDS_PER_NUMPY_VALUE * len(state))
        if current().spent:
            raise _GaveUp(f"{current().complaint} at t = {now:.6g}")
        return flow.rate(np.array([now]), state[None])[0]

    tolerance = max(tolerance, STIFF_TOLERANCE)
    spacing = np.diff(times, prepend=t).max()
    absolute = tolerance * flow.scale + spacing * flow.noise
    try:
        with warnings.catch_warnings(action="ignore"):
            options = {"jac": flow.jacobian, "rtol": 1e-13, "atol": absolute, "max_step": spacing}
            result = solve_ivp(rate, (t, times[-1]), y, "LSODA", times, **options)
    except _GaveUp as reason:
        return np.empty((0, len(y))), str(reason)
    states = np.reshape(result.y, (len(y), -1)).T
    return states, None if result.success else f"defeated the stiff solver after t = {times[len(states) - 1]:.6g}"
