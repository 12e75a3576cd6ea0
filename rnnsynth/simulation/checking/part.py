"""The orbits of a batch that share a treatment, and the true orbits beside them."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.numerics.orbit_errors import deviations
from rnnsynth.simulation.checking.true_orbit import TrueOrbit, telling_times
from rnnsynth.simulation.checking.yardstick import Yardstick
from rnnsynth.simulation.runs import NetworkRun
from rnnsynth.simulation.trials import NoisyRun
from rnnsynth.solvers.grids import subdivided
from rnnsynth.solvers.stochastic import bridged, replayed
from rnnsynth.systems.regions import random_stream, trial_stream
from rnnsynth.systems.treatments import Case
from rnnsynth.truth.experiment import Experiment
from rnnsynth.truth.noisy import NoisyExperiment

FINER = 4  # noisy trials are solved again with steps this many times shorter, which shows the solver's own error
SOLVER_ROOM = 3  # times that error, by which two solvers in other coordinates may differ
_RANGE_ROWS = 201  # at least, of a true orbit, so that few rows of output do not hide its range
# Where the steps of all trials stay below this number, they are up to this many times shorter. The error of a noisy
# step falls only as its square root, so a trial that is merely four times finer can agree with a coarse one by chance.
_FINE_STEPS, _FINEST = 400_000, 32
_FIRST_WINDOW = 0.2  # of a noisy trial. The steps' error over all of it is allowed from the start, as it may begin at 0
_DRAWS = 1_000_000  # random numbers that are held at once


@dataclass(frozen=True, eq=False)
class CheckedPart:
    number: int  # among the parts of its batch
    case: Case
    run: NetworkRun
    noisy: NoisyRun | None
    seed: int
    times: np.ndarray
    states: np.ndarray  # (orbits, times, n): the network's

    def increments(self, trials: np.ndarray) -> np.ndarray:
        """(steps, those trials, sources): the random numbers of the run, drawn again from its seed."""
        assert self.noisy
        wiener = self.noisy.sde.wiener(len(self.states), trial_stream(self.seed, self.number))
        steps = np.diff(self.noisy.grid)
        blocks = np.array_split(steps, min(1 + len(steps) * len(self.states) // _DRAWS, len(steps)))
        return np.concatenate([wiener(block)[:, trials] for block in blocks])


@dataclass(frozen=True, eq=False)
class OrbitPair:
    """One orbit of the network, with the true one."""

    part: CheckedPart
    trial: int  # within the part
    true: TrueOrbit
    errors: np.ndarray  # (times, n), over the scales
    is_discounted: bool = False  # whether they leave out what a noisy solver's steps account for

    @property
    def states(self) -> np.ndarray:
        return self.part.states[self.trial]


def quiet_pairs(part: CheckedPart, trials: np.ndarray, experiment: Experiment, yardstick: Yardstick) -> list[OrbitPair]:
    starts = part.case.starts[trials]
    times = np.union1d(part.times, telling_times(experiment, _RANGE_ROWS))
    distinct, which = np.unique(starts, axis=0, return_inverse=True)  # a spiking network's trials share a true orbit
    orbits = experiment.orbits(distinct, times, yardstick.solver_scale)
    true = TrueOrbit.all_of(experiment, yardstick, distinct, times, orbits)
    return [
        OrbitPair(part, trial, true[index], true[index].errors(part.times, part.states[trial]))
        for trial, index in zip(trials.tolist(), which.ravel())
    ]


def noisy_pairs(part: CheckedPart, trials: np.ndarray, experiment: Experiment, yardstick: Yardstick) -> list[OrbitPair]:
    """The true trials take the network's steps and random numbers, so that only the fields differ.

    That fails where the network has other coordinates or a memory, since the same steps then err in another way on
    each side. If they differ by more than the limit there, what the steps themselves account for is taken off.
    """
    assert part.noisy
    starts, ours, own_grid = part.case.starts[trials], part.states[trials], part.noisy.grid
    rng = random_stream(part.seed, "bridges")
    grid = np.union1d(own_grid, experiment.event_times[experiment.event_times < part.times[-1]])
    increments = bridged(own_grid, part.increments(trials), grid, rng)
    times = np.union1d(part.times, grid[:: 1 + len(grid) // _RANGE_ROWS])
    noisy = NoisyExperiment(experiment, starts, np.concatenate(ours), yardstick.solver_scale)

    def true_trials(steps: np.ndarray, numbers: np.ndarray) -> list[TrueOrbit]:
        orbits = noisy.trials(starts, steps, times, replayed(numbers))
        return TrueOrbit.all_of(experiment, yardstick, starts, times, orbits)

    true = true_trials(grid, increments)
    errors = [orbit.errors(part.times, states) for orbit, states in zip(true, ours)]
    if np.max(errors) <= yardstick.limit or not part.run.network.coordinates.subject:
        return [OrbitPair(part, trial, orbit, own) for trial, orbit, own in zip(trials.tolist(), true, errors)]

    affordable = 0 if experiment.problem.lags else _FINE_STEPS // (len(grid) * len(trials))
    fine_grid = subdivided(grid, int(np.clip(affordable, FINER, _FINEST)))[0]
    fine_increments = bridged(grid, increments, fine_grid, rng)
    true_fine = true_trials(fine_grid, fine_increments)
    ours_coarse = part.noisy.trials(starts, times, replayed(increments), grid).states
    ours_fine = part.noisy.trials(starts, times, replayed(fine_increments), fine_grid).states
    allowances = []
    for index, orbit in enumerate(true_fine):
        of_true_steps = orbit.errors(times, true[index].states)
        of_our_steps = deviations(ours_coarse[index], ours_fine[index], orbit.scales)
        allowances.append(_allowance(times, of_true_steps + of_our_steps)[np.searchsorted(times, part.times)])
    usual_allowance = np.median(allowances, axis=0)  # which serves a trial whose own is small by chance

    pairs = []
    for trial, orbit, states, allowance in zip(trials.tolist(), true_fine, ours, allowances):
        beyond = np.fmax(orbit.errors(part.times, states) - np.fmax(allowance, usual_allowance), 0)
        pairs.append(OrbitPair(part, trial, orbit, beyond, is_discounted=True))
    return pairs


def _allowance(times: np.ndarray, step_errors: np.ndarray) -> np.ndarray:
    """(times, n). The steps' error is random, and passes through 0 by chance, so its largest value so far counts."""
    largest_so_far = np.maximum.accumulate(step_errors)
    early = largest_so_far[np.searchsorted(times, _FIRST_WINDOW * times[-1])]
    return SOLVER_ROOM * np.maximum(largest_so_far, early)
