"""An SBML model as a spec, with its events (SBML Level 3 Version 2, section 4.12)."""

from typing import Any

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.importers.sbml_math import refuse
from rnnsynth.importers.sbml_model import SbmlTranslation
from rnnsynth.systems.spec import Description

DEFAULT_DURATION = "100"  # SBML has none


def _assignments(found: SbmlTranslation, event: Any) -> dict[str, str]:
    """A compartment's new size changes the concentrations in it, since their amounts stay. So does the size of one that
    follows a rule, which cannot be told from the values before the event."""
    given = {each.getVariable(): each.getMath() for each in event.getListOfEventAssignments() if each.isSetMath()}
    values = {key: found.formula(math, False) for key, math in given.items()}
    for key in found.states:
        if (volume := found.volume(key)) in found.assigned and given.keys() & found.used_by(found.assigned[volume]):
            raise refuse("an event that changes a compartment through its rule", str(volume))
        if volume and volume in given:
            if event.isSetDelay() and event.getUseValuesFromTriggerTime() and key not in given:
                raise refuse(
                    "a delayed event that takes a compartment's size from the time of its trigger", str(volume)
                )
            values[key] = (
                f"({values.get(key, found.value(key, False))}) * {found.value(volume, False)} / ({values[volume]})"
            )
    return {found.value(key, False): text for key, text in values.items()}


def _event(found: SbmlTranslation, event: Any) -> dict[str, Any]:
    """A trigger's initial value is what it was before t = 0. Level 2 has none, and there it is true."""
    trigger = event.getTrigger()
    condition = found.formula(trigger.getMath(), False)
    optional = {"after": event.getDelay(), "priority": event.getPriority()}
    return {
        "name": event.getId() or None,
        "when": f"where(t < 0, {int(trigger.getInitialValue())}, {condition})",
        **{key: found.formula(each.getMath(), False) for key, each in optional.items() if each and each.isSetMath()},
        "persistent": trigger.getPersistent(),
        "from_trigger": event.getUseValuesFromTriggerTime(),
        "set": _assignments(found, event),
    }


def _events(found: SbmlTranslation) -> list[dict[str, Any]]:
    """Without those that can never do anything."""
    events = []
    for number, event in enumerate(found.model.getListOfEvents()):
        if event.isSetTrigger() and event.getTrigger().isSetMath():
            with at_place(f"event {quote(event.getId() or number)}"):
                events.append(_event(found, event))
    return [event for event in events if event["set"]]


def describe(model: Any) -> Description:
    found = SbmlTranslation(model)
    if not found.states:
        raise InputError("nothing in the model has a rate, so it has no state. Add a reaction or a rate rule.")
    equations = {found.name(key): found.rate(key, False) for key in found.states}
    starts, events = [found.value(key, True) for key in found.states], _events(found)
    sections = {"parameters": found.parameters, "definitions": found.definitions, "equations": equations}
    return (
        sections | {"initial_states": [starts], "duration": DEFAULT_DURATION} | ({"events": events} if events else {})
    )
