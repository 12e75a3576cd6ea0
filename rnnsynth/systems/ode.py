"""A driven ordinary differential equation, q' = R(q, u) + E q + D u, with any noise that is added to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rnnsynth.systems.fields import Field, SymbolicField, with_limits
from rnnsynth.systems.noise import NoiseTerm


@dataclass(frozen=True)
class Part:
    """One block of R, which one feedforward network is fitted to.

    `columns` picks its variables out of the equation's. The first `size` of them are the states whose rates it gives.
    """

    field: Field
    columns: Sequence[int]
    size: int
    hidden_units: int | None = None

    @property
    def rows(self) -> list[int]:
        return list(self.columns[: self.size])

    def moved(self, places: Sequence[int]) -> "Part":
        """The same part, where variable i of its equation has become variable places[i] of another."""
        return replace(self, columns=[places[column] for column in self.columns])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ode:
    """A point is a row that holds the n states and then the k inputs."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]  # explicit time is the last of them
    parts: tuple[Part, ...]
    coupling: np.ndarray  # E, (n, n)
    additive: np.ndarray  # D, (n, k)
    switches: tuple[float, ...] = ()  # times at which a Python function jumps or has a corner
    noise: tuple[NoiseTerm, ...] = ()

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.states + self.inputs

    @property
    def latent_blocks(self) -> list[slice]:
        """The runs of states whose equations are a dense linear block of E, which the solvers treat apart."""
        return []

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
        """[E D]ᵀ, or None if the first part is the whole field."""
        linear = np.hstack([self.coupling, self.additive])
        first = self.parts[0]
        is_whole = first.size == self.size and list(first.columns) == list(range(len(self.variables)))
        if is_whole and not linear.any():
            return None
        return linear.T

    def rate(self, points: np.ndarray) -> np.ndarray:
        """(N, n + k) -> (N, n)."""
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
        """(N, n + k) -> (N, n, n)."""
        if self._linear is None:
            with np.errstate(all="ignore"):
                return self.parts[0].field.jacobian(points)[:, :, : self.size]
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

    def with_inputs_as_states(self, names: Sequence[str]) -> "Ode":
        """The same equation, in which those inputs are further states with the rate 0."""
        states = (*self.states, *names)
        inputs = tuple(name for name in self.inputs if name not in names)
        new_columns = {name: column for column, name in enumerate(states + inputs)}
        places = [new_columns[name] for name in self.variables]
        linear = np.zeros((len(states), len(places)))
        linear[: self.size, places] = np.hstack([self.coupling, self.additive])
        return Ode(
            states=states,
            inputs=inputs,
            parts=tuple(part.moved(places) for part in self.parts),
            coupling=linear[:, : len(states)].copy(),
            additive=linear[:, len(states) :].copy(),
            switches=self.switches,
            noise=tuple(term.moved(places) for term in self.noise),
        )
