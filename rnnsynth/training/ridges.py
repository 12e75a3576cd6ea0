"""A field as a polynomial plus functions of single linear forms, found by running it on symbolic values.

Each such function is tabulated on a grid along its direction. Where one is rough, as at a kink or a steep slope, that
grid's steps are halved and the field is run again, until every grid resolves its functions.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rnnsynth.expressions.program import NUMERIC
from rnnsynth.systems.fields import CallableField, SymbolicField
from rnnsynth.systems.ode import Part
from rnnsynth.training.problem import TINY
from rnnsynth.training.terms import GRID, Direction, Terms, apply, as_terms

_RESOLVED = 1e-7  # a function's relative distance from a cubic over a few steps of its grid
_FINEST_STEP = 1e-7  # a kink is then resolved as well as the default tolerance needs
_JUMP = 0.01  # a change by this share of a function within the finest step is a jump
_MARGIN = 8  # steps beside a rough place that are halved too, or a sharp unit could hide between the points there
_MAX_GRID = 4000  # points; beyond, fitting the row takes longer than training would


@dataclass(frozen=True)
class Decomposition:
    outputs: list[Terms]  # one for each rate
    grids: Mapping[Direction, np.ndarray]  # of the directions that needed a finer one than GRID
    unresolved_jumps: Mapping[Direction, np.ndarray]  # the values of each linear form at which the field jumps

    @property
    def complete(self) -> bool:
        """Whether the terms make up the whole field."""
        return not any(terms.mixed for terms in self.outputs)

    @property
    def polynomial(self) -> bool:
        return all(terms.is_polynomial for terms in self.outputs)


def decompose(
    part: Part, low: np.ndarray, high: np.ndarray, sharp_jumps: bool = False, products: bool = False
) -> Decomposition:
    """Return the terms of each rate on the box from `low` to `high`.

    They only suggest hidden units: a network's error is always measured on the field.

    A jump is resolved only with `sharp_jumps`. That cannot lower the field's largest error, and it slows the
    simulation, but it helps an orbit that crosses the jump. Without `products`, those with an input count as mixed.
    """
    grids: dict[Direction, np.ndarray] = {}
    jumps: dict[Direction, np.ndarray] = {}
    while True:
        outputs = _run_on_symbols(part, low, high, grids, products)
        has_changed = False
        for direction, functions in _functions_by_direction(outputs).items():
            if direction in jumps:
                continue
            grid = grids.get(direction, GRID)
            table = np.column_stack(functions)
            table /= np.abs(table).max(axis=0) + TINY

            places = _jump_places(grid, table)
            if len(places) and not sharp_jumps:
                jumps[direction] = places
                del grids[direction]  # back to the plain grid, for good
                has_changed = True
                continue

            finer = _refined(grid, table)
            if len(grid) < len(finer) <= _MAX_GRID:
                grids[direction] = finer
                has_changed = True
        if not has_changed:
            return Decomposition(outputs, grids, jumps)


def _functions_by_direction(outputs: list[Terms]) -> dict[Direction, list[np.ndarray]]:
    functions = defaultdict(list)
    for terms in outputs:
        for direction, values in terms.ridges.items():
            functions[direction].append(values)
        for (direction, _), values in terms.products.items():
            functions[direction].append(values)
    return functions


def _jump_places(grid: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the points of the grid (K,) just after which a column of the table (K, functions) jumps."""
    changes = np.abs(np.diff(table, axis=0)).max(axis=1)
    is_jump = (np.diff(grid) < _FINEST_STEP) & (changes > _JUMP)
    return grid[:-1][is_jump]


def _refined(grid: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the grid (K,) with its steps halved in and around the places where the table (K, functions) is rough.

    Over four steps of mean length h, a function differs from a cubic by about h⁴ times its fourth divided difference.
    """
    differences = table
    for order in range(1, 5):
        spans = grid[order:] - grid[:-order]
        differences = np.diff(differences, axis=0) / spans[:, None]
    mean_steps = (grid[4:] - grid[:-4]) / 4
    is_rough = np.abs(differences).max(axis=1) * mean_steps**4 > _RESOLVED  # (K - 4,)

    # Each rough place marks its own four steps, and a margin on both sides.
    marks = np.convolve(is_rough, np.ones(4 + 2 * _MARGIN))[_MARGIN:-_MARGIN]  # (K - 1,)
    steps = np.diff(grid)
    midpoints = grid[:-1] + steps / 2
    return np.union1d(grid, midpoints[(marks > 0) & (steps >= _FINEST_STEP)])


def _run_on_symbols(
    part: Part, low: np.ndarray, high: np.ndarray, grids: Mapping[Direction, np.ndarray], products: bool
) -> list[Terms]:
    """Return the part's rates as symbolic values, with variable i as the polynomial middle_i + half_i x_i."""
    inputs = range(part.size, len(low)) if products else range(0)
    variables = []
    for index, (lower, upper) in enumerate(zip(low, high)):
        polynomial = {(): (lower + upper) / 2, (index,): (upper - lower) / 2}
        variables.append(Terms(polynomial=polynomial, grids=grids, inputs=inputs))

    try:
        with np.errstate(all="ignore"):
            if isinstance(part.field, SymbolicField):
                operations = {step: partial(apply, step) for step in NUMERIC}
                rates = part.field.values.run(variables, operations)
            else:
                rates = _call_on_symbols(part.field, variables)
        return [as_terms(rate) for rate in rates]
    except Exception:  # a Python function may do anything with a value that is no number
        return [Terms(mixed=True) for _ in range(part.size)]


def _call_on_symbols(field: CallableField, variables: list[Terms]) -> list[Any]:
    """Call the user's f(t, q). The variables are the states, and then the time if the field depends on it."""
    states = np.empty(field.size, dtype=object)
    states[:] = variables[: field.size]
    time = variables[-1] if len(variables) > field.size else 0.0
    rates = field.function(time, states)
    if isinstance(rates, Terms):
        return [rates]
    return list(rates)
