"""The few directions that a field needs, and the function of one variable that each must carry.

A polynomial is a sum of powers of a few linear forms. They are picked greedily from a pool that its monomials suggest,
until every homogeneous part of every output lies in the span of their powers.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from rnnsynth.training.terms import Direction, Monomial, Terms

_JOINT_VARIABLES = 10  # up to here all outputs choose together; beyond, one by one, so that the cost stays linear
_MAX_TABLE = 4_000_000  # monomials times candidates
_SPANNED = 1e-13  # what is left of a polynomial, over its largest coefficient, once only rounding is


@dataclass
class Load:
    """What one direction carries: for each output, coefficients of powers of v·x and a function on the grid."""

    powers: dict[int, dict[int, float]] = field(default_factory=dict)  # power -> output -> coefficient
    curves: dict[int, np.ndarray] = field(default_factory=dict)  # output -> values

    def add_power(self, power: int, outputs: Sequence[int], coefficients: np.ndarray) -> None:
        for output, coefficient in zip(outputs, coefficients):
            if abs(coefficient) > 1e-15:
                row = self.powers.setdefault(power, {})
                row[output] = row.get(output, 0.0) + float(coefficient)


def _pool(monomials: Iterable[Monomial]) -> list[Direction]:
    degrees: dict[Monomial, int] = {}
    for monomial in monomials:
        support = tuple(sorted(set(monomial)))
        degrees[support] = max(degrees.get(support, 0), len(monomial))
    pool = []
    for support, degree in degrees.items():
        vectors: Iterable[Sequence[float]]
        if len(support) == 2:
            angles = np.pi * np.concatenate([np.arange(2 * degree) / (2 * degree), [0.25, 0.75]])
            vectors = np.column_stack([np.cos(angles), np.sin(angles)])
        else:
            reach = 1 + (degree - len(support) + 1) // 2 if len(support) > 1 else 1
            if (2 * reach + 1) ** len(support) > 4000:
                continue
            vectors = itertools.product(range(-reach, reach + 1), repeat=len(support))
        pool += [Direction(dict(zip(support, vector))) for vector in vectors if any(vector)]
    return pool


class _Span:
    """The outputs' homogeneous parts and the candidates' powers, as columns in the rotation-invariant norm."""

    def __init__(self, group: Sequence[Terms], pool: Sequence[Direction], degrees: Sequence[int]) -> None:
        columns = {index: column for column, index in enumerate(sorted({i for v in pool for i in v.support}))}
        vectors = np.array([direction.dense(columns) for direction in pool])
        supports = {direction.support for direction in pool}
        self.blocks = {}
        for degree in degrees:
            rows = {row for support in supports for row in itertools.combinations_with_replacement(support, degree)}
            rows |= {monomial for terms in group for monomial in terms.polynomial if len(monomial) == degree}
            if len(rows) * len(pool) > _MAX_TABLE or not {i for row in rows for i in row} <= set(columns):
                raise OverflowError
            order = sorted(rows)
            counts = [math.factorial(degree) / math.prod(map(math.factorial, Counter(row).values())) for row in order]
            roots = np.sqrt(counts)[:, None]
            powers = np.prod(vectors.T[[[columns[index] for index in row] for row in order]], axis=1) * roots
            targets = np.array([[terms.polynomial.get(row, 0.0) for terms in group] for row in order]) / roots
            self.blocks[degree] = powers, targets

    def coefficients(self, chosen: list[int]) -> dict[int, np.ndarray] | None:
        """For each degree, the (chosen, outputs) coefficients; None if the chosen directions do not suffice."""
        found = {}
        for degree, (powers, targets) in self.blocks.items():
            found[degree] = np.linalg.lstsq(powers[:, chosen], targets, rcond=1e-9)[0]
            if np.abs(powers[:, chosen] @ found[degree] - targets).max() > 10 * _SPANNED * np.abs(targets).max():
                return None
        return found

    def choose(self, free: int) -> list[int]:
        """The first `free` candidates cost nothing. Add the most useful others, then drop those no longer needed."""
        state = [
            (powers / np.linalg.norm(powers, axis=0), targets / np.abs(targets).max())
            for powers, targets in self.blocks.values()
        ]
        chosen: list[int] = []
        while max(np.abs(left).max() for _, left in state) > _SPANNED:
            gain = np.zeros(state[0][0].shape[1])
            for powers, left in state:
                lengths = (powers**2).sum(axis=0)
                # The floor shuns a direction close to the span so far, which would need large, cancelling weights.
                gain += np.where(lengths > 1e-12, ((powers.T @ left) ** 2).sum(axis=1) / (lengths + 0.01), 0)
            if len(chosen) >= free and gain.max() < 1e-30:
                raise OverflowError
            chosen.append(len(chosen) if len(chosen) < free else int(np.argmax(gain >= (1 - 1e-9) * gain.max())))
            for powers, left in state:
                if (length := np.linalg.norm(powers[:, chosen[-1]])) > 1e-6:
                    axis = powers[:, [chosen[-1]]] / length
                    powers -= axis @ (axis.T @ powers)
                    left -= axis @ (axis.T @ left)
        for candidate in [index for index in chosen if index >= free] if len(chosen) < 80 else []:
            rest = [index for index in chosen if index != candidate]
            if rest and self.coefficients(rest) is not None:
                chosen = rest
        return chosen


def _place_nonlinear(loads: dict[Direction, Load], outputs: list[int], group: list[Terms]) -> list[Direction]:
    monomials = [monomial for terms in group for monomial in terms.polynomial if len(monomial) > 1]
    own = list(dict.fromkeys(direction for terms in group for direction in terms.ridges))
    if not monomials:
        return own
    variables = {index for monomial in monomials for index in monomial}
    free = [direction for direction in own if set(direction.support) <= variables]
    hints = [hint for terms in group for hint in terms.hints if len(hint.support) <= _JOINT_VARIABLES * 10]
    best: tuple[list[Direction], dict[int, np.ndarray]] | None = None
    for extra in ([], hints, _pool(monomials), _pool(monomials) + hints):
        pool = list(dict.fromkeys(free + extra))
        try:
            span = _Span(group, pool, sorted(set(map(len, monomials)))) if pool else None
            chosen = span.choose(len(free)) if span else []
        except OverflowError:
            continue
        coefficients = span.coefficients(chosen) if span else None
        if coefficients and (best is None or len(chosen) < len(best[0])):
            best = [pool[index] for index in chosen], coefficients
    if best is None:
        raise OverflowError
    for degree, table in best[1].items():
        for direction, row in zip(best[0], table):
            loads.setdefault(direction, Load()).add_power(degree, outputs, row)
    return list(dict.fromkeys(own + best[0]))


def _place_linear(loads: dict[Direction, Load], outputs: list[int], group: list[Terms], used: list[Direction]) -> None:
    """Linear terms ride on the directions in use; what those cannot carry gets directions of its own."""
    variables = {index for terms in group for monomial in terms.polynomial for index in monomial}
    columns = {index: column for column, index in enumerate(sorted(variables.union(*(v.support for v in used))))}
    left = np.array([[terms.polynomial.get((index,), 0.0) for terms in group] for index in columns])
    if not left.any():
        return
    size = np.abs(left).max()
    if used:
        vectors = np.array([direction.dense(columns) for direction in used]).T
        table = np.linalg.lstsq(vectors, left, rcond=1e-2)[0]
        left = left - vectors @ table
        for direction, row in zip(used, table):
            loads.setdefault(direction, Load()).add_power(1, outputs, row)
    axes, values, mixes = np.linalg.svd(left, full_matrices=False)
    for axis, value, mix in zip(axes.T, values, mixes):
        if value > 1e-14 * size:
            direction = Direction(dict(zip(columns, axis)))
            loads.setdefault(direction, Load()).add_power(1, outputs, direction.length * value * mix)


def find_directions(targets: list[Terms], variables: int) -> dict[Direction, Load] | None:
    """None when a polynomial is too large to split. Mixed terms are left out."""
    loads: dict[Direction, Load] = {}
    everything = list(range(len(targets)))
    for outputs in [everything] if variables <= _JOINT_VARIABLES else [[output] for output in everything]:
        group = [targets[output] for output in outputs]
        try:
            used = _place_nonlinear(loads, outputs, group)
        except OverflowError:
            return None
        for output, terms in zip(outputs, group):
            for direction, values in terms.ridges.items():
                loads.setdefault(direction, Load()).curves[output] = values
        _place_linear(loads, outputs, group, used)
        constants = np.array([terms.polynomial.get((), 0.0) for terms in group])
        if np.abs(constants).max() > 1e-15:
            even = [v for v in used if v in loads and (loads[v].curves or any(p % 2 == 0 for p in loads[v].powers))]
            direction = (even or used or [Direction({outputs[0]: 1.0})])[0]
            loads.setdefault(direction, Load()).add_power(0, outputs, constants)
    return {direction: load for direction, load in loads.items() if load.powers or load.curves}
