"""Equations as a list of elementary steps, run by an interpreter: no code is ever generated from a user's text.

The same program runs on NumPy arrays, on Taylor models for proofs and on ridge sums for the construction. Each of these
brings its own table of `Operations`, with a function for every name in `NUMERIC`.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

Operations = Mapping[str, Callable[..., Any]]
# A step's NumPy function and the registers of its three arguments, with None for those that it lacks. It is a plain
# tuple because that is quickest to unpack.
_NumericStep = tuple[Callable[..., Any], int, int | None, int | None]

_MOST_VALUES = 2**23  # held at once by a call on many points, which keeps every step's result. That is 64 MB
_FEWEST_ROWS = 16  # of such a call, however long the program is
_ALMOST_ZERO = 1e-200  # stands in for x = 0 in exprel, where it gives exactly 1
_EXPREL_SERIES_BELOW = 1e-2  # for smaller |x|, the quotient for exprel' loses more by cancellation than its series does


def _exprel(x: Any) -> Any:
    """Return (exp(x) - 1) / x, which is 1 at 0."""
    is_zero = x == 0
    x = x + is_zero * _ALMOST_ZERO  # unlike np.where, this keeps a scalar a scalar
    return np.expm1(x) / x


def _exprel_slope(x: Any) -> Any:
    """Return exprel'(x) = (exp(x) - exprel(x)) / x, or near zero its series Σ_k xᵏ / (k! (k + 2))."""
    series = 1 / 30 + x / 144
    for coefficient in (1 / 8, 1 / 3, 1 / 2):
        series = coefficient + x * series

    nonzero_x = x + (x == 0)
    quotient = (np.exp(x) - _exprel(x)) / nonzero_x
    return np.where(np.abs(x) < _EXPREL_SERIES_BELOW, series, quotient)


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

# On flags in place of numbers, these pass on whether any argument is flagged.
_DEPENDENCE: Operations = dict.fromkeys(NUMERIC, lambda *flags: any(flags))


@dataclass(frozen=True)
class Program:
    """A list of steps on numbered registers, which hold the variables, then the constants, then each step's result."""

    constants: Sequence[float]
    steps: Sequence[tuple[str, Sequence[int]]]  # each operation's name, and the registers of its arguments
    outputs: Sequence[int]  # registers

    def run(
        self, variables: Sequence[Any], operations: Operations, constant: Callable[[float], Any] = float
    ) -> list[Any]:
        """Return the outputs in any arithmetic. `constant` makes one of its values from a float."""
        registers = [*variables, *map(constant, self.constants)]
        for name, arguments in self.steps:
            operands = [registers[index] for index in arguments]
            registers.append(operations[name](*operands))
        return [registers[index] for index in self.outputs]

    @cached_property
    def _numeric_constants(self) -> list[np.float64]:
        return [np.float64(value) for value in self.constants]

    @cached_property
    def _numeric_steps(self) -> list[_NumericStep]:
        steps = []
        for name, arguments in self.steps:
            second = arguments[1] if len(arguments) > 1 else None
            third = arguments[2] if len(arguments) > 2 else None
            steps.append((NUMERIC[name], arguments[0], second, third))
        return steps

    def _numeric_registers(self, variables: np.ndarray) -> list[Any]:
        """Return all registers of a run in floats. This is `run`, unrolled since integration spends its time here."""
        registers = [*variables, *self._numeric_constants]
        push = registers.append
        for function, first, second, third in self._numeric_steps:
            if second is None:
                push(function(registers[first]))
            elif third is None:
                push(function(registers[first], registers[second]))
            else:
                push(function(registers[first], registers[second], registers[third]))
        return registers

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the outputs (N, outputs) at the points (N, variables)."""
        if len(points) == 1:  # scalars are several times quicker than arrays of one
            registers = self._numeric_registers(points[0])
            return np.array([[registers[index] for index in self.outputs]], dtype=float)

        most_rows = max(_FEWEST_ROWS, _MOST_VALUES // (len(self.steps) + 1))
        if len(points) > most_rows:
            starts = range(0, len(points), most_rows)
            return np.concatenate([self(points[start : start + most_rows]) for start in starts])

        registers = self._numeric_registers(points.T)
        values = np.empty((len(points), len(self.outputs)))
        for column, index in enumerate(self.outputs):
            values[:, column] = registers[index]
        return values

    def uses(self, names: frozenset[str]) -> bool:
        """Return whether any step is one of these operations."""
        return any(name in names for name, _ in self.steps)

    def depends_on(self, marked: Sequence[bool]) -> bool:
        """Return whether an output uses any of the variables that are marked."""
        return any(self.run(marked, _DEPENDENCE, lambda _: False))
