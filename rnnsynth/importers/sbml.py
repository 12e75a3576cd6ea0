"""SBML files. libsbml sees only text that has been screened, so it never opens anything.

`sbml_xml.py` screens the text, `sbml_math.py` translates a formula, `sbml_model.py` gives each value and rate, and
`sbml_events.py` adds the events and makes the spec.
"""

import re
from pathlib import Path
from typing import Any

from rnnsynth.errors import InputError, at_place
from rnnsynth.files import read_text
from rnnsynth.importers.sbml_xml import screened
from rnnsynth.systems.spec import Description

MAX_BYTES = 10_000_000
# libsbml's numbers for the faults in annotations and notes, which do not change the model.
_HARMLESS_ERRORS = {*range(10401, 10405), *range(10801, 10806), 21006, 21007, 21008, 21009}
_XML_DECLARATION = re.compile(r"\s*<\?xml[^>]*\?>")


def _checked_model(document: Any) -> Any:
    """Return the document's model, if it is valid and its equations are ordinary differential ones."""
    import libsbml

    from rnnsynth.importers.sbml_math import unsupported

    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getErrorId() not in _HARMLESS_ERRORS:
            raise InputError(f"line {error.getLine()}: this is not valid SBML: {error.getShortMessage()}. Correct it.")

    model = document.getModel()
    if not model:
        raise InputError("it holds no model. Export the model again.")
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise unsupported("algebraic rules")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported("fast reactions", reaction.getId())
    return model


def parse_sbml(text: str) -> Description:
    """Return the spec of the model in that text."""
    import libsbml

    from rnnsynth.importers.sbml_events import spec_of

    # The text is decoded already, so the encoding that it declares no longer holds.
    declaration = _XML_DECLARATION.match(text)
    if declaration:
        text = text[declaration.end() :]
    text = screened(text)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')

    try:
        return spec_of(_checked_model(document))
    except RecursionError:
        raise InputError("its rules are nested too deeply. Flatten them.") from None


def read_sbml(path: Path) -> Description:
    text = read_text(path, MAX_BYTES)
    with at_place(str(path)):
        return parse_sbml(text)
