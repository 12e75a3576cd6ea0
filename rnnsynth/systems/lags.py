"""A delayed variable, as the solvers and the network file know it. `delays.py` reads it from a spec."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Lag:
    """A variable as it was some time ago."""

    variable: str  # a state of the user's, or an input
    lag: float
    history: str | None  # its value before t = 0, as an expression of t. None stands for its value at the start

    def name(self, signal: str | None = None) -> str:
        return f"delay({signal or self.variable}, {self.lag:.12g})"


def longest_lags(lags: Iterable[Lag]) -> dict[str, float]:
    """How far back the past of each delayed variable is needed."""
    longest: dict[str, float] = {}
    for each in lags:
        longest[each.variable] = max(each.lag, longest.get(each.variable, 0.0))
    return longest
