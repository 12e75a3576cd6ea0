"""Dale's law for a network of factors, by one latent state: the balance z of excitation and inhibition.

Let b_i be the weights with which unit i receives the other states, and a_j those with which unit j drives them. Unit i
receives z with the weight ‖b_i‖, as strongly as all other states together. Unit j sends it sign_j (‖a_j‖ + |slack_j|).
So by Cauchy and Schwarz

    W_ij = b_i · a_j + sign_j ‖b_i‖ (‖a_j‖ + |slack_j|)

has the sign of j for every i. Training then makes excitation and inhibition cancel in z, which obeys z' = -z/τ.
"""

import numpy as np

from rnnsynth.training.robust.objective import Parameters

_MARGIN = 1 + 1e-9  # so that rounding cannot turn a zero of W into the wrong sign
_SMOOTH = 1e-10  # keeps the gradient of a norm finite at zero


def signs_for(width: int, excitatory: float) -> np.ndarray:
    """Return each unit's sign (width,), for that share of excitatory units. Those come first."""
    return np.where(np.arange(width) < round(excitatory * width), 1.0, -1.0)


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt((rows**2).sum(axis=1) + _SMOOTH)


def balance_weights(weights: np.ndarray) -> np.ndarray:
    """Return the norm (m,) of each unit's weights (m, n) on the other states, rounded up for safety."""
    return _MARGIN * _norms(weights)


def constrained(free: Parameters, signs: np.ndarray) -> Parameters:
    """Return the layer that obeys Dale's law, from free parameters.

    z is the last state. Its column of the free `outer` holds the slack, and its column of `inner` is not used.
    """
    z = free.outer.shape[1] - 1
    inner = free.inner.copy()
    outer = free.outer.copy()
    inner[:, z] = balance_weights(inner[:, :z])
    outer[:, z] = signs * (_norms(outer[:, :z]) + _norms(outer[:, z:]))
    return Parameters(inner=inner, outer=outer, constant=free.constant)


def free_gradient(gradient: Parameters, free: Parameters, signs: np.ndarray) -> Parameters:
    """Return the gradient by the free parameters, from that by `constrained(free, signs)`.

    This is the chain rule, in which the gradient of ‖v‖ is v / ‖v‖.
    """
    z = free.outer.shape[1] - 1
    b = free.inner[:, :z]
    a = free.outer[:, :z]
    slack = free.outer[:, z]

    by_received = gradient.inner[:, z]
    inner = gradient.inner.copy()
    inner[:, :z] += (_MARGIN * by_received / _norms(b))[:, None] * b
    inner[:, z] = 0

    by_sent = signs * gradient.outer[:, z]
    outer = gradient.outer.copy()
    outer[:, :z] += (by_sent / _norms(a))[:, None] * a
    outer[:, z] = by_sent * slack / _norms(slack[:, None])
    return Parameters(inner=inner, outer=outer, constant=gradient.constant)
