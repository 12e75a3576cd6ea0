"""A sheet of an `.xlsx` workbook as a table."""

import datetime
import io
import re
import zipfile
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.cells import is_value
from rnnsynth.recordings.grids import as_text, left_margin, table_of_grid
from rnnsynth.recordings.options import RecordingOptions
from rnnsynth.recordings.readers import listed, reading
from rnnsynth.recordings.tables import MAX_FILE_BYTES, Table

_FORMULA_TAG = re.compile(rb"<(\w+:)?f[ >/]")
_ASKS_FOR_CALCULATION = re.compile(rb'fullCalcOnLoad="(1|true)"')
# A date this soon after a workbook's day zero, in 1900 or 1904, is a clock that has run past 24 hours.
_LONGEST_CLOCK = datetime.timedelta(days=365)


class _Formula(NamedTuple):
    """A formula without a stored value. Its row and column count from 0."""

    row: int
    column: int
    description: str


@dataclass(frozen=True)
class _Sheet:
    grid: list[list[Any]]
    uncomputed: list[_Formula]

    @property
    def is_empty(self) -> bool:
        return not self.uncomputed and all(cell is None for row in self.grid for cell in row)

    @property
    def has_table(self) -> bool:
        """Whether two rows look like data. Notes have words, or a word and its value, such as "Gain" and 2."""
        data_rows = 0
        for row in self.grid:
            texts = [text for text in map(as_text, row) if text]
            value_count = sum(map(is_value, texts))
            if value_count >= 2 or value_count == len(texts) == 1:
                data_rows += 1
            if data_rows == 2:
                return True
        return len(self.uncomputed) >= 2


def _rows(worksheet: Any, values_only: bool) -> Any:
    worksheet.reset_dimensions()  # some programs store a wrong size, at which the reader would stop
    return worksheet.iter_rows(values_only=values_only)


def _clock_text(elapsed: datetime.timedelta) -> str:
    hours, rest = divmod(elapsed, datetime.timedelta(hours=1))
    minutes, rest = divmod(rest, datetime.timedelta(minutes=1))
    return f"{hours}:{minutes:02}:{rest.seconds:02}.{rest.microseconds:06}"


def _mend_long_clocks(grid: list[list[Any]], epoch: datetime.datetime) -> None:
    """Write the times past 24 hours as clock times. In a cell of the format h:mm:ss, they are read as dates."""
    from openpyxl.utils.datetime import to_excel

    clock_columns = set()
    for row in grid:
        for column, cell in enumerate(row):
            if isinstance(cell, datetime.time):
                clock_columns.add(column)
    for row in grid:
        for column, cell in enumerate(row):
            is_date_among_clocks = column in clock_columns and isinstance(cell, datetime.datetime)
            if is_date_among_clocks and cell - epoch < _LONGEST_CLOCK:
                row[column] = _clock_text(datetime.timedelta(days=to_excel(cell, epoch)))


def _uncomputed(values: Any, formulas: Any, may_have_placeholders: bool) -> list[_Formula]:
    """Return the formulas that have no stored value. `values` and `formulas` are two readings of one worksheet."""
    without_value = []
    with_zero = []
    has_other_values = False
    for value_row, formula_row in zip(_rows(values, False), _rows(formulas, False)):
        for stored, cell in zip(value_row, formula_row):
            if cell.data_type != "f":
                continue
            text = getattr(cell.value, "text", cell.value)  # an array formula is an object
            formula = _Formula(cell.row - 1, cell.column - 1, f"cell {cell.coordinate}: the formula {quote(text)}")
            if stored.value is None and stored.data_type == "n":  # the result "" has another type
                without_value.append(formula)
            elif stored.value == 0:
                with_zero.append(formula)
            else:
                has_other_values = True

    # XlsxWriter stores 0 for every formula, and asks the spreadsheet program to compute them all.
    if may_have_placeholders and not has_other_values:
        return sorted(without_value + with_zero)
    return without_value


def _read_sheets(content: bytes, wanted: str | None) -> dict[str, _Sheet]:
    """Return the wanted sheet, or else every sheet that is not empty. A formula gives its stored value."""
    from openpyxl import load_workbook

    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
        raise InputError(f"unpacked, the workbook passes {MAX_FILE_BYTES:,} bytes. Save the one sheet as CSV.")
    parts = [name for name in archive.namelist() if name.endswith(".xml")]
    has_formulas = any(_FORMULA_TAG.search(archive.read(name)) for name in parts)
    asks_for_calculation = has_formulas and any(_ASKS_FOR_CALCULATION.search(archive.read(name)) for name in parts)

    def opened(data_only: bool) -> Any:
        return load_workbook(io.BytesIO(content), read_only=True, data_only=data_only, keep_links=False)

    book = opened(data_only=True)
    formulas = opened(data_only=False) if has_formulas else None
    chosen = [worksheet for worksheet in book.worksheets if worksheet.title == wanted]
    sheets = {}
    for worksheet in chosen or book.worksheets:
        grid = [list(row) for row in _rows(worksheet, True)]
        _mend_long_clocks(grid, book.epoch)
        uncomputed = _uncomputed(worksheet, formulas[worksheet.title], asks_for_calculation) if formulas else []
        for formula in uncomputed:
            grid[formula.row][formula.column] = None
        sheet = _Sheet(grid, uncomputed)
        if chosen or not sheet.is_empty:
            sheets[worksheet.title] = sheet
    return sheets


def _no_value(formula: _Formula) -> str:
    return (
        f"{formula.description} has no stored value. Open the workbook in a spreadsheet program and save it, "
        "or write numbers in place of the formulas."
    )


def _table(sheet: _Sheet) -> Table:
    """Return the sheet's table. A column with an uncomputed formula is marked, and is an error if it is needed."""
    if not sheet.uncomputed:
        return table_of_grid(sheet.grid)

    # One row of nothing but formulas may be the totals. More are data, which would be passed over as empty rows.
    in_empty_rows = [formula for formula in sheet.uncomputed if not any(map(as_text, sheet.grid[formula.row]))]
    if len({formula.row for formula in in_empty_rows}) > 1:
        raise InputError(_no_value(in_empty_rows[0]))
    try:
        table = table_of_grid(sheet.grid)
    except InputError:
        raise InputError(_no_value(sheet.uncomputed[0])) from None

    margin = left_margin(sheet.grid)
    columns = list(table.columns)
    for formula in reversed(sheet.uncomputed):  # so that each column ends up naming its first
        position = formula.column - margin
        is_among_data = table.lines[0] <= formula.row + 1 <= table.lines[-1]
        if is_among_data and 0 <= position < len(columns):
            columns[position] = replace(columns[position], defect=_no_value(formula))
    return replace(table, columns=columns)


def parse_workbook(content: bytes, options: RecordingOptions) -> Table:
    """Return the table of the chosen sheet, or of the only one with data. Its lines are the sheet's row numbers."""
    with reading("this workbook", "Save it as .xlsx without a password, or as CSV"):
        sheets = _read_sheets(content, options.sheet)
    if not sheets:
        raise InputError("every sheet is empty. One needs a header, and a row of numbers for each time.")
    titles = listed([quote(title) for title in sheets])
    if options.sheet is not None and options.sheet not in sheets:
        raise InputError(f"there is no sheet {quote(options.sheet)}. Set `sheet` to one of {titles}.")

    candidates = [title for title, sheet in sheets.items() if sheet.has_table] or list(sheets)
    if len(candidates) > 1:
        raise InputError(f"the workbook has the sheets {titles}. Set `sheet` to one.")
    table = _table(sheets[candidates[0]])
    notes = [
        f"the sheet {quote(title)} holds no table and was passed over" for title in sheets if title not in candidates
    ]
    return replace(table, notes=notes + table.notes)
