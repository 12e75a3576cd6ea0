"""Candidates that are refitted to orbits through a recording's rows, or made to stay near them."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from rnnsynth.training.problem import Layer, Points
from rnnsynth.training.projection import MAX_PARAMETERS, Descent, Projection, advanced
from rnnsynth.training.recorded.shooting import Segments
from rnnsynth.training.recorded.task import Candidate, Task, choose, judged

# Lengths of segments, in time scales, for each Gauss-Newton step. Short ones converge from a rough start, and long
# ones average out more noise.
_LENGTHS, _LONG_LENGTHS, _VALIDATION_LENGTH = (3, 3, 8, 8), (12, 24, 40, 40), 6
_FEWEST_ROWS, _MOST_ROWS = 4, 400  # of a segment
_STEPS_PER_TIME_SCALE = 6  # Runge-Kutta's error is then below any noise that calls for shooting
_PENALTY_FACTORS = np.array([0.04, 0.2, 1, 5, 25])
_DIVERGING = 2  # a step that makes the score this much worse has left the linearisation

_FREE_RUNS, _FREE_STEP = 48, 5  # their number, and their steps in a time scale
_MAX_FREE_STEPS, _FREE_STEPS_PER_SCALE = 2500, 30  # a run is six times as long as the recording, up to that limit
_GUARDS, _GUARD_REACH = 3000, (0.02, 0.25)  # restoring samples, and their distance from a row in half ranges
_CLEAR = 0.06  # nearer to a row than this, a restoring sample would contradict the data
_RETURN_RATE = 2  # in inverse time scales
_STRENGTHS = (3, 15, 60)  # of the restoring samples, in units of the fit's own error
_GUARDED_PENALTY, _GUARDED_ROUNDS = 1e-3, 4


def _segments(task: Task, stretches: list[np.ndarray], scales: float, free: int) -> Segments:
    data = task.data
    step = np.median(np.concatenate([np.diff(rows[:, 0]) for rows in data.training]))
    length = int(np.clip(scales * data.time_scale / step, _FEWEST_ROWS, _MOST_ROWS))
    return Segments(stretches, task.scaling, data.noise, length, data.time_scale / _STEPS_PER_TIME_SCALE, free)


def validation_segments(task: Task) -> Segments:
    return _segments(task, task.data.validation, _VALIDATION_LENGTH, 0)


def _score(squares: np.ndarray) -> float:
    """The mean of the segments' distances, on which one lost segment weighs less than on their squares."""
    return float(np.sqrt(squares).mean())


def shot(task: Task, start: Candidate, check: Segments) -> Candidate:
    """The best of the start and its Gauss-Newton steps, scored by orbits through the validation rows."""
    check_starts, squares = check.fit_starts(task.field(start.layer), check.rows[:, 0], task.budget)
    best = leader = replace(start, score=_score(squares))
    free, previous = len(start.layer.inner) if start.basis is None else start.basis.shape[1], 0

    def tried(layer: Layer, penalty: float) -> Candidate:
        squares = check.fit_starts(task.field(layer), check_starts, task.budget, steps=1)[1]
        score = _score(squares) if task.allows(layer) else np.inf
        return Candidate(score, layer, f"{start.method}, multiple shooting", penalty, start.basis)

    for scales in _LENGTHS:
        if task.budget.spent:
            break
        if scales != previous:
            segments, previous = _segments(task, task.data.training, scales, free), scales
            starts = segments.rows[:, 0]
        starts = segments.fit_starts(task.field(leader.layer), starts, task.budget)[0]
        penalties = leader.penalty * _PENALTY_FACTORS
        proposals = segments.proposals(task.field(leader.layer, start.basis), starts, penalties, task.budget)
        leader = choose(list(map(tried, proposals, penalties)))
        if leader.score > _DIVERGING * best.score:
            break
        best = choose([best, leader])
    return best


def sharpened(task: Task, chosen: Candidate, basis: np.ndarray) -> Candidate:
    """Few free weights need no more validation. Longer segments, through those rows too, pin them down further."""
    layer, rows = chosen.layer, task.data.training + task.data.validation
    for scales in _LONG_LENGTHS:
        if task.budget.clock.is_up:
            break
        segments = _segments(task, rows, scales, basis.shape[1])
        starts, before = segments.fit_starts(task.field(layer), segments.rows[:, 0], task.budget, steps=4)
        (proposal,) = segments.proposals(task.field(layer, basis), starts, np.array([chosen.penalty]), task.budget)
        after = segments.fit_starts(task.field(proposal), starts, task.budget)[1]
        if task.allows(proposal) and _score(after) <= _score(before):  # else a longer length may still gain
            layer = proposal
    return replace(chosen, layer=layer)


def strays(task: Task, layer: Layer, rng: np.random.Generator) -> bool:
    """Whether free runs from recorded states leave the data. Driven systems have no free run."""
    if task.variables > task.size:
        return False
    x, data, field = task.training.points.x, task.data, task.field(layer)
    states, none, path = x[rng.integers(len(x), size=_FREE_RUNS)], np.empty((_FREE_RUNS, 0)), []
    span = sum(np.ptp(rows[:, 0]) for rows in data.training)
    for _ in range(int(min(_MAX_FREE_STEPS, _FREE_STEPS_PER_SCALE * span / data.time_scale))):
        path.append(states := field.step(states, data.time_scale / _FREE_STEP, none, none))
    return not all(data.is_near(run * data.region.half + data.region.middle) for run in np.swapaxes(path[::3], 0, 1))


def _guarded(task: Task, candidate: Candidate, strength: float, rng: np.random.Generator) -> Candidate:
    """Refit with lightly weighted points off the data. At distance d from its nearest row, such a point's rate is
    that row's minus _RETURN_RATE · d / time scale, which leads back to the data."""
    x, y = task.training.points.x, task.training.points.y
    around = x[rng.integers(len(x), size=_GUARDS)]
    around = around + rng.standard_normal(around.shape) * rng.uniform(*_GUARD_REACH, (len(around), 1))
    distance, nearest = KDTree(x).query(around)
    around, nearest = around[distance > _CLEAR], nearest[distance > _CLEAR]
    pull = (task.scaling.leak - _RETURN_RATE / task.data.time_scale) / task.field(candidate.layer).gain
    points = task.training.points.joined(Points(around, y[nearest] + pull * (around - x[nearest])))
    weights = np.append(task.training.weights, np.full(len(around), strength / np.sqrt(len(around) + 1)))
    penalty = max(candidate.penalty, _GUARDED_PENALTY * strength)
    descent = Descent(Projection(points, candidate.layer.inner, task.activation, penalty, weights))
    for _ in range(_GUARDED_ROUNDS if candidate.layer.inner.size <= MAX_PARAMETERS else 0):
        descent = advanced(descent, 5, task.budget)
    return judged(task, descent.now, "variable projection with restoring samples")


def kept_near(task: Task, base: Candidate, check: Segments | None, rng: np.random.Generator) -> Candidate | None:
    """The fit with the weakest restoring samples that keep it near the data, after shooting if that does too."""
    for strength in _STRENGTHS:
        if task.budget.clock.is_up:
            break
        guarded = _guarded(task, base, strength * base.score, rng)
        if guarded.score < np.inf and not strays(task, guarded.layer, rng):
            refined = shot(task, guarded, check) if check else guarded
            return guarded if check and strays(task, refined.layer, rng) else refined
    return None
