"""Fits that are weighted by the orbits: the samples of one part, and the layers that are proposed on them.

Such a fit has points along the orbits, weighted by their influence, beside those all over the region. Each of the two
groups is scaled so that its weighted misfit has the norm 1 when it just meets its own goal.
"""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.settings import DEFAULT_TOLERANCE
from rnnsynth.training.growth import random_units, tilted_units, varied_units, with_best, without_worst
from rnnsynth.training.influence import Influence
from rnnsynth.training.precise.descents import within_cap
from rnnsynth.training.precise.judge import ORBIT_GOAL
from rnnsynth.training.precise.regression import MAX_SOLVED, FieldRegression
from rnnsynth.training.problem import TINY, Layer, Points
from rnnsynth.training.projection import Descent, Projection, after_round

# Each point of an orbit gets neighbours, far enough off to move the orbit by _REACH. They pin down the Jacobian, which
# matters only once the orbit is off, so they weigh as the goal does to that reach, with a margin of 30.
_NEIGHBOURS = 2
_REACH = 0.03
_NEIGHBOUR_WEIGHT = 30 * ORBIT_GOAL / _REACH

_PEAK_OVER_RMS = 4  # of a fit's error over the region
_ROUNDING = 1e-16  # of an activation. As a ridge penalty, it prices the noise that large weights add to the orbit
_PENALTY_SHARE = 0.03  # the penalty term's share of the goal, where that is more

# The pool of candidates for new units has a third as many anchors as the larger of these, and six candidates for each.
# Its Gram matrix then costs about one step.
_POOL_PER_UNIT = 6
_MIN_POOL = 120
# The gains of fresh units are log-normal.
_LOG_GAIN_MEAN = 0.5
_LOG_GAIN_DEVIATION = 1.0
_FACE_SHARPNESS = 30  # a unit need not switch within less than its distance to the nearest face, over this

_STEPS = 4  # of variable projection after each widening
_AFFORDABLE = 2.5e9  # operations in one such step


@dataclass(frozen=True)
class OrbitWeighting:
    """Points along and beside the orbits. A weighted misfit of norm 1 moves the orbits by about the goal."""

    points: Points
    weights: np.ndarray  # (N,)
    reach: np.ndarray  # (N, variables): the distance over which the fit matters about each point, in unit coordinates

    def no_heavier_than(self, field_limit: float) -> "OrbitWeighting":
        """Return it with weights that cannot push the field's error over the region beyond about that limit."""
        largest_norm = _PEAK_OVER_RMS * field_limit / DEFAULT_TOLERANCE**2
        factor = min(1.0, largest_norm / np.linalg.norm(self.weights))
        return replace(self, weights=self.weights * factor)


def orbit_weighting(task: FieldRegression, influence: Influence, rng: np.random.Generator) -> OrbitWeighting:
    """Return one part's weighted samples: the points of the orbits, and then their neighbours."""
    problem = task.problem
    part = problem.part
    half = problem.scaling.region.half
    centres = influence.points[:, part.columns]

    # The errors of K intervals add up to between √K and K times one, as they cancel or not. The fit sees their
    # norm, which is √K times one, so the factor K^(1/4) takes the geometric middle.
    target_influence = (influence.of_rate[:, part.rows] * problem.scaling.size).max(axis=1)
    centre_weights = target_influence * len(centres) ** 0.25 / ORBIT_GOAL

    # A state's reach is the move that would cause an error of 1 in the orbit, and at most its half range.
    reach = np.tile(half, (len(centres), 1))
    reach[:, : part.size] = np.minimum(reach[:, : part.size], 1 / influence.of_state[:, part.rows])
    neighbours = np.tile(centres, (_NEIGHBOURS, 1))
    neighbours += _REACH * np.tile(reach, (_NEIGHBOURS, 1)) * rng.standard_normal(neighbours.shape)
    neighbour_weights = np.tile(_NEIGHBOUR_WEIGHT * centre_weights, _NEIGHBOURS)

    points = problem.evaluated(np.vstack([centres, neighbours]))
    weights = np.concatenate([centre_weights, neighbour_weights])
    unit_reach = np.tile(reach / half, (1 + _NEIGHBOURS, 1))
    usable = np.isfinite(points.y).all(axis=1) & np.isfinite(weights)
    return OrbitWeighting(points=points[usable], weights=weights[usable], reach=unit_reach[usable])


def projected(task: FieldRegression, weighting: OrbitWeighting, layer: Layer, field_goal: float) -> Projection:
    """Return the layer's units with new output weights, for the orbits and an error of `field_goal` on the region."""
    region_points = task.points(layer.width, task.extra)
    count = len(region_points.x)
    region_weights = np.full(count, _PEAK_OVER_RMS / field_goal / np.sqrt(count))

    weights = np.concatenate([weighting.weights, region_weights])
    norm = np.linalg.norm(weights)  # once the weights are divided by this, the goal is a misfit of 1 / norm
    penalty = max(_ROUNDING, _PENALTY_SHARE / norm / (np.linalg.norm(layer.outer) + 1))
    points = weighting.points.joined(region_points)
    fit = Projection(points, layer.inner, task.problem.activation, penalty, weights / norm)
    task.budget.charge(fit.flops)
    return within_cap(task, Descent(fit)).now


def _aligned_units(fit: Projection, anchors: np.ndarray, reach: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a unit for each anchor, which switches near it along one variable.

    It does so within a distance that is log-uniform between the region's half width and a finest one. That is the
    anchor's `reach`, or a small part of its distance to the nearest face if that is more.
    """
    count, variables = anchors.shape
    x = fit.points.x
    to_face = np.minimum(np.abs(anchors - x.min(axis=0)), np.abs(anchors - x.max(axis=0)))
    finest = np.maximum(reach, to_face / _FACE_SHARPNESS)

    units = np.arange(count)
    axes = rng.integers(variables, size=count)
    gains = finest[units, axes] ** -rng.random(count)
    weights = np.zeros_like(anchors)
    weights[units, axes] = gains / fit.activation.gain

    arguments_at_anchors = rng.standard_normal(count) / fit.activation.gain
    return np.column_stack([weights, arguments_at_anchors - (weights * anchors).sum(axis=1)])


def _candidate_units(weighting: OrbitWeighting, fit: Projection, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return units of five kinds, most of which switch at `count` anchors that are drawn by their weighted misfit."""
    x = fit.points.x
    errors = np.linalg.norm(fit.misfit, axis=1) * fit.weights + TINY
    rows = rng.choice(len(x), count, p=errors / errors.sum())
    anchors = x[rows]
    gains = np.exp(rng.normal(_LOG_GAIN_MEAN, _LOG_GAIN_DEVIATION, count))

    # The region's points come after the orbits', and reach across the whole box.
    region_reach = np.ones((len(x) - len(weighting.reach), x.shape[1]))
    reach = np.vstack([weighting.reach, region_reach])[rows]

    aligned = _aligned_units(fit, anchors, reach, rng)
    fresh = random_units(anchors, gains, fit.activation, rng)
    nearly_aligned = aligned + random_units(anchors, gains, fit.activation, rng)
    varied = varied_units(fit, anchors, rng)
    tilted = tilted_units(fit, 2 * count)
    return np.vstack([fresh, aligned, nearly_aligned, varied, tilted])


def widened(task: FieldRegression, weighting: OrbitWeighting, fit: Projection, rng: np.random.Generator) -> Projection:
    """Return the fit with a fifth more units, and four, where the weighted misfit is.

    At the limit on the width, they replace the least useful.
    """
    count = 4 + fit.width // 5
    anchor_count = max(_MIN_POOL, _POOL_PER_UNIT * count) // 3
    wider = with_best(fit, _candidate_units(weighting, fit, anchor_count, rng), count, task.budget)
    excess = wider.width - min(task.width, MAX_SOLVED)
    if excess > 0:
        return without_worst(wider, excess, task.budget)
    return wider


def polished(task: FieldRegression, fit: Projection) -> Projection:
    """Return the fit after a few steps of variable projection, where they are affordable."""
    if len(fit.points.x) * fit.inner.size**2 > _AFFORDABLE:
        return fit
    descent = after_round(Descent(fit, min_penalty=_ROUNDING), _STEPS, task.budget)
    return within_cap(task, descent).now
