"""Episodes: short stretches of the system's orbits, on which a spiking network is trained and chosen."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from rnnsynth.analysis.attractor import NEAR, Attractor, Truth, evenly_along, system_truth
from rnnsynth.fitted.orbits import noisy_orbits
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.solvers.equations import true_orbits
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import Drive
from rnnsynth.training.robust.points import other_drives, spec_paths

FULL_WEIGHT = 1.0  # on the errors of all episodes but the transients
_TRANSIENT_WEIGHT = 0.2  # since the attractor is where a network spends its time

_TRANSIENTS = 0.2  # the share of episodes that start on the spec's ways to the attractor
_OTHER_SIGNALS = 0.5  # the share of a driven system's that are under other signals than the spec's
_CONDITIONS = 0.5  # episodes under all conditions together, for each that is under the spec's own signals

_NOISY = 1.0  # episodes from where noise takes the spec's orbits, for each from where they go without it

_NOISY_TRIALS = 32
_TRANSIENT_STATES = 300  # evenly spaced along the first third of the spec's orbits
_OTHER_STARTS = 48  # all over the domain. The spec's few orbits need not cover a ring of fixed points
_FROM_OTHER_STARTS = 2  # states where those settle, for each on the spec's own attractor

# Further orbits have only every so many of the truth's times.
_SETTLING_STRIDE = 30  # from the other starts
_DRIVEN_STRIDE = 10  # under conditions and other signals

_TOLERANCE = 1e-7  # of the solver, far below the spikes' noise
_ROUNDING = 1 + 1e-9  # an episode may end at the duration itself


@dataclass(frozen=True)
class Episode:
    drive: Drive
    times: np.ndarray  # (K,), evenly spaced. They are called its rows
    states: np.ndarray  # (K, n), a true orbit
    weight: float  # on its errors
    emphasis: np.ndarray  # (K,), up to 1: a further factor on each row's squared error

    @property
    def points(self) -> np.ndarray:
        """Its states and inputs (K, variables)."""
        return self.drive.points(self.times, self.states)


@dataclass(frozen=True)
class EpisodeStarts:
    """States from which episodes may begin, with the times at which they were visited under that drive."""

    drive: Drive
    times: np.ndarray  # (N,)
    states: np.ndarray  # (N, n)
    share: float  # of the episodes, relative to the other groups of starts
    weight: float = FULL_WEIGHT


def _on_attractor(
    system: FittedSystem, truth: Truth, attractor: Attractor, region: Region, rng: np.random.Generator
) -> EpisodeStarts:
    """Return where the spec's orbits settle, and where those from elsewhere do if that is nearby."""
    states = attractor.states
    times = attractor.times
    can_start_anywhere = not (truth.drive.is_timed or system.parts[1:] or system.coordinates.latent)
    if can_start_anywhere:
        starts = region.uniform(_OTHER_STARTS, rng)
        rows = truth.times[::_SETTLING_STRIDE]
        paths = true_orbits(system, truth.drive, starts, rows, region.half, _TOLERANCE).states
        settled = paths[:, len(rows) // 3 :]
        nearby = settled[attractor.is_near(settled)]
        if attractor.is_spread(nearby):
            added = rng.choice(np.concatenate(nearby), _FROM_OTHER_STARTS * len(states))
            states = np.vstack([states, added])
            times = np.zeros(len(states))
    return EpisodeStarts(drive=truth.drive, times=times, states=states, share=1 - _TRANSIENTS)


def _on_transients(truth: Truth, half: np.ndarray) -> EpisodeStarts:
    """Return states on the spec's ways to the attractor."""
    paths = truth.follow(truth.starts, truth.times)
    early = paths[:, : len(truth.times) // 3]
    orbits, rows = evenly_along(early / half, _TRANSIENT_STATES)
    return EpisodeStarts(
        drive=truth.drive,
        times=truth.times[rows],
        states=paths[orbits, rows],
        share=_TRANSIENTS,
        weight=_TRANSIENT_WEIGHT,
    )


def _under_conditions(system: FittedSystem, region: Region) -> list[EpisodeStarts]:
    """Return the states along each condition's first orbit."""
    groups = []
    for condition in system.conditions.values():
        truth = system_truth(condition, region)
        times = truth.times[::_DRIVEN_STRIDE]
        states = truth.follow(truth.starts[:1], times)[0]
        share = _CONDITIONS / len(system.conditions)
        groups.append(EpisodeStarts(drive=truth.drive, times=times, states=states, share=share))
    return groups


def _under_other_drives(
    system: FittedSystem, truth: Truth, region: Region, rng: np.random.Generator
) -> list[EpisodeStarts]:
    """Return the states along one orbit for each other drive, unless it goes far outside the region."""
    drives = other_drives(system, region, rng)
    times = truth.times[::_DRIVEN_STRIDE]
    groups = []
    for drive in drives:
        start = rng.choice(truth.starts, 1)
        states = true_orbits(system, drive, start, times, region.half[: system.size], _TOLERANCE).states[0]
        if (np.abs(region.to_unit(drive.points(times, states))) < NEAR).all():
            share = _OTHER_SIGNALS / (1 - _OTHER_SIGNALS) / len(drives)
            groups.append(EpisodeStarts(drive=drive, times=times, states=states, share=share))
    return groups


def _under_noise(system: FittedSystem, truth: Truth, region: Region, rng: np.random.Generator) -> list[EpisodeStarts]:
    """Return the states of noisy trials under the spec's signals, if the system has noise."""
    if not system.noise:
        return []
    n = system.size
    usual = np.concatenate(spec_paths(truth, truth.times[::_SETTLING_STRIDE]))
    paths = noisy_orbits(system, truth.drive, usual, region.half[:n], _NOISY_TRIALS, rng)
    if not len(paths):
        return []
    times = np.tile(np.linspace(0, system.duration, paths.shape[1]), len(paths))
    return [EpisodeStarts(drive=truth.drive, times=times, states=np.concatenate(paths)[:, :n], share=_NOISY)]


def episode_starts(
    system: FittedSystem, truth: Truth, attractor: Attractor, region: Region, rng: np.random.Generator
) -> list[EpisodeStarts]:
    """Return all groups of starts. The first is that on the attractor."""
    transients = _on_transients(truth, region.half[: system.size])
    return [
        _on_attractor(system, truth, attractor, region, rng),
        transients,
        *_under_noise(system, truth, region, rng),
        *_under_conditions(system, region),
        *_under_other_drives(system, truth, region, rng),
    ]


def episodes_at(
    system: FittedSystem,
    drive: Drive,
    starts: np.ndarray,
    times: np.ndarray,
    region: Region,
    weight: float = FULL_WEIGHT,
) -> list[Episode]:
    """Return an episode over the times from each of the starts (N, n), unless its orbit fails.

    Episodes are samples of the flow, and so have no jumps and no noise. Both act on the network from outside.
    """
    without_jumps = Drive.of(drive.signals)
    paths = true_orbits(system, without_jumps, starts, times, region.half[: system.size], _TOLERANCE).states
    finite_paths = paths[np.isfinite(paths).all(axis=(1, 2))]
    emphasis = np.ones(len(times))
    return [Episode(drive, times, states, weight, emphasis) for states in finite_paths]


def _episodes_from(
    system: FittedSystem,
    group: EpisodeStarts,
    times: np.ndarray,
    count: int,
    region: Region,
    rng: np.random.Generator,
) -> list[Episode]:
    """Return up to `count` episodes from one group. A drive is never asked beyond the duration."""
    # Without signals, time does not matter, and every episode begins at 0.
    begins = group.times if group.drive.signals else np.zeros(len(group.times))
    allowed = np.flatnonzero(begins + times[-1] <= system.duration * _ROUNDING)
    if not len(allowed):
        return []
    chosen = rng.choice(allowed, count)

    episodes = []
    for begin in np.unique(begins[chosen]):
        starts = group.states[chosen[begins[chosen] == begin]]
        episodes += episodes_at(system, group.drive, starts, begin + times, region, group.weight)
    return episodes


def drawn_episodes(
    system: FittedSystem,
    groups: list[EpisodeStarts],
    times: np.ndarray,
    count: int,
    region: Region,
    rng: np.random.Generator,
) -> list[Episode]:
    """Return about `count` episodes, each over the `times` from its own start on."""
    shares = np.array([group.share for group in groups])
    counts = rng.multinomial(count, shares / shares.sum())
    episodes = []
    for group, group_count in zip(groups, counts):
        episodes += _episodes_from(system, group, times, group_count, region, rng)
    return episodes


def low_pass(values: np.ndarray, rows: float, start: np.ndarray | float = 0.0) -> np.ndarray:
    """Filter along the first axis, with a time constant of that many rows and the gain 1.

    With a = exp(-1 / rows), this is y_k = a y_(k-1) + (1 - a) x_k, from y_(-1) = start.
    """
    kept = np.exp(-1 / rows)
    initial = kept * (start + np.zeros_like(values[:1]))
    filtered, _ = lfilter([1 - kept], [1, -kept], values, axis=0, zi=initial)
    return filtered


def smooth_noise(shape: tuple[int, int], rows: float, rng: np.random.Generator) -> np.ndarray:
    """Return noise of variance 1, which changes along the first axis over that many rows.

    It is white noise through two low-pass filters, which leave a variance of about 1 / (4 rows).
    """
    length, columns = shape
    warm_up = int(5 * rows)  # by when the filters have forgotten their start
    white = rng.standard_normal((length + warm_up, columns))
    filtered = low_pass(low_pass(white, rows), rows)
    return 2 * np.sqrt(rows) * filtered[warm_up:]
