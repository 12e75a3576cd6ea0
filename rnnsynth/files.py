"""Reading users' text, and writing outputs whole or not at all."""

import codecs
import csv
import dataclasses
import errno
import hashlib
import io
import json
import math
import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import Any

import numpy as np

from rnnsynth.errors import InputError

PathLike = str | os.PathLike[str]

# The mark of UTF-32 begins like that of UTF-16, and so comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BYTES_FOR_A_GUESS = 4096  # at a file's start, from which its encoding is guessed


def project_root() -> Path:
    """Return the folder with the Snakefile and `config/`: inside an installed package, or else the checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "_project"
    return installed if installed.is_dir() else package.parent


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    try:
        with open(path, "rb") as stream:
            data = stream.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}). Check the path.") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: the file is larger than the limit of {max_bytes / 1e6:g} MB. Make it smaller.")
    return data


def read_text(path: PathLike, max_bytes: int, encoding: str | None = None) -> str:
    return decoded(read_bytes(path, max_bytes), path, encoding)


def _evident_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte order mark declares, or UTF-16 if many bytes are zero, or else None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding

    # In UTF-16, one of the two bytes of an ASCII character is zero: the second if the order is little-endian.
    head = data[:_BYTES_FOR_A_GUESS]
    if head.count(0) <= len(head) / 4:
        return None
    is_little_endian = head[1::2].count(0) > head[0::2].count(0)
    return "utf-16-le" if is_little_endian else "utf-16-be"


def decoded(data: bytes, path: PathLike, encoding: str | None = None) -> str:
    """Return a file's bytes as text, with Unix line ends. `path` names the file in messages.

    Unmarked text that is not UTF-8 is read as Windows-1252. Digits and ASCII names are the same in every such code
    page, so a wrong guess can change how a name is spelt but never a value.
    """
    known_encoding = encoding or _evident_encoding(data)
    try:
        text = data.decode(known_encoding or "utf-8")
    except LookupError:
        raise InputError(f"{path}: unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1250'.") from None
    except UnicodeError:
        if known_encoding:
            raise InputError(f"{path}: the file is not valid {known_encoding} text. Save it as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")

    text = text.rstrip("\x00\x1a")  # padding, and the mark with which DOS ends a file
    text = text.replace("\ufeff", "")  # byte order marks, wherever they stand
    if "\x00" in text:
        raise InputError(f"{path}: this is not a text file. Save it as plain UTF-8 text.")

    for line_end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n")
    return unicodedata.normalize("NFC", text)


def not_written(path: PathLike, error: OSError) -> InputError:
    """Return the error for a file that could not be written, with the system's reason."""
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    fix = "Make room there, or choose another path" if is_full else "Choose another path"
    return InputError(f"{path}: cannot be written ({error.strerror or error}). {fix}.")


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` if the block succeeds, and else is removed."""
    target = Path(os.path.realpath(path))  # a link stays a link
    temporary = target.with_name(f".{os.getpid()}-{os.urandom(4).hex()}.part")
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield temporary
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces it once the block has succeeded."""
    target = Path(path)
    try:
        if target.is_dir():
            raise InputError(f"{path}: this is a folder. Give a file name.")
        if target.exists() and not target.is_file():  # a pipe or a device must be written to, never replaced
            yield target
            return
        with _replacing(target) as temporary:
            yield temporary
    except OSError as error:
        raise not_written(path, error) from None


@contextmanager
def built_in_memory(path: PathLike) -> Iterator[io.BytesIO]:
    """Yield a stream in memory, whose bytes become the file once the block has succeeded.

    This is for a library that seeks, which a pipe cannot, or that cannot recover from a full disk, as HDF5 and
    Matplotlib's writer of PDF cannot.
    """
    content = io.BytesIO()
    yield content
    with atomic_path(path) as temporary:
        temporary.write_bytes(content.getbuffer())


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def plain(value: Any) -> Any:
    """Return the value in types that strict JSON has. A number that is not finite becomes None."""
    # The commonest types come first, for speed.
    if value is None or type(value) in (str, int):
        return value
    if type(value) is float:
        return value if math.isfinite(value) else None

    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def rounded_up(bound: float) -> str:
    """Return an upper bound rounded up to three digits, so that the printed figure is still a bound."""
    rounded = Context(prec=3, rounding=ROUND_CEILING).create_decimal(bound)
    return f"{float(rounded):.3g}"


def rounded_down(time: float, digits: int = 3) -> str:
    """Return the time up to which something is proved, rounded down so that it is not printed as longer than it is."""
    shortest_text = repr(float(time))  # the float 0.3 lies just below 0.3, and would else be printed as 0.299
    rounded = Context(prec=digits, rounding=ROUND_FLOOR).create_decimal(shortest_text)
    return f"{float(rounded):.{digits}g}"


def counted(count: int, noun: str) -> str:
    """Return "1 run" or "2 runs"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def short_number(value: float | None, digits: int = 2) -> str:
    """Return the number to that many digits, with an exponent as people write it: 1e-6, and not 1e-06."""
    if value is None:
        return "an unknown amount"
    text = f"{value + 0.0:.{digits}g}"  # adding 0.0 turns -0.0 into 0.0
    mantissa, _, exponent = text.partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def to_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(plain(value), indent=indent, ensure_ascii=False, allow_nan=False)


def write_json(path: PathLike, value: Any, indent: int | None = 1) -> None:
    write_text(path, to_json(value, indent) + "\n")


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(Path(path).read_text(encoding="utf-8"))
    except ValueError as error:
        raise InputError(f"{path}: this is not whole JSON ({error}). Delete it, and make it again.") from None


def digest(value: Any) -> str:
    """Return a short checksum of a value that JSON can hold, to serve as its name."""
    return hashlib.sha256(to_json(value).encode()).hexdigest()[:12]


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    with atomic_path(path) as temporary, open(temporary, "wb") as stream:
        np.savez(stream, **arrays)


def _cell(value: Any) -> Any:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would otherwise run."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_path(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)
