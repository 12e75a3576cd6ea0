"""Events at set times: when each is due, and in which order they are carried out.

An event is *triggered* at each of its times `at`, with their repeats, or whenever its condition `when` on t turns true.
It is *carried out* a time `after` later, and then gives new values to its targets. None of these times depends on a
state, so all occurrences of a run are known before it begins. `instants` lists them.

`schedules.py` reads events from a spec. The true orbit and the network each have their own code to carry them out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.errors import InputError, at_place
from rnnsynth.expressions.conditions import SAME_TIME, changes, first_of_each_instant
from rnnsynth.expressions.program import Program
from rnnsynth.limits import MAX_EVENTS
from rnnsynth.systems.signals import TIME, compiled, parsed

_REPEAT_SLACK = 1e-9  # a share of `every`, so that rounding cannot drop a repeat that falls on `until`


def placeholder(index: int) -> str:
    """Return the name that stands for `Event.variables[index]` in the texts of `Event.values`."""
    return f"v{index}_"


@dataclass(frozen=True)
class ChangedParameter:
    """A parameter that events set. If they set it from a state it differs from orbit to orbit, and so is a state."""

    name: str
    start: float  # its value before any event
    is_state: bool = False  # if not, it is an input


@dataclass(frozen=True)
class Event:
    """An entry of a spec's `events`, with its parameters and definitions written out.

    Network files store these fields, under these names.
    """

    place: str  # how messages name it
    targets: tuple[str, ...]  # the states and parameters that it sets
    values: tuple[str, ...]  # one for each target: an expression of t, and of a placeholder for each of the variables
    variables: tuple[str, ...]  # the states and inputs that the values use
    at: tuple[float, ...] = ()  # the times at which it is first triggered, unless it has a condition `when`
    every: float | None = None  # the period with which those times repeat
    until: float | None = None  # the time after which they repeat no more
    when: str | None = None  # a condition on t, which triggers it each time that it turns true
    after: str = "0"  # the wait from the trigger until it is carried out, as an expression of t
    priority: str = "0"  # an expression of t. Among the events of one instant, the highest goes first
    persistent: bool = True  # whether it still happens if its condition turns false during the wait
    from_trigger: bool = False  # whether its values use the variables as they were at the trigger
    alone: bool = False  # whether it must be carried out before it is triggered again, as a state holds its values

    def program(self, target: int) -> Program:
        """Return the program from (variables, t) to the new value of the target with that index."""
        placeholders = [placeholder(index) for index in range(len(self.variables))]
        return compiled((self.values[target],), (*placeholders, TIME))

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Event":
        """Return the event that a network file holds, in which its tuples have become lists."""
        fields = dict(record)
        for key in ("targets", "values", "variables"):
            fields[key] = tuple(map(str, record[key]))
        fields["at"] = tuple(map(float, record["at"]))
        return Event(**fields)

    def labelled(self, label: str) -> "Event":
        """Return the event as it applies once its system is the member `label` of a coupled one."""
        return replace(
            self,
            place=f"{label}, {self.place}",
            targets=tuple(f"{label}_{name}" for name in self.targets),
            variables=tuple(f"{label}_{name}" for name in self.variables),
        )


class Occurrence(NamedTuple):
    """One of the times that an event happens."""

    event: Event
    triggered: float  # the time of its trigger
    time: float  # at which it is carried out


def targets_of(events: Sequence[Event]) -> list[str]:
    """Return the states and parameters that the events set, each once and in order."""
    targets: list[str] = []
    for event in events:
        targets += event.targets
    return list(dict.fromkeys(targets))


@lru_cache(maxsize=16)
def instants(events: Sequence[Event], duration: float) -> list[list[Occurrence]]:
    """Return, for each instant up to the duration at which events happen, the occurrences in the order to carry out.

    Times that differ only by rounding are one instant, which has the earliest of them. Within it, occurrences go by
    falling priority, then as their events are listed, and then by the time of their trigger.

    The result is cached, so `events` must be a tuple, and the lists must not be changed.
    """
    table = _table_of_occurrences(events, duration)
    table = table[np.argsort(table[:, 0], kind="stable")]
    first_rows = np.flatnonzero(first_of_each_instant(table[:, 0]))
    rows_by_instant = np.split(table, first_rows)[1:]  # nothing comes before the first instant
    return [_ordered_occurrences(rows, events) for rows in rows_by_instant]


def _table_of_occurrences(events: Sequence[Event], duration: float) -> np.ndarray:
    """Return a row (time, -priority, the event's index, time of the trigger) for each occurrence of the run."""
    blocks = [np.empty((0, 4))]
    count = 0
    for index, event in enumerate(events):
        triggers, times = _triggers_and_times(event, duration)
        priorities = _priorities(event, times)
        blocks.append(np.column_stack([times, -priorities, np.full(len(times), index), triggers]))
        count += len(times)
        _check_count(count, event.place, duration)
    return np.concatenate(blocks)


def _ordered_occurrences(rows: np.ndarray, events: Sequence[Event]) -> list[Occurrence]:
    """Return the occurrences in one instant's rows of that table. The columns after the time give their order."""
    time = float(rows[0, 0])
    occurrences = []
    for _, index, triggered in sorted(rows[:, 1:].tolist()):
        occurrences.append(Occurrence(event=events[int(index)], triggered=triggered, time=time))
    return occurrences


def _triggers_and_times(event: Event, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """Return when each occurrence of the event within the duration is triggered, and when it is carried out."""
    if event.when:
        with at_place(f"{event.place}.when"):
            condition = changes(parsed(event.when).program, duration)
        triggers = condition.rises
        falls = condition.falls  # the times at which the condition turns false again
    else:
        triggers = np.sort(_times_with_repeats(event, duration))
        falls = np.empty(0)

    times = triggers + _waits(event, triggers)
    if event.alone and (times[:-1] >= triggers[1:]).any():
        raise InputError(
            f"{event.place}: it is triggered again while it still waits with values that it took from the states. "
            "Shorten its delay, or let it take its values when it is carried out."
        )

    happens = times <= duration * (1 + SAME_TIME)
    if not event.persistent:
        next_falls = np.append(falls, np.inf)[np.searchsorted(falls, triggers, "right")]
        is_cancelled = next_falls <= times
        happens &= ~is_cancelled
    return triggers[happens], times[happens]


def _times_with_repeats(event: Event, duration: float) -> np.ndarray:
    """Return each time of `at`, with its repeats at + k · every up to `until` or the duration. They are unsorted."""
    first_times = np.array(event.at)
    if event.every is None:
        return first_times

    end = duration if event.until is None else min(event.until, duration)
    whole_periods = np.floor((end - first_times) / event.every + _REPEAT_SLACK)
    counts = (whole_periods + 1).clip(0)
    _check_count(counts.sum(), event.place, duration)

    series = [first + event.every * np.arange(count) for first, count in zip(event.at, counts)]
    return np.concatenate(series)


def _waits(event: Event, triggers: np.ndarray) -> np.ndarray:
    """Return the event's `after` at each of its triggers."""
    waits = _evaluated(event.after, triggers)
    is_valid = np.isfinite(waits) & (waits >= 0)
    _check_values(f"{event.place}.after", waits, triggers, is_valid, wanted="a time of 0 or more")
    return waits


def _priorities(event: Event, times: np.ndarray) -> np.ndarray:
    """Return the event's `priority` at each of the times at which it is carried out."""
    priorities = _evaluated(event.priority, times)
    _check_values(f"{event.place}.priority", priorities, times, np.isfinite(priorities), wanted="a finite number")
    return priorities


def _evaluated(text: str, times: np.ndarray) -> np.ndarray:
    """Return an expression of t at those times."""
    if text == "0":  # the default, for which the parser need not be loaded
        return np.zeros(len(times))
    with np.errstate(all="ignore"):
        return parsed(text)(times)


def _check_values(place: str, values: np.ndarray, times: np.ndarray, is_valid: np.ndarray, wanted: str) -> None:
    if not is_valid.all():
        row = np.flatnonzero(~is_valid)[0]
        raise InputError(f"{place}: it is {values[row]:g} at t = {times[row]:g}. Make it {wanted}.")


def _check_count(count: float, place: str, duration: float) -> None:
    if count > MAX_EVENTS:
        raise InputError(
            f"{place}: the run up to t = {duration:g} has more than the limit of {MAX_EVENTS:,} events. Shorten the "
            "duration, space the events out, or write them as a steady rate."
        )
