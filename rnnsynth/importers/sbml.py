"""SBML files. libsbml sees only text that has been screened, so it never opens anything."""

import re
from pathlib import Path
from typing import Any

from rnnsynth.errors import InputError, at_place
from rnnsynth.files import read_text
from rnnsynth.importers.sbml_xml import screened
from rnnsynth.systems.spec import Description

MAX_BYTES = 10_000_000
_HARMLESS = {*range(10401, 10405), *range(10801, 10806), 21006, 21007, 21008, 21009}  # in annotations and notes
_DECLARATION = re.compile(r"\s*<\?xml[^>]*\?>")


def _model(document: Any) -> Any:
    import libsbml

    from rnnsynth.importers.sbml_math import refuse

    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getErrorId() not in _HARMLESS:
            raise InputError(f"line {error.getLine()}: this is not valid SBML: {error.getShortMessage()}. Correct it.")
    if not (model := document.getModel()):
        raise InputError("it holds no model. Export the model again.")
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise refuse("algebraic rules")
    for reaction in (each for each in model.getListOfReactions() if each.isSetFast() and each.getFast()):
        raise refuse("fast reactions", reaction.getId())
    return model


def parse_sbml(text: str) -> Description:
    import libsbml

    from rnnsynth.importers.sbml_events import describe

    text = screened(text[declaration.end() :] if (declaration := _DECLARATION.match(text)) else text)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    try:
        return describe(_model(document))
    except RecursionError:
        raise InputError("its rules are nested too deeply. Flatten them.") from None


def read_sbml(path: Path) -> Description:
    text = read_text(path, MAX_BYTES)
    with at_place(str(path)):
        return parse_sbml(text)
