"""A layer built from one-dimensional fits: a row of hidden units along each direction that the field needs.

The targets are first written as sums  y_i = Σ_k g_ik(v_k · x)  over directions v_k. A row of units σ(g t + b) that fits
the functions g_ik(t) of one direction becomes part of the layer by t = v_k · x. The error of an output is at most the
sum of its rows' errors, so each next unit goes to the row that errs most.
"""

import heapq
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from rnnsynth.meter import Meter
from rnnsynth.training.precise.directions import Load, find_directions
from rnnsynth.training.precise.products import in_pairs, weighted_antiderivative
from rnnsynth.training.precise.rows import RowDesigner, UnitRow, chebyshev_points
from rnnsynth.training.problem import FitProblem, Layer, Points, Scaling
from rnnsynth.training.ridges import Decomposition, decompose
from rnnsynth.training.terms import GRID, Direction, Terms, apply

_POWER_GRID = chebyshev_points(96)  # ten for each power
_NEGLIGIBLE_SHAPE = 1e-15  # of the largest singular value of a direction's functions
_EQUAL_DECIMALS = 13  # functions that agree to so many decimals share their rows

_MAX_SMOOTH_ROW = 24  # units. A polynomial is exact long before
_MAX_ROW = 400  # the same for a kink
_FLOOR = 3e-15  # a row this accurate gains nothing from more units
_UNITS_PER_ADDED = 16  # a row grows by one unit at a time, and by another for every so many that it has

_TOUCHING = 1e-3  # of the region's half width. An orbit that comes this near to a jump needs it resolved too
_POINTS_PER_PLACE = 4  # the most sharp points, on average, for each point that was added to a grid


@dataclass(frozen=True)
class _RowPlan:
    """How one direction's row serves the outputs: it fits the designer's targets, which `mix` then combines."""

    direction: Direction
    designer: RowDesigner
    outputs: list[int]
    mix: np.ndarray  # (targets, outputs), and as many columns again for each of the inputs
    inputs: list[int]  # by which a function of the direction is multiplied, as `products.py` describes

    @property
    def copies(self) -> int:
        """How many units of the layer each unit of the row becomes."""
        return max(2 * len(self.inputs), 1)

    def output_errors(self, row: UnitRow) -> np.ndarray:
        """Return a bound on the error that the row adds to each of those outputs."""
        column_errors = row.errors @ np.abs(self.mix)
        return column_errors.reshape(-1, len(self.outputs)).sum(axis=0)

    def longer(self, row: UnitRow, count: int, polish: bool) -> UnitRow:
        """Return a row of `count` units to replace this one. If a new design is worse, this one is widened."""
        designed = self.designer.design(count, polish)
        if self.output_errors(designed).max() > self.output_errors(row).max():
            return self.designer.widened(row, count)
        return designed

    def can_improve(self, row: UnitRow) -> bool:
        longest = _MAX_SMOOTH_ROW if self.designer.smooth else _MAX_ROW
        return row.errors.max() > _FLOOR and row.width < longest


def _symbolic_targets(decomposition: Decomposition, scaling: Scaling) -> list[Terms]:
    """Return the targets (F_i + leak · (q_i - origin_i)) / size_i as symbolic values."""
    region = scaling.region
    targets = []
    for i, rate in enumerate(decomposition.outputs):
        from_origin = {(): region.middle[i] - scaling.origin[i], (i,): region.half[i]}
        leak = Terms(polynomial=from_origin, grids=decomposition.grids).scaled(scaling.leak)
        targets.append(apply("add", rate, leak).scaled(1 / scaling.size[i]))
    return targets


def _power_coefficients(load: Load, outputs: list[int]) -> np.ndarray:
    """Return the load's coefficients (powers, outputs), by rising power."""
    rows = [load.powers[power] for power in sorted(load.powers)]
    return np.array([[row.get(output, 0.0) for output in outputs] for row in rows])


def _tabulated(load: Load, outputs: list[int], grid: np.ndarray) -> np.ndarray:
    """Return all that the load gives each output, on the grid: (K, outputs), and then the same for each input."""
    curves = np.column_stack([load.curves.get(output, 0 * grid) for output in outputs])
    polynomials: np.ndarray | float = 0.0
    if load.powers:
        polynomials = (grid[:, None] ** sorted(load.powers)) @ _power_coefficients(load, outputs)
    tables = [curves + polynomials]
    for by_output in load.products.values():
        factors = np.column_stack([by_output.get(output, 0 * grid) for output in outputs])
        tables.append(weighted_antiderivative(grid, factors))
    return np.hstack(tables)


def _independent_shapes(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the fewest shapes (K, r) and their mix (r, outputs) whose product is the table (K, outputs).

    They come from its singular value decomposition. The first shape has the RMS 1, and the others are in proportion.
    """
    left, singular_values, right = np.linalg.svd(table, full_matrices=False)
    largest = singular_values[0]
    is_needed = singular_values > _NEGLIGIBLE_SHAPE * largest
    root = np.sqrt(len(table))
    shapes = left[:, is_needed] * singular_values[is_needed] / largest * root
    mix = right[is_needed] * largest / root
    return shapes, mix


def _moved_to_levels(points: np.ndarray, direction: Direction, levels: np.ndarray) -> np.ndarray:
    """Return the points of the unit box, each moved until v·x has its level.

    It moves towards the corner where v·x is ±1, which reaches any level without leaving the box.
    """
    support = list(direction.support)
    present_levels = points[:, support] @ direction.values
    corner_levels = np.where(levels > present_levels, 1.0, -1.0)
    corners = np.outer(corner_levels, np.sign(direction.values))
    shares = (levels - present_levels) / (corner_levels - present_levels)
    moved = points.copy()
    moved[:, support] += shares[:, None] * (corners - points[:, support])
    return moved


class Construction:
    """The directions of one problem, ready to be given units.

    It is `complete` if their loads make up the whole field. If not, what it builds is only a start for a descent.
    """

    def __init__(self, problem: FitProblem, budget: Meter, sharp_jumps: bool = False, products: bool = False) -> None:
        self.problem = problem
        self.budget = budget
        region = problem.scaling.region
        decomposition = decompose(problem.part, region.low, region.high, sharp_jumps, products)
        targets = _symbolic_targets(decomposition, problem.scaling)

        self.loads = find_directions(targets, len(region.low)) or {}
        self.complete = decomposition.complete and bool(self.loads)
        self.has_products = any(load.products for load in self.loads.values())
        self.polynomial = decomposition.polynomial
        self._grids = decomposition.grids
        self._unresolved_jumps = decomposition.unresolved_jumps
        self._designers: dict[Hashable, RowDesigner] = {}

    @property
    def is_exhausted(self) -> bool:
        """Whether its meter has counted all the work of the training. A construction that is begun is finished."""
        return self.budget.used >= self.budget.clock.work

    def meets_a_jump(self, orbit: np.ndarray) -> bool:
        """Return whether the orbit (K, all variables) reaches a jump of the field that the rows do not resolve."""
        points = self.problem.scaling.region.to_unit(orbit[:, list(self.problem.part.columns)])
        for direction, places in self._unresolved_jumps.items():
            levels = points[:, list(direction.support)] @ direction.values
            is_reached = (levels.min() - _TOUCHING < places) & (places < levels.max() + _TOUCHING)
            if is_reached.any():
                return True
        return False

    def sharp_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return up to `count` points of the region at and around the field's kinks and steep slopes.

        Samples miss those places. They are where a direction's grid was refined. The points are in the user's units.
        """
        samples = self.problem.training.x
        groups = [samples[:0]]
        for direction, grid in self._grids.items():
            added = np.flatnonzero(~np.isin(grid, GRID))
            share = max(count // len(self._grids), 1)
            indices = rng.choice(added, min(_POINTS_PER_PLACE * len(added), share))
            jittered = indices + rng.uniform(-0.5, 0.5, len(indices))
            levels = np.interp(jittered, np.arange(len(grid)), grid)
            groups.append(_moved_to_levels(rng.choice(samples, len(levels)), direction, levels))

        region = self.problem.scaling.region
        points = region.from_unit(np.concatenate(groups))
        if not len(points):
            return points
        return points[region.contains(points)]

    def _plan(self, direction: Direction, penalty: float) -> _RowPlan:
        """Return the plan of one direction's row. Directions with equal targets share a designer, and so its rows."""
        load = self.loads[direction]
        outputs = load.outputs
        has_kinked_units = bool(self.problem.activation.smooth_version)  # those fit no power exactly
        smooth = not (load.curves or load.products or has_kinked_units)

        key: Hashable
        if smooth:
            powers = sorted(load.powers)
            points = Points(_POWER_GRID[:, None], _POWER_GRID[:, None] ** powers)
            mix = _power_coefficients(load, outputs)
            key = (tuple(powers), penalty)
        else:
            grid = self._grids.get(direction, GRID)
            shapes, mix = _independent_shapes(_tabulated(load, outputs, grid))
            points = Points(grid[:, None], shapes)
            key = (grid.tobytes(), shapes.round(_EQUAL_DECIMALS).tobytes(), penalty)

        if key not in self._designers:
            self._designers[key] = RowDesigner(points, smooth, self.problem.activation, penalty, self.budget)
        return _RowPlan(
            direction=direction, designer=self._designers[key], outputs=outputs, mix=mix, inputs=list(load.products)
        )

    def _greedy_rows(self, plans: list[_RowPlan], width: int, polish: bool, tolerance: float | None) -> list[UnitRow]:
        """Return a row for each plan. Each starts with one unit, and the next ones go to the row that errs most."""
        rows = [plan.designer.design(1, polish) for plan in plans]
        error_bounds = np.zeros(self.problem.part.size)  # of the outputs
        worst_first = []
        for index, (plan, row) in enumerate(zip(plans, rows)):
            errors = plan.output_errors(row)
            error_bounds[plan.outputs] += errors
            worst_first.append((-errors.max(), index))
        heapq.heapify(worst_first)

        spare = width - sum(plan.copies for plan in plans)
        while worst_first and spare:
            if tolerance and error_bounds.max() <= tolerance:
                break
            _, index = heapq.heappop(worst_first)
            plan = plans[index]
            shorter = rows[index]
            added = min(spare // plan.copies, 1 + shorter.width // _UNITS_PER_ADDED)
            if not added:
                continue
            rows[index] = plan.longer(shorter, shorter.width + added, polish)
            spare -= added * plan.copies

            errors = plan.output_errors(rows[index])
            error_bounds[plan.outputs] += errors - plan.output_errors(shorter)
            if plan.can_improve(rows[index]):
                heapq.heappush(worst_first, (-errors.max(), index))
        return rows

    def build(self, width: int, penalty: float, polish: bool, tolerance: float | None = None) -> Layer | None:
        """Return a layer of `width` units, or with a `tolerance` of as few as meet it.

        The result is None if there are no directions, or more of them than units.
        """
        plans = [self._plan(direction, penalty) for direction in self.loads]
        if not 0 < sum(plan.copies for plan in plans) <= width:
            return None
        rows = self._greedy_rows(plans, width, polish, tolerance)

        if tolerance is not None:
            return self._assembled(plans, rows)

        # Units that no row needs are shared out evenly.
        spare = width - sum(plan.copies * row.width for plan, row in zip(plans, rows))
        if spare:
            shares = map(len, np.array_split(np.arange(spare), len(plans)))
            rows = [
                plan.designer.widened(row, row.width + share // plan.copies)
                for plan, row, share in zip(plans, rows, shares)
            ]
        return self._assembled(plans, rows).with_copies(width)

    def _placed(self, plan: _RowPlan, row: UnitRow) -> Layer:
        """Return the row's units. In the layer, σ(g t + b) of direction v gets the weights g v and the bias b."""
        gains, biases = row.layer.inner.T
        inner = np.zeros((row.width, len(self.problem.part.columns) + 1))
        inner[:, list(plan.direction.support)] = gains[:, None] * plan.direction.values
        inner[:, -1] = biases

        units = Layer(inner, row.layer.outer @ plan.mix)
        if plan.inputs:
            of_t = Layer(row.layer.inner, units.outer)
            units = in_pairs(of_t, inner, plan.inputs, self.problem.activation, plan.output_errors(row).max())

        outer = np.zeros((units.width, self.problem.part.size))
        outer[:, plan.outputs] = units.outer
        return Layer(units.inner, outer)

    def _assembled(self, plans: list[_RowPlan], rows: list[UnitRow]) -> Layer:
        """Return the rows as one layer."""
        parts = [self._placed(plan, row) for plan, row in zip(plans, rows)]
        return Layer(np.vstack([part.inner for part in parts]), np.vstack([part.outer for part in parts]))
