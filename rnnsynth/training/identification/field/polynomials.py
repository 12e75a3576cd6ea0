"""Hidden layers that can express every polynomial of a given degree.

Held to those polynomials, a layer has few free weights: the strongest regularisation that a recording is offered.
"""

import itertools
import math

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.training.problem import Points
from rnnsynth.training.projection import MIN_PENALTY, Projection

_GAINS = (1.2, 0.8, 0.5, 0.3, 0.12)  # flatter units give a polynomial more exactly, with larger weights


def direction_count(variables: int, degree: int) -> int:
    return math.comb(variables + degree - 1, degree)


def monomials(x: np.ndarray, degree: int) -> np.ndarray:
    """(N, variables) -> (N, monomials up to that degree)."""
    padded = np.column_stack([x, np.ones(len(x))])
    return padded[:, list(itertools.combinations_with_replacement(range(padded.shape[1]), degree))].prod(axis=2)


def polynomial_layers(
    variables: int, degree: int, width: int, activation: Activation, rng: np.random.Generator
) -> list[Projection]:
    """Units whose `outer` weights give each monomial on the unit box. The first have the smallest weights."""
    # The powers of the linear forms on a simplex's lattice span all polynomials of that degree.
    lattice = itertools.combinations_with_replacement(range(variables), degree)
    directions = [np.bincount(point, minlength=variables) / degree for point in lattice]
    counts = [len(share) for share in np.array_split(np.arange(width), len(directions))]
    biases = np.concatenate([np.arctanh(np.cos(np.pi * (np.arange(count) + 0.5) / count)) for count in counts])
    x = np.cos(np.pi * rng.random((20 * width + 200, variables)))
    points, rows = Points(x, monomials(x, degree)), np.repeat(directions, counts, axis=0)
    layers = (np.column_stack([gain * rows, biases]) / activation.gain for gain in _GAINS)
    return [Projection(points, inner, activation, MIN_PENALTY) for inner in layers]
