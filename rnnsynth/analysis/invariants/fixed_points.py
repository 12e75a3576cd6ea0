"""The fixed points of x' = f(x), by Newton's method from many starts, and their types.

Every distance is in scales, which are the half ranges of the region unless a caller gives others.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.meter import current
from rnnsynth.numerics.blocks import in_blocks
from rnnsynth.systems.regions import random_stream

MAX_LISTED = 100  # by default. A line of fixed points would otherwise give one for each start
MOST_FIXED_POINTS = 1000  # for a caller that tells such lines apart

# A step costs n³. With more states than this, there are fewer starts, and each step is by LU in place of an SVD.
_FEW_STATES = 16
_STARTS = 1024
_FEWEST_STARTS = 64
STARTS_PER_POINT = 12  # for each of the 3^k fixed points that k bistable outputs have

_MOST_NEWTON_STEPS = 60
_LONGEST_NEWTON_STEP = 0.2  # a longer one is damped to this, so that each start finds a fixed point near itself
_LATENT_REACH = 5  # times that, for a latent state
_STILL = 1e-14  # a Newton step that is mere rounding
_CONVERGED = 1e-10  # with many states, the search ends after such a step, since the next would be its square
_SINGULAR = 1e-12  # of the largest singular value of J: a direction with a smaller one gets no step
_AT_REST = 1e-12  # of its largest size: the rate that counts as 0,
_NOISE_ROOM = 100  # with this many times the field's rounding added
_SAME_POINT = 1e-4
_SORTED_DIGITS = 4  # of the states by which the points are sorted, so that rounding does not change their order
_ZERO_REAL_PART = 1e-6  # of the largest eigenvalue,
_LEAST_EIGENVALUE = 1e-2  # which counts as at least this share of the field's typical rate, since all may be 0
_TURNING = 1e-3  # of an eigenvalue's size: a smaller imaginary part may be a double real one's, split by an error


@dataclass(frozen=True)
class Equilibrium:
    """A fixed point, or a whole line or surface of them, of which this is then a point in the middle."""

    state: np.ndarray  # (n,): the outputs, and then any latent states
    user_state: np.ndarray
    type: str  # for the user, such as "stable focus" or "saddle"
    stable: bool
    eigenvalues: np.ndarray  # (d, 2): real and imaginary parts, the largest real part first
    dimension: int = 0  # 1 for a line or a ring, and 2 for a plane
    points: np.ndarray | None = None  # (N, n): samples of such a set


def eigenvalues_at(dynamics: Autonomous, state: np.ndarray) -> np.ndarray:
    """Return the complex eigenvalues (d,) of J along the directions in which the state can move, the largest first."""
    tangents = dynamics.tangents(state[None])[0]
    jacobian = np.nan_to_num(dynamics.jacobian(state[None])[0])
    return np.sort_complex(np.linalg.eigvals(tangents.T @ jacobian @ tangents))[::-1]


def _fixed_point_type(eigenvalues: np.ndarray, typical_rate: float) -> tuple[str, bool]:
    """Return the type in words, and whether it is stable."""
    real = eigenvalues.real
    size = max(np.abs(eigenvalues).max(), _LEAST_EIGENVALUE * typical_rate)
    if (np.abs(real) <= _ZERO_REAL_PART * size).any():
        return "non-hyperbolic", False

    turns = (np.abs(eigenvalues.imag) > _TURNING * np.abs(eigenvalues)).any()
    if real.min() < 0 < real.max():
        return ("saddle-focus" if turns else "saddle"), False
    if real.max() < 0:
        return ("stable focus" if turns else "stable node"), True
    return ("unstable focus" if turns else "unstable node"), False


def _classified(dynamics: Autonomous, state: np.ndarray, typical_rate: float) -> Equilibrium:
    eigenvalues = eigenvalues_at(dynamics, state)

    # Auxiliary states only decay. Were they counted, every unstable node would be called a saddle.
    telling = eigenvalues
    if dynamics.latent.are_auxiliary:
        telling = eigenvalues[: len(dynamics.coordinates.states)]
    point_type, is_stable = _fixed_point_type(telling, typical_rate)

    return Equilibrium(
        state=state,
        user_state=dynamics.user_states(state),
        type=point_type,
        stable=is_stable,
        eigenvalues=np.column_stack([eigenvalues.real, eigenvalues.imag]),
    )


def _scaled_rates(dynamics: Autonomous, points: np.ndarray, rate_sizes: np.ndarray) -> np.ndarray:
    """Return f over its largest sizes. Where it has no value, that is 1."""
    return np.nan_to_num(dynamics.field(points) / rate_sizes, nan=1.0)


def _solved(jacobians: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return J⁺ f for each point. Where J has more columns than rows, that is the shortest solution."""
    rows, columns = jacobians.shape[1:]
    if rows == columns and rows > _FEW_STATES:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.solve(jacobians, rates[:, :, None])[:, :, 0]
    return (np.linalg.pinv(jacobians, rcond=_SINGULAR) @ rates[:, :, None])[:, :, 0]


def _newton_step(dynamics: Autonomous, points: np.ndarray, rate_sizes: np.ndarray) -> np.ndarray:
    """Return the points (N, n) after the step -J⁺ f, which is damped and kept within the region's box."""
    scale = dynamics.scale
    rates = _scaled_rates(dynamics, points, rate_sizes)
    jacobians = np.nan_to_num(dynamics.jacobian(points) * scale / rate_sizes[:, None], posinf=0, neginf=0)
    steps = -_solved(jacobians, rates)

    # Latent states have no region, and a circuit's must go far to follow its outputs.
    reaches = np.where(np.arange(len(scale)) < dynamics.output_count, 1, _LATENT_REACH)
    lengths = np.abs(steps / reaches).max(axis=1, keepdims=True)
    damping = np.minimum(1, _LONGEST_NEWTON_STEP / lengths)
    return dynamics.clipped(points + steps * damping * scale)


def _roots(dynamics: Autonomous, starts: np.ndarray, rate_sizes: np.ndarray) -> np.ndarray:
    """Return the fixed points (N, n) that Newton's method reaches from the starts, each as often as it is reached."""
    n = starts.shape[1]
    least_step = (_CONVERGED if n > _FEW_STATES else _STILL) * dynamics.scale
    points = np.copy(starts)
    moving = np.arange(len(points))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_NEWTON_STEPS):
            before = points[moving]
            after = np.concatenate([_newton_step(dynamics, block, rate_sizes) for block in in_blocks(before, n**2)])
            points[moving] = after
            moving = moving[(np.abs(after - before) > least_step).any(axis=1)]
            if n > _FEW_STATES:
                current().charge(len(before) * 4 * n**3)
            if not len(moving) or current().spent:
                break
        rates = _scaled_rates(dynamics, points, rate_sizes)

    is_at_rest = (np.abs(rates) < _AT_REST + _NOISE_ROOM * dynamics.noise / rate_sizes).all(axis=1)
    return points[is_at_rest & dynamics.contains(points)]


def start_count(dynamics: Autonomous) -> int:
    """Return how many starts a search of that field can afford."""
    if len(dynamics.scale) <= _FEW_STATES:
        return _STARTS
    needed = STARTS_PER_POINT * 3 ** min(dynamics.output_count, 4)
    return max(needed, _FEWEST_STARTS)


def search_starts(dynamics: Autonomous, count: int, purpose: str = "fixed points") -> np.ndarray:
    """Return states (count, n) from all over the region."""
    return dynamics.latent.completed(dynamics.region.covering(count, random_stream(0, purpose)))


def _rate_sizes(dynamics: Autonomous, starts: np.ndarray) -> np.ndarray:
    """Return the largest size of each entry of f.

    Latent states start near rest, so their rates there say nothing. They count as being as fast as the fastest output.
    """
    sizes = np.nanmax(np.abs(dynamics.field(starts)), axis=0) + 1e-300
    if not dynamics.has_latent_states:
        return sizes
    fastest = (sizes / dynamics.scale).max()
    return np.append(sizes[: dynamics.output_count], fastest * dynamics.latent.scale)


def fixed_points(dynamics: Autonomous, starts: int | None = None, most: int = MAX_LISTED) -> list[Equilibrium]:
    """Return the first fixed points, by their states, that damped Newton steps reach from that many starts.

    This is a search, and so no proof of their number.
    """
    guesses = search_starts(dynamics, starts or start_count(dynamics))
    rate_sizes = _rate_sizes(dynamics, guesses)
    typical_rate = (rate_sizes / dynamics.scale).min()

    roots = _roots(dynamics, guesses, rate_sizes)
    sort_keys = dynamics.unit_outputs(roots).round(_SORTED_DIGITS).T
    roots = roots[np.lexsort(sort_keys[::-1])]  # which sorts by its last key first

    distinct: list[Equilibrium] = []
    while len(roots) and len(distinct) < most:
        distinct.append(_classified(dynamics, roots[0], typical_rate))
        distances = np.abs((roots - roots[0]) / dynamics.scale).max(axis=1)
        roots = roots[distances > _SAME_POINT]
    return distinct


def zeros_of(dynamics: Autonomous, starts: int) -> np.ndarray:
    """Return points (N, n) at which a field of fewer than n entries is 0. They are the nearest to that many starts."""
    guesses = search_starts(dynamics, starts)
    return _roots(dynamics, guesses, _rate_sizes(dynamics, guesses))
