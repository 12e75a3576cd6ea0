"""All n + m units of a network as a flow. With the units y = (ω, η), the equations of `Weights` read

    y' = -y/τ + [I; B] (A σ(η + B_in u) + E ω + D u) + (c, bias + B c)

This uses the factors A and B, at a cost of n·m a step, and never the dense W.
"""

from dataclasses import replace

import numpy as np

from rnnsynth.network.weights import Weights
from rnnsynth.simulation.native import native_form
from rnnsynth.simulation.spiking import Membranes, spiking_flow
from rnnsynth.solvers.flow import Flow, spectral_radius
from rnnsynth.systems.signals import Drive

_EPSILON = np.finfo(float).eps
_SUM_ROUNDING = 0.1  # of ε, for each addition. A rounding errs by about a quarter of ε, and the sum is split four ways

# A hidden unit that the states hardly move still needs a scale above 0, or the solver could accept no step.
_LEAST_SCALE = 1e-3  # of its |θ|
_LEAST_THETA = 1e-9


def state_scale(network: Weights) -> np.ndarray:
    """Return the typical size (n,) of ω, which is half the region's width. A trainer's latent states have size 1."""
    if not network.region:
        return np.ones(network.size)
    half_widths = network.region.half[: len(network.coordinates.names)]
    return np.pad(half_widths, (0, network.size - len(half_widths)), constant_values=1.0)


def rounding_noise(network: Weights) -> np.ndarray:
    """Return the typical rounding error (n,) of the drive. Large weights that cancel make it large.

    It is the larger of two errors: that of the terms A_ij σ_j, and that of their running sum over the units j.
    """
    term_sizes = _term_sizes(network)
    sum_sizes = np.linalg.norm(np.cumsum(network.A, axis=1) * (network.A != 0), axis=1)  # adding 0 does not round
    return _EPSILON * np.maximum(term_sizes, _SUM_ROUNDING * sum_sizes)


def _term_sizes(network: Weights) -> np.ndarray:
    """Return the root of the sum of squares (n,) of the terms A_ij σ_j over j, with each σ_j at its largest.

    Different units round independently. Copies of one unit round alike, so their weights are added up first.
    """
    scale = state_scale(network)

    # Copies are told by their equal arguments at one arbitrary point.
    probe = scale * np.cos(np.arange(len(scale)))
    arguments = np.einsum("ji,i->j", network.B, probe) + network.theta
    _, distinct_units, group_of_unit = np.unique(arguments, return_index=True, return_inverse=True)

    weights = network.A.T[distinct_units]
    if len(distinct_units) < network.hidden_units:
        weights = np.zeros_like(weights)
        np.add.at(weights, group_of_unit, network.A.T)

    largest_arguments = np.abs(network.B) @ scale + np.abs(network.theta)
    largest_activity = np.maximum(network.sigma(largest_arguments[distinct_units]), 1)
    return np.linalg.norm(weights * largest_activity[:, None], axis=0)


def network_flow(network: Weights, drive: Drive, duration: float, membranes: Membranes = Membranes()) -> Flow:
    """Return the flow of all units under that drive, up to the duration. `membranes` is for a spiking network."""
    if network.neuron:
        flow = spiking_flow(network, drive, state_scale(network), membranes)
    else:
        flow = _rate_flow(network, drive, duration)

    if len(drive.jumps.times):  # an event moves the hidden units with the outputs, so that η - B ω stays as it was
        return replace(flow, jumps=drive.jumps.through(network.lift))
    return flow


class _RateEquations:
    """The module's equation for a network of rates under one drive, with its Jacobian."""

    def __init__(self, network: Weights, drive: Drive) -> None:
        self.network = network
        self.drive = drive
        self.n = network.size
        self.sigma = network.sigma.in_bulk
        self.decay = -1 / network.tau
        self.A_transposed, self.B_transposed = network.factors
        self.constant = np.concatenate([network.constant, network.bias + network.B @ network.constant])

        self.has_links = network.E.any()
        self.has_inputs = bool(network.inputs)
        self.is_dense = isinstance(self.B_transposed, np.ndarray)
        if self.is_dense:
            # [0 A]ᵀ and [I; B]ᵀ act on whole rows of units, which spares every evaluation a strided copy.
            self.padded_A_transposed = np.vstack([np.zeros((self.n, self.n)), self.A_transposed])
            self.lift_transposed = np.hstack([np.eye(self.n), self.B_transposed])

    def rate(self, times: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Return y' (N, n + m) at the times (N,) and the units (N, n + m)."""
        total = self._varying_drive(times, units)
        if self.is_dense:
            rates = total @ self.lift_transposed
        else:
            rates = np.hstack([total, total @ self.B_transposed])
        rates += self.decay * units
        rates += self.constant
        return rates

    def _varying_drive(self, times: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Return A σ(η + B_in u) + E ω + D u, of shape (N, n)."""
        network = self.network
        n = self.n
        if self.has_inputs:
            inputs = self.drive(times)
            activity = self.sigma(units[:, n:] + inputs @ network.B_in.T)
            total = activity @ self.A_transposed + inputs @ network.D.T
        elif self.is_dense:
            total = self.sigma(units) @ self.padded_A_transposed
        else:
            total = self.sigma(units[:, n:]) @ self.A_transposed
        if self.has_links:
            total += units[:, :n] @ network.E.T
        return total

    def _gains(self, time: float, units: np.ndarray) -> np.ndarray:
        """Return G = A diag(σ'), the derivative (n, m) of the drive by η, at one state (n + m,)."""
        network = self.network
        inputs = self.drive(np.array([time]))[0]
        return network.A * network.sigma.slope_at(units[self.n :] + network.B_in @ inputs)

    def jacobian(self, time: float, units: np.ndarray) -> np.ndarray:
        """Return the Jacobian [I; B] [E G] - I/τ, of shape (n + m, n + m)."""
        of_drive = np.hstack([self.network.E, self._gains(time, units)])
        return np.vstack([of_drive, self.network.B @ of_drive]) + self.decay * np.eye(len(units))

    def fastest_rate(self, time: float, units: np.ndarray) -> float:
        """Return the Jacobian's spectral radius. Its eigenvalues are the n of G B + E - I/τ, and m times -1/τ."""
        network = self.network
        reduced = self._gains(time, units) @ network.B + network.E + self.decay * np.eye(self.n)
        return max(spectral_radius(reduced), -self.decay)


def _rate_flow(network: Weights, drive: Drive, duration: float) -> Flow:
    equations = _RateEquations(network, drive)
    omega_scale = state_scale(network)
    omega_noise = rounding_noise(network)

    # η = B ω + θ, so its size and its rounding error follow from those of ω.
    abs_B = np.abs(network.B)
    least_eta_scale = _LEAST_SCALE * (np.abs(network.theta) + _LEAST_THETA)
    eta_scale = np.maximum(abs_B @ omega_scale, least_eta_scale)
    eta_noise = abs_B @ omega_noise + _EPSILON * np.abs(network.bias)

    return Flow(
        rate=equations.rate,
        scale=np.concatenate([omega_scale, eta_scale]),
        noise=np.concatenate([omega_noise, eta_noise]),
        jacobian=equations.jacobian,
        fastest_rate=equations.fastest_rate,
        stops=drive.stops(0, duration),
        native=native_form(network, drive),
    )
