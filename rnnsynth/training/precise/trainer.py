"""Recipe `precise`: construct what the equations allow, improve it by variable projection, and keep the best.

Each part of the system is first fitted on its region. Then the whole network is run, and refined if it misses the
spec's orbits. It may get more units for that only if the user has set neither a width nor a tolerance.
"""

from dataclasses import replace
from itertools import chain

import numpy as np

from rnnsynth.analysis.reference import Reference, reference_orbits
from rnnsynth.errors import InputError, TrainingError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.fitted.values import judged_cases
from rnnsynth.meter import LEAST_SECONDS, Meter, limited, training_clock
from rnnsynth.network.factors import Fit
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import Region, random_stream
from rnnsynth.training.precise.capped import built_within_cap, random_within_cap
from rnnsynth.training.precise.conservation import conserving, totals_to_keep
from rnnsynth.training.precise.constructed import at_width, to_tolerance
from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.descents import explore
from rnnsynth.training.precise.judge import OrbitCase, OrbitJudge, PartFits
from rnnsynth.training.precise.refinement import FittedPart, refine
from rnnsynth.training.precise.regression import MAX_SOLVED, FieldRegression, LayerCandidate, best_error
from rnnsynth.training.precise.trials import refined_on_trials
from rnnsynth.training.problem import FitProblem, natural_tau
from rnnsynth.training.samples import Samples, Training, region_tau, scaled_problems, without_latent_units
from rnnsynth.training.selection import improvements

_SHARP_POINTS = 2048  # at the field's kinks
_REGION_SHARE = 0.75  # of the usual work, for the fit on the region if the layer may grow afterwards
_ORBIT_SHARE = 0.6  # of the usual work, for the refinement on the orbits
_WIDER = 2  # than the default limit on the width, which the orbits may ask for
_FAR_LONGER = 100  # a leak up to this many times the orbits' rates costs the fit only two digits


def _no_network(task: FieldRegression) -> Exception:
    if task.width > MAX_SOLVED and task.has_set_width:
        return InputError(f"hidden_units: this field can be fitted with at most {MAX_SOLVED} units. Use fewer.")
    fix = "Raise max_weight." if task.cap else "Check the size of the field on the domain."
    return TrainingError(f"{task.problem.label}: no usable network was found. {fix}")


def _constructed(task: FieldRegression, construction: Construction) -> list[LayerCandidate]:
    if not construction.complete:
        return []
    if task.has_set_width:
        return at_width(task, construction)
    return to_tolerance(task, construction)


def _with_descents(
    task: FieldRegression,
    construction: Construction,
    built: list[LayerCandidate],
    so_far: list[LayerCandidate],
    rng: np.random.Generator,
) -> list[LayerCandidate]:
    """Return the improvements `so_far`, and those that variable projection adds until one meets the goal."""
    start = None
    if built:
        start = min(built, key=lambda candidate: candidate.model.error).model.layer
    descents = explore(task, construction, start, best_error(so_far), rng)

    best = []
    for candidate in improvements(chain(so_far, descents)):
        best.append(candidate)
        task.budget.detail = f"{candidate.model.layer.width} units, relative error {candidate.model.error:.1e}"
        if candidate.model.error <= task.goal:
            break
    return best


def _fit_on_region(problem: FitProblem, settings: Settings, budget: Meter) -> FittedPart:
    """Fit one part. Each method is tried only if those before it have not met the goal."""
    rng = random_stream(settings.seed, f"precise {problem.part.columns[0]}")
    construction = Construction(problem, budget)
    sharp_points = problem.evaluated(construction.sharp_points(_SHARP_POINTS, rng))
    task = FieldRegression.of(problem, settings, budget, sharp_points)

    built = _constructed(task, construction)
    best = list(improvements(built))
    if task.cap and best_error(best) > task.goal:
        random_layers = random_within_cap(task, rng)
        built = built_within_cap(task, construction)
        best = list(improvements([*best, *random_layers, *built]))

    # Products with an input need large weights, so they are no start for a descent and of no use under a cap.
    if task.variables > problem.part.size and not (construction.complete or task.cap):
        with_products = Construction(problem, budget, products=True)
        best = list(improvements(_constructed(task, with_products)))
        if best_error(best) <= task.goal:
            construction = with_products
    if best_error(best) > task.goal:
        best = _with_descents(task, construction, built, best, rng)

    if not best:
        raise _no_network(task)
    return FittedPart(task=task, construction=construction, improvements=best)


def _other_cases(system: FittedSystem, region: Region) -> list[OrbitCase]:
    """Return the cases that are judged beside the spec's own orbits, without those whose true orbits fail."""
    variants = [system.under(case) for _, case in judged_cases(system)[1:]]
    cases = []
    for variant in variants:
        reference = reference_orbits(variant, region)
        if reference is not None:
            cases.append(OrbitCase(variant, reference))
    return cases


def _with_orbit_tau(
    system: FittedSystem, samples: Samples, reference: Reference | None, settings: Settings
) -> Settings:
    """Return the settings with the τ that suits the orbits, if that is far longer than the region's.

    Such orbits keep to where the field is weak, and the leak of the region's τ would drown them.
    """
    if settings.tau or reference is None:
        return settings
    n = system.output_count
    inputs = np.tile(reference.inputs, (len(reference.states), 1))
    points = np.hstack([np.concatenate(reference.states), inputs])
    largest_rates = np.abs(system.field(points)).max(axis=0)[:n]
    tau = min(natural_tau(samples.region.half[:n], largest_rates, system.duration), system.duration)
    if tau > _FAR_LONGER * region_tau(system, samples):
        return replace(settings, tau=tau)
    return settings


def _for_orbits(task: FieldRegression, settings: Settings, budget: Meter) -> FieldRegression:
    """Return the task on the orbits' meter, and with room for more units unless the user has limited them."""
    if task.has_set_width or settings.max_hidden_units:
        return replace(task, budget=budget)
    return replace(task, budget=budget, width=_WIDER * task.width)


def _refined_on_orbits(judge: OrbitJudge, parts: list[FittedPart], may_grow: bool) -> tuple[OrbitJudge, list[PartFits]]:
    """Return the judge with any trials that it has taken in, and each network that improved on the parts' own fits."""
    seed = judge.settings.seed
    networks = [joint.model for joint in refine(judge, parts, may_grow, random_stream(seed, "orbits"))]
    if may_grow:
        judge, on_trials = refined_on_trials(judge, parts, networks[-1], random_stream(seed, "training trials"))
        networks += on_trials
    return judge, networks[1:]


def _final_fits(parts: list[FittedPart], refinements: list[PartFits]) -> list[Fit]:
    """Return each part's last layer in the user's units, with its training curve."""
    fits = []
    for index, part in enumerate(parts):
        candidates = part.improvements + [refinement[index] for refinement in refinements]
        history = np.array([candidate.progress for candidate in candidates])
        best = candidates[-1]
        fit = part.task.problem.scaling.unscaled(best.model.split)
        fits.append(replace(fit, method=best.method, history=history))
    return fits


def _with_totals(judge: OrbitJudge, fits: list[Fit]) -> list[Fit]:
    """Return the fits with the system's totals kept exactly, if there is room and that costs the orbits nothing."""
    task = judge.tasks[0]
    totals = totals_to_keep(judge.system, judge.region)
    conserved = conserving(fits[0], totals, judge.region, judge.tau, task.problem.activation)
    if conserved is None or len(conserved.theta) > task.width:
        return fits
    with np.errstate(all="ignore"):
        miss = judge.miss([conserved])
        costs_nothing = miss <= 1 or miss <= judge.miss(fits)
    return [conserved] if costs_nothing else fits


def train(system: FittedSystem, samples: Samples, settings: Settings) -> Training:
    """Fit each part of the system on the region, and then let the orbits decide."""
    clock = training_clock(settings.time_limit)
    region = samples.region
    settings = replace(settings, max_hidden_units=without_latent_units(system, settings.max_hidden_units))
    with limited(max(settings.time_limit, LEAST_SECONDS) / 2, "the orbits that the training follows"):
        reference = reference_orbits(system, region)
        other_cases = _other_cases(system, region)
    problems, tau = scaled_problems(system, samples, _with_orbit_tau(system, samples, reference, settings))

    def fit_parts(share: float) -> list[FittedPart]:
        with np.errstate(all="ignore"):  # a candidate that overflows is simply not usable
            return [
                _fit_on_region(problem, settings, Meter(clock, f"fitting {problem.label}", share))
                for problem in problems
            ]

    # Without true orbits there is nothing to follow. In the paper form, which has no τ, one fit serves every τ, and its
    # orbits err by the leak, which no fit can mend.
    if reference is None or tau is None:
        return Training(fits=_final_fits(fit_parts(share=1.0), refinements=[]), region=region, tau=tau)

    may_grow = not (problems[0].hidden_units or problems[0].tolerance)
    parts = fit_parts(share=_REGION_SHARE if may_grow else 1.0)

    budget = Meter(clock, f"following the orbits of {system.name}", _ORBIT_SHARE)
    judge = OrbitJudge(
        cases=[OrbitCase(system, reference), *other_cases],
        region=region,
        tau=tau,
        settings=settings,
        tasks=tuple(_for_orbits(part.task, settings, budget) for part in parts),
    )
    with np.errstate(all="ignore"):
        judge, refinements = _refined_on_orbits(judge, parts, may_grow)

    fits = _final_fits(parts, refinements)
    if may_grow and not settings.max_weight:
        fits = _with_totals(judge, fits)
    return Training(fits=fits, region=region, tau=tau)
