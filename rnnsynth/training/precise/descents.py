"""Candidates from variable projection.

Each function yields candidates as it finds them, and returns the `Attempt` from which a later one can go on. Whoever
asks for the candidates stops asking once one is good enough.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.training.growth import grown, random_units
from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.regression import FieldRegression, LayerCandidate, judged
from rnnsynth.training.problem import Layer, Points
from rnnsynth.training.projection import MIN_PENALTY, Descent, Projection, advanced

METHOD = "variable projection"
MAX_SOLVED = 2000  # units in one dense least-squares solve
_STEPS = 6  # between looks at the validation points, which cost about as much as one step

# Rounds of _STEPS, and the share of the budget at which each phase gives way to the next. Short descents tell good
# starts from poor ones; most of the gain comes from the long one.
_FROM_CONSTRUCTION, _FROM_RANDOM, _WHILE_GROWING, _WHEN_GROWN, _LONG = (
    (8, 0.4),
    (5, 1.0),
    (5, 0.6),
    (6, 0.7),
    (40, 0.85),
)
_MAX_STARTS, _STARTS_UNTIL = 12, 0.12  # random starts, and the share of the budget after which none begins
# Random starts do not come near a construction that is this good, or this good and too wide to move.
_UNBEATEN, _UNBEATEN_WIDE = 1e-9, 1e-3
_START_GAINS = (0.5, 1.0, 2.0)  # about one bend across the domain
_START_PENALTY, _SEED_PENALTY = 1e-4, 1e-6  # firm enough that the first steps are not spent on huge weights
_FIRM = 0.1  # the penalty term's share of the misfit when a construction starts to move
_NEAR_GOAL = 5  # within this factor of the goal a layer grows by an eighth, and else by a third

_OVERFIT = 2.5  # a validation error this many times the training error means that samples are missing
_MAX_EXTRA, _PROBES = 3000, 4096  # added samples in all, and fresh points looked at for them
_KEPT, _NEIGHBOURS = (24, 96), 12  # the worst points of two ever closer looks, and the points tried around each

_CAP_STEP = 1.25  # the penalty rises in small steps, so that it ends just where the cap is met
_CAP_SHARE = 0.03  # a penalty term below this share of the misfit does not move the weights
_MAX_PENALTY = 1e8  # by which every weight has vanished
_UNITS_PER_COPIED = 4  # once a cap binds, a quarter of the width as distinct units leaves the rest to share their load
# Lawson's exponent 1 oscillates when the units move too. The floors keep every point in the fit.
_LAWSON_ROUNDS, _LAWSON_POWER, _LAWSON_FLOOR, _LEAST_WEIGHT = 24, 0.3, 0.02, 0.01


@dataclass(frozen=True)
class Attempt:
    descent: Descent
    extra: Points  # the samples that were added where the error is
    lowest: float = np.inf  # the error of its best usable candidate


Search = Generator[LayerCandidate, None, Attempt]


def within_cap(task: FieldRegression, descent: Descent) -> Descent:
    """Raise the penalty until the weights fit under the user's cap. The next round may lower it again, but gently."""
    fit = descent.now
    while task.spread(fit.layer) is None and fit.penalty < _MAX_PENALTY:
        wanted = _CAP_SHARE * fit.rms / (np.linalg.norm(fit.outer) + 1e-300)
        fit = fit.penalised(max(_CAP_STEP * fit.penalty, wanted))
        task.budget.charge(fit.flops)
    if fit is descent.now:
        return replace(descent, min_penalty=max(descent.min_penalty / _CAP_STEP**2, MIN_PENALTY))
    return replace(descent, now=fit, min_penalty=fit.penalty)


def _worst_points(task: FieldRegression, layer: Layer, rng: np.random.Generator) -> Points:
    """Fresh points at which the layer errs most, found by looking closer and closer around the worst."""
    problem, region = task.problem, task.problem.scaling.region
    points = region.covering(_PROBES, rng)
    for keep in _KEPT:
        fresh = problem.evaluated(points)
        errors = np.abs(layer(fresh.x, problem.activation) - fresh.y).max(axis=1)
        worst = np.argsort(np.nan_to_num(errors))[-keep:]
        around = np.repeat(points[worst], _NEIGHBOURS, axis=0)
        reach = 10 ** rng.uniform(-3, -1, (len(around), 1)) * region.half
        points = np.vstack([points, region.nearest(around + reach * rng.standard_normal(around.shape))])
    return fresh[worst]


def descend(task: FieldRegression, attempt: Attempt, phase: tuple[int, float], rng: np.random.Generator) -> Search:
    """Improve a fit for the phase's rounds, adding samples whenever it does worse on validation points."""
    (rounds, until), descent, extra = phase, attempt.descent, attempt.extra
    found = [judged(task, descent.now.layer, METHOD)]
    yield found[-1]
    for _ in range(rounds if task.movable(len(descent.now.inner)) else 0):
        if task.budget.share_used >= until:
            break
        descent = within_cap(task, advanced(descent, _STEPS, task.budget))
        found.append(judged(task, descent.now.layer, METHOD))
        yield found[-1]
        if found[-1].model.error > _OVERFIT * np.abs(descent.now.misfit).max() and len(extra.x) < _MAX_EXTRA:
            extra = extra.joined(_worst_points(task, descent.now.layer, rng))
            descent = descent.reweighed(task.points(len(descent.now.inner), extra))
        elif not descent.moving:
            break
    return Attempt(descent, extra, min([attempt.lowest, *(each.model.error for each in found if each.usable)]))


def grow(task: FieldRegression, attempt: Attempt, rng: np.random.Generator) -> Search:
    """Add units where the error is, fitting all the while, up to the task's width."""
    most = min(task.width, MAX_SOLVED)
    while (width := len((now := attempt.descent.now).inner)) < most:
        late = task.budget.share_used >= _WHILE_GROWING[1]
        binding = attempt.descent.min_penalty > MIN_PENALTY and width >= most // _UNITS_PER_COPIED
        if binding or (late and (task.cap or not task.problem.hidden_units)):
            break
        near = np.abs(now.misfit).max() < _NEAR_GOAL * task.goal
        count = most - width if late else min(1 + width // (8 if near else 3), most - width)
        wider = grown(task.project(now.inner, now.penalty, attempt.extra), count, rng, task.budget)
        attempt = replace(attempt, descent=within_cap(task, Descent(wider)))
        attempt = yield from descend(task, attempt, _WHILE_GROWING, rng)
    return attempt


def level(task: FieldRegression, descent: Descent) -> Generator[LayerCandidate, None, None]:
    """Lawson's (1961) reweighting, w <- w · |error|^p, which trades mean error for a smaller largest error."""
    for _ in range(_LAWSON_ROUNDS if task.movable(len(descent.now.inner)) else 0):
        if task.budget.spent:
            break
        errors = np.abs(descent.now.misfit).max(axis=1)
        weights = descent.now.weights * (errors / (errors.max() + 1e-300) + _LAWSON_FLOOR) ** _LAWSON_POWER
        weights = np.maximum(weights, _LEAST_WEIGHT * weights.max())
        descent = descent.reweighed(descent.now.points, weights / np.linalg.norm(weights))
        descent = within_cap(task, advanced(descent, 2, task.budget))
        yield judged(task, descent.now.layer, METHOD)


def _from_construction(task: FieldRegression, built: Layer, extra: Points, rng: np.random.Generator) -> Search:
    exact = task.project(built.inner, MIN_PENALTY, extra)
    start = task.project(built.inner, _FIRM * exact.rms / (np.linalg.norm(exact.outer) + 1e-300), extra)
    attempt = yield from descend(task, Attempt(within_cap(task, Descent(start)), extra), _FROM_CONSTRUCTION, rng)
    return (yield from grow(task, attempt, rng)) if task.cap else attempt


def _random_start(
    task: FieldRegression, construction: Construction, number: int, extra: Points, rng: np.random.Generator
) -> Projection:
    """Starts take turns: narrow and half the width, with and without a small construction among their units."""
    problem = task.problem
    wide = problem.hidden_units and number % 2 and not task.cap
    width = max(1, task.width // 2 if wide else min(task.width, 2 * task.variables))
    known = np.empty((0, task.variables + 1))
    if number % 4 < 2:
        seed = construction.build(max(width // 2, len(construction.loads)), _SEED_PENALTY, False)
        known = seed.inner if seed and len(seed.inner) < task.width else known
    anchors = problem.training.x[rng.integers(len(problem.training.x), size=max(width - len(known), 1))]
    fresh = random_units(anchors, rng.choice(_START_GAINS), problem.activation, rng)
    return task.project(np.vstack([known, fresh]), _START_PENALTY, extra)


def explore(
    task: FieldRegression, construction: Construction, built: Layer | None, lowest: float, rng: np.random.Generator
) -> Generator[LayerCandidate, None, None]:
    """Short descents from several starts, then a long one from the best. `lowest` is the construction's error."""
    attempts, extra = [], task.extra
    if built and task.movable(len(built.inner)):
        attempts.append((yield from _from_construction(task, built, extra, rng)))
        lowest, extra = min(lowest, attempts[0].lowest), attempts[0].extra
    unbeaten = built and lowest < (_UNBEATEN if task.movable(task.width) else _UNBEATEN_WIDE)
    for number in range(0 if unbeaten else _MAX_STARTS if task.problem.hidden_units else 1):
        if attempts and task.budget.share_used > _STARTS_UNTIL:
            break
        attempt = Attempt(Descent(_random_start(task, construction, number, extra, rng)), extra)
        attempt = yield from descend(task, attempt, _FROM_RANDOM, rng)
        attempt = yield from grow(task, attempt, rng)
        attempts.append((yield from descend(task, attempt, _WHEN_GROWN, rng)))
        extra = attempts[-1].extra
    if attempts:
        leader = min(attempts, key=lambda attempt: attempt.descent.now.rms)
        leader = yield from descend(task, replace(leader, extra=extra), _LONG, rng)
        yield from level(task, leader.descent)
