"""A system's events, as its network carries them out.

A parameter that events set is an input, which is constant between them. Its values do not depend on the states, so its
whole signal is worked out before the run.

A state that they set jumps during the run. The outputs are mapped to the user's states, the events' expressions give
the new ones, and those are mapped back. The hidden units jump with them by B Δq, which is exact.
"""

import bisect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.expressions.program import NUMERIC, Operations
from rnnsynth.fitted.rewrites.angle import Angle
from rnnsynth.fitted.rewrites.base import Coordinate, Rewrite
from rnnsynth.systems.events import ChangedParameter, Event, Occurrence, instants, targets_of
from rnnsynth.systems.signals import Drive, Jumps, Sampled, Signal, constant, value_at

_LARGEST_KICK = 2.5  # radians. With the turn between two rows that is below π, so the turns can still be counted
_SAME_VALUE = 1e-9  # relative: what an event gives when an angle has wound once more
_JUST_BEFORE = 1 - SAME_TIME / 1000  # times an event's time: where an input that steps there still has its old value
_TARGETS_SHOWN = 6  # in the description

Placed = Mapping[str, tuple[Coordinate, slice]]  # each state's coordinate, with its columns among the outputs


@dataclass(frozen=True)
class Schedule(Rewrite):
    """The events of a system."""

    events: tuple[Event, ...]
    duration: float  # up to which they are carried out

    def describe(self) -> str:
        targets = targets_of(self.events)
        if len(targets) > _TARGETS_SHOWN:
            targets = [*targets[:_TARGETS_SHOWN], "..."]
        return f"events set {', '.join(targets)} in the network as in the system"

    @property
    def obstacle(self) -> str:
        return "the system has events"

    def labelled(self, label: str) -> "Schedule":
        return replace(self, events=tuple(event.labelled(label) for event in self.events))

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Schedule":
        events = tuple(Event.from_record(event) for event in record["events"])
        return Schedule(events=events, duration=float(record["duration"]))

    def drive(self, names: Sequence[str], signals: Mapping[str, Signal], placed: Placed) -> Drive:
        """Return the inputs with those names and the states' jumps, once the events have acted on those signals.

        An input that the events set starts from its signal's value at t = 0.
        """
        if not self.events:
            return Drive(names, signals)

        set_inputs = [name for name in targets_of(self.events) if name not in placed]
        inputs = _InputTimeline(signals, set_inputs)
        jump_times = []
        settings_by_jump = []
        for instant in instants(self.events, float(self.duration)):
            settings = []
            for occurrence in instant:
                setting = inputs.carry_out(occurrence)
                if any(name in placed for name in occurrence.event.targets):
                    settings.append(setting)
            if settings:
                jump_times.append(instant[0].time)
                settings_by_jump.append(settings)

        jumps = Jumps(times=np.array(jump_times), apply=_StateChanges(placed=placed, settings=settings_by_jump))
        return Drive(names, {**signals, **inputs.set_signals()}, jumps)


@dataclass(frozen=True)
class SetParameter(ChangedParameter, Rewrite):
    """A parameter that events set, as an input or as a state."""

    def describe(self) -> str:
        role = "a state with the rate 0" if self.is_state else "an input of the network"
        return f"{self.name}, which events set, is {role}, and starts at {self.start:g}"

    @property
    def added_starts(self) -> tuple[float, ...]:
        return (self.start,) if self.is_state else ()

    def missing_signals(self, given: Collection[str]) -> dict[str, Signal]:
        if self.is_state or self.name in given:
            return {}
        return {self.name: constant(self.start)}

    def labelled(self, label: str) -> "SetParameter":
        return replace(self, name=f"{label}_{self.name}")

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "SetParameter":
        return SetParameter(name=str(record["name"]), start=float(record["start"]), is_state=bool(record["is_state"]))


@dataclass(frozen=True)
class _EventArguments:
    """One occurrence of an event, with all that its values use besides the states."""

    event: Event
    inputs: dict[str, float]
    time: float  # the value of t: that of the trigger if it takes its values from there


class _InputTimeline:
    """The inputs' values, as the occurrences are gone through in order."""

    def __init__(self, signals: Mapping[str, Signal], set_inputs: Sequence[str]) -> None:
        self.signals = signals
        # For each input that events set: when it has got a value so far, and those values.
        self.times = {name: [0.0] for name in set_inputs}
        self.values = {name: [value_at(signals[name], 0.0)] for name in set_inputs}

    def carry_out(self, occurrence: Occurrence) -> _EventArguments:
        """Set the inputs that the occurrence sets. Return the arguments with which it sets any states."""
        event = occurrence.event
        time = occurrence.triggered if event.from_trigger else occurrence.time
        inputs = {}
        for name in event.variables:
            if name in self.signals:
                inputs[name] = self._value_before(name, time, event.from_trigger)

        # The states are unknown here, but no input's new value uses one.
        variables = [inputs.get(name, np.nan) for name in event.variables]
        for target, name in enumerate(event.targets):
            if name in self.values:
                with np.errstate(all="ignore"):
                    value = event.program(target)(np.array([[*variables, time]])).item()
                self._set(name, value, occurrence)
        return _EventArguments(event=event, inputs=inputs, time=time)

    def set_signals(self) -> dict[str, Signal]:
        """Return the signal of each input that events set."""
        signals: dict[str, Signal] = {}
        for name, values in self.values.items():
            signals[name] = Sampled(times=np.array(self.times[name]), values=np.array(values), held=True)
        return signals

    def _value_before(self, name: str, time: float, from_trigger: bool) -> float:
        """Return the input's value just before an occurrence, or if `from_trigger`, before all events at that time."""
        if name not in self.values:
            return value_at(self.signals[name], time * _JUST_BEFORE)
        if not from_trigger:
            return self.values[name][-1]
        first_since = bisect.bisect_left(self.times[name], time * (1 - SAME_TIME))
        return self.values[name][max(first_since - 1, 0)]

    def _set(self, name: str, value: float, occurrence: Occurrence) -> None:
        if not np.isfinite(value):
            raise InputError(
                f"{occurrence.event.place}: it sets {name} to {value} at t = {occurrence.time:g}. Check its value."
            )
        self.times[name].append(occurrence.time)
        self.values[name].append(value)


@dataclass(frozen=True)
class _StateChanges:
    """The `Jumps.apply` of a network: from the outputs to the user's states, through the events, and back."""

    placed: Placed
    settings: list[list[_EventArguments]]  # for each jump, the occurrences that set states, in order

    def __call__(self, index: int, outputs: Any, library: Any = np, operations: Operations = NUMERIC) -> Any:
        """Return the outputs (..., n) after the jump with that index. Latent states among them stay as they are.

        The `library` is NumPy or torch, and `operations` are the steps of a program on its arrays.
        """

        def as_array(value: float) -> Any:
            return library.asarray(value, dtype=outputs.dtype)

        before = {}
        for name in self._states_involved(index):
            coordinate, columns = self.placed[name]
            before[name] = coordinate.restore(outputs[..., columns], library)

        new_outputs = 1 * outputs  # a copy, in NumPy and in torch alike
        with np.errstate(all="ignore"):
            changed = self._changed_states(index, before, operations, as_array)
            if library is np:
                self._check_angles(index, before, changed)
            for name, value in changed.items():
                coordinate, columns = self.placed[name]
                new_outputs[..., columns] = library.stack(coordinate.forward(value, library), -1)
        return new_outputs

    def _states_involved(self, index: int) -> list[str]:
        """Return the states that the events of that jump use or set."""
        names: list[str] = []
        for setting in self.settings[index]:
            names += setting.event.variables + setting.event.targets
        return [name for name in dict.fromkeys(names) if name in self.placed]

    def _changed_states(
        self, index: int, before: dict[str, Any], operations: Operations, as_array: Callable[[float], Any]
    ) -> dict[str, Any]:
        """Return the new value of each state that the jump sets, given the states just `before` it."""
        changed: dict[str, Any] = {}
        for setting in self.settings[index]:
            event = setting.event
            states = before if event.from_trigger else before | changed
            arguments = []
            for name in event.variables:
                arguments.append(states[name] if name in states else as_array(setting.inputs[name]))
            arguments.append(as_array(setting.time))

            for target, name in enumerate(event.targets):
                if name in self.placed:
                    (changed[name],) = event.program(target).run(arguments, operations, as_array)
        return changed

    def _check_angles(self, index: int, before: dict[str, np.ndarray], changed: dict[str, np.ndarray]) -> None:
        """Raise an InputError if the jump depends on how often an angle has wound, or turns one too far.

        A point on a circle does not know how often it has wound.
        """
        for name in before:
            coordinate, _ = self.placed[name]
            if not isinstance(coordinate, Angle):
                continue
            kick = np.abs(changed.get(name, before[name]) - before[name])
            if self._depends_on_turns(index, name, before, changed) or np.any(kick > _LARGEST_KICK):
                place = self.settings[index][0].event.place
                raise InputError(
                    f"{place}: {quote(name)} is an angle, so an event may only turn it by "
                    f"up to {_LARGEST_KICK:g} radians, and only use functions of it with the period 2π. "
                    "Leave it out of `angles`."
                )

    def _depends_on_turns(
        self, index: int, angle: str, before: dict[str, np.ndarray], changed: dict[str, np.ndarray]
    ) -> bool:
        """Return whether one more turn of the angle before the jump would give anything but one more turn after it."""
        wound_before = before | {angle: before[angle] + 2 * np.pi}
        wound_changed = self._changed_states(index, wound_before, NUMERIC, np.float64)
        for name, value in changed.items():
            unwound = wound_changed[name] - 2 * np.pi if name == angle else wound_changed[name]
            difference = np.abs(unwound - value) / (1 + np.abs(value))
            if np.any(difference > _SAME_VALUE):
                return True
        return False
