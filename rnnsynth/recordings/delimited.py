"""Delimited text as instruments and spreadsheets save it: which lines are the header, and which are the data."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.cells import is_missing, is_value
from rnnsynth.recordings.lines import COMMENT, declared_delimiter, has_cells, likely_delimiter, lines_of, split
from rnnsynth.recordings.tables import Column, Table, is_time_name

_MAX_PREAMBLE = 500  # rows in which a header is looked for
_SAMPLE_SIZE = 60  # lines that show what a row of data is like: enough for a majority, and quick in a large file
_MAX_NOTES = 10  # on lines that were passed over, so that a long preamble does not flood the output

Row = Sequence[str]


def _filled_width(cells: Row) -> int:
    """Return the number of cells up to the last that is not empty."""
    for width in range(len(cells), 0, -1):
        if cells[width - 1].strip():
            return width
    return 0


def _word_count(cells: Row) -> int:
    return sum(not is_value(cell) and not is_missing(cell) for cell in cells)


def _names_time(cells: Row) -> bool:
    return any(is_time_name(cell.strip()) for cell in cells)


def _most_common(counts: Iterable[int]) -> int:
    count, _ = Counter(counts).most_common(1)[0]
    return count


@dataclass(frozen=True)
class _TypicalRow:
    """What most rows of data are like. Other rows are judged against it."""

    width: int
    words: int  # cells that are neither a value nor empty, such as a trial's label

    def is_data(self, cells: Row) -> bool:
        return _word_count(cells) <= self.words and any(map(is_value, cells))

    def is_damaged_data(self, cells: Row) -> bool:
        """Return whether it is a row of data with a bad cell, which must be reported and not passed over."""
        usual_value_count = self.width - self.words
        has_most_values = sum(map(is_value, cells)) > usual_value_count / 2
        return _filled_width(cells) >= self.width and has_most_values

    def is_certain_header(self, cells: Row) -> bool:
        if not _names_time(cells) or _filled_width(cells) < self.width:
            return False
        return _word_count(cells) >= max(self.width - 1, self.words + 1)

    def could_be_header(self, cells: Row) -> bool:
        """Return whether the row has a name for each column, except perhaps for one of row labels."""
        name_count = sum(bool(cell.strip()) for cell in cells)
        has_a_letter_or_digit = any(re.search(r"\w", cell) for cell in cells)
        is_full = name_count >= max(self.width - 1, 1) and _filled_width(cells) >= self.width
        return is_full and has_a_letter_or_digit

    def is_footer(self, cells: Row) -> bool:
        return not is_value(cells[0]) and _word_count(cells) > self.words


def _first_data_row(rows: Sequence[Row], typical: _TypicalRow) -> int | None:
    """Return where the data start. That is below a certain header, so that a preamble's numbers are no data."""
    top = rows[: min(_MAX_PREAMBLE, len(rows) - 1)]
    header = next((index for index, cells in enumerate(top) if typical.is_certain_header(cells)), 0)
    first = header
    while first < len(rows) and not typical.is_data(rows[first]):
        first += 1
    if first == len(rows):
        return None
    while first > header + 1 and typical.is_damaged_data(rows[first - 1]):
        first -= 1
    return first


def _header_row(above: Sequence[Row], typical: _TypicalRow) -> int | None:
    """Return which of the rows above the data has the names. A row of units may follow it."""
    full = [index for index, cells in enumerate(above) if typical.could_be_header(cells)]
    timed = [index for index, cells in enumerate(above) if _names_time(cells)]
    timed = [index for index in timed if index in full or index == len(above) - 1]
    if timed:
        return timed[-1]
    if not full:
        return None

    last_has_units = len(set(above[full[-1]])) < typical.width  # units repeat, and names do not
    if last_has_units and len(full) > 1:
        return full[-2]
    return full[-1]


def _header_in_comment(line: str, delimiter: str, width: int) -> Row:
    """Return the names in a comment, as NumPy writes them. They are none unless there is one for each column."""
    if not COMMENT.match(line):
        return []
    cells = split(COMMENT.sub("", line, count=1), delimiter)
    return cells if _filled_width(cells) == width else []


def _header_of_numbered_rows(lines_above: Sequence[str], delimiter: str, width: int) -> Row:
    """Return a header whose first cell is `#`. It looks like a comment, but heads a column of row numbers."""
    if delimiter == " ":
        return []
    headers = []
    for line in lines_above:
        cells = split(line, delimiter)
        if _filled_width(cells) == width > 1 and cells[0].strip() == "#":
            headers.append(["", *cells[1:]])
    timed = [cells for cells in headers if _names_time(cells)]
    if timed:
        return timed[0]
    return headers[0] if headers else []


def _header(rows_above: Sequence[Row], lines_above: Sequence[str], delimiter: str, typical: _TypicalRow) -> Row:
    """Return the columns' names, which are none if the file has no header."""
    position = _header_row(rows_above, typical)
    header: Row = []
    if position is not None:
        header = rows_above[position]
    elif lines_above:
        header = _header_in_comment(lines_above[-1], delimiter, typical.width)

    numbered = _header_of_numbered_rows(lines_above, delimiter, typical.width)
    if not header or (_names_time(numbered) and not _names_time(header)):
        return numbered
    return header


def _sample(lines: Sequence[str]) -> Sequence[str]:
    """Return evenly spaced lines from the last two thirds, where a preamble is unlikely to reach."""
    body = lines[len(lines) // 3 :]
    return body[:: 1 + len(body) // _SAMPLE_SIZE]


def _check_width(cells: Row, width: int, delimiter: str, number: int, line: str) -> None:
    if len(cells) == width:
        return
    # Spaces cannot show which cell of a short row is the empty one.
    is_too_short = delimiter == " " and len(cells) < width
    if is_too_short or _filled_width(cells) > width:
        raise InputError(
            f"line {number}: {quote(line)} has {_filled_width(cells)} cells, "
            f"but the table has {width} columns. Give every column a name, and every row the same cells."
        )


def _columns(header: Row, rows: Sequence[Row], width: int) -> list[Column]:
    cells_by_column = islice(zip_longest(*rows, fillvalue=""), width)
    columns = []
    for index, cells in enumerate(cells_by_column):
        name = header[index] if index < len(header) else ""
        columns.append(Column(" ".join(name.split()), cells))
    return columns


def parse_table(text: str, delimiter: str | None = None) -> Table:
    """Return the table in that text. Titles, comments and footers are passed over."""
    every_line = lines_of(text)
    numbers = [number for number, line in enumerate(every_line, 1) if has_cells(line)]
    if not numbers:
        raise InputError("the file has no rows. It needs a header, and a row of numbers for each time.")
    lines = [every_line[number - 1] for number in numbers]

    sample = _sample(lines)
    declared = declared_delimiter(every_line[0])
    delimiter = delimiter or declared or likely_delimiter(sample)
    rows = [split(line, delimiter) for line in lines]
    sampled_rows = [split(line, delimiter) for line in sample]
    sampled_widths = [_filled_width(cells) for cells in sampled_rows]
    typical = _TypicalRow(_most_common(sampled_widths), _most_common(map(_word_count, sampled_rows)))

    first = _first_data_row(rows, typical)
    if first is None:
        raise InputError(f"line {numbers[0]}: no numbers were found in {quote(lines[0])} or below it.")
    end = len(rows)
    while end > first + 1 and typical.is_footer(rows[end - 1]):
        end -= 1

    header = _header(rows[:first], every_line[: numbers[first] - 1], delimiter, typical)
    follows_a_single_name = not header and first > 0 and _filled_width(rows[first - 1]) < 2
    if follows_a_single_name and delimiter == "," and typical.width == 2:
        raise InputError(
            f"line {numbers[first]}: {quote(lines[first])} could be two columns, or one with a decimal "
            "comma. Name every column in the header, and write decimals with a point."
        )

    notes = []
    for index in (*range(first), *range(end, len(rows))):
        is_declaration = declared and index == 0
        if rows[index] is not header and not is_declaration:
            notes.append(f"line {numbers[index]} is not data and was passed over: {quote(lines[index], 50)}")
    kept = [index for index in range(first, end) if rows[index] != header]
    repeated_headers = end - first - len(kept)
    if repeated_headers:
        notes.append(f"{repeated_headers} repeated header line(s) were passed over")

    width = _filled_width(header) if header else max(sampled_widths)
    for index in kept:
        _check_width(rows[index], width, delimiter, numbers[index], lines[index])
    columns = _columns(header, [rows[index] for index in kept], width)
    return Table(columns, [numbers[index] for index in kept], delimiter, notes[:_MAX_NOTES])
