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


def _readings(cells: list[str], example: str, date_order: str | None) -> list[np.ndarray]:
    """pandas' reading of the cells, as seconds since the earliest; two if the day could come first or second."""
    import pandas as pd

    def dates(texts: pd.Series) -> pd.Series:
        strict = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        whole = strict.isna().sum() <= (texts == "").sum()
        return strict if whole else pd.to_datetime(texts, format="mixed", errors="coerce", utc=True, yearfirst=True)

    def ordered(order: str) -> pd.Series:
        # With an explicit format, since pandas would otherwise swap day and month wherever only that fits.
        parts = texts.str.extract(f"^{_DAY_AND_MONTH.pattern}")
        day, month = (parts[0], parts[1]) if order == "day_first" else (parts[1], parts[0])
        year = "%Y" if parts[2].str.len().max() == 4 else "%y"
        days = pd.to_datetime(parts[2] + "-" + month + "-" + day, format=f"{year}-%m-%d", errors="coerce")
        return dates((days.dt.strftime("%Y-%m-%d") + parts[3]).fillna(""))

    texts = pd.Series([cell if is_date(cell) else "" for cell in cells])
    with warnings.catch_warnings(action="ignore"):
        if _CLOCK.fullmatch(example):
            found = [pd.to_timedelta(texts, errors="coerce")]
        elif _DAY_AND_MONTH.fullmatch(example):
            found = [ordered(order) for order in ([date_order] if date_order else ["day_first", "month_first"])]
        else:
            found = [dates(texts)]
    return [(each - each.min()).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan) for each in found]


def to_seconds(name: str, cells: Sequence[str], lines: Sequence[int], date_order: str | None) -> np.ndarray:
    """Dates, or clock times, as seconds since the first."""
    cells = ["" if is_missing(cell) else re.sub(r"(:[0-9]{2}),", r"\1.", _clean(cell)) for cell in cells]
    filled = np.flatnonzero(list(map(bool, cells)))

    def place(row: int) -> str:
        return f"line {lines[row]}, column {quote(name)}: {quote(cells[row])}"

    if re.fullmatch(r"[0-9]+:[0-9.]+", cells[filled[0]]):
        raise InputError(
            f"{place(filled[0])} could be hours and minutes, or minutes and seconds. Write it as hh:mm:ss."
        )
    best, *others = sorted(_readings(cells, cells[filled[0]], date_order), key=lambda seconds: np.isnan(seconds).sum())
    for row in filled[np.isnan(best[filled])][:1]:
        raise InputError(f"{place(row)} is no date. Write it as 2024-01-31.")
    if any(np.abs(other - best)[filled].max() > 0 for other in others):
        raise InputError(
            f"{place(filled[0])} could have the day or the month first. Set `date_order` to day_first or month_first."
        )
    return best
