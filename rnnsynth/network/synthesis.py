"""From feedforward fits to one recurrent network."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rnnsynth.network.network import Network
from rnnsynth.training.problem import Fit


def recast(
    fits: Sequence[Fit],
    columns: Sequence[Sequence[int]],
    coupling: np.ndarray,
    additive: np.ndarray,
    *,
    tau: float,
    form: str,
    **description: Any,
) -> Network:
    """Stack the fits block by block. `columns[i]` places fit i's variables among the states and inputs.

    `coupling` is E and `additive` is D. Both join the drive, which reaches the hidden units through B as well as the
    outputs: sent to the outputs alone, as the paper prints it, a force would never act on the dynamics.
    """
    size, width = len(coupling), sum(len(fit.theta) for fit in fits)
    A, B = np.zeros((size, width)), np.zeros((width, size + additive.shape[1]))
    first = 0
    for fit, places in zip(fits, columns):
        units = slice(first, first + len(fit.theta))
        A[list(places[: len(fit.A)]), units], B[units, list(places)] = fit.A, fit.B
        first = units.stop
    theta = np.concatenate([fit.theta for fit in fits])
    bias = theta / tau if form == "exact" else np.zeros(width)
    return Network(A, B[:, :size].copy(), theta, bias, coupling, B[:, size:].copy(), additive, tau, form, **description)


def dense_weights(network: Network) -> Mapping[str, np.ndarray]:
    """For s' = -s/τ + W σ(s + W_in u) + K s + W_add u + bias, with s(0) = init_matrix q(0) + init_offset."""
    n, m = network.size, network.hidden_units
    lift = np.vstack([np.eye(n), network.B])
    return {
        "W": np.hstack([np.zeros((n + m, n)), lift @ network.A]),
        "K": np.hstack([lift @ network.E, np.zeros((n + m, m))]),
        "W_in": np.vstack([np.zeros_like(network.D), network.B_in]),
        "W_add": lift @ network.D,
        "bias": np.concatenate([np.zeros(n), network.bias]),
        "init_matrix": lift,
        "init_offset": np.concatenate([np.zeros(n), network.theta]),
        "tau": np.array(network.tau),
    }
