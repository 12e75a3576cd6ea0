"""Where a system's orbits settle, how large that set is, and over how long an orbit on it is judged."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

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

_TIMES = 3001  # at which each orbit is sampled
_TRANSIENT = 1 / 3  # of the duration, after which an orbit counts as settled
_A_POINT = 0.05  # an attractor this much smaller than the orbits is a point, with no size to measure errors against
NEAR = 3  # radii from the spec's attractor; what settles farther off is none of the user's concern
_ROUNDING = 1e-9  # of the duration, by which a start's horizon may pass its end

# For a network whose file gives no starts, or no duration.
_DRAWN_STARTS = 6
_DURATION_IN_TAUS = 100

Places = tuple[np.ndarray, np.ndarray]  # the orbit and the row of some points, which index paths (orbits, T, n)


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
        """Return the speeds (orbits, T) along paths (orbits, T, n) at its `times`.

        The velocity at a row is the mean of those in the steps before and after it. A jump at an event is no velocity,
        so beside it one step alone counts, as at the ends.
        """
        times = self.times
        rows_after_jumps = np.searchsorted(times, self.drive.jumps.times * (1 - SAME_TIME))
        is_smooth = ~np.isin(np.arange(1, len(times)), rows_after_jumps)[:, None]  # for each step
        velocities = np.diff(paths, axis=1) / np.diff(times)[:, None] * is_smooth

        # A step that does not count is put before the first row, and another after the last.
        velocities = np.pad(velocities, ((0, 0), (1, 1), (0, 0)))
        counted = np.pad(is_smooth.astype(float), ((1, 1), (0, 0)))
        steps_at_rows = (counted[1:] + counted[:-1]).clip(1)
        return np.linalg.norm((velocities[:, 1:] + velocities[:, :-1]) / steps_at_rows, axis=2)


def system_truth(system: FittedSystem, region: Region) -> Truth:
    """Return the system's orbits under the spec's signals."""
    drive = default_drive(system)
    scale = region.half[: system.size]

    def follow(starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        return true_orbits(system, drive, starts, times, scale).states

    return Truth(
        follow=follow, drive=drive, starts=system.starts(), duration=system.duration, visible=system.output_count
    )


def _sweeping_drive(network: Weights, region: Region, duration: float) -> Drive:
    """Return a drive in which each input that the user supplies sweeps its range."""
    coordinates = network.coordinates
    n = len(coordinates.names)
    limits = zip(coordinates.supplied, region.low[n:], region.high[n:])
    signals = {}
    for number, (name, low, high) in enumerate(limits):
        signals[name] = sweep(low, high, duration, number)
    return coordinates.drive(signals, duration)


def reported_duration(metrics: Mapping[str, Any], tau: float) -> float:
    """Return the length of the orbits that a network's metrics are about, or a guess from its τ if they give none."""
    return metrics.get("duration") or metrics.get("valid_time_limit") or _DURATION_IN_TAUS * tau


def network_truth(network: Weights, region: Region) -> Truth:
    """Return the network's own orbits, for where its system is not known. Its inputs sweep their ranges."""
    coordinates = network.coordinates
    n = len(coordinates.names)
    duration = reported_duration(network.metrics, network.tau)
    drive = _sweeping_drive(network, region, duration)
    flow = network_flow(network, drive, duration)

    origin = network.origin
    if isinstance(origin, FromEquations) and not len(origin.further_starts):
        first_states = coordinates.first_states(coordinates.forward(origin.initial_states), drive)
    else:
        first_states = region.uniform(_DRAWN_STARTS, random_stream(0, "own starts"))[:, :n]

    def follow(starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        return integrate(flow, network.start(starts), times, observe=First(n)).states

    return Truth(follow=follow, drive=drive, starts=first_states, duration=duration, visible=len(network.outputs))


@dataclass(frozen=True)
class Attractor:
    """Points at which the orbits have settled."""

    states: np.ndarray  # (N, n)
    times: np.ndarray  # (N,): when each was visited
    radius: float  # the RMS distance from the mean
    horizon: float  # the time to travel 2π radii, which is about one turn; at most the duration

    def is_near(self, paths: np.ndarray) -> np.ndarray:
        """Return which of the paths (orbits, T, n) stay within a few radii of its mean."""
        distances = np.linalg.norm(paths - self.states.mean(axis=0), axis=2)
        return distances.max(axis=1) < NEAR * self.radius

    def is_spread(self, paths: np.ndarray) -> bool:
        """Return whether the paths (orbits, T, n) are more than one point, as on a ring of fixed points."""
        if not len(paths):
            return False
        return bool(paths.std(axis=(0, 1)).sum() > 2 * _A_POINT * self.radius)

    def starts(self, count: int, truth: Truth, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw states (count, n) on it, and return them with the times (count,) from which to go on.

        A driven system goes on from when the state was visited, so its signals must last for a horizon from then. Any
        other starts at the time 0.
        """
        is_driven = truth.drive.is_timed
        ends = self.times + self.horizon if is_driven else self.times
        candidates = np.flatnonzero(ends <= truth.duration * (1 + _ROUNDING))

        if len(candidates):
            # One is drawn from each of `count` equal parts of them.
            places = (np.arange(count) + rng.random(count)) * len(candidates) / count
            rows = candidates[places.astype(int)]
        else:
            rows = np.zeros(count, int)

        begins = self.times[rows] if is_driven else np.zeros(count)
        return self.states[rows], begins


def evenly_along(paths: np.ndarray, count: int) -> Places:
    """Return the places of `count` points that are evenly spaced in distance along the paths (orbits, T, n)."""
    step_lengths = np.linalg.norm(np.diff(paths, axis=1, append=paths[:, -1:]), axis=2)
    step_lengths = step_lengths.ravel() + 1e-300  # one orbit after another
    distances = (np.arange(count) + 0.5) / count * step_lengths.sum()
    steps = np.searchsorted(np.cumsum(step_lengths), distances)
    return np.divmod(steps.clip(0, len(step_lengths) - 1), paths.shape[1])


def _radius(points: np.ndarray) -> float:
    """Return the RMS distance of the points (N, n) from their mean."""
    return float(np.linalg.norm(points.std(axis=0)))


def _horizon(truth: Truth, radius: float, speed: float) -> float:
    """Return the time to travel 2π radii to two digits, or the longest time that the orbits allow."""
    longest = truth.duration
    if truth.drive.is_timed:
        longest = truth.duration * _TRANSIENT  # so that settled starts remain, from which the signals last that long

    turn = 2 * np.pi * radius / (speed + 1e-300)
    horizon = min(turn, longest)
    return float(f"{horizon:.2g}") if horizon < longest else longest


def find_attractor(truth: Truth) -> Attractor | None:
    """Return the later part of the spec's orbits, or all of them if they end in one point.

    The result is None if they fail, or never move.
    """
    times = truth.times
    states = truth.follow(truth.starts, times)
    if not np.isfinite(states).all():
        return None
    paths = states[..., : truth.visible]
    speeds = truth.speeds(paths)

    everywhere = evenly_along(paths, _TIMES)
    has_settled = times >= _TRANSIENT * times[-1]
    settled_orbits, settled_rows = np.nonzero(np.tile(has_settled, (len(paths), 1)))
    settled = (settled_orbits, settled_rows)

    is_more_than_a_point = _radius(paths[settled]) > _A_POINT * _radius(paths[everywhere])
    orbits, rows = settled if is_more_than_a_point else everywhere
    radius = _radius(paths[orbits, rows])
    if not radius > 0:
        return None

    horizon = _horizon(truth, radius, speed=speeds[orbits, rows].mean())
    return Attractor(states=states[orbits, rows], times=times[rows], radius=radius, horizon=horizon)
