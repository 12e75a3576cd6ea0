"""An SBML model's values and rates as the expressions of a spec. A species is a concentration,
unless it has only substance units."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import libsbml

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.importers.sbml_math import RATE_OF, number, refuse, translate

_DERIVATIVE = "wikipedia.org/wiki/Derivative"  # marks the empty function by which COPASI writes rateOf in older SBML


def _references(reaction: Any) -> Iterator[tuple[str, Any]]:
    yield from (("-", each) for each in reaction.getListOfReactants())
    yield from (("+", each) for each in reaction.getListOfProducts())


def _stoichiometry(reference: Any, what: str) -> str:
    """libsbml keeps the denominator of level 1, and that of a rational number in level 2, apart."""
    text, denominator = number(reference.getStoichiometry(), what), reference.getDenominator()
    return text if denominator == 1 else f"({text} / {denominator})"


def _uses_time(node: Any) -> bool:
    children = map(node.getChild, range(node.getNumChildren()))
    return node.getType() == libsbml.AST_NAME_TIME or any(map(_uses_time, children))


class SbmlTranslation:
    """Constants become parameters, and so does each value at t = 0, as `initial_<id>`. What varies becomes a state or a
    definition. Entries are made as they are asked for, so an unused part of the model cannot spoil it."""

    def __init__(self, model: Any) -> None:
        self.model, self.parameters, self.definitions = model, dict[str, str](), dict[str, str]()
        self.reactions = {
            each.getId() or f"reaction {row}": each for row, each in enumerate(model.getListOfReactions())
        }
        listed = [*model.getListOfSpecies(), *model.getListOfParameters(), *model.getListOfCompartments()]
        self.changes: dict[str, list[tuple[str, Any, str]]] = {}
        for key, reaction in self.reactions.items():
            for sign, reference in _references(reaction):
                self.changes.setdefault(reference.getSpecies(), []).append((sign, reference, key))
                listed += [reference] * reference.isSetId()
        self.items = {item.getId(): item for item in listed}
        self.functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self.starts = {
            each.getSymbol(): each.getMath() for each in model.getListOfInitialAssignments() if each.isSetMath()
        }
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self.assigned = {rule.getVariable(): rule.getMath() for rule in rules if rule.isAssignment()}
        self.driven = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}
        assignments = (each for event in model.getListOfEvents() for each in event.getListOfEventAssignments())
        self.set_by_events = {each.getVariable() for each in assignments if each.isSetMath()}
        # Whatever else an event sets is a parameter. A species in a compartment that changes is diluted too.
        diluted = {key for key in self.set_by_events if self._varies(self.volume(key))}
        able = [key for key in self.items if key in self.driven or self._floats(key) or key in diluted]
        moving = [key for key in able if key in self.driven or key in self.changes or self._varies(self.volume(key))]
        self.states = moving or able
        self._names: dict[tuple[str, ...], str] = {}
        self._taken = {"t", *self.items, *self.reactions}

    def _species(self, key: str) -> Any:
        return self.items[key] if isinstance(self.items.get(key), libsbml.Species) else None

    def _floats(self, key: str) -> bool:
        species = self._species(key)
        return bool(species and not (species.getConstant() or species.getBoundaryCondition() or key in self.assigned))

    def volume(self, key: str) -> str | None:
        """The compartment by whose size a species' amount is divided."""
        if not (species := self._species(key)) or species.getHasOnlySubstanceUnits():
            return None
        place = self.model.getCompartment(species.getCompartment())
        return None if place and place.getSpatialDimensionsAsDouble() == 0 else species.getCompartment()

    def _varies(self, key: str | None) -> bool:
        return key in self.assigned or key in self.driven or key in self.set_by_events

    def name(self, *words: str) -> str:
        """An id as it is, but for `t`. Anything else gets a name that no id has."""
        if words not in self._names:
            name = "_".join(words).replace(" ", "_")
            while name in self._taken and (len(words) > 1 or name == "t" or name != words[0]):
                name += "_"
            self._taken.add(name)
            self._names[words] = name
        return self._names[words]

    def _entry(self, table: dict[str, str], words: tuple[str, ...], text: Any, arguments: str = "") -> str:
        """`text` is called once. A circle is left for the spec's own check to find."""
        if (key := self.name(*words) + arguments) not in table:
            table[key] = ""
            with at_place(quote(words[-1])):
                table[key] = text()
        return self.name(*words)

    def formula(self, math: Any, start: bool, local: dict[str, str] | None = None) -> str:
        def lookup(kind: str, key: str) -> str:
            if kind == "time":
                return "0" if start else "t"
            if kind == "delay":
                return self._delay(start)
            if kind == "function":
                return self._function(key)
            if key in (local or {}):
                return (local or {})[key] if kind == "value" else "0"
            return self.value(key, start) if kind == "value" else self.rate(key, start)

        return translate(math, lookup)

    def _delay(self, start: bool) -> str:
        """Before t = 0 everything has its initial value, unless a formula says otherwise by using the time."""
        formulas = [*self.starts.values(), *(self.assigned.values() if start else ())]
        if any(map(_uses_time, formulas)):
            raise refuse("a delay that reaches an initial value which depends on time")
        if not start:
            return "delay"
        return self._entry(self.definitions, ("delay", "at", "start"), lambda: "value_", "(value_, lag_)")

    def _function(self, key: str) -> str:
        if not (function := self.functions.get(key)):
            raise InputError(f"the function {quote(key)} is not defined. Add its definition.")
        if _DERIVATIVE in function.getAnnotationString():
            return RATE_OF
        names = [function.getArgument(index).getName() for index in range(function.getNumArguments())]
        local = {name: self.name("argument", name) for name in names}
        arguments = f"({', '.join(local.values())})" if local else ""
        return self._entry(
            self.definitions, ("function", key), partial(self.formula, function.getBody(), False, local), arguments
        )

    def _given(self, key: str) -> str:
        """The value at t = 0 of something that no assignment rule sets."""
        item = self.items[key]
        if key in self.starts:
            return self.formula(self.starts[key], True)
        if isinstance(item, libsbml.Compartment):
            return number(item.getSize() if item.isSetSize() else 1.0, "its size")
        if isinstance(item, libsbml.SpeciesReference):
            return _stoichiometry(item, "its stoichiometry")
        if not self._species(key):
            return number(item.getValue() if item.isSetValue() else float("nan"), "its value")
        if item.isSetInitialAmount():
            volume = self.volume(key)
            return number(item.getInitialAmount(), "its amount") + (f" / {self.value(volume, True)}" if volume else "")
        text = number(item.getInitialConcentration() if item.isSetInitialConcentration() else float("nan"), "its start")
        return text if self.volume(key) else f"{text} * {self.value(item.getCompartment(), True)}"

    def _speed(self, key: str, start: bool) -> str:
        if not (law := self.reactions[key].getKineticLaw()):
            raise InputError("the reaction has no kinetic law. Add one.")
        local = {}
        for each in law.getListOfLocalParameters() if self.model.getLevel() > 2 else law.getListOfParameters():
            value = partial(number, each.getValue() if each.isSetValue() else float("nan"), "its value")
            local[each.getId()] = self._entry(self.parameters, (key, each.getId()), value)
        return self.formula(law.getMath(), start, local)

    def value(self, key: str, start: bool) -> str:
        """The name for an id's value at any time, or at the start."""
        table, words = (self.parameters, ("initial", key)) if start else (self.definitions, (key,))
        if key in self.reactions:
            return self._entry(table, words, partial(self._speed, key, start))
        if key not in self.items:
            raise InputError(f"the id {quote(key)} is not defined. Declare it, or correct the formula.")
        if key in self.assigned:
            return self._entry(table, words, partial(self.formula, self.assigned[key], start))
        diluted = self._varies(volume := self.volume(key))
        if key not in self.states and not diluted and not (start and key in self.set_by_events):
            if key in self.set_by_events:  # what an initial assignment takes from it must not follow the events
                return self._entry(self.parameters, (key,), partial(self.value, key, True))
            return self._entry(self.parameters, (key,), partial(self._given, key))
        if start:
            return self._entry(table, words, partial(self._given, key))
        if key in self.states:
            return self.name(key)
        sizes = [self.value(str(volume), at) for at in (True, False)]  # its amount stays
        return self._entry(table, words, lambda: f"{self.value(key, True)} * {sizes[0]} / {sizes[1]}")

    def _stoichiometry(self, reference: Any, start: bool) -> str:
        if reference.isSetStoichiometryMath():
            return self.formula(reference.getStoichiometryMath().getMath(), start)
        if reference.isSetId():
            return self.value(reference.getId(), start)
        return _stoichiometry(reference, f"the stoichiometry of {quote(reference.getSpecies())}")

    def _rate_text(self, key: str, start: bool) -> str:
        if key in self.driven:
            return self.formula(self.driven[key], start)
        if key in self.assigned:  # by the chain rule, through time and the states that have rate rules
            if start or any(self._floats(each) for each in self.used_by(self.assigned[key])):
                raise refuse(
                    "the rate of an assigned value at t = 0, or of one that depends on a reacting species", key
                )
            own = self.value(key, False)
            moving = [each for each in self.used_by(self.assigned[key]) if each in self.driven]
            terms = [f"derivative({own}, {self.name(each)}) * {self.rate(each, False)}" for each in moving]
            return " + ".join([f"derivative({own}, t)", *terms])
        changes = self.changes.get(key, []) if self._floats(key) else []
        terms = [
            f"{sign} {self._stoichiometry(each, start)} * {self.value(reaction, start)}"
            for sign, each, reaction in changes
        ]
        text, volume = f"({' '.join(terms) or 0})", self.volume(key)
        if changes and (factor := self._species(key).getConversionFactor() or self.model.getConversionFactor()):
            text += f" * {self.value(factor, start)}"
        if volume in self.assigned or volume in self.driven:
            text = f"({text} - {self.value(key, start)} * {self.rate(str(volume), start)})"
        return f"{text} / {self.value(volume, start)}" if volume else text

    def used_by(self, math: Any) -> list[str]:
        """The ids in a formula, and in the assignment rules and reactions that it uses."""
        found, waiting = dict[str, None](), [math]
        while waiting:
            node = waiting.pop()
            waiting += [node.getChild(index) for index in range(node.getNumChildren())]
            if node.getType() == libsbml.AST_NAME and (key := node.getName()) not in found:
                found[key] = None
                law = self.reactions[key].getKineticLaw() if key in self.reactions else None
                waiting += filter(None, [self.assigned.get(key), law and law.getMath()])
        return list(found)

    def rate(self, key: str, start: bool) -> str:
        table, words = (self.parameters, ("initial_rate", key)) if start else (self.definitions, ("rate", key))
        return self._entry(table, words, partial(self._rate_text, key, start))
