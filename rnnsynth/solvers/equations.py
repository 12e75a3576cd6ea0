"""An ODE as a flow, and its orbits."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rnnsynth.solvers import callbacks, tapes
from rnnsynth.solvers.callbacks import Callback
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import LEFT_THE_FIELD, STALLED, TOLERANCE, Flow, Native, Solution
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.signals import Drive

_MANY_STEPS = 100_000  # of one orbit, which is some thousand turns
_MOST_ROUNDING = 1e-6  # of a state's scale, over the whole duration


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


def _interpreted(system: Ode, drive: Drive) -> Native:
    rate = tapes.rate_tape(system, drive)
    return Native(
        lambda: tapes.kernel(rate),
        lambda: tapes.kernel(tapes.jacobian_tape(system, drive)),
        np.empty((0, system.size)),
        leak=0.0,
        work=20 * (len(rate.steps) + system.size) + int(np.count_nonzero(system.coupling)),
    )


def _latent_rounding(system: Ode, scale: np.ndarray) -> np.ndarray:
    """(n,): the rates of latent states are differences of large terms, which round by about ε Σ_j |E_ij| |x_j|."""
    rounding = np.zeros(system.size)
    for block in system.latent_blocks:
        rounding[block] = np.finfo(float).eps * (np.abs(system.coupling) @ scale)[block]
    return rounding


def system_flow(system: Ode, drive: Drive, scale: np.ndarray, duration: float) -> Flow:
    stops = np.concatenate([drive.stops(0, duration), system.switches])
    return flow_with_stops(system, drive, scale, stops)


def flow_with_stops(system: Ode, drive: Drive, scale: np.ndarray, stops: np.ndarray) -> Flow:
    def rate(times: np.ndarray, states: np.ndarray) -> np.ndarray:
        points = drive.points(times, states)
        values = system.rate(points)
        return values if values.sum() < np.inf else system.field(points)

    def jacobian(time: float, state: np.ndarray) -> np.ndarray:
        return np.nan_to_num(system.jacobian(drive.points(np.array([time]), state[None]))[0])

    flow = Flow(rate, scale, _latent_rounding(system, scale), jacobian=jacobian, stops=stops, jumps=drive.jumps)
    return replace(
        flow, native=_interpreted(system, drive) if system.symbolic and drive.compilable else _through_python(flow)
    )


def _rounding(system: Ode, drive: Drive, starts: np.ndarray, scale: np.ndarray, duration: float) -> np.ndarray:
    """(n,): about the rounding error of each rate, ε Σ_j |J_ij| |x_j|."""
    slopes = np.abs(np.nan_to_num(system.jacobian(drive.points(np.zeros(1), starts[:1]))[0], posinf=0, neginf=0))
    return np.minimum(np.finfo(float).eps * slopes @ (np.abs(starts[0]) + scale), _MOST_ROUNDING * scale / duration)


def true_orbits(
    system: Ode, drive: Drive, starts: np.ndarray, times: np.ndarray, scale: np.ndarray, tolerance: float = TOLERANCE
) -> Solution:
    return follow(system, drive, system_flow(system, drive, scale, times[-1]), starts, times, tolerance)


def follow(system: Ode, drive: Drive, flow: Flow, starts: np.ndarray, times: np.ndarray, tolerance: float) -> Solution:
    """The orbits of that system's flow. One is followed a second time where that may help.

    If it takes very many steps, the solver is then allowed the rounding error of the rates: a state with a tiny range,
    whose rate is a difference of large terms, cannot be followed more closely than that. If it leaves the field, NumPy
    evaluates that, since the compiled field takes no limit at a removable 0/0.
    """
    solution = integrate(replace(flow, max_steps=_MANY_STEPS + 2 * len(flow.stops)), starts, times, tolerance)

    def retry(reason: str, changed: Callable[[], Flow]) -> None:
        if orbits := [orbit for orbit, failure in enumerate(solution.failures) if failure and reason in failure]:
            again = integrate(changed(), starts[orbits], times, tolerance)
            for orbit, states, failure in zip(orbits, again.states, again.failures):
                solution.states[orbit], solution.failures[orbit] = states, failure

    def with_rounding() -> Flow:
        return replace(flow, noise=flow.noise + _rounding(system, drive, starts, flow.scale, times[-1] - times[0]))

    retry(STALLED, with_rounding)
    if system.symbolic:
        retry(LEFT_THE_FIELD, lambda: replace(flow, native=_through_python(flow)))
    return solution
