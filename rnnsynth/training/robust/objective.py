"""The expected error of a layer under faults, and its gradient.

In unit coordinates, with r = σ(B x + θ), s = σ'(B x + θ) and Ā = τ A, the layer should give Ā r + c = x + τ F. A
relative fault ε in each entry of W = B A shifts unit i's argument by a variance of ε² Σ_j (B Ā)_ij² r_j², and the unit
passes that on through s_i Ā_i. The mean over the points of

    ‖Ā r + c - x - τ F‖²  +  Σ_i s_i² ‖Ā_i‖² (ε² Σ_j (B Ā)_ij² r_j² + ν² |B_i|²)  +  Σ_j (p ‖Ā_j‖² + κ |Ā_j|²) r_j²

is minimised. The ν term is noise in the units, the p term lost units, and the κ term faults in the outputs' own
weights. Each point has a norm ‖e‖² = eᵀ M e of its own, in which an error counts by how long the orbit remembers it.

The double sum would cost m² a point. But (B Ā)_ij² = Σ_kl B_ik B_il Ā_kj Ā_lj, so with sums over i and j apart it costs
m for each pair (k, l) of states.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnnsynth.activations import Activation

_BLOCK_VALUES, _FEWEST_ROWS = 30_000, 64  # activations at once, so that they stay in the processor's cache
_ALL_PAIRS = 8  # states. With more, the pairs k ≠ l are left out: they are many, and of either sign


class Parameters(NamedTuple):
    inner: np.ndarray  # (m, variables + 1): B, the inputs' weights, θ
    outer: np.ndarray  # (m, n): Āᵀ
    constant: np.ndarray  # (n,)


@dataclass(frozen=True)
class Objective:
    x: np.ndarray  # (N, variables + 1), the n states first and ones last. Its type sets the precision of the sums
    y: np.ndarray  # (N, n)
    weights: np.ndarray  # (N,), which add up to 1
    metric: np.ndarray  # (N, n, n): M
    activation: Activation
    weight_variance: float  # ε²
    unit_variance: float  # ν²
    lesion_variance: float  # p
    output_variance: np.ndarray  # (n,): κ, which is 0 for a latent state

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs k ≤ l, as two (n, pairs) matrices that pick out k and l."""
        n = self.y.shape[1]
        first, second = np.triu_indices(n) if n <= _ALL_PAIRS else np.diag_indices(n)
        return np.eye(n)[:, first], np.eye(n)[:, second]

    def operations(self, width: int) -> float:
        """Of one call."""
        return len(self.x) * width * (500.0 + 6 * (self.x.shape[1] + 2 * self._pairs[0].shape[1]))

    @cached_property
    def _pair_metric(self) -> np.ndarray:
        """(N, pairs): each point's weight times M_kl, twice where k ≠ l."""
        first, second = self._pairs
        entries = np.einsum("nkl,kp,lp->np", self.metric, first, second, optimize=True)
        return entries * self.weights[:, None] * (2 - (first * second).sum(axis=0))

    def _block(self, rows: slice, at: Parameters, incoming: np.ndarray, outgoing: np.ndarray) -> list[np.ndarray]:
        """The objective on some points, and its gradient by inner, outer, constant, `incoming` and `outgoing`."""
        (first, second), x, weights, metric = (
            self._pairs,
            self.x[rows],
            self.weights[rows, None],
            self._pair_metric[rows],
        )
        same, kind = (first * second).sum(axis=0), x.dtype
        argument = x @ at.inner.T
        r = self.activation.in_bulk(argument)
        s = self.activation.slope(argument, r)
        r2, s2 = r * r, s * s

        misfit, variance = r @ at.outer + at.constant - self.y[rows], r2 @ outgoing
        by_misfit = 2 * weights * np.einsum("nkl,nl->nk", self.metric[rows], misfit)
        own = self.lesion_variance * metric + weights * same * (self.output_variance @ first)
        shaking = (self.weight_variance * (2 - same) * variance + self.unit_variance * same).astype(kind)
        strength, shaken = metric.astype(kind) @ outgoing.T, shaking @ incoming.T  # (N, m): ‖Ā_i‖², and the bracket
        by_strength, by_shaken = s2 * shaken, s2 * strength
        passed_on = by_strength * strength
        loss = (by_misfit * misfit).sum() / 2 + passed_on.sum() + (own * variance).sum()

        # The chain rule, back through the same steps.
        by_variance = (self.weight_variance * (2 - same) * (by_shaken @ incoming) + own).astype(kind)
        by_misfit = by_misfit.astype(kind)
        by_argument = (by_misfit @ at.outer.T + r * (2 * by_variance @ outgoing.T)) * s
        by_argument += 2 * self.activation.bend(argument, r) * passed_on
        by_outgoing = r2.T @ by_variance + by_strength.T @ metric.astype(kind)
        return [loss, by_argument.T @ x, r.T @ by_misfit, by_misfit.sum(axis=0), by_shaken.T @ shaking, by_outgoing]

    def __call__(self, at: Parameters) -> tuple[float, Parameters]:
        (first, second), n, size = self._pairs, self.y.shape[1], max(_BLOCK_VALUES // len(at.inner), _FEWEST_ROWS)
        B = at.inner[:, :n]
        incoming, outgoing = (B @ first) * (B @ second), (at.outer @ first) * (at.outer @ second)  # (m, pairs)
        inner, outer, incoming, outgoing = (each.astype(self.x.dtype) for each in (*at[:2], incoming, outgoing))
        rounded = Parameters(inner, outer, at.constant)
        blocks = [
            self._block(slice(row, row + size), rounded, incoming, outgoing) for row in range(0, len(self.x), size)
        ]
        loss, by_inner, by_outer, by_constant, by_incoming, by_outgoing = (
            np.sum(each, 0, float) for each in zip(*blocks)
        )

        by_outer += (by_outgoing * (at.outer @ second)) @ first.T + (by_outgoing * (at.outer @ first)) @ second.T
        by_inner[:, :n] += (by_incoming * (B @ second)) @ first.T + (by_incoming * (B @ first)) @ second.T
        return float(loss), Parameters(by_inner, by_outer, by_constant)
