"""Branches of cycles, from Hopf points, from the spec's orbits, and from each other.

A fold of cycles is where the tangent has no part along p. The other special points are where a multiplier has the size
1: a period doubling at -1, a branch point at 1, and a torus for a complex pair.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rnnsynth.analysis.bifurcations.branches import Branch, SpecialPoint, is_near
from rnnsynth.analysis.bifurcations.collocation import Cycles, phases_of
from rnnsynth.analysis.bifurcations.continuation import (
    ENDS,
    Continuation,
    ContinuationStep,
    CurvePoint,
    corrected,
    unit,
)
from rnnsynth.analysis.bifurcations.equilibria import SEARCHED, hopf_frequency
from rnnsynth.analysis.bifurcations.family import Family
from rnnsynth.analysis.invariants import find_cycle

_INTERVALS = 50  # for each large swing of the cycle
_MOST_DOUBLINGS, _MOST_BRANCHES = 2, 16  # each doubling doubles the work, and a cascade has no end
_FIRST_SWING = 0.004  # of a cycle that is born from a fixed point or from another cycle
_LONGEST_PERIOD = 25  # times the branch's shortest
_STANDSTILL, _AT_REST = 1e-7, 1e-5  # dp/ds, and the least speed over the largest, of a cycle that has reached a saddle
_UPRIGHT = 1e-3  # dp/ds, below which a branch is at a fold
_TRUSTED = 20  # the logarithm of the largest multiplier, beyond which rounding hides the others
_NEUTRAL, _ON_THE_CIRCLE = 1e-5, 1e-3  # of log |multiplier|: a change that counts, and how nearly 0 it must come
_SAME_BRANCH, _SAME_POINT = 0.01, 1e-3  # distances between outlines
_SETTLING = 3  # durations, for which an orbit runs before it is searched for a cycle


class Seed(NamedTuple):
    point: CurvePoint
    doublings: int = 0
    both_ways: bool = False
    beside_known: bool = False  # whether it is born at a branch point, and so lies close to the branch that it leaves


def _curve(point: CurvePoint) -> Cycles:
    assert isinstance(point.curve, Cycles)
    return point.curve


def outline(point: CurvePoint) -> np.ndarray:
    """What tells a cycle from others whatever its phase: each state's extremes, log T and p."""
    nodes = _curve(point).nodes(point.y)
    return np.concatenate([nodes.min(axis=0), nodes.max(axis=0), point.y[-2:]])


def _born(curve: Cycles, y: np.ndarray, direction: np.ndarray) -> CurvePoint | None:
    """The first point from y along the direction (nodes, r)."""
    tangent = unit(curve, np.append(direction, [0, 0]))
    return corrected(replace(curve, reference=y + _FIRST_SWING * tangent), y, tangent, _FIRST_SWING)


def _from_hopf(family: Family, hopf: CurvePoint) -> Iterator[Seed]:
    mesh, frequency = np.linspace(0, 1, _INTERVALS + 1), hopf_frequency(hopf)
    values, vectors = np.linalg.eig(family.slopes(hopf.y[None, :-1], hopf.y[-1])[0])
    wave = np.outer(np.exp(2j * np.pi * phases_of(mesh)), vectors[:, np.abs(values - 1j * frequency).argmin()]).real
    rest = [np.log(2 * np.pi / frequency), hopf.y[-1]]
    y = np.append(np.tile(hopf.y[:-1], len(wave)), rest)
    if point := _born(Cycles(family, mesh, y), y, wave):
        yield Seed(point)


def _from_cycle(kind: str, point: CurvePoint, doublings: int) -> Iterator[Seed]:
    curve, y = _curve(point), point.y
    if kind == "period_doubling" and doublings < _MOST_DOUBLINGS:
        mode, mesh = curve.mode(y, -1), np.append(curve.mesh[:-1], 1 + curve.mesh) / 2
        twice = np.concatenate([y[:-2], y[:-2], [y[-2] + np.log(2), y[-1]]])
        if born := _born(Cycles(curve.family, mesh, twice), twice, np.vstack([mode, -mode])):
            yield Seed(born, doublings + 1)
    if kind == "branch_point":
        mode = curve.mode(y, 1)
        mode -= curve.weights[:-2] @ (mode.ravel() * point.tangent[:-2]) * curve.nodes(point.tangent)
        yield from (
            Seed(born, doublings, beside_known=True) for sign in (1, -1) if (born := _born(curve, y, sign * mode))
        )


def _from_orbit(family: Family, state: np.ndarray, p: float) -> Iterator[Seed]:
    follow = partial(family.orbits, p=p)
    if not (found := find_cycle(follow, partial(family.rates, p=p), np.ones(family.size), state, family.duration)):
        return
    start, period = found
    first = follow(start[None], np.linspace(0, period, 2001))[0, :, 0]
    swings = int(np.clip(np.count_nonzero(np.diff(first > first.mean())) // 2, 1, 2**_MOST_DOUBLINGS))
    mesh = np.linspace(0, 1, _INTERVALS * swings + 1)
    for _ in range(4):  # the mesh closes in on the cycle's fast parts
        y = np.append(follow(start[None], period * phases_of(mesh))[0], [np.log(period), p])
        mesh = (curve := Cycles(family, mesh, y)).adapted_mesh(y)
    if point := corrected(curve, y, np.append(0 * y[:-1], 1), 0.0):
        yield Seed(point, int(np.log2(swings)), both_ways=True)


def _kind(point: CurvePoint, multiplier: complex) -> str:
    """In a canard explosion p stands still to rounding, so there the multiplier alone shows a fold."""
    if multiplier.imag:
        return "torus"
    if multiplier.real < 0:
        return "period_doubling"
    return "branch_point" if abs(point.tangent[-1]) > _UPRIGHT else "cycle_fold"


def _special_points(step: ContinuationStep) -> list[tuple[float, str, CurvePoint]]:
    if step.turns_back:
        h, point = step.zero_of(lambda each: each.tangent[-1])
        return [(h, "cycle_fold", point)]
    if len(step.after.growth) > 1 and max(step.before.growth[0], step.after.growth[0]) > _TRUSTED:
        return []
    found = step.crossings(_NEUTRAL)
    return [(h, _kind(point, value), point) for h, point, value in found if abs(np.log(abs(value))) < _ON_THE_CIRCLE]


def _has_reached_a_saddle(point: CurvePoint) -> bool:
    curve = _curve(point)
    speeds = np.linalg.norm(curve.family.rates(curve.nodes(point.y), point.y[-1]), axis=1)
    return bool(abs(point.tangent[-1]) < _STANDSTILL and speeds.min() < _AT_REST * speeds.max())


@dataclass
class PeriodicOrbits:
    """The search for all branches of cycles."""

    family: Family
    branches: list[Branch] = field(default_factory=list)
    paths: list[np.ndarray] = field(default_factory=list)  # the outlines along each
    points: list[tuple[str, CurvePoint]] = field(default_factory=list)
    cut_short: bool = False  # whether a further branch was found, and not followed

    @staticmethod
    def of(family: Family, hopfs: list[CurvePoint]) -> "PeriodicOrbits":
        found = PeriodicOrbits(family)
        found._follow_all([seed for hopf in hopfs for seed in _from_hopf(family, hopf)])
        for p in SEARCHED if family.size > 1 else ():
            times = np.array([0, _SETTLING * family.duration])
            for end in family.orbits(family.to_unit(family.starts[:4]), times, p)[:, -1]:
                if np.isfinite(end).all() and family.holds(end[None], p):
                    found._follow_all(list(_from_orbit(family, end, p)))
        return found

    def _is_known(self, point: CurvePoint, distance: float = _SAME_BRANCH) -> bool:
        return any(is_near(outline(point), path, distance) for path in self.paths)

    def _follow_all(self, waiting: list[Seed]) -> None:
        while waiting and not self.cut_short:
            seed, known = waiting.pop(0), len(self.points)
            if seed.beside_known or not self._is_known(seed.point):
                if len(self.branches) >= _MOST_BRANCHES:
                    self.cut_short = True
                    return
                self._follow(seed)
                waiting += [
                    new for kind, point in self.points[known:] for new in _from_cycle(kind, point, seed.doublings)
                ]

    def _half(self, start: CurvePoint) -> tuple[list[CurvePoint], str | None]:
        """The points from the start on, and why it is lost."""
        points, steps, shortest, known = [start], Continuation(start, _FIRST_SWING), start.y[-2], 0
        for step in steps:
            curve, y = _curve(step.after), step.after.y
            if not self.family.holds(curve.nodes(y), y[-1]):
                return points, "it leaves the region"
            for _, kind, point in sorted(_special_points(step), key=lambda each: each[0]):
                if all(np.linalg.norm(outline(point) - outline(each)) > _SAME_POINT for _, each in self.points):
                    self.points.append((kind, point))
                points.append(point)
            points.append(step.after)
            shortest, known = (
                min(shortest, y[-2]),
                (known + 1) * (self._is_known(step.after, _SAME_POINT) and step.h > _SAME_BRANCH),
            )
            closes = len(points) > 15 and is_near(
                outline(start), np.array([outline(step.before), outline(step.after)]), step.h / 10
            )
            if curve.swing(y) < min(2 * _FIRST_SWING, curve.swing(step.before.y)) or closes or known > 2:
                return points, None
            if y[-2] > shortest + np.log(_LONGEST_PERIOD) or _has_reached_a_saddle(step.after):
                return points, f"its period has grown to {np.exp(y[-2]):.4g}, as near a homoclinic orbit"
        return points, None if steps.end == ENDS else steps.end

    def _follow(self, seed: Seed) -> None:
        family, (ahead, end) = self.family, self._half(start := seed.point)
        back, other_end = self._half(replace(start, tangent=-start.tangent)) if seed.both_ways else ([start], None)
        if len(points := [*back[:0:-1], *ahead]) < 2:
            return
        states = [family.user_states(_curve(each).nodes(each.y)) for each in points]
        low, high = (np.array([extreme(each, axis=0) for each in states]) for extreme in (np.min, np.max))
        periods, values = (
            np.exp([each.y[-2] for each in points]),
            family.along.value(np.array([each.y[-1] for each in points])),
        )
        growth = np.array([each.growth[0] for each in points])
        self.branches.append(Branch.of(family.along.name, values, (low, high), growth, (other_end, end), periods))
        self.paths.append(np.array(list(map(outline, points))))

    @property
    def special_points(self) -> list[SpecialPoint]:
        found = []
        for kind, point in self.points:
            states, value = self.family.user_states(_curve(point).nodes(point.y)), self.family.along.value(point.y[-1])
            found.append(SpecialPoint(kind, float(value), states[states[:, 0].argmax()], float(np.exp(point.y[-2]))))
        return found
