"""Events as users give them to `simulate`, in place of the spec's: a list like that of a spec, or a YAML file."""

import os
from typing import Any

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.importers.yaml_text import read_yaml
from rnnsynth.systems.events import Event
from rnnsynth.systems.schedules import EventReader, set_from_states, waits_with, with_places
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import ScheduleSpec
from rnnsynth.systems.treatments import Controls
from rnnsynth.validation import validated


def _scope(controls: Controls) -> Scope:
    """With the parameters and definitions of the spec, if there is one."""
    variables = [*controls.states, *controls.named, TIME]
    scope = Scope(variables)
    for section in ("parameters", "definitions"):
        for key, text in controls.spec.get(section, {}).items():
            if normalize(key) not in variables:
                scope.define(section, key, text)
    return scope


def _check(controls: Controls, event: Event) -> None:
    """An event can only change what is a state or an input already."""
    able = {*controls.states, *controls.set_parameters, *controls.varied}
    is_network = controls.owner == "network"
    for name in event.targets:
        if name in able:
            continue
        if name not in controls.spec.get("parameters", ()):
            fix = suggestion(name, able)
        elif is_network:
            fix = "Its value is part of the weights: synthesize the network with `vary` for it."
        else:
            fix = "List it under `vary`, or put this event into the spec."
        raise InputError(f"{event.place}.set: the {controls.owner} cannot set {quote(name)}. {fix}")
    if set_from_states([event], controls.states) or waits_with(event, controls.states):
        raise InputError(
            f"{event.place}: it keeps a value of the states in a parameter, or until later, for which the "
            f"{controls.owner} has no {'unit' if is_network else 'state'}. "
            f"Put this event into the spec{', and synthesize the network anew' if is_network else ''}."
        )


def _read(controls: Controls, given: Any) -> tuple[Event, ...]:
    reader = EventReader(_scope(controls), controls.states, controls.named)
    specs = validated(ScheduleSpec, {"events": given}).events
    events = tuple(reader.read(place, spec) for place, spec in with_places(specs))
    for event in events:
        _check(controls, event)
    return events


def read_events(controls: Controls, given: Any) -> tuple[Event, ...]:
    """Of a file only the key `events` is read, so that a whole spec serves too."""
    if not isinstance(given, str | os.PathLike):
        return _read(controls, given)
    data = read_yaml(given)
    with at_place(str(given)):
        if "events" not in data:
            raise InputError("it has no key `events`. List them under that key, as in a spec.")
        return _read(controls, data["events"] or [])
