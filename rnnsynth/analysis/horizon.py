"""A first-order estimate of the error along each orbit, from the variational equation. It is not a bound.

Along a true orbit q, the error e = ω - q of the network's outputs obeys

    e' ≈ J(q) e + r(q, t)

where J is the system's Jacobian, and r is the network's field minus the true one. Across one interval between the
orbit's rows, that gives e → Φ e + d. Rounding and the solver's tolerance act as a random force of their own, which adds
Q to a covariance that the same equation carries along: C → Φ C Φᵀ + Q.
"""

import numpy as np

from rnnsynth.analysis.comparison import Comparison
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import rounding_noise, state_scale
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import TOLERANCE, Flow

SAFETY = 1.15  # on the first-order error, for the terms of second order
_STANDARD_DEVIATIONS = 3.0  # of the random error, which are added to that
_VARIATION_TOLERANCE = 1e-7  # of the solver for Φ and d. An estimate needs few digits


def _transitions(
    system: FittedSystem, network: Weights, states: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return Φ (T - 1, n, n) and d (T - 1, n) for each interval of a true orbit (T, n) at evenly spaced times.

    All intervals are solved at once, as a batch of short orbits. Each has the unknowns y = (t, q, [Φ d]), with

        t' = 1        q' = F(q, t)        [Φ d]' = J [Φ d] + [0 r]        [Φ d] = [I 0] at its start
    """
    n = system.size
    drive = default_drive(system)
    q_columns = slice(1, 1 + n)
    variation_columns = slice(1 + n, None)

    def rate(_: np.ndarray, y: np.ndarray) -> np.ndarray:
        t = y[:, 0]
        points = drive.points(t, y[:, q_columns])
        variations = y[:, variation_columns].reshape(-1, n, n + 1)

        field = system.field(points)
        variation_rates = np.nan_to_num(system.jacobian(points)) @ variations
        variation_rates[:, :, n] += network.output_field(points, t) - field
        return np.column_stack([np.ones(len(y)), field, variation_rates.reshape(len(y), -1)])

    first_variations = np.tile(np.eye(n, n + 1).ravel(), (len(times) - 1, 1))
    starts = np.column_stack([times[:-1], states[:-1], first_variations])

    # The solver does not control its error in t, whose scale is infinite. The entries of d get that scale too.
    state_scales = state_scale(network)
    variation_scales = np.outer(state_scales, np.append(1 / state_scales, np.inf))
    scales = np.concatenate([[np.inf], state_scales, variation_scales.ravel()])

    one_interval = times[:2] - times[0]
    solution = integrate(Flow(rate, scales), starts, one_interval, _VARIATION_TOLERANCE)
    last_variations = solution.states[:, -1, variation_columns].reshape(-1, n, n + 1)
    return last_variations[:, :, :n], last_variations[:, :, n]


def _accumulated(transitions: np.ndarray, offsets: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the estimate (T,) along one orbit, from each interval's Φ and d, and from Q."""
    error = np.zeros(len(noise))
    covariance = np.zeros_like(noise)
    estimate = np.zeros(len(transitions) + 1)
    for row, (transition, offset) in enumerate(zip(transitions, offsets), start=1):
        error = transition @ error + offset
        covariance = transition @ covariance @ transition.T + noise
        estimate[row] = SAFETY * np.sqrt(error @ error) + _STANDARD_DEVIATIONS * np.sqrt(covariance.trace())
    return estimate


def estimate_error(system: FittedSystem, network: Weights, orbits: Comparison) -> np.ndarray:
    """Return the estimated distance (orbits, T) of the network from each true orbit."""
    step = orbits.times[1] - orbits.times[0]
    solver_variances = (TOLERANCE * state_scale(network)) ** 2
    rounding_variances = (rounding_noise(network) * step) ** 2
    noise = np.diag(solver_variances + rounding_variances)

    estimates = []
    with np.errstate(all="ignore"):
        for states in orbits.true:
            transitions, offsets = _transitions(system, network, states, orbits.times)
            estimates.append(_accumulated(transitions, offsets, noise))
    return np.array(estimates)
