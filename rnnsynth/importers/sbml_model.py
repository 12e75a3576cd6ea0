"""An SBML model's values and rates as the expressions of a spec.

A species is a concentration c in a compartment of the size V, unless it has only substance units. Reaction r has the
speed v_r, which is an amount in unit time, and changes the species by the signed stoichiometry s_r. With a conversion
factor k, the amount c V changes at the rate k Σ_r s_r v_r, and so

    dc/dt = (k Σ_r s_r v_r - c dV/dt) / V.

A rate rule gives a rate outright, and an assignment rule a value. A `key` is an id of the model. With `at_start`, a
text stands for the value at t = 0, and else for that at any time.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import libsbml

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.importers.sbml_math import children_of, number_text, translate, unsupported

# This annotation marks the empty function by which COPASI writes rateOf in older SBML.
_RATE_OF_ANNOTATION = "wikipedia.org/wiki/Derivative"


@dataclass(frozen=True)
class _ReactionTerm:
    """One term s_r v_r in the rate of a species."""

    sign: str  # "-" for a reactant, and "+" for a product
    reference: Any  # libsbml's SpeciesReference, which has the species and its stoichiometry
    reaction: str


def _reaction_terms(reactions: Mapping[str, Any]) -> list[_ReactionTerm]:
    terms = []
    for key, reaction in reactions.items():
        for reference in reaction.getListOfReactants():
            terms.append(_ReactionTerm(sign="-", reference=reference, reaction=key))
        for reference in reaction.getListOfProducts():
            terms.append(_ReactionTerm(sign="+", reference=reference, reaction=key))
    return terms


def _quantities(model: Any, terms: Iterable[_ReactionTerm]) -> dict[str, Any]:
    """Return all that has a value, by its id: the species, parameters, compartments and named stoichiometries."""
    quantities = [*model.getListOfSpecies(), *model.getListOfParameters(), *model.getListOfCompartments()]
    quantities += [term.reference for term in terms if term.reference.isSetId()]
    return {quantity.getId(): quantity for quantity in quantities}


def _event_targets(model: Any) -> set[str]:
    targets = set()
    for event in model.getListOfEvents():
        for assignment in event.getListOfEventAssignments():
            if assignment.isSetMath():
                targets.add(assignment.getVariable())
    return targets


def _parameter_text(parameter: Any) -> str:
    value = parameter.getValue() if parameter.isSetValue() else math.nan
    return number_text(value, "its value")


def _stoichiometry_text(reference: Any, what: str) -> str:
    text = number_text(reference.getStoichiometry(), what)
    # libsbml keeps the denominator of level 1, and that of a rational number in level 2, apart.
    denominator = reference.getDenominator()
    return text if denominator == 1 else f"({text} / {denominator})"


def _uses_time(node: Any) -> bool:
    return node.getType() == libsbml.AST_NAME_TIME or any(map(_uses_time, children_of(node)))


class SbmlTranslation:
    """The parameters and definitions of a spec for one model, and the names under which they hold its values.

    Constants become parameters, and so does each value at t = 0, as `initial_<id>`. What varies becomes a state or a
    definition. Entries are made as they are asked for, so an unused part of the model cannot spoil it.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.parameters: dict[str, str] = {}
        self.definitions: dict[str, str] = {}

        self._reactions = {}
        for index, reaction in enumerate(model.getListOfReactions()):
            self._reactions[reaction.getId() or f"reaction {index}"] = reaction
        terms = _reaction_terms(self._reactions)
        self._terms_by_species: dict[str, list[_ReactionTerm]] = {}
        for term in terms:
            self._terms_by_species.setdefault(term.reference.getSpecies(), []).append(term)

        self._quantities = _quantities(model, terms)
        self._functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self._set_by_events = _event_targets(model)

        # Each of these three maps an id to a formula.
        initial_assignments = [item for item in model.getListOfInitialAssignments() if item.isSetMath()]
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self._initial_assignments = {item.getSymbol(): item.getMath() for item in initial_assignments}
        self.assignment_rules = {rule.getVariable(): rule.getMath() for rule in rules if rule.isAssignment()}
        self._rate_rules = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}

        # What could change but never does is a parameter, unless no state would be left.
        candidates = [key for key in self._quantities if self._can_be_state(key)]
        self.states = [key for key in candidates if self._has_rate(key)] or candidates

        self._names: dict[tuple[str, ...], str] = {}
        self._taken_names = {"t", *self._quantities, *self._reactions}

    # What kind of thing an id is.

    def _species(self, key: str) -> Any:
        """Return the species with that id, or None."""
        quantity = self._quantities.get(key)
        return quantity if isinstance(quantity, libsbml.Species) else None

    def _is_floating(self, key: str) -> bool:
        """Return whether it is a species that reactions may change."""
        species = self._species(key)
        if not species:
            return False
        return not (species.getConstant() or species.getBoundaryCondition() or key in self.assignment_rules)

    def volume(self, key: str) -> str | None:
        """Return the compartment by whose size a species' amount is divided, or None if `key` is no concentration."""
        species = self._species(key)
        if not species or species.getHasOnlySubstanceUnits():
            return None
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment and compartment.getSpatialDimensionsAsDouble() == 0:
            return None
        return species.getCompartment()

    def _is_diluted(self, key: str) -> bool:
        """Return whether it is a concentration in a compartment whose size changes."""
        compartment = self.volume(key)
        return self._has_rule(compartment) or compartment in self._set_by_events

    def _has_rule(self, key: str | None) -> bool:
        return key in self.assignment_rules or key in self._rate_rules

    def _can_be_state(self, key: str) -> bool:
        if key in self._rate_rules or self._is_floating(key):
            return True
        # What an event sets is otherwise a parameter, but a diluted species changes with its compartment too.
        return key in self._set_by_events and self._is_diluted(key)

    def _has_rate(self, key: str) -> bool:
        return key in self._rate_rules or key in self._terms_by_species or self._is_diluted(key)

    def ids_used_by(self, formula: Any) -> list[str]:
        """Return the ids in a formula, and those in the assignment rules and reactions that it uses, however deep."""
        ids: dict[str, None] = {}  # a set that keeps its order
        waiting = [formula]
        while waiting:
            node = waiting.pop()
            waiting += children_of(node)
            if node.getType() != libsbml.AST_NAME or node.getName() in ids:
                continue

            key = node.getName()
            ids[key] = None
            if self.assignment_rules.get(key):
                waiting.append(self.assignment_rules[key])
            law = self._reactions[key].getKineticLaw() if key in self._reactions else None
            if law and law.getMath():
                waiting.append(law.getMath())
        return list(ids)

    # The names and entries of the spec.

    def name(self, *words: str) -> str:
        """Return the spec's name for an id, or for several words such as ("initial", id).

        An id keeps its name, but for `t`. Anything else gets a name that no id has.
        """
        if words in self._names:
            return self._names[words]

        name = "_".join(words).replace(" ", "_")
        is_plain_id = words == (name,) and name != "t"
        if not is_plain_id:
            while name in self._taken_names:
                name += "_"
        self._taken_names.add(name)
        self._names[words] = name
        return name

    def _entry(
        self, section: dict[str, str], words: tuple[str, ...], make_text: Callable[[], str], arguments: str = ""
    ) -> str:
        """Return the name of an entry in that section of the spec, and make the entry if it is new.

        `arguments` follow the name of a function, as "(a, b)".
        """
        name = self.name(*words)
        heading = name + arguments
        if heading not in section:
            section[heading] = ""  # this ends a circle of definitions, which the spec's own check then finds
            with at_place(quote(words[-1])):
                section[heading] = make_text()
        return name

    # Formulas.

    def formula(self, formula: Any, at_start: bool, local_names: Mapping[str, str] | None = None) -> str:
        """Return a formula as text. `local_names` hide ids of the model, as a function's arguments do."""
        return translate(formula, _NamesInFormula(self, at_start, local_names or {}))

    def delay_function(self, at_start: bool) -> str:
        """Return the name of the function that stands for SBML's delay(value, lag).

        Before t = 0 everything has its initial value, unless a formula says otherwise by using the time. So at the
        start a delay gives its first argument.
        """
        formulas = list(self._initial_assignments.values())
        if at_start:
            formulas += self.assignment_rules.values()
        if any(map(_uses_time, formulas)):
            raise unsupported("a delay that reaches an initial value which depends on time")

        if not at_start:
            return "delay"
        return self._entry(self.definitions, ("delay", "at", "start"), lambda: "value_", "(value_, lag_)")

    def function_definition(self, key: str) -> Any:
        definition = self._functions.get(key)
        if not definition:
            raise InputError(f"the function {quote(key)} is not defined. Add its definition.")
        return definition

    def function(self, key: str) -> str:
        """Return the name of one of the model's own functions."""
        definition = self.function_definition(key)
        local_names = {}
        for index in range(definition.getNumArguments()):
            argument = definition.getArgument(index).getName()
            local_names[argument] = self.name("argument", argument)

        arguments = f"({', '.join(local_names.values())})" if local_names else ""
        make_body = partial(self.formula, definition.getBody(), at_start=False, local_names=local_names)
        return self._entry(self.definitions, ("function", key), make_body, arguments)

    # Values.

    def value(self, key: str, at_start: bool) -> str:
        """Return the name of an id's value. That of a reaction is its speed."""
        section = self.parameters if at_start else self.definitions
        words = ("initial", key) if at_start else (key,)
        if key in self._reactions:
            return self._entry(section, words, partial(self._speed_text, key, at_start))
        if key not in self._quantities:
            raise InputError(f"the id {quote(key)} is not defined. Declare it, or correct the formula.")
        if key in self.assignment_rules:
            return self._entry(section, words, partial(self.formula, self.assignment_rules[key], at_start))

        is_state = key in self.states
        is_diluted = self._is_diluted(key)
        is_constant = not (is_state or is_diluted or key in self._set_by_events)
        if is_constant:
            return self._entry(self.parameters, (key,), partial(self._initial_text, key))
        if at_start:
            return self._entry(self.parameters, words, partial(self._initial_text, key))
        if is_state:
            return self.name(key)
        if is_diluted:
            return self._diluted_value(key)

        # Events set this parameter. Its start has an entry of its own, since what an initial assignment takes from it
        # must not follow the events.
        return self._entry(self.parameters, words, partial(self.value, key, at_start=True))

    def _diluted_value(self, key: str) -> str:
        """Return the name of a concentration whose amount stays: c(t) = c(0) V(0) / V(t)."""
        compartment = str(self.volume(key))
        initial_size = self.value(compartment, at_start=True)
        size = self.value(compartment, at_start=False)
        return self._entry(
            self.definitions, (key,), lambda: f"{self.value(key, at_start=True)} * {initial_size} / {size}"
        )

    def _initial_text(self, key: str) -> str:
        """Return the value at t = 0 of something that no assignment rule sets."""
        if key in self._initial_assignments:
            return self.formula(self._initial_assignments[key], at_start=True)

        quantity = self._quantities[key]
        if isinstance(quantity, libsbml.Compartment):
            size = quantity.getSize() if quantity.isSetSize() else 1.0
            return number_text(size, "its size")
        if isinstance(quantity, libsbml.SpeciesReference):
            return _stoichiometry_text(quantity, "its stoichiometry")
        if isinstance(quantity, libsbml.Species):
            return self._initial_species_text(key)
        return _parameter_text(quantity)

    def _initial_species_text(self, key: str) -> str:
        """Return a species' start. It is given as an amount or as a concentration, whichever of those its value is."""
        species = self._species(key)
        compartment = self.volume(key)
        if species.isSetInitialAmount():
            amount = number_text(species.getInitialAmount(), "its amount")
            if compartment:
                return f"{amount} / {self.value(compartment, at_start=True)}"
            return amount

        given = species.getInitialConcentration() if species.isSetInitialConcentration() else math.nan
        concentration = number_text(given, "its start")
        if compartment:
            return concentration
        return f"{concentration} * {self.value(species.getCompartment(), at_start=True)}"

    def _speed_text(self, key: str, at_start: bool) -> str:
        """Return a reaction's kinetic law. Its local parameters become the spec's, as `<reaction>_<id>`."""
        law = self._reactions[key].getKineticLaw()
        if not law:
            raise InputError("the reaction has no kinetic law. Add one.")

        local_parameters = law.getListOfLocalParameters() if self.model.getLevel() > 2 else law.getListOfParameters()
        local_names = {}
        for parameter in local_parameters:
            local_id = parameter.getId()
            local_names[local_id] = self._entry(self.parameters, (key, local_id), partial(_parameter_text, parameter))
        return self.formula(law.getMath(), at_start, local_names)

    # Rates.

    def rate(self, key: str, at_start: bool) -> str:
        """Return the name of an id's derivative by time."""
        make_text = partial(self._rate_text, key, at_start)
        if at_start:
            return self._entry(self.parameters, ("initial_rate", key), make_text)
        return self._entry(self.definitions, ("rate", key), make_text)

    def _rate_text(self, key: str, at_start: bool) -> str:
        if key in self._rate_rules:
            return self.formula(self._rate_rules[key], at_start)
        if key in self.assignment_rules:
            return self._chain_rule_text(key, at_start)

        # dc/dt = (d(c V)/dt - c dV/dt) / V, or just the amount's rate for what is no concentration.
        text = self._amount_rate_text(key, at_start)
        compartment = self.volume(key)
        if not compartment:
            return text
        if self._has_rule(compartment):
            text = f"({text} - {self.value(key, at_start)} * {self.rate(compartment, at_start)})"
        return f"{text} / {self.value(compartment, at_start)}"

    def _amount_rate_text(self, key: str, at_start: bool) -> str:
        """Return k Σ_r s_r v_r, the rate at which the reactions change a species' amount."""
        if not self._is_floating(key) or key not in self._terms_by_species:
            return "(0)"

        summands = []
        for term in self._terms_by_species[key]:
            stoichiometry = self._stoichiometry(term.reference, at_start)
            speed = self.value(term.reaction, at_start)
            summands.append(f"{term.sign} {stoichiometry} * {speed}")
        text = f"({' '.join(summands)})"

        conversion_factor = self._species(key).getConversionFactor() or self.model.getConversionFactor()
        if conversion_factor:
            text += f" * {self.value(conversion_factor, at_start)}"
        return text

    def _stoichiometry(self, reference: Any, at_start: bool) -> str:
        if reference.isSetStoichiometryMath():
            return self.formula(reference.getStoichiometryMath().getMath(), at_start)
        if reference.isSetId():
            return self.value(reference.getId(), at_start)
        return _stoichiometry_text(reference, f"the stoichiometry of {quote(reference.getSpecies())}")

    def _chain_rule_text(self, key: str, at_start: bool) -> str:
        """Return dy/dt = ∂y/∂t + Σ_x ∂y/∂x dx/dt for an assigned value y, where each state x has a rate rule."""
        used_ids = self.ids_used_by(self.assignment_rules[key])
        if at_start or any(map(self._is_floating, used_ids)):
            feature = "the rate of an assigned value at t = 0, or of one that depends on a reacting species"
            raise unsupported(feature, key)

        value = self.value(key, at_start=False)
        summands = [f"derivative({value}, t)"]
        for state in used_ids:
            if state in self._rate_rules:
                summands.append(f"derivative({value}, {self.name(state)}) * {self.rate(state, at_start=False)}")
        return " + ".join(summands)


@dataclass(frozen=True)
class _NamesInFormula:
    """The `FormulaNames` of one formula. Its local names are a function's arguments, or a reaction's parameters."""

    translation: SbmlTranslation
    at_start: bool
    local_names: Mapping[str, str]

    def time(self) -> str:
        return "0" if self.at_start else "t"

    def value(self, key: str) -> str:
        if key in self.local_names:
            return self.local_names[key]
        return self.translation.value(key, self.at_start)

    def rate(self, key: str) -> str:
        if key in self.local_names:
            return "0"
        return self.translation.rate(key, self.at_start)

    def delay_function(self) -> str:
        return self.translation.delay_function(self.at_start)

    def function(self, key: str) -> str:
        return self.translation.function(key)

    def stands_for_rate_of(self, key: str) -> bool:
        return _RATE_OF_ANNOTATION in self.translation.function_definition(key).getAnnotationString()
