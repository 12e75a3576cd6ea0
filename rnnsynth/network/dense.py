"""The network as dense matrices."""

from collections.abc import Mapping

import numpy as np

from rnnsynth.network.weights import Weights


def dense_weights(network: Weights) -> Mapping[str, np.ndarray]:
    """For s' = -s/τ + W σ(s + W_in u) + K s + W_add u + bias, with s(0) = init_matrix q(0) + init_offset.

    s holds the outputs and the hidden units. A latent state acts only through those, so it needs no unit. q(0) has all
    states of the fitted system. A spiking network has its spike trains in place of σ, and its neuron's constants too.
    """
    n, m, given = len(network.outputs), network.hidden_units, len(network.coordinates.names)
    lift, origin = np.vstack([np.eye(n, network.size), network.B]), network.completed(np.zeros((1, given)))[0]
    return {
        "W": np.hstack([np.zeros((n + m, n)), lift @ network.A]),
        "K": np.hstack([lift @ network.E[:, :n], np.zeros((n + m, m))]),
        "W_in": np.vstack([np.zeros_like(network.D[:n]), network.B_in]),
        "W_add": lift @ network.D,
        "bias": np.concatenate([np.zeros(n), network.bias]) + lift @ network.constant,
        "init_matrix": lift if network.latent is None else lift @ np.vstack([np.eye(given), network.latent[:, :-1]]),
        "init_offset": np.concatenate([np.zeros(n), network.theta]) + lift @ origin,
        "tau": np.array(network.tau),
    } | {name: np.array(value) for name, value in (vars(network.neuron) if network.neuron else {}).items()}


def dense_lift(network: Weights) -> np.ndarray:
    """(outputs + m, outputs): the jump of s for a jump of the outputs."""
    return np.delete(network.lift, np.s_[len(network.outputs) : network.size], axis=0)
