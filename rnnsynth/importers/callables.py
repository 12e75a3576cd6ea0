"""Functions in the conventions of SciPy and torch, each as a plain f(t, y) on arrays."""

import copy
import inspect
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rnnsynth.errors import InputError

Rate = Callable[[Any, Any], Any]  # f(t, y), which gives dy/dt

_NAMES_OF_TIME = ("t", "time", "tt", "ts", "times")
_ADVICE_ON_ORDER = "Write it as f(t, y), time first, as for `solve_ivp`; SciPy's `odeint` has the other order, f(y, t)."
_ADVICE_ON_ARGUMENTS = "It must take a time and an array of the states; pass further values as args=(...)."

# A function is probed at two states and two times, to see which of its arguments it uses. The values are arbitrary.
_PROBE_SHIFT = 0.37  # of 1 + |y|
_PROBE_TIME = 0.5
_LATER_PROBE_TIME = 0.8


def _is_time(name: str) -> bool:
    return name.strip("_").lower() in _NAMES_OF_TIME


def _leading_names(function: Callable[..., Any], extra_count: int) -> list[str]:
    """Return the names of the positional parameters before the last `extra_count`, or none if they cannot be told."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []

    names = []
    for parameter in parameters:
        if parameter.kind == parameter.VAR_POSITIONAL:
            return []
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            names.append(parameter.name)
    return names[: max(len(names) - extra_count, 0)]


def _with_time_first(function: Callable[..., Any], names: list[str], args: Sequence[Any]) -> Rate:
    """Return f(t, y) for a function of (y, *args), (y, t, *args) or (t, y, *args), as its parameters' names suggest."""
    if len(names) == 1:
        return lambda t, y: function(y, *args)
    if len(names) > 1 and _is_time(names[1]) and not _is_time(names[0]):
        return lambda t, y: function(y, t, *args)
    if args:
        return lambda t, y: function(t, y, *args)
    return function


def _through_tensors(rate: Rate, batched: bool) -> Rate:
    """Return f(t, y) on arrays for one on tensors. If `batched`, that one gets the state as a batch (1, n)."""
    import torch

    def on_arrays(t: float, y: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            state = torch.tensor(y[None] if batched else y, dtype=torch.float64)
            time = torch.tensor(float(t), dtype=torch.float64)
            rates = rate(time, state)
        return np.array(torch.as_tensor(rates).tolist()).reshape(-1)

    return on_arrays


def _error_at_start(rate: Rate, start: np.ndarray) -> Exception | None:
    """Return what the function raises at t = 0 and that state, or None if it works there."""
    try:
        with np.errstate(all="ignore"):
            np.asarray(rate(0.0, start.copy()))
    except Exception as error:  # a user's function may raise anything
        return error
    return None


def _ignores_the_state(rate: Rate, start: np.ndarray) -> bool:
    """Return whether the result changes with the first argument only, as that of f(y, t) called as f(t, y) would."""
    moved = start + _PROBE_SHIFT * (np.abs(start) + 1)
    try:
        with np.errstate(all="ignore"):
            at_start = rate(_PROBE_TIME, start.copy())
            at_other_state = rate(_PROBE_TIME, moved)
            at_other_time = rate(_LATER_PROBE_TIME, start.copy())
    except (ArithmeticError, ValueError):
        return False
    return np.array_equal(at_start, at_other_state) and not np.array_equal(at_start, at_other_time)


def _check_order(rate: Rate, names: list[str], start: np.ndarray) -> None:
    """Refuse a function whose names do not tell the order of its arguments, and which behaves like f(y, t)."""
    order_is_unknown = len(names) > 1 and not _is_time(names[0]) and not _is_time(names[1])
    if order_is_unknown and _ignores_the_state(rate, start):
        raise InputError(f"the function ignores {names[1]!r}, which is the state. {_ADVICE_ON_ORDER} Name the time t.")


def plain_rate(function: Callable[..., Any], args: Sequence[Any], start: np.ndarray) -> Rate:
    """Return the user's function as f(t, y) on arrays, with `args` passed on to it.

    The order of its arguments is told by their names. It is tried at the state `start` (n,) with an array, a tensor
    and a batch of tensors, and the first way that works is kept. A torch module is copied, in float64 and in its eval
    mode.
    """
    torch = sys.modules.get("torch")  # a function can only need tensors if its author has imported torch
    is_module = torch is not None and isinstance(function, torch.nn.Module)
    if is_module:
        module: Any = function
        function = copy.deepcopy(module).cpu().double().eval()
        names = _leading_names(module.forward, len(args))
    else:
        names = _leading_names(function, len(args))
    rate = _with_time_first(function, names, args)

    candidates = []
    if not is_module:
        candidates.append(rate)
    if torch is not None:
        candidates.append(_through_tensors(rate, batched=False))
        candidates.append(_through_tensors(rate, batched=True))

    errors = []
    for candidate in candidates:
        error = _error_at_start(candidate, start)
        if error is None:
            _check_order(candidate, names, start)
            return candidate
        errors.append(error)

    works_when_swapped = _error_at_start(lambda t, y: rate(y, t), start) is None
    advice = _ADVICE_ON_ORDER if works_when_swapped else _ADVICE_ON_ARGUMENTS
    raise InputError(f"the function raised {errors[0]!r} at the first initial state. {advice}") from errors[0]
