"""Recipe `spiking`. Every choice is made on orbits of the closed loop, spike by spike.

1. Random encoders choose τ.
2. The encoders are trained on a smooth model, for errors that persist for a short and for a long time.
3. Their decoders are fitted to the spikes of the open loop, in which the neurons are driven along the true orbits, and
   then to those of the closed one.
4. The same spikes also give decoders for the error as the system's own dynamics carry it, and the better ones are kept.

`preparation.py` draws the episodes that all four work on, and the orbits that judge them.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.attractor import evenly_along
from rnnsynth.analysis.lively import lively_truth
from rnnsynth.errors import InputError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.network.factors import Fit
from rnnsynth.numerics.orbit_errors import rms_error
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.robust.points import TrainingPoints, spec_paths
from rnnsynth.training.samples import Samples, Training
from rnnsynth.training.selection import Candidate, choose, training_curve
from rnnsynth.training.spiking.decoders import FIRM_RIDGE, LIGHT_RIDGE, USUAL_RIDGE, SpikeRegression, episode_tables
from rnnsynth.training.spiking.encoders import MOST_TRAINED, random_encoders, trained_encoders, with_copies
from rnnsynth.training.spiking.episodes import Episode
from rnnsynth.training.spiking.orbit_errors import MOST_UNKNOWNS, OrbitRegression
from rnnsynth.training.spiking.preparation import prepared
from rnnsynth.training.spiking.problem import SpikingProblem
from rnnsynth.training.spiking.rates import at_the_rates
from rnnsynth.training.spiking.runs import trial_with_jitter

_DEFAULT_WIDTH = 200  # neurons

# The effort under the default time limit is 1. Another limit scales it, within these.
_EFFORTS = (0.2, 2)
_ENCODER_STEPS = 250  # of L-BFGS, at the effort 1

# The times for which an error is taken to persist, as shares of `SpikingProblem.memory`.
_ENCODER_PERSISTENCES = (0.2, 0.5)
_DECODER_PERSISTENCES = (0.12, 0.25, 0.5)
_ORBIT_PERSISTENCE = 0.4  # of the decoders in `orbit_errors.py`
_USUAL_PERSISTENCE = 0.25  # of the decoders, where only one is tried
_ENCODER_OVER_DECODER = 1.5  # the first decoders of trained encoders get one that is shorter than theirs by this factor

_LAST_ROUNDS = 3  # through the episodes with the loop closed. With fewer, the decoders fit the noise
_LAST_ROUNDS_IF_WIDE = 2
_WIDE = 4 * MOST_TRAINED  # neurons
_TIE = 1.1  # scores within this factor differ by less than their scatter
_ERROR_LIMITS = (1e-9, 10)  # in radii, so that no single test decides the geometric mean

# The network's region.
_THICKNESS = 0.15  # of the tube, in radii
_CENTRES = 750  # along the spec's orbits, and again along the episodes


class SpikingDesign(NamedTuple):
    encoders: np.ndarray  # (m, size + inputs + 1), in unit coordinates
    tau: float
    fit: Fit


SpikingCandidate = Candidate[SpikingDesign]


@dataclass(frozen=True)
class SpikingJudge:
    """Scores a design by running its closed loop, with the same membrane potentials for every candidate."""

    task: SpikingProblem
    tests: list[Episode]  # over one turn or a whole trial, and drawn apart from the training's
    seed: int

    def __call__(self, design: SpikingDesign) -> SpikingCandidate:
        """Return the design with its score: the geometric mean of the tests' RMS errors, in radii."""
        task = self.task
        n = task.system.size
        rng = random_stream(self.seed, "choosing spikes")
        circuit = task.closed_loop(design.fit, design.tau)

        errors = []
        for test in self.tests:
            start = np.pad(test.states[0], (0, task.latent))
            states, _ = trial_with_jitter(circuit, start, rng).run(test.times, test.drive, keep=False)
            errors.append(np.sqrt(n) * rms_error(states[:, :n], test.states, task.units.scale[:n]))
        score = float(np.exp(np.log(np.clip(errors, *_ERROR_LIMITS)).mean()))
        return Candidate(design, score, progress=(task.budget.elapsed, score, np.nan))

    def candidates(
        self, encoders: np.ndarray, regression: SpikeRegression, ridges: Sequence[float]
    ) -> list[SpikingCandidate]:
        """Return a candidate for each of the regression's persistences and each ridge, or none if it has no rows."""
        if not regression.rows:
            return []
        candidates = []
        for persistence, ridge in itertools.product(regression.persistences, ridges):
            fit = self.task.fit(encoders, regression.decoders(persistence, ridge), regression.tau)
            candidates.append(self(SpikingDesign(encoders=encoders, tau=regression.tau, fit=fit)))
        return candidates


def _fitted_in_open_loop(
    judge: SpikingJudge, encoders: np.ndarray, tau: float, persistence: float, rng: np.random.Generator
) -> SpikingCandidate:
    """Scale the encoders to the rate, and fit their decoders. `persistence` is a share of the task's memory."""
    task = judge.task
    encoders = at_the_rates(task, task.with_balance(encoders), rng)
    regression = SpikeRegression(task, tau, [persistence * task.memory])
    for tables in episode_tables(task, task.open_loop(encoders), tau, rng):
        regression.add(tables)
    return choose(judge.candidates(encoders, regression, [USUAL_RIDGE]))


def _fitted_in_closed_loop(
    judge: SpikingJudge, design: SpikingDesign, rounds: int, ridges: Sequence[float], rng: np.random.Generator
) -> list[SpikingCandidate]:
    """Fit new decoders to the spikes of the design's own network, on that many rounds through the episodes.

    Each round runs the network that all earlier rounds have given, so the fit sees where its own errors lead.
    """
    task = judge.task
    regression = SpikeRegression(task, design.tau, [share * task.memory for share in _DECODER_PERSISTENCES])
    width = len(design.encoders)
    along_orbits = None
    # One round has too few rows for so many unknowns. Episodes from trials are already weighted by the dynamics.
    if rounds > 1 and task.influence is None and task.system.size * width <= MOST_UNKNOWNS:
        along_orbits = OrbitRegression(task, width, _ORBIT_PERSISTENCE * task.memory)

    fit = design.fit
    for _ in range(rounds):
        if regression.rows:
            decoders = regression.decoders(_USUAL_PERSISTENCE * task.memory, USUAL_RIDGE)
            fit = task.fit(design.encoders, decoders, design.tau)
        for tables in episode_tables(task, task.closed_loop(fit, design.tau), design.tau, rng):
            regression.add(tables)
            if along_orbits:
                along_orbits.add(tables)

    candidates = judge.candidates(design.encoders, regression, ridges)
    if along_orbits and along_orbits.rows:
        for ridge in ridges:
            fit = task.fit(design.encoders, regression.with_balance(along_orbits.decoders(ridge)), design.tau)
            candidates.append(judge(design._replace(fit=fit)))
    return candidates


def _chosen_tau(judge: SpikingJudge, encoders: np.ndarray, longest: float, rng: np.random.Generator) -> float:
    """Return the τ to use. The longest smooths the spikes best, so it is halved only while that clearly helps."""
    best = _fitted_in_open_loop(judge, encoders, longest, _USUAL_PERSISTENCE, rng)
    while not judge.task.budget.spent:
        shorter = _fitted_in_open_loop(judge, encoders, best.model.tau / 2, _USUAL_PERSISTENCE, rng)
        if choose([best, shorter], _TIE) is best:
            break
        best = shorter
    return best.model.tau


def _with_trained_encoders(
    judge: SpikingJudge, start: np.ndarray, tau: float, steps: int, rng: np.random.Generator
) -> list[SpikingCandidate]:
    """Train the encoders for each persistence, and fit their decoders in the open loop and once in the closed one."""
    task = judge.task
    candidates = []
    for share in _ENCODER_PERSISTENCES:
        encoders = trained_encoders(task, start, tau, share * task.memory, steps, rng)
        first = _fitted_in_open_loop(judge, encoders, tau, share / _ENCODER_OVER_DECODER, rng)
        candidates.append(first)
        candidates += _fitted_in_closed_loop(judge, first.model, rounds=1, ridges=[USUAL_RIDGE], rng=rng)
    return candidates


def _longest_tau(settings: Settings, time_unit: float) -> float:
    """Return the synapse's time constant in the system's unit. A τ that is set longer than that is refused."""
    longest = (settings.synapse or 0) / time_unit
    if settings.tau and settings.tau > longest * (1 + 1e-9):
        raise InputError(
            f"tau: {settings.tau:g} is {settings.tau * time_unit:g} s, which is longer than the synapse of "
            f"{settings.synapse:g} s. Use at most {longest:.6g}, or raise synapse."
        )
    return longest


def _trained_region(task: SpikingProblem, limits: Region) -> Region:
    """Return a tube around the spec's orbits and the episodes."""
    truth = lively_truth(task.system, limits)
    own_paths = spec_paths(truth, truth.times)
    episode_paths = np.array([episode.points for episode in task.episodes])
    centres = [paths[evenly_along(paths / limits.half, _CENTRES)] for paths in (own_paths, episode_paths)]
    centres += [episode_paths[:, 0], episode_paths[:, -1]]  # which may be at rest, and so cover no distance
    points = np.concatenate(centres)
    training = TrainingPoints(
        points=points,
        weights=np.ones(len(points)),
        centre=task.without_balance(task.units.centre),
        scale=task.without_balance(task.units.scale),
    )
    return training.tube(_THICKNESS, limits)


def train(system: FittedSystem, samples: Samples, settings: Settings) -> Training:
    """Train one population of neurons for all the states."""
    effort = float(np.clip(settings.time_limit / Settings.time_limit, *_EFFORTS))
    task, tests = prepared(system, samples.region, settings, effort)
    judge = SpikingJudge(task=task, tests=tests, seed=settings.seed)
    rng = random_stream(settings.seed, "spiking")
    width = settings.hidden_units or _DEFAULT_WIDTH
    longest_tau = _longest_tau(settings, task.neuron.time_unit)

    with np.errstate(all="ignore"):
        start = random_encoders(task, min(width, MOST_TRAINED), rng)
        tau = settings.tau or _chosen_tau(judge, start, longest_tau, rng)
        tried = _with_trained_encoders(judge, start, tau, round(_ENCODER_STEPS * effort), rng)
        best = choose(tried)
        if width > MOST_TRAINED:
            encoders = with_copies(best.model.encoders, width, rng)
            best = _fitted_in_open_loop(judge, encoders, tau, _USUAL_PERSISTENCE, rng)
            tried = [best]  # the narrower networks are no part of this one's training curve

        rounds = _LAST_ROUNDS if width <= _WIDE else _LAST_ROUNDS_IF_WIDE
        last = _fitted_in_closed_loop(judge, best.model, rounds, [LIGHT_RIDGE, USUAL_RIDGE, FIRM_RIDGE], rng)

    # The last decoders have seen the most spikes, so they win a tie.
    best = choose([*sorted(last, key=lambda candidate: candidate.score), best], _TIE)
    return Training(
        fits=[replace(best.model.fit, history=training_curve([*tried, *last]))],
        region=_trained_region(task, samples.region),
        tau=tau,
        neuron=task.neuron,
    )
