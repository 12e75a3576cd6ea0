"""An SBML file as XML, before libsbml sees it: what is refused, and what is left out as no part of the model."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any
from xml.parsers import expat

from rnnsynth.errors import InputError, quote

MAX_DEPTH = 300  # libsbml recurses, and would crash on far deeper nesting
MAX_MATH_TERMS = 200_000  # elements of MathML in the whole file
_MAX_OPERANDS = 5000  # of one sum, which libsbml nests in pairs
_DRAWING_NAMESPACE = re.compile(r"/layout/|/render/|projects\.eml\.org/bcb/sbml")  # of levels 3 and 2
SED_ML = (
    "this is SED-ML, which describes a simulation and holds no equations. Open the SBML file that its "
    "<model source=...> names, and set `duration` to its outputEndTime."
)


@dataclass
class _OpenElement:
    first_byte: int
    is_drawing: bool = False  # whether it is, or is within, a layout or its styles
    is_list: bool = False
    child_count: int = 0
    operand_count: int = 0


def _namespace_of(name: str) -> str:
    """Return the namespace of a name that expat gives as "namespace tag". It is empty if there is none."""
    return name.rpartition(" ")[0]


def _tag_of(name: str) -> str:
    return name.rpartition(" ")[2]


class _XmlScreen:
    """One pass of expat. It notes the spans to leave out, and which namespaces are used by what is left."""

    def __init__(self) -> None:
        self.spans_to_drop: list[tuple[int, int]] = []  # each one's first byte, and the byte after its last
        self.root_namespaces: dict[str, str] = {}  # by the prefixes that the root declares
        self.package_is_required: dict[str, bool] = {}  # by each package's namespace
        self.namespace_uses = Counter[str]()

        self._open_elements = [_OpenElement(first_byte=0)]  # the first stands for the document
        self._math_terms = 0
        self._start_of_dropped: int | None = None  # if the element that has just ended is one to leave out

        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self._on_doctype
        self.parser.StartNamespaceDeclHandler = self._on_namespace
        self.parser.StartElementHandler = self._on_start
        self.parser.EndElementHandler = self._on_end

    @property
    def _is_at_root(self) -> bool:
        return len(self._open_elements) == 1

    def _on_doctype(self, *_: Any) -> None:
        raise InputError("it has a DOCTYPE, which can define entities and is never read. SBML needs none: remove it.")

    def _on_namespace(self, prefix: str | None, uri: str) -> None:
        if prefix and self._is_at_root:
            self.root_namespaces[prefix] = uri

    def _on_start(self, name: str, attributes: dict[str, str]) -> None:
        self._close_dropped_span()
        namespace = _namespace_of(name)
        tag = _tag_of(name)
        parent = self._open_elements[-1]
        is_drawing = parent.is_drawing or bool(_DRAWING_NAMESPACE.search(namespace))

        if self._is_at_root:
            self._read_root(tag, attributes)
        elif not is_drawing:
            self.namespace_uses[namespace] += 1
            self.namespace_uses.update(map(_namespace_of, attributes))

        parent.child_count += 1
        if "MathML" in namespace:
            self._math_terms += 1
            if tag != "math":
                parent.operand_count += 1

        first_byte = self.parser.CurrentByteIndex
        self._open_elements.append(_OpenElement(first_byte, is_drawing=is_drawing, is_list=tag.startswith("listOf")))
        self._check_limits(parent)

    def _on_end(self, name: str) -> None:
        self._close_dropped_span()
        element = self._open_elements.pop()
        parent = self._open_elements[-1]
        if parent.is_drawing:  # which is left out whole
            return

        if element.is_drawing:
            self._start_of_dropped = element.first_byte
        elif element.is_list and element.child_count == 0:
            self._start_of_dropped = element.first_byte
            self.namespace_uses[_namespace_of(name)] -= 1

    def _close_dropped_span(self) -> None:
        """End the span to leave out at the tag that has just been reached, since expat tells only where tags begin."""
        if self._start_of_dropped is not None:
            self.spans_to_drop.append((self._start_of_dropped, self.parser.CurrentByteIndex))
        self._start_of_dropped = None

    def _read_root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "sedML":
            raise InputError(SED_ML)
        if tag != "sbml":
            raise InputError(f"this is no SBML file: its root is {quote(tag)}. Export the model as SBML.")

        for name, value in attributes.items():
            if name.endswith(" required"):
                self.package_is_required[_namespace_of(name)] = value in ("true", "1")

    def _check_limits(self, parent: _OpenElement) -> None:
        is_too_deep = len(self._open_elements) > MAX_DEPTH
        if is_too_deep or parent.operand_count > _MAX_OPERANDS or self._math_terms > MAX_MATH_TERMS:
            raise InputError(
                f"line {self.parser.CurrentLineNumber}: it passes the limit of {MAX_DEPTH} levels, "
                f"{_MAX_OPERANDS:,} operands or {MAX_MATH_TERMS:,} terms. Simplify the model."
            )


def _blanked(text: bytes) -> bytes:
    """Return spaces of the same length and with the same line ends, so that messages name the file's own lines."""
    return re.sub(rb"[^\n]", b" ", text)


def _without_package(text: str, prefix: str) -> str:
    """Return the text without the attributes that declare the package with that prefix."""
    name = re.escape(prefix)
    return re.sub(rf"""\b(xmlns:{name}|{name}:required)\s*=\s*("[^"]*"|'[^']*')""", "", text)


def screened(text: str) -> str:
    """Return the text without its drawings, its empty lists and its unused packages.

    It must be plain, shallow XML with <sbml> at its root, and may use no package that changes the model's meaning.
    """
    screen = _XmlScreen()
    data = bytearray(text.encode())
    try:
        screen.parser.Parse(bytes(data), True)
    except expat.ExpatError as error:
        raise InputError(f"this is not whole XML: {error}. Export the model again.") from None

    for begin, end in screen.spans_to_drop:
        data[begin:end] = _blanked(bytes(data[begin:end]))
    text = data.decode()

    for prefix, namespace in screen.root_namespaces.items():
        if namespace not in screen.package_is_required:
            continue
        if screen.namespace_uses[namespace] <= 0:
            text = _without_package(text, prefix)
        elif screen.package_is_required[namespace]:
            raise InputError(f"it needs the SBML package {quote(namespace, 90)}. Flatten it into core SBML.")
    return text
