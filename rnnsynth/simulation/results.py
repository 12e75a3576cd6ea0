"""What `simulate` returns, for a network and for a system alike."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.errors import InputError, UnknownName, needing, quote, suggestion
from rnnsynth.files import PathLike, counted, write_csv
from rnnsynth.neurons import Neuron
from rnnsynth.solvers.flow import Spikes
from rnnsynth.summaries import Summarised, Topics, columns_as_lines

if TYPE_CHECKING:
    import pandas
    import xarray

    from rnnsynth.simulation.endings import Ending

_MOST_STATES_LISTED = 12


@dataclass(frozen=True, eq=False)
class UnitOutputs:
    """All that is needed beside η for the outputs σ(η + B_in u) of m hidden units, in N orbits."""

    activation: str
    neuron: Neuron | None
    B_in: np.ndarray  # (m, k)
    inputs: np.ndarray  # (cases, times, k)
    case_of_orbit: np.ndarray  # (N,)
    is_silenced: np.ndarray | None  # (times, m)
    populations: Mapping[str, np.ndarray]

    def of(self, hidden: np.ndarray) -> np.ndarray:
        """Return the outputs, for η of the shape (N, times, m) or (times, m)."""
        inputs = self.inputs[self.case_of_orbit].reshape(*hidden.shape[:-1], self.B_in.shape[1])
        arguments = hidden + inputs @ self.B_in.T
        outputs = self.neuron.steady_rate(arguments) if self.neuron else ACTIVATIONS[self.activation](arguments)
        if self.is_silenced is not None:
            outputs[..., self.is_silenced] = 0
        return outputs


def state_column(name: Any, names: Sequence[str]) -> int:
    """Return the place of that state among the names, or raise an error that is also a KeyError."""
    if name not in names:
        raise UnknownName(f"there is no state {quote(name)}. {suggestion(str(name), names)}")
    return names.index(name)


def free_name(wanted: str, taken: Sequence[str]) -> str:
    """Return the name of a column of ours, with underscores after it if a user's state has that name too."""
    while wanted in taken:
        wanted += "_"
    return wanted


@dataclass(frozen=True, eq=False, repr=False)
class Orbits(Summarised):
    """The result of `simulate`: the times `t`, and the `states` with their `names`.

    `states` is (times, n) for one start and (starts, times, n) for many; so are `hidden` and `rates`, with m for n.
    `spikes` has the arrays `times` and `neurons`. For many starts it is a list of such pairs.

    `orbits["x"]` gives one state. `orbits[3]` gives one trial, and a slice, a list or a mask gives several.

    `error` is the largest distance from the true orbit, over each state's range. `trusted_until` is the last of the
    times up to which that stays within the recipe's limit. Both are None if the run was not checked. They describe
    the orbits whose numbers are in `checked`, which in a large batch are a sample. `note` says so, and names chaos.
    """

    t: np.ndarray
    states: np.ndarray
    names: tuple[str, ...]
    hidden: np.ndarray | None = None
    aliases: Mapping[str, str] = field(default_factory=dict)
    spikes: Spikes | list[Spikes] | None = None
    error: float | None = None
    trusted_until: float | None = None
    checked: tuple[int, ...] = ()
    note: str | None = None
    true_states: np.ndarray | None = None  # (checked orbits, times, n), for `plot`
    is_true: bool = False  # whether they are a system's own
    verdicts: np.ndarray | None = None  # (checked orbits, 2): the `error` and the `trusted_until` of each
    unit_outputs: UnitOutputs | None = None
    ending: "Ending | None" = None

    def __repr__(self) -> str:
        checked = "not checked" if self.error is None else f"error {self.error:.2g}"
        return f"Orbits({self._heading()}; {'true orbits' if self.is_true else checked})"

    @property
    def trial_count(self) -> int:
        """The number of orbits."""
        return 1 if self.states.ndim == 2 else len(self.states)

    @cached_property
    def rates(self) -> np.ndarray:
        """Each hidden unit's output σ(η + B_in u), which is 0 while it is silenced. This needs `hidden=True`.

        For a spiking neuron it is the steady rate at its present current, in spikes per unit of the system's time.
        """
        if self.hidden is None or self.unit_outputs is None:
            raise InputError("rates: these orbits hold no hidden units. Simulate a network with hidden=True.")
        return self.unit_outputs.of(self.hidden)

    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...

    @overload
    def __getitem__(self, key: int | np.integer | slice | Sequence[int] | np.ndarray) -> "Orbits": ...

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self.states[..., state_column(self.aliases.get(key, key), self.names)]
        try:
            rows = np.arange(self.trial_count)[key]
        except IndexError:
            last = self.trial_count - 1
            raise IndexError(f"{quote(key)} names no trial. Give a state's name, or trials from 0 to {last}.") from None
        return self._of_trials(np.ravel(rows), is_single=np.ndim(rows) == 0)

    def __iter__(self) -> Iterator["Orbits"]:
        return (self[trial] for trial in range(self.trial_count))

    def __len__(self) -> int:
        if self.states.ndim == 2:  # as for an array without axes, so that NumPy does not take it for a sequence
            raise TypeError("a single orbit has no length. Its `trial_count` is 1, and `t` has its times.")
        return self.trial_count

    def __bool__(self) -> bool:
        return True

    def _by_trial(self, values: np.ndarray) -> np.ndarray:
        return values[None] if self.states.ndim == 2 else values

    def _of_trials(self, rows: np.ndarray, is_single: bool) -> "Orbits":
        chosen = rows[0] if is_single else rows
        changes: dict[str, Any] = {"states": self._by_trial(self.states)[chosen]}
        if self.hidden is not None:
            changes["hidden"] = self._by_trial(self.hidden)[chosen]
        if self.spikes is not None:
            all_spikes = [self.spikes] if isinstance(self.spikes, Spikes) else self.spikes
            changes["spikes"] = all_spikes[rows[0]] if is_single else [all_spikes[row] for row in rows]
        if self.unit_outputs:
            changes["unit_outputs"] = replace(self.unit_outputs, case_of_orbit=self.unit_outputs.case_of_orbit[rows])
        if self.ending:
            changes["ending"] = self.ending.of_orbits(rows)
        return replace(self, **changes, **self._verdict_on(rows))

    def _verdict_on(self, rows: np.ndarray) -> dict[str, Any]:
        """Return the fields on the check, as they are for those trials alone."""
        if self.verdicts is None or self.true_states is None:
            return {}
        checked = [place for place, row in enumerate(rows) if row in self.checked]
        kept = [self.checked.index(rows[place]) for place in checked]
        if not kept:
            unchecked = dict.fromkeys(("error", "trusted_until", "true_states", "verdicts"))
            return unchecked | {"checked": (), "note": "These trials were not in the sample that was checked."}

        errors, trusted_times = self.verdicts[kept].T
        is_all_checked = len(kept) == len(rows)
        return {
            "error": float(errors.max()),
            "trusted_until": float(trusted_times.min()),
            "checked": tuple(checked),
            "true_states": self.true_states[kept],
            "verdicts": self.verdicts[kept],
            "note": None if is_all_checked else f"{len(kept):,} of these {len(rows):,} trials were checked.",
        }

    def _heading(self) -> str:
        shown = ", ".join(self.names[:_MOST_STATES_LISTED]) + (", ..." if len(self.names) > _MOST_STATES_LISTED else "")
        trials = counted(self.trial_count, "trial")
        return f"{trials} of {shown}, at {len(self.t):,} times from {self.t[0]:g} to {self.t[-1]:g}"

    def _topics(self) -> Topics:
        states = self._by_trial(self.states)
        rows = []
        for column, name in enumerate(self.names[:_MOST_STATES_LISTED] if len(states) else ()):
            values = states[:, :, column]
            rows.append([name, *(f"{figure:.4g}" for figure in (values.min(), values.max(), values[:, -1].mean()))])
        last = "at the end" if self.states.ndim == 2 else "mean at the end"

        if self.is_true:
            check = ["These are the true orbits, of your own equations."]
        elif self.error is None:
            check = [] if self.note else ["It was not checked against any equations."]
        else:
            trusted = f"trusted until t = {self.trusted_until:g}"
            check = [f"It is off by up to {self.error:.2g} of a state's range, and {trusted}."]
        return {
            "Run": [f"{self._heading()}."],
            "States": columns_as_lines(["state", "lowest", "highest", last], rows),
            "Check": check + ([self.note] if self.note else []),
        }

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a table with the columns `trial`, `t` and the states, and a row for each time of each trial."""
        import pandas

        columns = {
            free_name("trial", self.names): np.repeat(np.arange(self.trial_count), len(self.t)),
            "t": np.tile(self.t, self.trial_count),
        }
        return pandas.DataFrame(columns | {name: self[name].ravel() for name in self.names})

    def to_xarray(self) -> "xarray.Dataset":
        """Return a variable for each state over (trial, t), and with `hidden=True` the `rates` of each unit."""
        with needing("xarray", "to_xarray", "xarray, which is not installed. Install rnnsynth[xarray]."):
            import xarray

        trial = free_name("trial", self.names)
        variables: dict[str, Any] = {name: ((trial, "t"), self._by_trial(self[name])) for name in self.names}
        if self.unit_outputs:
            over_units = (trial, "t", free_name("unit", self.names))
            variables[free_name("rates", self.names)] = (over_units, self._by_trial(self.rates))
        return xarray.Dataset(variables, coords={trial: np.arange(self.trial_count), "t": self.t})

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
