"""The check of one call of `simulate`: which orbits are compared with true ones, and what the user is told.

Orbits are compared in the order of `sample.py`, in rounds of growing size, until the check's work is spent. An orbit
that is off by more than the limit is wrong, unless it is chaotic and the network follows it in stretches.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from rnnsynth.errors import quote
from rnnsynth.meter import Meter
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import last_time_within
from rnnsynth.simulation.checking import restarts
from rnnsynth.simulation.checking.causes import likely_cause
from rnnsynth.simulation.checking.part import CheckedPart, OrbitPair, noiseless_pairs, noisy_pairs
from rnnsynth.simulation.checking.sample import checking_order
from rnnsynth.simulation.checking.yardstick import Yardstick
from rnnsynth.simulation.trials import NoisyRun
from rnnsynth.truth.experiment import Experiment, solver_seconds
from rnnsynth.truth.problem import Problem

# The check may cost this many counted seconds, or this share of the run's own if that is more. The share is low since a
# network's operations are vector arithmetic, and so about ten times quicker than those of equations.
_LEAST_SECONDS = 0.15
_SHARE_OF_THE_RUN = 0.03

_OPERATIONS_PER_VALUE = 200  # of comparing one state at one row
_ROUND_GROWTH = 4  # new orbits in a round for each one done, at most. The cost of a few foretells that of many badly

_MOST_NOISY_TRIALS = 32
_MOST_NOISY_STEPS = 200_000  # of all noisy trials that are checked
_DELAYED_STEP_COST = 10  # of a noisy step with a delay, in ordinary ones


@dataclass(frozen=True)
class Verdict:
    """The result of a check. `Orbits` explains all fields but the warning."""

    error: float | None
    trusted_until: float | None
    checked: tuple[int, ...]
    true_states: np.ndarray  # (checked orbits, times, n)
    verdicts: np.ndarray  # (checked orbits, 2): the error of each, and until when it is trusted
    note: str | None
    warning: str | None


@dataclass
class _Findings:
    checked: list[OrbitPair] = field(default_factory=list)
    wrong: OrbitPair | None = None  # the first that was found to be so
    has_chaos: bool = False


def check_batch(network: Weights, problem: Problem, parts: Sequence[CheckedPart]) -> Verdict:
    """Return the verdict on the network's orbits in those parts, against the problem's true ones."""
    check = _Check(network, problem, parts)
    findings = check.judge()
    checked = findings.checked
    orbit_count = len(check.order)
    errors = [np.inf if pair.true.failure else float(pair.errors.max()) for pair in checked]
    trusted_times = [_trusted_until(pair) for pair in checked]
    trusted_until = min(trusted_times)

    notes = []
    if len(checked) < orbit_count:
        notes.append(f"A sample of {len(checked):,} of the {orbit_count:,} orbits was checked against your equations.")
    if any(pair.is_discounted for pair in checked):
        notes.append("The error leaves out what the noisy solver's own steps account for.")

    warning = None
    wrong = findings.wrong
    if wrong:
        subject = "this run"
        if orbit_count > 1:
            subject = f"orbit {check.number(wrong)}, from {quote(wrong.true.start.tolist())},"
        warning = " ".join([_complaint(wrong, subject), *notes])
    elif findings.has_chaos:
        notes.append(f"The true orbit is chaotic, so the network's parts from it after t = {trusted_until:.6g}.")

    return Verdict(
        error=max(errors),
        trusted_until=trusted_until,
        checked=tuple(check.number(pair) for pair in checked),
        true_states=np.array([pair.true.at(pair.part.times) for pair in checked]),
        verdicts=np.column_stack([errors, trusted_times]),
        note=" ".join(notes) or None,
        warning=warning,
    )


class _Check:
    """The comparison of one batch with its true orbits, and the work that it has used."""

    def __init__(self, network: Weights, problem: Problem, parts: Sequence[CheckedPart]) -> None:
        self.problem = problem
        self.parts = parts
        self.yardstick = Yardstick.of_network(network, problem)
        self.order = checking_order(network, parts, self.yardstick)
        self.first_orbits = np.cumsum([0, *(len(part.states) for part in parts)])  # the number of each part's first
        self.experiments: dict[int, Experiment] = {}  # by the part's number

        self.meter = Meter()
        run_seconds = solver_seconds(sum(part.run.operations for part in parts))
        self.allowed_seconds = max(_LEAST_SECONDS, _SHARE_OF_THE_RUN * run_seconds)

    def number(self, pair: OrbitPair) -> int:
        """Return the number of that orbit within the batch."""
        return int(self.first_orbits[pair.part.number]) + pair.trial

    def judge(self) -> _Findings:
        """Compare as many orbits as the work allows, and judge the worst of each round first."""
        findings = _Findings()
        for pairs in self._rounds():
            for pair in sorted(pairs, key=lambda pair: -pair.errors.max()):
                self._judge_pair(pair, findings)
        findings.checked.sort(key=self.number)
        return findings

    def _judge_pair(self, pair: OrbitPair, findings: _Findings) -> None:
        """Add the pair to the findings. Once one orbit is wrong, no other needs the costly test for chaos."""
        is_off = bool(pair.true.failure) or pair.errors.max() > self.yardstick.limit
        if is_off and findings.wrong is None:
            if findings.has_chaos and self.meter.used > self.allowed_seconds:
                return  # there is no work left to judge it, so it is not among those checked
            if not pair.true.failure and self._is_mere_chaos(pair):
                findings.has_chaos = True
            else:
                findings.wrong = pair
        findings.checked.append(pair)

    def _is_mere_chaos(self, pair: OrbitPair) -> bool:
        """Return whether the orbit is chaotic, and the network follows it in stretches."""
        run = pair.part.run
        operations_before = run.operations
        chaos = restarts.for_chaos(pair.true)
        error = restarts.restarted_error(pair.true, run, chaos, pair.part.times, pair.states)
        self.meter.add(solver_seconds(run.operations - operations_before))
        return error <= self.yardstick.limit

    def _rounds(self) -> Iterator[list[OrbitPair]]:
        """Yield one orbit, and then ever more while the work allows.

        Noisy trials come in a single round, since each round would have to draw their random numbers again.
        """
        noisy = self.parts[0].noisy
        if noisy:
            yield self._pairs(self.order[: self._affordable_noisy_trials(noisy)])
            return

        yield self._pairs(self.order[:1])
        done = 1
        while done < len(self.order):
            affordable = int(done * (self.allowed_seconds / self.meter.used - 1))  # at the mean cost so far
            if affordable < 1:
                return
            count = min(affordable, _ROUND_GROWTH * done + 1)
            yield self._pairs(self.order[done : done + count])
            done += count

    def _affordable_noisy_trials(self, noisy: NoisyRun) -> int:
        step_cost = _DELAYED_STEP_COST if self.problem.lags else 1
        trial_cost = len(noisy.grid) * step_cost
        return int(np.clip(_MOST_NOISY_STEPS // trial_cost, 1, _MOST_NOISY_TRIALS))

    def _pairs(self, orbits: Sequence[int]) -> list[OrbitPair]:
        """Return the orbits of those numbers, each beside its true one. Those of one part are solved together."""
        numbers = np.array(orbits)
        part_numbers = np.searchsorted(self.first_orbits, numbers, "right") - 1
        pairs = []
        for part_number in dict.fromkeys(part_numbers.tolist()):
            part = self.parts[part_number]
            trials = numbers[part_numbers == part_number] - self.first_orbits[part_number]
            compare = noisy_pairs if part.noisy else noiseless_pairs
            pairs += compare(part, trials, self._experiment(part), self.yardstick)

        value_count = sum(pair.true.states.size for pair in pairs)
        self.meter.add(solver_seconds(_OPERATIONS_PER_VALUE * value_count))
        return pairs

    def _experiment(self, part: CheckedPart) -> Experiment:
        if part.number not in self.experiments:
            self.experiments[part.number] = Experiment(self.problem, part.case.treatment, part.times[-1], self.meter)
        return self.experiments[part.number]


def _trusted_until(pair: OrbitPair) -> float:
    """Return the last time up to which the error stays within the limit, and the true orbit has not failed."""
    times = pair.part.times
    true_has_failed = np.isnan(pair.true.at(times))
    errors = np.where(true_has_failed, np.inf, pair.errors).max(axis=1)
    return float(last_time_within(times, errors, pair.true.yardstick.limit))


def _complaint(pair: OrbitPair, subject: str) -> str:
    """Return the warning on a wrong orbit: where it is worst, when it first passes the limit, and why."""
    true = pair.true
    if true.failure:
        return f"{subject} cannot be trusted: your equations' own orbit {true.failure}, and the network's does not."

    times = pair.part.times
    limit = true.yardstick.limit
    first_row_off = int((pair.errors > limit).any(axis=1).argmax())
    worst_row, worst_state = np.unravel_index(pair.errors.argmax(), pair.errors.shape)
    name = true.experiment.problem.states[worst_state]
    network_value = pair.states[worst_row, worst_state]
    true_value = true.at(times[[worst_row]])[0, worst_state]

    sentences = [
        f"{subject} is off: at t = {times[worst_row]:.6g} the network has {name} = {network_value:.6g},",
        f"and your equations have {true_value:.6g}.",
        f"That is {pair.errors[worst_row, worst_state]:.2g} of its range, and the limit is {limit:g}.",
    ]
    if first_row_off < worst_row:
        sentences.append(f"It passes that limit at t = {times[first_row_off]:.6g}.")
    sentences.append(f"The likely cause: {likely_cause(pair, float(times[first_row_off]))}.")
    return " ".join(sentences)
