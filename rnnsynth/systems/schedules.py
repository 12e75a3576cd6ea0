"""From the text of a spec's `events` to checked events, and to the variables that they need.

A parameter that events set is no constant. If its new values follow from t and the inputs, it is the same for all
orbits, and becomes an input. If one of them is taken from a state, it becomes a state with the rate 0.

An event may also take its values from the states at its trigger, and set them only after a wait. Further states with
the rate 0 then hold those values in the meantime, so that no solver has to look back. Every parameter that such an
event sets becomes a state, even one that it sets to a constant.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.expressions.printing import as_text
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.conditions import place_of_condition
from rnnsynth.systems.events import ChangedParameter, Event, placeholder
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import EventSpec, SystemSpec
from rnnsynth.systems.varying import scope_of, with_parameters_as_variables

# A *plan* is the list of events of one kind of run. It has its condition's name, or this one if it is the spec's.
_SPECS_PLAN = ""

PlacedEvent = tuple[str, EventSpec]  # the words by which messages name an event, and the event


@dataclass(frozen=True, kw_only=True)
class SpecEvents:
    """All events of a spec, those of its conditions too."""

    of_spec: tuple[Event, ...]
    of_conditions: dict[str, tuple[Event, ...]]  # by the name of each condition that has events of its own
    parameters: tuple[ChangedParameter, ...]  # that any of them set, but for the varied ones; then the holding states

    @property
    def all_events(self) -> list[Event]:
        events = list(self.of_spec)
        for plan in self.of_conditions.values():
            events += plan
        return events


def read_spec_events(spec: SystemSpec, states: Sequence[str], constants: Scope) -> SpecEvents:
    """Return the checked events of the spec and its conditions. In `constants`, all parameters have their values."""
    placed_plans = _placed_plans(spec)
    if not any(placed_plans.values()):
        conditions = [name for name in placed_plans if name != _SPECS_PLAN]
        return SpecEvents(of_spec=(), of_conditions=dict.fromkeys(conditions, ()), parameters=())

    parameters = []
    for name in _names_of_set_parameters(spec, placed_plans, states):
        if name not in spec.vary:  # which is an input already
            parameters.append(ChangedParameter(name=name, start=constants.number(f"parameters.{name}", name)))

    # Only the events themselves can tell which of those parameters are states, so they are read with all as inputs.
    reader = _reader_with_inputs(spec, states, parameters)
    events_by_plan = {}
    all_events = []
    for plan, placed_events in placed_plans.items():
        events_by_plan[plan] = [reader.read(place, event) for place, event in placed_events]
        all_events += events_by_plan[plan]

    state_parameters = set_from_states(all_events, states)
    _check_not_varied(state_parameters, spec)
    parameters = [replace(parameter, is_state=parameter.name in state_parameters) for parameter in parameters]

    plans, holding_states = _with_waiting_events_split(events_by_plan, {*states, *state_parameters})
    of_spec = plans.pop(_SPECS_PLAN)
    return SpecEvents(of_spec=of_spec, of_conditions=plans, parameters=(*parameters, *holding_states))


def with_places(events: Sequence[EventSpec], section: str = "events") -> list[PlacedEvent]:
    """Return each event with the words by which messages name it."""
    placed = []
    for number, event in enumerate(events):
        name = f" ({quote(event.name)})" if event.name else ""
        placed.append((f"{section}[{number}]{name}", event))
    return placed


def _placed_plans(spec: SystemSpec) -> dict[str, list[PlacedEvent]]:
    """Return the spec's own events, and those of each condition that has the key `events`."""
    plans = {_SPECS_PLAN: with_places(spec.events)}
    for condition in spec.conditions:
        if condition.events is not None:
            plans[condition.name] = with_places(condition.events, f"{place_of_condition(condition)}.events")
    return plans


def _names_of_set_parameters(
    spec: SystemSpec, plans: Mapping[str, Sequence[PlacedEvent]], states: Sequence[str]
) -> list[str]:
    """Return the parameters that the events set, each once and in order."""
    parameters = [normalize(key) for key in spec.parameters]
    names = []
    for placed_events in plans.values():
        for place, event in placed_events:
            for name in map(normalize, event.set):
                if name not in states:
                    _check_settable(place, name, spec, states, parameters)
                    names.append(name)
    return list(dict.fromkeys(names))


def _check_settable(place: str, name: str, spec: SystemSpec, states: Sequence[str], parameters: Sequence[str]) -> None:
    """Raise an InputError unless this target, which is no state, is a parameter without a signal."""
    if name in map(normalize, spec.inputs):
        raise InputError(
            f"{place}.set: {quote(name)} is no state and no parameter. Give an input its steps under `signals`."
        )
    if name not in parameters:
        advice = suggestion(name, [*states, *parameters])
        raise InputError(f"{place}.set: {quote(name)} is no state and no parameter. {advice}")
    if name in map(normalize, spec.signals):
        raise InputError(f"signals.{name}: events set {quote(name)} too. Keep either the signal or the events.")


def _check_not_varied(state_parameters: Collection[str], spec: SystemSpec) -> None:
    for name in spec.vary:
        if name in state_parameters:
            raise InputError(
                f"vary.{name}: an event sets it from a state, so it differs from orbit to orbit. Do not vary it."
            )


def _reader_with_inputs(
    spec: SystemSpec, states: Sequence[str], set_parameters: Sequence[ChangedParameter]
) -> "EventReader":
    """Return a reader for which the varied parameters and the set ones are further inputs."""
    spec = with_parameters_as_variables(spec, set_parameters)
    inputs = [normalize(key) for key in spec.inputs]
    return EventReader(scope=scope_of(spec, [*states, *inputs, TIME]), states=states, inputs=inputs)


class _SetTimes(NamedTuple):
    """The keys of an event that give its triggers as numbers."""

    at: tuple[float, ...]
    every: float | None
    until: float | None


@dataclass(frozen=True)
class EventReader:
    """Checks the text of single events."""

    scope: Scope  # its variables are the `states`, the `inputs` and t
    states: Sequence[str]
    inputs: Sequence[str]

    def read(self, place: str, spec: EventSpec) -> Event:
        """Return the event with its parameters and definitions written out. Raise an InputError if it cannot be."""
        times = self._read_set_times(place, spec)
        when = self._function_of_time(f"{place}.when", spec.when) if spec.when else None
        after = self._function_of_time(f"{place}.after", spec.after) if spec.after else "0"
        priority = self._function_of_time(f"{place}.priority", spec.priority) if spec.priority else "0"

        new_values = {}
        for key, text in spec.set.items():
            new_values[normalize(key)] = self.scope.expression(f"{place}.set.{key}", text)

        # The values are written with placeholders, so that a variable can get another name in a coupled system.
        used = self._variables_in(list(new_values.values()))
        spellings = {symbol: placeholder(index) for index, symbol in enumerate(used)}
        spellings[self._time] = TIME

        return Event(
            place=place,
            targets=tuple(new_values),
            values=tuple(as_text(value, spellings) for value in new_values.values()),
            variables=tuple(used.values()),
            at=times.at,
            every=times.every,
            until=times.until,
            when=when,
            after=after,
            priority=priority,
            persistent=spec.persistent,
            from_trigger=spec.from_trigger,
        )

    @property
    def _time(self) -> Any:
        return self.scope.symbols[-1]

    def _variables_in(self, expressions: Sequence[Any]) -> dict[Any, str]:
        """Return the name of each state and input that the expressions use, by its symbol and in the scope's order."""
        used = set()
        for expression in expressions:
            used |= expression.free_symbols
        names = [*self.states, *self.inputs]
        return {symbol: name for symbol, name in zip(self.scope.symbols, names) if symbol in used and name != TIME}

    def _read_set_times(self, place: str, spec: EventSpec) -> _SetTimes:
        if bool(spec.at) == bool(spec.when):
            raise InputError(f"{place}: give either `at`, with its times, or `when`, with a condition on t.")
        if (spec.every and spec.when) or (spec.until and not spec.every):
            raise InputError(
                f"{place}: `every` repeats the times of `at`, and `until` ends those repeats. Give them so."
            )

        every = self._read_time(f"{place}.every", spec.every) if spec.every else None
        until = self._read_time(f"{place}.until", spec.until) if spec.until else None
        first_times = tuple(self._read_time(f"{place}.at", text) for text in spec.at)
        if every == 0:
            raise InputError(f"{place}.every: {quote(spec.every)} is zero. Give the time between two events.")
        if until is not None and until < min(first_times):
            raise InputError(f"{place}.until: {quote(spec.until)} comes before `at`. Give the time of the last repeat.")
        return _SetTimes(at=first_times, every=every, until=until)

    def _read_time(self, place: str, text: str) -> float:
        """Return a constant time from 0 on."""
        self._function_of_time(place, text)  # for its messages, which tell why a variable cannot time an event
        time = self.scope.number(place, text)
        if time < 0:
            raise InputError(f"{place}: {quote(text)} is negative, and orbits start at t = 0. Give a time from 0 on.")
        return time

    def _function_of_time(self, place: str, text: str) -> str:
        """Return the text with its parameters and definitions written out. It may depend on no variable but t."""
        expression = self.scope.expression(place, text)
        variables = list(self._variables_in([expression]).values())
        if not variables:
            return as_text(expression, {self._time: TIME})

        name = variables[0]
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


def waits_with_values_of(event: Event, states: Collection[str]) -> bool:
    """Return whether the event takes values from those states when it is triggered, and sets them later."""
    return event.from_trigger and event.after != "0" and any(name in states for name in event.variables)


def set_from_states(events: Sequence[Event], states: Collection[str]) -> set[str]:
    """Return the parameters that get a value from a state, or from another such parameter."""
    state_like = set(states)
    while True:
        reached = set()
        for event in events:
            reached.update(_targets_set_from(event, state_like))
        if reached <= state_like:
            return state_like - set(states)
        state_like |= reached


def _targets_set_from(event: Event, states: Collection[str]) -> list[str]:
    """Return the event's targets that take their values from those states."""
    if waits_with_values_of(event, states):  # then states will hold all of its values
        return list(event.targets)

    placeholders = [placeholder(index) for index, name in enumerate(event.variables) if name in states]
    targets = []
    for target, value in zip(event.targets, event.values):
        # A placeholder ends in a mark, so that of variable 1 is no part of that of variable 10.
        if any(state in value for state in placeholders):
            targets.append(target)
    return targets


def _with_waiting_events_split(
    events_by_plan: Mapping[str, Sequence[Event]], states: Collection[str]
) -> tuple[dict[str, tuple[Event, ...]], list[ChangedParameter]]:
    """Return the plans with each event that waits with values of the states as two, and the states that this adds."""
    plans = {}
    holding_states = []
    number = 0  # of the event among those of all plans, which makes the new states' names unique
    for plan, events in events_by_plan.items():
        split_events = []
        for event in events:
            if waits_with_values_of(event, states):
                take, hand_over = _split_at_wait(event, number)
                split_events += [take, hand_over]
                holding_states += [ChangedParameter(name=name, start=0.0, is_state=True) for name in take.targets]
            else:
                split_events.append(event)
            number += 1
        plans[plan] = tuple(split_events)
    return plans, holding_states


def _split_at_wait(event: Event, number: int) -> tuple[Event, Event]:
    """Return two events that do the work of this one.

    At the trigger, the first puts each new value into a state of its own. After the wait, the second copies those
    states to the targets. The first has no wait, during which its condition could turn false. The second is `alone`:
    a new trigger during the wait would overwrite the held values, so an event with such times is refused.
    """
    holders = tuple(f"{target}_from_event_{number}".replace("'", "_rate") for target in event.targets)
    take = replace(event, targets=holders, after="0", persistent=True)
    copies = tuple(placeholder(index) for index in range(len(holders)))
    hand_over = replace(event, values=copies, variables=holders, from_trigger=False, alone=True)
    return take, hand_over
