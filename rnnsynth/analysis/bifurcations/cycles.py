"""The search for all branches of cycles, with their special points.

1. The Hopf points give seeds, and so do the spec's orbits at a few values of p, where they settle on a cycle.
2. A seed that lies on no known branch is continued. A fold of cycles is where the tangent has no part along p. The
   other special points are where a Floquet multiplier has the size 1: a period doubling at -1, a branch point at 1, and
   a torus for a complex pair.
3. The period doublings and branch points give further seeds.

A branch ends with the range, or where it shrinks into a Hopf point, joins another branch or closes on itself. It is
lost where it leaves the region, or where its period grows without bound.

A cycle is *neutral* if a further multiplier is 1, as in a system without friction. It is then one of a whole family at
the same p, and only errors would give that family folds. A Hopf point whose cycles are neutral is *degenerate*.
"""

from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.bifurcations.branches import Branch, PointKind, SpecialPoint, is_near
from rnnsynth.analysis.bifurcations.collocation import LOG_PERIOD, newton_operations
from rnnsynth.analysis.bifurcations.continuation import (
    LEFT_THE_REGION,
    OPERATIONS_PER_SECOND,
    Continuation,
    ContinuationStep,
    CurvePoint,
    HalfBranch,
    StabilityChange,
    joined,
)
from rnnsynth.analysis.bifurcations.cycle_seeds import (
    FIRST_STEP,
    INTERVALS,
    CycleSeed,
    curve_of,
    seeds_at_branch_point,
    seeds_at_hopf,
    seeds_at_period_doubling,
    seeds_near_state,
)
from rnnsynth.analysis.bifurcations.equilibria import seed_values
from rnnsynth.analysis.bifurcations.family import Family
from rnnsynth.meter import current

_MOST_BRANCHES = 16  # fewer than of fixed points, since each costs far more
_NEWTON_STEPS_OF_A_BRANCH = 200  # some fifty points, with four steps for each
_SEED_ORBITS = 4  # the most of the spec's orbits that are tried at each value of p
_SETTLING_DURATIONS = 3  # for which such an orbit runs, before it is searched for a cycle

# The special points. A mode's growth is log |multiplier|.
_TRUSTED_GROWTH = 20  # of the largest multiplier, beyond which rounding hides the others
_NEUTRAL = 1e-5  # a growth that stays so near 0 throughout a step has not changed its sign
_ON_THE_CIRCLE = 1e-3  # how nearly 0 the growth must be at a located point. Otherwise it has jumped over 0
_AT_A_FOLD = 1e-3  # |dp/dh|, below which a multiplier 1 is a fold's, and not a branch point's

# Distances between outlines.
_SAME_BRANCH = 0.01  # of a seed from a known branch
_SAME_POINT = 1e-3  # between two special points, and of a followed branch from a known one

# A branch from a Hopf point is degenerate if it is neutral, and p stands still, until its cycles have this swing.
_DEGENERATE_SWING = 0.2
_NEUTRAL_TURN = 10  # times the family's neutral share: the growth in a turn that its errors may give
_LEAST_NEUTRAL_TURN = 1e-6  # the collocation's own error in that growth
_BESIDE_DEGENERATE = 0.03  # in p. An error makes folds of that family, and of its crossing with another branch

# The ends of a branch.
_SMALLEST_SWING = 2 * FIRST_STEP  # a cycle that shrinks below this is as small as one that has just been born
_MOST_SHARED_STEPS = 2  # in a row along a known branch. A branch that only crosses it may have that many
_FEWEST_LOOP_POINTS = 15  # until it has more, a branch is near its seed because it has just left it
_LOOP_GAP = 10  # a step closes a loop if it passes the seed within its length over this
_LONGEST_PERIOD = 25  # times the branch's shortest, from which it is taken to grow without bound
_STANDSTILL = 1e-7  # |dp/dh| of a cycle that has reached a saddle
_AT_REST = 1e-5  # the least speed on such a cycle, over the largest


class CycleBifurcation(NamedTuple):
    kind: PointKind
    cycle: CurvePoint
    h: float  # from the start of the step in which it was found


def _nodes(cycle: CurvePoint) -> np.ndarray:
    return curve_of(cycle).nodes(cycle.y)


def _outline(cycle: CurvePoint) -> np.ndarray:
    """Return what tells a cycle from others whatever its phase and mesh: the extremes of z, log T and p."""
    nodes = _nodes(cycle)
    return np.concatenate([nodes.min(axis=0), nodes.max(axis=0), [cycle.y[LOG_PERIOD], cycle.p]])


def _kind_of(change: StabilityChange) -> PointKind:
    """Return the kind of the point at which a multiplier crosses the unit circle."""
    if change.value.imag:
        return "torus"
    if change.value.real < 0:
        return "period_doubling"
    if abs(change.point.dp_dh) > _AT_A_FOLD:
        return "branch_point"
    # In a canard explosion p stands still to rounding, so there the multiplier alone shows a fold.
    return "cycle_fold"


def _bifurcations_within(step: ContinuationStep) -> list[CycleBifurcation]:
    """Return the step's special points, in their order along it."""
    if step.passes_a_fold:
        fold = step.fold()
        return [CycleBifurcation(kind="cycle_fold", cycle=fold.point, h=fold.h)]

    has_several_multipliers = len(step.after.growth) > 1
    if has_several_multipliers and max(step.before.growth[0], step.after.growth[0]) > _TRUSTED_GROWTH:
        return []

    bifurcations = []
    for change in step.stability_changes(_NEUTRAL):
        growth = np.log(abs(change.value))
        if abs(growth) < _ON_THE_CIRCLE:
            bifurcations.append(CycleBifurcation(kind=_kind_of(change), cycle=change.point, h=change.h))
    return sorted(bifurcations, key=lambda bifurcation: bifurcation.h)


def _seeds_at(bifurcation: CycleBifurcation, doublings: int) -> list[CycleSeed]:
    if bifurcation.kind == "period_doubling":
        return seeds_at_period_doubling(bifurcation.cycle, doublings)
    if bifurcation.kind == "branch_point":
        return seeds_at_branch_point(bifurcation.cycle, doublings)
    return []


def _has_shrunk_away(step: ContinuationStep) -> bool:
    """Return whether the cycle is about to become a fixed point, or a cycle of half its period."""
    curve = curve_of(step.after)
    return curve.swing(step.after.y) < min(_SMALLEST_SWING, curve.swing(step.before.y))


def _passes_seed(step: ContinuationStep, seed: CurvePoint) -> bool:
    chord = np.array([_outline(step.before), _outline(step.after)])
    return is_near(_outline(seed), chord, step.h / _LOOP_GAP)


def _has_reached_a_saddle(cycle: CurvePoint) -> bool:
    """Return whether p no longer changes along the branch, and the cycle all but stops at one of its points."""
    velocities = curve_of(cycle).family.rates(_nodes(cycle), cycle.p)
    speeds = np.linalg.norm(velocities, axis=1)
    return bool(abs(cycle.dp_dh) < _STANDSTILL and speeds.min() < _AT_REST * speeds.max())


def _neutral_growth(family: Family) -> float:
    return max(_NEUTRAL_TURN * family.neutral, _LEAST_NEUTRAL_TURN)


def _is_neutral(cycle: CurvePoint) -> bool:
    return bool((np.abs(cycle.spectrum - 1) < _neutral_growth(curve_of(cycle).family)).any())


def _is_degenerate(cycles: list[CurvePoint]) -> bool:
    """Return whether a branch from a Hopf point is neutral and upright, until its cycles are large or it ends."""
    small = list(takewhile(lambda cycle: curve_of(cycle).swing(cycle.y) < _DEGENERATE_SWING, cycles))
    has_grown = curve_of(small[-1]).swing(small[-1].y) > _DEGENERATE_SWING / 2
    is_upright = np.ptp([cycle.p for cycle in small]) < _neutral_growth(curve_of(cycles[0]).family) / _NEUTRAL_TURN
    return bool(has_grown and is_upright and all(map(_is_neutral, small)))


@dataclass
class CycleSearch:
    """The branches of cycles and the special points that have been found so far."""

    family: Family
    branches: list[Branch] = field(default_factory=list)
    paths: list[np.ndarray] = field(default_factory=list)  # the outlines (N, 2 r + 2) along each branch
    bifurcations: list[CycleBifurcation] = field(default_factory=list)
    degenerate_hopfs: list[CurvePoint] = field(default_factory=list)
    cut_short: bool = False  # whether a further branch was found, and not followed

    def follow_all(self, seeds: list[CycleSeed]) -> None:
        """Follow the branch of each seed, and every branch that is born from one of those."""
        waiting = list(seeds)
        while waiting and not self.cut_short and not current().spent:
            seed = waiting.pop(0)
            if not seed.beside_known and self._is_on_known_branch(seed.point, _SAME_BRANCH):
                continue
            if len(self.branches) >= _MOST_BRANCHES:
                self.cut_short = True
                return

            earlier_bifurcations = len(self.bifurcations)
            self._add_branch(seed)
            for bifurcation in self.bifurcations[earlier_bifurcations:]:
                if not self._is_beside_degenerate_hopf(bifurcation):
                    waiting += _seeds_at(bifurcation, seed.doublings)

    def _is_beside_degenerate_hopf(self, bifurcation: CycleBifurcation) -> bool:
        if bifurcation.kind not in ("cycle_fold", "branch_point"):
            return False
        return any(abs(bifurcation.cycle.p - hopf.p) < _BESIDE_DEGENERATE for hopf in self.degenerate_hopfs)

    def _is_on_known_branch(self, cycle: CurvePoint, distance: float) -> bool:
        return any(is_near(_outline(cycle), path, distance) for path in self.paths)

    def _add_branch(self, seed: CycleSeed) -> None:
        forward = self._follow_one_way(seed.point)
        if seed.both_ways and not forward.is_loop:
            backward = self._follow_one_way(seed.point.turned_around())
        else:
            backward = HalfBranch([seed.point])
        cycles = joined(backward, forward)
        if len(cycles) < 2:
            return
        if seed.hopf and _is_degenerate(cycles):
            self.degenerate_hopfs.append(seed.hopf)

        along = self.family.along
        states_on_cycles = [self.family.user_states(_nodes(cycle)) for cycle in cycles]
        branch = Branch.of(
            parameter=along.name,
            values=along.value(np.array([cycle.p for cycle in cycles])),
            low=np.array([states.min(axis=0) for states in states_on_cycles]),
            high=np.array([states.max(axis=0) for states in states_on_cycles]),
            growth=np.array([cycle.growth[0] for cycle in cycles]) + self._neutral_margin(cycles),
            periods=np.exp([cycle.y[LOG_PERIOD] for cycle in cycles]),
            why_lost_at_first=backward.why_lost,
            why_lost_at_last=forward.why_lost,
        )
        self.branches.append(branch)
        self.paths.append(np.array([_outline(cycle) for cycle in cycles]))

    def _neutral_margin(self, cycles: list[CurvePoint]) -> np.ndarray:
        """Return what to add to each cycle's growth, so that the family of a degenerate Hopf point is not stable."""
        margin = _neutral_growth(self.family)
        values = np.array([hopf.p for hopf in self.degenerate_hopfs])
        return np.array([margin * (np.abs(cycle.p - values) < margin).any() for cycle in cycles])

    def _follow_one_way(self, seed: CurvePoint) -> HalfBranch:
        """Continue from the seed along its tangent, and record the special points on the way."""
        cycles = [seed]
        least_log_period = seed.y[LOG_PERIOD]
        shared_steps = 0
        continuation = Continuation(seed, FIRST_STEP)
        for step in continuation.steps():
            cycle = step.after
            for bifurcation in _bifurcations_within(step):
                if self.family.contains(_nodes(bifurcation.cycle), bifurcation.cycle.p):
                    self._add_if_new(bifurcation)
                    cycles.append(bifurcation.cycle)
            if not self.family.contains(_nodes(cycle), cycle.p):
                return HalfBranch(cycles, why_lost=LEFT_THE_REGION)
            cycles.append(cycle)

            # A short step may lie near a known branch and yet only leave it, so it does not count.
            if self._is_on_known_branch(cycle, _SAME_POINT) and step.h > _SAME_BRANCH:
                shared_steps += 1
            else:
                shared_steps = 0
            if _has_shrunk_away(step) or shared_steps > _MOST_SHARED_STEPS:
                return HalfBranch(cycles)
            if len(cycles) > _FEWEST_LOOP_POINTS and _passes_seed(step, seed):
                return HalfBranch(cycles, is_loop=True)

            log_period = cycle.y[LOG_PERIOD]
            least_log_period = min(least_log_period, log_period)
            if log_period > least_log_period + np.log(_LONGEST_PERIOD) or _has_reached_a_saddle(cycle):
                why_lost = f"its period has grown to {np.exp(log_period):.4g}, as near a homoclinic orbit"
                return HalfBranch(cycles, why_lost=why_lost)
        return HalfBranch(cycles, why_lost=continuation.why_lost)

    def _add_if_new(self, bifurcation: CycleBifurcation) -> None:
        outline = _outline(bifurcation.cycle)
        if all(np.linalg.norm(outline - _outline(other.cycle)) > _SAME_POINT for other in self.bifurcations):
            self.bifurcations.append(bifurcation)

    def special_points(self) -> list[SpecialPoint]:
        """Return the special points in the user's units."""
        points = []
        for bifurcation in self.bifurcations:
            if self._is_beside_degenerate_hopf(bifurcation):
                continue
            cycle = bifurcation.cycle
            states = self.family.user_states(_nodes(cycle))
            point = SpecialPoint(
                kind=bifurcation.kind,
                value=float(self.family.along.value(cycle.p)),
                state=states[states[:, 0].argmax()],
                period=float(np.exp(cycle.y[LOG_PERIOD])),
            )
            points.append(point)
        return points


def seconds_for_a_branch(family: Family) -> float:
    """Return about the counted seconds that the linear algebra of a short branch of cycles takes."""
    return _NEWTON_STEPS_OF_A_BRANCH * newton_operations(INTERVALS, family.size) / OPERATIONS_PER_SECOND


def search_cycles(family: Family, hopfs: list[CurvePoint]) -> CycleSearch:
    """Return the finished search, which starts from those Hopf points and then from the spec's orbits."""
    search = CycleSearch(family)
    seeds = []
    for hopf in hopfs:
        seeds += seeds_at_hopf(family, hopf)
    search.follow_all(seeds)
    if family.size < 2:  # one state alone has no cycle
        return search

    times = np.array([0, _SETTLING_DURATIONS * family.duration])
    for p in seed_values(family):
        if current().spent:
            break
        ends = family.spec_orbits(_SEED_ORBITS, times, p)[:, -1]
        for end in ends:
            if np.isfinite(end).all() and family.contains(end[None], p):
                seeds = seeds_near_state(family, end, p)
                search.follow_all([seed for seed in seeds if not _is_neutral(seed.point)])
    return search
