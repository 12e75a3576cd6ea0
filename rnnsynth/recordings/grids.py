"""Grids of numbers, dates and text, such as a sheet's. The rules for a text file tell which rows are the data."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rnnsynth.recordings.cells import is_missing, is_value
from rnnsynth.recordings.delimited import parse_table
from rnnsynth.recordings.tables import CellKind, Column, Table

Grid = Sequence[Sequence[Any]]


def _stored_number(cell: Any) -> float | None:
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    if isinstance(cell, int | float):
        return float(cell)
    return None


def as_text(cell: Any) -> str:
    """Return the cell as a text file would have it, on one line and without double quotes."""
    if cell is None:
        return ""
    if isinstance(cell, bool):
        return str(int(cell))
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    return " ".join(str(cell).replace('"', "'").split())


def left_margin(grid: Grid) -> int:
    """Return the number of empty columns to the left of the table."""
    margins = []
    for row in grid:
        first_filled = next((position for position, cell in enumerate(row) if as_text(cell)), None)
        if first_filled is not None:
            margins.append(first_filled)
    return min(margins, default=0)


def _stored_numbers(rows: Grid, position: int) -> np.ndarray:
    numbers = [_stored_number(row[position]) if position < len(row) else None for row in rows]
    return np.array(numbers, dtype=float)


def table_of_grid(grid: Grid) -> Table:
    """Return the table in the grid. Its line numbers are the grid's row numbers, from 1."""
    margin = left_margin(grid)
    lines = ["\t".join(map(as_text, row[margin:])) for row in grid]
    table = parse_table("\n".join(lines), "\t")

    data_rows = [grid[line - 1] for line in table.lines]
    columns = []
    for position, column in enumerate(table.columns, margin):
        columns.append(replace(column, stored_numbers=_stored_numbers(data_rows, position)))
    return replace(table, columns=columns)


def _has_words_above_values(column: Column) -> bool:
    if column.kind is not CellKind.TEXT:
        return False
    top = column.cells[0]
    middle = column.cells[len(column.cells) // 2]
    return is_value(middle) and not is_value(top) and not is_missing(top)


def without_title_rows(table: Table) -> Table:
    """Return the table without a row of units or titles, for which a binary file stores its numbers as text."""
    if not any(map(_has_words_above_values, table.columns)):
        return table
    rows = zip(*(column.cells for column in table.columns))
    grid = [table.names, *rows]
    trimmed = table_of_grid(grid)

    kept_rows = np.array(trimmed.lines) - 2  # lines count from 1, and the first has the names
    columns = []
    for column, original in zip(trimmed.columns, table.columns[left_margin(grid) :]):
        if original.kind is CellKind.TEXT:
            columns.append(replace(column, is_index=original.is_index))
        else:
            columns.append(replace(original, name=column.name, cells=original.cells[kept_rows]))
    return replace(trimmed, columns=columns, notes=table.notes + trimmed.notes)
