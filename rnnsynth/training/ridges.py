"""A field as a polynomial plus functions of single linear forms, found by running it on symbolic values."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rnnsynth.expressions.program import NUMERIC
from rnnsynth.systems.fields import CallableField, SymbolicField
from rnnsynth.systems.ode import Part
from rnnsynth.training.terms import GRID, Direction, Terms, apply, lifted

_RESOLVED = 1e-7  # a function's relative distance from a cubic over a few steps of its grid
_FINEST_STEP = 1e-7  # a kink is then resolved as well as the default tolerance needs
_JUMP = 0.01  # a change by this share of a function within the finest step is a jump
_MARGIN = 8  # steps beside a rough place that are halved too, or a sharp unit could hide between the points there
_MAX_GRID = 4000  # points; beyond, fitting the row takes longer than training would


@dataclass(frozen=True)
class Decomposition:
    outputs: list[Terms]
    grids: Mapping[Direction, np.ndarray]
    unresolved_jumps: Mapping[Direction, np.ndarray]  # the values of each linear form at which the field jumps

    @property
    def complete(self) -> bool:
        return not any(terms.mixed for terms in self.outputs)

    @property
    def polynomial(self) -> bool:
        return all(terms.is_polynomial for terms in self.outputs)


def decompose(part: Part, low: np.ndarray, high: np.ndarray, sharp_jumps: bool = False) -> Decomposition:
    """The terms of each rate. They only suggest hidden units: a network's error is always measured on the field.

    A jump is resolved only with `sharp_jumps`. That cannot lower the field's largest error, and it slows the
    simulation, but it helps an orbit that crosses the jump.
    """
    grids: dict[Direction, np.ndarray] = {}
    jumps: dict[Direction, np.ndarray] = {}
    while True:
        outputs, curves = _run(part, low, high, grids), defaultdict(list)
        for terms in outputs:
            for direction, values in terms.ridges.items():
                curves[direction].append(values)
        settled = True
        for direction in (each for each in curves if each not in jumps):
            grid, table = grids.get(direction, GRID), np.column_stack(curves[direction])
            table /= np.abs(table).max(axis=0) + 1e-300
            steps = np.abs(np.diff(table, axis=0)).max(axis=1)
            is_jump = (np.diff(grid) < _FINEST_STEP) & (steps > _JUMP)
            if not sharp_jumps and is_jump.any():
                jumps[direction] = grid[:-1][is_jump]
                del grids[direction]
                settled = False
            elif len(grid) < len(finer := _refined(grid, table)) <= _MAX_GRID:
                grids[direction], settled = finer, False
        if settled:
            return Decomposition(outputs, grids, jumps)


def _refined(grid: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The grid with its steps halved in and around the places where a column's fourth differences are large."""
    for order in range(1, 5):
        table = np.diff(table, axis=0) / (grid[order:] - grid[:-order])[:, None]
    rough = np.abs(table).max(axis=1) * ((grid[4:] - grid[:-4]) / 4) ** 4 > _RESOLVED
    steps, near = np.diff(grid), np.convolve(rough, np.ones(4 + 2 * _MARGIN))[_MARGIN:-_MARGIN] > 0
    return np.union1d(grid, (grid[:-1] + steps / 2)[near & (steps >= _FINEST_STEP)])


def _run(part: Part, low: np.ndarray, high: np.ndarray, grids: Mapping[Direction, np.ndarray]) -> list[Terms]:
    polynomials = ({(): (a + b) / 2, (index,): (b - a) / 2} for index, (a, b) in enumerate(zip(low, high)))
    variables = [Terms(polynomial, grids=grids) for polynomial in polynomials]
    try:
        with np.errstate(all="ignore"):
            if isinstance(part.field, SymbolicField):
                outputs = part.field.values.run(variables, {step: partial(apply, step) for step in NUMERIC})
            else:
                outputs = _traced(part.field, variables)
        return [lifted(output) for output in outputs]
    except Exception:  # a Python function may do anything with a value that is no number
        return [Terms(mixed=True) for _ in range(part.size)]


def _traced(function: CallableField, variables: list[Terms]) -> list[Any]:
    states = np.empty(function.size, dtype=object)
    states[:] = variables[: function.size]
    rates = function.function(variables[-1] if len(variables) > function.size else 0.0, states)
    return [rates] if isinstance(rates, Terms) else list(rates)
