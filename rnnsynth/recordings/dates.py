"""Dates and clock times that are written as text, in seconds since the earliest."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.cells import cleaned, is_date, is_missing, is_value
from rnnsynth.recordings.tables import CellKind, Column

_DAY_AND_MONTH = re.compile(r"([0-9]{1,2})[./-]([0-9]{1,2})[./-]([0-9]{4}|[0-9]{2})\b,?(.*)")
_CLOCK = re.compile(r"[0-9]+:[0-9]{2}:[0-9]{2}([.,][0-9]+)?")
_SHORT_CLOCK = re.compile(r"[0-9]+:[0-9.]+")
_COMMA_AFTER_SECONDS = re.compile(r"(:[0-9]{2}),")


def _first_value(column: Column) -> str:
    return next(filter(is_value, column.cells), "")


def holds_dates(column: Column) -> bool:
    """Return whether the column has dates or clock times, by its type or by its first value."""
    if column.kind is CellKind.TEXT:
        return is_date(_first_value(column))
    return column.kind is CellKind.DATES


def holds_only_dates(column: Column) -> bool:
    """Return whether every filled cell is a date. A spreadsheet may have turned only some numbers into dates."""
    if column.kind is CellKind.TEXT and holds_dates(column):
        return all(is_date(cell) or is_missing(cell) for cell in column.cells)
    return column.kind is CellKind.DATES


def holds_clock_times(column: Column) -> bool:
    """Return whether the column has times without a day, such as 23:59:00."""
    return column.kind is CellKind.TEXT and bool(_CLOCK.fullmatch(cleaned(_first_value(column))))


def _year_first(texts: Any) -> Any:
    """Return pandas' dates for a Series of texts in which day and month cannot be confused."""
    import pandas as pd

    strict = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    empty_count = (texts == "").sum()
    if strict.isna().sum() <= empty_count:
        return strict
    return pd.to_datetime(texts, format="mixed", errors="coerce", utc=True, yearfirst=True)


def _year_last(texts: Any, order: str) -> Any:
    """Return pandas' dates for texts such as 01/02/2024. Without a format, it would swap day and month at will."""
    import pandas as pd

    parts = texts.str.extract(f"^{_DAY_AND_MONTH.pattern}")
    if order == "day_first":
        parts.columns = ["day", "month", "year", "clock"]
    else:
        parts.columns = ["month", "day", "year", "clock"]
    year_format = "%Y" if parts["year"].str.len().max() == 4 else "%y"
    reordered = parts["year"] + "-" + parts["month"] + "-" + parts["day"]
    days = pd.to_datetime(reordered, format=f"{year_format}-%m-%d", errors="coerce")
    with_clock = days.dt.strftime("%Y-%m-%d") + parts["clock"]
    return _year_first(with_clock.fillna(""))


def _since_earliest(moments: Any) -> np.ndarray:
    elapsed = moments - moments.min()
    return elapsed.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)


def _readings(cells: list[str], example: str, date_order: str | None) -> list[np.ndarray]:
    """Return the cells in seconds since the earliest. There are two readings if the day could come first or second."""
    import pandas as pd

    texts = pd.Series([cell if is_date(cell) else "" for cell in cells])
    with warnings.catch_warnings(action="ignore"):
        if _CLOCK.fullmatch(example):
            readings = [pd.to_timedelta(texts, errors="coerce")]
        elif _DAY_AND_MONTH.fullmatch(example):
            orders = [date_order] if date_order else ["day_first", "month_first"]
            readings = [_year_last(texts, order) for order in orders]
        else:
            readings = [_year_first(texts)]
    return [_since_earliest(moments) for moments in readings]


def _tidied(cell: str) -> str:
    if is_missing(cell):
        return ""
    return _COMMA_AFTER_SECONDS.sub(r"\1.", cleaned(cell))


def to_seconds(name: str, cells: Sequence[str], lines: Sequence[int], date_order: str | None) -> np.ndarray:
    """Return dates, or clock times, as seconds since the earliest."""
    texts = [_tidied(cell) for cell in cells]
    filled = np.flatnonzero([bool(text) for text in texts])
    first = filled[0]

    def place(row: int) -> str:
        return f"line {lines[row]}, column {quote(name)}: {quote(texts[row])}"

    if _SHORT_CLOCK.fullmatch(texts[first]):
        raise InputError(f"{place(first)} could be hours and minutes, or minutes and seconds. Write it as hh:mm:ss.")

    readings = _readings(texts, texts[first], date_order)
    best = min(readings, key=lambda seconds: np.isnan(seconds).sum())
    unread = filled[np.isnan(best[filled])]
    if len(unread):
        raise InputError(f"{place(unread[0])} is no date. Write it as 2024-01-31.")

    for reading in readings:
        fits_every_cell = not np.isnan(reading[filled]).any()
        if fits_every_cell and not np.array_equal(reading[filled], best[filled]):
            raise InputError(
                f"{place(first)} could have the day or the month first. Set `date_order` to day_first or month_first."
            )
    return best
