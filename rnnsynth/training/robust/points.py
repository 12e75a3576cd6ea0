"""Where a robust network is trained: on the whole attractor, and more lightly on the ways to it.

The points form three groups, of falling weight: on the attractor, on the spec's own transients, and on transients from
all over the domain. For a driven or noisy system, the attractor includes where other signals and the noise lead.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from rnnsynth.analysis.attractor import NEAR, Attractor, Truth, evenly_along, system_truth
from rnnsynth.analysis.bifurcations.diagram import fixed_point_paths
from rnnsynth.analysis.held_fields import held_system
from rnnsynth.analysis.invariants.fixed_points import fixed_points
from rnnsynth.fitted.draws import drawn_treatments
from rnnsynth.fitted.orbits import noisy_orbits
from rnnsynth.fitted.system import FittedSystem, default_drive
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive, Sampled

# Each group's share of the points, and the weight of one of its points.
_ATTRACTOR_SHARE = 0.65
ATTRACTOR_WEIGHT = 1.0
_OWN_TRANSIENT_SHARE = 0.25
_OWN_TRANSIENT_WEIGHT = 0.04
_OTHER_TRANSIENT_SHARE = 0.1
_OTHER_TRANSIENT_WEIGHT = 0.005

# The attractor's points from other sources, as multiples of those from the spec's own orbits.
_FROM_OTHER_STARTS = 2
_IN_USE = 4  # the spec's own signals are only one example
_MEMORIES = 3  # as many as from the spec's and other starts together

_OTHER_STARTS = 96  # all over the domain. The spec's few orbits need not cover a ring of fixed points
_FEWER_FOR_A_FUNCTION = 4  # a field that is a Python function is slow, and gets this many times fewer
_TIME_STRIDE = 5  # the further orbits have only every so many of the truth's times
_TOLERANCE = 1e-7  # of their solver

_RANDOM_DRIVES = 20
_KNOTS = (2, 2, 4, 12, 40)  # the corners of those random signals, in turn
_HELD_DRIVES = 8  # a random signal seldom stays near an end of its range until the state has settled there
_DRAWN_DRIVES = 10  # two of each kind, which adds rest, steps and pulses
_NOISY_TRIALS = 64  # they give far more points than are drawn from them
_NOISE_STRIDE = 50  # only every so many visited points are handed to the noisy trials

_ORBITS_PER_POINT = 12  # from about each fixed point of a system with several memories
_ABOUT_A_POINT = 0.05  # in half ranges

_EXTENT_POINTS = 500  # along the spec's orbits, whose deviation is a variable's extent
_FLATTEST = 0.3  # of that extent: a variable's least scale, however flat the attractor is in it
_STILL = 1e-6  # of the region's half width. A variable that spreads less never moves

_TUBE_CENTRES = 1500
_GAPS = 0.15  # radii that a tube is thicker than its points are scattered


@dataclass(frozen=True)
class TrainingPoints:
    points: np.ndarray  # (N, variables), those on the attractor first
    weights: np.ndarray  # (N,)
    centre: np.ndarray  # (variables,)
    scale: np.ndarray  # (variables,): in these units the attractor's RMS radius is about 1

    def scattered(self, thickness: float, rng: np.random.Generator) -> np.ndarray:
        """Return the points, each moved by up to `thickness` radii in a random direction."""
        moves = rng.standard_normal(self.points.shape)
        distances = thickness * rng.random((len(moves), 1))
        moves *= distances / np.linalg.norm(moves, axis=1, keepdims=True)
        return self.points + moves * self.scale

    def tube(self, thickness: float, limits: Region) -> Region:
        """Return the region that the scattered points fill, with room for the gaps between them.

        Its box is that of `limits`, widened where the tube needs it.
        """
        thickness += _GAPS
        low = np.minimum(limits.low, self.points.min(axis=0) - thickness * self.scale)
        high = np.maximum(limits.high, self.points.max(axis=0) + thickness * self.scale)
        stride = 1 + len(self.points) // (_TUBE_CENTRES + 1)
        scale_in_half_widths = 2 * self.scale / (high - low)
        return Region(low, high, self.points[::stride], float(thickness * scale_in_half_widths.max()))


def attractor_scale(settled: np.ndarray, extent: np.ndarray, half: np.ndarray, n: int) -> np.ndarray:
    """Return the scale of each variable, in which an attractor of n states has an RMS radius of about 1.

    `settled` (N, variables) are points on it, and `extent` is each variable's spread on the ways to it. A variable that
    never moves gets its `half` range.
    """
    spread = np.maximum(settled.std(axis=0), _FLATTEST * extent)
    return np.where(spread > _STILL * half, spread, half) * np.sqrt(n)


def spec_paths(truth: Truth, times: np.ndarray) -> np.ndarray:
    """Return the points (orbits, times, variables) of the orbits from the spec's starts."""
    return np.array([truth.drive.points(times, states) for states in truth.follow(truth.starts, times)])


def _signals_within(low: float, high: float, duration: float, rng: np.random.Generator) -> list[Sampled]:
    """Return signals for one input: random ones from slow to quick, and held ones from end to end of its range."""
    all_values = [rng.uniform(low, high, _KNOTS[index % len(_KNOTS)]) for index in range(_RANDOM_DRIVES)]
    for level in rng.permutation(np.linspace(low, high, _HELD_DRIVES)):
        all_values.append(np.full(2, level))
    return [Sampled(np.linspace(0, duration, len(values)), values) for values in all_values]


def other_drives(system: FittedSystem, region: Region, rng: np.random.Generator) -> list[Drive]:
    """Return drives beside the spec's own: random and held signals, those of drawn trials, and the conditions'."""
    of_conditions = [default_drive(condition) for condition in system.conditions.values()]
    names = system.coordinates.supplied
    if not names:
        return of_conditions

    signals = {}
    for name, (low, high) in zip(names, system.ranges[system.size :]):
        signals[name] = _signals_within(low, high, system.duration, rng)
    drives = []
    for index in range(_RANDOM_DRIVES + _HELD_DRIVES):
        drives.append(default_drive(system, {name: choices[index] for name, choices in signals.items()}))

    for treatment in islice(drawn_treatments(system, region, system.duration, rng), _DRAWN_DRIVES):
        drives.append(default_drive(system, treatment.signals))
    return drives + of_conditions


def _points_in_use(
    system: FittedSystem, truth: Truth, drives: list[Drive], region: Region, rng: np.random.Generator
) -> np.ndarray:
    """Return where the spec's starts lead under other signals and under noise, as users will apply: (N, variables)."""
    times = truth.times[::_TIME_STRIDE]
    half = region.half[: system.size]
    trials = max(_NOISY_TRIALS // (1 + len(drives)), 1)
    if system.noise:
        drives = [truth.drive, *drives]

    all_paths = [np.empty((0, len(system.variables)))]
    for drive in drives:
        solution = true_orbits(system, drive, truth.starts, times, half, _TOLERANCE)
        paths = [drive.points(times, states) for states in solution.states]
        if system.noise and np.isfinite(paths).all():
            visited = np.concatenate(paths)[::_NOISE_STRIDE]
            paths = list(noisy_orbits(system, drive, visited, half, trials, rng))
        all_paths += paths

    points = np.concatenate(all_paths)
    is_near_region = (np.abs(region.to_unit(points)) < NEAR).all(axis=1)
    return points[is_near_region]


def _other_paths(
    system: FittedSystem, truth: Truth, drives: list[Drive], region: Region, rng: np.random.Generator
) -> np.ndarray:
    """Return the points (orbits, times, variables) of orbits from all over the domain, some under each drive."""
    n = system.size
    times = truth.times[::_TIME_STRIDE]
    count = _OTHER_STARTS // len(drives)
    if not system.symbolic:
        count //= _FEWER_FOR_A_FUNCTION

    paths = []
    for drive in drives:
        outputs = region.uniform(max(count, 1), rng)[:, : system.output_count]
        starts = system.coordinates.with_latent(outputs, drive)
        for forcing in system.parts[1:]:  # a forcing keeps to its own orbit
            orbit = truth.follow(truth.starts[:1], times)[0]
            rows = rng.integers(len(orbit), size=len(starts))
            starts[:, forcing.rows] = orbit[rows][:, forcing.rows]
        solution = true_orbits(system, drive, starts, times, region.half[:n], _TOLERANCE)
        paths += [drive.points(times, states) for states in solution.states]
    return np.array(paths)


def _between_memories(system: FittedSystem, truth: Truth, region: Region, rng: np.random.Generator) -> np.ndarray:
    """Return points (N, variables) about all fixed points of a driven system that can rest in several states.

    Its inputs may leave it in any of those, and the saddles between them decide in which. A few drawn signals visit
    only some. The inputs are held as near to 0 as they can be. Any other system gets no points.
    """
    coordinates = system.coordinates
    has_plain_inputs = len(coordinates.supplied) == len(system.inputs) > len(coordinates.varied)
    if not has_plain_inputs or not system.symbolic:
        return np.empty((0, len(system.variables)))

    inputs = np.clip(0.0, region.low[system.size :], region.high[system.size :])
    for column, name in enumerate(system.inputs):
        if name in coordinates.varied:
            inputs[column] = coordinates.varied[name].default
    field = held_system(system, region, inputs)
    points = fixed_points(field)
    if sum(point.stable for point in points) < 2:
        return np.empty((0, len(system.variables)))

    # Orbits that leave each point show the ways from one to the next.
    centres = np.repeat([point.state for point in points], _ORBITS_PER_POINT, axis=0)
    starts = centres + _ABOUT_A_POINT * field.scale * rng.standard_normal(centres.shape)
    assert field.orbits
    paths = field.orbits(starts, truth.times[::_TIME_STRIDE], _TOLERANCE)
    paths = paths[np.isfinite(paths).all(axis=(1, 2))]
    on_the_ways = paths[evenly_along(paths / field.scale, len(starts))]
    states = np.vstack([starts, on_the_ways])
    return np.hstack([states, np.tile(inputs, (len(states), 1))])


def _drawn_from(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return points[rng.integers(len(points), size=count)]


def _extent(paths: np.ndarray, region: Region) -> np.ndarray:
    """Return each variable's deviation along the paths (orbits, times, variables). It is 0 for one that stays put."""
    deviations = paths[evenly_along(paths / region.half, _EXTENT_POINTS)].std(axis=0)
    return np.where(np.ptp(paths, axis=(0, 1)) > 0, deviations, 0)


def training_points(
    system: FittedSystem, truth: Truth, attractor: Attractor, region: Region, count: int, rng: np.random.Generator
) -> TrainingPoints:
    """Return about `count` weighted points, with the unit coordinates that suit them."""
    n = system.size
    own_paths = spec_paths(truth, truth.times)
    extent = _extent(own_paths, region)
    for condition in system.conditions.values():
        own_paths = np.concatenate([own_paths, spec_paths(system_truth(condition, region), truth.times)])

    # The orbits from elsewhere count as settled after a third of their time, and as transient in its first tenth.
    drives = other_drives(system, region, rng)
    other_paths = _other_paths(system, truth, [truth.drive, *drives], region, rng)
    rows = other_paths.shape[1]
    settled = other_paths[:, rows // 3 :]
    ends_near = attractor.is_near(settled[..., :n])

    # Each pool gives equally many of the attractor's points, so one that is listed twice gives twice as many.
    pools = [truth.drive.points(attractor.times, attractor.states)]
    if attractor.is_spread(settled[ends_near][..., :n]):
        pools += [np.concatenate(settled[ends_near])] * _FROM_OTHER_STARTS
    in_use = _points_in_use(system, truth, drives, region, rng)
    if len(in_use):
        pools += [in_use] * _IN_USE
    memories = _between_memories(system, truth, region, rng)
    if len(memories):
        pools += [memories] * _MEMORIES
    count_per_pool = round(_ATTRACTOR_SHARE * count) // len(pools)
    on_attractor = np.concatenate([_drawn_from(pool, count_per_pool, rng) for pool in pools])
    centre = on_attractor.mean(axis=0)
    scale = attractor_scale(on_attractor, extent, region.half, n)

    transient_count = round(_OWN_TRANSIENT_SHARE * count)
    branches = fixed_point_paths(system, region) if system.coordinates.varied else []
    if branches:  # no orbit stays on the unstable fixed points, between the attractors
        on_attractor = np.vstack([on_attractor, _drawn_from(np.concatenate(branches), transient_count, rng)])

    own_transients = own_paths[evenly_along(own_paths / scale, transient_count)]
    groups = [(on_attractor, ATTRACTOR_WEIGHT), (own_transients, _OWN_TRANSIENT_WEIGHT)]
    if ends_near.any():
        approaches = other_paths[ends_near][:, : rows // 10]
        other_transients = approaches[evenly_along(approaches / scale, round(_OTHER_TRANSIENT_SHARE * count))]
        groups.append((other_transients, _OTHER_TRANSIENT_WEIGHT))

    return TrainingPoints(
        points=np.concatenate([points for points, _ in groups]),
        weights=np.concatenate([np.full(len(points), weight) for points, weight in groups]),
        centre=centre,
        scale=scale,
    )
