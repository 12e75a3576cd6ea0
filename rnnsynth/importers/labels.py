"""States as Python users hold them: arrays, tensors, or anything with names, which are then honoured."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote, suggestion


def without_tensors(value: Any) -> Any:
    """Return the value with each torch tensor in it as a list or a number. Tuples become lists."""
    if hasattr(value, "detach"):
        return value.detach().cpu().tolist()
    if isinstance(value, list | tuple):
        return [without_tensors(item) for item in value]
    return value


def _as_columns(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Return each name's values over the rows, with NaN where a row lacks the name."""
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {}
    for name in names:
        columns[name] = [row.get(name, np.nan) for row in rows]
    return columns


def labelled(value: Any) -> dict[str, Any] | None:
    """Return a dict from each name to its number, or to a number for each start. Return None if there are no names.

    Names come from a structured array, a list of labelled rows, a named tuple, a mapping, or a Series or DataFrame.
    The labels 0, 1, 2 that pandas gives by default are no names.
    """
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}

    if isinstance(value, list | tuple) and value:
        rows = [labelled(row) or {} for row in value]
        if all(rows):
            return _as_columns(rows)

    if hasattr(value, "_asdict"):
        return value._asdict()

    if not hasattr(value, "items"):
        return None
    keys = list(value.keys())
    if keys == list(range(len(keys))):
        return None
    if len(set(map(str, keys))) < len(keys):
        raise InputError(f"a name appears twice among {quote(keys)}. Give each state once.")
    return {str(name): without_tensors(item) for name, item in value.items()}


def real_numbers(value: Any) -> np.ndarray:
    """Return the value as an array of floats, or raise a ValueError or a TypeError."""
    if isinstance(value, Mapping):
        value = list(value.values())
    value = without_tensors(value)
    if np.iscomplexobj(value):  # NumPy would drop an imaginary part with a mere warning
        raise ValueError("complex")
    return np.asarray(value, dtype=float)


def in_order(columns: Mapping[str, Any], names: Sequence[str]) -> np.ndarray:
    """Return labelled initial states in the order of the n `names`: (n,) for one start, and (starts, n) for many."""
    unknown = sorted(columns.keys() - set(names))
    if unknown:
        name = unknown[0]
        raise InputError(f"the initial state names {quote(name)}, which is no state. {suggestion(name, names)}")

    missing = [name for name in names if name not in columns]
    if missing:
        name = missing[0]
        raise InputError(f"the initial state lacks {quote(name)}. Give a value for each of {quote(list(names))}.")

    values = [real_numbers(columns[name]) for name in names]
    return np.stack(np.broadcast_arrays(*values), axis=-1)
