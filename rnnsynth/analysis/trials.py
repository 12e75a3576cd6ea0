"""A network's error over the use that its spec declares, on drawn trials.

A trial lasts for the spec's duration, or until its true orbit leaves the region. It has no noise, which the audit
covers. Its error is that of the check in `simulate`, with restarts only for chaos and for a phase that drifts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.deadline import current
from rnnsynth.errors import InputError
from rnnsynth.fitted.draws import drawn_cases
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.checking import restarts
from rnnsynth.simulation.checking.true_orbit import TrueOrbit, telling_times
from rnnsynth.simulation.checking.yardstick import Yardstick
from rnnsynth.simulation.runs import Follower, NetworkRun, Translation
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.signals import Formula
from rnnsynth.systems.treatments import Case
from rnnsynth.truth.experiment import Experiment, Meter

SHARE = 0.9  # of the trials, which stay within the reported error
TOLERANCE = 1e-10  # of both solvers. Errors below about 1e-8 are thus theirs, and not the network's
_FEWEST, _MOST = 10, 20  # trials. Those beyond the fewest are run while the work is below _SECONDS
_SECONDS, _LONGEST_SECONDS = 0.1, 20.0  # counted. Beyond the second, even the fewest are not waited for
_ROWS = 401
_FIRST_LOOK = 1 / 16  # of the duration. Most orbits that leave the region do so early, and may be costly afterwards
_TOO_SHORT = 0.02  # of the duration. A trial that ends sooner shows little, so another is drawn in its place
_DRAWS = 3  # for each trial, at the most


@dataclass(frozen=True, eq=False)
class Trial:
    case: Case
    true: TrueOrbit  # up to the trial's end

    @property
    def duration(self) -> float:
        return float(self.true.times[-1])


@dataclass(frozen=True)
class TrialErrors:
    error: float | None  # that nine in ten stay within; None if no trial could be run
    count: int
    complaint: str | None = None


def _within_region(system: FittedSystem, region: Region, true: TrueOrbit) -> TrueOrbit:
    """Up to the last row before its states or their delayed values leave the region. Its inputs are in range."""
    experiment, coordinates = true.experiment, system.coordinates
    translation = Translation(coordinates, experiment.treatment, experiment.duration, turning=0.0)
    count = system.output_count + len(coordinates.latent)
    points = true.fitted_points(translation)[:, :count]
    inside = np.isfinite(points).all(axis=1) & region.restricted(coordinates.fitted[:count]).contains(
        np.nan_to_num(points)
    )
    rows = len(inside) if inside.all() else int(inside.argmin())
    return replace(true, times=true.times[:rows], states=true.states[:rows], failure=None)


def _true_orbit(
    system: FittedSystem, region: Region, yardstick: Yardstick, case: Case, duration: float, meter: Meter
) -> TrueOrbit:
    experiment = Experiment(system.problem, case.treatment, duration, meter)
    times = telling_times(experiment, _ROWS)
    for rows in (times[times <= _FIRST_LOOK * duration], times):
        orbits = experiment.orbits(case.starts, rows, yardstick.solver_scale, TOLERANCE)
        true = _within_region(system, region, TrueOrbit.all_of(experiment, yardstick, case.starts, rows, orbits)[0])
        if len(true.times) < len(rows):
            break
    return true


def drawn_trials(
    system: FittedSystem, region: Region, yardstick: Yardstick, cases: Iterator[Case], duration: float, meter: Meter
) -> Iterator[Trial | None]:
    """From an endless supply of cases. None stands for a place at which every draw left the region at once."""
    while True:
        tried = []
        for _ in range(_DRAWS):
            case = next(cases)
            try:
                true = _true_orbit(system, region, yardstick, case, duration, meter)
            except InputError:  # as when an event has no value there
                continue
            if len(true.times) > 1:
                tried.append(Trial(case, true))
                if tried[-1].duration >= _TOO_SHORT * duration:
                    break
        yield max(tried, key=lambda trial: trial.duration, default=None)


def trial_error(trial: Trial, follower: Follower) -> float:
    """Over the whole trial. If that is beyond the limit, then in stretches, where the orbit allows those."""
    true = trial.true
    try:
        states = follower.orbits(trial.case.starts, true.times).states[0]
    except InputError:  # as when an event would turn an angle too far
        return np.inf
    error = float(true.errors(true.times, states).max())
    if error <= true.yardstick.limit or not np.isfinite(error):
        return error
    allowed = restarts.for_chaos(true) or restarts.for_drifting_phase(true)
    return min(error, restarts.restarted_error(true, follower, allowed, true.times, states))


def network_trials(
    system: FittedSystem, network: Weights, rng: np.random.Generator, most: int = _MOST
) -> list[tuple[Trial, float]]:
    """Drawn trials, each with the network's error."""
    assert network.region
    yardstick, meter = Yardstick.of_network(network, system.problem), Meter()
    cases = drawn_cases(system, network.region, system.duration, rng)
    trials = drawn_trials(system, network.region, yardstick, cases, system.duration, meter)
    results = []
    for number in range(most):
        if meter.seconds > (_LONGEST_SECONDS if number < _FEWEST else _SECONDS) and not network.neuron:
            break
        if trial := next(trials):
            run = NetworkRun(network, trial.case.treatment, system.duration, TOLERANCE)
            error = trial_error(trial, run)
            meter.add(run.operations)
            if current().missed:
                break
            results.append((trial, error))
    return results


def _described(trial: Trial) -> str:
    problem = trial.true.experiment.problem
    start = [f"{name} = {value:.4g}" for name, value in zip(problem.states, trial.case.starts[0])]
    words = f"from {', '.join(start[:6])}{', ...' if len(start) > 6 else ''}"
    signals = [
        f"{name} = {signal(np.zeros(1))[0]:.4g}" if isinstance(signal, Formula) else f"a changing {name}"
        for name, signal in trial.case.treatment.signals.items()
    ]
    signals += [f"a drawn history of {name}" for name in trial.case.treatment.history]
    return f"{words}, with {' and '.join(signals[:4])}" if signals else words


def fresh_trials(system: FittedSystem, network: Weights) -> TrialErrors:
    """On trials of a stream of their own, which no trainer and no choice of a rewrite draws from."""
    results = network_trials(system, network, random_stream(network.settings.get("seed", 0), "fresh trials"))
    if current().missed:
        return TrialErrors(None, len(results), f"the fresh trials {current().complaint}")
    if not results:
        return TrialErrors(None, 0, "no fresh trial could be run, since every true orbit left the region at once")
    errors = np.array([error for _, error in results])
    error = float(np.quantile(errors, SHARE, method="inverted_cdf"))
    worst = results[int(errors.argmax())][0]
    limit = worst.true.yardstick.limit
    complaint = (
        f"{(errors > limit).sum()} of {len(errors)} fresh trials are off by more than {limit:g} of a state's range, "
        f"so `trial_error` is {error:.2g}. The worst is off by {errors.max():.2g}, {_described(worst)}"
    )
    with_own_history = [error for trial, error in results if not trial.case.treatment.history]
    if with_own_history and max(with_own_history) <= limit:
        complaint += f". With the spec's own history, none is off by more than {max(with_own_history):.2g}"
    return TrialErrors(error, len(errors), complaint if error > limit else None)
