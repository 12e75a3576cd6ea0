"""Restoring samples: points off the data at which the field is fitted to lead back, for a fit whose runs stray."""

import numpy as np
from scipy.spatial import KDTree

from rnnsynth.numerics.state_space import FITTED, Integrator, Segments
from rnnsynth.training.identification.field.orbits import Shooting, by_shooting
from rnnsynth.training.identification.field.regression import FieldCandidate, RateRegression, judged
from rnnsynth.training.problem import Layer, Points
from rnnsynth.training.projection import Descent, Projection, descended

_RUNS = 48  # enough to meet an escape that one run in twenty finds
_RUN_LENGTHS, _LONGEST_RUN = 6, 500  # a run is six times as long as the recording, up to that many time scales
_ROW, _STEP = 0.6, 0.2  # time scales between the points of a run that are looked at, and in one of its steps
_SAMPLES = 3000  # about as many as the rows that are fitted
_REACH = (0.02, 0.25)  # their distance from a row, in half ranges: up to the edge of the data's tube
_CLEAR = 0.06  # nearer to a row than this, a restoring sample would contradict the data
_RETURN_RATE = 2  # in inverse time scales, which is above the rate at which orbits part
_STRENGTHS = (3, 15, 60)  # of the samples, in units of the fit's own error. The weakest that works costs the data least
_ROUNDS = 4  # of variable projection, which starts from a good fit
_PENALTY = 1e-3  # of the strength: with a lower ridge penalty the fit goes wild between the samples


def strays(task: RateRegression, layer: Layer, rng: np.random.Generator) -> bool:
    """Whether free runs from recorded states leave the data. Driven systems have no free run."""
    if task.variables > task.size:
        return False
    x, data = task.training.points.x, task.data
    span = sum(np.ptp(rows[:, 0]) for rows in data.training) / data.time_scale
    times = data.time_scale * np.arange(0, min(_LONGEST_RUN, _RUN_LENGTHS * span) + _ROW, _ROW)
    rows = Segments.of([np.column_stack([times, np.full(len(times), FITTED)])] * _RUNS, 0)
    integrator = Integrator(task.activation.name, False, longest_step=1.01 * _STEP * data.time_scale)
    runs = integrator(task.state_space(layer), rows, x[rng.integers(len(x), size=_RUNS)])[0]
    return not all(data.is_near(run * data.region.half + data.region.middle) for run in runs)


def _restored(
    task: RateRegression, candidate: FieldCandidate, strength: float, rng: np.random.Generator
) -> FieldCandidate:
    """Refit with lightly weighted points off the data. At distance d from its nearest row, such a point's rate is
    that row's minus _RETURN_RATE · d / time scale, which leads back to the data."""
    x, y = task.training.points.x, task.training.points.y
    around = x[rng.integers(len(x), size=_SAMPLES)]
    around = around + rng.standard_normal(around.shape) * rng.uniform(*_REACH, (len(around), 1))
    distance, nearest = KDTree(x).query(around)
    around, nearest = around[distance > _CLEAR], nearest[distance > _CLEAR]
    pull = (task.scaling.leak - _RETURN_RATE / task.data.time_scale) / task.gains
    points = task.training.points.joined(Points(around, y[nearest] + pull * (around - x[nearest])))
    weights = np.append(task.training.weights, np.full(len(around), strength / np.sqrt(len(around) + 1)))
    penalty = max(candidate.model.penalty, _PENALTY * strength)
    descent = Descent(Projection(points, candidate.model.layer.inner, task.activation, penalty, weights))
    return judged(task, descended(descent, _ROUNDS, task.budget), "variable projection with restoring samples")


def kept_near(
    task: RateRegression, base: FieldCandidate, check: Shooting | None, rng: np.random.Generator
) -> FieldCandidate | None:
    """The fit with the weakest restoring samples that keep it near the data, after shooting if that does too."""
    for strength in _STRENGTHS:
        if task.budget.clock.look():
            break
        restored = _restored(task, base, strength * base.score, rng)
        if restored.score < np.inf and not strays(task, restored.model.layer, rng):
            refined = by_shooting(task, restored, check) if check else restored
            return restored if check and strays(task, refined.model.layer, rng) else refined
    return None
