"""A network that follows the spec's orbits may still miss others. Drawn trials find those for the fit."""

from dataclasses import replace

import numpy as np

from rnnsynth.analysis.reference import Reference, reference_orbits
from rnnsynth.analysis.trials import Trial, network_trials
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.settings import FOLLOWED
from rnnsynth.training.precise.refinement import FittedPart, OrbitJudge, refine
from rnnsynth.training.precise.regression import LayerCandidate
from rnnsynth.training.precise.weighted import ORBIT_GOAL

_ROUNDS = 2
_TAKEN_IN = 3  # of the worst trials of a round
_MISSED = FOLLOWED / 3  # the error from which a trial is taken in. Fresh ones may be somewhat harder
_GOAL = FOLLOWED / 30  # for a trial that is taken in, since the fit will serve it better than its likes

Fits = tuple[LayerCandidate, ...]


def _as_case(judge: OrbitJudge, trial: Trial) -> tuple[FittedSystem, Reference] | None:
    """With ranges so wide that meeting the judge's goal on them means meeting _GOAL."""
    system = replace(judge.system.under(trial.case), duration=trial.duration)
    reference = reference_orbits(system, judge.region)
    if reference is None:
        return None
    ranges = reference.ranges
    if not system.coordinates.changed:
        ranges = trial.true.scales
    ranges = np.maximum(ranges, 1e-2 * judge.region.half[: system.size]) * _GOAL / ORBIT_GOAL
    return system, replace(reference, ranges=ranges, relative=np.zeros_like(reference.relative))


def refined_on_trials(
    judge: OrbitJudge, parts: list[FittedPart], fits: Fits, rng: np.random.Generator
) -> tuple[OrbitJudge, list[Fits]]:
    """The judge with the trials that were taken in, and each fit that was better than the one before.

    With latent states, a trial's error is that of the rewrite, which no fit can mend.
    """
    better: list[Fits] = []
    for _ in range(0 if judge.system.latent_blocks else _ROUNDS):
        if judge.tasks[0].budget.spent:
            break
        results = network_trials(judge.system, judge.network(judge.factors(fits)), rng, for_verdict=False)
        missed = sorted((pair for pair in results if pair[1] > _MISSED), key=lambda pair: -pair[1])
        cases = [case for trial, _ in missed[:_TAKEN_IN] if (case := _as_case(judge, trial))]
        if not cases:
            break
        wider = replace(judge, cases=judge.cases + cases)
        so_far = [replace(part, improvements=[fit]) for part, fit in zip(parts, fits)]
        best = refine(wider, so_far, True, rng)[-1].model
        # The spec's own orbits come first: they may not be given up for the trials.
        before, after = (judge.miss(judge.factors(each)) for each in (fits, best))
        if best is fits or all(new is old for new, old in zip(best, fits)) or after > max(before, 1):
            break
        judge, fits = wider, best
        better.append(best)
    return judge, better
