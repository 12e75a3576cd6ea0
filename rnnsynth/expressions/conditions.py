"""The times at which a condition on t turns true, and turns false again.

A condition such as mod(t, 0.1) == 0 holds at no float at all. So its switches are found by bisection, and at each of
them it is evaluated with an arithmetic in which a difference within rounding of zero is zero.
"""

from typing import Any, NamedTuple

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.expressions.program import NUMERIC, Operations, Program
from rnnsynth.expressions.switches import switch_times, switching_intervals
from rnnsynth.limits import MAX_EVENTS

SAME_TIME = 1e-12  # times that differ by less than this share of their size are one instant
_JUST_AFTER = 4 * SAME_TIME  # where t > 5 turns true, as a share of 5, so that a row at 5 still comes before it
_JUST_AFTER_ZERO = 1e-30  # the same for t > 0
_INTERVALS = 2**18  # of the search, which is over two for each event that a run may have
_ROOM = 1e-9  # of the duration: how far the search goes beyond its ends


class Changes(NamedTuple):
    rises: np.ndarray
    falls: np.ndarray


def _sum(a: Any, b: Any) -> Any:
    return np.where(np.abs(a + b) <= SAME_TIME * np.abs(a), 0.0, a + b)


_FORGIVING: Operations = {
    **NUMERIC,
    "add": _sum,
    "sub": lambda a, b: _sum(a, -b),
    "floor": lambda x: np.floor(x + SAME_TIME * np.abs(x)),
}


def first_of_each_instant(times: np.ndarray) -> np.ndarray:
    """(K,) bool, for sorted times."""
    return np.diff(times, prepend=-np.inf) > SAME_TIME * times


def _all_switches(condition: Program, end: float) -> np.ndarray:
    """The search cannot see a switch and its return within one of its intervals. So the condition is also looked at on
    a finer, uneven grid, and is refused if that shows a switch which the search has missed."""
    shares = np.arange(2 * _INTERVALS) + np.random.default_rng(0).random(2 * _INTERVALS)
    probes = end * shares / len(shares)
    switching = switching_intervals(condition, probes)
    if switching.sum() <= 2 * MAX_EVENTS:
        switches = switch_times(condition, 0, end, intervals=_INTERVALS)
        holds_a_switch = np.diff(np.searchsorted(switches, probes, "right")) > 0
        if holds_a_switch[switching].all():
            return switches
    raise InputError(
        f"it changes too quickly to be followed up to t = {end:g}, or passes the limit of {MAX_EVENTS:,} events. "
        "Shorten the duration, or give the times with `at` and `every`."
    )


def _instants(condition: Program, end: float) -> np.ndarray:
    """Zero and the switches. They are rounded to 14 digits, which gives back the decimals that the user wrote."""
    found = _all_switches(condition, end)
    found = np.append(0.0, found[found > SAME_TIME * _ROOM * end])
    return np.array([float(f"{time:.14g}") for time in found[first_of_each_instant(found)].tolist()])


def changes(condition: Program, duration: float) -> Changes:
    """From t = 0 to the duration. The condition is looked at before 0, at each instant, and between each two."""
    instants = _instants(condition, end := duration * (1 + _ROOM))
    between = (instants + np.append(instants[1:], end)) / 2
    probes = np.append(-_ROOM * duration, np.column_stack([instants, between]))
    with np.errstate(all="ignore"):
        (values,) = condition.run([probes], _FORGIVING, np.float64)
    turns = np.diff((np.nan_to_num(values + 0 * probes) != 0).astype(int))
    times = np.column_stack([instants, instants * (1 + _JUST_AFTER) + _JUST_AFTER_ZERO]).ravel()
    return Changes(times[turns > 0], times[turns < 0])
