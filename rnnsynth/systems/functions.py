"""What can be learnt of a Python function f(t, y) by calling it."""

import operator
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, RnnsynthWarning
from rnnsynth.systems.fields import CallableField

_PROBES = 2000  # times at which the function is compared with itself


class _WatchedTime(float):
    """A time that notes what it is compared with. What is computed from it notes only that it was compared."""

    seen: list[float]
    derived: bool

    @staticmethod
    def of(value: float, seen: list[float], derived: bool = False) -> "_WatchedTime":
        time = _WatchedTime(value)
        time.seen, time.derived = seen, derived
        return time


def _comparison(name: str) -> Callable[[_WatchedTime, Any], Any]:
    def compare(self: _WatchedTime, other: Any) -> Any:
        self.seen.extend([np.nan] if self.derived else np.ravel(other).astype(float))
        return getattr(operator, name)(float(self), other)

    return compare


def _arithmetic(name: str) -> Callable[..., Any]:
    def compute(self: _WatchedTime, *others: Any) -> Any:
        result = getattr(float, name)(self, *others)
        return _WatchedTime.of(result, self.seen, derived=True) if isinstance(result, float) else result

    return compute


for _name in ("lt", "le", "gt", "ge"):
    setattr(_WatchedTime, f"__{_name}__", _comparison(_name))
for _name in ("add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "mod", "pow", "neg", "abs"):
    setattr(_WatchedTime, f"__{_name}__", _arithmetic(f"__{_name}__"))


def _check_result(function: Callable[..., Any], state: np.ndarray) -> None:
    value = np.atleast_1d(np.asarray(function(0.0, state.copy())))
    if np.iscomplexobj(value):
        raise InputError(
            "f(t, y) returned complex numbers. Split each complex state z into the states z.real and z.imag, "
            "and return the real and the imaginary part of its rate."
        )
    if value.shape != state.shape:
        raise InputError(f"f(t, y) returned shape {value.shape} for {len(state)} state(s). Return one rate each.")


def _branches(function: Callable[..., Any], state: np.ndarray, times: np.ndarray) -> list[float]:
    """The times with which the function compares t; NaN where it compares something computed from t."""
    seen: list[float] = []
    for time in times:
        with suppress(ArithmeticError, TypeError, ValueError):
            function(_WatchedTime.of(time, seen), state.copy())
    return [time for time in np.unique(seen).tolist() if not (time <= 0 or time >= times[-1])]


def use_of_time(function: Callable[..., Any], starts: np.ndarray, duration: float) -> tuple[bool, tuple[float, ...]]:
    """Check what f(t, y) returns. Tell whether it depends on t, and the times at which it switches."""
    rng = np.random.default_rng(0)
    for start in starts[:4]:
        _check_result(function, start)
    # Away from the start too, where a term such as y * sin(t) may vanish.
    point = starts[0] + 1e-3 * (np.abs(starts[0]) + 1e-3) * rng.uniform(0.5, 1, starts.shape[1])
    times = np.concatenate([[0], (np.arange(_PROBES) + rng.random(_PROBES)) * duration / _PROBES, [duration]])
    with np.errstate(all="ignore"):
        branches = _branches(function, point, np.linspace(0, duration, 100))
        values = CallableField(function, len(point))(np.column_stack([np.tile(point, (len(times), 1)), times]))
    switches = tuple(time for time in branches if np.isfinite(time))
    if branches:
        places = f" (at t = {', '.join(f'{time:g}' for time in switches[:4])})" * bool(switches)
        warnings.warn(
            f"f(t, y) branches on t{places}. A network cannot fit a jump in time, and a short pulse may be missed. "
            'Write the system as equations with an input, and give the pulse as its signal: inputs={"u": [0, 1]}, '
            'signals={"u": "heaviside(t - 1) * heaviside(2 - t)"}.',
            RnnsynthWarning,
            stacklevel=6,
        )
    return bool(branches) or not np.array_equal(values, np.tile(values[0], (len(times), 1)), equal_nan=True), switches
