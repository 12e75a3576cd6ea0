"""Measured orbits, as the stages see them."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.systems.system import System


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
    origin: str = ""  # how messages name it

    def __repr__(self) -> str:
        return f"Recording({self.name!r}, states={self.states}, rows={sum(map(len, self.trials))})"


Source = System | Recording
