"""A network built from one-dimensional fits: a row of hidden units along each direction that the field needs."""

import heapq
from dataclasses import dataclass

import numpy as np

from rnnsynth.activations import Activation
from rnnsynth.systems.ridges import GRID, Terms, apply, decompose
from rnnsynth.training.directions import Load, find_directions
from rnnsynth.training.problem import Budget, Layer, Points, Problem
from rnnsynth.training.projection import Descent, Projection

_POWER_GRID = np.cos(np.pi * (np.arange(96) + 0.5) / 96)
_FLOOR = 3e-15  # a row this accurate gains nothing from more units
_MAX_POLISHED = 64


@dataclass(frozen=True)
class _Row:
    layer: Layer
    errors: np.ndarray  # the largest, for each target


class _RowDesigner:
    """The best row of k units for some functions of one variable, remembered for each k."""

    def __init__(self, points: Points, smooth: bool, activation: Activation, penalty: float, budget: Budget) -> None:
        self.points, self.smooth, self.activation, self.penalty, self.budget = (
            points,
            smooth,
            activation,
            penalty,
            budget,
        )
        self._rows: dict[tuple[int, bool], _Row] = {}

    def _layouts(self, count: int) -> list[np.ndarray]:
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count).round(15)
        # tanh(gx + b) is a rational function of tanh(gx) with its pole at -1/tanh(b), so these biases place the poles
        # as a quadrature rule would: a few units then give a polynomial to rounding error, with small weights.
        gains = (1e-5, 1e-3, 0.03, 0.12, 0.3, 0.5, 0.8, 1.2) if count < 8 else (0.12, 0.3, 0.5, 0.8, 1.2)
        layouts = [(gain, np.arctanh(nodes)) for gain in gains] + [
            (gain, np.arctanh(nodes) + 0.66) for gain in gains[2:5]
        ]
        if not self.smooth:
            even = np.linspace(-1, 1, count) if count > 1 else np.zeros(1)
            layouts += [(gain, gain * even * (1 + 1.5 / gain)) for gain in count * np.array([0.1, 0.2, 0.4])]
        rows = [np.column_stack([np.full(count, gain), biases]) for gain, biases in layouts]
        if not self.smooth:
            rows.append(self._where_it_bends(count))
        return [row / self.activation.gain for row in rows]

    def _where_it_bends(self, count: int) -> np.ndarray:
        """Units placed, and made as sharp, as the functions' curvature asks."""
        x, y = self.points.x[::-1, 0], self.points.y[::-1]
        density = np.abs(np.gradient(np.gradient(y, x, axis=0), x, axis=0)).sum(axis=1) ** 0.5
        share = np.cumsum((density + 0.2 * density.mean() + 1e-12) * np.gradient(x))
        edges = np.interp(np.linspace(0, 1, count + 1), share / share[-1], x)
        gains = 0.6 / np.maximum(np.diff(edges), 1e-4)
        return np.column_stack([gains, -gains * (edges[1:] + edges[:-1]) / 2])

    def _project(self, inner: np.ndarray, penalty: float) -> Projection:
        projection = Projection(self.points, inner, self.activation, penalty)
        self.budget.charge(projection.flops)
        return projection

    def design(self, count: int, polish: bool) -> _Row:
        if (count, polish) not in self._rows:
            layouts = self._layouts(count)
            best = min((self._project(inner, self.penalty) for inner in layouts), key=lambda fit: fit.cost)
            if polish and count <= _MAX_POLISHED:
                # Judged with a firmer penalty too: a start with huge weights is accurate but hard to move.
                firm = max(self.penalty, 0.03 * best.rms)
                start = min((self._project(inner, firm) for inner in layouts), key=lambda fit: fit.cost)
                best = min(best, self._polished(best), self._polished(start), key=lambda fit: fit.cost)
            self._rows[count, polish] = _Row(best.layer, np.abs(best.misfit).max(axis=0))
        return self._rows[count, polish]

    def _polished(self, start: Projection) -> Projection:
        descent = Descent(start, self.budget, self.penalty)
        for _ in range(8):
            if not descent.advance(5):
                break
        return self._project(descent.now.inner, self.penalty)

    def widened(self, row: _Row, count: int) -> _Row:
        """The row with more units than it needs. They share the load, so the weights shrink."""
        extra = count - len(row.layer.inner)
        if extra > 2 * _MAX_POLISHED:
            source = np.arange(count) % len(row.layer.inner)
            outer = row.layer.outer[source] / np.bincount(source)[source, None]
            return _Row(Layer(row.layer.inner[source], outer), row.errors)
        added = np.column_stack([np.full(extra, 0.6), np.linspace(-2.5, 2.5, extra)]) / self.activation.gain
        fit = self._project(np.vstack([row.layer.inner, added]), self.penalty)
        return _Row(fit.layer, np.abs(fit.misfit).max(axis=0))


class Construction:
    """The directions of one problem, ready to be given units."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        scaling, region = problem.scaling, problem.scaling.region
        decomposition = decompose(problem.part, region.low, region.high)
        targets = []
        for index, terms in enumerate(decomposition.outputs):
            state = Terms({(): region.middle[index] - scaling.origin[index], (index,): region.half[index]})
            targets.append(apply("add", terms, state.scaled(scaling.leak)).scaled(1 / scaling.size[index]))
        loads = find_directions(targets, len(region.low))
        self.loads = loads or {}
        self.complete = decomposition.complete and bool(loads)
        self.polynomial = decomposition.polynomial
        self._designers: dict[object, _RowDesigner] = {}

    def _designer(self, load: Load, penalty: float) -> tuple[_RowDesigner, list[int], np.ndarray]:
        """The designer, the outputs served, and the (targets, outputs) mix. Equal targets share a designer."""
        outputs = sorted({*load.curves, *(output for row in load.powers.values() for output in row)})
        powers = sorted(load.powers)
        mix = np.array([[load.powers[power].get(output, 0.0) for output in outputs] for power in powers])
        if load.curves:
            curves = np.column_stack([load.curves.get(output, 0 * GRID) for output in outputs])
            curves = curves + (GRID[:, None] ** powers @ mix if powers else 0)
            shapes, sizes, mixes = np.linalg.svd(curves, full_matrices=False)
            keep = sizes > 1e-15 * sizes[0]
            mix = mixes[keep] * sizes[0] / np.sqrt(len(GRID))
            points = Points(GRID[:, None], shapes[:, keep] * sizes[keep] / sizes[0] * np.sqrt(len(GRID)))
            key: object = (points.y.round(13).tobytes(), penalty)
        else:
            points, key = Points(_POWER_GRID[:, None], _POWER_GRID[:, None] ** powers), (tuple(powers), penalty)
        if key not in self._designers:
            self._designers[key] = _RowDesigner(points, not load.curves, self.problem.activation, penalty, self.budget)
        return self._designers[key], outputs, mix

    def build(self, width: int, penalty: float, polish: bool, tolerance: float | None = None) -> Layer | None:
        """Give each next unit to the row with the largest error: `width` in all, or fewer once within the tolerance."""
        plans = [self._designer(load, penalty) for load in self.loads.values()]
        if not 0 < len(plans) <= width:
            return None
        counts = [1] * len(plans)
        rows = [designer.design(1, polish) for designer, _, _ in plans]
        totals = np.zeros(self.problem.part.size)
        queue = []
        for index, (row, (_, outputs, mix)) in enumerate(zip(rows, plans)):
            totals[outputs] += row.errors @ np.abs(mix)
            queue.append((-(row.errors @ np.abs(mix)).max(), index))
        heapq.heapify(queue)
        spare = width - len(plans)
        while queue and spare and not (tolerance and totals.max() <= tolerance):
            index = heapq.heappop(queue)[1]
            designer, outputs, mix = plans[index]
            added = min(spare, 1 + counts[index] // 16)
            row = designer.design(counts[index] + added, polish and self.budget.share_used < 0.4)
            before, after = rows[index].errors @ np.abs(mix), row.errors @ np.abs(mix)
            if after.max() > before.max():
                row = designer.widened(rows[index], counts[index] + added)
                after = row.errors @ np.abs(mix)
            counts[index], rows[index], spare = counts[index] + added, row, spare - added
            totals[outputs] += after - before
            if row.errors.max() > _FLOOR and counts[index] < (24 if designer.smooth else 400):
                heapq.heappush(queue, (-after.max(), index))
        if tolerance is None and spare:
            shares = [len(share) for share in np.array_split(np.arange(spare), len(plans))]
            rows = [plan[0].widened(row, count + share) for plan, row, count, share in zip(plans, rows, counts, shares)]
        return self._assembled(rows, plans)

    def _assembled(self, rows: list[_Row], plans: list[tuple[_RowDesigner, list[int], np.ndarray]]) -> Layer:
        width = sum(len(row.layer.inner) for row in rows)
        inner = np.zeros((width, len(self.problem.part.columns) + 1))
        outer = np.zeros((width, self.problem.part.size))
        start = 0
        for direction, row, (_, outputs, mix) in zip(self.loads, rows, plans):
            units = slice(start, start + len(row.layer.inner))
            inner[units, list(direction.support)] = row.layer.inner[:, :1] * direction.values
            inner[units, -1] = row.layer.inner[:, 1]
            outer[units, outputs] = row.layer.outer @ mix
            start = units.stop
        return Layer(inner, outer)
