"""A kernel's arguments as its machine code reads them: laid out in memory as numba would do it, but without numba.

This layout is private to numba. `build.py` checks its length whenever it compiles, and `pyproject.toml` admits only
versions of numba that it was tested with.
"""

import math
import struct
from typing import Any

import numpy as np

WORD_BYTES = 8


def as_words(value: Any) -> list[int]:
    """Return the words that stand for a number, an array or a nested tuple of them."""
    if isinstance(value, tuple):
        return [word for item in value for word in as_words(item)]
    if isinstance(value, np.ndarray):
        return _array_header(value)
    if isinstance(value, float):
        (bits,) = struct.unpack("q", struct.pack("d", value))
        return [bits]
    return [int(value)]


def _array_header(array: np.ndarray) -> list[int]:
    """Return numba's description of an array, which points to the data and does not own it."""
    assert array.flags.c_contiguous
    assert array.dtype in (np.float64, np.int64, np.complex128)
    reference_counter = 0  # null pointers: the kernels count no references, and never see a Python object
    python_object = 0
    strides = [array.itemsize * math.prod(array.shape[axis + 1 :]) for axis in range(array.ndim)]
    return [reference_counter, python_object, array.size, array.itemsize, array.ctypes.data, *array.shape, *strides]


def type_signature(value: Any) -> str:
    """Return a text that is the same for any two values which one machine code can read."""
    if isinstance(value, tuple):
        items = ",".join(map(type_signature, value))
        return f"({items})"
    if isinstance(value, np.ndarray):
        return f"{value.dtype.kind}{value.ndim}"
    if isinstance(value, float):
        return "float"
    return "int"
