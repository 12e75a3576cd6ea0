"""SciPy's LSODA, for one stiff orbit that the solver in NumPy hands over."""

import warnings

import numpy as np

from rnnsynth.meter import current
from rnnsynth.solvers.failures import OrbitFailure, out_of_time
from rnnsynth.solvers.flow import STIFF_TOLERANCE, Flow, seconds_per_numpy_rate

_MAX_EVALUATIONS = 2_000_000  # minutes of work; a field that chatters across a jump would take for ever
_RELATIVE_TOLERANCE = 1e-13  # near the least that SciPy takes, so that the error counts against each state's scale


class _GaveUp(Exception):
    """Raised within the rate, which is the only way to stop SciPy's loop."""

    def __init__(self, failure: OrbitFailure) -> None:
        super().__init__(failure.message)
        self.failure = failure


def follow(
    flow: Flow, t: float, y: np.ndarray, times: np.ndarray, tolerance: float
) -> tuple[np.ndarray, OrbitFailure | None]:
    """Follow the orbit that is at y (d,) at time t.

    Return its states (reached, d) at the first few of the times, and why it ends early if it does. An orbit that
    diverges or runs out of time returns no states.
    """
    from scipy.integrate import solve_ivp

    limit = flow.limits(y)
    meter = current()
    evaluations = 0

    def rate(time: float, state: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        if evaluations > _MAX_EVALUATIONS or not (np.abs(state) < limit).all():
            raise _GaveUp(OrbitFailure(f"diverged or defeated the stiff solver at t = {time:.6g}"))
        meter.add(seconds_per_numpy_rate(len(state)))
        if meter.spent:
            raise _GaveUp(out_of_time(meter, time))
        return flow.rate(np.array([time]), state[None])[0]

    longest_step = np.diff(times, prepend=t).max()
    allowed_error = max(tolerance, STIFF_TOLERANCE) * flow.scale + longest_step * flow.noise
    try:
        with warnings.catch_warnings(action="ignore"):
            result = solve_ivp(
                rate,
                (t, times[-1]),
                y,
                method="LSODA",
                t_eval=times,
                jac=flow.jacobian,
                rtol=_RELATIVE_TOLERANCE,
                atol=allowed_error,
                max_step=longest_step,
            )
    except _GaveUp as gave_up:
        return np.empty((0, len(y))), gave_up.failure

    states = np.reshape(result.y, (len(y), -1)).T
    if result.success:
        return states, None
    return states, OrbitFailure(f"defeated the stiff solver after t = {times[len(states) - 1]:.6g}")
