"""A circuit in the form of every other network.

A circuit's m units s have their own time constants, and drive each other through a sparse matrix that has no factors:

    τ_i s_i' = -s_i + Σ_j V_ij σ(s_j + direct_j · u) + added_i · u + bias_i
    τ ω' = -ω + readout σ(s + direct u) + readout_bias

`Weights` holds that with a latent state for each unit, which the hidden unit merely copies: B = [0 I] and θ = 0. A then
has the readout above the rows of V, each over its time constant. τ is the outputs', and the diagonal of E makes up the
difference to each unit's own leak. So every solver runs a circuit as it is, and skips the zeros.
"""

import numpy as np

from rnnsynth.network.factors import Fit, WholeFitTerms


def circuit_fit(
    *,
    taus: np.ndarray,
    readout_tau: float,
    recurrent: np.ndarray,
    added: np.ndarray,
    direct: np.ndarray,
    bias: np.ndarray,
    readout: np.ndarray,
    readout_bias: np.ndarray,
    start: np.ndarray,
    history: np.ndarray,
) -> Fit:
    """Return the factors for the equations above, in which V is `recurrent`. The units start at `start` (q(0), 1)."""
    n, m = readout.shape
    leaks = np.append(np.full(n, 1 / readout_tau), 1 / taus)
    whole = WholeFitTerms(
        c=leaks * np.append(readout_bias, bias),
        D=leaks[:, None] * np.vstack([np.zeros((n, added.shape[1])), added]),
        latent=start,
        E=np.diag(1 / readout_tau - leaks),
    )
    return Fit(
        A=leaks[:, None] * np.vstack([readout, recurrent]),
        B=np.hstack([np.zeros((m, n)), np.eye(m), direct]),
        theta=np.zeros(m),
        method="training through time",
        history=history,
        whole=whole,
    )
