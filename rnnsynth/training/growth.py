"""New hidden units, placed where a fit is worst, and the removal of those that help least."""

import numpy as np
from scipy.linalg import solve_triangular

from rnnsynth.activations import Activation
from rnnsynth.meter import Meter
from rnnsynth.training.projection import Projection

_SHARPEST = 0.4  # gain times the grid's step: a sharper unit fits the points and misses between them
_SCATTER = 0.5  # of a unit's argument at its anchor, so that units with one anchor differ
_MIN_POOL, _POOL_PER_UNIT = 60, 4  # candidates; their Gram matrix then costs about one step of the descent
_LOG_GAIN = (0.3, 0.9)  # mean and deviation: most fresh gains lie between 1/2 and 3, some far sharper
_LOG_VARIATION = 0.5  # deviation of the gain of a copy of a unit in use
_TILT = 0.05  # of the copy's weight; the product's error goes as its square
_INDEPENDENT = 1e-10  # the share of a candidate's square that must be new, or rounding would pick it


def random_units(
    anchors: np.ndarray, gains: np.ndarray | float, activation: Activation, rng: np.random.Generator
) -> np.ndarray:
    """A unit for each anchor point, in a random direction, that switches near the anchor.

    (count, variables) -> (count, variables + 1).
    """
    directions = rng.standard_normal(anchors.shape)
    directions *= np.reshape(gains, (-1, 1)) / np.linalg.norm(directions, axis=1, keepdims=True)
    biases = _SCATTER * rng.standard_normal(len(anchors)) - (directions * anchors).sum(axis=1)
    return np.column_stack([directions, biases]) / activation.gain


def varied_units(fit: Projection, anchors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each anchor, a unit that switches near it along the direction of a unit in use, which has proved itself."""
    size = len(anchors)
    varied = fit.inner[rng.integers(len(fit.inner), size=size)] * np.exp(rng.normal(0, _LOG_VARIATION, (size, 1)))
    varied[:, -1] = rng.standard_normal(size) / fit.activation.gain - (varied[:, :-1] * anchors).sum(axis=1)
    return varied


def tilted_units(fit: Projection, count: int) -> np.ndarray:
    """Copies of units in use, each tilted a little towards one variable x_j, where that promises most.

    Such a pair differs by about x_j σ'(u), and so forms the products that rate laws are made of, like E · S/(K + S).
    """
    x = np.column_stack([fit.points.x, np.ones(len(fit.points.x))])
    slopes = fit.activation.slope(fit.argument, fit.hidden) * fit.weights[:, None]
    gains = sum((slopes.T @ (x * (misfit * fit.weights)[:, None])) ** 2 for misfit in fit.misfit.T)
    left = (slopes**2).T @ x**2 + 1e-300
    units, variables = np.unravel_index(np.argsort(-gains / left, axis=None)[:count], left.shape)
    return fit.inner[units] + _TILT / fit.activation.gain * np.eye(x.shape[1])[variables]


def grown(fit: Projection, count: int, rng: np.random.Generator, budget: Meter) -> Projection:
    """The fit with `count` more units, picked one by one from many candidates by how much misfit each removes."""
    x, size = fit.points.x, max(_MIN_POOL, _POOL_PER_UNIT * count)
    blame = (fit.misfit**2).sum(axis=1) + 1e-300
    anchors = x[rng.choice(len(x), size, p=blame / blame.sum())]
    fresh = random_units(anchors, np.exp(rng.normal(*_LOG_GAIN, size)), fit.activation, rng)
    return with_best(fit, np.vstack([fresh, varied_units(fit, anchors, rng)]), count, budget)


def grown_on_line(fit: Projection, count: int, budget: Meter) -> Projection:
    """The same for one variable on a sorted grid, with candidates of every sharpness that the grid resolves."""
    x, errors = fit.points.x[:, 0], np.abs(fit.misfit).max(axis=1)
    padded = np.pad(errors, 1)
    peaks = np.flatnonzero((errors >= padded[:-2]) & (errors >= padded[2:]))
    candidates, spacing, shift = [], np.gradient(x), np.array([0, 0.7 / fit.activation.gain])
    for peak in peaks[np.argsort(-errors[peaks])[: 1 + count // 2]]:
        gains, offsets = np.meshgrid(np.geomspace(0.5, max(_SHARPEST / spacing[peak], 4), 14), np.linspace(-2, 2, 7))
        near = fit.inner[np.argsort(np.abs(fit.inner @ [x[peak], 1]))[:6]]
        fresh = np.column_stack([gains.ravel(), (offsets - gains * x[peak]).ravel()]) / fit.activation.gain
        candidates += [fresh, 0.6 * near, 1.7 * near, near + shift, near - shift]
    return with_best(fit, np.vstack(candidates), count, budget)


def with_best(fit: Projection, candidates: np.ndarray, count: int, budget: Meter) -> Projection:
    """Orthogonal least squares (Chen, Billings & Luo 1989) over candidates of shape (pool, variables + 1): take the one
    that removes most misfit, make the others orthogonal to it, and repeat."""
    x = fit.points.x
    columns = fit.ridge.residual(fit.activation(x @ candidates[:, :-1].T + candidates[:, -1]) * fit.weights[:, None])
    budget.charge(columns.size * (4.0 * len(fit.inner) + 2 * columns.shape[1] + 200))
    gram = columns.T @ columns + (fit.penalty**2 + 1e-28) * np.eye(len(candidates))
    reach = columns[: len(x)].T @ (fit.misfit * fit.weights[:, None])
    floor = _INDEPENDENT * np.diag(gram)
    chosen: list[int] = []
    for _ in range(count):
        gain = (reach**2).sum(axis=1) / np.maximum(np.diag(gram), floor)
        gain[chosen] = -1
        chosen.append(best := int(gain.argmax()))
        share = gram[:, best] / max(gram[best, best], floor[best])
        reach, gram = reach - np.outer(share, reach[best]), gram - np.outer(share, gram[best])
    return fit.moved(np.vstack([fit.inner, candidates[chosen]]))


def without_worst(fit: Projection, count: int, budget: Meter) -> Projection:
    """Backward elimination. With R from the design's QR, losing unit i costs |outer_i|² / |row i of R⁻¹|²."""
    rows, outer = solve_triangular(fit.ridge.r, np.eye(len(fit.ridge.r)), check_finite=False), fit.outer
    kept = np.arange(len(rows))
    for _ in range(count):
        squares = (rows**2).sum(axis=1)
        worst = int(((outer**2).sum(axis=1) / squares).argmin())
        share, others = rows @ rows[worst] / squares[worst], np.arange(len(kept)) != worst
        rows, outer = ((each - np.outer(share, each[worst]))[others] for each in (rows, outer))
        kept = kept[others]
    budget.charge(fit.flops + 20.0 * count * fit.ridge.r.size)
    return fit.moved(fit.inner[kept])
