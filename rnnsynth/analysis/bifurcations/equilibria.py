"""The search for all branches of fixed points f(z, p) = 0, with their folds, Hopf points and branch points.

1. At a few values of p, Newton's method and the spec's orbits give fixed points. Those are the seeds.
2. A seed that lies on no known branch is continued both ways. A fold is where the tangent has no part along p, and a
   Hopf point is where a pair of eigenvalues has no real part.
3. The new branch is searched for branch points, and the branches that leave those give further seeds.

All points are y = (z, p), with r states z. Both are scaled to run from -1 to 1: z over the region, and p over its
range. Every distance and tolerance here is in those units, as is the arclength h of a step.

A branch is missed if it has no seed, and is joined to no branch that has one. The search also ends at 60 branches, and
then says so. A step that ends outside the region is dropped whole, so a special point within one step of the region's
edge can be missed too.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from rnnsynth.analysis.bifurcations.branch_points import (
    BranchCrossing,
    crossing_near,
    points_leaving,
    suspected_crossings,
)
from rnnsynth.analysis.bifurcations.branches import Branch, PointKind, SpecialPoint, is_near
from rnnsynth.analysis.bifurcations.continuation import (
    LEFT_THE_REGION,
    Continuation,
    ContinuationStep,
    CurvePoint,
    HalfBranch,
    corrected,
    joined,
)
from rnnsynth.analysis.bifurcations.family import Family
from rnnsynth.analysis.bifurcations.fixed_point_curve import LONGEST_STEP, FixedPointCurve, hopf_frequency
from rnnsynth.analysis.invariants.autonomous import Autonomous
from rnnsynth.analysis.invariants.fixed_points import fixed_points
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.systems.regions import Region

# The values of p at which seeds are looked for. None is round, since special points often lie at round ones.
SEED_VALUES = (-0.97, -0.64, -0.31, 0.02, 0.35, 0.68, 0.97)
_NEWTON_STARTS = 96  # at each of them. Few are enough, since a branch needs only one seed
_SEED_ORBITS = 8  # the most of the spec's orbits whose ends are tried too
_SEARCHED_BOX = 1.02  # the largest |z| of Newton's starts, a little beyond the region
_RATE_NOISE = 1e-11  # of the largest rates: the rounding that the search for seeds allows for

_MOST_BRANCHES = 60  # a periodic field may have any number
_FIRST_STEP = LONGEST_STEP / 4
_NEUTRAL = 1e-9  # of the largest rate: an eigenvalue that stays so near 0 changes its sign by rounding alone

# Distances in y.
_SAME_BRANCH = 1e-3  # it is above the sag of a step's chord, by which a branch's own points miss its path
_SAME_POINT = 1e-4  # between two folds, or two Hopf points
_SHORTEST_SHARED_STEP = 4 * _SAME_BRANCH  # a shorter step may lie near a known branch and yet only cross it

_FEWEST_LOOP_POINTS = 10  # until it has more, a branch is near its seed because it has just left it
_LOOP_GAP = 10  # a step closes a loop if it passes the seed within its length over this
_FOLD_REACH = 4  # times gap^(1/3): the distance from a branch point within which a fold is part of it


def _guesses(family: Family, p: float) -> list[np.ndarray]:
    """Return states z that may be fixed points at p: what Newton's method finds, and where the spec's orbits end."""
    corner = np.full(family.size, _SEARCHED_BOX)
    names = tuple(str(index) for index in range(family.size))
    field_at_p = Autonomous(
        field=partial(family.rates, p=p),
        jacobian=partial(family.jacobian, p=p),
        region=Region(-corner, corner),
        coordinates=Coordinates(names, ()),
        noise=_RATE_NOISE * family.largest_rates,
    )
    ends = family.spec_orbits(_SEED_ORBITS, np.array([0, family.duration]), p)[:, -1]
    finite_ends = ends[np.isfinite(ends).all(axis=1)]
    roots = [point.state for point in fixed_points(field_at_p, _NEWTON_STARTS)]
    return [*roots, *finite_ends]


def _seeds(curve: FixedPointCurve) -> list[CurvePoint]:
    # A step of length 0 in this direction corrects z, and keeps p as it is.
    along_p = np.append(np.zeros(curve.family.size), 1)
    seeds = []
    for p in SEED_VALUES:
        for z in _guesses(curve.family, p):
            seed = corrected(curve, np.append(z, p), along_p, 0.0)
            if seed is not None:
                seeds.append(seed)
    return seeds


def _add_if_new(known: list[CurvePoint], point: CurvePoint) -> None:
    if all(np.linalg.norm(point.y - other.y) > _SAME_POINT for other in known):
        known.append(point)


@dataclass
class FixedPointSearch:
    """The branches of fixed points and the special points that have been found so far."""

    curve: FixedPointCurve
    branches: list[Branch] = field(default_factory=list)
    paths: list[np.ndarray] = field(default_factory=list)  # the y (N, r + 1) along each branch
    hopfs: list[CurvePoint] = field(default_factory=list)
    folds: list[CurvePoint] = field(default_factory=list)
    crossings: list[BranchCrossing] = field(default_factory=list)
    cut_short: bool = False  # whether a further branch was found, and not followed

    def follow_all(self, seeds: list[CurvePoint]) -> None:
        """Follow the branch of each seed, and every branch that is joined to one of those."""
        waiting = list(seeds)
        while waiting:
            seed = waiting.pop(0)
            is_inside = abs(seed.p) < 1 and self.curve.is_in_region(seed.y)
            if not is_inside or self._is_on_known_branch(seed):
                continue
            if len(self.branches) >= _MOST_BRANCHES:
                self.cut_short = True
                return

            earlier_crossings = len(self.crossings)
            self._add_branch(seed)
            new_seeds = []
            for crossing in self.crossings[earlier_crossings:]:
                new_seeds += points_leaving(self.curve, crossing)
            waiting = new_seeds + waiting

    def _is_on_known_branch(self, point: CurvePoint) -> bool:
        return any(is_near(point.y, path, _SAME_BRANCH) for path in self.paths)

    def _add_branch(self, seed: CurvePoint) -> None:
        forward = self._follow_one_way(seed)
        if forward.is_loop:
            backward = HalfBranch([seed])
        else:
            backward = self._follow_one_way(seed.turned_around())
        points = joined(backward, forward)
        if len(points) < 2:
            return

        family = self.curve.family
        path = np.array([point.y for point in points])
        states = family.user_states(path[:, :-1])
        branch = Branch.of(
            parameter=family.along.name,
            values=family.along.value(path[:, -1]),
            low=states,
            high=states,
            growth=np.array([point.growth[0] for point in points]),  # the largest real part of an eigenvalue
            periods=None,
            why_lost_at_first=backward.why_lost,
            why_lost_at_last=forward.why_lost,
        )
        self.branches.append(branch)
        self.paths.append(path)
        self._add_crossings(points)

    def _follow_one_way(self, seed: CurvePoint) -> HalfBranch:
        """Continue from the seed along its tangent, and record the folds and Hopf points on the way."""
        points = [seed]
        continuation = Continuation(seed, _FIRST_STEP)
        for step in continuation.steps():
            if not self.curve.is_in_region(step.after.y):
                return HalfBranch(points, why_lost=LEFT_THE_REGION)
            points += self._record_special_points(step)
            points.append(step.after)

            if self._runs_along_known_branch(step):
                return HalfBranch(points)
            chord = np.array([step.before.y, step.after.y])
            if len(points) > _FEWEST_LOOP_POINTS and is_near(seed.y, chord, step.h / _LOOP_GAP):
                return HalfBranch(points, is_loop=True)
        return HalfBranch(points, why_lost=continuation.why_lost)

    def _runs_along_known_branch(self, step: ContinuationStep) -> bool:
        ends_are_known = self._is_on_known_branch(step.before) and self._is_on_known_branch(step.after)
        return ends_are_known and step.h > _SHORTEST_SHARED_STEP

    def _record_special_points(self, step: ContinuationStep) -> list[CurvePoint]:
        """Record the step's Hopf points and its fold, and return them in their order along it."""
        neutral = _NEUTRAL * self.curve.family.largest_rates.max()
        # A real eigenvalue that changes its sign is left to the tests for a fold and for a branch point.
        hopfs = [change for change in step.stability_changes(neutral) if change.value.imag]
        hopfs.sort(key=lambda hopf: hopf.h)
        for hopf in hopfs:
            _add_if_new(self.hopfs, hopf.point)
        located = [(hopf.h, hopf.point) for hopf in hopfs]

        if step.passes_a_fold:
            fold = step.fold()
            _add_if_new(self.folds, fold.point)
            located.append((fold.h, fold.point))
        return [point for _, point in sorted(located, key=lambda pair: pair[0])]

    def _add_crossings(self, points: list[CurvePoint]) -> None:
        """Record the branch points along a branch's points."""
        for suspect in suspected_crossings(self.curve, points):
            crossing = crossing_near(self.curve, suspect.y)
            if crossing is None:
                continue
            if all(np.linalg.norm(crossing.y - other.y) > _SAME_BRANCH for other in self.crossings):
                self.crossings.append(crossing)

    def _is_apart_from_crossings(self, fold: CurvePoint) -> bool:
        """Return whether a fold is one in its own right.

        An error in f, whose size is the crossing's `gap`, parts two branches that should cross. They then fold within
        about gap^(1/3) of the crossing, give or take the sag of a chord. Those folds are the branch point, and are not
        listed beside it.
        """
        distances = [np.linalg.norm(fold.y - crossing.y) for crossing in self.crossings]
        reaches = [_SAME_BRANCH + _FOLD_REACH * np.cbrt(crossing.gap) for crossing in self.crossings]
        return all(distance > reach for distance, reach in zip(distances, reaches))

    def _in_user_units(self, kind: PointKind, y: np.ndarray, period: float | None = None) -> SpecialPoint:
        family = self.curve.family
        value = float(family.along.value(y[-1]))
        return SpecialPoint(kind=kind, value=value, state=family.user_states(y[:-1]), period=period)

    def special_points(self) -> list[SpecialPoint]:
        """Return the folds, the Hopf points and the branch points."""
        points = []
        for fold in self.folds:
            if self._is_apart_from_crossings(fold):
                points.append(self._in_user_units("fold", fold.y))
        for hopf in self.hopfs:
            points.append(self._in_user_units("hopf", hopf.y, period=2 * np.pi / hopf_frequency(hopf)))
        for crossing in self.crossings:
            points.append(self._in_user_units("branch_point", crossing.y))
        return points


def search_fixed_points(family: Family) -> FixedPointSearch:
    """Return the finished search."""
    curve = FixedPointCurve(family)
    search = FixedPointSearch(curve)
    search.follow_all(_seeds(curve))
    return search
