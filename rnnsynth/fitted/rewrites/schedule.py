"""A system's events, as its network carries them out.

A parameter that events set is an input, which is constant between them. A state that they set jumps, and the hidden
units jump with it by B Δq, which is exact.
"""

import bisect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.expressions.program import NUMERIC, Operations
from rnnsynth.fitted.rewrites.angle import Angle
from rnnsynth.fitted.rewrites.base import Coordinate, Rewrite
from rnnsynth.systems.events import ChangedParameter, Event, Occurrence, instants, targets_of
from rnnsynth.systems.signals import Drive, Jumps, Sampled, Signal, constant

_LARGEST_KICK = 2.5  # radians. With the turn between two rows that is below π, so the turns can still be counted
_SAME_VALUE = 1e-9  # relative: what an event gives when an angle has wound once more

Placed = Mapping[str, tuple[Coordinate, slice]]  # each state's coordinate, with its columns among the outputs


@dataclass(frozen=True)
class Schedule(Rewrite):
    events: tuple[Event, ...]
    duration: float  # up to which they are carried out

    def describe(self) -> str:
        targets = targets_of(self.events)
        return f"events set {', '.join(targets[:6])}{', ...' * (len(targets) > 6)} in the network as in the system"

    @property
    def obstacle(self) -> str:
        return "the system has events"

    def drive(self, names: Sequence[str], signals: Mapping[str, Signal], placed: Placed) -> Drive:
        """The named inputs and the states' jumps, once the events have been carried out on those signals.

        An input that the events set starts from its signal's value at t = 0.
        """
        if not self.events:
            return Drive(names, signals)
        inputs = _Inputs(signals)
        for name in targets_of(self.events) - placed.keys():
            inputs.start(name)
        times, steps = [], []
        for instant in instants(self.events, float(self.duration)):
            carried_out = [inputs.carry_out(occurrence) for occurrence in instant]
            setting_states = [step for step in carried_out if any(name in placed for name in step.event.targets)]
            if setting_states:
                times.append(instant[0].time)
                steps.append(setting_states)
        return Drive(names, {**signals, **inputs.held}, Jumps(np.array(times), _StateChanges(placed, steps)))

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Schedule":
        return Schedule(tuple(map(Event.from_record, record["events"])), float(record["duration"]))

    def labelled(self, label: str) -> "Schedule":
        return replace(self, events=tuple(event.labelled(label) for event in self.events))


@dataclass(frozen=True)
class SetParameter(ChangedParameter, Rewrite):
    def describe(self) -> str:
        role = "a state with the rate 0" if self.is_state else "an input of the network"
        return f"{self.name}, which events set, is {role}, and starts at {self.start:g}"

    @property
    def added_starts(self) -> tuple[float, ...]:
        return (self.start,) if self.is_state else ()

    def missing_signals(self, given: Collection[str]) -> dict[str, Signal]:
        return {} if self.is_state or self.name in given else {self.name: constant(self.start)}

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "SetParameter":
        return SetParameter(str(record["name"]), float(record["start"]), bool(record["is_state"]))

    def labelled(self, label: str) -> "SetParameter":
        return replace(self, name=f"{label}_{self.name}")


class _Step(NamedTuple):
    """An occurrence that sets states, with what its values use besides the states."""

    event: Event
    known: dict[str, float]
    time: float


class _Inputs:
    """The inputs' values, as the events are gone through in order."""

    def __init__(self, signals: Mapping[str, Signal]) -> None:
        self.signals = signals
        self.changes: dict[str, tuple[list[float], list[float]]] = {}  # of each one that is set: times and values

    def before(self, name: str, occurrence: Occurrence) -> float:
        """Just before the occurrence; or before anything happened at its trigger, if it takes its values from there."""
        time = occurrence.triggered if occurrence.event.from_trigger else occurrence.time
        if name not in self.changes:
            return float(self.signals[name](np.array([time * (1 - SAME_TIME / 1000)]))[0])
        times, values = self.changes[name]
        if not occurrence.event.from_trigger:
            return values[-1]
        return values[max(bisect.bisect_left(times, time * (1 - SAME_TIME)) - 1, 0)]

    def start(self, name: str) -> None:
        self.changes[name] = [0.0], [float(self.signals[name](np.zeros(1))[0])]

    def carry_out(self, occurrence: Occurrence) -> _Step:
        event = occurrence.event
        known = {name: self.before(name, occurrence) for name in event.variables if name in self.signals}
        step = _Step(event, known, occurrence.triggered if event.from_trigger else occurrence.time)
        point = [*(known.get(name, np.nan) for name in event.variables), step.time]
        for index, name in ((index, name) for index, name in enumerate(event.targets) if name in self.changes):
            with np.errstate(all="ignore"):
                value = event.program(index)(np.array([point])).item()
            if not np.isfinite(value):
                raise InputError(
                    f"{event.place}: it sets {name} to {value} at t = {occurrence.time:g}. Check its value."
                )
            self.changes[name][0].append(occurrence.time)
            self.changes[name][1].append(value)
        return step

    @property
    def held(self) -> dict[str, Signal]:
        return {
            name: Sampled(np.array(times), np.array(values), held=True)
            for name, (times, values) in self.changes.items()
        }


@dataclass(frozen=True)
class _StateChanges:
    """`Jumps.apply`: from the outputs to the user's states, through the events' expressions, and back."""

    placed: Placed
    steps: list[list[_Step]]  # for each instant

    def _after(self, index: int, before: dict[str, Any], operations: Operations, number: Any) -> dict[str, Any]:
        """The states that are set."""
        changed: dict[str, Any] = {}
        for event, known, time in self.steps[index]:
            states = before if event.from_trigger else before | changed
            point = [
                *(states[name] if name in states else number(known[name]) for name in event.variables),
                number(time),
            ]
            for target, name in enumerate(event.targets):
                if name in self.placed:
                    (changed[name],) = event.program(target).run(point, operations, number)
        return changed

    def _check_angles(self, index: int, before: dict[str, np.ndarray], changed: dict[str, np.ndarray]) -> None:
        """A point on a circle does not know how often it has wound."""
        for angle in (name for name in before if isinstance(self.placed[name][0], Angle)):
            wound = self._after(index, before | {angle: before[angle] + 2 * np.pi}, NUMERIC, np.float64)
            gaps = (
                np.abs(wound[name] - 2 * np.pi * (name == angle) - value) / (1 + np.abs(value))
                for name, value in changed.items()
            )
            kick = np.abs(changed.get(angle, before[angle]) - before[angle])
            if any(np.any(gap > _SAME_VALUE) for gap in gaps) or np.any(kick > _LARGEST_KICK):
                raise InputError(
                    f"{self.steps[index][0].event.place}: {quote(angle)} is an angle, so an event may only turn it by "
                    f"up to {_LARGEST_KICK:g} radians, and only use functions of it with the period 2π. "
                    "Leave it out of `angles`."
                )

    def __call__(self, index: int, outputs: Any, library: Any = np, operations: Operations = NUMERIC) -> Any:
        """`outputs` (..., n) are NumPy's or torch's."""
        used = {name for step in self.steps[index] for name in step.event.variables + step.event.targets}
        placed = {name: self.placed[name] for name in used if name in self.placed}
        before = {name: each.restore(outputs[..., columns], library) for name, (each, columns) in placed.items()}
        after = 1 * outputs
        with np.errstate(all="ignore"):
            changed = self._after(index, before, operations, lambda value: library.asarray(value, dtype=outputs.dtype))
            if library is np:
                self._check_angles(index, before, changed)
            for name, value in changed.items():
                after[..., placed[name][1]] = library.stack(placed[name][0].forward(value, library), -1)
        return after
