"""The system as users hold it: their problem, with the means to simulate it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rnnsynth.errors import InputError
from rnnsynth.simulation.arguments import Options, PerStart, read_batch, require_whole
from rnnsynth.simulation.results import Orbits
from rnnsynth.solvers.flow import TOLERANCE
from rnnsynth.systems.regions import trial_stream
from rnnsynth.truth.experiment import Experiment
from rnnsynth.truth.noisy import noisy_trials
from rnnsynth.truth.problem import Problem

_FEWEST_ROWS = 101  # at which an orbit is looked at, so that a trough between two rows of the output is noticed
_SMOOTHED = (
    "An orbit sticks on a corner of your equations, which was rounded very narrowly so that it could be followed."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class System(Problem):
    """Your equations, from `load_system` or `define_system`.

    Its public attributes are `name`, `states`, `inputs`, `initial_states` and `duration`.
    """

    @staticmethod
    def of(problem: Problem) -> "System":
        return System(**{field.name: getattr(problem, field.name) for field in fields(Problem)})

    def simulate(
        self,
        initial_states: ArrayLike | None = None,
        duration: float | None = None,
        *,
        inputs: PerStart = None,
        step: float | None = None,
        hidden: bool = False,
        tolerance: float | None = None,
        hold: bool | None = None,
        trials: int | None = None,
        seed: int = 0,
        noise: bool = True,
        spikes: bool = False,
        parameters: PerStart = None,
        events: Any = None,
        history: PerStart = None,
        condition: str | None = None,
        check: bool = True,
    ) -> Orbits:
        """The true orbit: the equations as you wrote them, with their events, delays and noise, and with no network.

        The arguments and the result are those of `Network.simulate`. A system has no `hidden` units and no `spikes`,
        and `check` has no effect.
        """
        options = Options(
            inputs=inputs,
            parameters=parameters,
            history=history,
            events=events,
            condition=condition,
            step=step,
            hold=hold,
            tolerance=tolerance,
            trials=trials,
            seed=seed,
            noise=noise,
            hidden=hidden,
            spikes=spikes,
            check=check,
        )
        return _simulate(self, initial_states, duration, options)


def _simulate(problem: Problem, initial_states: Any, duration: Any, options: Options) -> Orbits:
    if options.hidden or options.spikes:
        name = "hidden" if options.hidden else "spikes"
        raise InputError(f"{name}: a system has no units. Synthesize a network, and simulate that.")
    if options.trials and not problem.ode.noise:
        raise InputError("trials: the system has no noise, so all would be alike. Add `noise` to its spec.")
    batch = read_batch(problem.controls, lambda: problem, initial_states, duration, options)
    times = batch.times(len(problem.states))
    looked_at = times if len(times) >= _FEWEST_ROWS else np.union1d(times, np.linspace(0, times[-1], _FEWEST_ROWS))
    parts, note = [], None
    for number, case in enumerate(batch.cases):
        experiment = Experiment(problem, case.treatment, batch.duration)
        if options.noise and problem.ode.noise:
            true = noisy_trials(experiment, case.starts, times, trial_stream(options.seed, number))
            parts.append(true.states)
        else:
            true = experiment.orbits(case.starts, looked_at, tolerance=options.tolerance or TOLERANCE)
            parts.append(true.states[:, np.searchsorted(looked_at, times)])
        require_whole(case.starts, true.failures)
        if experiment.is_smoothed:
            note = _SMOOTHED
    states = np.concatenate(parts)
    return Orbits(times, states[0] if batch.is_single else states, problem.states, note=note, is_true=True)
