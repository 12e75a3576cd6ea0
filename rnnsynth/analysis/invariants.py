"""Fixed points, limit cycles, Lyapunov exponents and basins of an autonomous field: a system's or a network's.

The field is x' = f(x), with n states and the Jacobian J. Every distance is in scales, which are the half ranges of the
region unless a caller gives others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import Flow
from rnnsynth.systems.regions import Region, random_stream

Field = Callable[[np.ndarray], np.ndarray]  # states (N, n) -> f (N, n)
Follow = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (starts, times) -> (orbits, times, n), NaN after a failure


@dataclass(frozen=True)
class Autonomous:
    """A field that does not depend on time."""

    field: Field
    jacobian: Callable[[np.ndarray], np.ndarray]  # states (N, n) -> J (N, n, n)
    region: Region
    coordinates: Coordinates  # of the region's columns
    noise: np.ndarray | float = 0.0  # the rounding error of f
    # Quicker ways to what the field and its Jacobian give, where there are any.
    orbits: Callable[[np.ndarray, np.ndarray, float], np.ndarray] | None = None  # a Follow that takes a tolerance
    linearised: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None  # both at once

    @property
    def flow(self) -> Flow:
        return Flow(
            rate=lambda _, states: self.field(states),
            scale=self.region.half,
            noise=self.noise,
            jacobian=lambda _, state: self.jacobian(state[None])[0],
        )

    def field_and_jacobian(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.linearised:
            return self.linearised(states)
        return self.field(states), self.jacobian(states)


@dataclass(frozen=True)
class FixedPoint:
    state: np.ndarray  # (outputs,)
    user_state: np.ndarray  # (n,)
    type: str  # such as "stable focus" or "saddle"
    eigenvalues: np.ndarray  # (n, 2): real and imaginary parts, the largest real part first

    @property
    def is_stable(self) -> bool:
        return self.type in ("stable node", "stable focus")


@dataclass(frozen=True)
class Spectrum:
    """Lyapunov exponents."""

    exponents: np.ndarray  # (n,), the largest first
    standard_error: np.ndarray  # (n,)


@dataclass(frozen=True)
class Cycle:
    period: float
    path: np.ndarray  # (_PATH_POINTS, outputs), once around


@dataclass(frozen=True)
class Portrait:
    """What was found of one field."""

    fixed_points: list[FixedPoint]
    cycle: Cycle | None
    lyapunov: Spectrum | None
    basins: np.ndarray | None = None

    @property
    def period(self) -> float | None:
        return self.cycle.period if self.cycle else None

    @property
    def stable_points(self) -> list[FixedPoint]:
        return [point for point in self.fixed_points if point.is_stable]

    def attractor(self, duration: float) -> str | None:
        """Return the kind that the first orbit approaches, by the signs of the exponents over that duration.

        A negative exponent counts if it shrinks a distance e-fold in that time, and a positive one if it is three
        standard errors above the exponent nearest to zero. An `oscillation` neither attracts nor repels in some
        direction across its orbit, as under a harmonic forcing or on a torus.
        """
        if not self.lyapunov:
            return "limit cycle" if self.cycle else None

        exponents = self.lyapunov.exponents
        is_negative = exponents * duration < -1
        if self.cycle and is_negative[1:].all():
            return "limit cycle"
        if is_negative[0]:
            return _counted_fixed_points(len(self.stable_points))

        if self.cycle or len(exponents) < 3:  # chaos needs three states
            return "oscillation"
        nearest_to_zero = np.abs(exponents[1:]).min()
        is_positive = exponents[0] > nearest_to_zero + 3 * self.lyapunov.standard_error[0]
        return "chaos" if is_positive else "oscillation"


def _counted_fixed_points(count: int) -> str | None:
    if count == 0:
        return None
    if count == 1:
        return "1 fixed point"
    return f"{count} fixed points"


# Fixed points.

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


# Cycles.

_PATH_POINTS = 1000
_ORBIT_TOLERANCE = 1e-9  # of the solver, for one orbit
_DIFFERENCE_TOLERANCE = 1e-12  # for several, whose differences give a derivative
_RETURN_ROWS = 2001  # of the orbit in which a first return is looked for
_LEAST_SIZE = 1e-4  # an orbit that moves no farther is at a fixed point
_NEAR_RETURN = 0.05  # of the orbit's size: how near to its start it must come back
_MOST_SHOOTING_STEPS = 8
_DIFFERENCE = 1e-6  # between the starts whose ends give the monodromy matrix
_SHOT_ROWS = 9  # of each such orbit, which are enough to see its size
_SHRUNK = 0.05  # of the first orbit's size, below which Newton's method has been drawn to a fixed point
_NEUTRAL = 1e-6  # of the largest singular value: a direction with a smaller one, as among many cycles, gets no step
_LONGEST_SHOOTING_STEP = 0.5  # after a longer one, the cycle would not be the one that the orbit has come near
_CLOSES = 1e-8  # the distance between the cycle's start and its end
_LARGEST_MULTIPLIER = 1.01  # of a stable cycle. One is always 1, but for the error of the differences
_MOST_TURNS = 100  # of a cycle within one return
_TURN_CLOSES = 1e-5  # how near its start each of them ends


class PointOnCycle(NamedTuple):
    state: np.ndarray  # (n,)
    period: float


def stable_cycle(dynamics: Autonomous, state: np.ndarray, duration: float) -> Cycle | None:
    """Return the stable cycle that the orbit from that state is near, if its period is within the duration."""

    def follow(starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        tolerance = _ORBIT_TOLERANCE if len(starts) == 1 else _DIFFERENCE_TOLERANCE
        if dynamics.orbits:
            return dynamics.orbits(starts, times, tolerance)
        return integrate(dynamics.flow, starts, times, tolerance).states

    on_cycle = find_cycle(follow, dynamics.field, dynamics.region.half, state, duration)
    if on_cycle is None:
        return None
    times = np.linspace(0, on_cycle.period, _PATH_POINTS)
    return Cycle(period=on_cycle.period, path=follow(on_cycle.state[None], times)[0])


def find_cycle(
    follow: Follow, field: Field, scale: np.ndarray, state: np.ndarray, duration: float
) -> PointOnCycle | None:
    """Return a point and the period of the stable cycle that the orbit from that state is near, or None.

    The Poincaré section is the plane through the state, at right angles to the orbit. The orbit's first return to it
    gives a guess of the period, which Newton's method then improves together with the point.
    """
    times = np.linspace(0, duration, _RETURN_ROWS)
    path = (follow(state[None], times)[0] - state) / scale
    size = np.abs(path).max()
    if not size > _LEAST_SIZE:
        return None

    normal = field(state[None])[0] / scale
    normal /= np.linalg.norm(normal)
    period = _first_return(times, path, normal, size)
    if period is None:
        return None

    closed = _shoot(follow, field, scale, PointOnCycle(state, period), normal, size)
    if closed is None:
        return None
    return PointOnCycle(closed.state, _least_period(follow, scale, closed.state, closed.period))


def _first_return(times: np.ndarray, path: np.ndarray, normal: np.ndarray, size: float) -> float | None:
    """Return when a path (T, n) from 0 first passes the section again, in the same direction and near its start."""
    heights = path @ normal
    passes = (heights[:-1] < 0) & (heights[1:] >= 0)

    distances = np.linalg.norm(path, axis=1)
    step_lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    is_near = np.minimum(distances[:-1], distances[1:]) < _NEAR_RETURN * size + step_lengths

    returns = np.flatnonzero(passes & is_near)
    if not len(returns):
        return None
    rows = slice(returns[0], returns[0] + 2)
    return float(np.interp(0, heights[rows], times[rows]))


def _shoot(
    follow: Follow, field: Field, scale: np.ndarray, guess: PointOnCycle, normal: np.ndarray, size: float
) -> PointOnCycle | None:
    """Solve φ(x, T) = x on the section by Newton's method. Return None if that fails, or if the cycle is unstable.

    φ(x, T) is where the orbit from x is after the time T, and M = ∂φ/∂x is the monodromy matrix. Each step solves

        (M - I) δx + T f(φ) δT/T = x - φ        normal · δx = 0
    """
    state, period = guess
    n = len(state)
    offsets = np.vstack([np.zeros(n), _DIFFERENCE * np.diag(scale)])
    for _ in range(_MOST_SHOOTING_STEPS):
        paths = follow(state + offsets, np.linspace(0, period, _SHOT_ROWS))
        ends = paths[:, -1]
        if not np.isfinite(ends).all():
            return None
        if np.ptp(paths[0] / scale, axis=0).max() < _SHRUNK * size:
            return None

        miss = (ends[0] - state) / scale
        monodromy = ((ends[1:] - ends[0]) / scale).T / _DIFFERENCE
        by_log_period = field(ends[:1]).T / scale[:, None] * period
        matrix = np.block([[monodromy - np.eye(n), by_log_period], [normal, np.zeros(1)]])
        step = np.linalg.lstsq(matrix, np.append(-miss, 0), rcond=_NEUTRAL)[0]
        if np.abs(step).max() > _LONGEST_SHOOTING_STEP:
            return None
        state = state + step[:n] * scale
        period = period * (1 + step[n])

        if np.abs(miss).max() < _CLOSES:
            is_stable = np.abs(np.linalg.eigvals(monodromy)).max() < _LARGEST_MULTIPLIER
            return PointOnCycle(state, float(period)) if is_stable else None
    return None


def _least_period(follow: Follow, scale: np.ndarray, state: np.ndarray, period: float) -> float:
    """Return the least period / k, for a whole k, after which the cycle closes.

    An orbit that winds about a cycle first comes back near itself after several of the cycle's turns.
    """
    candidates = period / np.arange(_MOST_TURNS, 0, -1)
    ends = follow(state[None], np.append(0, candidates))[0, 1:]
    misses = np.abs((ends - state) / scale).max(axis=1)
    closes = misses <= max(_TURN_CLOSES, misses[-1])
    return float(candidates[closes.argmax()])


# Lyapunov exponents.

_ENSEMBLE = 32  # orbits, whose spread gives the standard error
_SCATTER = 1e-4  # of their starts about the given orbit
# An interval lasts at most about this long, over the fastest rate, so that no direction is lost to rounding within it.
_LONGEST_INTERVAL = 5
_FEWEST_INTERVALS = 40
_FRAME_TOLERANCE = 1e-6  # of the solver
_ESCAPED = 3  # from the region's middle. An orbit that gets so far has left the attractor


def _flow_with_frames(dynamics: Autonomous, n: int, k: int) -> Flow:
    """Return the flow of y = (x, V), where the k columns of V are perturbations in scales: x' = f and V' = J V."""
    scale = dynamics.region.half
    to_scales = scale / scale[:, None]

    def rate(_: np.ndarray, y: np.ndarray) -> np.ndarray:
        rates, jacobians = dynamics.field_and_jacobian(y[:, :n])
        frame_rates = (jacobians * to_scales) @ y[:, n:].reshape(-1, n, k)
        return np.concatenate([rates, frame_rates.reshape(len(y), -1)], axis=1)

    return Flow(rate, np.concatenate([scale, np.ones(n * k)]))


def lyapunov_spectrum(dynamics: Autonomous, orbit: np.ndarray, duration: float, fastest_rate: float) -> Spectrum | None:
    """Return the exponents over that duration by Benettin's method, or None if an orbit fails or escapes.

    An orthonormal frame is carried along an orbit for an interval, and then made orthonormal again by V = Q R. Exponent
    i is Σ log |R_ii| over all intervals, divided by the duration. The result is the mean of an ensemble that starts
    about the second half of the orbit (T, n), with its standard error.

    There is one exponent for each of the user's k states: the frames are kept tangent to any angle's circle.
    """
    coordinates = dynamics.coordinates
    n = orbit.shape[1]
    k = len(coordinates.states)
    flow = _flow_with_frames(dynamics, n, k)

    rng = random_stream(0, "lyapunov")
    rows = np.linspace(len(orbit) // 2, len(orbit) - 1, _ENSEMBLE).astype(int)
    states = orbit[rows] + _SCATTER * dynamics.region.half * rng.standard_normal((_ENSEMBLE, n))
    frames, _ = np.linalg.qr(rng.standard_normal((_ENSEMBLE, k, k)))  # in the basis of the tangents

    count = max(_FEWEST_INTERVALS, int(duration * fastest_rate / _LONGEST_INTERVAL))
    interval = np.array([0, duration / count])
    log_growth = np.zeros((_ENSEMBLE, k))
    for index in range(-count // 2, count):
        vectors = (coordinates.tangents(states) @ frames).reshape(_ENSEMBLE, -1)
        solution = integrate(flow, np.hstack([states, vectors]), interval, _FRAME_TOLERANCE)
        states = solution.states[:, -1, :n]
        if any(solution.failures) or np.abs(dynamics.region.to_unit(states)).max() > _ESCAPED:
            return None

        carried = solution.states[:, -1, n:].reshape(-1, n, k)
        frames, R = np.linalg.qr(coordinates.tangents(states).swapaxes(1, 2) @ carried)
        if index >= 0:  # before that, the frames only turn into line
            log_growth += np.log(np.abs(np.diagonal(R, axis1=1, axis2=2)))

    exponents = -np.sort(-log_growth / duration, axis=1)
    standard_error = exponents.std(axis=0, ddof=1) / np.sqrt(_ENSEMBLE)
    return Spectrum(exponents=exponents.mean(axis=0), standard_error=standard_error)


# Basins.

BASIN_SIDE = 60  # cells along each state
_NO_ATTRACTOR = -1
_LEAVES = -2
# In durations. Settling on a point takes longer than leaving, which is all there is to see without attractors.
_TIME_TO_SETTLE = 2
_TIME_TO_LEAVE = 0.5
_BASIN_TOLERANCE = 1e-5  # of the solver. Only the fate of an orbit matters
_OUTSIDE = 1.05  # from the region's middle, beyond which an orbit has left
_ARRIVED = 0.1  # from an attractor


def basins(dynamics: Autonomous, attractors: np.ndarray, duration: float) -> np.ndarray:
    """Return the fate (side, side) of the orbit from the middle of each cell of a grid over two states.

    That is the row of the attractor (N, 2) near which it ends, or -1 if it ends near none, or -2 if it leaves.
    """
    region = dynamics.region
    cell_middles = (np.arange(BASIN_SIDE) + 0.5) / BASIN_SIDE * 2 - 1
    grid = np.stack(np.meshgrid(cell_middles, cell_middles, indexing="ij"), axis=-1)
    starts = region.from_unit(grid.reshape(-1, 2))

    # Outside the box the field keeps its value at the edge, so that no orbit blows up.
    def rate(_: np.ndarray, states: np.ndarray) -> np.ndarray:
        return dynamics.field(np.clip(states, region.low, region.high))

    durations = _TIME_TO_SETTLE if len(attractors) else _TIME_TO_LEAVE
    solution = integrate(Flow(rate, region.half), starts, np.array([0, duration * durations]), _BASIN_TOLERANCE)
    ends = region.to_unit(solution.states[:, -1])

    fates = np.where(np.abs(ends).max(axis=1) <= _OUTSIDE, _NO_ATTRACTOR, _LEAVES)
    if len(attractors):
        distances = np.linalg.norm(ends[:, None] - region.to_unit(attractors), axis=2)
        fates = np.where(distances.min(axis=1) < _ARRIVED, distances.argmin(axis=1), fates)
    return fates.reshape(BASIN_SIDE, BASIN_SIDE)
