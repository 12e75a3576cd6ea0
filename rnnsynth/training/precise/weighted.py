"""Fits that are weighted by the orbits: the samples of one part, and the layers that are proposed on them."""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.settings import DEFAULT_TOLERANCE
from rnnsynth.training.growth import random_units, tilted_units, varied_units, with_best, without_worst
from rnnsynth.training.influence import Influence
from rnnsynth.training.precise.descents import MAX_SOLVED, within_cap
from rnnsynth.training.precise.regression import FieldRegression
from rnnsynth.training.problem import Layer, Points
from rnnsynth.training.projection import Descent, Projection, advanced

ORBIT_GOAL = 1e-5  # of each state's range
# Each point of an orbit gets neighbours, far enough off to move the orbit by _REACH. They pin down the Jacobian, which
# matters only once the orbit is off, so they weigh as the goal does to that reach, with a margin of 30.
_REACH, _NEIGHBOURS = 0.03, 2
_NEIGHBOUR_WEIGHT = 30 * ORBIT_GOAL / _REACH
_PEAK_OVER_RMS = 4  # of a fit's error over the region
_ROUNDING = 1e-16  # of an activation. As a ridge penalty, it prices the noise that large weights add to the orbit
_PENALTY_SHARE = 0.03  # the penalty term's share of the goal, where that is more
_POOL_PER_UNIT, _MIN_POOL = 6, 120  # candidates for new units, whose Gram matrix then costs about one step
_LOG_GAIN = (0.5, 1.0)  # mean and deviation, of fresh units
_STEPS = 4  # of variable projection after each widening
_AFFORDABLE = 2.5e9  # operations in one such step


@dataclass(frozen=True)
class OrbitWeighting:
    """Points along and beside the orbits. A weighted misfit of norm 1 moves the orbits by about the goal."""

    points: Points
    weights: np.ndarray  # (N,)
    reach: np.ndarray  # (N, variables): the distance over which the fit matters about each point, in unit coordinates

    def no_heavier_than(self, field_limit: float) -> "OrbitWeighting":
        """With weights that cannot push the field's error over the region beyond about that limit."""
        most = _PEAK_OVER_RMS * field_limit / DEFAULT_TOLERANCE**2
        return replace(self, weights=self.weights * min(1.0, most / np.linalg.norm(self.weights)))


def orbit_samples(task: FieldRegression, found: Influence, rng: np.random.Generator) -> OrbitWeighting:
    problem, region = task.problem, task.problem.scaling.region
    part, centres = problem.part, found.points[:, problem.part.columns]
    # The errors of K intervals add up to between √K and K times one, as they cancel or not.
    weights = (found.of_rate[:, part.rows] * problem.scaling.size).max(axis=1) * len(centres) ** 0.25 / ORBIT_GOAL
    reach = np.tile(region.half, (len(centres), 1))
    reach[:, : part.size] = np.minimum(reach[:, : part.size], 1 / found.of_state[:, part.rows])
    beside = np.tile(centres, (_NEIGHBOURS, 1))
    beside += _REACH * np.tile(reach, (_NEIGHBOURS, 1)) * rng.standard_normal(beside.shape)
    points = problem.evaluated(np.vstack([centres, beside]))
    weights = np.concatenate([weights, np.tile(_NEIGHBOUR_WEIGHT * weights, _NEIGHBOURS)])
    usable = np.isfinite(points.y).all(axis=1) & np.isfinite(weights)
    return OrbitWeighting(points[usable], weights[usable], np.tile(reach / region.half, (1 + _NEIGHBOURS, 1))[usable])


def projected(task: FieldRegression, samples: OrbitWeighting, layer: Layer, field_goal: float) -> Projection:
    """The layer's units with new output weights, for the orbits and for an error of `field_goal` over the region."""
    region = task.points(len(layer.inner), task.extra)
    on_region = np.full(len(region.x), _PEAK_OVER_RMS / field_goal / np.sqrt(len(region.x)))
    weights = np.concatenate([samples.weights, on_region])
    norm = np.linalg.norm(weights)
    penalty = max(_ROUNDING, _PENALTY_SHARE / norm / (np.linalg.norm(layer.outer) + 1))
    fit = Projection(samples.points.joined(region), layer.inner, task.problem.activation, penalty, weights / norm)
    task.budget.charge(fit.flops)
    return within_cap(task, Descent(fit)).now


def widened(task: FieldRegression, samples: OrbitWeighting, fit: Projection, rng: np.random.Generator) -> Projection:
    """A fifth more units where the weighted misfit is. At the limit on the width, they replace the least useful.

    Some candidates are as sharp as the reach there is short.
    """
    count = 4 + len(fit.inner) // 5
    x, size = fit.points.x, max(_MIN_POOL, _POOL_PER_UNIT * count) // 3
    blame = np.linalg.norm(fit.misfit, axis=1) * fit.weights + 1e-300
    rows = rng.choice(len(x), size, p=blame / blame.sum())
    anchors, gains = x[rows], np.exp(rng.normal(*_LOG_GAIN, size))
    reach = np.vstack([samples.reach, np.ones((len(x) - len(samples.reach), x.shape[1]))])[rows]
    # Along one variable, at any sharpness between the region's and the distance to the nearest face or the reach.
    local = np.zeros_like(anchors)
    axes = rng.integers(x.shape[1], size=size)
    near = np.maximum(reach, np.minimum(*(np.abs(anchors - end) for end in (x.min(axis=0), x.max(axis=0)))) / 30)
    local[np.arange(size), axes] = near[np.arange(size), axes] ** -rng.random(size) / fit.activation.gain
    aligned = np.column_stack([local, rng.standard_normal(size) / fit.activation.gain - (local * anchors).sum(axis=1)])
    fresh, other = (random_units(anchors, gains, fit.activation, rng) for _ in range(2))
    pool = [fresh, aligned, aligned + other, varied_units(fit, anchors, rng), tilted_units(fit, 2 * size)]
    wider = with_best(fit, np.vstack(pool), count, task.budget)
    excess = len(wider.inner) - min(task.width, MAX_SOLVED)
    return without_worst(wider, excess, task.budget) if excess > 0 else wider


def polished(task: FieldRegression, fit: Projection) -> Projection:
    """A few steps of variable projection, where they are affordable."""
    if len(fit.points.x) * fit.inner.size**2 > _AFFORDABLE:
        return fit
    return within_cap(task, advanced(Descent(fit, min_penalty=_ROUNDING), _STEPS, task.budget)).now
