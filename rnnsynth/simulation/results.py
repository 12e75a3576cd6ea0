"""What `simulate` returns, for a network and for a system alike."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.files import PathLike, write_csv
from rnnsynth.solvers.flow import Spikes


@dataclass(frozen=True, eq=False)
class Orbits:
    """The result of `simulate`: the times `t`, and the `states` with their `names`. `orbits["x"]` gives one state.

    `states` is (times, n) for one start and (starts, times, n) for many; so is `hidden`, with m for n.
    `spikes` has the arrays `times` and `neurons`. For many starts it is a list of such pairs.

    `error` is the largest distance from the true orbit, over each state's range. `trusted_until` is the last of the
    times up to which that stays within the recipe's limit. Both are None if the run was not checked. They describe
    the orbits whose numbers are in `checked`, which in a large batch are a sample. `note` says so, and names chaos.
    """

    t: np.ndarray
    states: np.ndarray
    names: tuple[str, ...]
    hidden: np.ndarray | None = None
    aliases: Mapping[str, str] = field(default_factory=dict, repr=False)
    spikes: Spikes | list[Spikes] | None = field(default=None, repr=False)
    error: float | None = None
    trusted_until: float | None = None
    checked: tuple[int, ...] = field(default=(), repr=False)
    note: str | None = None
    true_states: np.ndarray | None = field(default=None, repr=False)  # (checked orbits, times, n), for `plot`
    is_true: bool = field(default=False, repr=False)  # whether they are a system's own

    def __getitem__(self, name: str) -> np.ndarray:
        return self.states[..., {each: index for index, each in enumerate(self.names)}[self.aliases.get(name, name)]]

    def save(self, path: PathLike) -> None:
        """A CSV file with columns t and the states; with many starts, a last column `trial` numbers them."""
        if self.states.ndim == 2:
            return write_csv(path, ["t", *self.names], np.column_stack([self.t, self.states]).tolist())
        tables = (np.column_stack([self.t, orbit]).tolist() for orbit in self.states)
        rows = ([*row, trial] for trial, table in enumerate(tables) for row in table)
        return write_csv(path, ["t", *self.names, "trial"], rows)

    def save_spikes(self, path: PathLike) -> None:
        """A CSV file with columns t and neuron, which counts from 0; with many starts, `trial` too."""
        if self.spikes is None:
            raise InputError("these orbits hold no spikes. Simulate a spiking network with spikes=True.")
        if isinstance(self.spikes, Spikes):
            return write_csv(path, ["t", "neuron"], zip(*(column.tolist() for column in self.spikes)))
        tables = (zip(*(column.tolist() for column in each)) for each in self.spikes)
        rows = ([*row, trial] for trial, table in enumerate(tables) for row in table)
        return write_csv(path, ["t", "neuron", "trial"], rows)
