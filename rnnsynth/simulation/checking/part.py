"""The orbits of a batch that share a treatment, and the true orbits beside them.

Throughout, `trials` are indices of orbits within the part.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.numerics.orbit_errors import deviations
from rnnsynth.simulation.checking.true_orbit import TrueOrbit, check_times
from rnnsynth.simulation.checking.yardstick import Yardstick
from rnnsynth.simulation.runs import NetworkRun
from rnnsynth.simulation.trials import NoisyRun
from rnnsynth.solvers.grids import subdivided
from rnnsynth.solvers.stochastic import bridged, replayed
from rnnsynth.systems.regions import random_stream, trial_stream
from rnnsynth.systems.treatments import Case
from rnnsynth.truth.experiment import Experiment
from rnnsynth.truth.noisy import NoisyExperiment

_RANGE_ROWS = 201  # at least, of a true orbit, so that few rows of output do not hide its range
_MOST_DRAWS = 1_000_000  # random numbers that are held at once

FINER = 4  # noisy trials are solved again with steps this many times shorter, which shows the solver's own error
SOLVER_ERROR_FACTOR = 3  # times that error, by which two solvers in other coordinates may differ
_FIRST_WINDOW = 0.2  # of a noisy trial. The steps' error over all of it is allowed from the start, as it may begin at 0

# The error of a noisy step falls only as its square root, so a trial that is merely FINER times finer can agree with a
# coarse one by chance. Where all trials together can afford it, their steps are therefore made shorter still.
_FINEST = 32  # times shorter, at most
_MOST_FINE_STEPS = 400_000  # of all trials


@dataclass(frozen=True, eq=False)
class CheckedPart:
    """The network's orbits of one case, with all that is needed to run them again."""

    number: int  # among the parts of its batch
    case: Case
    run: NetworkRun
    noisy: NoisyRun | None
    seed: int
    times: np.ndarray
    states: np.ndarray  # (orbits, times, n): the network's

    def increments(self, trials: np.ndarray) -> np.ndarray:
        """Return the Wiener increments (steps, trials, sources) of those trials, drawn again from the run's seed."""
        assert self.noisy
        orbit_count = len(self.states)
        wiener = self.noisy.sde.wiener(orbit_count, trial_stream(self.seed, self.number))
        steps = np.diff(self.noisy.grid)

        # The numbers of all orbits must be drawn to get those of a few, so that is done in blocks of steps.
        block_count = min(1 + len(steps) * orbit_count // _MOST_DRAWS, len(steps))
        return np.concatenate([wiener(block)[:, trials] for block in np.array_split(steps, block_count)])


@dataclass(frozen=True, eq=False)
class OrbitPair:
    """One orbit of the network, with the true one."""

    part: CheckedPart
    trial: int  # within the part
    true: TrueOrbit
    errors: np.ndarray  # (times, n), over the true orbit's scales
    is_discounted: bool = False  # whether they leave out what a noisy solver's steps account for

    @property
    def states(self) -> np.ndarray:
        """The network's orbit (times, n)."""
        return self.part.states[self.trial]


def noiseless_pairs(
    part: CheckedPart, trials: np.ndarray, experiment: Experiment, yardstick: Yardstick
) -> list[OrbitPair]:
    """Return those orbits of a system without noise, each beside its true one."""
    times = np.union1d(part.times, check_times(experiment, _RANGE_ROWS))

    # A spiking network's trials share their start, and so their true orbit.
    distinct_starts, start_of_trial = np.unique(part.case.starts[trials], axis=0, return_inverse=True)
    solution = experiment.orbits(distinct_starts, times, yardstick.solver_scale)
    true_orbits = TrueOrbit.all_of(experiment, yardstick, distinct_starts, times, solution)

    pairs = []
    for trial, start_index in zip(trials.tolist(), start_of_trial.ravel()):
        true = true_orbits[start_index]
        pairs.append(OrbitPair(part, trial, true, true.errors(part.times, part.states[trial])))
    return pairs


def noisy_pairs(part: CheckedPart, trials: np.ndarray, experiment: Experiment, yardstick: Yardstick) -> list[OrbitPair]:
    """Return those noisy trials, each beside a true one with the same steps and random numbers.

    Then only the fields differ. That fails where the network has other coordinates or a memory, since the same steps
    then err in another way on each side. If the two differ by more than the limit there, what the steps themselves
    account for is taken off.
    """
    comparison = _NoisyComparison(part, trials, experiment, yardstick)
    pairs = comparison.plain_pairs()
    is_within_limit = np.max([pair.errors for pair in pairs]) <= yardstick.limit
    is_rewritten = bool(part.run.network.coordinates.subject)
    if is_within_limit or not is_rewritten:
        return pairs
    return comparison.discounted_pairs([pair.true for pair in pairs])


class _NoisyComparison:
    """Trials of the network and of the equations along the same Wiener paths.

    Wherever a grid has times that the network's run lacked, a Brownian bridge fills those paths in.
    """

    def __init__(self, part: CheckedPart, trials: np.ndarray, experiment: Experiment, yardstick: Yardstick) -> None:
        assert part.noisy
        self.part = part
        self.network_run = part.noisy
        self.trials = trials.tolist()
        self.experiment = experiment
        self.yardstick = yardstick
        self.starts = part.case.starts[trials]
        self.rng = random_stream(part.seed, "bridges")

        event_times = experiment.event_times[experiment.event_times < part.times[-1]]
        self.grid = np.union1d(part.noisy.grid, event_times)
        self.increments = bridged(part.noisy.grid, part.increments(trials), self.grid, self.rng)
        self.times = np.union1d(part.times, self.grid[:: 1 + len(self.grid) // _RANGE_ROWS])

        visited = np.concatenate(part.states[trials])
        self.true_run = NoisyExperiment(experiment, self.starts, visited, yardstick.solver_scale)

    def plain_pairs(self) -> list[OrbitPair]:
        """Return the pairs with their whole distances as errors."""
        true_trials = self._true_trials(self.grid, self.increments)
        pairs = []
        for trial, true in zip(self.trials, true_trials):
            errors = true.errors(self.part.times, self.part.states[trial])
            pairs.append(OrbitPair(self.part, trial, true, errors))
        return pairs

    def discounted_pairs(self, true_coarse: list[TrueOrbit]) -> list[OrbitPair]:
        """Return the pairs with finer true trials, and with errors that leave out those of the steps.

        The error of each side's steps is how far its trial moves when they are shortened.
        """
        fine_grid, _ = subdivided(self.grid, self._refinement())
        fine_increments = bridged(self.grid, self.increments, fine_grid, self.rng)
        true_fine = self._true_trials(fine_grid, fine_increments)
        network_coarse = self._network_trials(self.grid, self.increments)
        network_fine = self._network_trials(fine_grid, fine_increments)

        output_rows = np.searchsorted(self.times, self.part.times)
        allowances = []
        for index, true in enumerate(true_fine):
            true_step_errors = true.errors(self.times, true_coarse[index].states)
            network_step_errors = deviations(network_coarse[index], network_fine[index], true.scales)
            allowances.append(_allowance(self.times, true_step_errors + network_step_errors)[output_rows])
        usual_allowance = np.median(allowances, axis=0)  # which serves a trial whose own is small by chance

        pairs = []
        for trial, true, allowance in zip(self.trials, true_fine, allowances):
            distances = true.errors(self.part.times, self.part.states[trial])
            errors = np.fmax(distances - np.fmax(allowance, usual_allowance), 0)
            pairs.append(OrbitPair(self.part, trial, true, errors, is_discounted=True))
        return pairs

    def _refinement(self) -> int:
        """Return into how many parts each step is cut."""
        if self.experiment.problem.lags:  # whose steps cost far more
            return FINER
        affordable = _MOST_FINE_STEPS // (len(self.grid) * len(self.trials))
        return int(np.clip(affordable, FINER, _FINEST))

    def _true_trials(self, grid: np.ndarray, increments: np.ndarray) -> list[TrueOrbit]:
        solution = self.true_run.trials(self.starts, grid, self.times, replayed(increments))
        return TrueOrbit.all_of(self.experiment, self.yardstick, self.starts, self.times, solution)

    def _network_trials(self, grid: np.ndarray, increments: np.ndarray) -> np.ndarray:
        return self.network_run.trials(self.starts, self.times, replayed(increments), grid).states


def _allowance(times: np.ndarray, step_errors: np.ndarray) -> np.ndarray:
    """Return the distance (times, n) that steps with those errors can account for.

    Their error is random, and passes through 0 by chance, so its largest value so far counts.
    """
    largest_so_far = np.maximum.accumulate(step_errors)
    largest_early = largest_so_far[np.searchsorted(times, _FIRST_WINDOW * times[-1])]
    return SOLVER_ERROR_FACTOR * np.maximum(largest_so_far, largest_early)
