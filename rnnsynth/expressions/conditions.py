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
_DIGITS = 14  # to which a switch is rounded, which gives back the decimals that the user wrote


class Changes(NamedTuple):
    rises: np.ndarray  # the times at which the condition turns true
    falls: np.ndarray  # and false


def _forgiving_sum(a: Any, b: Any) -> Any:
    total = a + b
    return np.where(np.abs(total) <= SAME_TIME * np.abs(a), 0.0, total)


_FORGIVING: Operations = {
    **NUMERIC,
    "add": _forgiving_sum,
    "sub": lambda a, b: _forgiving_sum(a, -b),
    "floor": lambda x: np.floor(x + SAME_TIME * np.abs(x)),
}


def first_of_each_instant(times: np.ndarray) -> np.ndarray:
    """Return which of the sorted times are a new instant, and not the same as the one before."""
    return np.diff(times, prepend=-np.inf) > SAME_TIME * times


def _too_quick(end: float) -> InputError:
    return InputError(
        f"it changes too quickly to be followed up to t = {end:g}, or passes the limit of {MAX_EVENTS:,} events. "
        "Shorten the duration, or give the times with `at` and `every`."
    )


def _all_switches(condition: Program, end: float) -> np.ndarray:
    """Return the times of the condition's switches up to `end`, or raise InputError if some may have been missed.

    The search cannot see a switch and its return within one of its intervals. So the condition is also looked at on a
    finer, uneven grid, and is refused if that shows a switch which the search has missed.
    """
    probe_count = 2 * _INTERVALS
    jitter = np.random.default_rng(0).random(probe_count)
    probes = end * (np.arange(probe_count) + jitter) / probe_count
    shows_a_switch = switching_intervals(condition, probes)
    if shows_a_switch.sum() > 2 * MAX_EVENTS:  # each event has a rise and a fall
        raise _too_quick(end)

    switches = switch_times(condition, 0, end, intervals=_INTERVALS)
    holds_a_switch = np.diff(np.searchsorted(switches, probes, "right")) > 0
    if not holds_a_switch[shows_a_switch].all():
        raise _too_quick(end)
    return switches


def _instants(condition: Program, end: float) -> np.ndarray:
    """Return zero and the later instants at which the condition switches, each once and rounded."""
    switches = _all_switches(condition, end)
    is_after_zero = switches > SAME_TIME * _ROOM * end
    times = np.append(0.0, switches[is_after_zero])
    instants = times[first_of_each_instant(times)]
    return np.array([float(f"{instant:.{_DIGITS}g}") for instant in instants.tolist()])


def _holds_at(condition: Program, times: np.ndarray) -> np.ndarray:
    """Return whether the condition holds at each time. It does not where it is undefined."""
    with np.errstate(all="ignore"):
        (values,) = condition.run([times], _FORGIVING, np.float64)
    return np.nan_to_num(np.broadcast_to(values, times.shape)) != 0


def changes(condition: Program, duration: float) -> Changes:
    """Return the condition's changes from t = 0 to the duration.

    It is looked at before 0, and then in turn at each instant and between that and the next. A change on reaching an
    instant happens at that instant, and a change on leaving it happens just after.
    """
    end = duration * (1 + _ROOM)
    instants = _instants(condition, end)
    between = (instants + np.append(instants[1:], end)) / 2
    probes = np.append(-_ROOM * duration, np.column_stack([instants, between]))
    steps = np.diff(_holds_at(condition, probes).astype(int))

    just_after = instants * (1 + _JUST_AFTER) + _JUST_AFTER_ZERO
    step_times = np.column_stack([instants, just_after]).ravel()
    return Changes(rises=step_times[steps > 0], falls=step_times[steps < 0])
