"""Recordings from files, DataFrames and arrays: which column is what, and which rows can be used."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.files import PathLike, read_text
from rnnsynth.recordings import cells
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.recording import Recording
from rnnsynth.recordings.tables import Table, is_time_name, parse_table

MAX_FILE_BYTES = 1_000_000_000
MAX_COLUMNS = 200
MIN_ROWS = 20


@dataclass
class _Columns:
    """A table's time, trial labels and other columns as numbers, with NaN for an empty cell."""

    times: np.ndarray
    trials: np.ndarray
    values: dict[str, np.ndarray]
    lines: np.ndarray
    notes: list[str]
    time_name: str


def _table_of(data: Any) -> Table:
    """A DataFrame, a mapping of columns or an array, as a table. Its numeric columns stay arrays."""
    if hasattr(data, "columns"):
        timed = is_time_name(str(data.index.name)) or data.index.dtype.kind in "Mmf"
        if timed and not any(is_time_name(str(name)) for name in data.columns):
            data = data.rename_axis("t").reset_index()
        items = [(str(name), column.to_numpy()) for name, column in data.items()]
    elif isinstance(data, Mapping):
        items = [(str(name), np.asarray(column)) for name, column in data.items()]
    else:
        items = [("", column) for column in np.atleast_2d(np.asarray(data).T)]
    if not items or any(
        column.shape != items[0][1].shape or column.ndim != 1 or not len(column) for _, column in items
    ):
        raise InputError("the data must be columns of equal length, with a row for each time.")
    columns: list[Any] = []
    for _, column in items:
        if column.dtype.kind in "Mm":
            column = (column - column[0]) / np.timedelta64(1, "s")
        columns.append(column.astype(float) if column.dtype.kind in "fiub" else list(map(str, column)))
    return Table([name.strip() for name, _ in items], columns, range(1, len(columns[0]) + 1), ",")


def _holds_dates(column: Sequence[str] | np.ndarray) -> bool:
    return not isinstance(column, np.ndarray) and cells.is_date(next(filter(cells.is_value, column)))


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


def _interpret(table: Table, options: RecordingOptions) -> _Columns:
    names, notes, rows = list(table.names), list(table.notes), len(table.lines)
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{len(names)} columns are above the limit of {MAX_COLUMNS}. Put each time in a row.")
    trial = next((index for index, name in enumerate(names) if name.lower() == "trial"), None)
    usable = []
    for index, column in enumerate(table.columns):
        if isinstance(column, np.ndarray):
            has_values = bool(np.isfinite(column).any())
        else:
            has_values = any(map(cells.is_value, column))
        if index != trial and has_values:
            usable.append(index)
        elif index != trial and (names[index] or any(map(str.strip, map(str, column)))):
            notes.append(f"column {quote(names[index] or index + 1)} holds no numbers and was dropped")
    if not usable:
        raise InputError("no column holds numbers.")
    time = _time_column(names, sorted(usable, key=lambda index: not _holds_dates(table.columns[index])), options)
    if time is not None and time not in usable:
        raise InputError(f"the time column {quote(names[time])} holds no numbers or dates. Choose another.")
    if any(names) and not names[0] and usable[0] == 0 and time != 0:
        notes.append("the first column has no name, so it was taken as row labels and dropped")
        usable.remove(0)
    others = [index for index in usable if index != time]
    for count, index in enumerate(others, 1):
        names[index] = names[index] or f"x{count}"
        if names[index] in names[:index] or names[index] == "t":
            raise InputError(f"the column name {quote(names[index])} is used twice, or is time's. Rename it.")
    wanted = [index for index in others if not options.states or names[index] in (*options.states, *options.inputs)]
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

    for name in (*(options.states or ()), *options.inputs):
        if name not in [names[index] for index in others]:
            raise InputError(
                f"there is no column {quote(name)} of values. {suggestion(name, [names[i] for i in others])}"
            )
    if time is not None and not options.time and not is_time_name(names[time]):
        notes.append(
            f"no column is named t or time, so {quote(names[time]) if names[time] else 'the first'} was taken as time"
        )
    times = np.arange(rows) * (options.step or 1.0) if time is None else numbers(time)
    trials = np.zeros(rows, dtype=int) if trial is None else _trial_numbers(table.columns[trial])
    values = {names[index]: numbers(index) for index in wanted}
    return _Columns(times, trials, values, np.array(table.lines), notes, "step" if time is None else names[time])


def _trial_numbers(labels: Sequence[Any]) -> np.ndarray:
    """Trials in their order of appearance. An empty label repeats the one above, as merged cells do."""
    known: dict[str, int] = {}
    numbers, current = [], -1
    for label in map(str.strip, map(str, labels)):
        current = current if label in ("", "nan") else known.setdefault(label, len(known))
        numbers.append(current)
    return np.array(numbers)


def _trials(columns: _Columns, names: Sequence[str], notes: list[str]) -> list[np.ndarray]:
    table = np.column_stack([columns.times, *(columns.values[name] for name in names)])
    whole = (np.abs(table) < 1e100).all(axis=1)
    if not whole.all():
        first = columns.lines[whole.argmin()]
        notes.append(
            f"{(~whole).sum()} row(s) with an empty or non-finite cell were dropped, the first at line {first}"
        )
    order = np.flatnonzero(whole)[np.argsort(columns.trials[whole], kind="stable")]
    trials, repeats = [], 0
    for rows in np.split(order, np.flatnonzero(np.diff(columns.trials[order])) + 1) if len(order) else ():
        fresh = np.append(True, np.diff(table[rows], axis=0).any(axis=1))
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


def _read(source: Any, options: RecordingOptions) -> tuple[str, _Columns]:
    if not isinstance(source, str | os.PathLike):
        with at_place(options.name):
            return options.name, _interpret(_table_of(source), options)
    text = read_text(source, MAX_FILE_BYTES, options.encoding)
    with at_place(str(source)):
        return str(source), _interpret(parse_table(text), options)


def build_recording(sources: Sequence[Any], options: RecordingOptions) -> Recording:
    """Each source is a path, a DataFrame, a mapping of columns or an array, and holds one or more trials."""
    tables = [_read(source, options) for source in sources]
    origin, first = tables[0]
    states = options.states or [name for name in first.values if name not in options.inputs]
    notes = []
    for name in list(states):
        values = np.concatenate([columns.values.get(name, []) for _, columns in tables])
        if np.nanmax(values) == np.nanmin(values):
            states = [state for state in states if state != name]
            notes.append(f"column {quote(name)} is constant and was dropped")
    if not states or len({*states, *options.inputs}) < len(states) + len(options.inputs):
        raise InputError(
            f"{origin}: no varying column is left as a state, or one is listed twice. "
            "If the file has no time column, set `step`."
        )
    trials = []
    for label, columns in tables:
        with at_place(label):
            for name in {*states, *options.inputs} - columns.values.keys():
                raise InputError(f"the column {quote(name)} is missing. Every recording needs the same columns.")
            trials += _trials(columns, [*states, *options.inputs], columns.notes)
        notes += [f"{label}: {note}" if len(tables) > 1 else note for note in columns.notes]
    if (rows := sum(map(len, trials))) < MIN_ROWS:
        raise InputError(f"{origin}: {rows} whole row(s) are too few. A recording needs at least {MIN_ROWS}.")
    embedding = options.embedding
    dimension = embedding.dimension if embedding else None if len(states) == 1 and not options.inputs else 1
    delay = embedding.delay if embedding else None
    return Recording(
        options.name,
        tuple(states),
        tuple(options.inputs),
        trials,
        list(dict.fromkeys(notes)),
        dimension,
        delay,
        options.hidden_units,
        origin,
    )


def read_signal(path: PathLike, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Times and values from a file's column of that name, or from its only column beside time."""
    _, columns = _read(path, RecordingOptions())
    if name not in columns.values and len(columns.values) != 1:
        raise InputError(f"{path}: there is no column {quote(name)}. {suggestion(name, columns.values)}")
    values = columns.values[name] if name in columns.values else next(iter(columns.values.values()))
    whole = np.isfinite(columns.times + values)
    return columns.times[whole], values[whole]
