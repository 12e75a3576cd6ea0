"""A limit on the time that the solvers may take within a stage, so that every stage gives an answer."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

LEAST_SECONDS = 60.0  # a stage has at least this, however short the training's `time_limit` is


@dataclass
class Deadline:
    seconds: float = float("inf")
    end: float = float("inf")
    missed: bool = False  # whether a solver has given up on it. What the stage has found may then be incomplete

    @property
    def is_up(self) -> bool:
        """Ask only where the answer cuts something short."""
        self.missed |= time.monotonic() > self.end
        return self.missed

    @property
    def complaint(self) -> str:
        return f"ran out of its {self.seconds:g} s (a higher time_limit allows more)"


_CURRENT: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def current() -> Deadline:
    """Outside a stage, as in `simulate`, there is no limit."""
    return _CURRENT.get() or Deadline()


@contextmanager
def limited(seconds: float) -> Iterator[Deadline]:
    token = _CURRENT.set(deadline := Deadline(seconds, time.monotonic() + seconds))
    try:
        yield deadline
    finally:
        _CURRENT.reset(token)


@contextmanager
def uncounted() -> Iterator[None]:
    """For compiling, which happens once."""
    began = time.monotonic()
    try:
        yield
    finally:
        current().end += time.monotonic() - began
