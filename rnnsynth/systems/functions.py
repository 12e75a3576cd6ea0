"""What can be learnt of a Python function f(t, y) by calling it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.systems.fields import CallableField


def depends_on_time(function: Callable[..., Any], starts: np.ndarray, duration: float) -> bool:
    """Check the shape of what f(t, y) returns, and tell whether it depends on t."""
    rng = np.random.default_rng(0)
    for start in starts[:4]:
        value = np.atleast_1d(np.asarray(function(0.0, start.copy()), dtype=float))
        if value.shape != start.shape:
            raise InputError(f"f(t, y) returned shape {value.shape} for {len(start)} state(s). Return one rate each.")
    # Away from the start too, where a term such as y * sin(t) may vanish.
    point = starts[0] + 1e-3 * (np.abs(starts[0]) + 1e-3) * rng.uniform(0.5, 1, starts.shape[1])
    times = np.concatenate([[0], (np.arange(2000) + rng.random(2000)) * duration / 2000])
    with np.errstate(all="ignore"):
        values = CallableField(function, len(point))(np.column_stack([np.tile(point, (len(times), 1)), times]))
    return not np.array_equal(values, np.tile(values[0], (len(times), 1)), equal_nan=True)
