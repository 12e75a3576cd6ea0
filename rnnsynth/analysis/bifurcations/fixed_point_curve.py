"""The fixed points of z' = f(z, p), as a curve for the continuation.

The unknowns are y = (z, p), and G(y) is f(z, p) with each entry divided by its largest size, so that fast and slow
states count alike. A fixed point is stable if all eigenvalues of ∂f/∂z have a negative real part.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rnnsynth.analysis.bifurcations.continuation import CurvePoint, Solve, corrected
from rnnsynth.analysis.bifurcations.family import Family
from rnnsynth.meter import current

LONGEST_STEP = 0.02  # a hundredth of the range. Two special points within one step would cancel, and be missed
_OPERATIONS_PER_ENTRY = 1000  # of the Jacobian, which sums over some hundred units, and is then scaled
_HOPF_PROBES = (1e-3, 1e-2, 1e-1)  # in y, to either side. A pair that crosses slowly needs the longer ones


def _as_arguments(y: np.ndarray) -> tuple[np.ndarray, float]:
    """Return z (1, r) and p, as a family takes them."""
    return y[None, :-1], y[-1]


@dataclass(frozen=True)
class FixedPointCurve:
    """A `Curve` with the r + 1 unknowns y = (z, p)."""

    family: Family

    @property
    def weights(self) -> np.ndarray:
        return np.ones(self.family.size + 1)

    @property
    def operations(self) -> float:
        return 10 * self.family.size**3  # with its share of the eigenvalues

    def is_in_region(self, y: np.ndarray) -> bool:
        z, p = _as_arguments(y)
        return self.family.contains(z, p)

    def residual(self, y: np.ndarray) -> np.ndarray:
        """Return G (r,)."""
        z, p = _as_arguments(y)
        return self.family.rates(z, p)[0] / self.family.largest_rates

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        """Return ∂G/∂y = [∂G/∂z ∂G/∂p], of shape (r, r + 1)."""
        current().charge(_OPERATIONS_PER_ENTRY * self.family.size**2)
        z, p = _as_arguments(y)
        by_state = self.family.jacobian(z, p)[0]
        by_parameter = self.family.parameter_derivative(z, p)[0]
        return np.column_stack([by_state, by_parameter]) / self.family.largest_rates[:, None]

    def linearised(self, y: np.ndarray, last_row: np.ndarray) -> tuple[np.ndarray, Solve]:
        residual = self.residual(y)
        matrix = np.vstack([self.jacobian(y), last_row])
        return residual, partial(np.linalg.solve, matrix)

    def spectrum(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues (r,) of ∂f/∂z and their real parts, the largest first."""
        z, p = _as_arguments(y)
        eigenvalues = np.linalg.eigvals(self.family.jacobian(z, p)[0])
        eigenvalues = np.sort_complex(eigenvalues)[::-1]
        return eigenvalues, eigenvalues.real

    def rebased(self, y: np.ndarray, tangent: np.ndarray) -> tuple["FixedPointCurve", np.ndarray, np.ndarray]:
        return self, y, tangent

    def longest_step(self, y: np.ndarray) -> float:
        return LONGEST_STEP


def hopf_frequency(hopf: CurvePoint) -> float:
    """Return the ω of a Hopf point's eigenvalues ±iω, which are the pair nearest to the imaginary axis."""
    upper_half = hopf.spectrum[hopf.spectrum.imag > 0]
    critical = upper_half[np.abs(upper_half.real).argmin()]
    return float(critical.imag)


def changes_stability(hopf: CurvePoint, neutral: float) -> bool:
    """Return whether a Hopf point's pair clearly grows on one side of it, and clearly decays on the other.

    That is so if its real part passes that share of its frequency. The pair of a centre, as in a system without
    friction, stays on the imaginary axis, and only errors give it a sign.
    """
    critical = 1j * hopf_frequency(hopf)
    for distance in _HOPF_PROBES:
        sides = [corrected(hopf.curve, hopf.y, hopf.tangent, h) for h in (distance, -distance)]
        nearest = [side.spectrum[np.abs(side.spectrum - critical).argmin()] for side in sides if side]
        signs = {np.sign(value.real) for value in nearest if value.imag and abs(value.real) > neutral * abs(value)}
        if len(signs) == 2:
            return True
    return False
