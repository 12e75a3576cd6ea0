"""Cells of text as numbers. Where two readings differ and both fit, the user is asked."""

import re
from collections.abc import Sequence

import numpy as np

from rnnsynth.errors import InputError, quote

_MISSING = {
    *("", "na", "n/a", "nan", "-nan", "null", "none", "-", "--", "?", ".", "<na>", "nat", "missing"),
    *("#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!"),
    *("inf", "-inf", "+inf", "infinity", "-infinity"),
}
_PLAIN = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\u200b": ""})
_OTHER_MARK = {".": ",", ",": "."}
# A slip of the decimal mark makes a number 1,000 times too large. This leaves a factor of 10 for the column's spread.
_SLIP = 100


def _number_pattern(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with that decimal mark. The other mark may separate its thousands."""
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[mark]} '][0-9]{{3}})+"
    with_whole_part = rf"(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?"
    fraction_alone = rf"[{mark}][0-9]+"
    exponent = r"[eEdD][+-]?[0-9]+"
    return re.compile(rf"[+-]?(?:{with_whole_part}|{fraction_alone})(?:{exponent})?")


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY_IN_DIGITS = r"[0-9]{1,4}([./-])[0-9]{1,2}\1[0-9]{1,4}"  # 2024-01-31
_DAY_BEFORE_MONTH = rf"[0-9]{{1,2}}[ -]{_MONTH},?[ -][0-9]{{2,4}}"  # 31 Jan 2024
_MONTH_BEFORE_DAY = rf"{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}"  # Jan 31, 2024
_TIME_OF_DAY = r",?[ T][0-9]{1,2}:[0-9:]+(?:[.,][0-9]+)? ?(?:[ap]m)? ?(?:Z|UTC|[+-][0-9:]+)?"
_CLOCK_ALONE = r"[0-9]+:[0-9:]+(?:[.,][0-9]+)?"
_DATE = re.compile(
    rf"(?:{_DAY_IN_DIGITS}|{_DAY_BEFORE_MONTH}|{_MONTH_BEFORE_DAY})(?:{_TIME_OF_DAY})?|{_CLOCK_ALONE}", re.IGNORECASE
)


def cleaned(cell: str) -> str:
    """Return the cell with plain signs and spaces, and without the apostrophe by which a spreadsheet marks text."""
    return cell.translate(_PLAIN).strip().lstrip("'")


def is_missing(cell: str) -> bool:
    return cleaned(cell).lower() in _MISSING


def is_date(cell: str) -> bool:
    """Return whether the cell looks like a date or a clock time."""
    return bool(_DATE.fullmatch(cleaned(cell)))


def _fitting_marks(cell: str) -> list[str]:
    """Return the decimal marks with which the cell is a number."""
    text = cleaned(cell)
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]


def is_value(cell: str) -> bool:
    """Return whether the cell is a number, with either decimal mark, or a date."""
    return bool(_fitting_marks(cell)) or is_date(cell)


def _doubt(line: int, cell: str, reason: str) -> InputError:
    return InputError(
        f"line {line}: in {quote(cell)} the mark could be decimal or separate thousands, {reason}. "
        "Set `decimal` to '.' or ','."
    )


def decimal_mark(columns: Sequence[Sequence[str]], lines: Sequence[int], delimiter: str) -> str:
    """Return the mark that some cell settles. 1,234 settles nothing, since it could be a thousand or one."""
    first_doubt = None
    for column in columns:
        for line, cell in zip(lines, column):
            if "," not in cell and "." not in cell:
                continue
            marks = _fitting_marks(cell)
            if not marks:
                continue
            if len(marks) == 1:
                return marks[0]

            # Programs that write decimal commas separate their cells by semicolons or tabs.
            if "," not in cell and delimiter not in ";\t":
                return "."
            is_doubtful = "," in cell or delimiter == ";"
            if is_doubtful and first_doubt is None:
                first_doubt = _doubt(line, cell, "and no other cell tells which")
    if first_doubt:
        raise first_doubt
    return "."


def to_numbers(name: str, cells: Sequence[str], lines: Sequence[int], mark: str) -> np.ndarray:
    """Return the column's numbers, with NaN where a cell is empty or marked as missing."""
    if mark == "." and "_" not in "".join(cells):  # Python would read 1_0 as 10
        try:
            return np.array([cell or "nan" for cell in cells], dtype=float)
        except ValueError:
            pass  # some cell needs the slower reading below

    to_python = str.maketrans({mark: ".", _OTHER_MARK[mark]: None, " ": None, "'": None, "d": "e", "D": "e"})
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(map(cleaned, cells)):
        if _NUMBER[mark].fullmatch(cell):
            values[row] = float(cell.translate(to_python))
        elif cell.lower() not in _MISSING:
            raise InputError(
                f"line {lines[row]}, column {quote(name)}: {quote(cell)} is not a number with the decimal "
                f"mark {mark!r}. Correct it, or leave the cell empty."
            )
    return values


def check_thousands(cells: Sequence[str], values: np.ndarray, lines: Sequence[int], mark: str) -> None:
    """Refuse a cell such as 1,125 among numbers such as 1.02, where the comma is more likely a slip than a thousand."""
    other_mark = _OTHER_MARK[mark]
    if other_mark not in "".join(cells):
        return
    is_doubtful = np.array([other_mark in cell and len(_fitting_marks(cell)) == 2 for cell in cells])
    certain = values[~is_doubtful & np.isfinite(values)]
    has_fractions = np.any(certain % 1)
    if not is_doubtful.any() or not has_fractions:
        return

    smallest_doubtful = np.abs(values[is_doubtful]).min()
    if smallest_doubtful > _SLIP * np.abs(certain).max():
        row = int(is_doubtful.argmax())
        raise _doubt(lines[row], cells[row], "as the rest of its column is far smaller than a thousand")
