"""The expected error of a layer under faults, and its gradient.

A network with the time constant τ and the output weights A (n, m) should follow the field F of n states ξ, which are
scaled to an attractor of radius 1. With Ā = τ A, its m units should give Ā r + c = ξ + τ F. Their activities are
r = σ(inner x), with the derivatives s, where a point x holds ξ, any inputs and a 1. B (m, n) is the part of `inner`
that reads ξ. Below, B_i is a row, Ā_j a column, and |·| Euclid's norm.

A relative fault ε in each entry of W = B A shifts unit i's argument by a variance of ε² Σ_j (B Ā)_ij² r_j², and the
unit passes that on through s_i Ā_i. The weighted mean over the points of

    ‖Ā r + c - ξ - τ F‖²  +  Σ_i s_i² ‖Ā_i‖² (ε² Σ_j (B Ā)_ij² r_j² + ν² |B_i|²)  +  Σ_j (p ‖Ā_j‖² + κ |Ā_j|²) r_j²

is minimised. The ν term is noise in the units, the p term lost units, and the κ term faults in the outputs' own
weights. Each point has a norm ‖e‖² = eᵀ M e of its own, in which an error counts by how long it persists in the orbit.
M must be symmetric, and each state may have a κ of its own.

The double sum would cost m² a point. But (B Ā)_ij² = Σ_kl B_ik B_il Ā_kj Ā_lj, so with sums over i and j apart it costs
m for each pair (k, l) of states. The code keeps the pairs k ≤ l along one axis, and counts twice those with k ≠ l:

    incoming_i = B_ik B_il,    outgoing_j = Ā_kj Ā_lj,    covariance = Σ_j r_j² outgoing_j

With more than eight states, the pairs k ≠ l are left out. (B Ā)_ij² then counts as Σ_k B_ik² Ā_kj², and the faults'
terms use only the diagonal of M.

A name `by_x` stands for the gradient of the objective by x.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnnsynth.activations import Activation

_BLOCK_VALUES = 30_000  # activations at once, so that they stay in the processor's cache
_FEWEST_ROWS = 64  # points at once, however wide the layer
_ALL_PAIRS = 8  # states. With more, the pairs k ≠ l are left out: they are many, and of either sign


class Parameters(NamedTuple):
    """The weights of a layer with m units, or a gradient by them."""

    inner: np.ndarray  # (m, variables + 1): B, the inputs' weights, θ
    outer: np.ndarray  # (m, n): Āᵀ
    constant: np.ndarray  # (n,): c

    def flattened(self) -> np.ndarray:
        return np.concatenate([self.inner.ravel(), self.outer.ravel(), self.constant])

    def moved(self, change: np.ndarray) -> "Parameters":
        """Return them plus a change, which is one vector in the order of `flattened`."""
        inner, outer, constant = np.split(change, [self.inner.size, self.inner.size + self.outer.size])
        return Parameters(
            inner=self.inner + inner.reshape(self.inner.shape),
            outer=self.outer + outer.reshape(self.outer.shape),
            constant=self.constant + constant,
        )


class _StatePairs:
    """The pairs k ≤ l of n states."""

    def __init__(self, n: int) -> None:
        firsts, seconds = np.triu_indices(n) if n <= _ALL_PAIRS else np.diag_indices(n)
        self.first = np.eye(n)[:, firsts]  # (n, pairs): picks out k
        self.second = np.eye(n)[:, seconds]  # and l
        self.count = len(firsts)
        self.diagonal = (self.first * self.second).sum(axis=0)  # (pairs,): 1 where k = l, and else 0
        self.multiplicity = 2 - self.diagonal  # how often each occurs in a sum over all k and l

    def products(self, weights: np.ndarray) -> np.ndarray:
        """Return the products w_k w_l (m, pairs) of each row of the weights (m, n)."""
        return (weights @ self.first) * (weights @ self.second)

    def through_products(self, by_products: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient (m, n) by the weights, from that (m, pairs) by their `products`."""
        by_first = by_products * (weights @ self.second)
        by_second = by_products * (weights @ self.first)
        return by_first @ self.first.T + by_second @ self.second.T


class _BlockTerms(NamedTuple):
    """The objective on some points and its gradients, for which `incoming` and `outgoing` count as free."""

    loss: np.ndarray
    by_inner: np.ndarray
    by_outer: np.ndarray
    by_constant: np.ndarray
    by_incoming: np.ndarray
    by_outgoing: np.ndarray


def _total(terms: list[np.ndarray]) -> np.ndarray:
    return np.sum(terms, axis=0, dtype=float)


@dataclass(frozen=True)
class Objective:
    """The module's formula on N points."""

    x: np.ndarray  # (N, variables + 1), the n states first and ones last. Its type sets the precision of the sums
    y: np.ndarray  # (N, n): ξ + τ F
    weights: np.ndarray  # (N,), which add up to 1
    metric: np.ndarray  # (N, n, n): M
    activation: Activation
    weight_variance: float  # ε²
    unit_variance: float  # ν²
    lesion_variance: float  # p
    output_variance: np.ndarray  # (n,): κ, which is 0 for a latent state

    @cached_property
    def _pairs(self) -> _StatePairs:
        return _StatePairs(self.y.shape[1])

    @cached_property
    def _pair_metric(self) -> np.ndarray:
        """Each point's weight times M_kl (N, pairs), twice where k ≠ l."""
        pairs = self._pairs
        entries = np.einsum("nkl,kp,lp->np", self.metric, pairs.first, pairs.second, optimize=True)
        return entries * self.weights[:, None] * pairs.multiplicity

    def operations(self, width: int) -> float:
        """Return the operations of one call: an activation and three passes of products for each unit."""
        return len(self.x) * width * (500.0 + 6 * (self.x.shape[1] + 2 * self._pairs.count))

    def _block(self, rows: slice, layer: Parameters, incoming: np.ndarray, outgoing: np.ndarray) -> _BlockTerms:
        """Return the terms of some points. Arrays of the shape (N, m) are kept in the precision of x."""
        pairs = self._pairs
        x = self.x[rows]
        weights = self.weights[rows, None]
        pair_metric = self._pair_metric[rows]
        precision = x.dtype
        rounded_metric = pair_metric.astype(precision)

        argument = x @ layer.inner.T
        r = self.activation.in_bulk(argument)
        s = self.activation.slope(argument, r)
        r_squared = r * r
        s_squared = s * s

        # The first term: the misfit.
        misfit = r @ layer.outer + layer.constant - self.y[rows]
        by_misfit = 2 * weights * np.einsum("nkl,nl->nk", self.metric[rows], misfit)
        misfit_loss = (by_misfit * misfit).sum() / 2

        # The second: the variance of each unit's argument, which is the bracket, passed on through s_i Ā_i.
        covariance = r_squared @ outgoing  # (N, pairs)
        from_weights = self.weight_variance * pairs.multiplicity
        disturbance = (from_weights * covariance + self.unit_variance * pairs.diagonal).astype(precision)
        argument_variance = disturbance @ incoming.T  # (N, m)
        output_square = rounded_metric @ outgoing.T  # (N, m): ‖Ā_i‖², with the point's weight
        by_output_square = s_squared * argument_variance
        passed_on = by_output_square * output_square

        # The third: lost units and the outputs' own weights, which act on the outputs directly.
        output_noise = weights * pairs.diagonal * (self.output_variance @ pairs.first)
        direct_price = self.lesion_variance * pair_metric + output_noise
        loss = misfit_loss + passed_on.sum() + (direct_price * covariance).sum()

        # The chain rule, back through the same steps.
        by_argument_variance = s_squared * output_square
        by_covariance = (from_weights * (by_argument_variance @ incoming) + direct_price).astype(precision)
        by_misfit = by_misfit.astype(precision)
        by_argument = (by_misfit @ layer.outer.T + r * ((2 * by_covariance) @ outgoing.T)) * s
        by_argument += 2 * self.activation.bend(argument, r) * passed_on  # through s², as `bend` is σ'' / σ'
        return _BlockTerms(
            loss=loss,
            by_inner=by_argument.T @ x,
            by_outer=r.T @ by_misfit,
            by_constant=by_misfit.sum(axis=0),
            by_incoming=by_argument_variance.T @ disturbance,
            by_outgoing=r_squared.T @ by_covariance + by_output_square.T @ rounded_metric,
        )

    def __call__(self, layer: Parameters) -> tuple[float, Parameters]:
        """Return the objective and its gradient."""
        pairs = self._pairs
        n = self.y.shape[1]
        B = layer.inner[:, :n]
        precision = self.x.dtype
        incoming = pairs.products(B).astype(precision)
        outgoing = pairs.products(layer.outer).astype(precision)
        rounded = layer._replace(inner=layer.inner.astype(precision), outer=layer.outer.astype(precision))

        block_size = max(_BLOCK_VALUES // len(B), _FEWEST_ROWS)
        blocks = [
            self._block(slice(first, first + block_size), rounded, incoming, outgoing)
            for first in range(0, len(self.x), block_size)
        ]

        by_inner = _total([block.by_inner for block in blocks])
        by_inner[:, :n] += pairs.through_products(_total([block.by_incoming for block in blocks]), B)
        by_outer = _total([block.by_outer for block in blocks])
        by_outer += pairs.through_products(_total([block.by_outgoing for block in blocks]), layer.outer)
        by_constant = _total([block.by_constant for block in blocks])
        loss = float(_total([block.loss for block in blocks]))
        return loss, Parameters(inner=by_inner, outer=by_outer, constant=by_constant)
