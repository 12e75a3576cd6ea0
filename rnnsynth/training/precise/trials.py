"""A network that follows the spec's orbits may still miss others. Drawn trials find those for the fit.

The worst trials join the spec's orbits, and the fit is refined again on all of them.
"""

from dataclasses import replace

import numpy as np

from rnnsynth.analysis.reference import reference_orbits
from rnnsynth.analysis.trials import Trial, network_trials
from rnnsynth.settings import FOLLOWED
from rnnsynth.training.precise.judge import ORBIT_GOAL, OrbitCase, OrbitJudge, PartFits
from rnnsynth.training.precise.refinement import FittedPart, refine

_ROUNDS = 2  # of drawing trials and refining on them
_TAKEN_IN = 3  # of the worst trials of a round
_MISSED = FOLLOWED / 3  # the error from which a trial is taken in. Fresh ones may be somewhat harder
_TRIAL_GOAL = FOLLOWED / 30  # for a trial that is taken in, since the fit will serve it better than its likes
_LEAST_RANGE = 1e-2  # of the region's half width, for a state that barely moves in a trial


def _as_case(judge: OrbitJudge, trial: Trial) -> OrbitCase | None:
    """Return the trial as a case for the judge, or None if its true orbit fails.

    Its ranges are made so wide that meeting the judge's goal on them means meeting _TRIAL_GOAL.
    """
    system = replace(judge.system.under(trial.case), duration=trial.duration)
    reference = reference_orbits(system, judge.region)
    if reference is None:
        return None

    # The trial's own scales are those of the user's states, so they serve only if no rewrite has changed those.
    ranges = reference.ranges if system.coordinates.changed else trial.true.scales
    ranges = np.maximum(ranges, _LEAST_RANGE * judge.region.half[: system.size])
    reference = replace(reference, ranges=ranges * _TRIAL_GOAL / ORBIT_GOAL, relative=np.zeros_like(reference.relative))
    return OrbitCase(system, reference)


def _missed_cases(judge: OrbitJudge, fits: PartFits, rng: np.random.Generator) -> list[OrbitCase]:
    """Run drawn trials, and return the few that the network misses most."""
    network = judge.network(judge.factors(fits))
    results = network_trials(judge.system, network, rng, for_verdict=False)
    missed = [(trial, error) for trial, error in results if error > _MISSED]
    missed.sort(key=lambda result: -result[1])
    cases = [_as_case(judge, trial) for trial, _ in missed[:_TAKEN_IN]]
    return [case for case in cases if case is not None]


def refined_on_trials(
    judge: OrbitJudge, parts: list[FittedPart], fits: PartFits, rng: np.random.Generator
) -> tuple[OrbitJudge, list[PartFits]]:
    """Return the judge with the trials that were taken in, and each fit that was better than the one before."""
    improvements: list[PartFits] = []
    if judge.system.latent_blocks:  # a trial's error is then that of the rewrite, which no fit can mend
        return judge, improvements

    for _ in range(_ROUNDS):
        if judge.budget.spent:
            break
        cases = _missed_cases(judge, fits, rng)
        if not cases:
            break
        stricter_judge = replace(judge, cases=judge.cases + cases)
        present_parts = [replace(part, improvements=[fit]) for part, fit in zip(parts, fits)]
        refined = refine(stricter_judge, present_parts, may_grow=True, rng=rng)[-1].model

        # The spec's own orbits come first: they may not be given up for the trials.
        miss_before = judge.miss(judge.factors(fits))
        miss_after = judge.miss(judge.factors(refined))
        is_unchanged = all(new is old for new, old in zip(refined, fits))
        if is_unchanged or miss_after > max(miss_before, 1):
            break
        judge = stricter_judge
        fits = refined
        improvements.append(refined)
    return judge, improvements
