"""Rows of hidden units that fit functions of one variable."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.meter import Meter
from rnnsynth.training.growth import grown_on_line
from rnnsynth.training.problem import Layer, Points, weighed_error
from rnnsynth.training.projection import Descent, Projection, descended

_POINTS_PER_UNIT = 32  # fewer let a unit switch between the points
_MAX_POLISHED = 64  # units of a laid-out row that still take gradient steps
_MAX_MOVED = 160  # the same for a grown row
_POLISHING_SHARE = 0.4  # of the budget; the rest is for the whole layer
_ROUNDS = 8  # of polishing one row, which has mostly converged by then
# A short row is most accurate in the limit of flat units. A long one loses that to rounding, so it skips them.
_FLAT_GAINS, _GAINS, _SHORT_ROW = (1e-5, 1e-3, 0.03), (0.12, 0.3, 0.5, 0.8, 1.2), 8
_SKEW = 0.66  # a shift of all biases, which breaks the symmetry that leaves an odd row blind to even functions
_EVEN_GAINS = np.array([0.1, 0.2, 0.4])  # for each unit of an evenly spaced row: neighbours then overlap well
_OVERLAP = 0.6  # gain times spacing, for units placed by curvature
_FIRM = 0.03  # of the misfit: a penalty under which a start is easy to move


@dataclass(frozen=True)
class Row:
    layer: Layer
    errors: np.ndarray  # the largest, for each target

    @property
    def cost(self) -> float:
        return weighed_error(self.errors.max(), self.layer)


class RowDesigner:
    """The best row of k units for some functions of one variable, remembered for each k."""

    def __init__(self, points: Points, smooth: bool, activation: Activation, penalty: float, budget: Meter) -> None:
        self.points, self.smooth, self.activation = points, smooth, activation
        self.penalty, self.budget = penalty, budget
        self._rows: dict[tuple[int, bool], Row] = {}
        self._grown: dict[int, Row] = {}

    def _layouts(self, count: int) -> list[np.ndarray]:
        """Rows to choose from, each (count, 2): a gain and a bias for every unit."""
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count).round(15)
        # tanh(gx + b) is a rational function of tanh(gx) with its pole at -1/tanh(b), so these biases place the poles
        # as a quadrature rule would: a few units then give a polynomial to rounding error, with small weights.
        gains = _FLAT_GAINS + _GAINS if count < _SHORT_ROW else _GAINS
        layouts = [(gain, np.arctanh(nodes)) for gain in gains] + [
            (gain, np.arctanh(nodes) + _SKEW) for gain in gains[2:5]
        ]
        if not self.smooth:
            even = np.linspace(-1, 1, count) if count > 1 else np.zeros(1)
            layouts += [(gain, gain * even * (1 + 1.5 / gain)) for gain in count * _EVEN_GAINS]
        rows = [np.column_stack([np.full(count, gain), biases]) for gain, biases in layouts]
        if not self.smooth:
            rows.append(self._where_it_bends(count))
        return [row / self.activation.gain for row in rows]

    def _where_it_bends(self, count: int) -> np.ndarray:
        """Units placed, and made as sharp, as the functions' curvature asks."""
        x, y = self.points.x[:, 0], self.points.y
        density = np.abs(np.gradient(np.gradient(y, x, axis=0), x, axis=0)).sum(axis=1) ** 0.5
        lengths = np.gradient(x)
        share = np.cumsum((density + 0.1 * density @ lengths + 1e-12) * lengths)
        edges = np.interp(np.linspace(0, 1, count + 1), share / share[-1], x)
        gains = _OVERLAP / np.maximum(np.diff(edges), 1e-4)
        return np.column_stack([gains, -gains * (edges[1:] + edges[:-1]) / 2])

    def _project(self, inner: np.ndarray, penalty: float, count: int = 0) -> Projection:
        """On as many of the points as a row of that many units needs."""
        stride = max(1, len(self.points.x) // (_POINTS_PER_UNIT * max(count, len(inner), 4)))
        projection = Projection(self.points[::stride], inner, self.activation, penalty)
        self.budget.charge(projection.flops)
        return projection

    def _measured(self, fit: Projection) -> Row:
        whole = len(fit.misfit) == len(self.points.x)
        misfit = fit.misfit if whole else fit.layer(self.points.x, self.activation) - self.points.y
        return Row(fit.layer, np.abs(misfit).max(axis=0))

    def _best_layout(self, count: int, penalty: float) -> Projection:
        return min((self._project(inner, penalty) for inner in self._layouts(count)), key=lambda fit: fit.cost)

    def _grow(self, count: int) -> Row | None:
        """The best shorter row with more units where it is worst. This resolves kinks, which no layout does."""
        shorter = [row for (units, _), row in self._rows.items() if units < count]
        if self.smooth or not shorter:
            return None
        if count not in self._grown:
            parent = min(shorter, key=lambda row: (-len(row.layer.inner), row.cost))
            penalty = 0.1 * parent.errors.max() / (1 + np.linalg.norm(parent.layer.outer))
            start = self._project(parent.layer.inner, max(penalty, self.penalty), count)
            start = grown_on_line(start, count - len(start.inner), self.budget)
            movable = count <= _MAX_MOVED and self.budget.share_used < _POLISHING_SHARE
            self._grown[count] = self._measured(descended(Descent(start, self.penalty), 2 * movable, self.budget))
        return self._grown[count]

    def design(self, count: int, polish: bool) -> Row:
        """The better of a laid-out row, improved by variable projection if `polish`, and a grown one."""
        polish = polish and count <= _MAX_POLISHED and self.budget.share_used < _POLISHING_SHARE
        if (count, polish) not in self._rows:
            best, grown = self._best_layout(count, self.penalty), self._grow(count)
            if polish:
                # Judged with a firmer penalty too: a start with huge weights is accurate but hard to move.
                starts = best, self._best_layout(count, max(self.penalty, _FIRM * best.rms))
                moved = (descended(Descent(start, self.penalty), _ROUNDS, self.budget) for start in starts)
                polished = (self._project(fit.inner, self.penalty) for fit in moved)
                best = min(best, *polished, key=lambda fit: fit.cost)
            self._rows[count, polish] = min(filter(None, (self._measured(best), grown)), key=lambda row: row.cost)
        return self._rows[count, polish]

    def widened(self, row: Row, count: int) -> Row:
        """The row with more units than it needs. They share the load, so the weights shrink."""
        extra = count - len(row.layer.inner)
        if extra > 2 * _MAX_POLISHED:
            source = np.arange(count) % len(row.layer.inner)
            outer = row.layer.outer[source] / np.bincount(source)[source, None]
            return Row(Layer(row.layer.inner[source], outer), row.errors)
        added = np.column_stack([np.full(extra, 0.6), np.linspace(-2.5, 2.5, extra)]) / self.activation.gain
        return self._measured(self._project(np.vstack([row.layer.inner, added]), self.penalty))
