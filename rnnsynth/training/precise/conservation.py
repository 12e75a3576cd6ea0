"""Totals that the system keeps, such as the sum of a reaction network's species, kept by the network too."""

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
    """(totals, n): rows w with w · F = 0 all over the region."""
    n = system.size
    if len(system.parts) > 1 or system.additive.any() or system.coupling.any() or not 1 < n <= _MAX_STATES:
        return np.empty((0, n))
    return conserved_totals(system.field(region.uniform(4 * n + 200, random_stream(0, "totals"))))


def conserving(fit: Fit, totals: np.ndarray, region: Region, tau: float, activation: Activation) -> Fit | None:
    """The layer with its part along each total replaced by exactly that total's leak, which takes one more unit each.
    The correction goes to the states with the widest ranges. None unless σ is odd, and so straight at 0."""
    if not len(totals) or activation(np.array(SATURATED)) != -activation(np.array(-SATURATED)):
        return None
    half = region.half[: totals.shape[1]]
    rows = np.linalg.qr((totals * half).T)[0].T / half  # orthonormal in the scaled states
    back, gains = (rows * half**2).T, _GAIN / (1 + np.abs(rows) @ np.abs(region.middle[: len(half)]))
    inner = np.pad(gains[:, None] * rows, ((0, 0), (0, fit.B.shape[1] - len(half))))
    A = np.hstack([fit.A - back @ (rows @ fit.A), back / (gains * tau * activation.slope_at(np.zeros(1)))])
    return replace(fit, A=A, B=np.vstack([fit.B, inner]), theta=np.append(fit.theta, 0 * gains))
