"""What can be learnt of a Python function f(t, y) by calling it: whether it depends on t, and where it switches.

Two probes answer that, both at one state y:

- The function is called at many times. If its values differ, it depends on t.
- It is called with a t that notes what it is compared with. A line such as `if t > 5` thus gives away its switch, even
  if it begins a pulse so short that the first probe misses it.
"""

import operator
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, RnnsynthWarning
from rnnsynth.systems.fields import CallableField

_CHECKED_STARTS = 4  # at which the type and the shape of the result are checked
_VALUE_PROBES = 2000  # times at which the function is compared with itself
_BRANCH_PROBES = 100  # times at which its comparisons are watched, since one may lie within a branch of another
_NUDGE = 1e-3  # how far the probed state is from the first start, as a share of it, so that it stays in f's domain
_SWITCHES_SHOWN = 4  # in the warning


@dataclass(frozen=True)
class UseOfTime:
    """How a function f(t, y) depends on t."""

    depends_on_time: bool
    switches: tuple[float, ...]  # the known times within the duration at which it takes another branch


def probe_function(function: Callable[..., Any], starts: np.ndarray, duration: float) -> UseOfTime:
    """Check what f(t, y) returns at the starts (orbits, n), and return how it uses t. Warn if it branches on t."""
    for start in starts[:_CHECKED_STARTS]:
        _check_result(function, start)

    # The probes are made beside the start, since at the start itself a term such as y * sin(t) may vanish.
    rng = np.random.default_rng(0)
    distances = _NUDGE * (np.abs(starts[0]) + _NUDGE)
    state = starts[0] + distances * rng.uniform(0.5, 1, starts.shape[1])

    with np.errstate(all="ignore"):
        thresholds = _thresholds_of_time(function, state, duration)
        values_differ = _values_differ_in_time(function, state, duration, rng)
    if not thresholds:
        return UseOfTime(depends_on_time=values_differ, switches=())

    switches = tuple(time for time in thresholds if np.isfinite(time))
    warnings.warn(_warning_of_branches(switches), RnnsynthWarning, stacklevel=6)
    return UseOfTime(depends_on_time=True, switches=switches)


def _check_result(function: Callable[..., Any], state: np.ndarray) -> None:
    """Raise an InputError unless f(0, state) is one real rate for each state."""
    rates = np.atleast_1d(np.asarray(function(0.0, state.copy())))
    if np.iscomplexobj(rates):
        raise InputError(
            "f(t, y) returned complex numbers. Split each complex state z into the states z.real and z.imag, "
            "and return the real and the imaginary part of its rate."
        )
    if rates.shape != state.shape:
        raise InputError(f"f(t, y) returned shape {rates.shape} for {len(state)} state(s). Return one rate each.")


def _values_differ_in_time(
    function: Callable[..., Any], state: np.ndarray, duration: float, rng: np.random.Generator
) -> bool:
    """Return whether f(t, state) differs from f(0, state) at any probed time."""
    # One random time in each of many equal intervals, since even times could all fall on one phase of a period.
    inner_times = (np.arange(_VALUE_PROBES) + rng.random(_VALUE_PROBES)) * duration / _VALUE_PROBES
    times = np.concatenate([[0], inner_times, [duration]])

    points = np.column_stack([np.tile(state, (len(times), 1)), times])
    rates = CallableField(function=function, size=len(state))(points)
    first_rates = np.tile(rates[0], (len(times), 1))
    return not np.array_equal(rates, first_rates, equal_nan=True)


def _thresholds_of_time(function: Callable[..., Any], state: np.ndarray, duration: float) -> list[float]:
    """Return the times within the duration with which the function compares t.

    The list ends with NaN if the function compares something that it has computed from t, as in `t % 2 < 1`.
    """
    thresholds: list[float] = []
    for time in np.linspace(0, duration, _BRANCH_PROBES):
        with suppress(ArithmeticError, TypeError, ValueError):
            function(_WatchedTime.of(time, thresholds), state.copy())
    distinct = np.unique(thresholds).tolist()
    return [time for time in distinct if np.isnan(time) or 0 < time < duration]


def _warning_of_branches(switches: tuple[float, ...]) -> str:
    where = ""
    if switches:
        times = ", ".join(f"{time:g}" for time in switches[:_SWITCHES_SHOWN])
        where = f" (at t = {times})"
    return (
        f"f(t, y) branches on t{where}. A network cannot fit a jump in time, and a short pulse may be missed. "
        'Write the system as equations with an input, and give the pulse as its signal: inputs={"u": [0, 1]}, '
        'signals={"u": "heaviside(t - 1) * heaviside(2 - t)"}.'
    )


class _WatchedTime(float):
    """A time that notes what it is compared with. What is computed from it notes only that it was compared, as NaN.

    Its comparisons and its arithmetic are added below.
    """

    thresholds: list[float]  # where the notes go. All that is computed from one time shares this list
    is_derived: bool  # whether it was computed from t, and is not t itself

    @staticmethod
    def of(value: float, thresholds: list[float], is_derived: bool = False) -> "_WatchedTime":
        time = _WatchedTime(value)
        time.thresholds = thresholds
        time.is_derived = is_derived
        return time


def _watched_comparison(name: str) -> Callable[[_WatchedTime, Any], Any]:
    """Return the method for a comparison such as "lt", which notes the other side and then compares as a float does."""

    def compare(self: _WatchedTime, other: Any) -> Any:
        if self.is_derived:
            self.thresholds.append(np.nan)
        else:
            self.thresholds.extend(np.ravel(other).astype(float))
        return getattr(operator, name)(float(self), other)

    return compare


def _watched_arithmetic(name: str) -> Callable[..., Any]:
    """Return the method for an operation such as "add", which computes as a float does and watches the result too."""

    def compute(self: _WatchedTime, *others: Any) -> Any:
        result = getattr(float, f"__{name}__")(self, *others)
        if not isinstance(result, float):  # NotImplemented, or a complex power
            return result
        return _WatchedTime.of(result, self.thresholds, is_derived=True)

    return compute


for _name in ("lt", "le", "gt", "ge"):
    setattr(_WatchedTime, f"__{_name}__", _watched_comparison(_name))
for _name in ("add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "mod", "pow", "neg", "abs"):
    setattr(_WatchedTime, f"__{_name}__", _watched_arithmetic(_name))
