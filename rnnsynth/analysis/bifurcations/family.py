"""A field along one parameter, a system's or a network's, in unit coordinates.

The states are x = origin + basis z, where z and the parameter p each run from about -1 to 1. If the system conserves
some totals, z keeps to the level of the first start, since its fixed points would otherwise form no curve.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.totals import conserved_totals
from rnnsynth.simulation.flow import network_flow
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import First
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.signals import Drive, constant

_DIFFERENCE = 1e-4  # of p, for ∂f/∂p. That errs by 1e-8, and a network's rounding by no more
_MARGIN = 0.02  # in half ranges: how far a branch is followed beyond the region
_TOLERANCE = 1e-10  # of the solver, whose orbits are only starts
# The share of the largest rates by which two branches may miss each other, and still count as crossing. A network's
# error always parts them, so it is allowed ten times the default tolerance.
_EXACT, _FITTED = 1e-9, 1e-5


@dataclass(frozen=True)
class Along:
    """The parameter, and the values at which all other inputs are held."""

    name: str
    low: float
    high: float
    held: Mapping[str, float]

    def value(self, p: np.ndarray | float) -> np.ndarray:
        return self.low + (np.asarray(p) + 1) / 2 * (self.high - self.low)

    def drive(self, inputs: tuple[str, ...], p: float) -> Drive:
        values = {**self.held, self.name: float(self.value(p))}
        return Drive(inputs, {name: constant(value) for name, value in values.items()})


@dataclass(frozen=True, eq=False)
class Family:
    field: Callable[[np.ndarray], np.ndarray]  # points (N, size + inputs) -> (N, size)
    jacobian: Callable[[np.ndarray], np.ndarray]  # -> (N, size, size)
    follow: Callable[[np.ndarray, np.ndarray, Drive], np.ndarray]  # starts and times -> (N, times, size)
    coordinates: Coordinates
    region: Region  # of the outputs and the inputs. Any latent states come after the outputs, and are of size 1
    along: Along
    starts: np.ndarray  # (orbits, size)
    duration: float
    imperfection: float
    level: np.ndarray | None = None  # (size, r): orthonormal directions, in half ranges, that keep the totals

    @cached_property
    def _map(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The origin, the basis, and its left inverse."""
        n, size = len(self.coordinates.names), self.starts.shape[1]
        middle, half = np.pad(self.region.middle[:n], (0, size - n)), np.append(self.region.half[:n], [1] * (size - n))
        level = np.eye(size) if self.level is None else self.level
        basis, inverse = half[:, None] * level, level.T / half
        return self.starts[0] + basis @ inverse @ (middle - self.starts[0]), basis, inverse

    @property
    def size(self) -> int:
        return len(self._map[2])

    def states(self, z: np.ndarray) -> np.ndarray:
        return self._map[0] + z @ self._map[1].T

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return (x - self._map[0]) @ self._map[2].T

    def user_states(self, z: np.ndarray) -> np.ndarray:
        return self.coordinates.restore(self.states(z)[..., : len(self.coordinates.names)])

    def points(self, z: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        """(N, size + inputs)."""
        values: dict[str, np.ndarray | float] = {**self.along.held, self.along.name: self.along.value(p)}
        return np.column_stack([self.states(z), *(np.broadcast_to(values[k], len(z)) for k in self.coordinates.inputs)])

    def rates(self, z: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        """z' (N, r)."""
        return self.field(self.points(z, p)) @ self._map[2].T

    def slopes(self, z: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        """∂z'/∂z (N, r, r)."""
        return self._map[2] @ self.jacobian(self.points(z, p)) @ self._map[1]

    def by_parameter(self, z: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        """∂z'/∂p (N, r)."""
        return (self.rates(z, p + _DIFFERENCE) - self.rates(z, p - _DIFFERENCE)) / (2 * _DIFFERENCE)

    @cached_property
    def largest_rates(self) -> np.ndarray:
        """(r,), sampled."""
        y = random_stream(0, "family").uniform(-1, 1, (500, self.size + 1))
        return np.nan_to_num(np.abs(self.rates(y[:, :-1], y[:, -1])), posinf=0).max(axis=0) + 1e-300

    def holds(self, z: np.ndarray, p: float) -> bool:
        """Whether all those points lie in the region, and stand for states of the user's."""
        n = len(self.coordinates.names)
        points = np.delete(self.points(z, np.clip(p, -1, 1)), np.s_[n : self.starts.shape[1]], axis=1)
        near = np.abs(self.region.nearest(points) - points) <= _MARGIN * self.region.half
        return bool(near.all() and self.coordinates.stand_for_states(points[:, :n]).all())

    def orbits(self, starts: np.ndarray, times: np.ndarray, p: float) -> np.ndarray:
        """In z, from starts in z."""
        return self.to_unit(self.follow(self.states(starts), times, self.along.drive(self.coordinates.inputs, p)))


def held_inputs(system: FittedSystem) -> dict[str, float] | str:
    """The value of each input under the spec's signals; or the name of one that changes in time."""
    values = default_drive(system)(np.linspace(0, system.duration, 201))
    for name in (name for name, column in zip(system.inputs, values.T) if np.ptp(column) > 0):
        return name
    return dict(zip(system.inputs, values[0].tolist()))


def system_family(system: FittedSystem, region: Region, along: Along) -> Family:
    def follow(starts: np.ndarray, times: np.ndarray, drive: Drive) -> np.ndarray:
        return true_orbits(system, drive, starts, times, region.half[: system.size], _TOLERANCE).states

    described = system.coordinates, region, along, system.starts(), system.duration, _EXACT
    family = Family(system.field, system.jacobian, follow, *described)
    y = random_stream(0, "totals").uniform(-1, 1, (20 * system.size, system.size + 1))
    rates = np.nan_to_num(family.rates(y[:, :-1], y[:, -1]), posinf=0, neginf=0)
    kept = np.vstack([conserved_totals(rates), np.eye(system.size)[~rates.any(axis=0)]])
    if not 0 < len(kept) < system.size:
        return family
    return replace(family, level=np.linalg.qr(kept.T, "complete")[0][:, len(kept) :])


def network_family(network: Weights, like: Family, starts: np.ndarray) -> Family:
    """`like` is the system's, and `starts` are its spec's as outputs. Latent states count as states."""
    network, n = network.settled(), network.size
    assert network.region
    linear = np.hstack([network.E - np.eye(n) / network.tau, network.D])
    inward = np.hstack([network.B, network.B_in])

    def field(points: np.ndarray) -> np.ndarray:
        return network.sigma(points @ inward.T + network.theta) @ network.A.T + points @ linear.T + network.constant

    def jacobian(points: np.ndarray) -> np.ndarray:
        return (network.A * network.sigma.slope_at(points @ inward.T + network.theta)[:, None]) @ network.B + linear[
            :, :n
        ]

    def follow(starts: np.ndarray, times: np.ndarray, drive: Drive) -> np.ndarray:
        flow = network_flow(network, drive, times[-1])
        return integrate(flow, network.start(starts), times, _TOLERANCE, First(n)).states

    level = like.level if like.coordinates.names == network.coordinates.names and network.latent is None else None
    described = network.coordinates, network.region, like.along, network.completed(starts), like.duration, _FITTED
    return Family(field, jacobian, follow, *described, level)
