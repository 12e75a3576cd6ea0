"""Dale's law for a network of factors, by one latent state: the balance z of excitation and inhibition.

Unit i receives z with the weight ‖b_i‖, as strongly as all other states together. Unit j sends it
sign_j (‖a_j‖ + |slack_j|). So by Cauchy and Schwarz

    W_ij = b_i · a_j + sign_j ‖b_i‖ (‖a_j‖ + |slack_j|)

has the sign of j for every i. Training then makes excitation and inhibition cancel in z, which obeys z' = -z/τ.
"""

import numpy as np

from rnnsynth.training.robust.objective import Parameters

_MARGIN = 1 + 1e-9  # so that rounding cannot turn a zero of W into the wrong sign
_SMOOTH = 1e-10  # keeps the gradient of a norm finite at zero


def signs_for(width: int, excitatory: float) -> np.ndarray:
    """The excitatory units come first."""
    return np.where(np.arange(width) < round(excitatory * width), 1.0, -1.0)


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt((rows**2).sum(axis=1) + _SMOOTH)


def balance_encoders(encoders: np.ndarray) -> np.ndarray:
    """(m,): ‖b_i‖, from the (m, n) weights with which the units receive the other states."""
    return _MARGIN * _norms(encoders)


def constrained(free: Parameters, signs: np.ndarray) -> Parameters:
    """z is the last state. Its column of the free `outer` holds the slack, and its column of `inner` is not used."""
    z, inner, outer = free.outer.shape[1] - 1, free.inner.copy(), free.outer.copy()
    inner[:, z] = balance_encoders(inner[:, :z])
    outer[:, z] = signs * (_norms(outer[:, :z]) + _norms(outer[:, z:]))
    return Parameters(inner, outer, free.constant)


def pulled_back(gradient: Parameters, free: Parameters, signs: np.ndarray) -> Parameters:
    """From the gradient at `constrained(free)` to that at `free`."""
    z, inner, outer = free.outer.shape[1] - 1, gradient.inner.copy(), gradient.outer.copy()
    inner[:, :z] += (_MARGIN * inner[:, z] / _norms(free.inner[:, :z]))[:, None] * free.inner[:, :z]
    outer[:, :z] += (signs * outer[:, z] / _norms(free.outer[:, :z]))[:, None] * free.outer[:, :z]
    inner[:, z], outer[:, z] = 0, signs * outer[:, z] * free.outer[:, z] / _norms(free.outer[:, z:])
    return Parameters(inner, outer, gradient.constant)
