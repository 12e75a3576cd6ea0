"""Fixed points, limit cycles, Lyapunov exponents and basins of an autonomous field: a system's or a network's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.solvers.driver import integrate
from rnnsynth.solvers.flow import Flow
from rnnsynth.systems.regions import Region, random_stream

MAX_LISTED = 100
BASIN_SIDE = 60
_PATH_POINTS = 1000
_ENSEMBLE = 32
_STILL = 1e-14  # of the region: a Newton step that is mere rounding
_MOST_TURNS, _CLOSED = 100, 1e-5  # of a cycle within one return; and in scales, how near its start each of them ends

Follow = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (starts, times) -> (orbits, times, n), NaN after a failure


@dataclass(frozen=True)
class Autonomous:
    field: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray]
    region: Region
    coordinates: Coordinates  # of the region's columns
    noise: np.ndarray | float = 0.0
    # Quicker ways to what the field and its Jacobian give, where there are any.
    orbits: Callable[[np.ndarray, np.ndarray, float], np.ndarray] | None = None  # a Follow that takes a tolerance
    linearised: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None  # both at once

    @property
    def flow(self) -> Flow:
        return Flow(lambda _, y: self.field(y), self.region.half, self.noise, lambda _, y: self.jacobian(y[None])[0])


@dataclass(frozen=True)
class FixedPoint:
    state: np.ndarray  # (outputs,)
    user_state: np.ndarray  # (n,)
    type: str  # such as "stable focus" or "saddle"
    eigenvalues: np.ndarray  # (n, 2): real and imaginary parts, the largest real part first


@dataclass(frozen=True)
class Spectrum:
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
        return [point for point in self.fixed_points if point.type.startswith("stable")]

    def attractor(self, duration: float) -> str | None:
        """The kind that the first orbit approaches, by the signs of the exponents over that duration.

        A negative exponent counts if it shrinks a distance e-fold in that time, and a positive one if it is three
        standard errors above the exponent nearest to zero. An `oscillation` neither attracts nor repels in some
        direction across its orbit, as under a harmonic forcing or on a torus.
        """
        if not self.lyapunov:
            return "limit cycle" if self.cycle else None
        exponents, error = self.lyapunov.exponents, self.lyapunov.standard_error[0]
        shrinking = exponents * duration < -1
        if self.cycle and shrinking[1:].all():
            return "limit cycle"
        if shrinking[0]:
            count = len(self.stable_points)
            return f"{count} fixed point{'s' * (count > 1)}" if count else None
        growing = len(exponents) > 2 and exponents[0] > np.abs(exponents[1:]).min() + 3 * error
        return "chaos" if growing and not self.cycle else "oscillation"


def _kind(eigenvalues: np.ndarray, typical_rate: float) -> str:
    real, size = eigenvalues.real, max(np.abs(eigenvalues).max(), 1e-2 * typical_rate)
    if (np.abs(real) <= 1e-6 * size).any():
        return "non-hyperbolic"
    turning = (np.abs(eigenvalues.imag) > 1e-3 * np.abs(eigenvalues)).any()
    if real.min() < 0 < real.max():
        return "saddle-focus" if turning else "saddle"
    return f"{'stable' if real.max() < 0 else 'unstable'} {'focus' if turning else 'node'}"


def fixed_points(dynamics: Autonomous, starts: int = 1024) -> list[FixedPoint]:
    """Those that damped Newton steps reach from many starts in the region. A search, so not a proof of the count."""
    region = dynamics.region
    points = region.covering(starts, random_stream(0, "fixed points"))
    sizes = np.nanmax(np.abs(dynamics.field(points)), axis=0) + 1e-300
    with np.errstate(all="ignore"):
        moving = np.arange(len(points))
        for _ in range(60):
            before = points[moving]
            rates = np.nan_to_num(dynamics.field(before) / sizes, nan=1.0)
            slopes = np.nan_to_num(dynamics.jacobian(before) * region.half / sizes[:, None], posinf=0, neginf=0)
            steps = -(np.linalg.pinv(slopes, rcond=1e-12) @ rates[:, :, None])[:, :, 0]
            lengths = np.abs(steps).max(axis=1, keepdims=True)
            after = np.clip(before + steps * np.minimum(1, 0.2 / lengths) * region.half, region.low, region.high)
            points[moving] = after
            moving = moving[(np.abs(after - before) > _STILL * region.half).any(axis=1)]
            if not len(moving):
                break
        rates = np.nan_to_num(dynamics.field(points) / sizes, nan=1.0)
    settled = (np.abs(rates) < 1e-12 + 100 * dynamics.noise / sizes).all(axis=1) & region.contains(points)
    points = points[settled & dynamics.coordinates.stand_for_states(points)]
    found: list[FixedPoint] = []
    points = points[np.lexsort(region.to_unit(points).round(4).T[::-1])]
    while len(points) and len(found) < MAX_LISTED:
        along = dynamics.coordinates.tangents(points[:1])[0]  # the way back to an angle's circle is none of the user's
        eigenvalues = np.sort_complex(
            np.linalg.eigvals(along.T @ np.nan_to_num(dynamics.jacobian(points[:1])[0]) @ along)
        )[::-1]
        kind = _kind(eigenvalues, (sizes / region.half).min())
        found.append(
            FixedPoint(
                points[0],
                dynamics.coordinates.restore(points[0]),
                kind,
                np.column_stack([eigenvalues.real, eigenvalues.imag]),
            )
        )
        points = points[np.abs((points - points[0]) / region.half).max(axis=1) > 1e-4]
    return found


def stable_cycle(dynamics: Autonomous, state: np.ndarray, duration: float) -> Cycle | None:
    def follow(starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        tolerance = 1e-9 if len(starts) == 1 else 1e-12  # several orbits give a derivative, by their differences
        if dynamics.orbits:
            return dynamics.orbits(starts, times, tolerance)
        return integrate(dynamics.flow, starts, times, tolerance).states

    found = find_cycle(follow, dynamics.field, dynamics.region.half, state, duration)
    return Cycle(found[1], follow(found[0][None], np.linspace(0, found[1], _PATH_POINTS))[0]) if found else None


def find_cycle(
    follow: Follow, field: Callable[[np.ndarray], np.ndarray], scale: np.ndarray, state: np.ndarray, duration: float
) -> tuple[np.ndarray, float] | None:
    """A point and the period of the stable cycle that an orbit has come near, by Newton's method on its return."""
    n, times = len(state), np.linspace(0, duration, 2001)
    path = (follow(state[None], times)[0] - state) / scale
    size = np.abs(path).max()
    if not size > 1e-4:
        return None
    heading = field(state[None])[0] / scale
    heading /= np.linalg.norm(heading)
    ahead, gaps = path @ heading, np.linalg.norm(path, axis=1)
    near = np.minimum(gaps[:-1], gaps[1:]) < 0.05 * size + np.linalg.norm(np.diff(path, axis=0), axis=1)
    for index in np.flatnonzero((ahead[:-1] < 0) & (ahead[1:] >= 0) & near)[:1]:
        period, difference = np.interp(0, ahead[index : index + 2], times[index : index + 2]), 1e-6
        for _ in range(8):
            starts = state + np.vstack([np.zeros(n), difference * np.diag(scale)])
            paths = follow(starts, np.linspace(0, period, 9))
            ends = paths[:, -1]
            if not np.isfinite(ends).all() or np.ptp(paths[0] / scale, axis=0).max() < 0.05 * size:
                return None  # it has shrunk to a fixed point
            miss, monodromy = (ends[0] - state) / scale, ((ends[1:] - ends[0]) / scale).T / difference
            speed = field(ends[:1]).T / scale[:, None] * period
            matrix = np.block([[monodromy - np.eye(n), speed], [heading, np.zeros(1)]])
            step = np.linalg.lstsq(matrix, np.append(-miss, 0), rcond=1e-6)[0]
            if np.abs(step).max() > 0.5:
                return None
            state, period = state + step[:n] * scale, period * (1 + step[n])
            if np.abs(miss).max() < 1e-8:
                stable = np.abs(np.linalg.eigvals(monodromy)).max() < 1.01
                return (state, _least_period(follow, scale, state, float(period))) if stable else None
    return None


def _least_period(follow: Follow, scale: np.ndarray, state: np.ndarray, period: float) -> float:
    """An orbit that winds about a cycle first comes back near itself after several of the cycle's turns."""
    times = np.append(0, period / np.arange(_MOST_TURNS, 0, -1))
    misses = np.abs((follow(state[None], times)[0, 1:] - state) / scale).max(axis=1)
    return float(times[1 + np.argmax(misses <= max(_CLOSED, misses[-1]))])


def lyapunov_spectrum(dynamics: Autonomous, orbit: np.ndarray, duration: float, fastest_rate: float) -> Spectrum | None:
    """Benettin's method on an ensemble started about the orbit's second half, with the standard error of its mean.

    There is one exponent for each of the user's states: the frames are kept tangent to any angle's circle.
    """
    scale, n, k = dynamics.region.half, orbit.shape[1], len(dynamics.coordinates.states)
    rng, states = (
        random_stream(0, "lyapunov"),
        orbit[np.linspace(len(orbit) // 2, len(orbit) - 1, _ENSEMBLE).astype(int)],
    )
    states = states + 1e-4 * scale * rng.standard_normal(states.shape)

    linearised = dynamics.linearised or (lambda points: (dynamics.field(points), dynamics.jacobian(points)))
    rescaling = scale / scale[:, None]  # the frames are in the scaled states

    def rate(_: np.ndarray, y: np.ndarray) -> np.ndarray:
        field, jacobian = linearised(y[:, :n])
        stretch = (jacobian * rescaling) @ y[:, n:].reshape(-1, n, k)
        return np.concatenate([field, stretch.reshape(len(y), -1)], axis=1)

    flow = Flow(rate, np.concatenate([scale, np.ones(n * k)]))
    frames = np.linalg.qr(rng.standard_normal((_ENSEMBLE, k, k)))[0]
    count = max(40, int(duration * fastest_rate / 5))  # short enough that no direction is lost to rounding
    interval, sums = np.array([0, duration / count]), np.zeros((_ENSEMBLE, k))
    for index in range(-count // 2, count):  # the frames first turn into line
        vectors = (dynamics.coordinates.tangents(states) @ frames).reshape(_ENSEMBLE, -1)
        solution = integrate(flow, np.hstack([states, vectors]), interval, 1e-6)
        states, moved = solution.states[:, -1, :n], solution.states[:, -1, n:].reshape(-1, n, k)
        if any(solution.failures) or np.abs(dynamics.region.to_unit(states)).max() > 3:
            return None
        frames, growth = np.linalg.qr(dynamics.coordinates.tangents(states).swapaxes(1, 2) @ moved)
        sums += (index >= 0) * np.log(np.abs(np.diagonal(growth, axis1=1, axis2=2)))
    exponents = -np.sort(-sums / duration, axis=1)
    return Spectrum(exponents.mean(axis=0), exponents.std(axis=0, ddof=1) / np.sqrt(_ENSEMBLE))


def basins(dynamics: Autonomous, attractors: np.ndarray, duration: float) -> np.ndarray:
    """For each cell of a grid over two states: the attractor near which it ends, -1 for none, or -2 if it leaves."""
    region, axis = dynamics.region, (np.arange(BASIN_SIDE) + 0.5) / BASIN_SIDE * 2 - 1
    starts = region.from_unit(np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2))
    # Outside the box the field keeps its value at the edge, so that no orbit blows up.
    flow = Flow(lambda _, y: dynamics.field(np.clip(y, region.low, region.high)), region.half)
    span = np.array([0, duration * (2 if len(attractors) else 0.5)])  # settling on a point takes longer than leaving
    ends = region.to_unit(integrate(flow, starts, span, 1e-5).states[:, -1])
    labels = np.where(np.abs(ends).max(axis=1) <= 1.05, -1, -2)
    if len(attractors):
        distances = np.linalg.norm(ends[:, None] - region.to_unit(attractors), axis=2)
        labels = np.where(distances.min(axis=1) < 0.1, distances.argmin(axis=1), labels)
    return labels.reshape(BASIN_SIDE, BASIN_SIDE)
