"""Measured orbits, as the stages see them."""

from dataclasses import dataclass, field

import numpy as np

WARMUP = 50  # rows


def default_warmup(rows: int) -> int:
    """A short trial keeps three quarters of its rows for the free run."""
    return int(max(1, min(WARMUP, rows // 4)))


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Made by `rnnsynth.load_recording`. Its public attributes are `name`, `states`, `inputs` and `notes`."""

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    trials: list[np.ndarray]  # rows of time, states and inputs, with time increasing
    notes: list[str]  # what was dropped or assumed in reading
    dimension: int | None = 1  # copies of each state in the delay embedding; None to have it found
    delay: float | None = None
    hidden_units: int | None = None
    place: str = ""  # how messages name it
    embedding_given: bool = False  # by the user, who then expects those states and no hidden ones
    hold: bool | None = None  # whether an input keeps its value until the next row; None to have it found
    tests: list[tuple[np.ndarray, int, str]] = field(default_factory=list)  # a test trial, its warm-up, and its file
    reading: dict[str, str | float] = field(default_factory=dict)  # the options with which to read further files

    def __repr__(self) -> str:
        return f"Recording({self.name!r}, states={self.states}, rows={sum(map(len, self.trials))})"
