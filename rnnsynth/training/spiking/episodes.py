"""Short stretches of the system's orbits, on which a spiking network is trained and chosen."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from rnnsynth.analysis.attractor import NEAR, Attractor, Truth, evenly_along, system_truth
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive
from rnnsynth.training.robust.points import other_drives

_TRANSIENTS = 0.2  # the share of episodes that start on the spec's ways to the attractor
_OTHER_SIGNALS = 0.5  # the share of a driven system's that are under other signals than the spec's
_CONDITIONS = 0.5  # episodes under all conditions together, for each that is under the spec's own signals
_TRANSIENT_WEIGHT = 0.2  # on their errors, since the attractor is where a network spends its time
_OTHER_STARTS = 48  # all over the domain. The spec's few orbits need not cover a ring of fixed points
_ROUGH = 1e-7  # the solver's tolerance, far below the spikes' noise


@dataclass(frozen=True)
class Episode:
    drive: Drive
    times: np.ndarray  # (K,), even
    states: np.ndarray  # (K, n), a true orbit
    weight: float

    @property
    def points(self) -> np.ndarray:
        return self.drive.points(self.times, self.states)


@dataclass(frozen=True)
class Starts:
    """States from which episodes may begin, with the times at which they were visited under that drive."""

    drive: Drive
    times: np.ndarray
    states: np.ndarray
    share: float  # of the episodes
    weight: float = 1.0


def _settled(
    system: FittedSystem, truth: Truth, attractor: Attractor, region: Region, rng: np.random.Generator
) -> Starts:
    """Where the spec's orbits settle, and those from elsewhere that settle near them."""
    states, times = attractor.states, attractor.times
    if not (truth.drive.is_timed or system.parts[1:] or system.coordinates.latent):
        starts, rows = region.uniform(_OTHER_STARTS, rng), truth.times[::30]
        late = true_orbits(system, truth.drive, starts, rows, region.half, _ROUGH).states[:, len(rows) // 3 :]
        if attractor.is_spread(near := late[attractor.is_near(late)]):
            states = np.vstack([states, rng.choice(np.concatenate(near), 2 * len(states))])
            times = np.zeros(len(states))
    return Starts(truth.drive, times, states, 1 - _TRANSIENTS)


def episode_starts(
    system: FittedSystem, truth: Truth, attractor: Attractor, region: Region, rng: np.random.Generator
) -> list[Starts]:
    """The first are those on the attractor."""
    own, half = truth.follow(truth.starts, truth.times), region.half[: system.size]
    orbits, rows = evenly_along(own[:, : len(truth.times) // 3] / half, 300)
    orbits, rows = np.append(orbits, np.arange(len(own)).repeat(20)), np.append(rows, np.zeros(20 * len(own), int))
    found = [_settled(system, truth, attractor, region, rng)]
    found.append(Starts(truth.drive, truth.times[rows], own[orbits, rows], _TRANSIENTS, _TRANSIENT_WEIGHT))
    for under in system.conditions.values():
        theirs = system_truth(under, region)
        times = theirs.times[::10]
        path = theirs.follow(theirs.starts[:1], times)[0]
        found.append(Starts(theirs.drive, times, path, _CONDITIONS / len(system.conditions)))
    for drive in (drives := other_drives(system, region, rng)):
        times = truth.times[::10]
        path = true_orbits(system, drive, rng.choice(truth.starts, 1), times, half, _ROUGH).states[0]
        if (np.abs(region.to_unit(drive.points(times, path))) < NEAR).all():
            found.append(Starts(drive, times, path, _OTHER_SIGNALS / (1 - _OTHER_SIGNALS) / len(drives)))
    return found


def episodes(
    system: FittedSystem, starts: list[Starts], times: np.ndarray, count: int, region: Region, rng: np.random.Generator
) -> Iterator[Episode]:
    """About that many, over the `times` from each one's start on. A drive is never asked beyond the duration.

    They are samples of the flow, and so have no jumps: an event acts on the network from outside.
    """
    shares, half = np.array([each.share for each in starts]), region.half[: system.size]
    for group, number in zip(starts, rng.multinomial(count, shares / shares.sum())):
        driven = bool(group.drive.signals)
        rows = np.flatnonzero(group.times * driven + times[-1] <= system.duration * (1 + 1e-9))
        rows = rng.choice(rows, number) if len(rows) else rows
        for begin in np.unique(begins := group.times[rows] * driven):
            found = true_orbits(
                system, Drive.of(group.drive.signals), group.states[rows[begins == begin]], begin + times, half, _ROUGH
            )
            whole = found.states[np.isfinite(found.states).all(axis=(1, 2))]
            yield from (Episode(group.drive, begin + times, states, group.weight) for states in whole)


def low_pass(values: np.ndarray, rows: float, start: np.ndarray | float = 0.0) -> np.ndarray:
    """Along the first axis, with a time constant of that many rows and the gain 1."""
    kept = np.exp(-1 / rows)
    return lfilter([1 - kept], [1, -kept], values, axis=0, zi=kept * (start + 0 * values[:1]))[0]


def wander(shape: tuple[int, int], rows: float, rng: np.random.Generator) -> np.ndarray:
    """Smooth noise of variance 1, which changes over that many rows."""
    warm = int(5 * rows)
    noise = low_pass(low_pass(rng.standard_normal((shape[0] + warm, shape[1])), rows), rows)
    return 2 * np.sqrt(rows) * noise[warm:]
