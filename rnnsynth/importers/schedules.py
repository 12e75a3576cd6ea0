"""Events as users give them to `simulate`, in place of the spec's: a list like that of a spec, or a YAML file."""

import os
from typing import Any

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.events import Event
from rnnsynth.systems.schedules import EventReader, set_from_states, waits_with_values_of, with_places
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import ScheduleSpec
from rnnsynth.systems.treatments import Controls
from rnnsynth.validation import validated
from rnnsynth.yaml_text import read_yaml


def _scope(controls: Controls) -> Scope:
    """Return the names that an event may use: the variables, and the parameters and definitions of any spec."""
    variables = [*controls.states, *controls.named, TIME]
    scope = Scope(variables)
    for section in ("parameters", "definitions"):
        for key, text in controls.spec.get(section, {}).items():
            if normalize(key) not in variables:
                scope.define(section, key, text)
    return scope


def _check_targets(controls: Controls, event: Event) -> None:
    """Refuse an event that sets anything but what is a state or an input already."""
    settable = {*controls.states, *controls.set_parameters, *controls.varied}
    refused = [name for name in event.targets if name not in settable]
    if not refused:
        return

    name = refused[0]
    if name not in controls.spec.get("parameters", ()):
        advice = suggestion(name, settable)
    elif controls.owner == "network":
        advice = "Its value is part of the weights: synthesize the network with `vary` for it."
    else:
        advice = "List it under `vary`, or put this event into the spec."
    raise InputError(f"{event.place}.set: the {controls.owner} cannot set {quote(name)}. {advice}")


def _check_stores_nothing(controls: Controls, event: Event) -> None:
    """Refuse an event that would need a further state, in which to keep a value that it computes from the others."""
    stores_a_value = set_from_states([event], controls.states) or waits_with_values_of(event, controls.states)
    if not stores_a_value:
        return

    if controls.owner == "network":
        lack = "the network has no unit. Put this event into the spec, and synthesize the network anew"
    else:
        lack = f"the {controls.owner} has no state. Put this event into the spec"
    raise InputError(f"{event.place}: it keeps a value of the states in a parameter, or until later, for which {lack}.")


def _read_list(controls: Controls, entries: Any) -> tuple[Event, ...]:
    reader = EventReader(_scope(controls), controls.states, controls.named)
    specs = validated(ScheduleSpec, {"events": entries}).events
    events = tuple(reader.read(place, spec) for place, spec in with_places(specs))
    for event in events:
        _check_targets(controls, event)
        _check_stores_nothing(controls, event)
    return events


def read_events(controls: Controls, given: Any) -> tuple[Event, ...]:
    """Return the checked events of a list, or of a YAML file.

    Of a file only the key `events` is read, so that a whole spec serves too.
    """
    if not isinstance(given, str | os.PathLike):
        return _read_list(controls, given)

    data = read_yaml(given)
    with at_place(str(given)):
        if "events" not in data:
            raise InputError("it has no key `events`. List them under that key, as in a spec.")
        return _read_list(controls, data["events"] or [])
