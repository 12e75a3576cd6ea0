"""The fixed points of x' = f(x), by Newton's method from many starts, and their types.

Every distance is in scales, which are the half ranges of the region unless a caller gives others.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.systems.regions import random_stream

MAX_LISTED = 100  # a line of fixed points would otherwise give one for each start
_MOST_NEWTON_STEPS = 60
_LONGEST_NEWTON_STEP = 0.2  # a longer one is damped to this, so that each start finds a fixed point near itself
_STILL = 1e-14  # a Newton step that is mere rounding
_SINGULAR = 1e-12  # of the largest singular value of J: a direction with a smaller one gets no step
_AT_REST = 1e-12  # of its largest size: the rate that counts as 0,
_NOISE_ROOM = 100  # with this many times the field's rounding added
_SAME_POINT = 1e-4
_SORTED_DIGITS = 4  # of the states by which the points are sorted, so that rounding does not change their order
_ZERO_REAL_PART = 1e-6  # of the largest eigenvalue,
_LEAST_EIGENVALUE = 1e-2  # which counts as at least this share of the field's typical rate, since all may be 0
_TURNING = 1e-3  # of an eigenvalue's size: a smaller imaginary part may be a double real one's, split by an error


@dataclass(frozen=True)
class FixedPoint:
    state: np.ndarray  # (outputs,)
    user_state: np.ndarray  # (n,)
    type: str  # such as "stable focus" or "saddle"
    eigenvalues: np.ndarray  # (n, 2): real and imaginary parts, the largest real part first

    @property
    def is_stable(self) -> bool:
        return self.type in ("stable node", "stable focus")


def _fixed_point_type(eigenvalues: np.ndarray, typical_rate: float) -> str:
    real = eigenvalues.real
    size = max(np.abs(eigenvalues).max(), _LEAST_EIGENVALUE * typical_rate)
    if (np.abs(real) <= _ZERO_REAL_PART * size).any():
        return "non-hyperbolic"

    turns = (np.abs(eigenvalues.imag) > _TURNING * np.abs(eigenvalues)).any()
    if real.min() < 0 < real.max():
        return "saddle-focus" if turns else "saddle"
    if real.max() < 0:
        return "stable focus" if turns else "stable node"
    return "unstable focus" if turns else "unstable node"


def _scaled_rates(dynamics: Autonomous, points: np.ndarray, rate_sizes: np.ndarray) -> np.ndarray:
    """Return f over its largest sizes (n,). Where it has no value, that is 1."""
    return np.nan_to_num(dynamics.field(points) / rate_sizes, nan=1.0)


def _newton_step(dynamics: Autonomous, points: np.ndarray, rate_sizes: np.ndarray) -> np.ndarray:
    """Return the points (N, n) after the step -J⁺ f, which is damped and kept within the region's box."""
    region = dynamics.region
    rates = _scaled_rates(dynamics, points, rate_sizes)
    jacobians = np.nan_to_num(dynamics.jacobian(points) * region.half / rate_sizes[:, None], posinf=0, neginf=0)
    steps = -(np.linalg.pinv(jacobians, rcond=_SINGULAR) @ rates[:, :, None])[:, :, 0]

    lengths = np.abs(steps).max(axis=1, keepdims=True)
    damping = np.minimum(1, _LONGEST_NEWTON_STEP / lengths)
    return np.clip(points + steps * damping * region.half, region.low, region.high)


def _roots(dynamics: Autonomous, starts: np.ndarray, rate_sizes: np.ndarray) -> np.ndarray:
    """Return the fixed points (N, n) that Newton's method reaches from the starts, each as often as it is reached."""
    region = dynamics.region
    points = np.copy(starts)
    moving = np.arange(len(points))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_NEWTON_STEPS):
            before = points[moving]
            after = _newton_step(dynamics, before, rate_sizes)
            points[moving] = after
            moving = moving[(np.abs(after - before) > _STILL * region.half).any(axis=1)]
            if not len(moving):
                break
        rates = _scaled_rates(dynamics, points, rate_sizes)

    is_at_rest = (np.abs(rates) < _AT_REST + _NOISE_ROOM * dynamics.noise / rate_sizes).all(axis=1)
    return points[is_at_rest & region.contains(points) & dynamics.coordinates.stand_for_states(points)]


def _classified(dynamics: Autonomous, state: np.ndarray, typical_rate: float) -> FixedPoint:
    # J is taken along the user's states, since the way back to an angle's circle is none of theirs.
    tangents = dynamics.coordinates.tangents(state[None])[0]
    jacobian = np.nan_to_num(dynamics.jacobian(state[None])[0])
    eigenvalues = np.sort_complex(np.linalg.eigvals(tangents.T @ jacobian @ tangents))[::-1]
    return FixedPoint(
        state=state,
        user_state=dynamics.coordinates.restore(state),
        type=_fixed_point_type(eigenvalues, typical_rate),
        eigenvalues=np.column_stack([eigenvalues.real, eigenvalues.imag]),
    )


def fixed_points(dynamics: Autonomous, starts: int = 1024) -> list[FixedPoint]:
    """Return the fixed points that damped Newton steps reach from that many starts, sorted by their states.

    This is a search, and so no proof of their number.
    """
    region = dynamics.region
    guesses = region.covering(starts, random_stream(0, "fixed points"))
    rate_sizes = np.nanmax(np.abs(dynamics.field(guesses)), axis=0) + 1e-300
    typical_rate = (rate_sizes / region.half).min()

    roots = _roots(dynamics, guesses, rate_sizes)
    sort_keys = region.to_unit(roots).round(_SORTED_DIGITS).T
    roots = roots[np.lexsort(sort_keys[::-1])]  # which sorts by its last key first

    distinct: list[FixedPoint] = []
    while len(roots) and len(distinct) < MAX_LISTED:
        distinct.append(_classified(dynamics, roots[0], typical_rate))
        distances = np.abs((roots - roots[0]) / region.half).max(axis=1)
        roots = roots[distances > _SAME_POINT]
    return distinct
