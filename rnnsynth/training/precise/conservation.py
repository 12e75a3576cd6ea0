"""Totals that the system keeps, such as the sum of a reaction network's species, kept by the network too.

A total is w · q, where w · F = 0 everywhere. The outputs obey ω' = -ω/τ + A σ(B ω + θ), so they keep it if the layer's
part along w is exactly w · ω / τ. We therefore take that part out of A. In its place comes one unit with the weights
g w, whose gain g is so small that it is linear to rounding: σ(g w · ω) = σ'(0) g w · ω.
"""

from dataclasses import replace

import numpy as np

from rnnsynth.activations import SATURATED, Activation
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.factors import Fit
from rnnsynth.numerics.totals import conserved_totals
from rnnsynth.systems.regions import Region, random_stream

_GAIN = 1e-8  # of the unit that makes up for a total's leak. Its cubic term is then below rounding
_MAX_STATES = 200  # with more, a total's unit would fill in a sparse A


def totals_to_keep(system: FittedSystem, region: Region) -> np.ndarray:
    """Return the rows w (totals, n) with w · F = 0 all over the region, if the layer alone drives the states."""
    n = system.size
    has_other_drive = len(system.parts) > 1 or system.additive.any() or system.coupling.any()
    if has_other_drive or not 1 < n <= _MAX_STATES:
        return np.empty((0, n))
    count = 4 * n + 200  # far more than the n points that could span all directions
    return conserved_totals(system.field(region.uniform(count, random_stream(0, "totals"))))


def conserving(fit: Fit, totals: np.ndarray, region: Region, tau: float, activation: Activation) -> Fit | None:
    """Return the layer with its part along each total replaced by exactly that total's leak, by one more unit each.

    The correction goes to the states with the widest ranges. The result is None if there are no totals, or if σ is not
    odd, and so not straight at 0.
    """
    is_odd = activation(np.array(SATURATED)) == -activation(np.array(-SATURATED))
    if not len(totals) or not is_odd:
        return None
    n = totals.shape[1]
    half = region.half[:n]

    # A basis (totals, n) that is orthonormal in the scaled states, and its right inverse (n, totals).
    basis = np.linalg.qr((totals * half).T)[0].T / half
    inverse = (basis * half**2).T

    # The scaled totals are of size 1, but for an offset from the region's middle.
    gains = _GAIN / (1 + np.abs(basis) @ np.abs(region.middle[:n]))
    inputs = fit.B.shape[1] - n
    added_B = np.pad(gains[:, None] * basis, ((0, 0), (0, inputs)))
    added_A = inverse / (gains * tau * activation.slope_at(np.zeros(1)))

    A_without_totals = fit.A - inverse @ (basis @ fit.A)
    return replace(
        fit,
        A=np.hstack([A_without_totals, added_A]),
        B=np.vstack([fit.B, added_B]),
        theta=np.append(fit.theta, np.zeros(len(gains))),
    )
