"""A feedforward fit: the factors from which a recurrent network is made."""

from dataclasses import dataclass, field

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.numerics.blocks import in_blocks

_DENSE_ENTRIES = 100_000  # of A; a larger one comes from a construction, and is mostly zeros


@dataclass(frozen=True)
class WholeFitTerms:
    """What a fit of all states adds to its layer, whose x then holds the states, the latent states and the inputs."""

    c: np.ndarray
    D: np.ndarray
    latent: np.ndarray | None = None


@dataclass(frozen=True)
class Fit:
    """A σ(B x + θ) in the user's units, where x holds the states and then the inputs."""

    A: np.ndarray
    B: np.ndarray
    theta: np.ndarray
    method: str = ""
    history: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # rows: seconds, MSE, largest error
    whole: "WholeFitTerms | None" = None  # for one fit of all states, in place of a fit for each part


def linear_units(terms: np.ndarray, gains: np.ndarray, sigma: Activation) -> tuple[np.ndarray, np.ndarray]:
    """A (n, k) and c (n,) with A σ(gains · x + sigma.straight_at) + c ≈ terms · x, for x (k,).

    Each unit stays where σ is straight. A sigmoid then errs by (gain · x)² / 3, so its gain must be small.
    """
    at = np.array(sigma.straight_at)
    A = terms / (gains * sigma.slope_at(at))
    return A, -A.sum(axis=1) * sigma(at)


def outgoing_weights(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """(m,): the largest entry in each unit's column of W, whose blocks are A and BA. BA is never held whole."""
    if A.size < _DENSE_ENTRIES:
        blocks = (np.abs(block @ A).max(axis=0) for block in in_blocks(B, len(B)))
    else:
        from scipy.sparse import csr_array

        sparse_B, sparse_A = csr_array(B), csr_array(A)
        products = (sparse_B[row : row + 256] @ sparse_A for row in range(0, len(B), 256))
        blocks = (abs(product).max(axis=0).toarray().ravel() for product in products)
    return np.max([np.abs(A).max(axis=0), *blocks], axis=0)


def largest_weight(A: np.ndarray, B: np.ndarray) -> float:
    return float(outgoing_weights(A, B).max())
