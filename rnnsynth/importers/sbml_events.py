"""An SBML model as a spec, with its events (SBML Level 3 Version 2, section 4.12)."""

from collections.abc import Collection
from typing import Any

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.importers.sbml_math import unsupported
from rnnsynth.importers.sbml_model import SbmlTranslation
from rnnsynth.systems.spec import Description

DEFAULT_DURATION = "100"  # SBML has none


def _check_compartment_rule(translation: SbmlTranslation, compartment: str, targets: Collection[str]) -> None:
    """Refuse an event that resizes a compartment by setting what its assignment rule uses.

    The concentrations in it would change too, by a factor that cannot be told from the values before the event.
    """
    if compartment not in translation.assignment_rules:
        return
    used_ids = translation.ids_used_by(translation.assignment_rules[compartment])
    if any(key in targets for key in used_ids):
        raise unsupported("an event that changes a compartment through its rule", compartment)


def _assignments(translation: SbmlTranslation, event: Any) -> dict[str, str]:
    """Return the new value of each name that the event changes.

    A compartment's new size changes the concentrations in it, since their amounts stay: c becomes c V_old / V_new.
    """
    formulas = {}
    for assignment in event.getListOfEventAssignments():
        if assignment.isSetMath():
            formulas[assignment.getVariable()] = assignment.getMath()
    new_values = {key: translation.formula(math, at_start=False) for key, math in formulas.items()}

    uses_earlier_values = event.isSetDelay() and event.getUseValuesFromTriggerTime()
    for state in translation.states:
        compartment = translation.volume(state)
        if not compartment:
            continue
        _check_compartment_rule(translation, compartment, formulas)
        if compartment not in formulas:
            continue
        if uses_earlier_values and state not in formulas:
            feature = "a delayed event that takes a compartment's size from the time of its trigger"
            raise unsupported(feature, compartment)

        concentration = new_values.get(state, translation.value(state, at_start=False))
        old_size = translation.value(compartment, at_start=False)
        new_size = new_values[compartment]
        new_values[state] = f"({concentration}) * {old_size} / ({new_size})"

    return {translation.value(key, at_start=False): text for key, text in new_values.items()}


def _event(translation: SbmlTranslation, event: Any) -> dict[str, Any]:
    """Return the event as an entry of a spec's `events`."""
    trigger = event.getTrigger()
    condition = translation.formula(trigger.getMath(), at_start=False)
    # A trigger's initial value is what it was before t = 0. Level 2 has none, and there it is true.
    before_start = int(trigger.getInitialValue())
    entry = {"name": event.getId() or None, "when": f"where(t < 0, {before_start}, {condition})"}

    for key, element in (("after", event.getDelay()), ("priority", event.getPriority())):
        if element and element.isSetMath():
            entry[key] = translation.formula(element.getMath(), at_start=False)

    entry["persistent"] = trigger.getPersistent()
    entry["from_trigger"] = event.getUseValuesFromTriggerTime()
    entry["set"] = _assignments(translation, event)
    return entry


def _events(translation: SbmlTranslation) -> list[dict[str, Any]]:
    """Return the model's events, without those that have no trigger or set nothing."""
    entries = []
    for index, event in enumerate(translation.model.getListOfEvents()):
        has_trigger = event.isSetTrigger() and event.getTrigger().isSetMath()
        if not has_trigger:
            continue
        with at_place(f"event {quote(event.getId() or index)}"):
            entry = _event(translation, event)
        if entry["set"]:
            entries.append(entry)
    return entries


def spec_of(model: Any) -> Description:
    """Return the spec of a libsbml model."""
    translation = SbmlTranslation(model)
    if not translation.states:
        raise InputError("nothing in the model has a rate, so it has no state. Add a reaction or a rate rule.")

    # These three steps fill the translation's parameters and definitions with all that they use.
    equations = {translation.name(state): translation.rate(state, at_start=False) for state in translation.states}
    start = [translation.value(state, at_start=True) for state in translation.states]
    events = _events(translation)

    spec: Description = {
        "parameters": translation.parameters,
        "definitions": translation.definitions,
        "equations": equations,
        "initial_states": [start],
        "duration": DEFAULT_DURATION,
    }
    if events:
        spec["events"] = events
    return spec
