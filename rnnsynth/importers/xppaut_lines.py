"""The lines of an .ode file as XPPAUT reads them: joined, without comments, and with their arrays written out."""

import re
from itertools import takewhile
from typing import NamedTuple

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.expressions.syntax import normalize
from rnnsynth.limits import MAX_STATES

_DONE = re.compile(r"d|done\b[^=']*|don?")  # the line after which nothing is read
_RANGE = re.compile(r"\[\s*(?P<first>-?\d+)\s*\.\.\s*(?P<last>-?\d+)\s*\]")
_INDEX = re.compile(r"\[([^\[\]]*)\]")
_FIXED_INDEX = re.compile(r"(?<!int)\[\s*(\d{1,9})\s*\]")  # int[...] begins an integral
_INDEX_FORMULA = re.compile(r"j(?:(?P<operator>[-+*])(?P<operand>\d{1,9}))?|(?P<fixed>\d{1,9})")
_MAX_ARRAY_LINES = 20 * MAX_STATES  # that all arrays together may stand for


class OdeLine(NamedTuple):
    number: int  # of the file's line at which it begins, from 1
    text: str


def _joined_lines(text: str) -> list[OdeLine]:
    """Return the lines, of which each that ends in a backslash is joined with the next."""
    lines: list[OdeLine] = []
    is_continued = False
    for number, written in enumerate(text.split("\n"), 1):
        line = normalize(written)
        if line.lower().startswith("#include"):
            raise InputError(f"line {number}: included files are not supported. Paste their lines in.")

        if is_continued:
            beginning = lines.pop()
            number = beginning.number
            line = beginning.text + line
        elif line.startswith('"'):  # a remark
            line = ""

        is_continued = line.endswith("\\")
        lines.append(OdeLine(number, line.removesuffix("\\")))
    return lines


def _without_comments(lines: list[OdeLine]) -> list[OdeLine]:
    """Return the lines that hold any code, each up to its #."""
    code = []
    for line in lines:
        text = line.text.partition("#")[0].strip()
        if text:
            code.append(OdeLine(line.number, text))
    return code


def _index_value(bracket: re.Match[str], j: int) -> str:
    """Return the value of an index such as [j-1], as text."""
    compact = "".join(bracket.group(1).lower().split())
    formula = _INDEX_FORMULA.fullmatch(compact)
    if not formula:
        raise InputError(f"XPPAUT misreads the index {quote(bracket.group())}. Write [j], [j+2], [j-2] or [j*2].")

    if formula["fixed"]:
        return formula["fixed"]
    if not formula["operator"]:
        return str(j)
    operand = int(formula["operand"])
    results = {"+": j + operand, "-": j - operand, "*": j * operand}
    return str(results[formula["operator"]])


def _at_index(line: OdeLine, j: int) -> OdeLine:
    """Return the line for one value of j. Each bracket is replaced by its value, so x[j-1] becomes x2 at j = 3."""
    text = _RANGE.sub("[j]", line.text)
    with at_place(f"line {line.number}"):
        text = _INDEX.sub(lambda bracket: _index_value(bracket, j), text)
    return OdeLine(line.number, text)


def _take_block(opening: OdeLine, waiting: list[OdeLine]) -> list[OdeLine]:
    """Remove the lines up to the next % from `waiting`, and return them without that last one."""
    for position, line in enumerate(waiting):
        if line.text.startswith("%"):
            block = waiting[:position]
            del waiting[: position + 1]
            return block
    raise InputError(f"line {opening.number}: a block must run from %[first..last] to %. Complete it.")


def _without_arrays(lines: list[OdeLine]) -> list[OdeLine]:
    """Return the lines with each array written out.

    `x[1..3]'=x[j-1]` stands for three lines, and all the lines from `%[1..3]` to `%` repeat likewise.
    """
    written_out = []
    array_lines = 0
    waiting = list(lines)
    while waiting:
        line = waiting.pop(0)
        index_range = _RANGE.search(line.text)
        has_percent_sign = line.text.startswith("%")
        if not index_range:
            # XPPAUT passes over a line with % and no range, so authors use those for comments.
            if not has_percent_sign:
                written_out.append(OdeLine(line.number, _FIXED_INDEX.sub(r"\1", line.text)))
            continue

        block = _take_block(line, waiting) if has_percent_sign else [line]
        if not block:
            continue
        first = int(index_range["first"])
        last = int(index_range["last"])
        array_lines += max(last + 1 - first, 0) * len(block)
        if array_lines > _MAX_ARRAY_LINES:
            number = block[0].number
            raise InputError(f"line {number}: the arrays pass the limit of {_MAX_ARRAY_LINES:,} lines. Shorten them.")

        for j in range(first, last + 1):
            for repeated in block:
                written_out.append(_at_index(repeated, j))
    return written_out


def code_lines(text: str) -> list[OdeLine]:
    """Return the statements of an .ode file up to its `done`, one to a line."""
    # Lines are joined first, so a comment that ends in a backslash swallows the next line, as it does in XPPAUT.
    lines = _without_comments(_joined_lines(text))
    before_done = takewhile(lambda line: not _DONE.fullmatch(line.text.lower()), lines)
    return _without_arrays(list(before_done))
