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
    "where": lambda condition, *_: np.sign(condition),
}
# Times (N,) -> the variables (N, k) of a program that has more than t.
Variables = Callable[[np.ndarray], np.ndarray]
_GRID = 20_000  # intervals. A step that switches and switches back within one of them is missed
_HALVINGS = 64  # down to neighbouring floats
_PER_INTERVAL = 3  # switches, on average, beyond which the later ones are left out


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


def switch_times(
    program: Program, start: float, end: float, variables: Variables = lambda t: t[:, None], intervals: int = _GRID
) -> np.ndarray:
    """The first float on the new branch, for each switch. Every interval whose ends differ in a branch is halved."""
    if not program.uses(frozenset(_BRANCHES)):
        return np.empty(0)
    times = np.linspace(start, end, intervals + 1)
    branches = _branches(program, times, variables).T
    low, high, before, after = times[:-1], times[1:], branches[:-1], branches[1:]
    for _ in range(_HALVINGS):
        if not len(kept := np.flatnonzero((before != after).any(axis=1))[: _PER_INTERVAL * intervals]):
            break
        middle = (low[kept] + high[kept]) / 2
        between = _branches(program, middle, variables).T
        low, high = _in_turn(low[kept], middle), _in_turn(middle, high[kept])
        before, after = _in_turn(before[kept], between), _in_turn(between, after[kept])
    return np.unique(high[(before != after).any(axis=1)])


def switching_intervals(program: Program, times: np.ndarray) -> np.ndarray:
    """(len(times) - 1,) bool: whether a program of t is on another branch at the end of each interval."""
    if not program.uses(frozenset(_BRANCHES)):
        return np.zeros(len(times) - 1, dtype=bool)
    branches = _branches(program, times, lambda t: t[:, None])
    return (np.diff(branches, axis=1) != 0).any(axis=0)


def _in_turn(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A row of each, in turn."""
    return np.stack([first, second], axis=1).reshape(-1, *first.shape[1:])
