"""Taylor models of a network's hidden layer, A σ(B x + θ), on boxes of x.

On a box with the coordinates u in [-1, 1]^d, a unit's argument is a linear form c + w·u. With σ_k = σ⁽ᵏ⁾/k! and the
order K, the unit's polynomial is therefore

    Σ_(k ≤ K) σ_k(c) (w·u)ᵏ,

in which a monomial u^α of degree k has the coefficient σ_k(c) w^α times its multinomial. These coefficients are summed
over the units before any bound is taken, which keeps the cancellation between large weights.

There are m units and d coordinates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import Basis, TaylorModel
from rnnsynth.meter import current

# The counted time of a layer's models, on a typical processor.
_SECONDS_PER_LAYER = 3e-3
_SECONDS_PER_POWER = 4e-9  # for each monomial of each unit on each box
_SECONDS_PER_SERIES = 2e-6  # for each unit on each box

_OFFSET_ERROR = 6 * UNIT  # of θ. A unit's offset relaxes to τ · bias, which is θ only to rounding


class _LinearForms(NamedTuple):
    """Each unit's exact argument is within `error` of c + w·u."""

    centre: np.ndarray  # (boxes, m): c
    weights: np.ndarray  # (d, boxes, m): w
    error: np.ndarray  # (boxes, m)


class _UnitExpansions(NamedTuple):
    """Each unit's exact activity is within `error` of Σ_k terms[k] (w·u)ᵏ."""

    terms: np.ndarray  # (K + 1, boxes, m)
    weights: np.ndarray  # (d, boxes, m): w
    error: np.ndarray  # (boxes, m)
    size: np.ndarray  # (boxes, m): the sum of the sizes of that polynomial's coefficients


def _linear_forms(B: np.ndarray, theta: np.ndarray, x: Sequence[TaylorModel]) -> _LinearForms:
    """Return B x + θ, for the coordinates x_i = middle_i + half_i u_i."""
    middle = np.column_stack([coordinate.coefficients[0] for coordinate in x])
    half = np.column_stack([coordinate.coefficients[1 + index] for index, coordinate in enumerate(x)])
    centre = middle @ B.T + theta
    weights = half.T[:, :, None] * B.T[:, None, :]

    summand_sizes = (np.abs(middle) + half) @ np.abs(B).T + np.abs(theta)
    rounding = up((len(x) + 2) * UNIT * summand_sizes)  # in c and w
    error = up(rounding + _OFFSET_ERROR * np.abs(theta))
    return _LinearForms(centre=centre, weights=weights, error=error)


def _expand_units(sigma: Activation, arguments: _LinearForms, order: int) -> _UnitExpansions:
    """Expand σ about each unit's centre c.

    With the reach ρ ≥ |w·u|, and maxima over all values of the argument, the expansion errs by at most

        Σ_k radius(σ_k(c)) ρᵏ  +  max |σ_(K+1)| ρ^(K+1)  +  max |σ'| · the argument's error.
    """
    reach = up(np.abs(arguments.weights).sum(axis=0))
    at_centre = sigma.series(Ball(arguments.centre), order)
    anywhere = sigma.series(Ball(arguments.centre, up(reach + arguments.error)), order + 1)

    from_terms = sum(term.radius * reach**k for k, term in enumerate(at_centre))
    lagrange = anywhere[-1].magnitude * reach ** (order + 1)
    from_argument = arguments.error * anywhere[1].magnitude
    error = from_terms + lagrange + from_argument

    # Where a unit's plain range is tighter, the unit becomes that constant, with w = 0.
    plain_range = anywhere[0]
    is_expanded = error <= plain_range.radius
    error = np.where(is_expanded, error, plain_range.radius)
    weights = arguments.weights * is_expanded
    reach = reach * is_expanded
    terms = np.array([term.centre for term in at_centre])
    terms[0] = np.where(is_expanded, terms[0], plain_range.centre)

    size = sum(np.abs(term) * reach**k for k, term in enumerate(terms))
    return _UnitExpansions(terms=terms, weights=weights, error=error, size=np.asarray(size))


def _monomials_of(weights: np.ndarray, basis: Basis) -> np.ndarray:
    """Return w^α (monomials, boxes, m) for every monomial α, a degree at a time."""
    powers = np.ones((len(basis.monomials), *weights.shape[1:]))
    for degree in range(1, basis.order + 1):
        rows = slice(basis.degree_starts[degree], basis.degree_starts[degree + 1])
        powers[rows] = powers[basis.parents[rows]] * weights[basis.last_factors[rows]]
    return powers


def layer_models(
    A: np.ndarray, B: np.ndarray, theta: np.ndarray, sigma: Activation, x: Sequence[TaylorModel]
) -> list[TaylorModel]:
    """Return a model of each row of A σ(B x + θ). `x` must be the boxes' own coordinates, from `taylor.variables`."""
    basis = x[0].basis
    units = _expand_units(sigma, _linear_forms(B, theta, x), basis.order)

    powers = _monomials_of(units.weights, basis)
    current().add(_SECONDS_PER_LAYER + _SECONDS_PER_POWER * powers.size + _SECONDS_PER_SERIES * units.error.size)
    coefficients = (powers * units.terms[basis.degrees]) @ A.T
    coefficients *= basis.multinomials[:, None, None]

    # A coefficient is a sum over the m units, of products of up to K + 3 factors.
    relative_rounding = (len(theta) + basis.order + 6) * UNIT
    unit_errors = units.error + relative_rounding * units.size
    remainders = up(unit_errors @ np.abs(A).T)
    return [TaylorModel(basis, coefficients[:, :, row], remainders[:, row]) for row in range(len(A))]
