"""The errors that rnnsynth raises on purpose. Their messages are written for the user."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

_MOST_NAMES_LISTED = 40
_MOST_LETTERS_COMPARED = 80  # of a name with the known ones, since that is slow for a long text


class RnnsynthError(Exception):
    """This is the base of every error that rnnsynth raises on purpose."""


class InputError(RnnsynthError, ValueError):
    """A file, setting or argument cannot be used. The message says where, and what to change."""


class UnknownName(InputError, KeyError):
    """A result is asked for a name that it does not have."""

    def __str__(self) -> str:
        return str(self.args[0])  # which a KeyError would put in quotes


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
    """Return the value as it appears in a message: quoted, escaped, and of at most `limit` characters."""
    text = repr(value)
    if len(text) <= limit:
        return text
    closing = text[-1]  # the quotation mark or the bracket
    return f"{text[: limit - 4]}...{closing}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or else lists the known names."""
    names = sorted(set(known))
    if not names:
        return "None is defined."

    nearest = [other for other in names if other.lower() == name.lower()]
    if not nearest:
        nearest = difflib.get_close_matches(name[:_MOST_LETTERS_COMPARED], names, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"

    if len(names) > _MOST_NAMES_LISTED:
        names = [*names[:_MOST_NAMES_LISTED], "..."]
    return f"Choose from: {', '.join(names)}."


@contextmanager
def needing(module: str, what: str, advice: str) -> Iterator[None]:
    """If an import within the block fails because that package is missing, say that `what` needs `advice`."""
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name != module:
            raise
        raise InputError(f"{what} needs {advice}") from None


def needing_torch(what: str) -> AbstractContextManager[None]:
    """Guard an import of PyTorch, which has no build for Intel Macs that works with NumPy 2."""
    return needing("torch", what, "PyTorch, which is not installed. Install torch.")
