"""All n + m units of a network as a flow. It uses the factors, at a cost of n·m a step, never the dense W."""

from dataclasses import replace

import numpy as np

from rnnsynth.network.weights import Weights
from rnnsynth.simulation.native import native_form
from rnnsynth.simulation.spiking import Membranes, spiking_flow
from rnnsynth.solvers.flow import Flow, spectral_radius
from rnnsynth.systems.signals import Drive

_EPSILON = np.finfo(float).eps
_SUMMING = 0.1  # a rounding errs by about a quarter of ε, and the sum is split four ways


def state_scale(network: Weights) -> np.ndarray:
    """(n,). Latent states are made to be of size 1."""
    known = network.region.half[: len(network.coordinates.names)] if network.region else np.empty(0)
    return np.pad(known, (0, network.size - len(known)), constant_values=1.0)


def rounding_noise(network: Weights) -> np.ndarray:
    """The typical rounding error in each component of the drive. Large weights that cancel make it large.

    Copies of a unit round alike, so their weights add up first. The running sum over the units rounds too.
    """
    scale = state_scale(network)
    marks = np.einsum("ji,i->j", network.B, scale * np.cos(np.arange(len(scale)))) + network.theta  # equal for copies
    _, first, kinds = np.unique(marks, return_index=True, return_inverse=True)
    reach, merged = (np.abs(network.B) @ scale + np.abs(network.theta))[first], network.A.T[first]
    if len(first) < network.hidden_units:
        merged = np.zeros_like(merged)
        np.add.at(merged, kinds, network.A.T)
    own = np.linalg.norm(merged * np.maximum(network.sigma(reach), 1)[:, None], axis=0)
    return _EPSILON * np.maximum(
        own, _SUMMING * np.linalg.norm(np.cumsum(network.A, axis=1) * (network.A != 0), axis=1)
    )


def network_flow(network: Weights, drive: Drive, duration: float, membranes: Membranes = Membranes()) -> Flow:
    flow = (
        spiking_flow(network, drive, state_scale(network), membranes)
        if network.neuron
        else _rate_flow(network, drive, duration)
    )
    return replace(flow, jumps=drive.jumps.through(network.lift)) if len(drive.jumps.times) else flow


def _rate_flow(network: Weights, drive: Drive, duration: float) -> Flow:
    n, sigma, leak = network.size, network.sigma.in_bulk, -1 / network.tau
    outward, inward = network.factors
    bias = np.concatenate([network.constant, network.bias + network.B @ network.constant])
    coupled, driven, dense = network.E.any(), bool(network.inputs), isinstance(inward, np.ndarray)
    if dense:  # padded to whole rows of units, which spares every evaluation a strided copy
        gather, lift = np.vstack([np.zeros((n, n)), outward]), np.hstack([np.eye(n), inward])

    def rate(times: np.ndarray, units: np.ndarray) -> np.ndarray:
        if driven:
            inputs = drive(times)
            total = sigma(units[:, n:] + inputs @ network.B_in.T) @ outward + inputs @ network.D.T
        else:
            total = sigma(units) @ gather if dense else sigma(units[:, n:]) @ outward
        if coupled:
            total += units[:, :n] @ network.E.T
        rates = total @ lift if dense else np.hstack([total, total @ inward])
        rates += leak * units
        rates += bias
        return rates

    def gains(time: float, units: np.ndarray) -> np.ndarray:
        return network.A * network.sigma.slope_at(units[n:] + network.B_in @ drive(np.array([time]))[0])

    def jacobian(time: float, units: np.ndarray) -> np.ndarray:
        total = np.hstack([network.E, gains(time, units)])
        return np.vstack([total, network.B @ total]) + leak * np.eye(len(units))

    def fastest_rate(time: float, units: np.ndarray) -> float:
        return max(spectral_radius(gains(time, units) @ network.B + network.E + leak * np.eye(n)), -leak)

    scale, noise, reach = state_scale(network), rounding_noise(network), np.abs(network.B)
    hidden_scale = np.maximum(reach @ scale, 1e-3 * (np.abs(network.theta) + 1e-9))
    return Flow(
        rate,
        np.concatenate([scale, hidden_scale]),
        np.concatenate([noise, reach @ noise + _EPSILON * np.abs(network.bias)]),
        jacobian,
        fastest_rate,
        drive.stops(0, duration),
        native_form(network, drive),
    )
