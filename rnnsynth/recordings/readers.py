"""What the readers of binary files share: their limit on size, and their messages."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rnnsynth.errors import InputError, quote
from rnnsynth.recordings.tables import MAX_FILE_BYTES

_BYTES_PER_NUMBER = 8
_LISTED = 20  # names in a message


@contextmanager
def reading(what: str, fix: str) -> Iterator[None]:
    """Turn a library's failure into a message. The libraries raise errors of many types on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what} cannot be read: {quote(str(error))}. {fix}.") from None


def check_cell_count(count: int) -> None:
    """Refuse a packed file whose cells would fill the memory, before they are unpacked."""
    if count * _BYTES_PER_NUMBER > MAX_FILE_BYTES:
        raise InputError(f"as numbers, its {count:,} cells would pass {MAX_FILE_BYTES:,} bytes. Save fewer rows.")


def listed(entries: Sequence[str]) -> str:
    """Join the entries by commas, and cut a long list short."""
    text = ", ".join(entries[:_LISTED])
    return f"{text}, ..." if len(entries) > _LISTED else text
