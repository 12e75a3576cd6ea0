"""The keyword arguments of the public functions that have many."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

from rnnsynth.errors import InputError, quote, suggestion

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def suggesting_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Have a misspelt keyword raise an InputError that offers the nearest one.

    The function's own signature then needs no `**`, and so a type checker and an editor know all its keywords.
    """
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        for name in named:
            if name not in known:
                raise InputError(f"{function.__name__}: unknown key {quote(name)}. {suggestion(name, known)}")
        return function(*positional, **named)

    return checked


def given_among(arguments: Mapping[str, Any], left_out: Iterable[str]) -> dict[str, Any]:
    """Return those of a function's `locals()` that are not None, but for the names that are `left_out`."""
    skipped = set(left_out)
    return {name: value for name, value in arguments.items() if value is not None and name not in skipped}
