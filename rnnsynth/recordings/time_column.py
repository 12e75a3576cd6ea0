"""Which column of a table is time. This one rule serves every format."""

from collections.abc import Sequence

import numpy as np

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.recordings.cells import is_missing, is_value, to_numbers
from rnnsynth.recordings.dates import holds_dates
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.tables import CellKind, Column, Table, is_likely_time_name, is_time_name

# Time rises in at least this share of its steps. The rest allows for its restarts, in trials of ten rows or more.
_RISING = 0.9


def rises(values: np.ndarray) -> bool:
    """Return whether the values rise in nearly all their steps, as time does."""
    return len(values) > 1 and bool(np.mean(np.diff(values) > 0) >= _RISING)


def _advances(column: Column) -> bool:
    """Return whether the column rises where it changes. Trials whose rows alternate repeat each time."""
    values = column.cells
    if column.kind is CellKind.TEXT:
        # A guess of the decimal mark serves here, since only the order of the values matters.
        cells = [cell for cell in column.cells if is_value(cell)]
        mark = "," if "," in "".join(cells) else "."
        try:
            values = to_numbers(column.name, cells, range(len(cells)), mark)
        except InputError:
            return False
    values = values[np.isfinite(values)]
    is_change = np.diff(values, prepend=np.nan) != 0
    return rises(values[is_change])


def is_constant(column: Column) -> bool:
    if column.kind is CellKind.TEXT:
        return len({cell for cell in column.cells if not is_missing(cell)}) < 2
    return len(np.unique(column.cells[np.isfinite(column.cells)])) < 2


def _is_calendar_or_clock(column: Column) -> bool:
    if column.kind is CellKind.DURATIONS:  # which may as well be a measured quantity
        return _advances(column)
    return holds_dates(column) and not is_constant(column)


def index_levels(table: Table) -> list[int]:
    """Return the positions of the index's levels, from the outermost to the innermost."""
    return [position for position, column in enumerate(table.columns) if column.is_index]


def stated_time(table: Table, usable: Sequence[int]) -> int | None:
    """Return the column that the table itself calls time: by its name, or as an index of dates or of floats."""
    levels = index_levels(table)
    named = [position for position in usable if is_time_name(table.columns[position].name)]
    named = [position for position in named if position not in levels] or named
    exact = [position for position in named if table.columns[position].name in ("t", "time")]
    best = exact or named
    if len(best) > 1:
        names = [table.columns[position].name for position in named]
        raise InputError(f"the columns {quote(names)} could each be time. Set `time` to one.")
    if best:
        return best[0]

    if levels and levels[-1] in usable and is_time_axis(table.columns[levels[-1]]):
        return levels[-1]
    return None


def is_time_axis(column: Column) -> bool:
    """Return whether the column is an index that measures time. One of integers may only count the rows."""
    return column.is_index and column.kind in (CellKind.FLOATS, CellKind.DATES, CellKind.DURATIONS)


def _likely_time(table: Table, usable: Sequence[int]) -> int:
    """Return the best guess for a table that calls no column time."""
    levels = index_levels(table)
    dated = [position for position in usable if _is_calendar_or_clock(table.columns[position])]

    # The outer levels of an index usually tell trials apart, even if they are dates.
    has_inner_level = len(levels) > 1 and levels[-1] in usable
    if has_inner_level:
        dated = [position for position in dated if position not in levels[:-1]]
    if dated:
        return dated[0]

    for position in usable:
        column = table.columns[position]
        if is_likely_time_name(column.name) and _advances(column):
            return position
    return levels[-1] if has_inner_level else usable[0]


def _chosen_time(table: Table, usable: Sequence[int], name: str) -> int:
    """Return the column that the option `time` names. An index also answers to `t`, whatever its own name."""
    levels = index_levels(table)
    if name in table.names:
        position = table.names.index(name)
    elif name == "t" and levels:
        named_levels = [level for level in levels if is_time_name(table.names[level])]
        position = named_levels[0] if named_levels else levels[-1]
    else:
        raise InputError(f"there is no time column {quote(name)}. {suggestion(name, filter(None, table.names))}")
    if position not in usable:
        raise InputError(f"the time column {quote(name)} holds no numbers or dates. Choose another.")
    return position


def time_column(table: Table, usable: Sequence[int], options: RecordingOptions, notes: list[str]) -> int | None:
    """Return the position of the time column, or None if the rows are evenly spaced. A guess goes into the notes."""
    if options.time:
        return _chosen_time(table, usable, options.time)

    stated = stated_time(table, usable)
    if stated is not None and options.step:
        name = table.columns[stated].name or "t"
        raise InputError(f"a step is given, and a time column {quote(name)} too. Leave one of them out.")
    if stated is not None or options.step:
        return stated

    guess = _likely_time(table, usable)
    column = table.columns[guess]
    is_of_a_bare_array = not column.name and not column.is_index and column.kind is not CellKind.TEXT
    if is_of_a_bare_array and len(column.cells) > 1 and not rises(column.cells):
        notes.append("no column holds time, so the rows are taken as 1 apart. `step` changes that")
        return None
    unnamed = "the index" if column.is_index else "the first"
    notes.append(f"no column is named t or time, so {quote(column.name) if column.name else unnamed} was taken as time")
    return guess
