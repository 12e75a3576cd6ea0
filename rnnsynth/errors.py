"""The errors that rnnsynth raises on purpose. Their messages are written for the user."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass


class RnnsynthError(Exception):
    """Base of every error that rnnsynth raises on purpose."""


class InputError(RnnsynthError, ValueError):
    """A file, setting or argument cannot be used. The message says where, and what to change."""


class IntegrationError(RnnsynthError):
    """An orbit diverged, or the solver could not follow it."""


class TrainingError(RnnsynthError):
    """No finite network could be fitted."""


class RnnsynthWarning(UserWarning):
    """A result exists, but needs care."""


@dataclass(frozen=True)
class Unavailable:
    """Stands in for a result that does not exist, where that is no failure of the run."""

    reason: str  # a clause for the user, without a full stop


def reason_for(error: Exception, stage: str) -> str:
    """Return why that stage failed. An error that was not raised on purpose is a fault of rnnsynth's own."""
    if isinstance(error, RnnsynthError):
        return str(error)
    return f"internal error in {stage}: {error!r}"


@contextmanager
def at_place(place: str) -> Iterator[None]:
    """Put `place` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def quote(value: object, limit: int = 80) -> str:
    """The value as it appears in a message: quoted, escaped and short."""
    text = repr(value)
    return text if len(text) <= limit else f"{text[: limit - 4]}...{text[-1]}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists the names."""
    names = sorted(set(known))
    close = [each for each in names if each.lower() == name.lower()] or difflib.get_close_matches(name[:80], names, 1)
    if close:
        return f"Did you mean {close[0]!r}?"
    if not names:
        return "None is defined."
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."


@contextmanager
def needing(module: str, what: str, advice: str) -> Iterator[None]:
    """For a package that may be missing."""
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name != module:
            raise
        raise InputError(f"{what} needs {advice}") from None


def needing_torch(what: str) -> AbstractContextManager[None]:
    """PyTorch has no build for Intel Macs that works with NumPy 2."""
    return needing("torch", what, "PyTorch, which is not installed. Install torch.")
