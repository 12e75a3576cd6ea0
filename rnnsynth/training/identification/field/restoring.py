"""Restoring samples: points off the data at which the field is fitted to lead back, for a fit whose runs stray."""

import numpy as np
from scipy.spatial import KDTree

from rnnsynth.numerics.state_space import Integrator, Segments
from rnnsynth.training.identification.field.orbits import Shooting, by_shooting
from rnnsynth.training.identification.field.regression import FieldCandidate, RateRegression, judged
from rnnsynth.training.problem import Layer, Points
from rnnsynth.training.projection import Descent, Projection, descended

_RUNS = 48  # enough to meet an escape that one run in twenty finds
_RUN_LENGTH = 6  # times the recording's, so that a slow drift shows
_LONGEST_RUN = 500  # time scales, which bounds the cost
_ROW = 0.6  # time scales between the points of a run that are looked at
_STEP = 0.2  # time scales in one Runge-Kutta step, which is enough to see where a run goes
_SAMPLES = 3000  # about as many as the rows that are fitted
_REACH = (0.02, 0.25)  # their distance from a row, in half ranges: up to the edge of the data's tube
_CLEAR = 0.06  # nearer to a row than this, a restoring sample would contradict the data
_RETURN_RATE = 2  # in inverse time scales, which is above the rate at which orbits part
_STRENGTHS = (3, 15, 60)  # of the samples, in units of the fit's own error. The weakest that works costs the data least
_ROUNDS = 4  # of variable projection, which starts from a good fit
_PENALTY = 1e-3  # of the strength: with a lower ridge penalty the fit goes wild between the samples


def strays(task: RateRegression, layer: Layer, rng: np.random.Generator) -> bool:
    """Return whether free runs from recorded states leave the data. A driven system has no free run."""
    if task.variables > task.size:
        return False
    data = task.data
    recorded_time_scales = sum(np.ptp(rows[:, 0]) for rows in data.training) / data.time_scale
    length = min(_LONGEST_RUN, _RUN_LENGTH * recorded_time_scales)
    times = data.time_scale * np.arange(0, length + _ROW, _ROW)

    x = task.training.points.x
    starts = x[rng.integers(len(x), size=_RUNS)]
    longest_step = 1.01 * _STEP * data.time_scale  # a little more, so that rounding adds no step between two rows
    integrator = Integrator(task.activation.name, hold=False, longest_step=longest_step)
    runs, _ = integrator(task.state_space(layer), Segments.at_times(times, _RUNS), starts)
    return not all(data.is_near(run * data.region.half + data.region.middle) for run in runs)


def _restoring_samples(task: RateRegression, rng: np.random.Generator) -> Points:
    """Return points off the data, with rates that lead back to it.

    At the offset d from its nearest row, a point's rate is that row's minus _RETURN_RATE · d / time scale.
    """
    x = task.training.points.x
    y = task.training.points.y
    rows = x[rng.integers(len(x), size=_SAMPLES)]
    directions = rng.standard_normal(rows.shape)
    around = rows + directions * rng.uniform(*_REACH, (len(rows), 1))

    distance, nearest = KDTree(x).query(around)
    is_clear = distance > _CLEAR
    around = around[is_clear]
    nearest = nearest[is_clear]
    # A target is the rate plus the leak that the network will subtract, in the target's own scale.
    target_per_offset = (task.scaling.leak - _RETURN_RATE / task.data.time_scale) / task.gains
    return Points(around, y[nearest] + target_per_offset * (around - x[nearest]))


def _restored(
    task: RateRegression, candidate: FieldCandidate, strength: float, rng: np.random.Generator
) -> FieldCandidate:
    """Refit with restoring samples, whose weights together have about the norm `strength`. The data's have norm 1."""
    samples = _restoring_samples(task, rng)
    count = len(samples.x)
    points = task.training.points.joined(samples)
    weights = np.append(task.training.weights, np.full(count, strength / np.sqrt(count + 1)))
    penalty = max(candidate.model.penalty, _PENALTY * strength)
    descent = Descent(Projection(points, candidate.model.layer.inner, task.activation, penalty, weights))
    return judged(task, descended(descent, _ROUNDS, task.budget), "variable projection with restoring samples")


def kept_near(
    task: RateRegression, base: FieldCandidate, validation: Shooting | None, rng: np.random.Generator
) -> FieldCandidate | None:
    """Return the fit with the weakest restoring samples that keep it near the data, if any do.

    With `validation` it is then refined by shooting, unless that makes it stray again.
    """
    for strength in _STRENGTHS:
        if task.budget.clock.look():
            break
        restored = _restored(task, base, strength * base.score, rng)
        if restored.score < np.inf and not strays(task, restored.model.layer, rng):
            if validation is None:
                return restored
            refined = by_shooting(task, restored, validation)
            return restored if strays(task, refined.model.layer, rng) else refined
    return None
