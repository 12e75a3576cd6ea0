"""An SBML file as XML, before libsbml sees it: what is refused, and what is left out as no part of the model."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any
from xml.parsers import expat

from rnnsynth.errors import InputError, quote

MAX_DEPTH, MAX_MATH = 300, 200_000  # libsbml recurses, and would crash on far deeper nesting
_MAX_OPERANDS = 5000  # of one sum, which libsbml nests in pairs
_DRAWING = re.compile(r"/layout/|/render/|projects\.eml\.org/bcb/sbml")  # namespaces, of levels 3 and 2
SED_ML = (
    "this is SED-ML, which describes a simulation and holds no equations. Open the SBML file that its "
    "<model source=...> names, and set `duration` to its outputEndTime."
)


@dataclass
class _Element:
    begin: int  # in bytes
    drawing: bool = False  # whether it is, or is within, a layout or its styles
    is_list: bool = False
    children: int = 0
    operands: int = 0


class _Screen:
    """One pass of expat. It notes the spans to leave out, and which namespaces are used by what is left."""

    def __init__(self) -> None:
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.open, self.terms, self.used = [_Element(0)], 0, Counter[str]()
        self.prefixes: dict[str, str] = {}  # those that the root declares -> their namespaces
        self.packages: dict[str, bool] = {}  # by namespace: whether it is required
        self.spans: list[tuple[int, int]] = []
        self.left_out: int | None = None  # where the element that has just ended begins, if it is one to leave out
        self.parser.StartDoctypeDeclHandler, self.parser.StartNamespaceDeclHandler = self.doctype, self.namespace
        self.parser.StartElementHandler, self.parser.EndElementHandler = self.start, self.end

    def doctype(self, *_: Any) -> None:
        raise InputError("it has a DOCTYPE, which can define entities and is never read. SBML needs none: remove it.")

    def namespace(self, prefix: str | None, uri: str) -> None:
        if prefix and len(self.open) == 1:
            self.prefixes[prefix] = uri

    def _end_span(self) -> None:
        if self.left_out is not None:
            self.spans.append((self.left_out, self.parser.CurrentByteIndex))
        self.left_out = None

    def _root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise InputError(
                SED_ML
                if tag == "sedML"
                else f"this is no SBML file: its root is {quote(tag)}. Export the model as SBML."
            )
        listed = (key for key in attributes if key.endswith(" required"))
        self.packages = {key.removesuffix(" required"): attributes[key] in ("true", "1") for key in listed}

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self._end_span()
        (space, _, tag), parent = name.rpartition(" "), self.open[-1]
        drawing = parent.drawing or bool(_DRAWING.search(space))
        if len(self.open) == 1:
            self._root(tag, attributes)
        elif not drawing:
            self.used.update([space, *(key.rpartition(" ")[0] for key in attributes)])
        parent.children += 1
        parent.operands += "MathML" in space and tag != "math"
        self.terms += "MathML" in space
        self.open.append(_Element(self.parser.CurrentByteIndex, drawing, tag.startswith("listOf")))
        if len(self.open) > MAX_DEPTH or parent.operands > _MAX_OPERANDS or self.terms > MAX_MATH:
            raise InputError(
                f"line {self.parser.CurrentLineNumber}: it passes the limit of {MAX_DEPTH} levels, "
                f"{_MAX_OPERANDS:,} operands or {MAX_MATH:,} terms. Simplify the model."
            )

    def end(self, name: str) -> None:
        self._end_span()
        element = self.open.pop()
        if not self.open[-1].drawing and (element.drawing or (element.is_list and not element.children)):
            self.left_out = element.begin
            self.used.subtract([] if element.drawing else [name.rpartition(" ")[0]])


def _blank(text: bytes) -> bytes:
    """Of the same length and with the same lines, so that messages name the file's own."""
    return re.sub(rb"[^\n]", b" ", text)


def screened(text: str) -> str:
    """Plain, shallow XML with <sbml> at its root, without its drawings, its empty lists and its unused packages."""
    screen, data = _Screen(), bytearray(text.encode())
    try:
        screen.parser.Parse(bytes(data), True)
    except expat.ExpatError as error:
        raise InputError(f"this is not whole XML: {error}. Export the model again.") from None
    for begin, end in screen.spans:
        data[begin:end] = _blank(bytes(data[begin:end]))
    text = data.decode()
    for prefix, space in ((prefix, space) for prefix, space in screen.prefixes.items() if space in screen.packages):
        if screen.used[space] <= 0:
            name = re.escape(prefix)
            text = re.sub(rf"""\b(xmlns:{name}|{name}:required)\s*=\s*("[^"]*"|'[^']*')""", "", text)
        elif screen.packages[space]:
            raise InputError(f"it needs the SBML package {quote(space, 90)}. Flatten it into core SBML.")
    return text
