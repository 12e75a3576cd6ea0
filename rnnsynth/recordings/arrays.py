"""Tables from data that are numbers already: DataFrames, Series, mappings, arrays, and files of those."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.cells import is_value
from rnnsynth.recordings.tables import MAX_FILE_BYTES, Table, is_time_name, table_of_cells

Columns = list[tuple[str, np.ndarray]]


def _frame_columns(frame: Any) -> Columns:
    """The index counts where it holds time: by its name or its type, or as the last of several levels."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    levels = [level.to_timestamp() if str(level.dtype).startswith("period") else level for level in levels]
    columns = [
        (str(name), (column.dt.to_timestamp() if str(column.dtype).startswith("period") else column).to_numpy())
        for name, column in frame.items()
    ]
    named = [index for index, level in enumerate(levels) if is_time_name(str(level.name))]
    timed = named or len(levels) > 1 or levels[0].dtype.kind in "Mmf"
    if timed and not any(is_time_name(name) for name, _ in columns):
        columns.insert(0, ("t", levels.pop(named[0] if named else -1).to_numpy()))
    elif len(levels) == 1:
        return columns
    labels = [" ".join(map(str, row)) for row in zip(*levels)]
    return columns + [("trial", np.array(labels))] * bool(labels)


def _array_columns(array: np.ndarray) -> Columns:
    if array.ndim != 3:
        return [("", column) for column in np.atleast_2d(array.T)]
    trials, rows, _ = array.shape
    return [*(("", column) for column in array.reshape(trials * rows, -1).T), ("trial", np.arange(trials).repeat(rows))]


def table_of(data: Any) -> Table:
    """An array is rows × columns, or trials × rows × columns. Numeric columns stay arrays."""
    if hasattr(data, "to_frame"):
        data = data.to_frame("" if data.name is None else data.name)
    if hasattr(data, "columns"):
        items = _frame_columns(data)
    elif isinstance(data, Mapping):
        items = [(str(name), np.asarray(column)) for name, column in data.items()]
    else:
        items = _array_columns(np.asarray(data))
    if not items or any(
        column.shape != items[0][1].shape or column.ndim != 1 or not len(column) for _, column in items
    ):
        raise InputError("the data must be columns of equal length, with a row for each time.")
    if any(column.dtype.kind == "c" for _, column in items):
        raise InputError("the data hold complex numbers. Give their real and imaginary parts as columns.")
    columns: list[Any] = []
    for _, column in items:
        if column.dtype.kind in "Mm":
            column = (column - column[np.isnat(column).argmin()]) / np.timedelta64(1, "s")
        columns.append(column.astype(float) if column.dtype.kind in "fiub" else list(map(str, column)))
    return Table([name.strip() for name, _ in items], columns, range(1, len(columns[0]) + 1), ",")


def _matlab_table(variables: Mapping[str, Any]) -> Table:
    """One array as it is. Otherwise the longest variables are the columns, and a matrix `x` gives x1, x2 and so on."""
    arrays = {
        name: np.squeeze(value)
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.size > 1
    }
    if not arrays:
        raise InputError("the file holds no array of numbers. Save each column as a vector, outside any struct.")
    if len(arrays) == 1 and (only := next(iter(arrays.values()))).ndim > 1:
        return table_of(only)
    rows, columns, notes = max(max(array.shape) for array in arrays.values()), {}, []
    for name, array in arrays.items():
        if array.shape == (rows,):
            columns[name] = array
        elif array.ndim == 2 and rows in array.shape:
            columns |= {f"{name}{i}": each for i, each in enumerate(array.T if len(array) == rows else array, 1)}
        else:
            notes.append(f"the variable {quote(name)} does not have {rows} rows, and was passed over")
    table = table_of(columns)
    table.notes += notes
    return table


def parse_array(content: bytes, suffix: str) -> Table:
    """Python objects in the file are never loaded."""
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"):
            stream = io.BytesIO(content)
            data: Any = loadmat(stream) if suffix == ".mat" else np.lib.format.read_array(stream, allow_pickle=False)
    except Exception as error:  # both readers raise errors of many types on a damaged file
        fix = "Save it with `save -v7`" if suffix == ".mat" else "Save an array of numbers with numpy.save"
        raise InputError(f"this {suffix} file cannot be read: {quote(str(error))}. {fix}.") from None
    if suffix == ".mat":
        return _matlab_table(data)
    return table_of({name: data[name] for name in data.dtype.names} if data.dtype.names else data)


def parse_parquet(content: bytes) -> Table:
    """Columns of numbers are text in such a file if a row of units came with them. They are then read as text is."""
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        cells = file.metadata.num_rows * file.metadata.num_columns
        frame = file.read().to_pandas() if cells * np.dtype(float).itemsize <= MAX_FILE_BYTES else None
    except Exception as error:  # the reader raises errors of many types on a damaged file
        raise InputError(f"this .parquet file cannot be read: {quote(str(error))}. Save it anew, or as CSV.") from None
    if frame is None:
        raise InputError(f"as numbers, its {cells:,} cells would pass {MAX_FILE_BYTES:,} bytes. Save fewer rows.")
    return without_title_rows(table_of(frame))


def without_title_rows(table: Table) -> Table:
    """If a column of text has words above its numbers, the rules for a text file tell which rows are data."""
    texts = [column for column in table.columns if not isinstance(column, np.ndarray)]
    if not any(is_value(column[len(column) // 2]) and not is_value(column[0]) for column in texts):
        return table
    return table_of_cells([table.names, *zip(*table.columns)])
