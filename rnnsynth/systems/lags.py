"""A delayed variable, as the solvers and the network file know it. `delays.py` reads it from a spec."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Lag:
    """A variable as it was some time ago: variable(t - lag)."""

    variable: str  # a state of the user's, or an input
    lag: float
    history: str | None  # its value before t = 0, as an expression of t. None stands for its value at the start

    def name(self, signal: str | None = None) -> str:
        """Return a name such as "delay(x, 1.5)". A `signal` such as "log(x)" stands in it in place of the variable."""
        return f"delay({signal or self.variable}, {self.lag:.12g})"


def longest_lags(lags: Iterable[Lag]) -> dict[str, float]:
    """Return how far back the past of each delayed variable is needed."""
    longest: dict[str, float] = {}
    for delay in lags:
        longest[delay.variable] = max(delay.lag, longest.get(delay.variable, 0.0))
    return longest
