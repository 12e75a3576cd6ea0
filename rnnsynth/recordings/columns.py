"""A table as numbers: which column is what, and which rows can be used."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.files import PathLike
from rnnsynth.recordings import cells
from rnnsynth.recordings.formats import read_table
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.tables import Table, is_time_name
from rnnsynth.recordings.trials import trial_numbers, with_labels

MAX_COLUMNS = 200
_RISING = 0.9  # an unnamed column that rises in a smaller share of its steps is no time


@dataclass
class Columns:
    """A table's time, trial labels and other columns as numbers, with NaN for an empty cell."""

    times: np.ndarray
    trials: np.ndarray
    values: dict[str, np.ndarray]
    lines: np.ndarray
    notes: list[str]
    time_name: str
    labels: list[Sequence[Any]]  # the columns that tell the trials apart, as they are written


def _holds_dates(column: Sequence[str] | np.ndarray) -> bool:
    return not isinstance(column, np.ndarray) and cells.is_date(next(filter(cells.is_value, column), ""))


def _time_column(names: list[str], candidates: list[int], options: RecordingOptions) -> int | None:
    if options.time:
        if options.time not in names:
            raise InputError(f"there is no time column {quote(options.time)}. {suggestion(options.time, names)}")
        return names.index(options.time)
    named = [index for index in candidates if is_time_name(names[index])]
    exact = [index for index in named if names[index] in ("t", "time")]
    if len(exact or named) > 1:
        raise InputError(
            f"the columns {quote([names[index] for index in named])} could each be time. Set `time` to one."
        )
    if named and options.step:
        raise InputError(f"a step is given, and a time column {quote(names[named[0]])} too. Leave one of them out.")
    return None if options.step else (exact or named or candidates)[0]


def _usable(table: Table, notes: list[str], wanted: Sequence[str]) -> list[int]:
    """The columns that hold a number or a date, or are wanted; but not the trials' labels."""
    usable = []
    for index, (name, column) in enumerate(zip(table.names, table.columns)):
        numeric = isinstance(column, np.ndarray)
        if name.lower() == "trial":
            continue
        if name in wanted or (np.isfinite(column).any() if numeric else any(map(cells.is_value, column))):
            usable.append(index)
        elif name or any(map(str.strip, map(str, column))):
            notes.append(f"column {quote(name or index + 1)} holds no numbers and was dropped")
    if not usable:
        raise InputError("no column holds numbers.")
    return usable


def _is_a_state(table: Table, index: int) -> bool:
    """Whether the unnamed column of an array, which would be taken as time, goes up and down."""
    column = table.columns[index]
    return isinstance(column, np.ndarray) and not table.names[index] and np.mean(np.diff(column) > 0) < _RISING


def interpret(table: Table, options: RecordingOptions, may_be_empty: Sequence[str] = ()) -> Columns:
    names, notes, rows = list(table.names), list(table.notes), len(table.lines)
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{len(names)} columns are above the limit of {MAX_COLUMNS}. Put each time in a row.")
    usable = _usable(table, notes, may_be_empty)
    time = _time_column(names, sorted(usable, key=lambda index: not _holds_dates(table.columns[index])), options)
    if time is not None and time not in usable:
        raise InputError(f"the time column {quote(names[time])} holds no numbers or dates. Choose another.")
    if time is not None and _is_a_state(table, time):
        time, notes = None, [*notes, "no column holds time, so the rows are taken as 1 apart. `step` changes that"]
    if any(name and name != "trial" for name in names) and not names[0] and usable[0] == 0 and time != 0:
        notes.append("the first column has no name, so it was taken as row labels and dropped")
        usable.remove(0)
    others = [index for index in usable if index != time]
    for count, index in enumerate(others, 1):
        names[index] = names[index] or f"x{count}"
        if names[index] in names[:index] or names[index] == "t":
            raise InputError(f"the column name {quote(names[index])} is used twice, or is time's. Rename it.")
    named = (*(options.states or ()), *options.inputs)
    wanted = [index for index in others if not options.states or names[index] in named]
    text = [
        column
        for index in (time, *wanted)
        if index is not None and not isinstance(column := table.columns[index], np.ndarray)
    ]
    mark = options.decimal or cells.decimal_mark(text, table.lines, table.delimiter)

    def numbers(index: int) -> np.ndarray:
        column = table.columns[index]
        if isinstance(column, np.ndarray):
            return column
        if index == time and _holds_dates(column):
            notes.append("time was read from dates, in seconds since the first")
            return cells.to_seconds(names[index], column, table.lines, options.date_order)
        return cells.to_numbers(names[index], column, table.lines, mark)

    for name in named:
        if name not in (offered := [names[index] for index in others]):
            raise InputError(f"there is no column {quote(name)} of values. {suggestion(name, offered)}")
    if time is not None and not options.time and not is_time_name(names[time]):
        notes.append(
            f"no column is named t or time, so {quote(names[time]) if names[time] else 'the first'} was taken as time"
        )
    trial = next((index for index, name in enumerate(names) if name.lower() == "trial"), None)
    trials = np.zeros(rows, dtype=int) if trial is None else trial_numbers(table.columns[trial])
    since = np.arange(rows) - np.maximum.accumulate(np.arange(rows) * (np.diff(trials, prepend=-2) != 0))
    counted = since if len(set(trials)) == 1 + np.count_nonzero(np.diff(trials)) else np.arange(rows)
    times = counted * (options.step or 1.0) if time is None else numbers(time)
    labels = {index: pair for index, pair in enumerate(zip(names, table.columns)) if index not in (time, trial)}
    trials, labelling = with_labels(times, trials, labels)
    notes += [f"column {quote(names[index])} tells the trials apart" for index in labelling]
    values = {names[index]: numbers(index) for index in wanted if index not in labelling or names[index] in named}
    written = [table.columns[index] for index in sorted([*labelling, *([] if trial is None else [trial])])]
    return Columns(
        times, trials, values, np.array(table.lines), notes, "step" if time is None else names[time], written
    )


def trials_of(columns: Columns, names: Sequence[str], keep_empty: bool = False) -> list[np.ndarray]:
    """Rows of time and those columns. What is dropped goes into the notes."""
    table, notes = np.column_stack([columns.times, *(columns.values[name] for name in names)]), columns.notes
    table[~(np.abs(table) < 1e100)] = np.nan
    whole = np.isfinite(table[:, :1] if keep_empty else table).all(axis=1)
    if not whole.all():
        first = columns.lines[whole.argmin()]
        notes.append(
            f"{(~whole).sum()} row(s) with an empty or non-finite cell were dropped, the first at line {first}"
        )
    order = np.flatnonzero(whole)[np.argsort(columns.trials[whole], kind="stable")]
    trials, repeats = [], 0
    for rows in np.split(order, np.flatnonzero(np.diff(columns.trials[order])) + 1) if len(order) else ():
        fresh = np.append(True, np.nan_to_num(np.diff(table[rows], axis=0)).any(axis=1))
        rows, repeats = rows[fresh], repeats + (~fresh).sum()
        steps = np.diff(table[rows, 0])
        if is_time_name(columns.time_name) and len(steps) and (steps < 0).all():
            rows, steps = rows[::-1], -steps
        for index in np.flatnonzero(steps <= 0)[:1]:
            raise InputError(
                f"line {columns.lines[rows[index + 1]]}, column {quote(columns.time_name or 1)}: time goes from "
                f"{table[rows[index], 0]:.12g} to {table[rows[index + 1], 0]:.12g}, and must increase. "
                "Sort the rows, add a `trial` column if a new trial starts here, "
                "or set `step` if this column is not time."
            )
        trials.append(table[rows])
    if repeats:
        notes.append(f"{repeats} repeated row(s) were dropped")
    return trials


def respelt(names: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """A column takes a wanted name that differs from its own only in case, where no other can be meant."""

    def alike(name: str, among: Sequence[str], others: Sequence[str]) -> list[str]:
        return [each for each in among if each.casefold() == name.casefold() and each not in others]

    return [
        meant[0] if len(meant := alike(name, wanted, names)) == 1 and alike(name, names, wanted) == [name] else name
        for name in names
    ]


def read_columns(source: Any, options: RecordingOptions) -> tuple[str, Columns]:
    label, table = read_table(source, options)
    with at_place(label):
        return label, interpret(table, options)


def read_signal(path: PathLike, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Times and values from a file's column of that name, or from its only column beside time."""
    _, columns = read_columns(path, RecordingOptions())
    columns.values = dict(zip(respelt(list(columns.values), [name]), columns.values.values()))
    if name not in columns.values and len(columns.values) != 1:
        raise InputError(f"{path}: there is no column {quote(name)}. {suggestion(name, columns.values)}")
    values = columns.values[name] if name in columns.values else next(iter(columns.values.values()))
    whole = np.isfinite(columns.times + values)
    return columns.times[whole], values[whole]
