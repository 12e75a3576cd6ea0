"""The first step in reading a spec: its keys and their types. docs/reference/spec.md says what each key means.

Every number that may be an expression is kept as text here. `declarations.py` and `parsing.py` evaluate it.
"""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from rnnsynth.limits import MAX_EVENTS, MAX_MEMORY_ORDER, MAX_STATES
from rnnsynth.validation import Count, Positive, StrictKeys, Width

MAX_ORBITS = 1000
MAX_CONDITIONS = 100
_MAX_LABEL_BYTES = 120  # a label becomes part of a file's name, whose length is limited in bytes

# A spec as it was read, before any check: text, lists and mappings under the spec's keys.
Description = dict[str, Any]


def positional_key(index: int) -> str:
    """Return the key under which a start that was written as a list holds that entry. No name can look like it."""
    return f"#{index}"


def _as_expression(value: Any) -> str:
    """Return the text of an expression. A number becomes the text that reads back as exactly that number."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError("write a number or an expression (inside { } or [ ], put one with a comma in quotes)")
    if isinstance(value, np.generic):
        return repr(value.item())
    return repr(value)


def _as_list(value: Any) -> Any:
    """Return an array, a range, or a single number or text as a list. Anything else is left for pydantic to judge."""
    if isinstance(value, np.ndarray | range):
        value = np.asarray(value).tolist()
    if isinstance(value, str | Real):
        return [value]
    return value


def _as_list_of_entries(value: Any) -> Any:
    """Return the value as `_as_list` does, and a single mapping as a list of one."""
    if isinstance(value, Mapping):
        return [value]
    return _as_list(value)


def _as_start(value: Any) -> Any:
    """Return a start as a mapping. It is given as a mapping by name, or as a list in the order of the states."""
    value = _as_list(value)
    if isinstance(value, list | tuple):
        return {positional_key(index): entry for index, entry in enumerate(value)}
    return value


def _checked_pair(limits: list[str]) -> list[str]:
    if len(limits) != 2:
        raise ValueError("a range is [lowest, highest], with a point for decimals")
    return limits


def checked_label(name: str) -> str:
    """Return the name if it is safe as a folder, in a command, in MLflow and in a spreadsheet."""
    has_safe_characters = re.fullmatch(r"\w([\w. -]*\w)?", name)
    if not has_safe_characters or len(name.encode()) > _MAX_LABEL_BYTES:
        raise ValueError(
            "a name may hold letters, digits and _, with spaces, dots and hyphens between them, "
            f"up to {_MAX_LABEL_BYTES} bytes; set `name` to such a one"
        )
    return name


Expression = Annotated[str, BeforeValidator(_as_expression)]
Range = Annotated[list[Expression], BeforeValidator(_as_list), AfterValidator(_checked_pair)]
Start = Annotated[dict[str, Expression], BeforeValidator(_as_start)]
Rates = Annotated[dict[str, Expression], Field(min_length=1, max_length=MAX_STATES)]
Label = Annotated[str, AfterValidator(checked_label)]
Names = Annotated[list[str], BeforeValidator(_as_list)]


class ForcingSpec(StrictKeys):
    """A second system, which runs by itself and adds a linear function of its states to the main system's rates."""

    equations: Rates
    domain: dict[str, Range] = {}
    initial_state: Start
    drives: Annotated[dict[str, Expression], Field(min_length=1)]  # what is added to each driven state's rate
    hidden_units: Width | None = None


class EventSpec(StrictKeys):
    """An entry of `events`. The fields of `events.Event` say what its keys mean."""

    at: Annotated[list[Expression], BeforeValidator(_as_list), Field(max_length=MAX_EVENTS)] = []
    every: Expression | None = None
    until: Expression | None = None
    when: Expression | None = None
    after: Expression = "0"
    priority: Expression = "0"
    persistent: bool = True
    from_trigger: bool = False
    name: str | None = None  # for messages
    set: Annotated[dict[str, Expression], Field(min_length=1)]  # each target's new value


Events = Annotated[list[EventSpec], BeforeValidator(_as_list_of_entries), Field(max_length=MAX_EVENTS)]


class ScheduleSpec(StrictKeys):
    """The events that `simulate` is given in place of the spec's."""

    events: Events = []


class ConditionSpec(StrictKeys):
    """An entry of `conditions`: a named run. What it leaves out comes from the spec."""

    name: Label
    initial_state: Start | None = None
    signals: dict[str, Expression] = {}
    parameters: dict[str, Expression] = {}
    events: Events | None = None  # in place of all the spec's. An empty list leaves those out
    history: dict[str, Expression] = {}


InitialStates = Annotated[list[Start], BeforeValidator(_as_list_of_entries), Field(min_length=1, max_length=MAX_ORBITS)]
ConditionSpecs = Annotated[list[ConditionSpec], BeforeValidator(_as_list_of_entries), Field(max_length=MAX_CONDITIONS)]


class SystemSpec(StrictKeys):
    """A whole spec. A network file keeps the keys in this order."""

    name: Label = "system"
    description: str | None = None

    # The equations, and the orbits that are reported.
    parameters: dict[str, Expression] = {}
    definitions: dict[str, Expression] = {}
    equations: Rates
    domain: dict[str, Range] = {}
    initial_states: InitialStates
    duration: Expression

    # The fit.
    hidden_units: Width | None = None
    tolerance: Positive | None = None
    paper_samples: Annotated[Count, Field(ge=16)] | None = None

    # What drives the system.
    forcing: ForcingSpec | None = None
    inputs: Annotated[dict[str, Range], Field(max_length=MAX_STATES)] = {}
    vary: Annotated[dict[str, Range], Field(max_length=MAX_STATES)] = {}
    signals: dict[str, Expression] = {}
    noise: dict[str, Expression] = {}
    wiener: Annotated[Names, Field(max_length=MAX_STATES)] = []

    # How it is rewritten before the fit.
    angles: Names = []
    logarithms: Names = []
    smoothing: Positive | None = None
    smoothing_of: dict[str, Positive] = {}

    events: Events = []

    # The past of delayed variables, and the memories that hold it.
    history: dict[str, Expression] = {}
    memory: Annotated[Count, Field(le=MAX_MEMORY_ORDER)] | None = None
    memory_tolerance: Positive | None = None
    memory_piece: Count | None = None
    max_memory: Count | None = None

    conditions: ConditionSpecs = []
