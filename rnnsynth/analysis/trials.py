"""A network's error over the use that its spec declares, on drawn trials.

A trial lasts for the spec's duration, or until its true orbit leaves the region. It has no noise, which the audit
covers. Its error is that of the check in `simulate`, with restarts only for chaos and for a phase that drifts.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from rnnsynth.errors import InputError
from rnnsynth.fitted.draws import drawn_cases, spread_evenly
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.meter import Meter, current
from rnnsynth.network.weights import Weights
from rnnsynth.simulation.checking import restarts
from rnnsynth.simulation.checking.true_orbit import TrueOrbit, check_times
from rnnsynth.simulation.checking.yardstick import Yardstick
from rnnsynth.simulation.runs import Follower, NetworkRun, Translation
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.systems.signals import Formula
from rnnsynth.systems.treatments import Case
from rnnsynth.truth.experiment import Experiment, solver_seconds

SHARE = 0.9  # of the trials, which stay within the reported error
TOLERANCE = 1e-10  # of both solvers. Errors below about 1e-8 are thus theirs, and not the network's

# How many trials are run. All seconds are counted ones.
_USUAL_COUNT = 10
_FIRST_COUNT = 2  # which show what the others will cost
_LONGEST_SECONDS = 20.0  # trials are left out that would go beyond it
# As many again are run if the usual count has cost less than this for each hidden unit, since a wide network took
# longer to make. That keeps the trials to about a tenth of a synthesis.
_SECONDS_PER_UNIT = 1e-3
_OVERHEAD_UNITS = 10  # which are added to the hidden units, for what even the smallest network takes to make
_CHEAP_WITH_SPIKES = _LONGEST_SECONDS / 10  # the same limit for a spiking network, whatever its width
_OPERATIONS_PER_NEURON = 5  # in one step of a spiking network

# How they are drawn.
_ROWS = 401  # of a trial that lasts to the end
_FIRST_LOOK = 1 / 16  # of the duration. Most orbits that leave the region do so early, and may be costly afterwards
_TOO_SHORT = 0.02  # of the duration. A trial that ends sooner shows little, so another is drawn in its place
# For each draw in turn, the share that it keeps of its distance from the region's core. Most starts near the wall of
# a narrow tube leave it at once, so the last draws are nearer to the orbits that it surrounds.
_REACHES = (1.0, 1.0, 0.3, 0.05)
_CORE_RADIUS = 1e-12  # of a tube that holds nothing but those orbits

# The most that a message lists.
_NAMED_STATES = 6
_NAMED_SIGNALS = 4


@dataclass(frozen=True, eq=False)
class Trial:
    case: Case  # with one start
    true: TrueOrbit  # up to the trial's end

    @property
    def duration(self) -> float:
        return float(self.true.times[-1])


class JudgedTrial(NamedTuple):
    trial: Trial
    error: float  # the network's


@dataclass(frozen=True)
class TrialErrors:
    error: float | None  # that nine in ten stay within; None if no trial could be run
    count: int
    complaint: str | None = None


def _within_region(translation: Translation, region: Region, true: TrueOrbit) -> TrueOrbit:
    """Return the orbit up to the last row before its states or their delayed values leave the region.

    Its inputs were drawn within their ranges, and are not looked at.
    """
    coordinates = translation.coordinates
    count = len(coordinates.outputs) + len(coordinates.latent)
    points = true.fitted_points(translation)[:, :count]
    is_inside = region.restricted(coordinates.fitted[:count]).contains(np.nan_to_num(points))
    is_inside &= np.isfinite(points).all(axis=1)

    rows = len(is_inside) if is_inside.all() else int(is_inside.argmin())
    return replace(true, times=true.times[:rows], states=true.states[:rows], failure=None)


def _grouped_by_treatment(cases: list[Case]) -> list[list[Case]]:
    """Return groups that can be solved together.

    The cases with no signal and no history of their own differ in their starts alone, and are the first group. Each
    other case is a group by itself.
    """
    plain = []
    alone = []
    for case in cases:
        if case.treatment.signals or case.treatment.history:
            alone.append([case])
        else:
            plain.append(case)
    return [plain, *alone] if plain else alone


@dataclass(frozen=True)
class TrialSource:
    """Makes trials from an endless supply of cases."""

    system: FittedSystem
    region: Region
    yardstick: Yardstick
    cases: Iterator[Case]
    duration: float
    meter: Meter = field(default_factory=Meter)  # which counts what they cost

    def _of_one_treatment(self, cases: list[Case]) -> list[Trial]:
        """Return the trials of those cases, without any whose orbit leaves the region before its second row."""
        treatment = cases[0].treatment
        experiment = Experiment(self.system.problem, treatment, self.duration, self.meter)
        translation = Translation(self.system.coordinates, treatment, self.duration, turning=0.0)
        all_times = check_times(experiment, _ROWS)
        early_times = all_times[all_times <= _FIRST_LOOK * self.duration]

        # Only the cases that stay inside at the early times are solved again, at all times.
        trials = []
        for times in (early_times, all_times):
            starts = np.concatenate([case.starts for case in cases])
            solved = experiment.orbits(starts, times, self.yardstick.solver_scale, TOLERANCE)
            orbits = TrueOrbit.all_of(experiment, self.yardstick, starts, times, solved)

            unfinished = []
            for case, true in zip(cases, orbits):
                inside = _within_region(translation, self.region, true)
                stays_inside = len(inside.times) == len(times)
                if stays_inside and len(times) < len(all_times):
                    unfinished.append(case)
                elif len(inside.times) > 1:
                    trials.append(Trial(case, inside))
            if not unfinished:
                break
            cases = unfinished
        return trials

    def _nearer_to_core(self, case: Case, reach: float) -> Case:
        """Return the case with its start at that share of its distance from a box's middle, or a tube's orbits."""
        if reach == 1:
            return case
        coordinates = self.system.coordinates
        outputs = coordinates.forward(case.starts)
        region = self.region.restricted(range(self.system.output_count))
        if region.centres is None:
            core = region.middle
        else:
            core = replace(region, radius=_CORE_RADIUS).nearest(outputs)
        return replace(case, starts=coordinates.restore(core + reach * (outputs - core)))

    def _next_trials(self, count: int, reach: float) -> list[Trial]:
        """Return the trials that the next `count` cases give."""
        cases = [self._nearer_to_core(case, reach) for case in islice(self.cases, count)]
        trials = []
        for group in _grouped_by_treatment(cases):
            with suppress(InputError):  # as when an event has no value there
                trials += self._of_one_treatment(group)
        return trials

    def draw(self, count: int) -> list[Trial]:
        """Return that many trials, or fewer if most draws leave the region at once.

        Where too few are long enough, the longest of the others fill up.
        """
        long: list[Trial] = []
        short: list[Trial] = []
        for reach in _REACHES:
            for trial in self._next_trials(count - len(long), reach):
                if trial.duration >= _TOO_SHORT * self.duration:
                    long.append(trial)
                else:
                    short.append(trial)
        short.sort(key=lambda trial: -trial.duration)
        return long + short[: count - len(long)]


def _restarts(true: TrueOrbit, known_chaos: list[restarts.Restarts]) -> restarts.Restarts | None:
    """Return the stretches in which the orbit may be judged, or None if it must be followed as a whole.

    `known_chaos` has the attractors that earlier orbits of this treatment have shown, which spare the costly test. A
    new one is added to it.
    """
    for chaos in known_chaos:
        if restarts.is_on_attractor(true, chaos):
            return chaos
    new_chaos = restarts.for_chaos(true)
    if new_chaos is None:
        return restarts.for_drifting_phase(true)
    known_chaos.append(new_chaos)
    return new_chaos


def _trial_error(trial: Trial, follower: Follower, states: np.ndarray, known_chaos: list[restarts.Restarts]) -> float:
    """Return the error of the follower's states over the whole trial.

    If that is beyond the limit and the orbit allows stretches, the error in those counts where it is less.
    """
    true = trial.true
    error = float(true.errors(true.times, states).max())
    if error <= true.yardstick.limit or not np.isfinite(error):
        return error
    stretches = _restarts(true, known_chaos)
    return min(error, restarts.restarted_error(true, follower, stretches, true.times, states))


def trial_errors(trials: Sequence[Trial], follower: Follower) -> list[float]:
    """Return the follower's error in each of the trials, which must have the same treatment and the same times."""
    starts = np.concatenate([trial.case.starts for trial in trials])
    known_chaos: list[restarts.Restarts] = []
    try:
        orbits = follower.orbits(starts, trials[0].true.times).states
        return [_trial_error(trial, follower, states, known_chaos) for trial, states in zip(trials, orbits)]
    except InputError:  # as when an event would turn an angle too far
        return [np.inf] * len(trials)


def _judge_next(network: Weights, source: TrialSource, count: int) -> list[JudgedTrial]:
    """Draw that many trials and run the network on them. Its work is counted on the source's meter too."""
    groups: dict[tuple[Experiment, int], list[Trial]] = {}  # by their treatment and their number of rows
    for trial in source.draw(count):
        groups.setdefault((trial.true.experiment, len(trial.true.times)), []).append(trial)

    judged = []
    for trials in groups.values():
        run = NetworkRun(network, trials[0].case.treatment, source.duration, TOLERANCE)
        for trial, error in zip(trials, trial_errors(trials, run)):
            judged.append(JudgedTrial(trial, error))

        source.meter.add(solver_seconds(run.operations, calls=1))
        if network.neuron:
            steps = len(trials) * trials[0].duration / network.neuron.step
            source.meter.add(solver_seconds(_OPERATIONS_PER_NEURON * network.hidden_units * steps))
    return judged


def _cheap_seconds(network: Weights) -> float:
    """Return the cost of the usual count of trials, below which as many again are run."""
    if network.neuron:
        return _CHEAP_WITH_SPIKES
    return _SECONDS_PER_UNIT * (_OVERHEAD_UNITS + network.hidden_units)


def network_trials(
    system: FittedSystem, network: Weights, rng: np.random.Generator, for_verdict: bool = True
) -> list[JudgedTrial]:
    """Return drawn trials, each with the network's error. For a verdict they are spread evenly, and more if cheap."""
    assert network.region
    cases = drawn_cases(system, network.region, system.duration, rng)
    if for_verdict:
        cases = spread_evenly(cases, system, network.region, rng)
    yardstick = Yardstick.of_network(network, system.problem)
    source = TrialSource(
        system=system, region=network.region, yardstick=yardstick, cases=cases, duration=system.duration
    )

    judged = _judge_next(network, source, _FIRST_COUNT)
    affordable_count = int(_FIRST_COUNT * _LONGEST_SECONDS / (source.meter.used + 1e-9))
    count = min(_USUAL_COUNT, affordable_count)
    judged += _judge_next(network, source, max(count - _FIRST_COUNT, 0))

    if for_verdict and source.meter.used < _cheap_seconds(network):
        judged += _judge_next(network, source, _USUAL_COUNT)
    return judged


def _described(trial: Trial) -> str:
    """Return the trial's start and its signals in words."""
    names = trial.true.experiment.problem.states
    values = [f"{name} = {value:.4g}" for name, value in zip(names, trial.case.starts[0])]
    start = ", ".join(values[:_NAMED_STATES])
    if len(values) > _NAMED_STATES:
        start += ", ..."

    signals = []
    for name, signal in trial.case.treatment.signals.items():
        if isinstance(signal, Formula):
            signals.append(f"{name} = {signal(np.zeros(1))[0]:.4g}")
        else:
            signals.append(f"a changing {name}")
    signals += [f"a drawn history of {name}" for name in trial.case.treatment.history]

    if not signals:
        return f"from {start}"
    return f"from {start}, with {' and '.join(signals[:_NAMED_SIGNALS])}"


def _complaint(judged: list[JudgedTrial], errors: np.ndarray, reported_error: float) -> str | None:
    """Return the warning for the user, if the reported error is beyond the limit."""
    worst = judged[int(errors.argmax())]
    limit = worst.trial.true.yardstick.limit
    if not reported_error > limit:
        return None

    complaint = (
        f"{(errors > limit).sum()} of {len(errors)} fresh trials are off by more than {limit:g} of a state's range, "
        f"so `trial_error` is {reported_error:.2g}. The worst is off by {worst.error:.2g}, {_described(worst.trial)}"
    )
    with_own_history = [error for trial, error in judged if not trial.case.treatment.history]
    if with_own_history and max(with_own_history) <= limit:
        complaint += f". With the spec's own history, none is off by more than {max(with_own_history):.2g}"
    return complaint


def fresh_trials(system: FittedSystem, network: Weights) -> TrialErrors:
    """Return the verdict on trials from a random stream that no trainer and no choice of a rewrite draws from."""
    rng = random_stream(network.settings.get("seed", 0), "fresh trials")
    judged = network_trials(system, network, rng)
    if current().spent:
        return TrialErrors(error=None, count=len(judged), complaint=f"the fresh trials {current().complaint}")
    if not judged:
        complaint = "no fresh trial could be run, since every true orbit left the region at once"
        return TrialErrors(error=None, count=0, complaint=complaint)

    errors = np.array([error for _, error in judged])
    reported_error = float(np.quantile(errors, SHARE, method="inverted_cdf"))
    return TrialErrors(error=reported_error, count=len(judged), complaint=_complaint(judged, errors, reported_error))
