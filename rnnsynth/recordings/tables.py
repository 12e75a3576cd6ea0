"""Delimited text as instruments and spreadsheets save it, to named columns of text."""

import csv
import datetime
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from typing import Any

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.cells import is_missing, is_value

MAX_FILE_BYTES = 1_000_000_000
_DELIMITERS = (";", "\t", "|", ",", " ")
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?,;\t])|%|//)\s*")  # but not a spreadsheet's #N/A or #DIV/0!
_TIME_NAME = re.compile(r"(t|time|timestamp|datetime)\s*([(\[].*[)\]]|[_/]\s*([mµμun]?s|sec|min|h))?", re.IGNORECASE)
_MAX_PREAMBLE = 500


@dataclass
class Table:
    names: list[str]  # "" where the header has none
    columns: list[Sequence[str]]
    lines: Sequence[int]  # of each row, in the file
    delimiter: str
    notes: list[str] = field(default_factory=list)


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(name))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return line.split(delimiter) if delimiter != " " else [cell for cell in line.split(" ") if cell]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _filled(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def _words(cells: Sequence[str]) -> int:
    return sum(not is_value(cell) and not is_missing(cell) for cell in cells)


def _delimiter(sample: Sequence[str]) -> str:
    """The first delimiter under which the most lines fall apart into values.

    The sniffers of pandas and CleverCSV know nothing of decimal commas: they read `1,5 2,5` as three cells.
    """

    def score(delimiter: str) -> float:
        rows = [[cell for cell in _split(line, delimiter) if not is_missing(cell)] for line in sample]
        share = sum(sum(map(is_value, row)) / len(row) for row in rows if row) / len(rows)
        return round(share, 1) + 0.45 * (sum(delimiter in line.strip(" ") for line in sample) > len(sample) / 2)

    return max(_DELIMITERS, key=score)


def _joined_quotes(lines: list[str]) -> list[str]:
    """Mend a quoted cell that holds a line break. The line numbers stay as they were."""
    for index, line in enumerate(lines[:-1]):
        if line.count('"') % 2 and lines[index + 1].count('"') % 2 and not _COMMENT.match(line):
            lines[index], lines[index + 1] = f"{line} {lines[index + 1]}", ""
    return lines


def _header(above: list[list[str]], comment: list[str], width: int) -> tuple[list[str], int | None]:
    """The names, and which of the rows above the data they are. A row of units may follow them."""
    full = [
        index for index, cells in enumerate(above) if sum(bool(cell.strip()) for cell in cells) >= max(width - 1, 1)
    ]
    full = [
        index for index in full if _filled(above[index]) >= width and any(re.search(r"\w", c) for c in above[index])
    ]
    timed = [index for index, cells in enumerate(above) if any(is_time_name(cell.strip()) for cell in cells)]
    timed = [index for index in timed if index in full or index == len(above) - 1]
    if timed or full:
        repeats = len(full) > 1 and len(set(above[full[-1]])) < width
        index = (timed or full)[-2 if repeats and not timed else -1]
        return above[index], index
    return (comment if _filled(comment) == width else []), None


def parse_table(text: str, delimiter: str | None = None) -> Table:
    lines = _joined_quotes(text.split("\n")) if '"' in text else text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    numbers = [n for n, line in enumerate(lines, 1) if line.strip(' \t,;|"\u00a0') and not _COMMENT.match(line)]
    if not numbers:
        raise InputError("the file has no rows. It needs a header, and a row of numbers for each time.")
    body = numbers[len(numbers) // 3 :]
    sample = [lines[number - 1] for number in body[:: 1 + len(body) // 60]]
    delimiter = delimiter or (declared.group(1) if declared else _delimiter(sample))
    rows = [_split(lines[number - 1], delimiter) for number in numbers]
    typical = [_split(line, delimiter) for line in sample]
    words = Counter(map(_words, typical)).most_common(1)[0][0]
    width = Counter(map(_filled, typical)).most_common(1)[0][0]

    def is_data(cells: Sequence[str]) -> bool:
        return _words(cells) <= words and any(map(is_value, cells))

    def is_header(cells: Sequence[str]) -> bool:
        timed = any(is_time_name(cell.strip()) for cell in cells)
        return timed and _filled(cells) >= width and _words(cells) >= max(width - 1, words + 1)

    # The data start below the last header-like row near the top, so that numbers in a preamble are not taken for data.
    top = rows[: min(_MAX_PREAMBLE, len(rows) - 1)]
    named = next((index for index, cells in enumerate(top) if is_header(cells)), 0)
    first = next((index for index in range(named, len(rows)) if is_data(rows[index])), None)
    if first is None:
        raise InputError(f"line {numbers[0]}: no numbers were found in {quote(lines[numbers[0] - 1])} or below it.")
    while first > named + 1 and _filled(rows[first - 1]) >= width and sum(map(is_value, rows[first - 1])) > width / 2:
        first -= 1  # a row of data with a bad cell, which must be reported and not skipped
    before = lines[numbers[first] - 2] if numbers[first] > 1 else ""
    comment = _split(_COMMENT.sub("", before, count=1), delimiter) if _COMMENT.match(before) else []
    header, place = _header(rows[:first], comment, width)
    if not header and first and _filled(rows[first - 1]) < width and delimiter == "," and width == 2:
        raise InputError(
            f"line {numbers[first]}: {quote(lines[numbers[first] - 1])} could be two columns, or one with a decimal "
            "comma. Name every column in the header, and write decimals with a point."
        )
    end = len(rows)
    while end > first + 1 and not is_value(rows[end - 1][0]) and _words(rows[end - 1]) > words:
        end -= 1
    notes = [
        f"line {numbers[index]} is not data and was passed over: {quote(lines[numbers[index] - 1], 50)}"
        for index in (*range(first), *range(end, len(rows)))
        if index != place and not (declared and index == 0)
    ]
    kept = [index for index in range(first, end) if rows[index] != header]
    if len(kept) < end - first:
        notes.append(f"{end - first - len(kept)} repeated header line(s) were passed over")
    width = max(_filled(header), 0 if header else max(map(_filled, typical)))
    for index in kept:
        if len(cells := rows[index]) != width and (_filled(cells) > width or (delimiter == " " and len(cells) < width)):
            raise InputError(
                f"line {numbers[index]}: {quote(lines[numbers[index] - 1])} has {_filled(cells)} cells, "
                f"but the table has {width} columns. Give every column a name, and every row the same cells."
            )
    columns: list[Sequence[str]] = list(islice(zip_longest(*(rows[index] for index in kept), fillvalue=""), width))
    names = [" ".join(name.split()) for name in [*header, *[""] * width][: len(columns)]]
    return Table(names, columns, [numbers[index] for index in kept], delimiter, notes[:10])


def _as_text(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(int(cell))
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())


def table_of_cells(rows: Iterable[Sequence[Any]]) -> Table:
    """From rows of numbers, dates and text, such as a sheet's. They are read by the rules for a text file."""
    texts = [list(map(_as_text, row)) for row in rows]
    margin = min((next(at for at, cell in enumerate(row) if cell) for row in texts if any(row)), default=0)
    return parse_table("\n".join("\t".join(row[margin:]) for row in texts), "\t")
