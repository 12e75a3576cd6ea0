"""The network as dense matrices."""

from collections.abc import Mapping

import numpy as np

from rnnsynth.network.weights import Weights


def dense_weights(network: Weights) -> Mapping[str, np.ndarray]:
    """For s' = -s/τ + W σ(s + W_in u) + K s + W_add u + bias, with s(0) = init_matrix q(0) + init_offset.

    s holds the visible outputs and the hidden units. A latent state or a memory acts only through those, so it needs no
    unit. q(0) has all outputs, the memories too. A spiking network has its spike trains in place of σ,
    and its neuron's constants too.
    """
    n, m, outputs = network.visible, network.hidden_units, len(network.outputs)
    lift, origin = np.vstack([np.eye(n, network.size), network.B]), network.completed(np.zeros((1, outputs)))[0]
    return {
        "W": np.hstack([np.zeros((n + m, n)), lift @ network.A]),
        "K": np.hstack([lift @ network.E[:, :n], np.zeros((n + m, m))]),
        "W_in": np.vstack([np.zeros_like(network.D[:n]), network.B_in]),
        "W_add": lift @ network.D,
        "bias": np.concatenate([np.zeros(n), network.bias]) + lift @ network.constant,
        "init_matrix": lift if network.latent is None else lift @ np.vstack([np.eye(outputs), network.latent[:, :-1]]),
        "init_offset": np.concatenate([np.zeros(n), network.theta]) + lift @ origin,
        "tau": np.array(network.tau),
    } | {name: np.array(value) for name, value in (vars(network.neuron) if network.neuron else {}).items()}


def dense_lift(network: Weights) -> np.ndarray:
    """(visible + m, visible): the jump of s for a jump of the visible outputs."""
    return np.delete(network.lift, np.s_[network.visible : network.size], axis=0)
