"""A driven ordinary differential equation of n states q and k inputs u, with any noise that is added to it:

    q' = R(q, u) + E q + D u

The matrices E and D go into a network exactly. Only R has to be fitted. It consists of parts, each of which gives the
rates of some states, as a system and its forcing do, or the members of a coupled system.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rnnsynth.systems.fields import Field, SymbolicField, with_removable_limits
from rnnsynth.systems.noise import NoiseTerm

_VARIABLES_SHOWN = 12  # of a point in a message


@dataclass(frozen=True)
class Part:
    """One block of R, which one feedforward network is fitted to."""

    field: Field
    columns: Sequence[int]  # where the field's variables stand among the equation's
    size: int  # how many rates it gives. They are those of its first variables
    hidden_units: int | None = None  # the width that the spec asks for

    @property
    def rows(self) -> list[int]:
        """The states whose rates it gives."""
        return list(self.columns[: self.size])

    def moved(self, places: Sequence[int]) -> "Part":
        """Return the same part, where variable i of its equation has become variable places[i] of another."""
        return replace(self, columns=[places[column] for column in self.columns])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Ode:
    """The equation q' = R(q, u) + E q + D u. A *point* is a row that holds the n states and then the k inputs."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]  # explicit time is the last of them
    parts: tuple[Part, ...]  # of R
    coupling: np.ndarray  # E, (n, n)
    additive: np.ndarray  # D, (n, k)
    switches: tuple[float, ...] = ()  # times at which a Python function jumps or has a corner
    noise: tuple[NoiseTerm, ...] = ()

    @property
    def size(self) -> int:
        """The number n of states."""
        return len(self.states)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of a point's columns."""
        return self.states + self.inputs

    @property
    def latent_blocks(self) -> list[slice]:
        """The runs of states whose equations are a dense linear block of E, which the solvers treat apart.

        Only a fitted system has any: they are the memories of its delays.
        """
        return []

    @property
    def field_columns(self) -> list[int]:
        """The variables on which the rates depend other than through D: all states, and some inputs."""
        columns = set(range(self.size))
        for part in self.parts:
            columns.update(part.columns)
        return sorted(columns)

    @property
    def symbolic(self) -> bool:
        """Whether all parts are written equations, and none is a Python function."""
        return all(isinstance(part.field, SymbolicField) for part in self.parts)

    @property
    def linear_terms(self) -> np.ndarray:
        """The matrix [E D], (n, n + k)."""
        return np.hstack([self.coupling, self.additive])

    @cached_property
    def _transposed_linear_terms(self) -> np.ndarray:
        return self.linear_terms.T

    @cached_property
    def _is_single_field(self) -> bool:
        """Whether the first part is the whole right-hand side, so that a point can be handed to it as it is."""
        first = self.parts[0]
        gives_all_rates = first.size == self.size
        takes_all_variables = list(first.columns) == list(range(len(self.variables)))
        return gives_all_rates and takes_all_variables and not self.linear_terms.any()

    def rate(self, points: np.ndarray) -> np.ndarray:
        """Return q' (N, n) at the points (N, n + k)."""
        if self._is_single_field:
            return self.parts[0].field(points)

        rates = points @ self._transposed_linear_terms
        for part in self.parts:
            rates[:, part.rows] += part.field(points[:, part.columns])
        return rates

    def field(self, points: np.ndarray) -> np.ndarray:
        """Return the same as `rate`, but with its limit wherever that is a removable 0/0."""
        return with_removable_limits(self.rate, points)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """Return ∂q'/∂q = ∂R/∂q + E, (N, n, n), at the points (N, n + k)."""
        if self._is_single_field:
            with np.errstate(all="ignore"):
                return self.parts[0].field.jacobian(points)[:, :, : self.size]

        jacobian = np.tile(self.coupling, (len(points), 1, 1))
        for part in self.parts:
            with np.errstate(all="ignore"):
                block = part.field.jacobian(points[:, part.columns])
            rows = np.array(part.rows)[:, None]
            state_columns = part.columns[: block.shape[2]]
            jacobian[:, rows, state_columns] += block
        return jacobian

    def describe_point(self, point: np.ndarray, columns: Sequence[int] | None = None) -> str:
        """Return a text such as "x = 1, y = 0.5". With `columns`, the point holds those variables only."""
        if not columns:
            columns = range(len(point))
        names = [self.variables[column] for column in columns]
        entries = [f"{name} = {value:.6g}" for name, value in zip(names, point)]
        if len(entries) > _VARIABLES_SHOWN:
            entries = [*entries[:_VARIABLES_SHOWN], "..."]
        return ", ".join(entries)

    def with_inputs_as_states(self, names: Sequence[str]) -> "Ode":
        """Return the same equation, in which those inputs are further states with the rate 0."""
        states = (*self.states, *names)
        inputs = tuple(name for name in self.inputs if name not in names)
        new_columns = {name: column for column, name in enumerate(states + inputs)}
        places = [new_columns[name] for name in self.variables]

        linear_terms = np.zeros((len(states), len(places)))
        linear_terms[: self.size, places] = self.linear_terms
        return Ode(
            states=states,
            inputs=inputs,
            parts=tuple(part.moved(places) for part in self.parts),
            coupling=linear_terms[:, : len(states)].copy(),
            additive=linear_terms[:, len(states) :].copy(),
            switches=self.switches,
            noise=tuple(term.moved(places) for term in self.noise),
        )
