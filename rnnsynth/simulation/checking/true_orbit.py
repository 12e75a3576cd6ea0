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

_MOST_SPECIAL_TIMES = 2000  # that `check_times` adds to the even ones. A long train of pulses is thinned out


@dataclass(frozen=True, eq=False)
class TrueOrbit:
    """An orbit of the user's equations, in the user's states, with the experiment that gave it."""

    experiment: Experiment
    yardstick: Yardstick
    start: np.ndarray  # (n,), before any events
    times: np.ndarray  # (K,)
    states: np.ndarray  # (K, n); NaN after a failure
    past: Mapping[str, Signal]  # its delayed states, at any time
    failure: str | None = None

    @staticmethod
    def all_of(
        experiment: Experiment, yardstick: Yardstick, starts: np.ndarray, times: np.ndarray, orbits: TrueOrbits
    ) -> list["TrueOrbit"]:
        """Return, one by one, the orbits that the experiment has solved from those starts at those times."""
        return [
            TrueOrbit(experiment, yardstick, start=start, times=times, states=states, past=past, failure=failure)
            for start, states, past, failure in zip(starts, orbits.states, orbits.pasts, orbits.failures)
        ]

    @cached_property
    def scales(self) -> np.ndarray:
        """The sizes (n,) by which distances from this orbit are divided."""
        return self.yardstick.scales(self.states, self._is_one_of_the_specs())

    def _is_one_of_the_specs(self) -> bool:
        problem = self.experiment.problem
        if self.times[-1] != problem.duration:
            return False
        return any(case.holds(self.start, self.experiment.treatment) for case in problem.cases)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the states (T, n) at those times, which must be among its own."""
        return self.states[np.searchsorted(self.times, times)]

    def errors(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the distances (T, n) of other states from this orbit, over the scales. The times are as for `at`."""
        return deviations(states, self.at(times), self.scales)

    def fitted_points(self, translation: Translation) -> np.ndarray:
        """Return the orbit (K, fitted columns) as the fit sees it: its outputs, its delayed values and its inputs."""
        coordinates = translation.coordinates
        inputs = dict(zip(coordinates.inputs, translation.drive.signals))
        with np.errstate(all="ignore"):
            delayed = []
            for block in coordinates.latent:
                past = self._past_of(block.memory.variable, inputs)
                delayed.append(block.true_values(self.times, past))
            outputs = coordinates.forward(self.states, checked=False)
            return np.column_stack([outputs, *delayed, translation.drive(self.times)])

    def _past_of(self, variable: str, inputs: Mapping[str, Signal]) -> Signal:
        """Return a delayed state or input as a function of time."""
        stored = self.past.get(variable)
        if stored:
            return stored
        if variable in inputs:
            return with_history(inputs[variable], self.experiment.histories.get(variable))

        # This is a state whose lag is too short for noisy steps to keep a past.
        column = self.experiment.problem.states.index(variable)
        return lambda times: np.interp(times, self.times, self.states[:, column])


def check_times(experiment: Experiment, count: int) -> np.ndarray:
    """Return that many even times, and those at which a state or an error is often at its highest.

    Those are the events and the inputs' jumps, and each of them and the start again after a delayed state's lag.
    """
    jumps = np.union1d(experiment.event_times, experiment.switches)
    lags = [0.0, *(delayed.lag for delayed in experiment.state_lags)]
    special_times = np.unique(np.add.outer(np.append(0.0, jumps), lags))
    special_times = special_times[(special_times > 0) & (special_times < experiment.duration)]
    stride = 1 + len(special_times) // _MOST_SPECIAL_TIMES
    return np.union1d(np.linspace(0, experiment.duration, count), special_times[::stride])
