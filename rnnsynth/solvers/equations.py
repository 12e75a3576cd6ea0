"""A system as a flow, and its orbits."""

from dataclasses import replace

import numpy as np

from rnnsynth.solvers import callbacks, tapes
from rnnsynth.solvers.callbacks import Callback
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import LEFT_THE_FIELD, TOLERANCE, Flow, Native, Solution
from rnnsynth.systems.signals import Drive
from rnnsynth.systems.system import System


def _through_python(flow: Flow) -> Native:
    """For a field that is a Python function. Even so, the compiled loop is quicker than NumPy's for a few orbits."""
    size, jacobian = len(flow.scale), flow.jacobian
    errors: list[BaseException] = []
    assert jacobian
    return Native(
        lambda: Callback(lambda t, y: flow.rate(np.array([t]), y[None]), size, size, errors),
        lambda: Callback(jacobian, size, size * size, errors),
        np.empty((0, size)),
        leak=0.0,
        work=callbacks.WORK,
        errors=errors,
    )


def _interpreted(system: System, drive: Drive) -> Native:
    rate = tapes.rate_tape(system, drive)
    return Native(
        lambda: tapes.kernel(rate),
        lambda: tapes.kernel(tapes.jacobian_tape(system, drive)),
        np.empty((0, system.size)),
        leak=0.0,
        work=20 * len(rate.steps),
    )


def system_flow(system: System, drive: Drive, scale: np.ndarray, duration: float) -> Flow:
    def rate(times: np.ndarray, states: np.ndarray) -> np.ndarray:
        points = drive.points(times, states)
        values = system.rate(points)
        return values if values.sum() < np.inf else system.field(points)

    def jacobian(time: float, state: np.ndarray) -> np.ndarray:
        return np.nan_to_num(system.jacobian(drive.points(np.array([time]), state[None]))[0])

    stops = np.concatenate([drive.stops(0, duration), system.switches])
    flow = Flow(rate, scale, jacobian=jacobian, stops=stops)
    return replace(
        flow, native=_interpreted(system, drive) if system.symbolic and drive.compilable else _through_python(flow)
    )


def true_orbits(
    system: System, drive: Drive, starts: np.ndarray, times: np.ndarray, scale: np.ndarray, tolerance: float = TOLERANCE
) -> Solution:
    """The compiled field takes no limit at a removable 0/0, so orbits that meet one are followed again with NumPy's."""
    flow = system_flow(system, drive, scale, times[-1])
    solution = integrate(flow, starts, times, tolerance)
    broken = [orbit for orbit, failure in enumerate(solution.failures) if failure and LEFT_THE_FIELD in failure]
    if system.symbolic and broken:
        again = integrate(replace(flow, native=_through_python(flow)), starts[broken], times, tolerance)
        for orbit, states, failure in zip(broken, again.states, again.failures):
            solution.states[orbit], solution.failures[orbit] = states, failure
    return solution
