"""From the text of a spec's `events` to checked events."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.expressions.printing import as_text
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.conditions import place_of
from rnnsynth.systems.events import ChangedParameter, Event, placeholder
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import EventSpec, SystemSpec
from rnnsynth.systems.varying import as_variables, scope_of


def with_places(events: Sequence[EventSpec], section: str = "events") -> list[tuple[str, EventSpec]]:
    """Each event with the words by which messages name it."""
    placed = []
    for number, event in enumerate(events):
        name = f" ({quote(event.name)})" if event.name else ""
        placed.append((f"{section}[{number}]{name}", event))
    return placed


@dataclass(frozen=True)
class EventReader:
    scope: Scope  # its variables are the `states`, the `inputs` and t
    states: Sequence[str]
    inputs: Sequence[str]

    @property
    def names(self) -> dict[Any, str]:
        return dict(zip(self.scope.symbols, [*self.states, *self.inputs, TIME]))

    def used(self, expressions: Sequence[Any]) -> list[str]:
        """The states and inputs in them."""
        symbols = set().union(*(each.free_symbols for each in expressions))
        return [name for symbol, name in self.names.items() if symbol in symbols and name != TIME]

    def _of_time(self, place: str, text: str) -> str:
        for name in self.used([expression := self.scope.expression(place, text)]):
            if name in self.states:
                raise InputError(
                    f"{place}: it depends on the state {quote(name)}, and an event that a state triggers or times is "
                    "not supported. The network's small error could shift such an event or miss it, and no error "
                    "figure would hold after that. Give the event set times."
                )
            raise InputError(
                f"{place}: it depends on {quote(name)}, which is no constant, and only events at set times are "
                "supported. Use t, and parameters that are neither varied nor set by an event."
            )
        return as_text(expression, self.names)

    def _time(self, place: str, text: str) -> float:
        self._of_time(place, text)
        if (time := self.scope.number(place, text)) < 0:
            raise InputError(f"{place}: {quote(text)} is negative, and orbits start at t = 0. Give a time from 0 on.")
        return time

    def _timing(self, place: str, spec: EventSpec) -> dict[str, Any]:
        if bool(spec.at) == bool(spec.when):
            raise InputError(f"{place}: give either `at`, with its times, or `when`, with a condition on t.")
        if (spec.every and spec.when) or (spec.until and not spec.every):
            raise InputError(
                f"{place}: `every` repeats the times of `at`, and `until` ends those repeats. Give them so."
            )
        given = {"every": spec.every, "until": spec.until}
        found: dict[str, Any] = {key: self._time(f"{place}.{key}", text) for key, text in given.items() if text}
        found["at"] = tuple(self._time(f"{place}.at", text) for text in spec.at)
        if found.get("every") == 0:
            raise InputError(f"{place}.every: {quote(spec.every)} is zero. Give the time between two events.")
        if "until" in found and found["until"] < min(found["at"]):
            raise InputError(f"{place}.until: {quote(spec.until)} comes before `at`. Give the time of the last repeat.")
        given = {"when": spec.when, "after": spec.after, "priority": spec.priority}
        return found | {key: self._of_time(f"{place}.{key}", text) for key, text in given.items() if text}

    def read(self, place: str, spec: EventSpec) -> Event:
        timing = self._timing(place, spec)
        values = {normalize(key): self.scope.expression(f"{place}.set.{key}", text) for key, text in spec.set.items()}
        variables = self.used(list(values.values()))
        spelt = {symbol: placeholder(variables.index(name)) for symbol, name in self.names.items() if name in variables}
        texts = tuple(as_text(each, spelt | {self.scope.symbols[-1]: TIME}) for each in values.values())
        flags: dict[str, Any] = {"persistent": spec.persistent, "from_trigger": spec.from_trigger}
        return Event(place, tuple(values), texts, tuple(variables), **timing, **flags)


def waits_with(event: Event, states: Collection[str]) -> bool:
    """Whether it takes values from those states when it is triggered, and sets them later."""
    return event.from_trigger and event.after != "0" and any(name in states for name in event.variables)


def set_from_states(events: Sequence[Event], states: Collection[str]) -> set[str]:
    """The parameters that get a value from a state, or from another such parameter."""
    found = set(states)
    while (
        more := {
            name
            for event in events
            for name, value in zip(event.targets, event.values)
            if waits_with(event, found)
            or any(placeholder(at) in value for at, used in enumerate(event.variables) if used in found)
        }
        - found
    ):
        found |= more
    return found - set(states)


def _with_waiting_states(event: Event, number: int) -> tuple[list[Event], list[ChangedParameter]]:
    """As two events. The first keeps the values in states of their own, and the second sets them from there."""
    names = tuple(f"{name}_from_event_{number}".replace("'", "_rate") for name in event.targets)
    keep = replace(event, targets=names, after="0", persistent=True)
    values = tuple(map(placeholder, range(len(names))))
    later = replace(event, values=values, variables=names, from_trigger=False, alone=True)
    return [keep, later], [ChangedParameter(name, 0.0, is_state=True) for name in names]


def _set_parameters(spec: SystemSpec, events: Sequence[tuple[str, EventSpec]], states: Sequence[str]) -> list[str]:
    """The parameters that the events set, each once and in order."""
    parameters = [normalize(key) for key in spec.parameters]
    targets: dict[str, None] = {}
    for place, event in events:
        for name in map(normalize, event.set):
            if name in states:
                continue
            if name in map(normalize, spec.inputs):
                raise InputError(
                    f"{place}.set: {quote(name)} is no state and no parameter. Give an input its steps under `signals`."
                )
            if name not in parameters:
                fix = suggestion(name, [*states, *parameters])
                raise InputError(f"{place}.set: {quote(name)} is no state and no parameter. {fix}")
            if name in map(normalize, spec.signals):
                raise InputError(f"signals.{name}: events set {quote(name)} too. Keep either the signal or the events.")
            targets[name] = None
    return list(targets)


@dataclass(frozen=True)
class SpecEvents:
    own: tuple[Event, ...]
    of_conditions: dict[str, tuple[Event, ...]]  # by the name of each condition that has events of its own
    parameters: tuple[ChangedParameter, ...]  # that any of them set, other than the varied ones

    @property
    def all_events(self) -> list[Event]:
        return [event for events in (self.own, *self.of_conditions.values()) for event in events]


def spec_events(spec: SystemSpec, states: Sequence[str], numbers: Scope) -> SpecEvents:
    """In `numbers` all parameters have their values of the spec."""
    plans = {"": with_places(spec.events)}
    for condition in spec.conditions:
        if condition.events is not None:
            plans[condition.name] = with_places(condition.events, f"{place_of(condition)}.events")
    listed = [pair for plan in plans.values() for pair in plan]
    if not listed:
        return SpecEvents((), dict.fromkeys(plans.keys() - {""}, ()), ())

    targets = [name for name in _set_parameters(spec, listed, states) if name not in spec.vary]
    parameters = [ChangedParameter(name, numbers.number(f"parameters.{name}", name)) for name in targets]
    changed = as_variables(spec, parameters)
    inputs = [normalize(key) for key in changed.inputs]
    reader = EventReader(scope_of(changed, [*states, *inputs, TIME]), states, inputs)
    read = [(name, reader.read(place, event)) for name, plan in plans.items() for place, event in plan]

    moving = set_from_states([event for _, event in read], states)
    for name in moving & spec.vary.keys():
        raise InputError(
            f"vary.{name}: an event sets it from a state, so it differs from orbit to orbit. Do not vary it."
        )
    parameters = [replace(parameter, is_state=parameter.name in moving) for parameter in parameters]
    events: dict[str, tuple[Event, ...]] = dict.fromkeys(plans, ())
    for number, (name, event) in enumerate(read):
        if waits_with(event, {*states, *moving}):
            pair, waiting_states = _with_waiting_states(event, number)
            events[name] += tuple(pair)
            parameters += waiting_states
        else:
            events[name] += (event,)
    own = events.pop("")
    return SpecEvents(own, events, tuple(parameters))
