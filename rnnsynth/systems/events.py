"""Events at set times: when each is due, and in which order."""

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

_LAST_REPEAT = 1e-9  # of `every`, so that rounding cannot drop a repeat that falls on `until`


def placeholder(index: int) -> str:
    return f"v{index}_"


@dataclass(frozen=True)
class ChangedParameter:
    """A parameter that events set. If they set it from a state it differs from orbit to orbit, and so is a state."""

    name: str
    start: float
    is_state: bool = False


@dataclass(frozen=True)
class Event:
    """An entry of a spec's `events`, with its parameters and definitions written out."""

    place: str  # how messages name it
    targets: tuple[str, ...]
    values: tuple[str, ...]  # expressions of t, and of a placeholder for each of the variables
    variables: tuple[str, ...]  # the states and inputs that the values use
    at: tuple[float, ...] = ()
    every: float | None = None
    until: float | None = None
    when: str | None = None
    after: str = "0"
    priority: str = "0"
    persistent: bool = True
    from_trigger: bool = False
    alone: bool = False  # whether it must be carried out before it is triggered again, as a state holds its values

    def program(self, target: int) -> Program:
        """(variables, t) -> the new value of that target."""
        return compiled((self.values[target],), (*map(placeholder, range(len(self.variables))), TIME))

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Event":
        texts: dict[str, Any] = {key: tuple(map(str, record[key])) for key in ("targets", "values", "variables")}
        return Event(**{**record, **texts, "at": tuple(map(float, record["at"]))})

    def labelled(self, label: str) -> "Event":
        targets, variables = (tuple(f"{label}_{name}" for name in names) for names in (self.targets, self.variables))
        return replace(self, place=f"{label}, {self.place}", targets=targets, variables=variables)


def targets_of(events: Sequence[Event]) -> list[str]:
    """The states and parameters that they set, each once and in order."""
    return list(dict.fromkeys(name for event in events for name in event.targets))


class Occurrence(NamedTuple):
    event: Event
    triggered: float
    time: float  # at which it is carried out


def _check_count(count: float, place: str, duration: float) -> None:
    if count > MAX_EVENTS:
        raise InputError(
            f"{place}: the run up to t = {duration:g} has more than the limit of {MAX_EVENTS:,} events. Shorten the "
            "duration, space the events out, or write them as a steady rate."
        )


def _repeats(event: Event, duration: float) -> np.ndarray:
    if event.every is None:
        return np.array(event.at)
    last = duration if event.until is None else min(event.until, duration)
    counts = (np.floor((last - np.array(event.at)) / event.every + _LAST_REPEAT) + 1).clip(0)
    _check_count(counts.sum(), event.place, duration)
    return np.concatenate([first + event.every * np.arange(count) for first, count in zip(event.at, counts)])


def _at_times(event: Event, key: str, times: np.ndarray) -> np.ndarray:
    """The values of its key `after` or `priority`."""
    with np.errstate(all="ignore"):
        values = np.zeros(len(times)) if getattr(event, key) == "0" else parsed(getattr(event, key))(times)
    for row in np.flatnonzero(~np.isfinite(values) | ((values < 0) & (key == "after")))[:1]:
        wanted = "a time of 0 or more" if key == "after" else "a finite number"
        raise InputError(f"{event.place}.{key}: it is {values[row]:g} at t = {times[row]:g}. Make it {wanted}.")
    return values


def _due(event: Event, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """The times at which it is triggered, and those at which it is then carried out."""
    if event.when:
        with at_place(f"{event.place}.when"):
            triggered, falls = changes(parsed(event.when).program, duration)
    else:
        triggered, falls = np.sort(_repeats(event, duration)), np.empty(0)
    times = triggered + _at_times(event, "after", triggered)
    if event.alone and (times[:-1] >= triggered[1:]).any():
        raise InputError(
            f"{event.place}: it is triggered again while it still waits with values that it took from the states. "
            "Shorten its delay, or let it take its values when it is carried out."
        )
    cancelled = np.append(falls, np.inf)[np.searchsorted(falls, triggered, "right")] <= times
    kept = (times <= duration * (1 + SAME_TIME)) & (event.persistent | ~cancelled)
    return triggered[kept], times[kept]


@lru_cache(maxsize=16)
def instants(events: Sequence[Event], duration: float) -> list[list[Occurrence]]:
    """For each instant up to the duration, what happens then: by falling priority,
    and then as the events are listed."""
    rows = [np.empty((0, 4))]
    for number, event in enumerate(events):
        triggered, times = _due(event, duration)
        rows.append(np.column_stack([times, -_at_times(event, "priority", times), 0 * times + number, triggered]))
        _check_count(sum(map(len, rows)), event.place, duration)
    table = np.concatenate(rows)
    table = table[np.argsort(table[:, 0], kind="stable")]
    groups = np.split(table, np.flatnonzero(first_of_each_instant(table[:, 0])))[1:]
    return [
        [
            Occurrence(events[int(number)], triggered, float(group[0, 0]))
            for _, number, triggered in sorted(group[:, 1:].tolist())
        ]
        for group in groups
    ]
