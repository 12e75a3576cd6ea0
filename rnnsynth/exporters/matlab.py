"""Names in a MAT file of level 5. SciPy writes text as UTF-8, which Octave cuts short; MATLAB itself writes UTF-16.

The layout is that of MathWorks' "MAT-File Format": each element is a type, a length, and its data padded to 8 bytes.
"""

import struct
from collections.abc import Sequence

_INT8, _INT32, _UINT32, _MATRIX, _UTF16 = 1, 5, 6, 14, 17  # types of element
_CELL, _CHAR = 1, 4  # classes of array


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def _array(kind: int, shape: tuple[int, int], name: str, data: bytes) -> bytes:
    head = _element(_UINT32, struct.pack("<II", kind, 0)) + _element(_INT32, struct.pack("<ii", *shape))
    return _element(_MATRIX, head + _element(_INT8, name.encode()) + data)


def cell_of_texts(name: str, texts: Sequence[str]) -> bytes:
    """The variable `name`, a column of cells, to append to a little-endian file."""
    encoded = [text.encode("utf-16-le") for text in texts]
    cells = (_array(_CHAR, (1, len(each) // 2), "", _element(_UTF16, each)) for each in encoded)
    return _array(_CELL, (len(texts), min(len(texts), 1)), name, b"".join(cells))
