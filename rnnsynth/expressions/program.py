"""Equations as a list of elementary steps, run by an interpreter: no code is ever generated from a user's text.

The same program runs on NumPy arrays, on Taylor models for proofs and on ridge sums for the construction.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

Operations = Mapping[str, Callable[..., Any]]


def _exprel(x: Any) -> Any:
    """(exp(x) - 1) / x, which is 1 at 0."""
    x = x + (x == 0) * 1e-200
    return np.expm1(x) / x


def _exprel_slope(x: Any) -> Any:
    series = 1 / 2 + x * (1 / 3 + x * (1 / 8 + x * (1 / 30 + x / 144)))
    return np.where(np.abs(x) < 1e-2, series, (np.exp(x) - _exprel(x)) / (x + (x == 0)))


NUMERIC: Operations = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "power": np.power,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "exprel": _exprel,
    "exprel_slope": _exprel_slope,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "sign": np.sign,
    "floor": np.floor,
    "heaviside": lambda x: np.heaviside(x, 1.0),
    "where": lambda condition, then, otherwise: np.where(condition != 0, then, otherwise),
}


@dataclass(frozen=True)
class Program:
    """Registers hold the variables, then the constants, then the result of each step in turn."""

    constants: Sequence[float]
    steps: Sequence[tuple[str, Sequence[int]]]
    outputs: Sequence[int]

    def run(
        self, variables: Sequence[Any], operations: Operations, constant: Callable[[float], Any] = float
    ) -> list[Any]:
        registers = [*variables, *map(constant, self.constants)]
        for name, arguments in self.steps:
            registers.append(operations[name](*[registers[index] for index in arguments]))
        return [registers[index] for index in self.outputs]

    @cached_property
    def _bound(self) -> tuple[list[Any], list[tuple[Callable[..., Any], int, int | None, int | None]]]:
        steps = [(NUMERIC[name], *[*arguments, None, None][:3]) for name, arguments in self.steps]
        return [np.float64(value) for value in self.constants], steps  # type: ignore[return-value]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(N, variables) -> (N, outputs). This is `run` on arrays, unrolled because integration lives here."""
        constants, steps = self._bound
        rows = max(16, 2**23 // (len(steps) + 1))  # every step's result is kept, so bound the memory
        if len(points) > rows:
            return np.concatenate([self(points[start : start + rows]) for start in range(0, len(points), rows)])
        single = len(points) == 1  # scalars are several times quicker than arrays of one
        registers = [*(points[0] if single else points.T), *constants]
        push = registers.append
        for function, first, second, third in steps:
            if second is None:
                push(function(registers[first]))
            elif third is None:
                push(function(registers[first], registers[second]))
            else:
                push(function(registers[first], registers[second], registers[third]))
        if single:
            return np.array([[registers[index] for index in self.outputs]], dtype=float)
        values = np.empty((len(points), len(self.outputs)))
        for column, index in enumerate(self.outputs):
            values[:, column] = registers[index]
        return values

    def uses(self, names: frozenset[str]) -> bool:
        return any(name in names for name, _ in self.steps)

    def depends_on(self, marked: Sequence[bool]) -> bool:
        """Whether an output uses any of the variables that are marked."""
        return any(self.run(marked, dict.fromkeys(NUMERIC, lambda *used: any(used)), lambda _: False))
