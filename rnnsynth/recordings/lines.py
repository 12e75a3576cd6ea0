"""Lines of delimited text as rows of cells."""

import csv
import re
from collections.abc import Sequence

from rnnsynth.recordings.cells import is_missing, is_value

COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?,;\t])|%|//)\s*")  # but not a spreadsheet's #N/A or #DIV/0!
_DELIMITERS = (";", "\t", "|", ",", " ")  # in the order in which they win a tie
_DECLARATION = re.compile(r'"?sep=(.)"?\s*')  # Excel's first line
# A line of one column is all values under any delimiter, so one that occurs in the lines gets a bonus. It is just
# below a half, so that it cannot make up for turning half of the cells into words.
_BONUS_FOR_OCCURRING = 0.45


def _has_open_quote(line: str) -> bool:
    return line.count('"') % 2 == 1


def lines_of(text: str) -> list[str]:
    """Return the lines. A quoted cell that holds a line break is mended, and the lines keep their numbers."""
    lines = text.split("\n")
    if '"' not in text:
        return lines
    for index in range(len(lines) - 1):
        line = lines[index]
        following = lines[index + 1]
        if _has_open_quote(line) and _has_open_quote(following) and not COMMENT.match(line):
            lines[index] = f"{line} {following}"
            lines[index + 1] = ""
    return lines


def has_cells(line: str) -> bool:
    """Return whether the line is neither a comment nor a row of empty cells."""
    return bool(line.strip(' \t,;|"\u00a0')) and not COMMENT.match(line)


def split(line: str, delimiter: str) -> list[str]:
    """Return the line's cells. A space as the delimiter stands for any run of spaces and tabs."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
    cells = line.split(delimiter)
    if delimiter == " ":
        return [cell for cell in cells if cell]
    return cells


def declared_delimiter(first_line: str) -> str | None:
    declaration = _DECLARATION.fullmatch(first_line)
    return declaration.group(1) if declaration else None


def _share_of_values(line: str, delimiter: str) -> float:
    cells = [cell for cell in split(line, delimiter) if not is_missing(cell)]
    if not cells:
        return 0.0
    return sum(map(is_value, cells)) / len(cells)


def likely_delimiter(sample: Sequence[str]) -> str:
    """Return the first delimiter under which the most lines fall apart into values.

    The sniffers of pandas and CleverCSV know nothing of decimal commas: they read `1,5 2,5` as three cells.
    """

    def score(delimiter: str) -> float:
        shares = [_share_of_values(line, delimiter) for line in sample]
        mean_share = round(sum(shares) / len(sample), 1)  # rounded, so that a few odd cells decide nothing
        lines_with_it = sum(delimiter in line.strip(" ") for line in sample)
        if lines_with_it > len(sample) / 2:
            return mean_share + _BONUS_FOR_OCCURRING
        return mean_share

    return max(_DELIMITERS, key=score)
