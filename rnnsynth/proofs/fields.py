"""The fields of a system and of a network's outputs, enclosed around given points, and followed in floats."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rnnsynth.fitted.system import FittedSystem
from rnnsynth.intervals import series
from rnnsynth.intervals.arrays import as_square, composed_with_slope, entry, stacked, times_matrix
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import TaylorModel
from rnnsynth.network.weights import Weights
from rnnsynth.proofs.enclosures import is_continuous, program_models
from rnnsynth.proofs.fit_error import NotProved, provable
from rnnsynth.simulation.flow import network_flow, state_scale
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import First
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.signals import Drive

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Place:
    """Models of the states (boxes, n), of each input, and of time."""

    states: TaylorModel
    inputs: list[TaylorModel]
    time: TaylorModel | None  # None for all times at once

    @property
    def variables(self) -> list[TaylorModel]:
        return [*(entry(self.states, index) for index in range(self.states.remainder.shape[-1])), *self.inputs]


@dataclass(frozen=True)
class Enclosure(ABC):
    """A field at a place."""

    values: TaylorModel  # (boxes, n)
    jacobian: TaylorModel  # (boxes, n, n)

    @abstractmethod
    def bend(self, reach: np.ndarray) -> np.ndarray:
        """(boxes, n, n): at least the size of the Jacobian, up to `reach` (n,) from the place, minus the polynomial of
        `jacobian`. It is inf unless the field is proved continuous that far, as the mean value theorem needs."""


@dataclass(frozen=True)
class Field(ABC):
    scale: np.ndarray  # (n,), powers of two, by which the states are divided wherever a norm is taken
    drive: Drive

    @abstractmethod
    def enclosed(self, place: Place) -> Enclosure:
        """With all rounding."""

    @abstractmethod
    def follow(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(orbits, times, n), in floats."""

    @abstractmethod
    def rates(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """(N, n), in floats."""

    @abstractmethod
    def jacobians(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """(N, n, n), in floats."""

    def relative(self, matrices: np.ndarray) -> np.ndarray:
        """In the scaled states."""
        return matrices * self.scale / self.scale[:, None]


def _powers_of_two(scale: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.round(np.log2(scale)).astype(int))


def _constant(like: TaylorModel, values: np.ndarray, uncertain: float = 0.0) -> TaylorModel:
    return like.like(Ball(values, uncertain * np.abs(values)))


def _system_jacobian(system: FittedSystem, x: list[TaylorModel]) -> TaylorModel:
    n, zero = system.size, x[0].like(Ball(0.0))
    entries = [zero] * n**2
    for part in system.parts:
        assert isinstance(part.field, SymbolicField)
        slopes = program_models(part.field.derivatives, [x[column] for column in part.columns])
        for (i, j), slope in zip(part.field.entries, slopes):
            entries[part.columns[i] * n + part.columns[j]] = slope
    jacobian = as_square(stacked(entries), n)
    return jacobian + _constant(jacobian, system.coupling) if system.coupling.any() else jacobian


@dataclass(frozen=True)
class _SystemEnclosure(Enclosure):
    system: FittedSystem
    place: Place

    def bend(self, reach: np.ndarray) -> np.ndarray:
        x = replace(self.place, states=self.place.states.widened(reach)).variables
        around, known = _system_jacobian(self.system, x), np.ones(len(self.values.remainder), dtype=bool)
        for part in self.system.parts:
            assert isinstance(part.field, SymbolicField)
            known &= is_continuous(part.field.values, [x[column] for column in part.columns], part.size)
        change = (around - replace(self.jacobian, remainder=0 * around.remainder)).range.magnitude
        return np.where(known[:, None, None], change, np.inf)


@dataclass(frozen=True)
class SystemField(Field):
    system: FittedSystem

    @staticmethod
    def of(system: FittedSystem, network: Weights, drive: Drive) -> "SystemField":
        if not system.symbolic:
            raise NotProved("the field is a black box (a Python function), not equations")
        return SystemField(_powers_of_two(state_scale(network)[: system.size]), drive, provable(system))

    def enclosed(self, place: Place) -> Enclosure:
        x, system = place.variables, self.system
        rows: dict[int, TaylorModel] = {}
        for part in system.parts:
            assert isinstance(part.field, SymbolicField)
            rows |= dict(zip(part.rows, program_models(part.field.values, [x[column] for column in part.columns])))
        linear = times_matrix(stacked(x), np.hstack([system.coupling, system.additive]).T)
        values = stacked([rows[row] for row in range(system.size)]) + linear
        return _SystemEnclosure(values, _system_jacobian(system, x), system, place)

    def follow(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        return true_orbits(self.system, self.drive, starts, times, self.scale).states

    def rates(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        return self.system.field(self.drive.points(times, states))

    def jacobians(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        return self.system.jacobian(self.drive.points(times, states))


@dataclass(frozen=True)
class _NetworkEnclosure(Enclosure):
    network: Weights
    arguments: Ball  # (boxes, m)

    def bend(self, reach: np.ndarray) -> np.ndarray:
        """A unit's slope changes by at most its largest σ'' times its move, and by at most the range of σ'."""
        A, B = np.abs(self.network.A), np.abs(self.network.B)
        moves = up(B @ reach)
        _, slopes, halves = self.network.sigma.series(Ball(self.arguments.centre, up(self.arguments.radius + moves)), 2)
        changes = np.fmin(2 * halves.magnitude * moves, 2 * slopes.radius)
        return up((A * changes[:, None]) @ B + self.jacobian.remainder)


@dataclass(frozen=True)
class NetworkField(Field):
    """ω' = A σ(B ω + B_in u + θ(t)) + (E - 1/τ) ω + D u + c, with θ(t) = θ + (exp(-t/τ) - 1)(θ - τ · bias).

    This is exact for an orbit of all units that starts at η = B ω + θ. It holds the leak and drift of the paper form.
    """

    network: Weights
    for_all_times: bool = False  # whether every enclosure holds all values of θ(t), and so its limit too

    @staticmethod
    def of(network: Weights, drive: Drive) -> "NetworkField":
        return NetworkField(_powers_of_two(state_scale(network)), drive, network)

    @staticmethod
    def settled(network: Weights, drive: Drive) -> "NetworkField":
        """The limit of t -> ∞, to which the fixed points and cycles of all units belong."""
        return replace(NetworkField.of(network.settled(), drive), for_all_times=True)

    @cached_property
    def _products(self) -> "csr_array":
        """(m, n²): A_ij B_jk, each rounded once. Sparse, since in a large network each unit serves few states."""
        from scipy.sparse import csr_array, kron

        A, B, ones = csr_array(self.network.A), csr_array(self.network.B), np.ones((1, self.network.size))
        return csr_array(kron(A.T, ones, "csr").multiply(kron(ones, B, "csr")))

    def _arguments(self, place: Place, variables: TaylorModel) -> TaylorModel:
        net = self.network
        linear = times_matrix(variables, np.hstack([net.B, net.B_in]).T)
        drift = Ball(net.theta) + -(Ball(net.bias) * Ball(net.tau))
        if place.time is None or self.for_all_times:
            return (linear + _constant(linear, net.theta)).widened(drift.magnitude)
        kept = (place.time * place.time.like(-Ball(net.tau).reciprocal())).composed(series.exp)
        moved = times_matrix(stacked([kept - kept.like(Ball(1.0))]), drift.centre[None]).widened(drift.radius)
        return linear + _constant(linear, net.theta) + moved

    def enclosed(self, place: Place) -> Enclosure:
        net, n, variables = self.network, self.network.size, stacked(place.variables)
        arguments = self._arguments(place, variables)
        rates, slopes = composed_with_slope(arguments, net.sigma.series)
        leak = times_matrix(place.states, -np.eye(n) / net.tau, 2 * UNIT)
        values = times_matrix(rates, net.A.T) + times_matrix(variables, np.hstack([net.E, net.D]).T) + leak
        jacobian = as_square(times_matrix(slopes, self._products, 2 * UNIT), n)
        jacobian = jacobian + _constant(jacobian, net.E) + _constant(jacobian, -np.eye(n) / net.tau, 2 * UNIT)
        return _NetworkEnclosure(values + _constant(values, net.constant), jacobian, net, arguments.range)

    def follow(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        flow = network_flow(self.network, self.drive, times[-1])
        return integrate(flow, self.network.start(starts), times, observe=First(self.network.size)).states

    def _arguments_in_floats(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        net = self.network
        return states @ net.B.T + self.drive(times) @ net.B_in.T + net.offset(times)

    def rates(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        net = self.network
        linear = states @ net.E.T - states / net.tau + self.drive(times) @ net.D.T
        return net.sigma(self._arguments_in_floats(times, states)) @ net.A.T + linear + net.constant

    def jacobians(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        net = self.network
        slopes = net.sigma.slope_at(self._arguments_in_floats(times, states))
        return (slopes @ self._products).reshape(-1, net.size, net.size) + net.E - np.eye(net.size) / net.tau
