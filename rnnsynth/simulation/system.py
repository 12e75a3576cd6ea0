"""The system as users hold it: their problem, with the means to simulate it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rnnsynth.errors import InputError
from rnnsynth.simulation.arguments import Options, PerStart, read_batch, require_no_failure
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
        initial_states: ArrayLike | Mapping[str, Any] | None = None,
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
        perturbations: Any = None,
    ) -> Orbits:
        """Return the true orbit: of the equations as you wrote them, with their events, delays and noise.

        No network takes part. The arguments and the result are those of `Network.simulate`. A system has no `hidden`
        units, no `spikes` and no `perturbations`, and `check` has no effect. Its orbits always begin at t = 0.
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
            perturbations=perturbations,
        )
        return _simulate(self, initial_states, duration, options)


def _simulate(problem: Problem, initial_states: Any, duration: Any, options: Options) -> Orbits:
    _check_options(problem, options)
    if isinstance(initial_states, Orbits):
        raise InputError(
            "only a network goes on from an earlier run. Give its last states, `orbit.states[..., -1, :]`."
        )
    batch = read_batch(problem.controls, lambda: problem, initial_states, duration, options)
    times = batch.times(len(problem.states))

    case_states = []
    note = None
    for number, case in enumerate(batch.cases):
        experiment = Experiment(problem, case.treatment, batch.duration)
        if options.noise and problem.ode.noise:
            trials = noisy_trials(experiment, case.starts, times, trial_stream(options.seed, number))
            require_no_failure(case.starts, trials.failures)
            case_states.append(trials.states)
        else:
            case_states.append(_orbits_without_noise(experiment, case.starts, times, options.tolerance or TOLERANCE))
        if experiment.is_smoothed:
            note = _SMOOTHED

    states = np.concatenate(case_states)
    if batch.is_single:
        states = states[0]
    return Orbits(t=times, states=states, names=problem.states, note=note, is_true=True)


def _check_options(problem: Problem, options: Options) -> None:
    for name in ("hidden", "spikes", "perturbations"):
        if getattr(options, name):
            raise InputError(f"{name}: a system has no units. Synthesize a network, and simulate that.")
    if options.trials and not problem.ode.noise:
        raise InputError("trials: the system has no noise, so all would be alike. Add `noise` to its spec.")


def _orbits_without_noise(
    experiment: Experiment, starts: np.ndarray, times: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return the true states (starts, times, n). An orbit that fails raises an IntegrationError."""
    solved_times = times
    if len(times) < _FEWEST_ROWS:
        solved_times = np.union1d(times, np.linspace(0, times[-1], _FEWEST_ROWS))
    orbits = experiment.orbits(starts, solved_times, tolerance=tolerance)
    require_no_failure(starts, orbits.failures)
    return orbits.states[:, np.searchsorted(solved_times, times)]
