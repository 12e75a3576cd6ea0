"""Tables from data in memory: DataFrames, Series, mappings of columns, and arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.recordings.dates import holds_dates
from rnnsynth.recordings.tables import TRIAL, CellKind, Column, Table

_SECOND = np.timedelta64(1, "s")
_NOT_COLUMNS = "the data must be columns of equal length, with a row for each time."


def text_of(cell: Any) -> str:
    """Return a cell of any type as text. A truth value is 0 or 1, as it is in a column of its own type."""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    if isinstance(cell, bool | np.bool_):
        return str(int(cell))
    return str(cell)


def _seconds_since_earliest(dates: np.ndarray) -> np.ndarray:
    unit, _ = np.datetime_data(dates.dtype)
    if unit in ("Y", "M"):  # which have no fixed length in seconds
        dates = dates.astype("datetime64[D]")
    known = dates[~np.isnat(dates)]
    if not len(known):
        return np.full(len(dates), np.nan)
    return (dates - known.min()) / _SECOND


def column_of(name: str, values: Any) -> Column:
    """Return the column for a vector of any type. A masked cell counts as empty."""
    name = name.strip()
    array = np.asarray(values)
    if array.ndim != 1 or not len(array):
        raise InputError(_NOT_COLUMNS)
    is_masked = np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else np.zeros(len(array), dtype=bool)

    match array.dtype.kind:
        case "c":
            raise InputError("the data hold complex numbers. Give their real and imaginary parts as columns.")
        case "M":
            kind = CellKind.DATES
            numbers = _seconds_since_earliest(array)
        case "m":
            kind = CellKind.DURATIONS
            numbers = array / _SECOND
        case "i" | "u" | "b":
            kind = CellKind.INTEGERS
            numbers = array.astype(float)
        case "f":
            kind = CellKind.FLOATS
            numbers = array.astype(float)
        case _:
            return Column(name, ["" if masked else text_of(cell) for cell, masked in zip(array, is_masked)])
    numbers[is_masked] = np.nan
    return Column(name, numbers, kind)


def table_of_columns(columns: Sequence[Column]) -> Table:
    """Return the table whose line numbers count the rows from 1."""
    lengths = {len(column.cells) for column in columns}
    if len(lengths) != 1:
        raise InputError(_NOT_COLUMNS)
    return Table(list(columns), range(1, lengths.pop() + 1))


def _pandas_column(name: Any, values: Any) -> Column:
    """Return the column for a Series, or for one level of an index."""
    import pandas as pd

    array = values.array
    if isinstance(array.dtype, pd.PeriodDtype):
        array = array.to_timestamp()
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        array = array.tz_convert(None)  # in UTC, where no hour is skipped or repeated
    return column_of(str(name), pd.Series(array).to_numpy())


def _index_columns(frame: Any) -> list[Column]:
    """Return the levels of the index, but for one that only numbers the rows or repeats a column."""
    levels = []
    for position, name in enumerate(frame.index.names):
        level = _pandas_column("" if name is None else name, frame.index.get_level_values(position))
        repeats_a_column = name is not None and name in frame.columns
        if not repeats_a_column:
            levels.append(replace(level, is_index=True))
    if len(levels) == 1 and not levels[0].name:
        could_be_time = levels[0].kind in (CellKind.FLOATS, CellKind.DURATIONS) or holds_dates(levels[0])
        if not could_be_time:
            return []
    return levels


def _frame_columns(frame: Any) -> list[Column]:
    if not hasattr(frame, "index") and hasattr(frame, "to_pandas"):  # a table of Arrow or Polars
        frame = frame.to_pandas()
    columns = [_pandas_column(name, series) for name, series in frame.items()]
    return _index_columns(frame) + columns


def named_vectors(array: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Return the columns of an array of records, of rows × columns, or of trials × rows × columns."""
    if array.dtype.names:
        return [(name, array[name]) for name in array.dtype.names]
    if array.ndim != 3:
        return [("", vector) for vector in np.atleast_2d(array.T)]

    trial_count, row_count, column_count = array.shape
    rows = array.reshape(trial_count * row_count, column_count)
    trials = np.arange(trial_count).repeat(row_count)
    return [*named_vectors(rows), (TRIAL, trials)]


def table_of(data: Any) -> Table:
    """Return the table for a DataFrame, a Series, a mapping of columns or an array."""
    if hasattr(data, "to_frame"):
        data = data.to_frame("" if data.name is None else data.name)
    if hasattr(data, "columns"):
        return table_of_columns(_frame_columns(data))

    if isinstance(data, Mapping):
        vectors = list(data.items())
    elif np.ma.isMaskedArray(data):
        vectors = named_vectors(data)
    else:
        try:
            vectors = named_vectors(np.asarray(data))
        except ValueError:  # rows of several lengths
            raise InputError(_NOT_COLUMNS) from None
    return table_of_columns([column_of(str(name), values) for name, values in vectors])
