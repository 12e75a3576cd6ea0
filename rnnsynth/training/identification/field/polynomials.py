"""Hidden layers that can express every polynomial of a given degree.

Held to those polynomials, a layer has few free weights: the strongest regularisation that a recording is offered.

The powers of the linear forms a · x, for a on the lattice of a simplex, span all polynomials of that degree. A row of
units σ(g a · x + b) with several biases b gives every power of a · x, more exactly the smaller the gain g is.
"""

import itertools
import math

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.training.problem import Points
from rnnsynth.training.projection import MIN_PENALTY, Projection

_GAINS = (1.2, 0.8, 0.5, 0.3, 0.12)  # flatter units give a polynomial more exactly, with larger weights
_POINTS_PER_UNIT = 20  # at which the monomials are fitted, so that the fit holds between them
_EXTRA_POINTS = 200  # for the narrowest layers


def direction_count(variables: int, degree: int) -> int:
    """Return the number of points on the simplex's lattice, which is that of the monomials of exactly that degree."""
    return math.comb(variables + degree - 1, degree)


def monomials(x: np.ndarray, degree: int) -> np.ndarray:
    """Return all monomials up to that degree (N, monomials), at the points x (N, variables)."""
    with_one = np.column_stack([x, np.ones(len(x))])
    factors = list(itertools.combinations_with_replacement(range(with_one.shape[1]), degree))
    return with_one[:, factors].prod(axis=2)


def _biases(count: int) -> np.ndarray:
    """Return the biases at which tanh takes the values of Chebyshev's nodes."""
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return np.arctanh(nodes)


def polynomial_layers(
    variables: int, degree: int, width: int, activation: Activation, rng: np.random.Generator
) -> list[Projection]:
    """Return a layer for each gain, whose `outer` weights give each monomial on the unit box.

    The first have the smallest weights.
    """
    lattice = itertools.combinations_with_replacement(range(variables), degree)
    directions = [np.bincount(point, minlength=variables) / degree for point in lattice]
    units_per_direction = [len(share) for share in np.array_split(np.arange(width), len(directions))]
    unit_directions = np.repeat(directions, units_per_direction, axis=0)
    biases = np.concatenate([_biases(count) for count in units_per_direction])

    # Chebyshev's density puts more points at the box's faces, where a polynomial fit errs most.
    x = np.cos(np.pi * rng.random((_POINTS_PER_UNIT * width + _EXTRA_POINTS, variables)))
    points = Points(x, monomials(x, degree))
    layers = []
    for gain in _GAINS:
        inner = np.column_stack([gain * unit_directions, biases]) / activation.gain
        layers.append(Projection(points, inner, activation, MIN_PENALTY))
    return layers
