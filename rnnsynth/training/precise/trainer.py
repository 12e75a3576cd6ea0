"""Recipe `precise`: construct what the equations allow, improve it by variable projection, and keep the best."""

import dataclasses
from itertools import chain

import numpy as np

from rnnsynth.analysis.reference import Reference, reference_orbits
from rnnsynth.errors import InputError, TrainingError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.fitted.values import judged_cases
from rnnsynth.meter import LEAST_SECONDS, Meter, limited, training_clock
from rnnsynth.network.factors import Fit
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import random_stream
from rnnsynth.training.precise.capped import built_within_cap, random_within_cap
from rnnsynth.training.precise.conservation import conserving, totals_to_keep
from rnnsynth.training.precise.constructed import at_width, to_tolerance
from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.descents import MAX_SOLVED, explore
from rnnsynth.training.precise.refinement import FittedPart, OrbitJudge, refine
from rnnsynth.training.precise.regression import FieldRegression, best_error
from rnnsynth.training.precise.trials import refined_on_trials
from rnnsynth.training.problem import FitProblem, natural_tau
from rnnsynth.training.samples import Samples, Training, region_tau, scaled_problems, without_latent_units
from rnnsynth.training.selection import improvements

_SHARP_POINTS = 2048  # at the field's kinks
_REGION_SHARE, _ORBIT_SHARE = 0.75, 0.6  # of the usual work, where the orbits decide
_WIDER = 2  # than the default limit on the width, which the orbits may ask for
_FAR_LONGER = 100  # a leak up to this many times the orbits' rates costs the fit only two digits


def _no_network(task: FieldRegression) -> Exception:
    if task.width > MAX_SOLVED and task.problem.hidden_units:
        return InputError(f"hidden_units: this field can be fitted with at most {MAX_SOLVED} units. Use fewer.")
    fix = "Raise max_weight." if task.cap else "Check the size of the field on the domain."
    return TrainingError(f"{task.problem.label}: no usable network was found. {fix}")


def _fit_on_region(problem: FitProblem, settings: Settings, budget: Meter) -> FittedPart:
    rng = random_stream(settings.seed, f"precise {problem.part.columns[0]}")
    construction = Construction(problem, budget)
    task = FieldRegression.of(
        problem, settings, budget, problem.evaluated(construction.sharp_points(_SHARP_POINTS, rng))
    )

    construct = at_width if problem.hidden_units else to_tolerance
    built = construct(task, construction) if construction.complete else []
    best = list(improvements(built))
    if task.cap and best_error(best) > task.goal:
        scattered, built = list(random_within_cap(task, rng)), list(built_within_cap(task, construction))
        best = list(improvements([*best, *scattered, *built]))
    if best_error(best) > task.goal:
        start = min((each.model for each in built), key=lambda model: model.error).layer if built else None
        explored, best = chain(best, explore(task, construction, start, best_error(best), rng)), []
        for candidate in improvements(explored):
            best.append(candidate)
            budget.detail = f"{len(candidate.model.layer.inner)} units, relative error {candidate.model.error:.1e}"
            if candidate.model.error <= task.goal:
                break
    if not best:
        raise _no_network(task)
    return FittedPart(task, construction, best)


def _for_orbits(task: FieldRegression, settings: Settings, budget: Meter) -> FieldRegression:
    limited = task.problem.hidden_units or settings.max_hidden_units
    return dataclasses.replace(task, budget=budget, width=task.width * (1 if limited else _WIDER))


def _orbit_tau(system: FittedSystem, samples: Samples, reference: Reference | None, settings: Settings) -> Settings:
    """The region's τ is far too short for orbits that keep to where the field is weak: the leak would drown them."""
    if settings.tau or reference is None:
        return settings
    points = np.hstack([np.concatenate(reference.states), np.tile(reference.inputs, (len(reference.states), 1))])
    n = system.output_count
    rates, halves = np.abs(system.field(points)).max(axis=0)[:n], samples.region.half[:n]
    tau, usual = min(natural_tau(halves, rates, system.duration), system.duration), region_tau(system, samples)
    return dataclasses.replace(settings, tau=tau) if tau > _FAR_LONGER * usual else settings


def _with_totals(judge: OrbitJudge, fits: list[Fit]) -> list[Fit]:
    """With the system's totals kept exactly, if there is room and that costs the orbits nothing."""
    totals, task = totals_to_keep(judge.system, judge.region), judge.tasks[0]
    kept = conserving(fits[0], totals, judge.region, judge.tau, task.problem.activation)
    if not kept or len(kept.theta) > task.width:
        return fits
    with np.errstate(all="ignore"):
        return [kept] if (miss := judge.miss([kept])) <= 1 or miss <= judge.miss(fits) else fits


def train(system: FittedSystem, samples: Samples, settings: Settings) -> Training:
    clock = training_clock(settings.time_limit)
    settings = dataclasses.replace(settings, max_hidden_units=without_latent_units(system, settings.max_hidden_units))
    with limited(max(settings.time_limit, LEAST_SECONDS) / 2, "the orbits that the training follows"):
        reference = reference_orbits(system, samples.region)
        others = [system.under(case) for _, case in judged_cases(system)[1:]]
        cases = [(each, own) for each in others if (own := reference_orbits(each, samples.region))]
    problems, tau = scaled_problems(system, samples, _orbit_tau(system, samples, reference, settings))
    # In the paper form one fit serves every τ, and its orbits err by the leak, which no fit can mend.
    judging = reference is not None and tau is not None
    free = judging and not (problems[0].hidden_units or problems[0].tolerance)
    with np.errstate(all="ignore"):  # a candidate that overflows is simply not usable
        share = _REGION_SHARE if free else 1.0
        parts = [_fit_on_region(each, settings, Meter(clock, f"fitting {each.label}", share)) for each in problems]
        found = [tuple(part.fit for part in parts)]
        if reference and tau:
            budget = Meter(clock, f"following the orbits of {system.name}", _ORBIT_SHARE)
            tasks = tuple(_for_orbits(part.task, settings, budget) for part in parts)
            judge = OrbitJudge([(system, reference), *cases], samples.region, tau, settings, tasks)
            found = [each.model for each in refine(judge, parts, free, random_stream(settings.seed, "orbits"))]
            if free:
                judge, better = refined_on_trials(
                    judge, parts, found[-1], random_stream(settings.seed, "training trials")
                )
                found += better
    fits = []
    for problem, part, (_, *later), best in zip(problems, parts, zip(*found), found[-1]):
        history = np.array([each.progress for each in (*part.improvements, *later)])
        fit = problem.scaling.unscaled(best.model.spread)
        fits.append(dataclasses.replace(fit, method=best.method, history=history))
    return Training(_with_totals(judge, fits) if free and not settings.max_weight else fits, samples.region, tau)
