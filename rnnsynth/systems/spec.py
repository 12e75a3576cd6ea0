"""The keys of a system spec and their types. What the values mean is checked in `parsing`."""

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

# A spec as it was read, before any check: text, lists and mappings under the spec's keys.
Description = dict[str, Any]


def _expression(value: Any) -> Any:
    if isinstance(value, Real) and not isinstance(value, bool):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if not isinstance(value, str):
        raise ValueError("write a number or an expression (inside { } or [ ], put one with a comma in quotes)")
    return value


def _listed(value: Any) -> Any:
    value = np.asarray(value).tolist() if isinstance(value, np.ndarray | range) else value
    return [value] if isinstance(value, str | Real) else value


def _pair(value: list[str]) -> list[str]:
    if len(value) != 2:
        raise ValueError("a range is [lowest, highest], with a point for decimals")
    return value


def _start(value: Any) -> Any:
    """A start is a list in the order of the states, or a mapping by name; both become a mapping."""
    value = _listed(value)
    return {f"#{index}": item for index, item in enumerate(value)} if isinstance(value, list | tuple) else value


def _one_or_more(value: Any) -> Any:
    return [value] if isinstance(value, Mapping) else _listed(value)


def checked_label(name: str) -> str:
    """A name that is safe as a folder, in a command, in MLflow and in a spreadsheet."""
    if not re.fullmatch(r"\w([\w. -]*\w)?", name) or len(name.encode()) > 120:
        raise ValueError(
            "a name may hold letters, digits and _, with spaces, dots and hyphens between them, up to 120 bytes; "
            "set `name` to such a one"
        )
    return name


Expression = Annotated[str, BeforeValidator(_expression)]
Range = Annotated[list[Expression], BeforeValidator(_listed), AfterValidator(_pair)]
Start = Annotated[dict[str, Expression], BeforeValidator(_start)]
Equations = Annotated[dict[str, Expression], Field(min_length=1, max_length=MAX_STATES)]
Label = Annotated[str, AfterValidator(checked_label)]
Names = Annotated[list[str], BeforeValidator(_listed)]


class ForcingSpec(StrictKeys):
    equations: Equations
    domain: dict[str, Range] = {}
    initial_state: Start
    drives: Annotated[dict[str, Expression], Field(min_length=1)]
    hidden_units: Width | None = None


class EventSpec(StrictKeys):
    at: Annotated[list[Expression], BeforeValidator(_listed), Field(max_length=MAX_EVENTS)] = []
    every: Expression | None = None
    until: Expression | None = None
    when: Expression | None = None
    after: Expression = "0"
    priority: Expression = "0"
    persistent: bool = True
    from_trigger: bool = False
    name: str | None = None
    set: Annotated[dict[str, Expression], Field(min_length=1)]


Events = Annotated[list[EventSpec], BeforeValidator(_one_or_more), Field(max_length=MAX_EVENTS)]


class ScheduleSpec(StrictKeys):
    """The events that `simulate` is given in place of the spec's."""

    events: Events = []


class ConditionSpec(StrictKeys):
    name: Label
    initial_state: Start | None = None
    signals: dict[str, Expression] = {}
    parameters: dict[str, Expression] = {}
    events: Events | None = None
    history: dict[str, Expression] = {}


class SystemSpec(StrictKeys):
    name: Label = "system"
    description: str | None = None
    parameters: dict[str, Expression] = {}
    definitions: dict[str, Expression] = {}
    equations: Equations
    domain: dict[str, Range] = {}
    initial_states: Annotated[list[Start], BeforeValidator(_one_or_more), Field(min_length=1, max_length=MAX_ORBITS)]
    duration: Expression
    hidden_units: Width | None = None
    tolerance: Positive | None = None
    paper_samples: Annotated[Count, Field(ge=16)] | None = None
    forcing: ForcingSpec | None = None
    inputs: Annotated[dict[str, Range], Field(max_length=MAX_STATES)] = {}
    vary: Annotated[dict[str, Range], Field(max_length=MAX_STATES)] = {}
    signals: dict[str, Expression] = {}
    noise: dict[str, Expression] = {}
    wiener: Annotated[Names, Field(max_length=MAX_STATES)] = []
    angles: Names = []
    logarithms: Names = []
    smoothing: Positive | None = None
    smoothing_of: dict[str, Positive] = {}
    events: Events = []
    history: dict[str, Expression] = {}
    memory: Annotated[Count, Field(le=MAX_MEMORY_ORDER)] | None = None
    memory_tolerance: Positive | None = None
    memory_piece: Count | None = None
    max_memory: Count | None = None
    conditions: Annotated[list[ConditionSpec], BeforeValidator(_one_or_more), Field(max_length=MAX_CONDITIONS)] = []
