"""Cells of text to numbers and times. Where two readings differ and both fit, the user is asked."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from rnnsynth.errors import InputError, quote

_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "-", "--", "?", ".", "<na>", "nat", "missing"}
_MISSING |= {"#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "inf", "-inf", "+inf", "infinity", "-infinity"}
_PLAIN = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\u200b": ""})
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][+-]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY_AND_MONTH = re.compile(r"([0-9]{1,2})[./-]([0-9]{1,2})[./-]([0-9]{4}|[0-9]{2})\b,?(.*)")
_CLOCK = re.compile(r"[0-9]+:[0-9]{2}:[0-9]{2}([.,][0-9]+)?")
_DATE = re.compile(
    rf"(?:[0-9]{{1,4}}([./-])[0-9]{{1,2}}\1[0-9]{{1,4}}|[0-9]{{1,2}}[ -]{_MONTH},?[ -][0-9]{{2,4}}"
    rf"|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}})"
    r"(?:,?[ T][0-9]{1,2}:[0-9:]+(?:[.,][0-9]+)? ?(?:[ap]m)? ?(?:Z|UTC|[+-][0-9:]+)?)?|[0-9]+:[0-9:]+(?:[.,][0-9]+)?",
    re.IGNORECASE,
)


def _clean(cell: str) -> str:
    return cell.translate(_PLAIN).strip().lstrip("'")


def is_missing(cell: str) -> bool:
    return _clean(cell).lower() in _MISSING


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(_clean(cell)))


def is_value(cell: str) -> bool:
    return any(pattern.fullmatch(_clean(cell)) for pattern in _NUMBER.values()) or is_date(cell)


def decimal_mark(columns: Sequence[Sequence[str]], lines: Sequence[int], delimiter: str) -> str:
    """The mark that some cell settles. 1,234 settles nothing: it could be a thousand or one."""
    doubtful = None
    for column in columns:
        for line, cell in zip(lines, column):
            if "," in cell or "." in cell:
                fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(_clean(cell))]
                if len(fitting) == 1 or (fitting and "," not in cell and delimiter not in ";\t"):
                    return fitting[0]
                if fitting and ("," in cell or delimiter == ";"):
                    doubtful = doubtful or (line, cell)
    if doubtful:
        raise InputError(
            f"line {doubtful[0]}: in {quote(doubtful[1])} the mark could be decimal or separate thousands, "
            "and no other cell tells which. Set `decimal` to '.' or ','."
        )
    return "."


def to_numbers(name: str, cells: Sequence[str], lines: Sequence[int], mark: str) -> np.ndarray:
    """NaN where a cell is empty or marked as missing."""
    if mark == "." and "_" not in "".join(cells):
        try:
            return np.array([cell or "nan" for cell in cells], dtype=float)
        except ValueError:
            pass
    to_python = str.maketrans({",": None, ".": None, " ": None, "'": None, "d": "e", "D": "e"} | {mark: "."})
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(map(_clean, cells)):
        if _NUMBER[mark].fullmatch(cell):
            values[row] = float(cell.translate(to_python))
        elif cell.lower() not in _MISSING:
            raise InputError(
                f"line {lines[row]}, column {quote(name)}: {quote(cell)} is not a number with the decimal "
                f"mark {mark!r}. Correct it, or leave the cell empty."
            )
    return values


def _parse_dates(cells: Sequence[str]) -> np.ndarray:
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(pd.Series(cells), format="ISO8601", errors="coerce", utc=True)
        if dates.isna().sum() > cells.count(""):
            dates = pd.to_datetime(pd.Series(cells), format="mixed", errors="coerce", utc=True, yearfirst=True)
    return (dates - dates.min()).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)


def to_seconds(name: str, cells: Sequence[str], lines: Sequence[int], date_order: str | None) -> np.ndarray:
    """Dates, or clock times, as seconds since the first."""
    cells = ["" if is_missing(cell) else re.sub(r"(:[0-9]{2}),", r"\1.", _clean(cell)) for cell in cells]
    example = next(row for row, cell in enumerate(cells) if cell)
    place = f"line {lines[example]}, column {quote(name)}: {quote(cells[example])}"
    if _CLOCK.fullmatch(cells[example]):
        parts = [cell.split(":") if _CLOCK.fullmatch(cell) else [np.nan] * 3 for cell in cells]
        seconds = np.array(parts, dtype=float) @ [3600, 60, 1]
        readings = [seconds - np.nanmin(seconds)]
    elif re.fullmatch(r"[0-9]+:[0-9.]+", cells[example]):
        raise InputError(f"{place} could be hours and minutes, or minutes and seconds. Write it as hh:mm:ss.")
    elif _DAY_AND_MONTH.fullmatch(cells[example]):
        orders = [date_order] if date_order else ["day_first", "month_first"]
        readings = [_parse_dates([_as_iso(cell, order) for cell in cells]) for order in orders]
    else:
        readings = [_parse_dates([cell if is_date(cell) else "" for cell in cells])]
    readings.sort(key=lambda seconds: np.isnan(seconds).sum())
    for row in np.flatnonzero(np.isnan(readings[0]) & np.array(list(map(bool, cells))))[:1]:
        raise InputError(
            f"line {lines[row]}, column {quote(name)}: {quote(cells[row])} is no date. Write it as 2024-01-31."
        )
    if (
        np.isnan(readings[0]).sum() == np.isnan(readings[-1]).sum()
        and np.nanmax(np.abs(readings[0] - readings[-1])) > 0
    ):
        raise InputError(
            f"{place} could have the day or the month first. Set `date_order` to day_first or month_first."
        )
    return readings[0]


def _as_iso(cell: str, order: str) -> str:
    match = _DAY_AND_MONTH.fullmatch(cell)
    if not match:
        return ""
    first, second, year, rest = match.groups()
    day, month = (first, second) if order == "day_first" else (second, first)
    year = year if len(year) == 4 else f"{19 if int(year) > 68 else 20}{year}"
    return f"{year}-{month:0>2}-{day:0>2}{rest}" if int(month) <= 12 else ""
