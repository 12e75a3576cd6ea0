"""A sheet of an `.xlsx` workbook as a table."""

import io
import warnings
import zipfile
from typing import Any

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.tables import MAX_FILE_BYTES, Table, table_of_cells


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs store a wrong size, at which the reader would stop
    return list(sheet.iter_rows(values_only=True))


def _filled_sheets(content: bytes, wanted: str | None) -> dict[str, list[tuple[Any, ...]]]:
    """The rows of the wanted sheet, or of every one that is not empty. A formula gives its stored value."""
    from openpyxl import load_workbook

    if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_FILE_BYTES:
        raise InputError(f"unpacked, the workbook passes {MAX_FILE_BYTES:,} bytes. Save the one sheet as CSV.")
    sheets = load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False).worksheets
    if chosen := {sheet.title: _rows(sheet) for sheet in sheets if sheet.title == wanted}:
        return chosen
    found = {sheet.title: _rows(sheet) for sheet in sheets}
    return {name: rows for name, rows in found.items() if any(cell is not None for row in rows for cell in row)}


def parse_workbook(content: bytes, sheet: str | None) -> Table:
    """The table's line numbers are the sheet's row numbers."""
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = _filled_sheets(content, sheet)
    except InputError:
        raise
    except Exception as error:  # the reader raises errors of many types on a damaged file
        raise InputError(
            f"this workbook cannot be read: {quote(str(error))}. Save it as .xlsx without a password, or as CSV."
        ) from None
    if not sheets:
        raise InputError("every sheet is empty. One needs a header, and a row of numbers for each time.")
    listed = ", ".join(map(quote, sheets))
    if sheet is not None and sheet not in sheets:
        raise InputError(f"there is no sheet {quote(sheet)}. Set `sheet` to one of {listed}.")
    if len(sheets) > 1:
        raise InputError(f"the workbook has the sheets {listed}. Set `sheet` to one.")
    return table_of_cells(next(iter(sheets.values())))
