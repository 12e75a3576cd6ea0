"""The times at which a program of t jumps or has a corner.

That can only happen where one of its steps, such as `abs` or `floor`, goes from one branch to another. The search notes
every such step's branch on a grid of times, and bisects each interval whose ends differ in any of them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rnnsynth.expressions.program import NUMERIC, Program

# For each step that can switch: from its arguments to a number that tells which of its branches it is on.
_BRANCH_OF: dict[str, Callable[..., Any]] = {
    "heaviside": lambda x: x >= 0,
    "sign": lambda x: x > 0,
    "abs": lambda x: x > 0,
    "floor": np.floor,
    "min": np.less,
    "max": np.less,
    "where": lambda condition, *_: np.sign(condition),
}
_SWITCHING_STEPS = frozenset(_BRANCH_OF)

# Times (N,) -> the variables (N, k) of a program that has more than t.
Variables = Callable[[np.ndarray], np.ndarray]

_GRID = 20_000  # intervals. A step that switches and switches back within one of them is missed
_HALVINGS = 64  # down to neighbouring floats
_SWITCHES_PER_INTERVAL = 3  # on average, beyond which the later ones are left out


def _time_alone(times: np.ndarray) -> np.ndarray:
    return times[:, None]


def _branches(program: Program, times: np.ndarray, variables: Variables) -> np.ndarray:
    """Return the branch (times, switching steps) that each step is on at each time."""
    branches = []

    def noting_branch(name: str, *arguments: Any) -> Any:
        branches.append(np.broadcast_to(_BRANCH_OF[name](*arguments), times.shape))
        return NUMERIC[name](*arguments)

    operations = dict(NUMERIC) | {name: partial(noting_branch, name) for name in _BRANCH_OF}
    with np.errstate(all="ignore"):
        program.run(list(variables(times).T), operations, np.float64)
    return np.nan_to_num(np.array(branches, dtype=float)).T


def _interleaved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return a row of each array, in turn."""
    return np.stack([first, second], axis=1).reshape(-1, *first.shape[1:])


def switch_times(
    program: Program, start: float, end: float, variables: Variables = _time_alone, intervals: int = _GRID
) -> np.ndarray:
    """Return the sorted times of the switches from `start` to `end`. Each is the first float on the new branch."""
    if not program.uses(_SWITCHING_STEPS):
        return np.empty(0)

    times = np.linspace(start, end, intervals + 1)
    branches = _branches(program, times, variables)
    low = times[:-1]
    high = times[1:]
    at_low = branches[:-1]
    at_high = branches[1:]

    for _ in range(_HALVINGS):
        holds_a_switch = (at_low != at_high).any(axis=1)
        kept = np.flatnonzero(holds_a_switch)[: _SWITCHES_PER_INTERVAL * intervals]
        if len(kept) == 0:
            break

        # Both halves go on, since each may hold a switch.
        middle = (low[kept] + high[kept]) / 2
        at_middle = _branches(program, middle, variables)
        low = _interleaved(low[kept], middle)
        high = _interleaved(middle, high[kept])
        at_low = _interleaved(at_low[kept], at_middle)
        at_high = _interleaved(at_middle, at_high[kept])

    holds_a_switch = (at_low != at_high).any(axis=1)
    return np.unique(high[holds_a_switch])


def switching_intervals(program: Program, times: np.ndarray) -> np.ndarray:
    """Return for each interval between the times whether a program of t is on other branches at its two ends."""
    if not program.uses(_SWITCHING_STEPS):
        return np.zeros(len(times) - 1, dtype=bool)
    branches = _branches(program, times, _time_alone)
    return (np.diff(branches, axis=0) != 0).any(axis=1)
