"""Events as users give them to `simulate`, in place of the spec's: a list like that of a spec, or a YAML file."""

import os
from dataclasses import replace
from typing import Any

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.importers.yaml_text import read_yaml
from rnnsynth.network.origin import FromEquations
from rnnsynth.network.weights import Weights
from rnnsynth.systems.events import Event
from rnnsynth.systems.rewrites.coordinates import Coordinates
from rnnsynth.systems.rewrites.schedule import Schedule
from rnnsynth.systems.schedules import EventReader, set_from_states, waits_with
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import ScheduleSpec
from rnnsynth.validation import validated


def _scope(network: Weights) -> Scope:
    """With the parameters and definitions of the network's spec, if it has one."""
    scope = Scope(variables := [*network.states, *network.coordinates.named, TIME])
    spec = network.origin.spec if isinstance(network.origin, FromEquations) else {}
    for section in ("parameters", "definitions"):
        for key, text in spec.get(section, {}).items():
            if normalize(key) not in variables:
                scope.define(section, key, text)
    return scope


def _check(network: Weights, event: Event) -> None:
    """A network can only do what its inputs and states allow."""
    coordinates, states = network.coordinates, network.states
    able = {*states, *coordinates.set_parameters, *coordinates.varied}
    for name in (name for name in event.targets if name not in able):
        fixed = isinstance(network.origin, FromEquations) and name in network.origin.spec.get("parameters", ())
        fix = (
            "Its value is part of the weights: synthesize the network with `vary` for it."
            if fixed
            else suggestion(name, able)
        )
        raise InputError(f"{event.place}.set: the network cannot set {quote(name)}. {fix}")
    if set_from_states([event], states) or waits_with(event, states):
        raise InputError(
            f"{event.place}: it keeps a value of the states in a parameter, or until later, for which the network has "
            "no unit. Put this event into the spec, and synthesize the network anew."
        )


def _read(network: Weights, given: Any) -> tuple[Event, ...]:
    reader = EventReader(_scope(network), network.states, network.coordinates.named)
    events = tuple(reader.read(*each) for each in enumerate(validated(ScheduleSpec, {"events": given}).events))
    for event in events:
        _check(network, event)
    return events


def with_events(network: Weights, given: Any, duration: float) -> Coordinates:
    """Of a file only the key `events` is read, so that a whole spec serves too."""
    if isinstance(given, str | os.PathLike):
        data = read_yaml(given)
        with at_place(str(given)):
            if "events" not in data:
                raise InputError("it has no key `events`. List them under that key, as in a spec.")
            events = _read(network, data["events"] or [])
    else:
        events = _read(network, given)
    others = (each for each in network.coordinates.rewrites if not isinstance(each, Schedule))
    return replace(network.coordinates, rewrites=(*others, Schedule(events, duration)))
