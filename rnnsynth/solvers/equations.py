"""A system of ordinary equations, under a drive, as a flow; and its orbits."""

from dataclasses import replace

import numpy as np

from rnnsynth.solvers import callbacks, tapes
from rnnsynth.solvers.callbacks import Callback
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import TOLERANCE, CompiledForm, FailureCause, Flow, Solution
from rnnsynth.systems.ode import Ode
from rnnsynth.systems.signals import Drive

_EPSILON = np.finfo(float).eps
_WORK_PER_TAPE_STEP = 20  # the operations that are counted for each step of a tape, and for each state
# The first attempt at an orbit may take this many steps, which is some thousand turns, and more for each stop.
_FIRST_ATTEMPT_STEPS = 100_000
_STEPS_PER_STOP = 2
_PROBE_STEPS = 2000  # from one row to the next, which is some tens of turns
# The rounding error that a second attempt allows a rate may add up to at most this share of its state's scale, over the
# whole duration.
_MOST_ROUNDING = 1e-6


def true_orbits(
    system: Ode, drive: Drive, starts: np.ndarray, times: np.ndarray, scale: np.ndarray, tolerance: float = TOLERANCE
) -> Solution:
    """Return the system's orbits from the starts (orbits, n). Each state's error counts against its `scale` (n,)."""
    flow = system_flow(system, drive, scale, duration=times[-1])
    return follow(system, drive, flow, starts, times, tolerance)


def follow(system: Ode, drive: Drive, flow: Flow, starts: np.ndarray, times: np.ndarray, tolerance: float) -> Solution:
    """Return the orbits of `flow`, which is that system's. An orbit that fails is followed again where that may help.

    - If it takes very many steps, the solver is then allowed the rounding error of the rates. A state with a tiny
      range, whose rate is a difference of large terms, cannot be followed more closely than that.
    - If it leaves the field, NumPy then evaluates the rates. The compiled field takes no limit at a removable 0/0.
    """
    max_steps = _FIRST_ATTEMPT_STEPS + _STEPS_PER_STOP * len(flow.stops)
    solution = integrate(replace(flow, max_steps=max_steps), starts, times, tolerance)
    _retry_with_limits(system, flow, solution, starts, times, tolerance)

    stalled_orbits = _failed_by(FailureCause.STALLED, solution)
    if stalled_orbits:
        rounding = _rate_rounding(system, drive, starts[0], flow.scale, duration=times[-1] - times[0])
        lenient_flow = replace(flow, noise=flow.noise + rounding)
        second_attempt = integrate(lenient_flow, starts[stalled_orbits], times, tolerance)
        _retry_with_limits(system, lenient_flow, second_attempt, starts[stalled_orbits], times, tolerance)
        _overwrite(solution, stalled_orbits, second_attempt)
    return solution


def _retry_with_limits(
    system: Ode, flow: Flow, solution: Solution, starts: np.ndarray, times: np.ndarray, tolerance: float
) -> None:
    """Follow the orbits that left the field again, with NumPy's rates. `flow` must be as lenient as it was for them."""
    lost_orbits = _failed_by(FailureCause.LEFT_THE_FIELD, solution)
    if not lost_orbits or not system.symbolic:
        return
    flow_with_limits = replace(flow, native=_through_python(flow))
    helped = [orbit for orbit in lost_orbits if _may_go_on(flow_with_limits, solution.states[orbit], times, tolerance)]
    if helped:
        _overwrite(solution, helped, integrate(flow_with_limits, starts[helped], times, tolerance))


def _may_go_on(flow: Flow, rows: np.ndarray, times: np.ndarray, tolerance: float) -> bool:
    """Return whether the flow carries a lost orbit (times, n) one row further, or whether it was lost at its start.

    An orbit that has run into a pole may chatter across it for millions of steps, which take minutes through Python.
    """
    last = int(np.isfinite(rows).all(axis=1).sum()) - 1
    if not 0 < last < len(times) - 1:
        return True
    probe = replace(flow, max_steps=_PROBE_STEPS + _STEPS_PER_STOP * len(flow.stops))
    return not integrate(probe, rows[last][None], times[last : last + 2], tolerance).failures[0]


def _failed_by(cause: FailureCause, solution: Solution) -> list[int]:
    return [orbit for orbit in sorted(solution.causes) if solution.causes[orbit] is cause]


def _overwrite(solution: Solution, orbits: list[int], second_attempt: Solution) -> None:
    """Replace the states, the ends and the failures of those orbits by the ones of a second attempt at them.

    The solution's `stiff` and `operations` stay those of the first attempt.
    """
    for index, orbit in enumerate(orbits):
        solution.states[orbit] = second_attempt.states[index]
        if solution.ends is not None and second_attempt.ends is not None:
            solution.ends[orbit] = second_attempt.ends[index]
        solution.failures[orbit] = second_attempt.failures[index]
        if index in second_attempt.causes:
            solution.causes[orbit] = second_attempt.causes[index]
        else:
            del solution.causes[orbit]


def _rate_rounding(system: Ode, drive: Drive, start: np.ndarray, scale: np.ndarray, duration: float) -> np.ndarray:
    """Return about the rounding error (n,) of each rate near one start, ε Σ_j |J_ij| |x_j|."""
    point = drive.points(np.zeros(1), start[None])
    jacobian = np.nan_to_num(system.jacobian(point)[0], posinf=0, neginf=0)
    state_sizes = np.abs(start) + scale
    rounding = (_EPSILON * np.abs(jacobian)) @ state_sizes
    return np.minimum(rounding, _MOST_ROUNDING * scale / duration)


def system_flow(system: Ode, drive: Drive, scale: np.ndarray, duration: float) -> Flow:
    """Return the system's flow from t = 0 to the duration, which stops at each corner of the drive or of the field."""
    stops = np.concatenate([drive.stops(0, duration), system.switches])
    return flow_with_stops(system, drive, scale, stops)


def flow_with_stops(system: Ode, drive: Drive, scale: np.ndarray, stops: np.ndarray) -> Flow:
    """Return the system's flow, for a caller that knows the times which no step may cross."""

    def rate(times: np.ndarray, states: np.ndarray) -> np.ndarray:
        points = drive.points(times, states)
        rates = system.rate(points)
        if rates.sum() < np.inf:  # a quick test that there is no NaN
            return rates
        return system.field(points)  # which takes the limit at a removable 0/0

    def jacobian(time: float, state: np.ndarray) -> np.ndarray:
        point = drive.points(np.array([time]), state[None])
        return np.nan_to_num(system.jacobian(point)[0])

    flow = Flow(rate, scale, noise=_latent_rounding(system, scale), jacobian=jacobian, stops=stops, jumps=drive.jumps)
    if system.symbolic and drive.compilable:
        return replace(flow, native=_interpreted(system, drive))
    return replace(flow, native=_through_python(flow))


def _latent_rounding(system: Ode, scale: np.ndarray) -> np.ndarray:
    """Return the rounding error (n,) that each rate is allowed from the first attempt on.

    The rates of latent states are differences of large terms, which round by about ε Σ_j |E_ij| |x_j|. The others are
    allowed none.
    """
    rounding = np.zeros(system.size)
    for block in system.latent_blocks:
        term_sizes = np.abs(system.coupling) @ scale
        rounding[block] = _EPSILON * term_sizes[block]
    return rounding


def _interpreted(system: Ode, drive: Drive) -> CompiledForm:
    """Return the compiled form in which the interpreter runs the equations. The Jacobian's tape waits until needed."""
    rate_tape = tapes.rate_tape(system, drive)
    work = _WORK_PER_TAPE_STEP * (len(rate_tape.steps) + system.size) + int(np.count_nonzero(system.coupling))
    return CompiledForm(
        rate=lambda: tapes.kernel(rate_tape),
        gains=lambda: tapes.kernel(tapes.jacobian_tape(system, drive)),
        B=np.empty((0, system.size)),
        leak=0.0,
        work=work,
    )


def _through_python(flow: Flow) -> CompiledForm:
    """Return the compiled form that calls the flow's own Python functions.

    Even so, the compiled loop is quicker than NumPy's for a few orbits.
    """
    jacobian = flow.jacobian
    assert jacobian
    size = len(flow.scale)
    errors: list[BaseException] = []

    def rate_of_one_state(t: float, y: np.ndarray) -> np.ndarray:
        return flow.rate(np.array([t]), y[None])

    return CompiledForm(
        rate=lambda: Callback(rate_of_one_state, size, size, errors),
        gains=lambda: Callback(jacobian, size, size * size, errors),
        B=np.empty((0, size)),
        leak=0.0,
        work=callbacks.WORK,
        errors=errors,
    )
