"""A system as a flow, and its orbits."""

from dataclasses import replace

import numpy as np

from rnnsynth.solvers import callbacks, stochastic, tapes
from rnnsynth.solvers.callbacks import Callback
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import LEFT_THE_FIELD, TOLERANCE, First, Flow, Native, Solution
from rnnsynth.systems.noise import kicks, source_count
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
        work=20 * (len(rate.steps) + system.size),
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


def noisy_orbits(
    system: System, drive: Drive, usual: np.ndarray, scale: np.ndarray, trials: int, rng: np.random.Generator
) -> np.ndarray:
    """(trials, times, variables) of a stochastic system, from its starts in turn, without the trials that fail.

    `usual` are points (N, variables) that its orbits visit without noise.
    """
    n, times = system.size, np.linspace(0, system.duration, 501)

    def moves(t: float, y: np.ndarray, wiener: np.ndarray) -> np.ndarray:
        return kicks(system.noise, n, drive.points(np.full(len(y), t), y), t, wiener)

    flow, diffusion = (
        system_flow(system, drive, scale, system.duration),
        stochastic.Diffusion(moves, source_count(system.noise)),
    )
    rate = np.abs(np.linalg.eigvals(np.nan_to_num(system.jacobian(usual), posinf=0, neginf=0))).max()
    # Longer steps than usual, and no limit on a kick, as the orbits only mark out a region.
    step = stochastic.suitable_step(
        replace(flow, scale=np.full(n, np.inf)), diffusion, usual[:, :n], rate / 5, system.duration
    )
    starts = np.resize(system.initial_states, (trials, n))
    solution = stochastic.solve(flow, diffusion, starts, times, min(step, system.duration / 2000), rng, First())
    return np.array(
        [drive.points(times, path) for path, failure in zip(solution.states, solution.failures) if not failure]
    )
