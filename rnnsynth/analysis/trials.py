"""A network's error over the use that its spec declares, on drawn trials.

A trial lasts for the spec's duration, or until its true orbit leaves the region. It has no noise, which the audit
covers. Its error is that of the check in `simulate`, with restarts only for chaos and for a phase that drifts.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.fitted.draws import drawn_cases, spread_evenly
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import Meter, current
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.checking import restarts
from rnnsynth.simulation.checking.true_orbit import TrueOrbit, telling_times
from rnnsynth.simulation.checking.yardstick import Yardstick
from rnnsynth.simulation.runs import Follower, NetworkRun, Translation
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.signals import Formula
from rnnsynth.systems.treatments import Case
from rnnsynth.truth.experiment import Experiment, solver_seconds

SHARE = 0.9  # of the trials, which stay within the reported error
TOLERANCE = 1e-10  # of both solvers. Errors below about 1e-8 are thus theirs, and not the network's
_USUAL_COUNT = 10
_FIRST_COUNT = 2  # of trials, which show what the others will cost
_LONGEST_SECONDS = 20.0  # counted. Trials are left out that would go beyond it
# As many again are run if the usual count has cost less than this for each hidden unit, since a wide network took
# longer to make. That keeps the trials to about a tenth of a synthesis.
_SECONDS_PER_UNIT = 1e-3
_OPERATIONS_PER_NEURON = 5  # in one step of a spiking network
_ROWS = 401
_FIRST_LOOK = 1 / 16  # of the duration. Most orbits that leave the region do so early, and may be costly afterwards
_TOO_SHORT = 0.02  # of the duration. A trial that ends sooner shows little, so another is drawn in its place
# For each draw in turn, the share that it keeps of its distance from the region's core. Most starts near the wall of
# a narrow tube leave it at once, so the last draws are nearer to the orbits that it surrounds.
_REACHES = (1.0, 1.0, 0.3, 0.05)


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


def _within_region(translation: Translation, region: Region, true: TrueOrbit) -> TrueOrbit:
    """Up to the last row before its states or their delayed values leave the region. Its inputs are in range."""
    coordinates = translation.coordinates
    count = len(coordinates.outputs) + len(coordinates.latent)
    points = true.fitted_points(translation)[:, :count]
    inside = region.restricted(coordinates.fitted[:count]).contains(np.nan_to_num(points))
    inside &= np.isfinite(points).all(axis=1)
    rows = len(inside) if inside.all() else int(inside.argmin())
    return replace(true, times=true.times[:rows], states=true.states[:rows], failure=None)


@dataclass(frozen=True)
class TrialSource:
    """It makes trials of an endless supply of cases."""

    system: FittedSystem
    region: Region
    yardstick: Yardstick
    cases: Iterator[Case]
    duration: float
    meter: Meter = field(default_factory=Meter)

    def _of_one_treatment(self, cases: list[Case]) -> list[Trial]:
        treatment = cases[0].treatment
        experiment = Experiment(self.system.problem, treatment, self.duration, self.meter)
        translation = Translation(self.system.coordinates, treatment, self.duration, turning=0.0)
        times = telling_times(experiment, _ROWS)
        trials = []
        for rows in (times[times <= _FIRST_LOOK * self.duration], times):
            starts = np.concatenate([case.starts for case in cases])
            orbits = experiment.orbits(starts, rows, self.yardstick.solver_scale, TOLERANCE)
            going_on = []
            for case, true in zip(cases, TrueOrbit.all_of(experiment, self.yardstick, starts, rows, orbits)):
                within = _within_region(translation, self.region, true)
                if len(within.times) == len(rows) < len(times):
                    going_on.append(case)
                elif len(within.times) > 1:
                    trials.append(Trial(case, within))
            cases = going_on
            if not cases:
                break
        return trials

    def _nearer(self, case: Case, reach: float) -> Case:
        if reach == 1:
            return case
        coordinates = self.system.coordinates
        outputs, region = coordinates.forward(case.starts), self.region.restricted(range(self.system.output_count))
        core = region.middle if region.centres is None else replace(region, radius=1e-12).nearest(outputs)
        return replace(case, starts=coordinates.restore(core + reach * (outputs - core)))

    def _tried(self, count: int, reach: float) -> list[Trial]:
        """Cases with no signal and no history of their own differ in their starts alone, and are solved together."""
        cases = [self._nearer(case, reach) for case in islice(self.cases, count)]
        plain = [case for case in cases if not (case.treatment.signals or case.treatment.history)]
        groups = [[case] for case in cases if case not in plain]
        trials = []
        for group in filter(None, [plain, *groups]):
            with suppress(InputError):  # as when an event has no value there
                trials += self._of_one_treatment(group)
        return trials

    def draw(self, count: int) -> list[Trial]:
        """That many, or fewer if most draws leave the region at once."""
        long: list[Trial] = []
        short: list[Trial] = []
        for reach in _REACHES:
            for trial in self._tried(count - len(long), reach):
                (long if trial.duration >= _TOO_SHORT * self.duration else short).append(trial)
        return long + sorted(short, key=lambda trial: -trial.duration)[: count - len(long)]


def _restarts(true: TrueOrbit, chaos: list[restarts.Restarts]) -> restarts.Restarts | None:
    """`chaos` has the attractors that earlier orbits of this treatment have shown, which spare the costly test."""
    for known in chaos:
        if restarts.is_on_attractor(true, known):
            return known
    found = restarts.for_chaos(true)
    if found:
        chaos.append(found)
    return found or restarts.for_drifting_phase(true)


def _error_of_states(trial: Trial, follower: Follower, states: np.ndarray, chaos: list[restarts.Restarts]) -> float:
    """Over the whole trial. If that is beyond the limit, then in stretches, where the orbit allows those."""
    true = trial.true
    error = float(true.errors(true.times, states).max())
    if error <= true.yardstick.limit or not np.isfinite(error):
        return error
    return min(error, restarts.restarted_error(true, follower, _restarts(true, chaos), true.times, states))


def trial_errors(trials: Sequence[Trial], follower: Follower) -> list[float]:
    """Of trials that have the same treatment and the same times."""
    try:
        starts = np.concatenate([trial.case.starts for trial in trials])
        orbits = follower.orbits(starts, trials[0].true.times).states
        chaos: list[restarts.Restarts] = []
        return [_error_of_states(trial, follower, states, chaos) for trial, states in zip(trials, orbits)]
    except InputError:  # as when an event would turn an angle too far
        return [np.inf] * len(trials)


def _with_errors(network: Weights, source: TrialSource, count: int) -> list[tuple[Trial, float]]:
    groups: dict[tuple[Experiment, int], list[Trial]] = {}
    for trial in source.draw(count):
        groups.setdefault((trial.true.experiment, len(trial.true.times)), []).append(trial)
    results: list[tuple[Trial, float]] = []
    for trials in groups.values():
        run = NetworkRun(network, trials[0].case.treatment, source.duration, TOLERANCE)
        results += zip(trials, trial_errors(trials, run))
        source.meter.add(solver_seconds(run.operations, calls=1))
        if network.neuron:
            steps = len(trials) * trials[0].duration / network.neuron.step
            source.meter.add(solver_seconds(_OPERATIONS_PER_NEURON * network.hidden_units * steps))
    return results


def network_trials(
    system: FittedSystem, network: Weights, rng: np.random.Generator, for_verdict: bool = True
) -> list[tuple[Trial, float]]:
    """Drawn trials, each with the network's error. For a verdict they are spread evenly, and more if cheap."""
    assert network.region
    cases = drawn_cases(system, network.region, system.duration, rng)
    if for_verdict:
        cases = spread_evenly(cases, system, network.region, rng)
    source = TrialSource(system, network.region, Yardstick.of_network(network, system.problem), cases, system.duration)
    results = _with_errors(network, source, _FIRST_COUNT)
    affordable = int(_FIRST_COUNT * _LONGEST_SECONDS / (source.meter.used + 1e-9))
    results += _with_errors(network, source, max(min(_USUAL_COUNT, affordable) - _FIRST_COUNT, 0))
    allowed = _LONGEST_SECONDS / 10 if network.neuron else _SECONDS_PER_UNIT * (10 + network.hidden_units)
    if for_verdict and source.meter.used < allowed:
        results += _with_errors(network, source, _USUAL_COUNT)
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
    if current().spent:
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
