"""Where a robust network is trained: on the whole attractor, and more lightly on the ways to it."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from rnnsynth.analysis.attractor import NEAR, Attractor, Truth, evenly_along, system_truth
from rnnsynth.analysis.bifurcations.diagram import fixed_point_paths
from rnnsynth.fitted.draws import drawn_treatments
from rnnsynth.fitted.orbits import noisy_orbits
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive, Sampled

_OTHER_STARTS = 96  # all over the domain. The spec's few orbits need not cover a ring of fixed points
_OTHER_DRIVES, _KNOTS = 20, (2, 2, 4, 12, 40)  # random signals, with that many corners
_HELD_DRIVES = 8  # a random signal seldom stays near an end of its range until the state has settled there
_DRAWN_DRIVES = 10  # two of each kind, which adds rest, steps and pulses
_NOISY_TRIALS = 64  # they give far more points than are drawn from them
_IN_USE = 4  # times as many points as under the spec's own signals, which are only one example
# The shares of the points, and their weights: on the attractor, on the spec's transients, and on others.
_SHARES, _WEIGHTS = (0.65, 0.25, 0.1), (1.0, 0.04, 0.005)
_FLATTEST = 0.3  # of a state's extent along the orbits: its least scale, however flat the attractor is in it
_TUBE_CENTRES, _GAPS = 1500, 0.15  # the second is in radii


@dataclass(frozen=True)
class TrainingPoints:
    points: np.ndarray  # (N, variables)
    weights: np.ndarray  # (N,)
    centre: np.ndarray  # (variables,)
    scale: np.ndarray  # (variables,): in these units the attractor's RMS radius is about 1

    def scattered(self, thickness: float, rng: np.random.Generator) -> np.ndarray:
        """Each point moved by up to `thickness`, in a random direction."""
        moves = rng.standard_normal(self.points.shape)
        moves *= thickness * rng.random((len(moves), 1)) / np.linalg.norm(moves, axis=1, keepdims=True)
        return self.points + moves * self.scale

    def tube(self, thickness: float, limits: Region) -> Region:
        """The region that the scattered points fill, with room for the gaps between them."""
        thickness += _GAPS
        low = np.minimum(limits.low, self.points.min(axis=0) - thickness * self.scale)
        high = np.maximum(limits.high, self.points.max(axis=0) + thickness * self.scale)
        centres = self.points[:: 1 + len(self.points) // (_TUBE_CENTRES + 1)]
        return Region(low, high, centres, float(thickness * (2 * self.scale / (high - low)).max()))


def other_drives(system: FittedSystem, region: Region, rng: np.random.Generator) -> list[Drive]:
    """Random signals from slow to quick, held ones from end to end of each range, drawn trials' and the conditions'."""
    conditions = [default_drive(under) for under in system.conditions.values()]
    if not system.coordinates.supplied:
        return conditions
    signals: dict[str, list[Sampled]] = {}
    for name, (low, high) in zip(system.coordinates.supplied, system.ranges[system.size :]):
        values = [rng.uniform(low, high, _KNOTS[index % len(_KNOTS)]) for index in range(_OTHER_DRIVES)]
        values += [np.full(2, level) for level in rng.permutation(np.linspace(low, high, _HELD_DRIVES))]
        signals[name] = [Sampled(np.linspace(0, system.duration, len(each)), each) for each in values]
    drives = [default_drive(system, dict(zip(signals, together))) for together in zip(*signals.values())]
    drawn = islice(drawn_treatments(system, region, system.duration, rng), _DRAWN_DRIVES)
    return drives + [default_drive(system, treatment.signals) for treatment in drawn] + conditions


def _in_use(
    system: FittedSystem, truth: Truth, drives: list[Drive], region: Region, rng: np.random.Generator
) -> np.ndarray:
    """(N, variables): where the spec's starts lead under other signals and under noise, which users will apply."""
    times, half, found = truth.times[::5], region.half[: system.size], [np.empty((0, len(system.variables)))]
    trials = max(_NOISY_TRIALS // (1 + len(drives)), 1)
    for drive in [truth.drive] * bool(system.noise) + drives:
        paths = [drive.points(times, y) for y in true_orbits(system, drive, truth.starts, times, half, 1e-7).states]
        if system.noise and np.isfinite(paths).all():
            paths = list(noisy_orbits(system, drive, np.concatenate(paths)[::50], half, trials, rng))
        found += paths
    points = np.concatenate(found)
    return points[(np.abs(region.to_unit(points)) < NEAR).all(axis=1)]


def _other_paths(
    system: FittedSystem, truth: Truth, drives: list[Drive], region: Region, rng: np.random.Generator
) -> np.ndarray:
    """(orbits, times, variables): from starts all over the domain."""
    n, times, found = system.size, truth.times[::5], []
    for drive in drives:
        starts = region.uniform(max(_OTHER_STARTS // len(drives) // (1 if system.symbolic else 4), 1), rng)[:, :n]
        starts = system.coordinates.with_latent(starts[:, : system.output_count], drive)
        for part in system.parts[1:]:  # a forcing keeps to its own orbit
            own = truth.follow(truth.starts[:1], times)[0]
            starts[:, part.rows] = own[rng.integers(len(own), size=len(starts))][:, part.rows]
        paths = true_orbits(system, drive, starts, times, region.half[:n], 1e-7).states
        found += [drive.points(times, path) for path in paths]
    return np.array(found)


def training_points(
    system: FittedSystem, truth: Truth, attractor: Attractor, region: Region, count: int, rng: np.random.Generator
) -> TrainingPoints:
    n, times = system.size, truth.times
    own = np.array([truth.drive.points(times, path) for path in truth.follow(truth.starts, times)])
    extent = np.where(np.ptp(own, axis=(0, 1)) > 0, own[evenly_along(own / region.half, 500)].std(axis=0), 0)
    for under in system.conditions.values():
        theirs = system_truth(under, region)
        own = np.concatenate([own, [theirs.drive.points(times, path) for path in theirs.follow(theirs.starts, times)]])
    drives = other_drives(system, region, rng)
    others = _other_paths(system, truth, [truth.drive, *drives], region, rng)
    settled = others[:, others.shape[1] // 3 :]
    near = attractor.is_near(settled[..., :n])
    pools = [truth.drive.points(attractor.times, attractor.states)]
    if attractor.is_spread(settled[near][..., :n]):
        pools += [np.concatenate(settled[near])] * 2
    if len(used := _in_use(system, truth, drives, region, rng)):
        pools += [used] * _IN_USE
    counts = [round(share * count) for share in _SHARES]
    on = np.concatenate([pool[rng.integers(len(pool), size=counts[0] // len(pools))] for pool in pools])

    spread = np.maximum(on.std(axis=0), _FLATTEST * extent)
    scale = np.where(spread > 1e-6 * region.half, spread, region.half) * np.sqrt(n)
    groups = [on, own[evenly_along(own / scale, counts[1])]]
    if branches := fixed_point_paths(system, region) if system.coordinates.varied else []:
        fixed = np.concatenate(branches)  # no orbit stays on the unstable ones, between the attractors
        groups[0] = np.vstack([groups[0], fixed[rng.integers(len(fixed), size=counts[1])]])
    if near.any():
        ways = others[near][:, : others.shape[1] // 10]
        groups.append(ways[evenly_along(ways / scale, counts[2])])
    weights = np.repeat(_WEIGHTS[: len(groups)], list(map(len, groups)))
    return TrainingPoints(np.concatenate(groups), weights, on.mean(axis=0), scale)
