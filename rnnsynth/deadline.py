"""A limit on the time that the solvers may take within a stage, so that every stage gives an answer."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

LEAST_SECONDS = 60.0  # a stage has at least this, however short the training's `time_limit` is

_compiling = 0.0  # seconds so far in this process


def working_time() -> float:
    """A clock that stands still while a kernel compiles, so that a first run gives what later ones do."""
    return time.monotonic() - _compiling


@dataclass
class Deadline:
    seconds: float = float("inf")
    end: float = float("inf")
    missed: bool = False  # whether a solver has given up on it. What the stage has found may then be incomplete

    @property
    def is_up(self) -> bool:
        """Ask only where the answer cuts something short."""
        self.missed |= working_time() > self.end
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
    token = _CURRENT.set(deadline := Deadline(seconds, working_time() + seconds))
    try:
        yield deadline
    finally:
        _CURRENT.reset(token)


@contextmanager
def uncounted() -> Iterator[None]:
    """For compiling, which happens once."""
    global _compiling
    began = time.monotonic()
    try:
        yield
    finally:
        _compiling += time.monotonic() - began
