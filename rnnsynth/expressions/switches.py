"""The times at which a program of t jumps or has a corner."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rnnsynth.expressions.program import NUMERIC, Program

# For each step that can switch, a number that tells which of its branches it is on.
_BRANCHES: dict[str, Callable[..., Any]] = {
    "heaviside": lambda x: x >= 0,
    "sign": lambda x: x > 0,
    "abs": lambda x: x > 0,
    "floor": np.floor,
    "min": np.less,
    "max": np.less,
    "where": lambda condition, *_: condition != 0,
}
# Times (N,) -> the variables (N, k) of a program that has more than t.
Variables = Callable[[np.ndarray], np.ndarray]
_GRID = 20_000  # intervals. Two switches of one step within one of them are missed; those of different steps are not
_HALVINGS = 64  # down to neighbouring floats
_PASSES = 3  # a switch may show only near another, as in a pulse that repeats through mod


def _branches(program: Program, times: np.ndarray, variables: Variables) -> np.ndarray:
    """(switching steps, times)."""
    seen = []

    def watched(name: str) -> Callable[..., Any]:
        def operation(*arguments: Any) -> Any:
            seen.append(np.broadcast_to(_BRANCHES[name](*arguments), times.shape))
            return NUMERIC[name](*arguments)

        return operation

    with np.errstate(all="ignore"):
        program.run(list(variables(times).T), {**NUMERIC, **{name: watched(name) for name in _BRANCHES}}, np.float64)
    return np.nan_to_num(np.array(seen, dtype=float))


def switch_times(program: Program, start: float, end: float, variables: Variables = lambda t: t[:, None]) -> np.ndarray:
    """The first float on the new branch, for each switch that bisection finds."""
    found = np.empty(0)
    for _ in range(_PASSES if program.uses(frozenset(_BRANCHES)) else 0):
        grid = np.union1d(np.linspace(start, end, _GRID + 1), [*found, *np.nextafter(found, -np.inf)])
        branches = _branches(program, grid, variables)
        step, place = np.nonzero(np.diff(branches, axis=1))
        low, high, before = grid[place], grid[place + 1], branches[step, place]
        for _ in range(_HALVINGS if len(step) else 0):
            middle = (low + high) / 2
            unchanged = _branches(program, middle, variables)[step, np.arange(len(step))] == before
            low, high = np.where(unchanged, middle, low), np.where(unchanged, high, middle)
        if len(found) == len(found := np.union1d(found, high)):
            break
    return found
