"""XPPAUT's tables, each as the expression of a piecewise linear function."""

import math
from dataclasses import dataclass
from pathlib import Path

from rnnsynth.errors import InputError, quote
from rnnsynth.files import read_text
from rnnsynth.limits import MAX_SPEC_BYTES

MAX_POINTS = 1001  # each is a term of the expression


@dataclass(frozen=True)
class OdeTable:
    """A function's values at evenly spaced points from `low` to `high`. Each field holds expressions, as text."""

    low: str
    high: str
    values: list[str]

    def interpolation(self, argument: str) -> str:
        """Return the expression that runs straight between the values, and straight on beyond the ends.

        With the values y_0 to y_N, and the position p = N (x - low) / (high - low), it is a line plus a kink at each
        inner point:

            y_0 + (y_1 - y_0) p + Σ_(i=1..N-1) (y_(i+1) - 2 y_i + y_(i-1)) relu(p - i)
        """
        y = self.values
        N = len(y) - 1
        position = f"({argument} - ({self.low})) * {N} / (({self.high}) - ({self.low}))"
        terms = [f"({y[0]}) + (({y[1]}) - ({y[0]})) * {position}"]
        for i in range(1, N):
            change_of_slope = f"(({y[i + 1]}) - 2 * ({y[i]}) + ({y[i - 1]}))"
            terms.append(f"{change_of_slope} * relu({position} - {i})")
        return " + ".join(terms)


def table_from_function(function: str, count: int, low: str, high: str) -> OdeTable:
    """Return the table of the function with that name, at `count` points."""
    values = [f"{function}({low} + {i} * ({high} - ({low})) / {count - 1})" for i in range(count)]
    return OdeTable(low=low, high=high, values=values)


def table_from_file(name: str, folder: Path) -> OdeTable:
    """Return the table in a file that lists the number of values, the lowest and highest argument, and the values."""
    path = folder / name
    if not path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"the table {quote(name)} lies outside the model's folder. Move it beside the model.")

    words = read_text(path, MAX_SPEC_BYTES).split()
    unreadable = InputError(
        f"{path}: a table holds a count from 2 to {MAX_POINTS}, its two ends, and that many numbers."
    )
    try:
        count = int(words[0])
        numbers = [float(word) for word in words[1 : count + 3]]
    except (IndexError, ValueError):
        raise unreadable from None
    is_whole = len(numbers) == count + 2 and all(map(math.isfinite, numbers))
    if not is_whole or not 2 <= count <= MAX_POINTS:
        raise unreadable

    low, high, *values = map(repr, numbers)
    return OdeTable(low=low, high=high, values=values)
