"""SBML files of levels 2 and 3. libsbml sees only text that has been screened, so it never opens anything."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.files import read_text
from rnnsynth.systems.spec import Description

MAX_BYTES, MAX_DEPTH, MAX_MATH = 10_000_000, 300, 200_000  # libsbml recurses, and would crash on far deeper nesting
_MAX_OPERANDS = 5000  # of one sum, which libsbml nests in pairs
_HARMLESS = {*range(10401, 10405), *range(10801, 10806), 21006, 21007, 21008, 21009}  # in annotations and notes
_DECLARATION = re.compile(r"\s*<\?xml[^>]*\?>")


def _screen(text: str) -> None:
    """Refuse what is not plain, shallow XML with <sbml> at its root."""
    parser, children, formulas = expat.ParserCreate(namespace_separator=" "), [0], [0]

    def declared(*_: Any) -> None:
        raise InputError("it has a DOCTYPE, which can define entities and is never read. SBML needs none: remove it.")

    def opened(name: str, attributes: dict[str, str]) -> None:
        if len(children) == 1 and name.rpartition(" ")[2] != "sbml":
            raise InputError(f"this is no SBML file: its root is {quote(name)}. Export the model as SBML.")
        for key in attributes if len(children) == 1 else ():
            if key.endswith(" required") and attributes[key] in ("true", "1"):
                raise InputError(f"it needs the SBML package {quote(key[:-9], 90)}. Flatten it into core SBML.")
        children[-1] += "MathML" in name and not name.endswith(" math")
        formulas[0] += "MathML" in name
        children.append(0)
        if len(children) > MAX_DEPTH or children[-2] > _MAX_OPERANDS or formulas[0] > MAX_MATH:
            raise InputError(
                f"line {parser.CurrentLineNumber}: it passes the limit of {MAX_DEPTH} levels, "
                f"{_MAX_OPERANDS:,} operands or {MAX_MATH:,} terms. Simplify the model."
            )

    parser.StartDoctypeDeclHandler, parser.StartElementHandler = declared, opened
    parser.EndElementHandler = lambda _: children.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"this is not whole XML: {error}. Export the model again.") from None


def _model(document: Any) -> Any:
    import libsbml

    from rnnsynth.importers.sbml_math import refuse

    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getErrorId() not in _HARMLESS:
            raise InputError(f"line {error.getLine()}: this is not valid SBML: {error.getShortMessage()}. Correct it.")
    if not (model := document.getModel()):
        raise InputError("it holds no model. Export the model again.")
    for event in model.getListOfEvents():
        raise refuse("events", event.getId())
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise refuse("algebraic rules")
    for reaction in (each for each in model.getListOfReactions() if each.isSetFast() and each.getFast()):
        raise refuse("fast reactions", reaction.getId())
    return model


def read_sbml(path: Path) -> Description:
    import libsbml

    from rnnsynth.importers.sbml_model import describe

    text = read_text(path, MAX_BYTES)
    text = text[declaration.end() :] if (declaration := _DECLARATION.match(text)) else text
    with at_place(str(path)):
        _screen(text)
        document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
        try:
            return describe(_model(document))
        except RecursionError:
            raise InputError("its rules are nested too deeply. Flatten them.") from None
