"""Names in a MAT file of level 5. SciPy writes text as UTF-8, which Octave cuts short; MATLAB itself writes UTF-16.

The layout is that of MathWorks' "MAT-File Format": each element is a type, a length, and its data padded to 8 bytes.
"""

import struct
from collections.abc import Sequence

# The types of element.
_INT8 = 1
_INT32 = 5
_UINT32 = 6
_MATRIX = 14
_UTF16 = 17

# The classes of array.
_CELL = 1
_CHAR = 4


def _element(element_type: int, data: bytes) -> bytes:
    tag = struct.pack("<II", element_type, len(data))
    padding = bytes(-len(data) % 8)
    return tag + data + padding


def _array(array_class: int, shape: tuple[int, int], name: str, content: bytes) -> bytes:
    flags = _element(_UINT32, struct.pack("<II", array_class, 0))
    dimensions = _element(_INT32, struct.pack("<ii", *shape))
    return _element(_MATRIX, flags + dimensions + _element(_INT8, name.encode()) + content)


def _text(text: str) -> bytes:
    """Return a row of characters without a name, as a cell holds it."""
    encoded = text.encode("utf-16-le")
    return _array(_CHAR, (1, len(encoded) // 2), "", _element(_UTF16, encoded))


def cell_of_texts(name: str, texts: Sequence[str]) -> bytes:
    """Return the variable `name`, a column of cells, as bytes to append to a little-endian file."""
    shape = (len(texts), 1) if texts else (0, 0)
    return _array(_CELL, shape, name, b"".join(map(_text, texts)))
