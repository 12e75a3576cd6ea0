"""The check of one call of `simulate`: which orbits are compared with true ones, and what the user is told."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from rnnsynth.errors import quote
from rnnsynth.meter import Meter
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import last_time_within
from rnnsynth.simulation.checking import restarts
from rnnsynth.simulation.checking.causes import likely_cause
from rnnsynth.simulation.checking.part import CheckedPart, OrbitPair, noisy_pairs, quiet_pairs
from rnnsynth.simulation.checking.yardstick import Yardstick
from rnnsynth.truth.experiment import Experiment, solver_seconds
from rnnsynth.truth.problem import Problem

# The check may cost this many counted seconds, or this share of the run's own if that is more.
_SECONDS = 0.15
_SHARE = 0.03  # a network's operations are vector arithmetic, and so about ten times quicker than those of equations
_OPERATIONS_PER_VALUE = 200  # of comparing one state at one row
_NOISY_STEPS, _MOST_NOISY = 200_000, 32  # of all noisy trials that are checked, and their number
_DELAYED_COST = 10  # of a noisy step with a delay, in ordinary ones
_FARTHEST = 8  # orbits that are chosen for being far from all others in the sample


@dataclass(frozen=True)
class Verdict:
    error: float | None
    trusted_until: float | None
    checked: tuple[int, ...]
    true_states: np.ndarray  # (checked orbits, times, n)
    note: str | None
    warning: str | None


def _excess(network: Weights, part: CheckedPart) -> np.ndarray:
    """(orbits,): how far each goes beyond the box around the region, in half widths. It is negative inside."""
    if not network.region:
        return np.zeros(len(part.states))
    coordinates, region = network.coordinates, network.region
    times = part.times[:: 1 + len(part.times) // 200]
    inputs = part.run.translation.drive(np.linspace(0, part.times[-1], 201))
    count = len(coordinates.names)
    of_inputs = np.abs((inputs - region.middle[count:]) / region.half[count:]).max(initial=0.0)
    with np.errstate(all="ignore"):
        outputs = coordinates.forward(part.states[:, np.searchsorted(part.times, times)], checked=False)
    own = slice(outputs.shape[-1])
    of_states = np.abs((outputs - region.middle[own]) / region.half[own]).max(axis=(1, 2))
    return np.maximum(np.nan_to_num(of_states, nan=np.inf), of_inputs) - 1


def _far_apart(marks: np.ndarray) -> list[int]:
    """A few rows, each the farthest from the mean and from those before it."""
    distances = np.linalg.norm(marks - marks.mean(axis=0), axis=1)
    chosen = []
    for _ in range(min(_FARTHEST, len(marks))):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(marks - marks[chosen[-1]], axis=1))
    return chosen


def _order(network: Weights, parts: Sequence[CheckedPart], yardstick: Yardstick) -> list[int]:
    """All orbits, from the likeliest to be off: in turn one that leaves the region, an unusual one, and any one."""
    count = sum(len(part.states) for part in parts)
    if count == 1:
        return [0]
    excess = np.concatenate([_excess(network, part) for part in parts])
    leaving = [orbit for orbit in np.argsort(-excess, kind="stable").tolist() if excess[orbit] > 0]
    ends = np.concatenate([part.states[:, [0, -1]] for part in parts]) / yardstick.widths
    unusual = _far_apart(ends.reshape(count, -1))
    spread = np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1, kind="stable").tolist()  # any first few are even
    in_turn = (orbit for turn in zip_longest(leaving, unusual, spread) for orbit in turn if orbit is not None)
    return list(dict.fromkeys(in_turn))


class _Check:
    def __init__(self, network: Weights, problem: Problem, parts: Sequence[CheckedPart]) -> None:
        self.problem, self.parts = problem, parts
        self.yardstick = Yardstick.of_network(network, problem)
        self.firsts = np.cumsum([0, *(len(part.states) for part in parts)])
        self.order = _order(network, parts, self.yardstick)
        self.meter, own = Meter(), Meter()
        own.add(solver_seconds(sum(part.run.operations for part in parts)))
        self.allowed = max(_SECONDS, _SHARE * own.used)
        self.experiments: dict[int, Experiment] = {}

    def number(self, pair: OrbitPair) -> int:
        return int(self.firsts[pair.part.number]) + pair.trial

    def _pairs(self, orbits: Sequence[int]) -> list[OrbitPair]:
        numbers = np.array(orbits)
        owners = np.searchsorted(self.firsts, numbers, "right") - 1
        pairs = []
        for owner in dict.fromkeys(owners.tolist()):
            part = self.parts[owner]
            if owner not in self.experiments:
                self.experiments[owner] = Experiment(self.problem, part.case.treatment, part.times[-1], self.meter)
            compare = noisy_pairs if part.noisy else quiet_pairs
            pairs += compare(
                part, numbers[owners == owner] - self.firsts[owner], self.experiments[owner], self.yardstick
            )
        self.meter.add(solver_seconds(_OPERATIONS_PER_VALUE * sum(pair.true.states.size for pair in pairs)))
        return pairs

    def rounds(self) -> Iterator[list[OrbitPair]]:
        """One orbit, and ever more while the work allows. Noisy trials must draw their numbers again, so go at once."""
        if noisy := self.parts[0].noisy:
            steps = len(noisy.grid) * (_DELAYED_COST if self.problem.lags else 1)
            yield self._pairs(self.order[: int(np.clip(_NOISY_STEPS // steps, 1, _MOST_NOISY))])
            return
        done = 0
        while done < len(self.order):
            affordable = int(done * (self.allowed / self.meter.used - 1)) if done else 1
            if affordable < 1:
                return
            count = min(affordable, 4 * done + 1)
            yield self._pairs(self.order[done : done + count])
            done += count

    def is_mere_chaos(self, pair: OrbitPair) -> bool:
        """Whether the orbit is chaotic, and the network follows it in stretches."""
        true, run = pair.true, pair.part.run
        before = run.operations
        error = restarts.restarted_error(true, run, restarts.for_chaos(true), pair.part.times, pair.states)
        self.meter.add(solver_seconds(run.operations - before))
        return error <= self.yardstick.limit


def _which(pair: OrbitPair, number: int, count: int) -> str:
    return f"orbit {number}, from {quote(pair.true.start.tolist())}," if count > 1 else "this run"


def _complaint(pair: OrbitPair, subject: str) -> str:
    if pair.true.failure:
        return (
            f"{subject} cannot be trusted: your equations' own orbit {pair.true.failure}, and the network's does not."
        )
    times, limit = pair.part.times, pair.true.yardstick.limit
    first = int((pair.errors > limit).any(axis=1).argmax())
    row, state = np.unravel_index(pair.errors.argmax(), pair.errors.shape)
    name = pair.true.experiment.problem.states[state]
    ours, true = pair.states[row, state], pair.true.at(times[[row]])[0, state]
    sentences = [
        f"{subject} is off: at t = {times[row]:.6g} the network has {name} = {ours:.6g},",
        f"and your equations have {true:.6g}.",
        f"That is {pair.errors[row, state]:.2g} of its range, and the limit is {limit:g}.",
    ]
    if first < row:
        sentences.append(f"It passes that limit at t = {times[first]:.6g}.")
    sentences.append(f"The likely cause: {likely_cause(pair, float(times[first]))}.")
    return " ".join(sentences)


def _trusted_until(pair: OrbitPair) -> float:
    errors = np.where(np.isnan(pair.true.at(pair.part.times)), np.inf, pair.errors).max(axis=1)
    return float(last_time_within(pair.part.times, errors, pair.true.yardstick.limit))


@dataclass
class _Findings:
    checked: list[OrbitPair] = field(default_factory=list)
    wrong: OrbitPair | None = None  # the first that was found to be so
    has_chaos: bool = False


def _judge(check: _Check) -> _Findings:
    """Once one orbit is known to be wrong, no other needs the costly test for chaos."""
    findings = _Findings()
    for pairs in check.rounds():
        for pair in sorted(pairs, key=lambda each: -each.errors.max()):
            is_off = bool(pair.true.failure) or pair.errors.max() > check.yardstick.limit
            if is_off and findings.wrong is None:
                if findings.has_chaos and check.meter.used > check.allowed:
                    continue  # there is no work left to judge it, so it is not among those checked
                if not pair.true.failure and check.is_mere_chaos(pair):
                    findings.has_chaos = True
                else:
                    findings.wrong = pair
            findings.checked.append(pair)
    findings.checked.sort(key=check.number)
    return findings


def check_batch(network: Weights, problem: Problem, parts: Sequence[CheckedPart]) -> Verdict:
    check = _Check(network, problem, parts)
    findings = _judge(check)
    checked, count = findings.checked, len(check.order)
    errors = [np.inf if pair.true.failure else float(pair.errors.max()) for pair in checked]
    trusted_until = min(map(_trusted_until, checked))

    notes = []
    if len(checked) < count:
        notes.append(f"A sample of {len(checked):,} of the {count:,} orbits was checked against your equations.")
    if any(pair.is_discounted for pair in checked):
        notes.append("The error leaves out what the noisy solver's own steps account for.")
    warning = None
    if findings.wrong:
        subject = _which(findings.wrong, check.number(findings.wrong), count)
        warning = " ".join([_complaint(findings.wrong, subject), *notes])
    elif findings.has_chaos:
        notes.append(f"The true orbit is chaotic, so the network's parts from it after t = {trusted_until:.6g}.")
    return Verdict(
        error=max(errors),
        trusted_until=trusted_until,
        checked=tuple(map(check.number, checked)),
        true_states=np.array([pair.true.at(pair.part.times) for pair in checked]),
        note=" ".join(notes) or None,
        warning=warning,
    )
