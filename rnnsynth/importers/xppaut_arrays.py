"""XPPAUT's arrays and tables, written out as plain lines and expressions."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.files import read_text
from rnnsynth.limits import MAX_SPEC_BYTES, MAX_STATES

_RANGE = re.compile(r"\[\s*(-?\d+)\s*\.\.\s*(-?\d+)\s*\]")
_INDEX = re.compile(r"\[([^\[\]]*)\]")
_FIXED_INDEX = re.compile(r"(?<!int)\[\s*(\d{1,9})\s*\]")
_INDEX_FORM = re.compile(r"j(?:([-+*])(\d{1,9}))?|(\d{1,9})")
_MAX_LINES, MAX_POINTS = 20 * MAX_STATES, 1001


def _indexed(line: str, j: int) -> str:
    def whole(match: re.Match[str]) -> str:
        if not (form := _INDEX_FORM.fullmatch("".join(match.group(1).lower().split()))):
            raise InputError(f"XPPAUT misreads the index {quote(match.group())}. Write [j], [j+2], [j-2] or [j*2].")
        sign, number = form.group(1), int(form.group(2) or form.group(3) or 0)
        return str({"+": j + number, "-": j - number, "*": j * number}[sign] if sign else form.group(3) or j)

    return _INDEX.sub(whole, _RANGE.sub("[j]", line))


def _block(lines: list[tuple[int, str]]) -> tuple[re.Match[str] | None, list[tuple[int, str]]]:
    """Take the next line, or the lines from `%[a..b]` to `%`, with the range over which they repeat."""
    number, line = lines.pop(0)
    if not line.startswith("%"):
        return _RANGE.search(line), [(number, line)]
    span = _RANGE.search(line)
    if not span:
        return None, []  # XPPAUT passes over such a line, so authors use % for comments
    end = next((row for row, (_, text) in enumerate(lines) if text.startswith("%")), None)
    if end is None:
        raise InputError(f"line {number}: a block must run from %[first..last] to %. Complete it.")
    block = lines[:end]
    del lines[: end + 1]
    return span, block


def without_arrays(lines: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """`x[1..3]'=x[j-1]` is three lines. A bracket becomes its whole value, as text."""
    waiting, count = list(lines), 0
    while waiting:
        span, block = _block(waiting)
        if not span:
            yield from ((number, _FIXED_INDEX.sub(r"\1", line)) for number, line in block)
            continue
        indices = range(int(span.group(1)), int(span.group(2)) + 1)
        if (count := count + max(indices.stop - indices.start, 0) * len(block)) > _MAX_LINES:
            raise InputError(f"line {block[0][0]}: the arrays pass the limit of {_MAX_LINES:,} lines. Shorten them.")
        for j, (number, line) in ((j, each) for j in indices for each in block):
            with at_place(f"line {number}"):
                yield number, _indexed(line, j)


def table_from_file(name: str, folder: Path) -> tuple[str, str, list[str]]:
    """The lowest and highest argument, and the values. The file starts with their number."""
    path = folder / name
    if not path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"the table {quote(name)} lies outside the model's folder. Move it beside the model.")
    count, *words = read_text(path, MAX_SPEC_BYTES).split() or [""]
    try:
        numbers = [float(word) for word in words[: int(count) + 2]]
        if 2 <= int(count) <= MAX_POINTS and len(numbers) == int(count) + 2 and all(map(math.isfinite, numbers)):
            return repr(numbers[0]), repr(numbers[1]), list(map(repr, numbers[2:]))
    except ValueError:
        pass
    raise InputError(f"{path}: a table holds a count from 2 to {MAX_POINTS}, its two ends, and that many numbers.")


def interpolated(argument: str, low: str, high: str, values: list[str]) -> str:
    """Straight between the values, and straight on beyond the ends, as a line plus a kink at each inner point."""
    place = f"({argument} - ({low})) * {len(values) - 1} / (({high}) - ({low}))"
    kinks = [
        f"(({c}) - 2 * ({b}) + ({a})) * relu({place} - {i})"
        for i, (a, b, c) in enumerate(zip(values, values[1:], values[2:]), 1)
    ]
    return " + ".join([f"({values[0]}) + (({values[1]}) - ({values[0]})) * {place}", *kinks])
