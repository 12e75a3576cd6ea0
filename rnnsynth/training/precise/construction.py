"""A network built from one-dimensional fits: a row of hidden units along each direction that the field needs."""

import heapq

import numpy as np

from rnnsynth.meter import Meter
from rnnsynth.training.precise.directions import find_directions
from rnnsynth.training.precise.rows import Row, RowDesigner
from rnnsynth.training.problem import FitProblem, Layer, Points
from rnnsynth.training.ridges import decompose
from rnnsynth.training.terms import GRID, Direction, Terms, apply

_POWER_GRID = np.cos(np.pi * (np.arange(96) + 0.5) / 96)  # ten Chebyshev points for each power
_MAX_SMOOTH_ROW, _MAX_ROW = 24, 400  # units: a polynomial is exact long before the first, a kink before the second
_TOUCHING = 1e-3  # of the region's half width. An orbit that comes this near to a jump needs it resolved too
_FLOOR = 3e-15  # a row this accurate gains nothing from more units


class Construction:
    """The directions of one problem, ready to be given units."""

    def __init__(self, problem: FitProblem, budget: Meter, sharp_jumps: bool = False) -> None:
        self.problem, self.budget = problem, budget
        scaling, region = problem.scaling, problem.scaling.region
        decomposition = decompose(problem.part, region.low, region.high, sharp_jumps)
        targets = []
        for index, terms in enumerate(decomposition.outputs):
            line = {(): region.middle[index] - scaling.origin[index], (index,): region.half[index]}
            state = Terms(line, grids=decomposition.grids)
            targets.append(apply("add", terms, state.scaled(scaling.leak)).scaled(1 / scaling.size[index]))
        loads = find_directions(targets, len(region.low))
        self.loads = loads or {}
        self.complete = decomposition.complete and bool(loads)
        self.polynomial, self._grids = decomposition.polynomial, decomposition.grids
        self._unresolved_jumps = decomposition.unresolved_jumps
        self._designers: dict[object, RowDesigner] = {}

    def meets_a_jump(self, orbit: np.ndarray) -> bool:
        """Return whether the orbit (K, all variables) reaches a jump of the field that the rows do not resolve."""
        points = self.problem.scaling.region.to_unit(orbit[:, list(self.problem.part.columns)])
        for direction, places in self._unresolved_jumps.items():
            levels = points[:, list(direction.support)] @ direction.values
            if ((levels.min() - _TOUCHING < places) & (places < levels.max() + _TOUCHING)).any():
                return True
        return False

    def sharp_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Up to that many points of the region at and around the field's kinks and steep slopes, which samples miss."""
        region, found = self.problem.scaling.region, [self.problem.training.x[:0]]
        for direction, grid in self._grids.items():
            added = np.flatnonzero(~np.isin(grid, GRID))
            places = rng.choice(added, min(4 * len(added), max(count // len(self._grids), 1)))
            levels = np.interp(places + rng.uniform(-0.5, 0.5, len(places)), np.arange(len(grid)), grid)
            points, support = rng.choice(self.problem.training.x, len(levels)), list(direction.support)
            # Towards the corner where v·x is ±1, which reaches any level without leaving the box.
            now = points[:, support] @ direction.values
            side = np.where(levels > now, 1.0, -1.0)
            corners = np.outer(side, np.sign(direction.values))
            points[:, support] += ((levels - now) / (side - now))[:, None] * (corners - points[:, support])
            found.append(points)
        points = region.from_unit(np.concatenate(found))
        return points[region.contains(points)] if len(points) else points

    def _designer(self, direction: Direction, penalty: float) -> tuple[RowDesigner, list[int], np.ndarray]:
        """The designer, the outputs served, and the (targets, outputs) mix. Equal targets share a designer."""
        load, grid = self.loads[direction], self._grids.get(direction, GRID)
        outputs = sorted({*load.curves, *(output for row in load.powers.values() for output in row)})
        powers = sorted(load.powers)
        mix = np.array([[load.powers[power].get(output, 0.0) for output in outputs] for power in powers])
        smooth = not (load.curves or self.problem.activation.smooth_version)  # kinked units fit no power exactly
        if not smooth:
            curves = np.column_stack([load.curves.get(output, 0 * grid) for output in outputs])
            curves = curves + (grid[:, None] ** powers @ mix if powers else 0)
            shapes, sizes, mixes = np.linalg.svd(curves, full_matrices=False)
            keep = sizes > 1e-15 * sizes[0]
            mix = mixes[keep] * sizes[0] / np.sqrt(len(grid))
            points = Points(grid[:, None], shapes[:, keep] * sizes[keep] / sizes[0] * np.sqrt(len(grid)))
            key: object = (grid.tobytes(), points.y.round(13).tobytes(), penalty)
        else:
            points, key = Points(_POWER_GRID[:, None], _POWER_GRID[:, None] ** powers), (tuple(powers), penalty)
        if key not in self._designers:
            self._designers[key] = RowDesigner(points, smooth, self.problem.activation, penalty, self.budget)
        return self._designers[key], outputs, mix

    @property
    def is_exhausted(self) -> bool:
        """Whether its meter has counted all the work of the training. A construction that is begun is finished."""
        return self.budget.used >= self.budget.clock.work

    def build(self, width: int, penalty: float, polish: bool, tolerance: float | None = None) -> Layer | None:
        """Give each next unit to the row with the largest error: `width` in all, or fewer once within the tolerance."""
        plans = [self._designer(direction, penalty) for direction in self.loads]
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
            row = designer.design(counts[index] + added, polish)
            before, after = rows[index].errors @ np.abs(mix), row.errors @ np.abs(mix)
            if after.max() > before.max():
                row = designer.widened(rows[index], counts[index] + added)
                after = row.errors @ np.abs(mix)
            counts[index], rows[index], spare = counts[index] + added, row, spare - added
            totals[outputs] += after - before
            if row.errors.max() > _FLOOR and counts[index] < (_MAX_SMOOTH_ROW if designer.smooth else _MAX_ROW):
                heapq.heappush(queue, (-after.max(), index))
        if tolerance is None and spare:
            shares = [len(share) for share in np.array_split(np.arange(spare), len(plans))]
            rows = [plan[0].widened(row, count + share) for plan, row, count, share in zip(plans, rows, counts, shares)]
        return self._assembled(rows, plans)

    def _assembled(self, rows: list[Row], plans: list[tuple[RowDesigner, list[int], np.ndarray]]) -> Layer:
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
