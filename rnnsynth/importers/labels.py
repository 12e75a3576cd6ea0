"""States as Python users hold them: arrays, tensors, or anything with names, which are then honoured."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote, suggestion


def without_tensors(value: Any) -> Any:
    if hasattr(value, "detach"):
        return value.detach().cpu().tolist()
    return list(map(without_tensors, value)) if isinstance(value, list | tuple) else value


def labelled(value: Any) -> dict[str, Any] | None:
    """Name -> number, or -> a number for each start; None if the value has no names, or only pandas' 0, 1, 2."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {name: value[name] for name in value.dtype.names}
    if isinstance(value, list | tuple) and value and all(rows := list(map(labelled, value))):
        names = dict.fromkeys(name for row in rows for name in row or ())
        return {name: [(row or {}).get(name, np.nan) for row in rows] for name in names}
    if hasattr(value, "_asdict"):
        return value._asdict()
    if not hasattr(value, "items") or list(value.keys()) == list(range(len(value.keys()))):
        return None
    if len(set(map(str, value.keys()))) < len(value.keys()):
        raise InputError(f"a name appears twice among {quote(list(value.keys()))}. Give each state once.")
    return {str(name): without_tensors(item) for name, item in value.items()}


def real_numbers(value: Any) -> np.ndarray:
    """NumPy would drop an imaginary part with a mere warning."""
    value = without_tensors(list(value.values()) if isinstance(value, Mapping) else value)
    if np.iscomplexobj(value):
        raise ValueError("complex")
    return np.asarray(value, dtype=float)


def in_order(columns: Mapping[str, Any], names: Sequence[str]) -> np.ndarray:
    """(n,) for one start, and (starts, n) for many."""
    for name in sorted(columns.keys() - set(names)):
        raise InputError(f"the initial state names {quote(name)}, which is no state. {suggestion(name, names)}")
    for name in (name for name in names if name not in columns):
        raise InputError(f"the initial state lacks {quote(name)}. Give a value for each of {quote(list(names))}.")
    return np.stack(np.broadcast_arrays(*(real_numbers(columns[name]) for name in names)), axis=-1)
