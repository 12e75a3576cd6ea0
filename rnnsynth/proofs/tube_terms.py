"""What one piece of time adds to the distance e = x - p between an exact orbit x and its reference p.

These are steps 2 to 4 of "The error of the orbits" in docs/method/guarantees.md. Norms are Euclidean, in the field's
scaled states. On a piece of length h, J is the polynomial of the Jacobian's model along p, and the polynomial matrix Φ
follows the linearised flow. Four numbers bound how far these are from exact, at all times of the piece:

    δ ≥ ‖F(p) - p'‖                                     `defect`
    Δ ≥ ‖J Φ - Φ'‖                                      `transition_defect`
    s ≥ ‖Φ - I‖ at the piece's beginning                `start_defect`
    b ≥ ‖F'(y) - J‖ for every y within R of p           `deviation`

While ‖e‖ ≤ R, the mean value theorem gives e' = M e + F(p) - p', for a mean Jacobian M with ‖M - J‖ ≤ b. Write
e = Φ e₀ + w, where e₀ is e at the piece's beginning. Then

    w' = M w + ((M - J) Φ + J Φ - Φ') e₀ + F(p) - p',        and ‖w‖ ≤ s ‖e₀‖ at the beginning.

By Grönwall's inequality, with the growth G = exp((‖J‖ + b) h),

    ‖w‖ ≤ gain · ‖e₀‖ + push,        gain = G (s + h (Δ + b ‖Φ‖)),        push = G h δ.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnnsynth.intervals.arrays import matrix_norm, norm
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.proofs.fields import Enclosure, Field
from rnnsynth.proofs.pieces import ORDER, PiecewiseOrbit, at_beginning


class PieceTerms(NamedTuple):
    """The bounds for one piece and one radius R. Each is inf where nothing is known."""

    transition_norm: float  # ‖Φ‖
    gain: float
    push: float


def _time_derivative(coefficients: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Return the coefficients (ORDER, N, ...) of the polynomials' derivative by t. Each is rounded twice."""
    further_axes = (1,) * (coefficients.ndim - 2)
    degrees = np.arange(1, ORDER + 1).reshape(-1, 1, *further_axes)
    return coefficients[1:] * degrees / half.reshape(-1, *further_axes)


def _size(coefficients: np.ndarray) -> np.ndarray:
    """Return the sum of the sizes of polynomials' coefficients, which bounds their values on the whole piece."""
    return np.abs(coefficients).sum(axis=0)


def transition_polynomials(jacobian: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Return Φ (ORDER + 1, N, n, n), with Φ' ≈ J Φ and Φ ≈ I at each piece's beginning. It need not be accurate.

    `jacobian` holds the coefficients of J. Taylor's series about the piece's middle has Φ_0 = I and
    (k + 1) Φ_(k+1) = half · Σ_i J_i Φ_(k-i). That is then divided by its value at the beginning.
    """
    terms = [np.broadcast_to(np.eye(jacobian.shape[-1]), jacobian.shape[1:])]
    for k in range(ORDER):
        product_term = sum(jacobian[i] @ terms[k - i] for i in range(k + 1))
        terms.append(product_term * half[:, None, None] / (k + 1))
    from_middle = np.nan_to_num(np.array(terms), posinf=0, neginf=0)
    return from_middle @ np.linalg.pinv(at_beginning(from_middle).centre)


class TubeTerms:
    """The terms of the bound on a batch of N pieces, for an orbit whose rates are within `allowance` of the field's.

    `enclosure` holds the field along the reference, and `transition` the coefficients of Φ.
    """

    def __init__(
        self, field: Field, reference: PiecewiseOrbit, enclosure: Enclosure, transition: np.ndarray, allowance: float
    ) -> None:
        self.field = field
        self.reference = reference
        self.enclosure = enclosure
        self.transition = transition
        self.allowance = allowance
        self._by_level: dict[int, list[PieceTerms]] = {}

    def _scaled_norm(self, sizes: np.ndarray) -> np.ndarray:
        """Return an upper bound (N,) of the norm of any matrices whose entries are at most `sizes` (N, n, n)."""
        return matrix_norm(self.field.in_scaled_states(sizes))

    @cached_property
    def defect(self) -> np.ndarray:
        """δ (N,), with the allowance."""
        rates = self.enclosure.values
        velocity = _time_derivative(self.reference.coefficients, self.reference.half)

        # p' has one degree less than the polynomial of F(p), whose last coefficient therefore counts whole.
        difference = _size(rates.coefficients[:-1] - velocity) + np.abs(rates.coefficients[-1])
        velocity_rounding = 3 * UNIT * _size(velocity)
        sizes = difference + rates.remainder + velocity_rounding
        return up(norm(sizes / self.field.scale) + self.allowance)

    @cached_property
    def transition_defect(self) -> np.ndarray:
        """Δ (N,). The product J Φ is taken in full, to the degree 2 ORDER."""
        J = self.enclosure.jacobian.coefficients
        derivative = _time_derivative(self.transition, self.reference.half)

        difference = np.zeros((2 * ORDER + 1, *J.shape[1:]))
        for degree, term in enumerate(J):
            difference[degree : degree + ORDER + 1] += term @ self.transition
        difference[:ORDER] -= derivative

        # An entry of a coefficient is a sum of up to ORDER + 1 sums of n products, less an entry of Φ'.
        relative_rounding = (J.shape[-1] + ORDER + 4) * UNIT
        summand_sizes = _size(J) @ _size(self.transition) + _size(derivative)
        return self._scaled_norm(_size(difference) + relative_rounding * summand_sizes)

    @cached_property
    def start_defect(self) -> np.ndarray:
        """s (N,)."""
        identity = Ball(np.eye(len(self.field.scale)))
        return self._scaled_norm((at_beginning(self.transition) - identity).magnitude)

    @cached_property
    def jacobian_norm(self) -> np.ndarray:
        """‖J‖ (N,)."""
        return self._scaled_norm(_size(self.enclosure.jacobian.coefficients))

    @cached_property
    def transition_norm(self) -> np.ndarray:
        """‖Φ‖ (N,)."""
        return self._scaled_norm(_size(self.transition))

    def within(self, level: int) -> list[PieceTerms]:
        """Return each piece's terms, which hold while the orbit is within R = 2^level of the reference."""
        if level not in self._by_level:
            self._by_level[level] = self._terms_within(2.0**level)
        return self._by_level[level]

    def _terms_within(self, radius: float) -> list[PieceTerms]:
        length = 2 * self.reference.half
        deviation = self._scaled_norm(self.enclosure.jacobian_deviation(radius * self.field.scale))

        growth = up(np.exp(up((self.jacobian_norm + deviation) * length)))
        source = self.transition_defect + deviation * self.transition_norm  # of w', for each unit of ‖e₀‖
        gains = up(growth * (self.start_defect + length * source))
        pushes = up(growth * length * self.defect)

        table = np.column_stack([self.transition_norm, gains, pushes])
        rows = np.nan_to_num(table, nan=np.inf, posinf=np.inf).tolist()
        return [PieceTerms(transition_norm=stretch, gain=gain, push=push) for stretch, gain, push in rows]
