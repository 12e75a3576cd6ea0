"""Rows of hidden units that fit functions of one variable x in [-1, 1].

A row of k units gives Σ_i a_i σ(g_i x + b_i), with output weights a of its own for each target. Its gains g and biases
b come from the better of two sources: a layout by formula, perhaps polished by variable projection; or a shorter row
that is grown where it errs most.
"""

from dataclasses import dataclass

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.meter import Meter
from rnnsynth.training.growth import grown_on_line
from rnnsynth.training.problem import Layer, Points, penalised_error
from rnnsynth.training.projection import Descent, Projection, descended

_POINTS_PER_UNIT = 32  # fewer let a unit switch between the points
_FEWEST_UNITS = 4  # a shorter row is still fitted on the points for this many

# Rows whose units all have one gain. A short row is most accurate in the limit of flat units. A long one loses that to
# rounding, so it skips them.
_GAINS = (0.12, 0.3, 0.5, 0.8, 1.2)
_FLAT_GAINS = (1e-5, 1e-3, 0.03)
_LONG_ROW = 8  # units
_SKEW = 0.66  # a shift of all biases, which breaks the symmetry that leaves an odd row blind to even functions
_SKEWED = slice(2, 5)  # which of a row's gains are tried with that shift too

# Evenly spaced rows.
_EVEN_GAINS = (0.1, 0.2, 0.4)  # for each unit of the row: neighbours then overlap well
_OVERHANG = 1.5  # the outermost units switch this far beyond the interval, in units of their argument

# Rows that are placed by curvature.
_OVERLAP = 0.6  # gain times spacing
_EVEN_DENSITY = 0.1  # of the density's integral, added everywhere so that straight stretches get some units too
_LEAST_DENSITY = 1e-12  # for functions that are straight throughout
_LEAST_SPACING = 1e-4  # which limits the gain

# Variable projection on a row.
_POLISHING_SHARE = 0.4  # of the budget; the rest is for the whole layer
_MAX_POLISHED = 64  # units of a laid-out row that still take gradient steps
_POLISHING_ROUNDS = 8  # the row has mostly converged by then
_FIRM = 0.03  # of the misfit: a penalty under which a start is easy to move
_MAX_MOVED = 160  # units of a grown row that still take gradient steps
_GROWING_ROUNDS = 2
_GROWING_PENALTY = 0.1  # the penalty term's share of the shorter row's error

# Units that a row gets beyond those that it needs.
_SPARE_GAIN = 0.6
_SPARE_BIAS = 2.5  # their biases are evenly spaced up to this, on both sides
_MAX_SPARE = 2 * _MAX_POLISHED  # if there are more, they are copies, which need no solve


@dataclass(frozen=True)
class UnitRow:
    layer: Layer  # of one variable, so that `inner` is (k, 2)
    errors: np.ndarray  # (targets,): the largest error of each

    @property
    def width(self) -> int:
        return self.layer.width

    @property
    def cost(self) -> float:
        return penalised_error(self.errors.max(), self.layer)


def chebyshev_points(count: int) -> np.ndarray:
    """Return the zeros of the Chebyshev polynomial of that degree, from near 1 down to near -1."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def _with_one_gain(gain: float, biases: np.ndarray) -> np.ndarray:
    return np.column_stack([np.full(len(biases), gain), biases])


def _quadrature_layouts(count: int) -> list[np.ndarray]:
    """Return rows (count, 2) that suit polynomials.

    tanh(gx + b) is a rational function of tanh(gx) with its pole at -1/tanh(b). These biases place the poles as a
    quadrature rule would: a few units then give a polynomial to rounding error, with small weights.
    """
    biases = np.arctanh(chebyshev_points(count).round(15))  # rounded, so that a middle point is exactly 0
    gains: tuple[float, ...] = _FLAT_GAINS + _GAINS if count < _LONG_ROW else _GAINS
    symmetric = [_with_one_gain(gain, biases) for gain in gains]
    skewed = [_with_one_gain(gain, biases + _SKEW) for gain in gains[_SKEWED]]
    return symmetric + skewed


def _even_layouts(count: int) -> list[np.ndarray]:
    """Return rows (count, 2) whose units switch at evenly spaced places."""
    places = np.linspace(-1, 1, count) if count > 1 else np.zeros(1)
    gains = [count * gain_per_unit for gain_per_unit in _EVEN_GAINS]
    return [_with_one_gain(gain, gain * places * (1 + _OVERHANG / gain)) for gain in gains]


def _curvature_layout(points: Points, count: int) -> np.ndarray:
    """Return a row (count, 2) whose units are as dense, and as sharp, as the root of the targets' curvature."""
    x = points.x[:, 0]
    curvatures = np.gradient(np.gradient(points.y, x, axis=0), x, axis=0)
    density = np.abs(curvatures).sum(axis=1) ** 0.5
    lengths = np.gradient(x)
    density = density + (_EVEN_DENSITY * density) @ lengths + _LEAST_DENSITY

    # Each unit gets an interval with the same share of the density, and switches at its middle.
    cumulative = np.cumsum(density * lengths)
    edges = np.interp(np.linspace(0, 1, count + 1), cumulative / cumulative[-1], x)
    gains = _OVERLAP / np.maximum(np.diff(edges), _LEAST_SPACING)
    biases = -gains * (edges[1:] + edges[:-1]) / 2
    return np.column_stack([gains, biases])


class RowDesigner:
    """Finds the best row of k units for some functions of one variable, and remembers it for each k.

    `points` hold the functions on a sorted grid. They are `smooth` if they are powers and σ has no kink.
    """

    def __init__(self, points: Points, smooth: bool, activation: Activation, penalty: float, budget: Meter) -> None:
        self.points = points
        self.smooth = smooth
        self.activation = activation
        self.penalty = penalty
        self.budget = budget
        self._designed: dict[tuple[int, bool], UnitRow] = {}  # by the width, and whether it was polished
        self._grown: dict[int, UnitRow] = {}  # by the width

    def _has_budget_for_steps(self) -> bool:
        return self.budget.share_used < _POLISHING_SHARE

    def _project(self, inner: np.ndarray, penalty: float, future_width: int = 0) -> Projection:
        """Return the ridge fit of these units, on as many points as they need now or at their `future_width`."""
        needed = _POINTS_PER_UNIT * max(future_width, len(inner), _FEWEST_UNITS)
        stride = max(1, len(self.points.x) // needed)
        fit = Projection(self.points[::stride], inner, self.activation, penalty)
        self.budget.charge(fit.flops)
        return fit

    def _measured(self, fit: Projection) -> UnitRow:
        """Return the row with its errors on all the points."""
        if len(fit.misfit) == len(self.points.x):
            misfit = fit.misfit
        else:
            misfit = fit.layer(self.points.x, self.activation) - self.points.y
        return UnitRow(fit.layer, np.abs(misfit).max(axis=0))

    def _best_layout(self, count: int, penalty: float) -> Projection:
        layouts = _quadrature_layouts(count)
        if not self.smooth:
            layouts += _even_layouts(count)
            layouts.append(_curvature_layout(self.points, count))
        fits = (self._project(layout / self.activation.gain, penalty) for layout in layouts)
        return min(fits, key=lambda fit: fit.cost)

    def _polished(self, laid_out: Projection) -> Projection:
        """Return the best of a laid-out row and of what variable projection makes from two starts.

        The second start is the best layout under a firmer penalty: one with huge weights is accurate but hard to move.
        """
        firm_penalty = max(self.penalty, _FIRM * laid_out.rms)
        firm = self._best_layout(laid_out.width, firm_penalty)
        fits = [laid_out]
        for start in (laid_out, firm):
            moved = descended(Descent(start, min_penalty=self.penalty), _POLISHING_ROUNDS, self.budget)
            fits.append(self._project(moved.inner, self.penalty))
        return min(fits, key=lambda fit: fit.cost)

    def _grown_from(self, parent: UnitRow, count: int) -> UnitRow:
        penalty = _GROWING_PENALTY * parent.errors.max() / (1 + np.linalg.norm(parent.layer.outer))
        fit = self._project(parent.layer.inner, max(penalty, self.penalty), future_width=count)
        fit = grown_on_line(fit, count - fit.width, self.budget)
        if count <= _MAX_MOVED and self._has_budget_for_steps():
            fit = descended(Descent(fit, min_penalty=self.penalty), _GROWING_ROUNDS, self.budget)
        return self._measured(fit)

    def _grow(self, count: int) -> UnitRow | None:
        """Return the longest shorter row with more units where it errs. This resolves kinks, which no layout does."""
        shorter = [row for row in self._designed.values() if row.width < count]
        if self.smooth or not shorter:
            return None
        if count not in self._grown:
            parent = min(shorter, key=lambda row: (-row.width, row.cost))
            self._grown[count] = self._grown_from(parent, count)
        return self._grown[count]

    def design(self, count: int, polish: bool) -> UnitRow:
        """Return the better of a laid-out row, improved by variable projection if `polish`, and a grown one."""
        polish = polish and count <= _MAX_POLISHED and self._has_budget_for_steps()
        if (count, polish) in self._designed:
            return self._designed[count, polish]

        laid_out = self._best_layout(count, self.penalty)
        grown = self._grow(count)
        if polish:
            laid_out = self._polished(laid_out)
        best = self._measured(laid_out)
        if grown is not None and grown.cost < best.cost:
            best = grown
        self._designed[count, polish] = best
        return best

    def widened(self, row: UnitRow, count: int) -> UnitRow:
        """Return the row with `count` units, which is more than it needs. They share the load, so weights shrink."""
        spare = count - row.width
        if spare > _MAX_SPARE:
            return UnitRow(row.layer.with_copies(count), row.errors)

        added = _with_one_gain(_SPARE_GAIN, np.linspace(-_SPARE_BIAS, _SPARE_BIAS, spare)) / self.activation.gain
        return self._measured(self._project(np.vstack([row.layer.inner, added]), self.penalty))
