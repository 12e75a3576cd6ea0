"""YAML read as plain text, lists and mappings, so that `no`, `on`, `010` and `1e-3` arrive as they were typed."""

from collections.abc import Iterator
from typing import Any

import yaml

from rnnsynth.errors import InputError, quote
from rnnsynth.files import PathLike, read_text
from rnnsynth.limits import MAX_SPEC_BYTES
from rnnsynth.systems.spec import Description

MAX_NESTING = 20
MAX_VALUES = 500_000
_NOTHING = ("", "~", "null", "Null", "NULL")


class _Reader:
    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0

    def read(self, event: Any, depth: int = 0) -> Any:
        line, before = event.start_mark.line + 1, self.values
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise InputError(f"line {line}: unknown alias {quote(event.anchor)}. Quote text that starts with *.")
            value, size = self.anchors[event.anchor]
            self.values += size
        elif event.tag and event.tag.rpartition(":")[2] not in ("str", "int", "float", "seq", "map"):
            raise InputError(f"line {line}: the tag {quote(event.tag)} is not allowed. Remove it.")
        elif depth > MAX_NESTING:
            raise InputError(f"line {line}: nested deeper than the limit of {MAX_NESTING} levels.")
        else:
            value = self._read_new(event, depth)
            if event.anchor:
                self.anchors[event.anchor] = value, self.values - before
        if self.values > MAX_VALUES:
            raise InputError(f"line {line}: with its aliases written out, the file passes {MAX_VALUES:,} values.")
        return value

    def _read_new(self, event: Any, depth: int) -> Any:
        self.values += 1
        if isinstance(event, yaml.ScalarEvent):
            self.values += len(event.value) // 100  # an alias of a long text is a bomb too
            return None if not event.style and event.value.strip() in _NOTHING else event.value.strip()
        if isinstance(event, yaml.SequenceStartEvent):
            return [self.read(item, depth + 1) for item in self._items()]
        mapping: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for item in self._items():
            key, line = self.read(item, depth + 1), item.start_mark.line + 1
            if not isinstance(key, str):
                raise InputError(f"line {line}: {quote(key)} cannot be a key. Use a name.")
            if key in mapping:
                raise InputError(f"line {line}: the key {quote(key)} appears twice. Remove one.")
            value = self.read(next(self.events), depth + 1)
            if key == "<<" and isinstance(value, dict):
                merged |= value
            else:
                mapping[key] = value
        return merged | mapping

    def _items(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event


def parse_yaml(text: str) -> Description:
    # Word processors leave no-break spaces, and editors tabs, where YAML wants spaces.
    text = text.replace("\u00a0", " ").replace("\u202f", " ").expandtabs(4)
    try:
        events = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        reader = _Reader(events)
        documents = [reader.read(event) for event in events if isinstance(event, yaml.NodeEvent)]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        shown = quote("".join(text.split("\n")[line : line + 1]).strip())
        fix = "Check the indentation and the brackets, and put text with : or # in quotes."
        raise InputError(f"line {line + 1}: not valid YAML ({error.problem}) at {shown}. {fix}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"not valid YAML ({str(error).splitlines()[0]}). Save it as plain UTF-8 text.") from None
    documents = [document for document in documents if document is not None]
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise InputError(f"expected one set of `key: value` lines, found {quote(documents or 'nothing')}.")
    return documents[0]


def read_yaml(path: PathLike) -> Description:
    text = read_text(path, MAX_SPEC_BYTES)
    try:
        return parse_yaml(text)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
