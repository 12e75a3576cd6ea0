"""Candidates from variable projection.

`explore` makes short descents from the construction and from random layers, which grow as they descend. They tell good
starts from poor ones. The best then gets a long descent, from which most of the gain comes, and Lawson's reweighting.

Each function yields candidates as it finds them, and returns the `Attempt` from which a later one can go on. Whoever
asks for the candidates stops asking once one is good enough.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.training.growth import grown, random_units
from rnnsynth.training.precise.construction import Construction
from rnnsynth.training.precise.regression import BY_PROJECTION, MAX_SOLVED, FieldRegression, LayerCandidate, judged
from rnnsynth.training.problem import TINY, Layer, Points
from rnnsynth.training.projection import MIN_PENALTY, Descent, Projection, after_round


@dataclass(frozen=True)
class _DescentPhase:
    rounds: int  # the most that one descent takes
    until: float  # the share of the budget at which the phase gives way to the next


_FROM_CONSTRUCTION = _DescentPhase(rounds=8, until=0.4)
_FROM_RANDOM = _DescentPhase(rounds=5, until=1.0)
_WHILE_GROWING = _DescentPhase(rounds=5, until=0.6)
_WHEN_GROWN = _DescentPhase(rounds=6, until=0.7)
_LONG = _DescentPhase(rounds=40, until=0.85)
_STEPS = 6  # in a round, which ends with a look at the validation points. That costs about as much as one step

# The starts.
_FIRM = 0.1  # the penalty term's share of the misfit when a construction starts to move
_MAX_STARTS = 12  # random ones, if the width is set
_STARTS_UNTIL = 0.12  # the share of the budget after which none begins
_UNBEATEN = 1e-9  # random starts do not come near a construction with this error
_UNBEATEN_WIDE = 1e-3  # the same, if the layer is too wide to move
_START_GAINS = (0.5, 1.0, 2.0)  # a unit then switches about once across the domain
# These two are firm enough that the first steps are not spent on huge weights.
_START_PENALTY = 1e-4  # of a random start
_SEED_PENALTY = 1e-6  # of the small construction among its units

_NEAR_GOAL = 5  # within this factor of the goal a layer grows by an eighth, and else by a third

# Samples that are added where the error is.
_OVERFIT = 2.5  # a validation error this many times the training error means that samples are missing
_MAX_EXTRA = 3000  # added samples in all
_PROBES = 4096  # fresh points that are looked at for them
_WORST_PROBES = 24  # those around which we look more closely
_NEIGHBOURS = 12  # points around each of those
_LOG_DISTANCES = (-3, -1)  # the range of log₁₀ of their distances, in half ranges
_ADDED = 96  # the worst of all these points join the samples

# Under a cap on the weights.
_CAP_STEP = 1.25  # the penalty rises in small steps, so that it ends just where the cap is met
_CAP_SHARE = 0.03  # a penalty term below this share of the misfit does not move the weights
_MAX_PENALTY = 1e8  # by which every weight has vanished
_UNITS_PER_COPIED = 4  # once a cap binds, a quarter of the width as distinct units leaves the rest to share their load

# Lawson's reweighting. The two floors keep every point in the fit.
_LAWSON_ROUNDS = 24
_LAWSON_STEPS = 2  # in each round
_LAWSON_POWER = 0.3  # his own exponent, 1, oscillates when the units move too
_ERROR_FLOOR = 0.02  # of the largest error
_WEIGHT_FLOOR = 0.01  # of the largest weight


@dataclass(frozen=True)
class Attempt:
    """Where the search from one start stands."""

    descent: Descent
    extra: Points  # the samples that were added where the error is
    lowest_error: float = np.inf  # of its usable candidates


AttemptSearch = Generator[LayerCandidate, None, Attempt]


def within_cap(task: FieldRegression, descent: Descent) -> Descent:
    """Raise the penalty until the weights fit under the user's cap. The next round may lower it again, but gently."""
    fit = descent.now
    while task.split_to_cap(fit.layer) is None and fit.penalty < _MAX_PENALTY:
        fit = fit.penalised(max(_CAP_STEP * fit.penalty, fit.penalty_at_share(_CAP_SHARE)))
        task.budget.charge(fit.flops)
    if fit is descent.now:
        return replace(descent, min_penalty=max(descent.min_penalty / _CAP_STEP**2, MIN_PENALTY))
    return replace(descent, now=fit, min_penalty=fit.penalty)


def _worst_rows(task: FieldRegression, layer: Layer, points: Points, count: int) -> np.ndarray:
    errors = np.abs(layer(points.x, task.problem.activation) - points.y).max(axis=1)
    return np.argsort(np.nan_to_num(errors))[-count:]


def _worst_points(task: FieldRegression, layer: Layer, rng: np.random.Generator) -> Points:
    """Return fresh points at which the layer errs most, found by looking more closely around the worst of many."""
    region = task.problem.scaling.region
    probes = region.covering(_PROBES, rng)
    for count in (_WORST_PROBES, _ADDED):
        evaluated = task.problem.evaluated(probes)
        worst = _worst_rows(task, layer, evaluated, count)

        # Only the next look sees these neighbours.
        centres = np.repeat(probes[worst], _NEIGHBOURS, axis=0)
        distances = 10 ** rng.uniform(*_LOG_DISTANCES, (len(centres), 1)) * region.half
        neighbours = region.nearest(centres + distances * rng.standard_normal(centres.shape))
        probes = np.vstack([probes, neighbours])
    return evaluated[worst]


def _descend(task: FieldRegression, attempt: Attempt, phase: _DescentPhase, rng: np.random.Generator) -> AttemptSearch:
    """Improve a fit for the phase's rounds, adding samples whenever it does far worse on the validation points."""
    descent = attempt.descent
    extra = attempt.extra
    width = descent.now.width
    candidates = [judged(task, descent.now.layer, BY_PROJECTION)]
    yield candidates[0]

    rounds = phase.rounds if task.movable(width) else 0
    for _ in range(rounds):
        if task.budget.share_used >= phase.until:
            break
        descent = within_cap(task, after_round(descent, _STEPS, task.budget))
        candidate = judged(task, descent.now.layer, BY_PROJECTION)
        candidates.append(candidate)
        yield candidate

        overfits = candidate.model.error > _OVERFIT * np.abs(descent.now.misfit).max()
        if overfits and len(extra.x) < _MAX_EXTRA:
            extra = extra.joined(_worst_points(task, descent.now.layer, rng))
            descent = descent.on_points(task.points(width, extra))
        elif not descent.moving:
            break

    errors = [candidate.model.error for candidate in candidates if candidate.usable]
    return Attempt(descent=descent, extra=extra, lowest_error=min([attempt.lowest_error, *errors]))


def _units_to_add(task: FieldRegression, descent: Descent) -> int:
    """Return by how many units a layer grows next. It is 0 once the growth is over."""
    width = descent.now.width
    widest = min(task.width, MAX_SOLVED)
    room = widest - width
    cap_binds = descent.min_penalty > MIN_PENALTY and width >= widest // _UNITS_PER_COPIED
    if room <= 0 or cap_binds:
        return 0

    if task.budget.share_used >= _WHILE_GROWING.until:
        # A set width must still be reached, unless copies under a cap will fill it.
        return room if task.has_set_width and not task.cap else 0

    is_near_goal = np.abs(descent.now.misfit).max() < _NEAR_GOAL * task.goal
    count = 1 + (width // 8 if is_near_goal else width // 3)
    return min(count, room)


def _grow(task: FieldRegression, attempt: Attempt, rng: np.random.Generator) -> AttemptSearch:
    """Add units where the error is, descending all the while, up to the task's width."""
    while True:
        count = _units_to_add(task, attempt.descent)
        if not count:
            return attempt
        fit = attempt.descent.now
        wider = grown(task.project(fit.inner, fit.penalty, attempt.extra), count, rng, task.budget)
        attempt = replace(attempt, descent=within_cap(task, Descent(wider)))
        attempt = yield from _descend(task, attempt, _WHILE_GROWING, rng)


def _level_errors(task: FieldRegression, descent: Descent) -> Iterator[LayerCandidate]:
    """Trade mean error for a smaller largest error, by Lawson's (1961) reweighting of the points: w ← w |error|^p."""
    if not task.movable(descent.now.width):
        return
    for _ in range(_LAWSON_ROUNDS):
        if task.budget.spent:
            break
        errors = np.abs(descent.now.misfit).max(axis=1)
        relative_errors = errors / (errors.max() + TINY)
        weights = descent.now.weights * (relative_errors + _ERROR_FLOOR) ** _LAWSON_POWER
        weights = np.maximum(weights, _WEIGHT_FLOOR * weights.max())

        descent = descent.on_points(descent.now.points, weights / np.linalg.norm(weights))
        descent = within_cap(task, after_round(descent, _LAWSON_STEPS, task.budget))
        yield judged(task, descent.now.layer, BY_PROJECTION)


def _from_construction(task: FieldRegression, built: Layer, rng: np.random.Generator) -> AttemptSearch:
    """Descend from a constructed layer. Under a cap it is narrow, and so may grow."""
    unpenalised = task.project(built.inner, MIN_PENALTY, task.extra)
    start = task.project(built.inner, unpenalised.penalty_at_share(_FIRM), task.extra)
    attempt = Attempt(descent=within_cap(task, Descent(start)), extra=task.extra)
    attempt = yield from _descend(task, attempt, _FROM_CONSTRUCTION, rng)
    if task.cap:
        attempt = yield from _grow(task, attempt, rng)
    return attempt


def _random_start(
    task: FieldRegression, construction: Construction, number: int, extra: Points, rng: np.random.Generator
) -> Projection:
    """Return random start `number`.

    The starts take turns: narrow and half the width, with and without a small construction among their units.
    """
    is_wide = number % 2 == 1 and task.has_set_width and not task.cap
    if is_wide:
        width = max(1, task.width // 2)
    else:
        width = min(task.width, 2 * task.variables)

    constructed = np.empty((0, task.variables + 1))
    if number % 4 < 2:
        seed = construction.build(max(width // 2, len(construction.loads)), _SEED_PENALTY, polish=False)
        if seed is not None and seed.width < task.width:
            constructed = seed.inner

    x = task.problem.training.x
    anchors = x[rng.integers(len(x), size=max(width - len(constructed), 1))]
    fresh = random_units(anchors, rng.choice(_START_GAINS), task.problem.activation, rng)
    return task.project(np.vstack([constructed, fresh]), _START_PENALTY, extra)


def _number_of_random_starts(task: FieldRegression, built: Layer | None, lowest_error: float) -> int:
    unbeaten = _UNBEATEN if task.movable(task.width) else _UNBEATEN_WIDE
    if built is not None and lowest_error < unbeaten:
        return 0
    return _MAX_STARTS if task.has_set_width else 1


def explore(
    task: FieldRegression,
    construction: Construction,
    built: Layer | None,
    lowest_error: float,
    rng: np.random.Generator,
) -> Iterator[LayerCandidate]:
    """Yield the candidates of short descents from several starts, and then of a long one from the best.

    `built` is the most accurate construction, if there is one, and `lowest_error` is the best error so far. The samples
    that one start adds serve all later ones.
    """
    attempts = []
    extra = task.extra
    if built is not None and task.movable(built.width):
        attempt = yield from _from_construction(task, built, rng)
        attempts.append(attempt)
        extra = attempt.extra
        lowest_error = min(lowest_error, attempt.lowest_error)

    for number in range(_number_of_random_starts(task, built, lowest_error)):
        if attempts and task.budget.share_used > _STARTS_UNTIL:
            break
        attempt = Attempt(descent=Descent(_random_start(task, construction, number, extra, rng)), extra=extra)
        attempt = yield from _descend(task, attempt, _FROM_RANDOM, rng)
        attempt = yield from _grow(task, attempt, rng)
        attempt = yield from _descend(task, attempt, _WHEN_GROWN, rng)
        attempts.append(attempt)
        extra = attempt.extra

    if attempts:
        leader = min(attempts, key=lambda attempt: attempt.descent.now.rms)
        leader = yield from _descend(task, replace(leader, extra=extra), _LONG, rng)
        yield from _level_errors(task, leader.descent)
