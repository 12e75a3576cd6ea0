"""Where a system's orbits settle, how large that set is, and over how long an orbit on it is judged."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rnnsynth.expressions.conditions import SAME_TIME
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.network.origin import FromEquations
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.flow import network_flow
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.solvers.flow import First
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.signals import Drive, sweep

_TIMES = 3001
_TRANSIENT = 1 / 3  # of the duration
_A_POINT = 0.05  # an attractor this much smaller than the orbits is a point, with no size to measure errors against
NEAR = 3  # radii from the spec's attractor; what settles farther off is none of the user's concern
_OWN_STARTS, _OWN_DURATION = 6, 100  # for a network without a system; the duration is in τ


@dataclass(frozen=True)
class Truth:
    """The orbits that a network stands for."""

    follow: Callable[[np.ndarray, np.ndarray], np.ndarray]  # starts (N, n) at the first of the times -> (N, T, n)
    drive: Drive
    starts: np.ndarray
    duration: float
    visible: int  # the states that count for sizes and speeds. Any others are latent

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.duration, _TIMES)

    def speeds(self, paths: np.ndarray) -> np.ndarray:
        """(orbits, T) along paths at its `times`. A jump at an event is no speed,
        so beside it one side alone counts."""
        times = self.times
        after = np.searchsorted(times, self.drive.jumps.times * (1 - SAME_TIME))
        smooth = ~np.isin(np.arange(1, len(times)), after)[:, None]
        slopes = np.pad(np.diff(paths, axis=1) / np.diff(times)[:, None] * smooth, ((0, 0), (1, 1), (0, 0)))
        sides = np.pad(smooth.astype(float), ((1, 1), (0, 0)))
        return np.linalg.norm((slopes[:, 1:] + slopes[:, :-1]) / (sides[1:] + sides[:-1]).clip(1), axis=2)


def system_truth(system: FittedSystem, region: Region) -> Truth:
    drive, scale = default_drive(system), region.half[: system.size]
    return Truth(
        lambda starts, times: true_orbits(system, drive, starts, times, scale).states,
        drive,
        system.starts(),
        system.duration,
        system.output_count,
    )


def own_truth(network: Weights, region: Region) -> Truth:
    """The network's own orbits, where its system is not known. Its inputs sweep their ranges."""
    n, metrics = len(network.coordinates.names), network.metrics
    duration = metrics.get("duration") or metrics.get("valid_time_limit") or _OWN_DURATION * network.tau
    limits = zip(network.coordinates.supplied, region.low[n:], region.high[n:])
    signals = {name: sweep(low, high, duration, number) for number, (name, low, high) in enumerate(limits)}
    drive = network.coordinates.drive(signals, duration)
    flow = network_flow(network, drive, duration)
    if isinstance(network.origin, FromEquations) and not len(network.origin.further_starts):
        starts = network.coordinates.first_states(network.coordinates.forward(network.origin.initial_states), drive)
    else:
        starts = region.uniform(_OWN_STARTS, random_stream(0, "own starts"))[:, :n]
    return Truth(
        lambda starts, times: integrate(flow, network.start(starts), times, observe=First(n)).states,
        drive,
        starts,
        duration,
        len(network.outputs),
    )


@dataclass(frozen=True)
class Attractor:
    states: np.ndarray  # (N, n)
    times: np.ndarray  # (N,): when each was visited
    radius: float  # the RMS distance from the mean
    horizon: float  # the time to travel 2π radii, which is about one turn; at most the duration

    def is_near(self, paths: np.ndarray) -> np.ndarray:
        """(orbits,) bool, for (orbits, T, n)."""
        return np.linalg.norm(paths - self.states.mean(axis=0), axis=2).max(axis=1) < NEAR * self.radius

    def is_spread(self, paths: np.ndarray) -> bool:
        """Whether these (orbits, T, n) are more than one point, as on a ring of fixed points."""
        return bool(len(paths) and paths.std(axis=(0, 1)).sum() > 2 * _A_POINT * self.radius)

    def starts(self, count: int, truth: Truth, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """States, and the times from which to go on. Only a driven system needs those."""
        driven = truth.drive.is_timed
        rows = np.flatnonzero(self.times + self.horizon * driven <= truth.duration * (1 + 1e-9))
        rows = (
            rows[((np.arange(count) + rng.random(count)) * len(rows) / count).astype(int)]
            if len(rows)
            else np.zeros(count, int)
        )
        return self.states[rows], self.times[rows] * driven


def evenly_along(paths: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(orbit, row) of points that are evenly spaced in distance along the (orbits, T, n) paths."""
    lengths = np.linalg.norm(np.diff(paths, axis=1, append=paths[:, -1:]), axis=2).ravel() + 1e-300
    places = np.searchsorted(np.cumsum(lengths), (np.arange(count) + 0.5) / count * lengths.sum())
    return np.divmod(places.clip(0, len(lengths) - 1), paths.shape[1])


def find_attractor(truth: Truth) -> Attractor | None:
    """The later part of the spec's orbits; or all of them, if they end in one point. None if they fail or rest."""
    times, paths = truth.times, truth.follow(truth.starts, truth.times)
    if not np.isfinite(paths).all():
        return None
    states, paths = paths, paths[..., : truth.visible]
    speeds = truth.speeds(paths)
    whole, late = evenly_along(paths, _TIMES), np.nonzero(np.tile(times >= _TRANSIENT * times[-1], (len(paths), 1)))
    extent, radius = (float(np.linalg.norm(paths[places].std(axis=0))) for places in (whole, late))
    places, radius = (late, radius) if radius > _A_POINT * extent else (whole, extent)
    if not radius > 0:
        return None
    longest = truth.duration * (_TRANSIENT if truth.drive.is_timed else 1)
    horizon = min(2 * np.pi * radius / (speeds[places].mean() + 1e-300), longest)
    return Attractor(
        states[places], times[places[1]], radius, float(f"{horizon:.2g}") if horizon < longest else longest
    )
