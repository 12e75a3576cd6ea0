"""A table as numbers: its times, its trials, and the columns that may be states or inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.recordings.cells import check_thousands, decimal_mark, is_value, to_numbers
from rnnsynth.recordings.dates import holds_clock_times, holds_dates, holds_only_dates, to_seconds
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.tables import TRIAL, CellKind, Column, Table, is_likely_time_name, is_time_name
from rnnsynth.recordings.time_column import index_levels, is_constant, time_column
from rnnsynth.recordings.trials import combined_numbers, steps_since_start, trial_numbers, with_labels

MAX_COLUMNS = 200


@dataclass
class Columns:
    """A table's time, trials and other columns as numbers, with NaN for an empty cell."""

    times: np.ndarray
    trials: np.ndarray
    values: dict[str, np.ndarray]
    lines: np.ndarray
    notes: list[str]
    time_name: str
    is_surely_time: bool  # so that a trial in which it falls throughout was written newest first
    labels: list[Column]  # the columns that tell the trials apart


def _holds_values(column: Column) -> bool:
    if column.kind is CellKind.TEXT:
        return bool(column.defect) or any(map(is_value, column.cells))
    return bool(np.isfinite(column.cells).any())


def _usable(table: Table, may_be_empty: Sequence[str], notes: list[str]) -> list[int]:
    """Return the positions of the columns that hold a number or a date, but for the trials' labels."""
    usable = []
    for position, column in enumerate(table.columns):
        if column.name.lower() == TRIAL:
            continue
        if column.name in may_be_empty or _holds_values(column):
            usable.append(position)
            continue
        is_blank = not column.name and not any(str(cell).strip() for cell in column.cells)
        if not is_blank and not column.is_index:
            notes.append(f"column {quote(column.name or position + 1)} holds no numbers and was dropped")
    if not usable:
        raise InputError("no column holds numbers.")
    return usable


def _starts_with_row_labels(table: Table) -> bool:
    """Return whether the header leaves out just the first name, as pandas and R do above their row labels."""
    first = table.columns[0]
    has_header = any(name and name != TRIAL for name in table.names)
    return has_header and not first.name and not first.is_index


def _value_columns(
    table: Table, candidates: list[int], asked_for: Sequence[str], notes: list[str]
) -> dict[int, Column]:
    """Return the columns that may be states or inputs, by their positions. Those without a name get one."""
    names = table.names
    columns: dict[int, Column] = {}
    for position in candidates:
        column = table.columns[position]
        if column.is_index and column.name not in asked_for:
            continue
        if position == 0 and _starts_with_row_labels(table):
            notes.append("the first column has no name, so it was taken as row labels and dropped")
            continue
        name = column.name or f"x{len(columns) + 1}"
        if name in names[:position] or name == "t":
            raise InputError(f"the column name {quote(name)} is used twice, or is time's. Rename it.")
        names[position] = name
        columns[position] = replace(column, name=name)

    offered = [column.name for column in columns.values()]
    for name in asked_for:
        if name not in offered:
            why = f" ({'; '.join(notes)})" if notes else ""
            raise InputError(f"there is no column {quote(name)} of values{why}. {suggestion(name, offered)}")
    return columns


def _typed_text(column: Column) -> Sequence[str]:
    """Return the cells of a text column, with those that are stored as numbers left empty."""
    if column.stored_numbers is None:
        return column.cells
    is_text = np.isnan(column.stored_numbers).tolist()
    return [cell if keep else "" for cell, keep in zip(column.cells, is_text)]


class _Converter:
    """Turns a table's columns into numbers, with one decimal mark for all of them."""

    def __init__(self, table: Table, needed: Sequence[Column], options: RecordingOptions) -> None:
        texts = [_typed_text(column) for column in needed if column.kind is CellKind.TEXT]
        self.mark = options.decimal or decimal_mark(texts, table.lines, table.delimiter)
        self.lines = table.lines
        self.options = options

    def numbers(self, column: Column) -> np.ndarray:
        if column.defect:
            raise InputError(column.defect)
        if column.kind is not CellKind.TEXT:
            return column.cells
        if holds_only_dates(column):
            return to_seconds(column.name, column.cells, self.lines, self.options.date_order)

        cells = _typed_text(column)
        values = to_numbers(column.name, cells, self.lines, self.mark)
        if column.stored_numbers is not None:
            values = np.where(np.isnan(column.stored_numbers), values, column.stored_numbers)
        if not self.options.decimal:
            check_thousands(cells, values, self.lines, self.mark)
        return values

    def times(self, column: Column) -> np.ndarray:
        if column.kind is CellKind.DURATIONS:
            return column.cells - np.nanmin(column.cells)
        if column.kind is CellKind.TEXT and holds_dates(column) and not column.defect:
            return to_seconds(column.name, column.cells, self.lines, self.options.date_order)
        return self.numbers(column)


def _stated_labels(table: Table, time: int | None) -> list[int]:
    """Return the positions of the columns that always tell trials apart: `trial`, and the levels of a MultiIndex."""
    positions = {position for position, name in enumerate(table.names) if name.lower() == TRIAL}
    levels = index_levels(table)
    if len(levels) > 1:
        labelling_levels = [level for level in levels if level != time]
        keys = set(zip(*(table.columns[level].cells for level in labelling_levels)))
        innermost_counts_rows = time not in levels and len(keys) == len(table.lines)
        if innermost_counts_rows:
            labelling_levels.pop()
        positions.update(labelling_levels)
    return sorted(positions)


def _check_days(days: Column, clock: Column | None) -> None:
    """Refuse to drop the days from a table whose time column has only the time of day."""
    if clock and holds_clock_times(clock) and not holds_clock_times(days) and not is_constant(days):
        raise InputError(
            f"the column {quote(days.name)} has the day, and {quote(clock.name)} the time of day. "
            "Join them in one column, as in 2024-01-31 12:00:00."
        )


def _is_surely_time(clock: Column) -> bool:
    is_named = is_time_name(clock.name) or is_likely_time_name(clock.name)
    return is_named or clock.is_index or holds_dates(clock)


def interpret(table: Table, options: RecordingOptions, may_be_empty: Sequence[str] = ()) -> Columns:
    """Return the table's columns as numbers. Those named in `may_be_empty` are kept even if they hold none."""
    if len(table.columns) - len(index_levels(table)) > MAX_COLUMNS:
        raise InputError(f"{len(table.columns)} columns are above the limit of {MAX_COLUMNS}. Put each time in a row.")
    notes = list(table.notes)
    usable = _usable(table, may_be_empty, notes)
    time = time_column(table, usable, options, notes)
    clock = None if time is None else table.columns[time]

    asked_for = [*(options.states or ()), *options.inputs]
    if clock and clock.name in asked_for:
        raise InputError(
            f"the column {quote(clock.name)} was taken as time, so it cannot be a state or an input too. "
            "Set `time` to another column, or `step` if there is none for time."
        )
    candidates = [position for position in usable if position != time]
    wanted = _value_columns(table, candidates, asked_for, notes)
    if options.states:
        wanted = {position: column for position, column in wanted.items() if column.name in asked_for}
    needed = [clock, *wanted.values()] if clock else list(wanted.values())
    converter = _Converter(table, needed, options)

    stated_labels = _stated_labels(table, time)
    trials = np.zeros(len(table.lines), dtype=int)
    if stated_labels:
        trials = combined_numbers([trial_numbers(table.columns[position].cells) for position in stated_labels])
    if clock:
        times = converter.times(clock)
    else:
        step = options.step or 1.0
        times = steps_since_start(trials) * step
    if clock and holds_dates(clock):
        notes.append("time was read from dates, in seconds since the first")

    taken = [time, *stated_labels]
    others = {position: column for position, column in enumerate(table.columns) if position not in taken}
    trials, further_labels = with_labels(times, trials, others)
    for position in further_labels:
        name = wanted.get(position, table.columns[position]).name
        notes.append(f"column {quote(name)} tells the trials apart")

    values = {}
    for position, column in wanted.items():
        if column.name in asked_for:
            values[column.name] = converter.numbers(column)
        elif position in further_labels:
            continue
        elif holds_only_dates(column):
            _check_days(column, clock)
            notes.append(f"column {quote(column.name)} holds dates and was dropped")
        else:
            values[column.name] = converter.numbers(column)

    labels = [table.columns[position] for position in sorted(stated_labels + further_labels)]
    return Columns(
        times=times,
        trials=trials,
        values=values,
        lines=np.array(table.lines),
        notes=notes,
        time_name=clock.name if clock else "step",
        is_surely_time=clock is not None and _is_surely_time(clock),
        labels=labels,
    )


def _alike(name: str, among: Sequence[str], excluded: Sequence[str]) -> list[str]:
    """Return the names that are equal to this one but for their case."""
    return [other for other in among if other.casefold() == name.casefold() and other not in excluded]


def respelt(names: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Give a column a wanted name that differs from its own only in case, where no other can be meant."""
    spellings = []
    for name in names:
        meanings = _alike(name, among=wanted, excluded=names)
        rivals = _alike(name, among=names, excluded=wanted)
        is_certain = len(meanings) == 1 and rivals == [name]
        spellings.append(meanings[0] if is_certain else name)
    return spellings
