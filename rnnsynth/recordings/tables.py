"""The table of columns into which every format is read. A reader says what a column holds, but never what it is for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

MAX_FILE_BYTES = 1_000_000_000
MIN_ROWS = 20  # of a recording to train on
TRIAL = "trial"

_UNIT = r"[(\[].*[)\]]|[_/]\s*([mµμun]?s|sec|min|h)"
_TIME_NAME = re.compile(rf"(t|time|timestamp|datetime)\s*({_UNIT})?", re.IGNORECASE)
# These are the names of a vector of times in NWB, in NumPy programs and in Simulink. They can mean other things too.
_LIKELY_TIME_NAMES = ("timestamps", "times", "tout")


class CellKind(Enum):
    """What a column's cells are. All but text are an array of floats, with NaN for an empty cell."""

    TEXT = auto()
    INTEGERS = auto()
    FLOATS = auto()
    DATES = auto()  # in seconds since the earliest
    DURATIONS = auto()  # in seconds


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table."""

    name: str  # empty where the header has none
    cells: Any  # a sequence of strings for text, and else an array
    kind: CellKind = CellKind.TEXT
    # An index labels the rows. It may be time or tell trials apart, but is a state or an input only if asked for.
    is_index: bool = False
    # A sheet mixes text with cells that are stored as numbers. This array has those, and NaN for the others.
    stored_numbers: Any = None
    # Why its values cannot be used. That is an error only if they are needed.
    defect: str | None = None


@dataclass(frozen=True)
class Table:
    """Columns of one length, with what a message needs to point at a row."""

    columns: list[Column]
    lines: Sequence[int]  # of each row, in the file
    delimiter: str = ","  # which tells what a comma in a cell can mean
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]


def is_time_name(name: str) -> bool:
    """Return whether the name can mean only time, as `t` and `Time (s)` do."""
    return bool(_TIME_NAME.fullmatch(name))


def is_likely_time_name(name: str) -> bool:
    """Return whether the name usually means time, as `timestamps` does."""
    return name.lower() in _LIKELY_TIME_NAMES
