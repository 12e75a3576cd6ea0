"""The search for all branches of fixed points f(z, p) = 0, with their folds, Hopf points and branch points.

1. At a few values of p, Newton's method and the spec's orbits give fixed points. Newton's method with p as one more
   unknown gives others, also on a small closed branch between those values. All these are the seeds.
2. A seed that lies on no known branch is continued both ways. A fold is where the tangent has no part along p, and a
   Hopf point is where a pair of eigenvalues has no real part.
3. The new branch is searched for branch points, and the branches that leave those give further seeds. A real
   eigenvalue that changes its sign at no fold marks a branch point, even where no other branch is found.

All points are y = (z, p), with r states z. Both are scaled to run from -1 to 1: z over the region, and p over its
range. Every distance and tolerance here is in those units, as is the arclength h of a step.

A branch is missed if it has no seed, and is joined to no branch that has one. The search also ends at 60 branches, and
then says so.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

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
from rnnsynth.analysis.bifurcations.fixed_point_curve import (
    LONGEST_STEP,
    FixedPointCurve,
    changes_stability,
    hopf_frequency,
)
from rnnsynth.analysis.bifurcations.multiple_crossings import multiple_crossing_near, points_leaving_multiple
from rnnsynth.analysis.invariants.autonomous import Autonomous, LatentStates
from rnnsynth.analysis.invariants.fixed_points import fixed_points, zeros_of
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.meter import current
from rnnsynth.systems.regions import Region

# The values of p at which seeds are looked for. None is round, since special points often lie at round ones.
_SEED_VALUES = (-0.97, -0.64, -0.31, 0.02, 0.35, 0.68, 0.97)
_OFF_THE_USUAL = 0.0013  # the last seed is this far from the spec's own value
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
_MULTIPLE_REACH = 5  # times √p: how far in z the branches of a multiple crossing get, which is ample in a tight region


def seed_values(family: Family) -> list[float]:
    """Return the values of p at which branches are looked for."""
    usual = family.along.usual_p
    return [*_SEED_VALUES, usual - np.copysign(_OFF_THE_USUAL, usual)]


def _searched_box(count: int) -> tuple[Region, Coordinates]:
    corner = np.full(count, _SEARCHED_BOX)
    return Region(-corner, corner), Coordinates(tuple(str(index) for index in range(count)), ())


def _guesses(family: Family, p: float) -> list[np.ndarray]:
    """Return states z that may be fixed points at p: what Newton's method finds, and where the spec's orbits end."""
    region, coordinates = _searched_box(family.size - family.latent_count)
    field_at_p = Autonomous(
        field=partial(family.rates, p=p),
        jacobian=partial(family.jacobian, p=p),
        region=region,
        coordinates=coordinates,
        noise=_RATE_NOISE * family.largest_rates,
        latent=LatentStates(scale=np.ones(family.latent_count), completed=partial(family.near_rest, p=p)),
    )
    ends = family.spec_orbits(_SEED_ORBITS, np.array([0, family.duration]), p)[:, -1]
    finite_ends = ends[np.isfinite(ends).all(axis=1)]
    roots = [point.state for point in fixed_points(field_at_p, _NEWTON_STARTS)]
    return [*roots, *finite_ends]


def _guesses_at_any_value(family: Family) -> np.ndarray:
    """Return points y (N, r + 1) with f = 0, from Newton's method in z and p together."""

    def field(y: np.ndarray) -> np.ndarray:
        return family.rates(y[:, :-1], y[:, -1])

    def jacobian(y: np.ndarray) -> np.ndarray:
        z, p = y[:, :-1], y[:, -1]
        return np.dstack([family.jacobian(z, p), family.parameter_derivative(z, p)])

    if family.latent_count:  # whose starts would have to be near rest, and whose steps cost far more
        return np.empty((0, family.size + 1))
    region, coordinates = _searched_box(family.size + 1)
    noise = _RATE_NOISE * family.largest_rates
    return zeros_of(Autonomous(field, jacobian, region, coordinates, noise), _NEWTON_STARTS)


def _seeds(curve: FixedPointCurve) -> list[CurvePoint]:
    family = curve.family
    guesses = [np.append(z, p) for p in seed_values(family) for z in _guesses(family, p)]
    guesses += list(_guesses_at_any_value(family))

    # A step of length 0 in this direction corrects z, and keeps p as it is.
    along_p = np.append(np.zeros(family.size), 1)
    seeds = [corrected(curve, guess, along_p, 0.0) for guess in guesses]
    return [seed for seed in seeds if seed is not None]


def _add_if_new(known: list[CurvePoint], point: CurvePoint) -> None:
    if all(np.linalg.norm(point.y - other.y) > _SAME_POINT for other in known):
        known.append(point)


def _is_part_of(y: np.ndarray, crossing: BranchCrossing) -> bool:
    """Return whether a special point is one of those that an error in f makes of that branch point.

    Such an error, whose size is the crossing's `gap`, parts branches that should cross. They then fold within about
    gap^(1/3) of the crossing, give or take the sag of a chord. The many branches of a multiple crossing leave it as
    z ~ √p, and lie so close together at first that the error mixes them up.
    """
    if crossing.lost_ranks == 1:
        return bool(np.linalg.norm(y - crossing.y) <= _SAME_BRANCH + _FOLD_REACH * np.cbrt(crossing.gap))
    reach_in_p = _SAME_BRANCH + np.cbrt(crossing.gap)
    distances = np.abs(y - crossing.y)
    return bool(distances[-1] <= reach_in_p and distances[:-1].max() <= _MULTIPLE_REACH * np.sqrt(reach_in_p))


def _is_apart(y: np.ndarray, crossings: list[BranchCrossing]) -> bool:
    return not any(_is_part_of(y, crossing) for crossing in crossings)


@dataclass
class FixedPointSearch:
    """The branches of fixed points and the special points that have been found so far."""

    curve: FixedPointCurve
    branches: list[Branch] = field(default_factory=list)
    paths: list[np.ndarray] = field(default_factory=list)  # the y (N, r + 1) along each branch
    hopfs: list[CurvePoint] = field(default_factory=list)
    folds: list[CurvePoint] = field(default_factory=list)
    crossings: list[BranchCrossing] = field(default_factory=list)
    real_changes: list[CurvePoint] = field(default_factory=list)  # where a real eigenvalue is 0, but for the folds
    cut_short: bool = False  # whether a further branch was found, and not followed

    def follow_all(self, seeds: list[CurvePoint]) -> None:
        """Follow the branch of each seed, and every branch that is joined to one of those."""
        waiting = list(seeds)
        while waiting and not current().spent:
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
                leaving = points_leaving if crossing.lost_ranks == 1 else points_leaving_multiple
                new_seeds += leaving(self.curve, crossing)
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

        self._add_crossings(points)
        family = self.curve.family
        path = np.array([point.y for point in points])
        states = family.user_states(path[:, :-1])
        branch = Branch.of(
            parameter=family.along.name,
            values=family.along.value(path[:, -1]),
            low=states,
            high=states,
            # The largest real part of an eigenvalue, raised so that a centre is nowhere called stable.
            growth=np.array([point.growth[0] + family.neutral * abs(point.spectrum[0].imag) for point in points]),
            periods=None,
            why_lost_at_first=self._why_lost(backward),
            why_lost_at_last=self._why_lost(forward),
        )
        self.branches.append(branch)
        self.paths.append(path)

    def _why_lost(self, half: HalfBranch) -> str | None:
        """Return why that half has ended early. It is no loss to end in a multiple crossing."""
        if half.why_lost == LEFT_THE_REGION or _is_apart(half.points[-1].y, self._multiple_crossings):
            return half.why_lost
        return None

    def _follow_one_way(self, seed: CurvePoint) -> HalfBranch:
        """Continue from the seed along its tangent, and record the folds and Hopf points on the way."""
        points = [seed]
        continuation = Continuation(seed, _FIRST_STEP)
        for step in continuation.steps():
            points += self._record_special_points(step)
            if not self.curve.is_in_region(step.after.y):
                return HalfBranch(points, why_lost=LEFT_THE_REGION)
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
        """Record the step's special points that lie in the region, and return them in their order along it."""
        family = self.curve.family
        candidates: list[tuple[float, CurvePoint, list[CurvePoint]]] = []
        for change in step.stability_changes(_NEUTRAL * family.largest_rates.max()):
            if change.value.imag:
                if changes_stability(change.point, family.neutral):
                    candidates.append((change.h, change.point, self.hopfs))
            elif not step.passes_a_fold and self._is_clear_change(step):
                candidates.append((change.h, change.point, self.real_changes))
        if step.passes_a_fold:
            fold = step.fold()
            candidates.append((fold.h, fold.point, self.folds))

        located = []
        for _, point, known in sorted(candidates, key=lambda candidate: candidate[0]):
            if self.curve.is_in_region(point.y):
                _add_if_new(known, point)
                if known is not self.real_changes:  # at which the branch has no tangent of its own
                    located.append(point)
        return located

    def _is_clear_change(self, step: ContinuationStep) -> bool:
        """Return whether the first mode that changes in the step grows or decays by more than an error would give."""
        family = self.curve.family
        mode = min(step.before.unstable_modes, step.after.unstable_modes)
        change = abs(step.after.growth[mode] - step.before.growth[mode])
        return bool(change > family.neutral * family.largest_rates.min() * step.h)

    def _add_crossings(self, points: list[CurvePoint]) -> None:
        """Record the branch points along a branch's points."""
        for suspect in suspected_crossings(self.curve, points):
            if not _is_apart(suspect.y, self._multiple_crossings) or current().spent:
                continue
            crossing = multiple_crossing_near(self.curve, suspect) or crossing_near(self.curve, suspect.y)
            if crossing is None or not _is_apart(crossing.y, self._multiple_crossings):
                continue
            is_new = all(np.linalg.norm(crossing.y - other.y) > _SAME_BRANCH for other in self.crossings)
            if is_new or crossing.lost_ranks > 1:
                self.crossings.append(crossing)

    @property
    def _multiple_crossings(self) -> list[BranchCrossing]:
        return [crossing for crossing in self.crossings if crossing.lost_ranks > 1]

    @property
    def true_hopfs(self) -> list[CurvePoint]:
        """The Hopf points, without those that an error has made of a multiple branch point."""
        return [hopf for hopf in self.hopfs if _is_apart(hopf.y, self._multiple_crossings)]

    def _in_user_units(self, kind: PointKind, y: np.ndarray, **details: Any) -> SpecialPoint:
        family = self.curve.family
        value = float(family.along.value(y[-1]))
        return SpecialPoint(kind=kind, value=value, state=family.user_states(y[:-1]), **details)

    def special_points(self, degenerate_hopfs: list[CurvePoint]) -> list[SpecialPoint]:
        """Return the folds, the Hopf points and the branch points."""
        points = []
        for fold in self.folds:
            if _is_apart(fold.y, self.crossings):
                points.append(self._in_user_units("fold", fold.y))
        for hopf in self.true_hopfs:
            period = 2 * np.pi / hopf_frequency(hopf)
            points.append(self._in_user_units("hopf", hopf.y, period=period, degenerate=hopf in degenerate_hopfs))
        for crossing in self.crossings:
            is_multiple = crossing.lost_ranks > 1
            if is_multiple or _is_apart(crossing.y, self._multiple_crossings):
                points.append(self._in_user_units("branch_point", crossing.y, degenerate=is_multiple))
        return points + self._unexplained_changes()

    def _unexplained_changes(self) -> list[SpecialPoint]:
        """Return a branch point for each real eigenvalue that changes its sign apart from all known points."""
        known = [crossing.y for crossing in self.crossings] + [fold.y for fold in self.folds]
        points = []
        for change in self.real_changes:
            is_new = all(np.linalg.norm(change.y - y) > LONGEST_STEP for y in known)
            if is_new and _is_apart(change.y, self.crossings):
                known.append(change.y)
                points.append(self._in_user_units("branch_point", change.y))
        return points


def search_fixed_points(family: Family) -> FixedPointSearch:
    """Return the finished search."""
    curve = FixedPointCurve(family)
    search = FixedPointSearch(curve)
    search.follow_all(_seeds(curve))
    return search
