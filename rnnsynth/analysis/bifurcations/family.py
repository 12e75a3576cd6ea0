"""A system's or a network's field along one parameter, in unit coordinates: z' = f(z, p).

The field is given as x' = F(x, inputs), and the parameter is one of those inputs. With

    x = origin + basis z        parameter = low + (p + 1) (high - low) / 2

z and p each run from about -1 to 1, so that one step length and one tolerance suit every system. Then
f = basis⁺ F and ∂f/∂z = basis⁺ (∂F/∂x) basis, where basis⁺ is a left inverse of the basis.

x has n entries, and z has r. Usually r = n. If the system conserves some totals, its fixed points would form no curve
but a surface. z then has one entry fewer for each total, and keeps to the level of the first start.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.held_fields import with_memories_at_rest
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.totals import conserved_totals
from rnnsynth.simulation.flow import network_flow
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import First
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.signals import Drive, constant

_DIFFERENCE = 1e-4  # the step in p for ∂f/∂p. The central difference errs by 1e-8, and a network's rounding by no more
_MARGIN = 0.02  # in half ranges: how far a branch is followed beyond the region
_TOLERANCE = 1e-10  # of the solver. Its orbits are only starts, which Newton's method corrects
_RATE_SAMPLES = 500  # for the largest rates, which are only scales and need not be exact
_TOTAL_SAMPLES_PER_STATE = 20  # with fewer samples than states, some sum of the rates would vanish by chance

# The share of the largest rates by which two branches may miss each other, and still count as crossing. A network's
# error always parts them, so it is allowed ten times the default tolerance.
_SYSTEM_IMPERFECTION = 1e-9
_NETWORK_IMPERFECTION = 1e-5
_NEUTRAL = 30  # times that share, since derivatives err by more than values


@dataclass(frozen=True)
class Along:
    """The parameter with its range, and the values at which all other inputs are held."""

    name: str
    low: float
    high: float
    held: Mapping[str, float]  # with the parameter's own usual value

    @property
    def usual_p(self) -> float:
        """The p of the value that the parameter has in the spec."""
        return 2 * (self.held[self.name] - self.low) / (self.high - self.low) - 1

    def value(self, p: np.ndarray | float) -> np.ndarray:
        """Return the parameter in its own unit."""
        return self.low + (np.asarray(p) + 1) / 2 * (self.high - self.low)

    def drive(self, inputs: tuple[str, ...], p: float) -> Drive:
        """Return constant signals for those inputs, with the parameter at p."""
        values = {**self.held, self.name: float(self.value(p))}
        return Drive(inputs, {name: constant(value) for name, value in values.items()})


class _UnitMap(NamedTuple):
    """x = origin + basis z, and z = inverse (x - origin)."""

    origin: np.ndarray  # (n,)
    basis: np.ndarray  # (n, r)
    inverse: np.ndarray  # (r, n)


@dataclass(frozen=True, eq=False)
class Family:
    """The field f(z, p). Its methods take z as (N, r), and p as one number or as (N,)."""

    field: Callable[[np.ndarray], np.ndarray]  # F: points (N, n + inputs) -> (N, n)
    field_jacobian: Callable[[np.ndarray], np.ndarray]  # ∂F/∂x: points -> (N, n, n)
    follow: Callable[[np.ndarray, np.ndarray, Drive], np.ndarray]  # starts (N, n) and times (T,) -> (N, T, n)
    coordinates: Coordinates
    # Of the fitted system's states and the inputs. Any latent states that a trainer has added to a network come last in
    # x. They are not in the region, and count as lying between -1 and 1.
    region: Region
    along: Along
    starts: np.ndarray  # (orbits, n): the spec's, as x
    duration: float
    imperfection: float  # the share of the largest rates by which two branches may miss each other, and still cross
    # From the fitted system's states (N, n) to x, by appending the latent states that a trainer has added.
    with_added_states: Callable[[np.ndarray], np.ndarray] = lambda states: states
    level: np.ndarray | None = None  # (n, r): orthonormal directions, in half ranges, that keep the totals

    @cached_property
    def _unit_map(self) -> _UnitMap:
        n = self.starts.shape[1]
        in_region = len(self.coordinates.names)
        middle = np.append(self.region.middle[:in_region], np.zeros(n - in_region))
        half = np.append(self.region.half[:in_region], np.ones(n - in_region))

        level = np.eye(n) if self.level is None else self.level
        basis = half[:, None] * level
        inverse = level.T / half

        # The origin is the region's middle, projected on the level of the first start.
        first_start = self.starts[0]
        origin = first_start + basis @ inverse @ (middle - first_start)
        return _UnitMap(origin=origin, basis=basis, inverse=inverse)

    @property
    def size(self) -> int:
        """r, the number of entries of z."""
        return len(self._unit_map.inverse)

    def from_unit(self, z: np.ndarray) -> np.ndarray:
        """Return x."""
        return self._unit_map.origin + z @ self._unit_map.basis.T

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        """Return z."""
        return (x - self._unit_map.origin) @ self._unit_map.inverse.T

    @property
    def neutral(self) -> float:
        """The share of an eigenvalue's size below which its real part may be the field's error alone."""
        return _NEUTRAL * self.imperfection

    @property
    def latent_count(self) -> int:
        """How many of the last entries of z are latent. On the level of a conserved total, none is told apart."""
        if self.level is not None:
            return 0
        return self.size - len(self.coordinates.outputs)

    def near_rest(self, leading: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        """Return z (N, r) with those leading entries, and with any latent ones about as they would be at rest."""
        if not self.latent_count:
            return leading
        points = self.points(np.pad(leading, ((0, 0), (0, self.latent_count))), p)
        outputs = points[:, : leading.shape[1]]
        inputs = points[:, self.size :]
        return self.to_unit(self.with_added_states(with_memories_at_rest(self.coordinates, outputs, inputs)))

    def user_states(self, z: np.ndarray) -> np.ndarray:
        """Return the states as the user wrote them, with every rewrite undone."""
        fitted_states = self.from_unit(z)[..., : len(self.coordinates.names)]
        return self.coordinates.restore(fitted_states)

    def points(self, z: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        """Return the arguments of F (N, n + inputs): x, and then each input's value."""
        values: dict[str, np.ndarray | float] = {**self.along.held, self.along.name: self.along.value(p)}
        inputs = [np.broadcast_to(values[name], len(z)) for name in self.coordinates.inputs]
        return np.column_stack([self.from_unit(z), *inputs])

    def rates(self, z: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        """Return f (N, r)."""
        return self.field(self.points(z, p)) @ self._unit_map.inverse.T

    def jacobian(self, z: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        """Return ∂f/∂z (N, r, r)."""
        return self._unit_map.inverse @ self.field_jacobian(self.points(z, p)) @ self._unit_map.basis

    def parameter_derivative(self, z: np.ndarray, p: np.ndarray | float) -> np.ndarray:
        """Return ∂f/∂p (N, r), by a central difference."""
        above = self.rates(z, p + _DIFFERENCE)
        below = self.rates(z, p - _DIFFERENCE)
        return (above - below) / (2 * _DIFFERENCE)

    def sampled_rates(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return f (count, r) where z and p are drawn uniformly between -1 and 1."""
        samples = rng.uniform(-1, 1, (count, self.size + 1))
        return self.rates(samples[:, :-1], samples[:, -1])

    @cached_property
    def largest_rates(self) -> np.ndarray:
        """The largest finite size (r,) of each entry of f, among samples."""
        rates = self.sampled_rates(_RATE_SAMPLES, random_stream(0, "family"))
        return np.nan_to_num(np.abs(rates), posinf=0).max(axis=0) + 1e-300

    def contains(self, z: np.ndarray, p: float) -> bool:
        """Return whether all those points lie in the region, and stand for states of the user's.

        A point off an angle's circle, for one, stands for none.
        """
        in_region = len(self.coordinates.names)
        added_states = np.s_[in_region : self.starts.shape[1]]
        points = np.delete(self.points(z, np.clip(p, -1, 1)), added_states, axis=1)

        overshoot = np.abs(self.region.nearest(points) - points)
        if not (overshoot <= _MARGIN * self.region.half).all():
            return False
        return bool(self.coordinates.stand_for_states(points[:, :in_region]).all())

    def orbits(self, starts: np.ndarray, times: np.ndarray, p: float) -> np.ndarray:
        """Return the orbits (N, T, r) from the starts (N, r), both as z."""
        drive = self.along.drive(self.coordinates.inputs, p)
        return self.to_unit(self.follow(self.from_unit(starts), times, drive))

    def spec_orbits(self, count: int, times: np.ndarray, p: float) -> np.ndarray:
        """Return the orbits (at most count, T, r) from the first of the spec's starts."""
        return self.orbits(self.to_unit(self.starts[:count]), times, p)


def _level_directions(family: Family) -> np.ndarray | None:
    """Return orthonormal directions (n, r) along which no conserved total changes, for a family that has no level.

    A state that never moves counts as a total. The result is None if there is no total, or if nothing moves at all.
    """
    n = family.size
    rates = family.sampled_rates(_TOTAL_SAMPLES_PER_STATE * n, random_stream(0, "totals"))
    rates = np.nan_to_num(rates, posinf=0, neginf=0)
    never_moves = ~rates.any(axis=0)
    totals = np.vstack([conserved_totals(rates), np.eye(n)[never_moves]])
    if not 0 < len(totals) < n:
        return None

    # The first columns span the totals, so the others are at right angles to them.
    directions, _ = np.linalg.qr(totals.T, "complete")
    return directions[:, len(totals) :]


def system_family(system: FittedSystem, region: Region, along: Along) -> Family:
    """Return the system's field, on the level of its first start if it conserves any totals."""

    def follow(starts: np.ndarray, times: np.ndarray, drive: Drive) -> np.ndarray:
        return true_orbits(system, drive, starts, times, region.half[: system.size], _TOLERANCE).states

    family = Family(
        field=system.field,
        field_jacobian=system.jacobian,
        follow=follow,
        coordinates=system.coordinates,
        region=region,
        along=along,
        starts=system.starts(),
        duration=system.duration,
        imperfection=_SYSTEM_IMPERFECTION,
    )
    return replace(family, level=_level_directions(family))


def network_family(network: Weights, along: Along, starts: np.ndarray, duration: float) -> Family:
    """Return the field of the network's outputs and latent states x, once its hidden units have settled:

        F = A σ(B x + B_in u + θ) + (E - I/τ) x + D u + c        ∂F/∂x = A diag(σ') B + E - I/τ

    `starts` are those of typical orbits of that duration, as states of the fitted system.
    """
    network = network.settled()
    assert network.region
    n = network.size
    linear = np.hstack([network.E - np.eye(n) / network.tau, network.D])
    inward = np.hstack([network.B, network.B_in])

    def field(points: np.ndarray) -> np.ndarray:
        activities = network.sigma(points @ inward.T + network.theta)
        return activities @ network.A.T + points @ linear.T + network.constant

    def jacobian(points: np.ndarray) -> np.ndarray:
        gains = network.sigma.slope_at(points @ inward.T + network.theta)
        return network.through_units(gains) + linear[:, :n]

    def follow(starts: np.ndarray, times: np.ndarray, drive: Drive) -> np.ndarray:
        flow = network_flow(network, drive, times[-1])
        return integrate(flow, network.start(starts), times, _TOLERANCE, First(n)).states

    return Family(
        field=field,
        field_jacobian=jacobian,
        follow=follow,
        coordinates=network.coordinates,
        region=network.region,
        along=along,
        starts=network.completed(starts),
        duration=duration,
        imperfection=_NETWORK_IMPERFECTION,
        with_added_states=network.completed,
    )
