"""One true orbit, with all that is needed to look at it more closely."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rnnsynth.fitted.rewrites.memory import with_history
from rnnsynth.numerics.orbit_errors import deviations
from rnnsynth.simulation.checking.yardstick import Yardstick
from rnnsynth.simulation.runs import Translation
from rnnsynth.systems.signals import Signal
from rnnsynth.truth.experiment import Experiment, TrueOrbits

_MOST_MARKED = 2000


@dataclass(frozen=True, eq=False)
class TrueOrbit:
    experiment: Experiment
    yardstick: Yardstick
    start: np.ndarray  # (n,), before any events
    times: np.ndarray  # (K,)
    states: np.ndarray  # (K, n); NaN after a failure
    past: Mapping[str, Signal]
    failure: str | None = None

    @staticmethod
    def all_of(
        experiment: Experiment, yardstick: Yardstick, starts: np.ndarray, times: np.ndarray, orbits: TrueOrbits
    ) -> list["TrueOrbit"]:
        return [
            TrueOrbit(experiment, yardstick, start, times, states, past, failure)
            for start, states, past, failure in zip(starts, orbits.states, orbits.pasts, orbits.failures)
        ]

    @cached_property
    def scales(self) -> np.ndarray:
        """(n,)."""
        problem, treatment = self.experiment.problem, self.experiment.treatment
        is_the_specs = self.times[-1] == problem.duration and any(
            case.holds(self.start, treatment) for case in problem.cases
        )
        return self.yardstick.scales(self.states, is_the_specs)

    def errors(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """(T, n): the distance of other states from this orbit, over the scales. The times are among its own."""
        return deviations(states, self.at(times), self.scales)

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.states[np.searchsorted(self.times, times)]

    def fitted_points(self, translation: Translation) -> np.ndarray:
        """(K, fitted columns): the orbit as the fit sees it, which is its outputs, delayed values and inputs."""
        coordinates, drive = translation.coordinates, translation.drive
        inputs = dict(zip(coordinates.inputs, drive.signals))
        delayed = []
        with np.errstate(all="ignore"):
            for block in coordinates.latent:
                variable = block.memory.variable
                past = self.past.get(variable) or self._input_or_state(variable, inputs)
                delayed.append(block.true_values(self.times, past))
            return np.column_stack([coordinates.forward(self.states, checked=False), *delayed, drive(self.times)])

    def _input_or_state(self, variable: str, inputs: Mapping[str, Signal]) -> Signal:
        if variable in inputs:
            return with_history(inputs[variable], self.experiment.histories.get(variable))
        column = self.experiment.problem.states.index(variable)  # whose lag is too short for noisy steps to keep a past
        return lambda times: np.interp(times, self.times, self.states[:, column])


def telling_times(experiment: Experiment, count: int) -> np.ndarray:
    """That many even times, and those at which a state or an error is often at its highest.

    Those are the events and the inputs' jumps, and each of them and the start again after a delayed state's lag.
    """
    jumps = np.union1d(experiment.event_times, experiment.switches)
    lags = [0.0, *(each.lag for each in experiment.state_lags)]
    marked = np.unique(np.add.outer(np.append(0.0, jumps), lags))
    marked = marked[(marked > 0) & (marked < experiment.duration)]
    return np.union1d(np.linspace(0, experiment.duration, count), marked[:: 1 + len(marked) // _MOST_MARKED])
