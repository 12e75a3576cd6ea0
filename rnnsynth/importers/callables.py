"""Functions in the conventions of SciPy and torch, each as a plain f(t, y) on arrays."""

import copy
import inspect
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rnnsynth.errors import InputError

Rate = Callable[[Any, Any], Any]
_ORDER = "Write it as f(t, y), time first, as for `solve_ivp`; SciPy's `odeint` has the other order, f(y, t)."


def _is_time(name: str) -> bool:
    return name.strip("_").lower() in ("t", "time", "tt", "ts", "times")


def _leading_names(function: Callable[..., Any], extra: int) -> list[str]:
    """Of the parameters before the `extra` ones, where they can be told."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
    names = [each.name for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    return [] if any(each.kind == each.VAR_POSITIONAL for each in parameters) else names[: max(len(names) - extra, 0)]


def _arranged(function: Callable[..., Any], names: list[str], args: Sequence[Any]) -> Rate:
    if len(names) == 1:
        return lambda t, y: function(y, *args)
    if len(names) > 1 and _is_time(names[1]) and not _is_time(names[0]):
        return lambda t, y: function(y, t, *args)
    return (lambda t, y: function(t, y, *args)) if args else function


def _on_tensors(rate: Rate, batched: bool) -> Rate:
    import torch

    def on_arrays(t: float, y: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            state = torch.tensor(y[None] if batched else y, dtype=torch.float64)
            rates = rate(torch.tensor(float(t), dtype=torch.float64), state)
        return np.array(torch.as_tensor(rates).tolist()).reshape(-1)

    return on_arrays


def _failure(rate: Rate, start: np.ndarray) -> Exception | None:
    try:
        with np.errstate(all="ignore"):
            np.asarray(rate(0.0, start.copy()))
    except Exception as error:  # a user's function may raise anything
        return error
    return None


def _ignores_the_state(rate: Rate, start: np.ndarray) -> bool:
    """Whether its result changes with its first argument only."""
    moved = start + 0.37 * (np.abs(start) + 1)
    try:
        with np.errstate(all="ignore"):
            here, there, later = rate(0.5, start.copy()), rate(0.5, moved), rate(0.8, start.copy())
    except (ArithmeticError, ValueError):
        return False
    return np.array_equal(here, there) and not np.array_equal(here, later)


def plain_rate(function: Callable[..., Any], args: Sequence[Any], start: np.ndarray) -> Rate:
    """The order of the arguments is told by their names. A torch module is copied, in float64 and in its eval mode."""
    torch = sys.modules.get("torch")
    module: Any = function if torch and isinstance(function, torch.nn.Module) else None
    if module is not None:
        function = copy.deepcopy(module).cpu().double().eval()
    names = _leading_names(function if module is None else module.forward, len(args))
    rate = _arranged(function, names, args)
    tried = [rate] * (module is None) + [_on_tensors(rate, batched) for batched in (False, True) if torch]
    failures = []
    for each in tried:
        if (failure := _failure(each, start)) is None:
            if len(names) > 1 and not any(map(_is_time, names[:2])) and _ignores_the_state(each, start):
                raise InputError(f"the function ignores {names[1]!r}, which is the state. {_ORDER} Name the time t.")
            return each
        failures.append(failure)
    swapped = _failure(lambda t, y: rate(y, t), start) is None
    fix = _ORDER if swapped else "It must take a time and an array of the states; pass further values as args=(...)."
    raise InputError(f"the function raised {failures[0]!r} at the first initial state. {fix}") from failures[0]
