"""The few directions that a field needs, and the function of one variable that each must carry.

The aim is to write every output as Σ_k g_ik(v_k · x). The field's ridge functions have that form already, and bring
their own directions. Its polynomial is placed in three steps:

1. Every homogeneous part of a degree d ≥ 2 is a sum Σ_k c_k (v_k · x)^d of powers of a few linear forms. They are
   picked greedily from a pool that the monomials suggest, until every such part of every output lies in the span of
   their powers.
2. The linear terms ride on the directions in use, as far as those span them.
3. The constants go to one of the directions.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rnnsynth.training.terms import Direction, Monomial, Terms

_JOINT_VARIABLES = 10  # up to here all outputs choose together; beyond, one by one, so that the cost stays linear

# Limits on the work.
_MAX_TABLE = 4_000_000  # monomials times candidates
_MAX_LATTICE = 4000  # candidates for one set of variables
_MAX_HINT_VARIABLES = 100  # a hint with more is left out of the pool
_MAX_PRUNED = 80  # directions. With fewer, each is tested for whether it is still needed, at the cost of a solve

# The greedy choice, in which every candidate's column starts with the norm 1.
_SPANNED = 1e-13  # what is left of a polynomial, over its largest coefficient, once only rounding is
_NEW_LENGTH = 1e-6  # a column with less than this outside the span so far adds nothing to it
_NEW_SQUARE = 1e-12  # the square of that
_SQUARE_FLOOR = 0.01  # shuns a direction close to the span so far, which would need large, cancelling weights
_NO_GAIN = 1e-30  # if no candidate gains this much, the pool cannot span the polynomial
_TIED_GAIN = 1 - 1e-9  # of the best gain. The first candidate with this much is taken, so that rounding does not decide

_POWER_RCOND = 1e-9  # singular values below this share of the largest count as zero when the powers are solved for
_LINEAR_RCOND = 1e-2  # the same for the linear terms, which nearly parallel directions could carry only by cancelling
_NEGLIGIBLE = 1e-15  # a coefficient below this is dropped. The targets are of size 1
_NEGLIGIBLE_REST = 1e-14  # of the largest linear coefficient: a rest below this gets no direction of its own


class _CannotSplit(Exception):
    """A polynomial is too large to be written as powers of the candidates, or lies outside their span."""


@dataclass
class Load:
    """What one direction v carries for each output: coefficients of powers of v·x, and a function on v's grid."""

    powers: dict[int, dict[int, float]] = field(default_factory=dict)  # power -> output -> coefficient
    curves: dict[int, np.ndarray] = field(default_factory=dict)  # output -> values
    products: dict[int, dict[int, np.ndarray]] = field(default_factory=dict)  # input -> output -> its factor's values

    @property
    def outputs(self) -> list[int]:
        """The outputs that it serves, in order."""
        outputs = set(self.curves)
        for coefficients in self.powers.values():
            outputs.update(coefficients)
        for factors in self.products.values():
            outputs.update(factors)
        return sorted(outputs)

    @property
    def is_odd(self) -> bool:
        """Whether it has only odd powers."""
        return not (self.curves or self.products) and all(power % 2 for power in self.powers)

    def add_power(self, power: int, outputs: Sequence[int], coefficients: np.ndarray) -> None:
        for output, coefficient in zip(outputs, coefficients):
            if abs(coefficient) > _NEGLIGIBLE:
                by_output = self.powers.setdefault(power, {})
                by_output[output] = by_output.get(output, 0.0) + float(coefficient)


def _distinct(directions: Iterable[Direction]) -> list[Direction]:
    return list(dict.fromkeys(directions))


def _columns_for(variables: Iterable[int]) -> dict[int, int]:
    """Return the place of each of these variables in a dense vector that has only them."""
    return {variable: column for column, variable in enumerate(sorted(set(variables)))}


def _candidate_vectors(size: int, degree: int) -> Iterable[Sequence[float]]:
    """Return vectors in `size` variables whose powers span the monomials of that degree which hold them all.

    In a plane they are evenly spaced in angle, with the two diagonals. Otherwise they are a lattice of small integers.
    """
    if size == 2:
        half_turns = np.concatenate([np.arange(2 * degree) / (2 * degree), [0.25, 0.75]])
        angles = np.pi * half_turns
        return np.column_stack([np.cos(angles), np.sin(angles)])

    reach = 1
    if size > 1:
        reach += (degree - size + 1) // 2
    if (2 * reach + 1) ** size > _MAX_LATTICE:
        return []
    return itertools.product(range(-reach, reach + 1), repeat=size)


def _suggested_directions(monomials: Iterable[Monomial]) -> list[Direction]:
    """Return candidates for each set of variables that some monomial has."""
    degrees: dict[tuple[int, ...], int] = {}
    for monomial in monomials:
        support = tuple(sorted(set(monomial)))
        degrees[support] = max(degrees.get(support, 0), len(monomial))

    directions = []
    for support, degree in degrees.items():
        for vector in _candidate_vectors(len(support), degree):
            if any(vector):
                directions.append(Direction(dict(zip(support, vector))))
    return directions


def _multinomial(monomial: Monomial) -> float:
    """Return the number of orders of the monomial's factors, which is its coefficient in (Σ x_i)^degree."""
    repeats = Counter(monomial).values()
    return math.factorial(len(monomial)) / math.prod(map(math.factorial, repeats))


class _HomogeneousPart(NamedTuple):
    """Polynomials of one degree as columns, with a row for each monomial.

    Each coefficient is divided by the root of its monomial's multinomial number. A column's norm is then the same in
    all rotated coordinates, so that the choice favours no direction.
    """

    powers: np.ndarray  # (monomials, pool): (v · x)^degree for each candidate v
    targets: np.ndarray  # (monomials, outputs)


def _homogeneous_part(group: Sequence[Terms], pool: Sequence[Direction], degree: int) -> _HomogeneousPart:
    needed: set[Monomial] = set()
    for support in {direction.support for direction in pool}:
        needed.update(itertools.combinations_with_replacement(support, degree))
    for terms in group:
        needed.update(monomial for monomial in terms.polynomial if len(monomial) == degree)

    columns = _columns_for(variable for direction in pool for variable in direction.support)
    has_all_variables = all(variable in columns for monomial in needed for variable in monomial)
    if len(needed) * len(pool) > _MAX_TABLE or not has_all_variables:
        raise _CannotSplit

    monomials = sorted(needed)
    roots = np.sqrt([_multinomial(monomial) for monomial in monomials])[:, None]
    vectors = np.array([direction.dense(columns) for direction in pool])
    factor_columns = [[columns[variable] for variable in monomial] for monomial in monomials]
    powers = np.prod(vectors.T[factor_columns], axis=1) * roots
    coefficients = np.array([[terms.polynomial.get(monomial, 0.0) for terms in group] for monomial in monomials])
    return _HomogeneousPart(powers, coefficients / roots)


def _solved(parts: dict[int, _HomogeneousPart], chosen: list[int]) -> dict[int, np.ndarray] | None:
    """Return the coefficients (chosen, outputs) for each degree, or None if the chosen candidates do not suffice."""
    coefficients = {}
    for degree, (powers, targets) in parts.items():
        coefficients[degree] = np.linalg.lstsq(powers[:, chosen], targets, rcond=_POWER_RCOND)[0]
        misfit = powers[:, chosen] @ coefficients[degree] - targets
        if np.abs(misfit).max() > 10 * _SPANNED * np.abs(targets).max():
            return None
    return coefficients


def _gains(rests: list[_HomogeneousPart]) -> np.ndarray:
    """Return about how much of the targets' squared norm each candidate would remove, over all degrees."""
    gains = np.zeros(rests[0].powers.shape[1])
    for powers, targets in rests:
        squared_norms = (powers**2).sum(axis=0)
        squared_overlaps = ((powers.T @ targets) ** 2).sum(axis=1)
        gains += np.where(squared_norms > _NEW_SQUARE, squared_overlaps / (squared_norms + _SQUARE_FLOOR), 0)
    return gains


def _project_out(rests: list[_HomogeneousPart], candidate: int) -> None:
    """Make all columns orthogonal to that candidate's, in place."""
    for powers, targets in rests:
        length = np.linalg.norm(powers[:, candidate])
        if length > _NEW_LENGTH:
            axis = powers[:, [candidate]] / length
            powers -= axis @ (axis.T @ powers)
            targets -= axis @ (axis.T @ targets)


def _chosen_greedily(parts: dict[int, _HomogeneousPart], free: int) -> list[int]:
    """Return candidates whose powers span the targets. The first `free` cost nothing, and so are taken first."""
    rests = [
        _HomogeneousPart(powers / np.linalg.norm(powers, axis=0), targets / np.abs(targets).max())
        for powers, targets in parts.values()
    ]
    chosen: list[int] = []
    while max(np.abs(rest.targets).max() for rest in rests) > _SPANNED:
        if len(chosen) < free:
            candidate = len(chosen)
        else:
            gains = _gains(rests)
            if gains.max() < _NO_GAIN:
                raise _CannotSplit
            candidate = int(np.argmax(gains >= _TIED_GAIN * gains.max()))
        chosen.append(candidate)
        _project_out(rests, candidate)
    return chosen


def _pruned(parts: dict[int, _HomogeneousPart], chosen: list[int], free: int) -> list[int]:
    """Return the chosen candidates without those that later ones have made needless. The free ones stay."""
    if len(chosen) >= _MAX_PRUNED:
        return chosen
    kept = chosen
    for candidate in chosen:
        if candidate < free:
            continue
        others = [index for index in kept if index != candidate]
        if others and _solved(parts, others) is not None:
            kept = others
    return kept


class _SumOfPowers(NamedTuple):
    directions: list[Direction]
    coefficients: dict[int, np.ndarray]  # degree -> (directions, outputs)


def _sum_of_powers(group: list[Terms], degrees: list[int], pool: list[Direction], free: int) -> _SumOfPowers | None:
    """Return the outputs' parts of those degrees as powers of few of the pool's directions, or None if that fails."""
    if not pool:
        return None
    try:
        parts = {degree: _homogeneous_part(group, pool, degree) for degree in degrees}
        chosen = _pruned(parts, _chosen_greedily(parts, free), free)
    except _CannotSplit:
        return None
    coefficients = _solved(parts, chosen)
    if coefficients is None:
        return None
    return _SumOfPowers([pool[index] for index in chosen], coefficients)


def _place_nonlinear(loads: dict[Direction, Load], outputs: list[int], group: list[Terms]) -> list[Direction]:
    """Add the terms of degree 2 and more to the loads. Return their directions, after those of the ridge functions."""
    ridge_directions = _distinct(direction for terms in group for direction in terms.ridges)
    monomials = [monomial for terms in group for monomial in terms.polynomial if len(monomial) > 1]
    if not monomials:
        return ridge_directions

    # A ridge function's direction gets units in any case, so a power along it is free.
    variables = {variable for monomial in monomials for variable in monomial}
    free = [direction for direction in ridge_directions if set(direction.support) <= variables]
    hints = [hint for terms in group for hint in terms.hints if len(hint.support) <= _MAX_HINT_VARIABLES]
    suggested = _suggested_directions(monomials)
    degrees = sorted(set(map(len, monomials)))

    # A greedy choice from a larger pool need not be shorter, so several pools are tried.
    best = None
    for others in ([], hints, suggested, suggested + hints):
        attempt = _sum_of_powers(group, degrees, _distinct(free + others), len(free))
        if attempt is None:
            continue
        if best is None or len(attempt.directions) < len(best.directions):
            best = attempt
    if best is None:
        raise _CannotSplit

    for degree, table in best.coefficients.items():
        for direction, coefficients in zip(best.directions, table):
            loads.setdefault(direction, Load()).add_power(degree, outputs, coefficients)
    return _distinct(ridge_directions + best.directions)


def _place_ridge_functions(loads: dict[Direction, Load], outputs: list[int], group: list[Terms]) -> None:
    for output, terms in zip(outputs, group):
        for direction, values in terms.ridges.items():
            loads.setdefault(direction, Load()).curves[output] = values


def _place_products(loads: dict[Direction, Load], outputs: list[int], group: list[Terms]) -> None:
    for output, terms in zip(outputs, group):
        for (direction, column), values in terms.products.items():
            loads.setdefault(direction, Load()).products.setdefault(column, {})[output] = values


def _place_linear(loads: dict[Direction, Load], outputs: list[int], group: list[Terms], used: list[Direction]) -> None:
    """Add the linear terms to the directions in use. What those cannot carry gets directions of its own."""
    variables = {variable for direction in used for variable in direction.support}
    for terms in group:
        for monomial in terms.polynomial:
            variables.update(monomial)
    columns = _columns_for(variables)
    rest = np.array([[terms.polynomial.get((variable,), 0.0) for terms in group] for variable in columns])
    if not rest.any():
        return
    largest = np.abs(rest).max()

    if used:
        vectors = np.array([direction.dense(columns) for direction in used]).T
        table = np.linalg.lstsq(vectors, rest, rcond=_LINEAR_RCOND)[0]
        rest = rest - vectors @ table
        for direction, coefficients in zip(used, table):
            loads.setdefault(direction, Load()).add_power(1, outputs, coefficients)

    # The singular vectors of the rest (variables, outputs) are the fewest directions that carry it.
    axes, singular_values, mixes = np.linalg.svd(rest, full_matrices=False)
    for axis, singular_value, mix in zip(axes.T, singular_values, mixes):
        if singular_value > _NEGLIGIBLE_REST * largest:
            direction = Direction(dict(zip(columns, axis)))
            loads.setdefault(direction, Load()).add_power(1, outputs, direction.length * singular_value * mix)


def _place_constants(
    loads: dict[Direction, Load], outputs: list[int], group: list[Terms], used: list[Direction]
) -> None:
    """Add the constants to one direction. A constant is even, so a load that is not purely odd is preferred."""
    constants = np.array([terms.polynomial.get((), 0.0) for terms in group])
    if not np.abs(constants).max() > _NEGLIGIBLE:
        return
    not_odd = [direction for direction in used if direction in loads and not loads[direction].is_odd]
    if not_odd:
        carrier = not_odd[0]
    elif used:
        carrier = used[0]
    else:
        carrier = Direction({outputs[0]: 1.0})
    loads.setdefault(carrier, Load()).add_power(0, outputs, constants)


def find_directions(targets: list[Terms], variables: int) -> dict[Direction, Load] | None:
    """Return the directions that the targets need, each with its load, or None if a polynomial is too large to split.

    Mixed terms are left out.
    """
    all_outputs = list(range(len(targets)))
    if variables <= _JOINT_VARIABLES:
        output_groups = [all_outputs]
    else:
        output_groups = [[output] for output in all_outputs]

    loads: dict[Direction, Load] = {}
    for outputs in output_groups:
        group = [targets[output] for output in outputs]
        try:
            used = _place_nonlinear(loads, outputs, group)
        except _CannotSplit:
            return None
        _place_ridge_functions(loads, outputs, group)
        _place_products(loads, outputs, group)
        _place_linear(loads, outputs, group, used)
        _place_constants(loads, outputs, group, used)
    return {direction: load for direction, load in loads.items() if load.outputs}
