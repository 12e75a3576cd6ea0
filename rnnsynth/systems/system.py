"""A dynamical system as the stages see it: q' = R(q, u) + E q + D u, where R is made of separately trained parts."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rnnsynth.expressions.program import Program
from rnnsynth.systems.fields import Field, SymbolicField, with_limits
from rnnsynth.systems.noise import NoiseTerm
from rnnsynth.systems.rewrites.base import Rewrite
from rnnsynth.systems.rewrites.coordinates import Coordinates
from rnnsynth.systems.rewrites.memory import Lag
from rnnsynth.systems.signals import Drive, Formula, Signal, sweep
from rnnsynth.systems.starts import with_memories


@dataclass(frozen=True)
class Part:
    """What one feedforward network is fitted to. `columns` picks its variables, states first, out of the system's."""

    field: Field
    columns: Sequence[int]
    size: int
    hidden_units: int | None = None

    @property
    def rows(self) -> list[int]:
        return list(self.columns[: self.size])


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """Made by `rnnsynth.load_system` or `rnnsynth.define_system`. Its public attributes are `name`, `states`, `inputs`,
    `initial_states` and `duration`."""

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]  # explicit time is the last of them
    parts: tuple[Part, ...]
    coupling: np.ndarray  # E, (n, n)
    additive: np.ndarray  # D, (n, inputs)
    ranges: np.ndarray  # (n + inputs, 2); NaN where the range is to be found from the orbits
    initial_states: np.ndarray  # (orbits, n), without any memories and before any events: see `starts`
    duration: float
    signals: Mapping[str, Program] = dataclasses.field(default_factory=dict)  # the inputs along the reported orbits
    tolerance: float | None = None
    paper_samples: int | None = None
    spec: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # what it was built from; network files keep this
    place: str = ""  # how messages name it
    switches: tuple[float, ...] = ()  # times at which the field itself jumps or has a corner
    unfolded: "System | str | None" = None  # for proofs, if a constant such as sqrt(2) was rounded: see `build`
    noise: tuple[NoiseTerm, ...] = ()
    rewrites: tuple[Rewrite, ...] = ()  # those that have been made. `states` are then the network's outputs
    written: "System | None" = None  # for the audit: the user's equations as they stand, unless these are they
    # The delays that no memory has replaced yet. In `written` each is an input. Before that the field leaves them out.
    lags: tuple[Lag, ...] = ()

    def __repr__(self) -> str:
        return f"System({self.name!r}, states={self.states}, inputs={self.inputs})"

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.states + self.inputs

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of_outputs(self.states, self.inputs, self.rewrites)

    @cached_property
    def _drive(self) -> Drive:
        return self.coordinates.drive(supplied_signals(self), self.duration)

    def starts(self, drive: Drive | None = None) -> np.ndarray:
        """(orbits, n): the first rows of the spec's orbits, after any events at t = 0.
        By default under its own drive."""
        drive = drive or self._drive
        return drive.jumps.at_zero(with_memories(self.coordinates, self.initial_states, drive))

    @property
    def field_columns(self) -> list[int]:
        """The variables on which the rates depend other than through D: all states, and some inputs."""
        return sorted({*range(self.size), *(column for part in self.parts for column in part.columns)})

    @property
    def symbolic(self) -> bool:
        """False if the field is a Python function."""
        return all(isinstance(part.field, SymbolicField) for part in self.parts)

    @cached_property
    def _linear(self) -> np.ndarray | None:
        linear = np.hstack([self.coupling, self.additive])
        alone = len(self.parts[0].columns) == len(self.variables) and self.parts[0].size == self.size
        return None if alone and not linear.any() else linear.T

    def rate(self, points: np.ndarray) -> np.ndarray:
        """(N, n + inputs) -> (N, n)."""
        if self._linear is None:
            return self.parts[0].field(points)
        values = points @ self._linear
        for part in self.parts:
            values[:, part.rows] += part.field(points[:, part.columns])
        return values

    def field(self, points: np.ndarray) -> np.ndarray:
        """`rate`, with removable 0/0 points filled in."""
        return with_limits(self.rate, points)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """(N, n + inputs) -> (N, n, n)."""
        jacobian = np.tile(self.coupling, (len(points), 1, 1))
        for part in self.parts:
            with np.errstate(all="ignore"):
                own = part.field.jacobian(points[:, part.columns])
            jacobian[:, np.array(part.rows)[:, None], part.columns[: own.shape[2]]] += own
        return jacobian

    def describe_point(self, point: np.ndarray, columns: Sequence[int] | None = None) -> str:
        names = [self.variables[column] for column in columns or range(len(point))]
        shown = [f"{name} = {value:.6g}" for name, value in zip(names, point)]
        return ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")


def supplied_signals(system: System) -> dict[str, Signal]:
    """The spec's. An input without one sweeps its range."""
    ranges = zip(system.coordinates.supplied, system.ranges[system.size :])
    signals: dict[str, Signal] = {name: sweep(low, high, system.duration) for name, (low, high) in ranges}
    return signals | {name: Formula(program) for name, program in system.signals.items()}


def default_drive(system: System, replaced: Mapping[str, Signal] | None = None) -> Drive:
    """The spec's events and signals, except for those that are replaced."""
    if not replaced:
        return system._drive
    return system.coordinates.drive({**supplied_signals(system), **replaced}, system.duration)
