"""What `simulate` returns, for a network and for a system alike."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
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
        columns = {state: column for column, state in enumerate(self.names)}
        return self.states[..., columns[self.aliases.get(name, name)]]

    def save(self, path: PathLike) -> None:
        """Write a CSV file with columns t and the states. With many starts, a last column `trial` numbers them."""
        header = ["t", *self.names]
        if self.states.ndim == 2:
            write_csv(path, header, self._rows(self.states))
        else:
            write_csv(path, [*header, "trial"], _with_trial_numbers(map(self._rows, self.states)))

    def save_spikes(self, path: PathLike) -> None:
        """Write a CSV file with columns t and neuron, which counts from 0. With many starts, it has `trial` too."""
        if self.spikes is None:
            raise InputError("these orbits hold no spikes. Simulate a spiking network with spikes=True.")
        header = ["t", "neuron"]
        if isinstance(self.spikes, Spikes):
            write_csv(path, header, _spike_rows(self.spikes))
        else:
            write_csv(path, [*header, "trial"], _with_trial_numbers(map(_spike_rows, self.spikes)))

    def _rows(self, orbit: np.ndarray) -> list[list[float]]:
        return np.column_stack([self.t, orbit]).tolist()


def _spike_rows(spikes: Spikes) -> Iterator[tuple[float, int]]:
    return zip(spikes.times.tolist(), spikes.neurons.tolist())


def _with_trial_numbers(tables: Iterable[Iterable[Sequence[float]]]) -> Iterator[list[float]]:
    """Yield the rows of one table after another, each with its table's number at the end."""
    for trial, table in enumerate(tables):
        for row in table:
            yield [*row, trial]
