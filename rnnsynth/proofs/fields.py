"""The fields of a system and of a network's outputs, behind the one interface that the proofs of orbits use.

A `Field` does two things. It encloses its values F and its Jacobian at a `Place`, and the proofs rest on that. It also
evaluates and follows itself in plain floats, which only supplies guesses.

There are n states and m hidden units.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.intervals import series
from rnnsynth.intervals.arrays import as_square, composed_with_derivative, entry, stacked, times_matrix
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import TaylorModel
from rnnsynth.network.weights import Weights
from rnnsynth.proofs.continuity import is_continuous
from rnnsynth.proofs.enclosures import program_models
from rnnsynth.proofs.premises import BLACK_BOX, NotProved, provable
from rnnsynth.simulation.flow import network_flow, state_scale
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import First
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.signals import Drive

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ROUNDED_ONCE = 2 * UNIT  # above the relative error of a matrix entry that is one product or quotient of weights


@dataclass(frozen=True)
class Place:
    """Where a field is enclosed: models of the states, the inputs and the time, on pieces of an orbit or on a box."""

    states: TaylorModel  # (boxes, n)
    inputs: list[TaylorModel]
    time: TaylorModel | None  # None for all times at once

    @property
    def variables(self) -> list[TaylorModel]:
        """A model of each state, and then of each input."""
        state_count = self.states.remainder.shape[-1]
        states = [entry(self.states, index) for index in range(state_count)]
        return [*states, *self.inputs]


@dataclass(frozen=True)
class Enclosure(ABC):
    """Models of a field and of its Jacobian at a place."""

    values: TaylorModel  # (boxes, n)
    jacobian: TaylorModel  # (boxes, n, n)

    @abstractmethod
    def jacobian_deviation(self, reach: np.ndarray) -> np.ndarray:
        """Return an upper bound (boxes, n, n) of |F'(x) - J|, for every x within `reach` (n,) of the place.

        F' is the exact Jacobian, and J is the polynomial of `jacobian`. The bound is inf unless the field is proved
        continuous that far, as the mean value theorem needs.
        """


@dataclass(frozen=True)
class Field(ABC):
    """The right side F of x' = F(x, t), with the signals that drive it."""

    scale: np.ndarray  # (n,), by which the states are divided wherever a norm is taken. Powers of two, so that is exact
    drive: Drive

    @abstractmethod
    def enclosed(self, place: Place) -> Enclosure:
        """Enclose the field and its Jacobian, with all rounding."""

    @abstractmethod
    def follow(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the computed orbits (orbits, times, n), in floats."""

    @abstractmethod
    def rates(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the field (N, n) at N times and states, in floats."""

    @abstractmethod
    def jacobians(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the Jacobian (N, n, n) at N times and states, in floats."""

    def in_scaled_states(self, matrices: np.ndarray) -> np.ndarray:
        """Return linear maps (..., n, n) of the states as maps of the scaled states: M_ij scale_j / scale_i."""
        return matrices * self.scale / self.scale[:, None]


def _nearest_powers_of_two(scale: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.round(np.log2(scale)).astype(int))


def _plus_constant(model: TaylorModel, values: np.ndarray, relative_error: float = 0.0) -> TaylorModel:
    """Add values that may each be off by `relative_error` of their size."""
    return model + model.constant(Ball(values, relative_error * np.abs(values)))


def _system_jacobian(system: FittedSystem, x: list[TaylorModel]) -> TaylorModel:
    """Return the model (boxes, n, n) of the system's Jacobian, from models of its variables."""
    n = system.size
    entries = [x[0].constant(Ball(0.0))] * n**2  # row by row
    for part in system.parts:
        assert isinstance(part.field, SymbolicField)
        arguments = [x[column] for column in part.columns]
        derivatives = program_models(part.field.derivatives, arguments)
        for (i, j), derivative in zip(part.field.entries, derivatives):
            entries[part.columns[i] * n + part.columns[j]] = derivative

    jacobian = as_square(stacked(entries), n)
    if system.coupling.any():
        jacobian = _plus_constant(jacobian, system.coupling)
    return jacobian


def _is_continuous_in_states(system: FittedSystem, x: list[TaylorModel]) -> np.ndarray:
    """Return on which boxes all of the system's parts are proved continuous in the states."""
    continuous = np.ones(len(x[0].remainder), dtype=bool)
    for part in system.parts:
        assert isinstance(part.field, SymbolicField)
        arguments = [x[column] for column in part.columns]
        continuous &= is_continuous(part.field.values, arguments, part.size)
    return continuous


@dataclass(frozen=True)
class _SystemEnclosure(Enclosure):
    system: FittedSystem
    place: Place

    def jacobian_deviation(self, reach: np.ndarray) -> np.ndarray:
        """Enclose the Jacobian again, on states that are widened by the reach, and subtract the polynomial J."""
        widened_states = self.place.states.widened(reach)
        x = replace(self.place, states=widened_states).variables
        within_reach = _system_jacobian(self.system, x)
        continuous = _is_continuous_in_states(self.system, x)

        polynomial = replace(self.jacobian, remainder=0 * within_reach.remainder)
        deviation = (within_reach - polynomial).range.magnitude
        return np.where(continuous[:, None, None], deviation, np.inf)


@dataclass(frozen=True)
class SystemField(Field):
    """The system's field: the equations of each of its parts, plus its linear terms in the states and the inputs."""

    system: FittedSystem

    @staticmethod
    def of(system: FittedSystem, network: Weights, drive: Drive) -> "SystemField":
        """Return the system's field, on the same scale as the network's. Raise NotProved if it has no equations."""
        if not system.symbolic:
            raise NotProved(BLACK_BOX)
        scale = _nearest_powers_of_two(state_scale(network)[: system.size])
        return SystemField(scale=scale, drive=drive, system=provable(system))

    def enclosed(self, place: Place) -> Enclosure:
        system = self.system
        x = place.variables

        rows: dict[int, TaylorModel] = {}
        for part in system.parts:
            assert isinstance(part.field, SymbolicField)
            arguments = [x[column] for column in part.columns]
            rows.update(zip(part.rows, program_models(part.field.values, arguments)))
        nonlinear = stacked([rows[row] for row in range(system.size)])
        linear = times_matrix(stacked(x), np.hstack([system.coupling, system.additive]).T)

        jacobian = _system_jacobian(system, x)
        return _SystemEnclosure(values=nonlinear + linear, jacobian=jacobian, system=system, place=place)

    def follow(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        return true_orbits(self.system, self.drive, starts, times, self.scale).states

    def rates(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        return self.system.field(self.drive.points(times, states))

    def jacobians(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        return self.system.jacobian(self.drive.points(times, states))


@dataclass(frozen=True)
class _NetworkEnclosure(Enclosure):
    network: Weights
    arguments: Ball  # (boxes, m): the range of each unit's argument at the place

    def jacobian_deviation(self, reach: np.ndarray) -> np.ndarray:
        """Bound the change of A diag(σ') B by |A| diag(the change of σ') |B|, and add the model's own remainder.

        A unit's argument moves by at most |B| reach. Its σ' then changes by at most the largest |σ''| times that move,
        and by at most the width of the range of σ'. Only the latter is finite across a kink.
        """
        A_sizes = np.abs(self.network.A)
        B_sizes = np.abs(self.network.B)
        moves = up(B_sizes @ reach)
        moved_arguments = Ball(self.arguments.centre, up(self.arguments.radius + moves))

        _, slopes, half_curvatures = self.network.sigma.series(moved_arguments, 2)
        slope_changes = np.fmin(2 * half_curvatures.magnitude * moves, 2 * slopes.radius)
        from_move = (A_sizes * slope_changes[:, None]) @ B_sizes
        return up(from_move + self.jacobian.remainder)


@dataclass(frozen=True)
class NetworkField(Field):
    """The field that a network's outputs ω obey, and its Jacobian:

        ω' = A σ(z) + (E - I/τ) ω + D u + c,        F' = A diag(σ'(z)) B + E - I/τ,
        z = B ω + B_in u + θ(t),                    θ(t) = θ + (exp(-t/τ) - 1) (θ - τ · bias).

    This is exact for an orbit of all units that starts at η = B ω + θ. It holds the leak and drift of the paper form.
    """

    network: Weights
    for_all_times: bool = False  # whether every enclosure holds all values of θ(t), and so its limit too

    @staticmethod
    def of(network: Weights, drive: Drive) -> "NetworkField":
        return NetworkField(scale=_nearest_powers_of_two(state_scale(network)), drive=drive, network=network)

    @staticmethod
    def settled(network: Weights, drive: Drive) -> "NetworkField":
        """Return the field in the limit t -> ∞, to which the fixed points and cycles of all units belong."""
        return replace(NetworkField.of(network.settled(), drive), for_all_times=True)

    @cached_property
    def _outer_products(self) -> "csr_array":
        """The matrix (m, n²) whose row j holds A_ij B_jk for every (i, k), each rounded once.

        σ' times this is A diag(σ') B. It is sparse, since in a large network each unit serves few states.
        """
        from scipy.sparse import csr_array, kron

        ones = np.ones((1, self.network.size))
        repeated_A = kron(csr_array(self.network.A).T, ones, "csr")
        tiled_B = kron(ones, csr_array(self.network.B), "csr")
        return csr_array(repeated_A.multiply(tiled_B))

    def _enclosed_arguments(self, variables: TaylorModel, time: TaylorModel | None) -> TaylorModel:
        """Return the model (boxes, m) of z, from that of the vector (ω, u)."""
        network = self.network
        weighted = times_matrix(variables, np.hstack([network.B, network.B_in]).T)
        without_drift = _plus_constant(weighted, network.theta)

        full_drift = Ball(network.theta) - Ball(network.bias) * Ball(network.tau)
        if time is None or self.for_all_times:
            return without_drift.widened(full_drift.magnitude)  # as |exp(-t/τ) - 1| ≤ 1

        decay_rate = time.constant(-Ball(network.tau).reciprocal())
        decay = (time * decay_rate).composed(series.exp)
        drift_factor = stacked([decay - decay.constant(Ball(1.0))])
        drift = times_matrix(drift_factor, full_drift.centre[None]).widened(full_drift.radius)
        return without_drift + drift

    def enclosed(self, place: Place) -> Enclosure:
        network = self.network
        variables = stacked(place.variables)
        arguments = self._enclosed_arguments(variables, place.time)
        activities, slopes = composed_with_derivative(arguments, network.sigma.series)
        leak_matrix = -np.eye(network.size) / network.tau

        layer = times_matrix(activities, network.A.T)
        linear = times_matrix(variables, np.hstack([network.E, network.D]).T)
        leak = times_matrix(place.states, leak_matrix, _ROUNDED_ONCE)
        values = _plus_constant(layer + linear + leak, network.constant)

        jacobian = as_square(times_matrix(slopes, self._outer_products, _ROUNDED_ONCE), network.size)
        jacobian = _plus_constant(jacobian, network.E)
        jacobian = _plus_constant(jacobian, leak_matrix, _ROUNDED_ONCE)
        return _NetworkEnclosure(values=values, jacobian=jacobian, network=network, arguments=arguments.range)

    def follow(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        flow = network_flow(self.network, self.drive, times[-1])
        return integrate(flow, self.network.start(starts), times, observe=First(self.network.size)).states

    def _arguments(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return z (N, m), in floats."""
        network = self.network
        return states @ network.B.T + self.drive(times) @ network.B_in.T + network.offset(times)

    def rates(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        network = self.network
        linear = states @ network.E.T - states / network.tau + self.drive(times) @ network.D.T
        layer = network.sigma(self._arguments(times, states)) @ network.A.T
        return layer + linear + network.constant

    def jacobians(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        network = self.network
        n = network.size
        slopes = network.sigma.slope_at(self._arguments(times, states))
        return (slopes @ self._outer_products).reshape(-1, n, n) + network.E - np.eye(n) / network.tau
