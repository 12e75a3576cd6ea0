"""The Lyapunov exponents of x' = f(x), from frames that move with its Jacobian J.

Every distance is in scales, which are the half ranges of the region unless a caller gives others.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import Flow
from rnnsynth.systems.regions import random_stream

_ENSEMBLE = 32  # orbits, whose spread gives the standard error
_SCATTER = 1e-4  # of their starts about the given orbit
# An interval lasts at most about this long, over the fastest rate, so that no direction is lost to rounding within it.
_LONGEST_INTERVAL = 5
_FEWEST_INTERVALS = 40
_FRAME_TOLERANCE = 1e-6  # of the solver
_FEWEST_FOR_CHAOS = 3
_ESCAPED = 3  # from the region's middle. An orbit that gets so far has left the attractor


@dataclass(frozen=True)
class LyapunovSpectrum:
    """Lyapunov exponents."""

    exponents: np.ndarray  # (k,), the largest first
    standard_error: np.ndarray  # (k,)


def _flow_with_frames(dynamics: Autonomous, n: int, k: int) -> Flow:
    """Return the flow of y = (x, V), where the k columns of V are perturbations in scales: x' = f and V' = J V."""
    scale = dynamics.scale
    to_scales = scale / scale[:, None]

    def rate(_: np.ndarray, y: np.ndarray) -> np.ndarray:
        rates, jacobians = dynamics.field_and_jacobian(y[:, :n])
        frame_rates = (jacobians * to_scales) @ y[:, n:].reshape(-1, n, k)
        return np.concatenate([rates, frame_rates.reshape(len(y), -1)], axis=1)

    return Flow(rate, np.concatenate([scale, np.ones(n * k)]))


def lyapunov_spectrum(
    dynamics: Autonomous, orbit: np.ndarray, duration: float, fastest_rate: float
) -> LyapunovSpectrum | None:
    """Return the exponents over that duration by Benettin's method, or None if an orbit fails or escapes.

    An orthonormal frame is carried along an orbit for an interval, and then made orthonormal again by V = Q R. Exponent
    i is Σ log |R_ii| over all intervals, divided by the duration. The result is the mean of an ensemble that starts
    about the second half of the orbit (T, n), with its standard error.

    There is one exponent for each of the user's k states: the frames are kept tangent to any angle's circle. With
    latent states they are the k largest, and if possible at least three, without which chaos cannot be recognised.
    """
    n = orbit.shape[1]
    d = dynamics.tangents(orbit[:1]).shape[2]
    k = len(dynamics.coordinates.states)
    if not dynamics.latent.are_auxiliary:
        k = max(k, min(d, _FEWEST_FOR_CHAOS))
    flow = _flow_with_frames(dynamics, n, k)

    rng = random_stream(0, "lyapunov")
    rows = np.linspace(len(orbit) // 2, len(orbit) - 1, _ENSEMBLE).astype(int)
    states = orbit[rows] + _SCATTER * dynamics.scale * rng.standard_normal((_ENSEMBLE, n))
    frames, _ = np.linalg.qr(rng.standard_normal((_ENSEMBLE, d, k)))  # in the basis of the tangents

    count = max(_FEWEST_INTERVALS, int(duration * fastest_rate / _LONGEST_INTERVAL))
    interval = np.array([0, duration / count])
    log_growth = np.zeros((_ENSEMBLE, k))
    for index in range(-count // 2, count):
        vectors = (dynamics.tangents(states) @ frames).reshape(_ENSEMBLE, -1)
        solution = integrate(flow, np.hstack([states, vectors]), interval, _FRAME_TOLERANCE)
        states = solution.states[:, -1, :n]
        if any(solution.failures) or np.abs(dynamics.unit_outputs(states)).max() > _ESCAPED:
            return None

        carried = solution.states[:, -1, n:].reshape(-1, n, k)
        frames, R = np.linalg.qr(dynamics.tangents(states).swapaxes(1, 2) @ carried)
        if index >= 0:  # before that, the frames only turn into line
            log_growth += np.log(np.abs(np.diagonal(R, axis1=1, axis2=2)))

    exponents = -np.sort(-log_growth / duration, axis=1)
    standard_error = exponents.std(axis=0, ddof=1) / np.sqrt(_ENSEMBLE)
    return LyapunovSpectrum(exponents=exponents.mean(axis=0), standard_error=standard_error)
