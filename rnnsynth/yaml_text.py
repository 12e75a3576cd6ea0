"""YAML read as plain text, lists and mappings, so that `no`, `on`, `010` and `1e-3` arrive as they were typed."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from rnnsynth.errors import InputError, quote
from rnnsynth.files import PathLike, read_text
from rnnsynth.limits import MAX_SPEC_BYTES

MAX_NESTING = 20
MAX_VALUES = 500_000  # with the aliases written out. Aliases of aliases let a small file stand for billions of values
_CHARACTERS_PER_VALUE = 100  # a long text counts as several values, since its aliases fill the memory too
_SPELLINGS_OF_NULL = ("", "~", "null", "Null", "NULL")
_ALLOWED_TAGS = ("str", "int", "float", "seq", "map")
_MERGE_KEY = "<<"


class _Anchored(NamedTuple):
    """A value that an alias may refer to."""

    value: Any
    size: int  # how many values it counts as


def _line_of(event: Any) -> int:
    return event.start_mark.line + 1


class _YamlReader:
    """Builds values from the events of PyYAML's parser, within the limits on their depth and their number."""

    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.anchors: dict[str, _Anchored] = {}
        self.value_count = 0

    def read(self, event: Any, depth: int = 0) -> Any:
        """Return the value that begins with this event, and consume the rest of its events."""
        if isinstance(event, yaml.AliasEvent):
            value = self._read_alias(event)
        else:
            value = self._read_written(event, depth)

        if self.value_count > MAX_VALUES:
            line = _line_of(event)
            raise InputError(f"line {line}: with its aliases written out, the file passes {MAX_VALUES:,} values.")
        return value

    def _read_alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            line = _line_of(event)
            raise InputError(f"line {line}: unknown alias {quote(event.anchor)}. Quote text that starts with *.")
        anchored = self.anchors[event.anchor]
        self.value_count += anchored.size
        return anchored.value

    def _read_written(self, event: Any, depth: int) -> Any:
        """Return a value that is written out at this place, and note it if it has an anchor."""
        line = _line_of(event)
        if event.tag and event.tag.rpartition(":")[2] not in _ALLOWED_TAGS:
            raise InputError(f"line {line}: the tag {quote(event.tag)} is not allowed. Remove it.")
        if depth > MAX_NESTING:
            raise InputError(f"line {line}: nested deeper than the limit of {MAX_NESTING} levels.")

        count_before = self.value_count
        self.value_count += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = self._read_scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.read(item, depth + 1) for item in self._items()]
        else:
            value = self._read_mapping(depth)

        if event.anchor:
            self.anchors[event.anchor] = _Anchored(value=value, size=self.value_count - count_before)
        return value

    def _read_scalar(self, event: Any) -> str | None:
        self.value_count += len(event.value) // _CHARACTERS_PER_VALUE
        text = event.value.strip()
        is_quoted = bool(event.style)
        if not is_quoted and text in _SPELLINGS_OF_NULL:
            return None
        return text

    def _read_mapping(self, depth: int) -> dict[str, Any]:
        """Return the mapping that has just begun. Its own keys prevail over those that it merges in with `<<`."""
        mapping: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key_event in self._items():
            key = self.read(key_event, depth + 1)
            if not isinstance(key, str):
                raise InputError(f"line {_line_of(key_event)}: {quote(key)} cannot be a key. Use a name.")
            if key in mapping:
                raise InputError(f"line {_line_of(key_event)}: the key {quote(key)} appears twice. Remove one.")

            value = self.read(next(self.events), depth + 1)
            if key == _MERGE_KEY and isinstance(value, dict):
                merged |= value
            else:
                mapping[key] = value
        return merged | mapping

    def _items(self) -> Iterator[Any]:
        """Yield the first event of each item, up to the end of the present list or mapping."""
        while True:
            event = next(self.events)
            if isinstance(event, yaml.CollectionEndEvent):
                return
            yield event


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> InputError:
    """Return the error that shows the line at which the parser has stopped."""
    row = error.problem_mark.line if error.problem_mark else 0
    lines = text.split("\n")
    line = lines[row].strip() if row < len(lines) else ""
    advice = "Check the indentation and the brackets, and put text with : or # in quotes."
    return InputError(f"line {row + 1}: not valid YAML ({error.problem}) at {quote(line)}. {advice}")


def parse_yaml(text: str) -> dict[str, Any]:
    """Return the one mapping that the text must hold."""
    # Word processors leave no-break spaces, and editors tabs, where YAML wants spaces.
    text = text.replace("\u00a0", " ").replace("\u202f", " ").expandtabs(4)

    try:
        events = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        reader = _YamlReader(events)
        documents = [reader.read(event) for event in events if isinstance(event, yaml.NodeEvent)]
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text) from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"not valid YAML ({str(error).splitlines()[0]}). Save it as plain UTF-8 text.") from None

    documents = [document for document in documents if document is not None]
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise InputError(f"expected one set of `key: value` lines, found {quote(documents or 'nothing')}.")
    return documents[0]


def read_yaml(path: PathLike) -> dict[str, Any]:
    text = read_text(path, MAX_SPEC_BYTES)
    try:
        return parse_yaml(text)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
