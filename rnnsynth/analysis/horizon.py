"""A first-order estimate of the error along each orbit, from the variational equation. It is not a bound.

The error e = ω - q obeys e' ≈ J(q) e + r(q, t), where r is the network's field minus the true one. Rounding and the
solver's tolerance act as a random force of their own, whose covariance the same equation carries along.
"""

import numpy as np

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import rounding_noise, state_scale
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import TOLERANCE, Flow

SAFETY = 1.15  # on the first-order error, for the terms of second order
_SIGMAS = 3.0


def _steps(
    system: FittedSystem, network: Weights, states: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For every interval at once: the matrix that carries an error across it, and the error that arises in it."""
    n, drive, scale = system.size, default_drive(system), state_scale(network)

    def rate(_: np.ndarray, y: np.ndarray) -> np.ndarray:
        clock, tangents = y[:, 0], y[:, 1 + n :].reshape(-1, n, n + 1)
        points = drive.points(clock, y[:, 1 : 1 + n])
        field, change = system.field(points), np.nan_to_num(system.jacobian(points)) @ tangents
        change[:, :, n] += network.output_field(points, clock) - field
        return np.column_stack([np.ones(len(y)), field, change.reshape(len(y), -1)])

    starts = np.column_stack([times[:-1], states[:-1], np.tile(np.eye(n, n + 1).ravel(), (len(times) - 1, 1))])
    scales = np.concatenate([[np.inf], scale, np.outer(scale, np.append(1 / scale, np.inf)).ravel()])
    ends = (
        integrate(Flow(rate, scales), starts, times[:2] - times[0], 1e-7).states[:, -1, 1 + n :].reshape(-1, n, n + 1)
    )
    return ends[:, :, :n], ends[:, :, n]


def estimate_error(system: FittedSystem, network: Weights, orbits: Comparison) -> np.ndarray:
    """(orbits, T)."""
    n, times, estimates = system.size, orbits.times, []
    step = times[1] - times[0]
    noise = np.diag((TOLERANCE * state_scale(network)) ** 2 + (rounding_noise(network) * step) ** 2)
    for states in orbits.true:
        error, covariance, estimate = np.zeros(n), np.zeros((n, n)), np.zeros(len(times))
        with np.errstate(all="ignore"):
            for index, (carry, arising) in enumerate(zip(*_steps(system, network, states, times)), 1):
                error, covariance = carry @ error + arising, carry @ covariance @ carry.T + noise
                estimate[index] = SAFETY * np.sqrt(error @ error) + _SIGMAS * np.sqrt(covariance.trace())
        estimates.append(estimate)
    return np.array(estimates)
