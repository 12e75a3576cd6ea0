"""New hidden units, placed where a fit is worst, and the removal of those that help least.

A unit is a row (b, θ) of a layer's `inner`. It switches where b · x + θ = 0, and its gain ‖b‖ says how sharply. To
grow a fit, we draw a pool of candidate units, and `with_best` picks from it by how much misfit each would remove.
"""

import numpy as np
from scipy.linalg import solve_triangular

from rnnsynth.activations import Activation
from rnnsynth.meter import Meter
from rnnsynth.training.problem import ACTIVATION_COST, TINY, unit_arguments
from rnnsynth.training.projection import Projection

# The size of a pool. Its Gram matrix then costs about one step of the descent.
_MIN_POOL = 60
_POOL_PER_UNIT = 4

# The gains of fresh units are log-normal: most lie between 1/2 and 3, and some are far sharper.
_LOG_GAIN_MEAN = 0.3
_LOG_GAIN_DEVIATION = 0.9
_SCATTER = 0.5  # of a unit's argument at its anchor, so that units with one anchor differ
_LOG_VARIATION = 0.5  # deviation of the gain of a copy of a unit in use
_TILT = 0.05  # of the copy's weight; the product's error goes as its square

# The candidates around one peak of the error on a line: fresh units of every gain at every offset, and copies.
_FLATTEST = 0.5  # their least gain
_SHARPEST = 0.4  # gain times the grid's step: a sharper unit fits the points and misses between them
_LEAST_TOP_GAIN = 4  # the gains reach this far however coarse the grid
_GAIN_COUNT = 14
_OFFSETS = np.linspace(-2, 2, 7)  # of a unit's argument at the peak
_COPIED_UNITS = 6  # those that switch nearest to the peak. Each is tried flatter, sharper and shifted both ways
_FLATTER = 0.6
_SHARPER = 1.7
_SHIFT = 0.7  # of the argument

_INDEPENDENT = 1e-10  # the share of a candidate's square that must be new, or rounding would pick it
_LEAST_SQUARE = 1e-28  # keeps a candidate that adds nothing from dividing by zero


def random_units(
    anchors: np.ndarray, gains: np.ndarray | float, activation: Activation, rng: np.random.Generator
) -> np.ndarray:
    """Return a unit (variables + 1,) for each anchor point (variables,), which switches near it in a random direction.

    `gains` holds one gain for all, or one for each.
    """
    directions = rng.standard_normal(anchors.shape)
    directions *= np.reshape(gains, (-1, 1)) / np.linalg.norm(directions, axis=1, keepdims=True)
    arguments_at_anchors = _SCATTER * rng.standard_normal(len(anchors))
    biases = arguments_at_anchors - (directions * anchors).sum(axis=1)
    return np.column_stack([directions, biases]) / activation.gain


def varied_units(fit: Projection, anchors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a unit for each anchor, which switches near it in the direction of a unit that has proved itself."""
    count = len(anchors)
    originals = fit.inner[rng.integers(fit.width, size=count)]
    units = originals * np.exp(rng.normal(0, _LOG_VARIATION, (count, 1)))
    arguments_at_anchors = rng.standard_normal(count) / fit.activation.gain
    units[:, -1] = arguments_at_anchors - (units[:, :-1] * anchors).sum(axis=1)
    return units


def tilted_units(fit: Projection, count: int) -> np.ndarray:
    """Return up to `count` copies of units in use, each tilted a little towards one variable x_j.

    Such a pair differs by about x_j σ'(u), and so forms the products that rate laws are made of, like E · S/(K + S).
    We take the units and variables for which that difference alone would remove the most misfit.
    """
    x = np.column_stack([fit.points.x, np.ones(len(fit.points.x))])
    derivatives = fit.activation.slope(fit.argument, fit.hidden) * fit.weights[:, None]

    squared_overlaps = np.zeros(fit.inner.shape)
    for misfit in fit.misfit.T:
        weighted_misfit = (misfit * fit.weights)[:, None]
        squared_overlaps += (derivatives.T @ (x * weighted_misfit)) ** 2
    squared_norms = (derivatives**2).T @ x**2 + TINY
    reductions = squared_overlaps / squared_norms

    best = np.argsort(-reductions, axis=None)[:count]
    units, variables = np.unravel_index(best, reductions.shape)
    return fit.inner[units] + _TILT / fit.activation.gain * np.eye(x.shape[1])[variables]


def grown(fit: Projection, count: int, rng: np.random.Generator, budget: Meter) -> Projection:
    """Return the fit with `count` more units. The candidates switch at points that are drawn by their misfit."""
    x = fit.points.x
    anchor_count = max(_MIN_POOL, _POOL_PER_UNIT * count)
    squared_errors = (fit.misfit**2).sum(axis=1) + TINY
    anchors = x[rng.choice(len(x), anchor_count, p=squared_errors / squared_errors.sum())]

    gains = np.exp(rng.normal(_LOG_GAIN_MEAN, _LOG_GAIN_DEVIATION, anchor_count))
    fresh = random_units(anchors, gains, fit.activation, rng)
    varied = varied_units(fit, anchors, rng)
    return with_best(fit, np.vstack([fresh, varied]), count, budget)


def _highest_peaks(errors: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of up to `count` local maxima, the highest first."""
    padded = np.pad(errors, 1)
    peaks = np.flatnonzero((errors >= padded[:-2]) & (errors >= padded[2:]))
    return peaks[np.argsort(-errors[peaks])[:count]]


def _units_around(fit: Projection, place: float, spacing: float) -> np.ndarray:
    """Return candidates that switch near one place on a line, where the grid's points are `spacing` apart."""
    top_gain = max(_SHARPEST / spacing, _LEAST_TOP_GAIN)
    gains, offsets = np.meshgrid(np.geomspace(_FLATTEST, top_gain, _GAIN_COUNT), _OFFSETS)
    biases = offsets - gains * place
    fresh = np.column_stack([gains.ravel(), biases.ravel()]) / fit.activation.gain

    arguments = fit.inner @ [place, 1]
    nearest = fit.inner[np.argsort(np.abs(arguments))[:_COPIED_UNITS]]
    shift = np.array([0, _SHIFT / fit.activation.gain])
    return np.vstack([fresh, _FLATTER * nearest, _SHARPER * nearest, nearest + shift, nearest - shift])


def grown_on_line(fit: Projection, count: int, budget: Meter) -> Projection:
    """Return a fit of one variable on a sorted grid with `count` more units.

    The candidates lie at the peaks of the error, and have every sharpness that the grid resolves there.
    """
    x = fit.points.x[:, 0]
    spacing = np.gradient(x)
    peaks = _highest_peaks(np.abs(fit.misfit).max(axis=1), 1 + count // 2)
    candidates = np.vstack([_units_around(fit, x[peak], spacing[peak]) for peak in peaks])
    return with_best(fit, candidates, count, budget)


def with_best(fit: Projection, candidates: np.ndarray, count: int, budget: Meter) -> Projection:
    """Return the fit with `count` of the candidates (pool, variables + 1) added.

    This is orthogonal least squares (Chen, Billings & Luo 1989). Let c be the part of a candidate's column that the
    units so far cannot give, and r the misfit. Adding the candidate lowers the cost by ‖cᵀ r‖² / ‖c‖². We take the
    best, make the others orthogonal to it, and repeat. That needs only the products cᵀ c and cᵀ r.
    """
    x = fit.points.x
    pool = len(candidates)
    columns = fit.ridge.residual(fit.activation(unit_arguments(x, candidates)) * fit.weights[:, None])
    budget.charge(columns.size * (4.0 * fit.width + 2 * pool + ACTIVATION_COST))

    gram = columns.T @ columns + (fit.penalty**2 + _LEAST_SQUARE) * np.eye(pool)
    overlaps = columns[: len(x)].T @ fit.weighted_misfit  # (pool, outputs)
    floor = _INDEPENDENT * np.diag(gram)

    chosen: list[int] = []
    for _ in range(count):
        reductions = (overlaps**2).sum(axis=1) / np.maximum(np.diag(gram), floor)
        reductions[chosen] = -1
        best = int(reductions.argmax())
        chosen.append(best)

        along_best = gram[:, best] / max(gram[best, best], floor[best])
        overlaps = overlaps - np.outer(along_best, overlaps[best])
        gram = gram - np.outer(along_best, gram[best])
    return fit.moved(np.vstack([fit.inner, candidates[chosen]]))


def without_worst(fit: Projection, count: int, budget: Meter) -> Projection:
    """Return the fit without the `count` units that help least, found by backward elimination.

    With R from the design's QR factorisation, losing unit i raises the cost by ‖outer_i‖² / ‖row i of R⁻¹‖². After
    each loss, the other rows are made orthogonal to that row, and the output weights change with them.
    """
    inverse = solve_triangular(fit.ridge.r, np.eye(fit.width), check_finite=False)
    outer = fit.outer
    kept = np.arange(fit.width)
    for _ in range(count):
        squared_norms = (inverse**2).sum(axis=1)
        increases = (outer**2).sum(axis=1) / squared_norms
        worst = int(increases.argmin())

        along_worst = inverse @ inverse[worst] / squared_norms[worst]
        stays = np.arange(len(kept)) != worst
        inverse = (inverse - np.outer(along_worst, inverse[worst]))[stays]
        outer = (outer - np.outer(along_worst, outer[worst]))[stays]
        kept = kept[stays]
    budget.charge(fit.flops + 20.0 * count * fit.ridge.r.size)
    return fit.moved(fit.inner[kept])
