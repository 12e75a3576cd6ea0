"""A feedforward fit: the factors from which a recurrent network is made."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.numerics.blocks import in_blocks

_DENSE_ENTRIES = 100_000  # of A. A larger one comes from a construction, and is mostly zeros
_SPARSE_BLOCK_ROWS = 256  # of B, that are multiplied at once. This limits how much of BA is held in memory


@dataclass(frozen=True)
class WholeFitTerms:
    """What a fit of all states adds to its layer, whose x then holds the states, the latent states and the inputs.

    `Weights` explains these terms.
    """

    c: np.ndarray
    D: np.ndarray
    latent: np.ndarray | None = None
    E: np.ndarray | None = None


@dataclass(frozen=True)
class Fit:
    """The layer A σ(B x + θ) in the user's units, where x holds the states and then the inputs."""

    A: np.ndarray  # (states, m)
    B: np.ndarray  # (m, states + inputs)
    theta: np.ndarray  # (m,)
    method: str = ""
    history: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # rows: seconds, MSE, largest error
    whole: "WholeFitTerms | None" = None  # for one fit of all states, in place of a fit for each part


def linear_units(terms: np.ndarray, gains: np.ndarray, sigma: Activation) -> tuple[np.ndarray, np.ndarray]:
    """Return A (n, k) and c (n,) for k units that carry the linear terms (n, k) of a vector x (k,):

        A σ(gains · x + x₀) + c ≈ terms x,        x₀ = sigma.straight_at

    This is σ's tangent at x₀, where σ is straight. A sigmoid errs by (gain · x)² / 3, so its gain must be small.
    """
    x0 = np.array(sigma.straight_at)
    A = terms / (gains * sigma.slope_at(x0))
    c = -A.sum(axis=1) * sigma(x0)
    return A, c


def outgoing_weights(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return the largest magnitude (m,) in each hidden unit's column of W, whose blocks are A and BA."""
    return np.max([np.abs(A).max(axis=0), *_column_maxima_of_product(B, A)], axis=0)


def _column_maxima_of_product(B: np.ndarray, A: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the largest magnitude in each column of BA, for one block of rows at a time. BA is never held whole."""
    if A.size < _DENSE_ENTRIES:
        for block in in_blocks(B, len(B)):
            yield np.abs(block @ A).max(axis=0)
        return

    from scipy.sparse import csr_array

    sparse_B = csr_array(B)
    sparse_A = csr_array(A)
    for first_row in range(0, len(B), _SPARSE_BLOCK_ROWS):
        product = sparse_B[first_row : first_row + _SPARSE_BLOCK_ROWS] @ sparse_A
        yield abs(product).max(axis=0).toarray().ravel()


def largest_weight(A: np.ndarray, B: np.ndarray) -> float:
    """Return the largest magnitude in W."""
    return float(outgoing_weights(A, B).max())
