"""Where x' = f(x) is slow: local minima of its speed ‖f‖, after Sussillo & Barak (2013).

Every distance is in scales, and every speed in scales per unit of time. A state is *at rest* if it would move by less
than a given distance within a given time, the `Patience`. No fit has an exact line of fixed points, since its error
leaves a slow drift along the line. So only such a measure can tell a line from the few true fixed points on it.
"""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.meter import current
from rnnsynth.numerics.blocks import in_blocks

# The time is at least this many crossings of a half range at the median speed. Within a very short one, all is at rest.
_FEWEST_CROSSINGS = 30

_MOST_STEPS = 60
_LONGEST_STEP = 0.2  # so that each start finds a minimum near itself
_DAMPING_AFTER_GAIN = 0.3  # the factors by which a point's damping changes
_DAMPING_AFTER_LOSS = 4.0
_ON_THE_SPOT = 1e-7  # a step that ends the descent
_SETTLED = 1e-3  # a step that ends it for a point which is slow already, and would only slide along its line
# Over the time: the least damping of a descent that is not to slide. Modes that are slower than it hardly get a step.
_SLIDING_RATE = 10


@dataclass(frozen=True)
class Patience:
    """A state is at rest if it moves by less than the `distance`, in scales, within the `time`."""

    distance: float
    time: float

    @property
    def speed(self) -> float:
        return self.distance / self.time

    def for_speed(self, median_speed: float) -> "Patience":
        """Return the patience with a time that is long enough for a field of that typical speed."""
        if 0 < median_speed * self.time < _SETTLED:
            return self  # nothing moves at all, as in an integrator without input
        return replace(self, time=max(self.time, _FEWEST_CROSSINGS / median_speed))


def speeds(dynamics: Autonomous, states: np.ndarray) -> np.ndarray:
    """Return the speed (N,) at each of the states (N, n). It is infinite where the field has no value."""
    return np.nan_to_num(np.linalg.norm(dynamics.field(states) / dynamics.scale, axis=1), nan=np.inf)


def _scaled_linearisation(dynamics: Autonomous, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return f (N, n, 1) and J (N, n, n) in scales."""
    scale = dynamics.scale
    rates, jacobians = dynamics.field_and_jacobian(states)
    scaled_rates = np.nan_to_num(rates / scale, posinf=0, neginf=0)
    scaled_jacobians = np.nan_to_num(jacobians * scale / scale[:, None], posinf=0, neginf=0)
    return scaled_rates[:, :, None], scaled_jacobians


def _damped_steps(dynamics: Autonomous, states: np.ndarray, dampings: np.ndarray) -> np.ndarray:
    """Return the steps -(JᵀJ + μ² I)⁻¹ Jᵀ f of Levenberg and Marquardt, for each state with its damping μ."""
    n = states.shape[1]
    steps = []
    for block, block_dampings in zip(in_blocks(states, n**2), in_blocks(dampings, n**2)):
        rates, jacobians = _scaled_linearisation(dynamics, block)
        transposed = jacobians.swapaxes(1, 2)
        normal_matrices = transposed @ jacobians
        rounding = np.finfo(float).eps * np.trace(normal_matrices, axis1=1, axis2=2)  # keeps the matrix regular
        normal_matrices += (block_dampings**2 + rounding)[:, None, None] * np.eye(n)
        steps.append(-np.linalg.solve(normal_matrices, transposed @ rates)[:, :, 0])
    current().charge(len(states) * 6 * n**3)

    all_steps = np.concatenate(steps)
    lengths = np.abs(all_steps).max(axis=1, keepdims=True)
    return all_steps * np.minimum(1, _LONGEST_STEP / (lengths + 1e-300))


def descended(
    dynamics: Autonomous, starts: np.ndarray, patience: Patience, may_slide: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the starts (N, n) after a descent of their speeds, and whether each has come to an end.

    Unless it `may_slide`, a point stops where it meets a line of slow states, so that the points stay spread over it.
    """
    first_damping = _SLIDING_RATE / patience.time
    least_damping = 0.0 if may_slide else first_damping
    points = starts.copy()
    point_speeds = speeds(dynamics, points)
    dampings = np.full(len(points), first_damping)
    is_moving = np.ones(len(points), dtype=bool)

    for _ in range(_MOST_STEPS):
        rows = np.flatnonzero(is_moving)
        if not len(rows) or current().spent:
            break
        steps = _damped_steps(dynamics, points[rows], dampings[rows])
        tried = dynamics.clipped(points[rows] + steps * dynamics.scale)
        tried_speeds = speeds(dynamics, tried)
        lengths = np.abs((tried - points[rows]) / dynamics.scale).max(axis=1)

        gains = tried_speeds < point_speeds[rows]
        points[rows[gains]] = tried[gains]
        point_speeds[rows[gains]] = tried_speeds[gains]
        factors = np.where(gains, _DAMPING_AFTER_GAIN, _DAMPING_AFTER_LOSS)
        dampings[rows] = np.maximum(factors * dampings[rows], least_damping)

        has_ended = lengths < _ON_THE_SPOT
        if not may_slide:
            has_ended |= (lengths < _SETTLED) & (point_speeds[rows] < patience.speed)
        is_moving[rows[has_ended]] = False
    return points, ~is_moving


def are_at_rest(dynamics: Autonomous, states: np.ndarray, patience: Patience) -> np.ndarray:
    """Return whether each of the states (N, n) is at rest, and lies in the region.

    A low speed is not enough, since a latent state that is a little off can cancel an output's drift for a moment. So
    the outputs must also stay near after one implicit Euler step over the whole time T, which is (I/T - J)⁻¹ f.
    """
    is_at_rest = (speeds(dynamics, states) < patience.speed) & dynamics.contains(states)
    if not dynamics.has_latent_states or not is_at_rest.any():
        return is_at_rest

    n = states.shape[1]
    distances = []
    for block in in_blocks(states[is_at_rest], n**2):
        rates, jacobians = _scaled_linearisation(dynamics, block)
        # The shorter of the steps over T and -T counts, since each blows up for a mode near one of the rates ±1/T.
        steps = [np.linalg.solve(sign * np.eye(n) / patience.time - jacobians, rates) for sign in (1, -1)]
        lengths = np.linalg.norm(np.array(steps)[:, :, : dynamics.output_count, 0], axis=2)
        distances.append(lengths.min(axis=0))
    is_at_rest[is_at_rest] = np.concatenate(distances) < patience.distance
    return is_at_rest
