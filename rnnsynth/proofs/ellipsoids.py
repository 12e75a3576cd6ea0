"""Ellipsoids that hold a vector e while it goes through linear maps and is disturbed.

This is step 5 of "The error of the orbits" in docs/method/guarantees.md. The ellipsoid with the shape Q, a positive
semidefinite matrix, is the set {Q^½ x : ‖x‖ ≤ 1}. Three facts are used:

1. A matrix M maps it exactly to the ellipsoid M Q Mᵀ. So it turns and stretches with the flow, where a box would swell.
2. For any λ > 0, its sum with a ball of radius a lies in the ellipsoid (1 + λ) Q + (1 + 1/λ) a² I.
3. Its points have ‖e‖² ≤ ‖Q‖, which is at most Frobenius' norm of Q.
"""

import math

import numpy as np

from rnnsynth.intervals.balls import UNIT, up

# Multiples of λ = a / (radius + a). Some choices of λ serve steady growth and some serve bursts, so an ellipsoid is
# kept for each of several, and the smallest counts.
_MULTIPLES = np.array([1.0, 4.0, 16.0])[:, None, None]
_TINY = 1e-150  # keeps λ positive and 1/λ finite when a is zero


class Ellipsoids:
    """Several ellipsoids, each of which holds e. At first they are the ball with that radius in `size` dimensions."""

    def __init__(self, size: int, radius: float) -> None:
        self.radius = radius  # always an upper bound of ‖e‖
        self._identity = np.eye(size)
        self._shapes = up(radius**2) * self._identity * np.ones_like(_MULTIPLES)  # (ellipsoids, size, size)

    def advance(self, matrix: np.ndarray, added: float) -> None:
        """Go on from e to `matrix` times e, plus any vector whose norm is at most `added`."""
        share = _MULTIPLES * ((added + _TINY) / (self.radius + added + _TINY))  # λ

        # The computed M Q Mᵀ errs by at most `rounding` in norm, so with that multiple of I it holds the exact one.
        mapped = matrix @ self._shapes @ matrix.T
        traces = np.trace(self._shapes, axis1=1, axis2=2)[:, None, None]
        relative_rounding = (2 * len(matrix) + 8) * UNIT
        rounding = relative_rounding * float(np.vdot(matrix, matrix)) * traces

        self._shapes = (1 + share) * (mapped + mapped.swapaxes(1, 2)) / 2  # which is exactly symmetric
        diagonal = (1 + share) * rounding + (1 + 1 / share) * added**2
        self._shapes += up(diagonal) * self._identity

        squared_norms = np.einsum("kij,kij->k", self._shapes, self._shapes)  # Frobenius'
        self.radius = up(math.sqrt(math.sqrt(up(squared_norms.min()))))
