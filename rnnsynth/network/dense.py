"""The network as dense matrices."""

from collections.abc import Mapping

import numpy as np

from rnnsynth.network.weights import Weights


def dense_weights(network: Weights) -> Mapping[str, np.ndarray]:
    """Return the network's matrices by their names in

        s' = -s/τ + W σ(s + W_in u) + K s + W_add u + bias,        s(0) = init_matrix q(0) + init_offset

    s holds the n outputs and the m hidden units. A latent state acts only through those, so it needs no unit. q(0) has
    all states of the fitted system. A spiking network has its spike trains in place of σ, and its neuron's constants
    are returned too. A circuit's τ has an entry for each entry of s.
    """
    n = len(network.outputs)
    m = network.hidden_units
    system_size = len(network.coordinates.names)

    # The drive reaches the outputs directly, and the hidden units through B.
    lift = np.vstack([np.eye(n, network.size), network.B])

    # ω(0) is an affine function of q(0), since a trainer's latent states are.
    omega_at_zero = network.completed(np.zeros((1, system_size)))[0]
    if network.latent is None:
        init_matrix = lift
    else:
        init_matrix = lift @ np.vstack([np.eye(system_size), network.latent[:, :-1]])

    matrices = {}
    matrices["W"] = np.hstack([np.zeros((n + m, n)), lift @ network.A])
    matrices["K"] = np.hstack([lift @ network.E[:, :n], np.zeros((n + m, m))])
    matrices["W_in"] = np.vstack([np.zeros_like(network.D[:n]), network.B_in])
    matrices["W_add"] = lift @ network.D
    matrices["bias"] = np.concatenate([np.zeros(n), network.bias]) + lift @ network.constant
    matrices["init_matrix"] = init_matrix
    matrices["init_offset"] = np.concatenate([np.zeros(n), network.theta]) + lift @ omega_at_zero
    matrices["tau"] = np.array(network.tau)
    if network.is_circuit:
        matrices["tau"] = np.append(np.full(n, network.tau), network.unit_taus)
    if network.neuron:
        matrices |= {name: np.array(value) for name, value in network.neuron.constants.items()}
    return matrices


def dense_lift(network: Weights) -> np.ndarray:
    """Return the matrix (n + m, n) that gives the jump of s for a jump of the n outputs."""
    latent_rows = slice(len(network.outputs), network.size)
    return np.delete(network.lift, latent_rows, axis=0)
