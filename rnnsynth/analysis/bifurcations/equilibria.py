"""Branches of fixed points f(z, p) = 0, with their folds, Hopf points and branch points.

A fold is where the tangent has no part along p, and a Hopf point where a pair of eigenvalues has no real part. A branch
point solves the system of Moore (1980), in which ψ is a unit vector:

    f + b ψ = 0        [f_z f_p]ᵀ ψ = 0

With b = 0 two branches cross. The least error in f parts them, so a network's count as crossing where b is that small.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from rnnsynth.analysis.bifurcations.branches import Branch, SpecialPoint, is_near
from rnnsynth.analysis.bifurcations.continuation import ENDS, Continuation, CurvePoint, Solve, corrected
from rnnsynth.analysis.bifurcations.family import Family
from rnnsynth.analysis.invariants import Autonomous, fixed_points
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.systems.regions import Region

# Values of p; no round ones, at which special points often lie.
SEARCHED = (-0.97, -0.64, -0.31, 0.02, 0.35, 0.68, 0.97)
_NEWTON_STARTS, _MOST_BRANCHES = 96, 60
_LONGEST_STEP = 0.02  # two special points within one step would cancel
_SAME_BRANCH, _SAME_POINT = 1e-3, 1e-4  # distances in y. The first is above the sag of a step's chord
_NEUTRAL = 1e-9  # of the largest rate: an eigenvalue that stays so near 0 crosses by rounding alone
_AROUND = 0.02  # the radius about a branch point on which its branches are picked up
_CLOSED = "closed"
_DEGENERATE = 1e-7  # the least singular value of Moore's Jacobian, below which its solution is no isolated point


@dataclass(frozen=True)
class FixedPoints:
    """The curve, with y = (z, p)."""

    family: Family

    @property
    def weights(self) -> np.ndarray:
        return np.ones(self.family.size + 1)

    def residual(self, y: np.ndarray) -> np.ndarray:
        return self.family.rates(y[None, :-1], y[-1])[0] / self.family.largest_rates

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        """(r, r + 1)."""
        z, p, family = y[None, :-1], y[-1], self.family
        return np.column_stack([family.slopes(z, p)[0], family.by_parameter(z, p)[0]]) / family.largest_rates[:, None]

    def linearised(self, y: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, Solve]:
        return self.residual(y), partial(np.linalg.solve, np.vstack([self.jacobian(y), row]))

    def spectrum(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.sort_complex(np.linalg.eigvals(self.family.slopes(y[None, :-1], y[-1])[0]))[::-1]
        return values, values.real

    def rebased(self, y: np.ndarray, tangent: np.ndarray) -> tuple["FixedPoints", np.ndarray, np.ndarray]:
        return self, y, tangent

    def longest_step(self, y: np.ndarray) -> float:
        return _LONGEST_STEP

    def crossing_near(self, y: np.ndarray) -> tuple[np.ndarray, float] | None:
        """The solution y of Moore's system and its |b|, if there is one nearby with b small enough."""
        r = self.family.size

        def equations(unknowns: np.ndarray) -> np.ndarray:
            at, psi, b = unknowns[: r + 1], unknowns[r + 1 : -1], unknowns[-1]
            return np.nan_to_num(
                [*(self.residual(at - 2) + (b - 2) * psi), *(psi @ self.jacobian(at - 2)), psi @ psi - 1], nan=1
            )

        # The unknowns are shifted from 0, since SciPy's differences are relative.
        guess = np.concatenate([y + 2, np.linalg.svd(np.nan_to_num(self.jacobian(y)))[0][:, -1], [2]])
        found = least_squares(
            equations, guess, "3-point", diff_step=1e-4, xtol=1e-13, ftol=1e-14, gtol=None, max_nfev=25
        )
        at, gap = found.x[: r + 1] - 2, abs(found.x[-1] - 2)
        solved = np.abs(found.fun).max() < self.family.imperfection and gap < self.family.imperfection
        isolated = np.linalg.svd(found.jac, compute_uv=False)[-1] > _DEGENERATE
        inside = abs(at[-1]) <= 1 and self.family.holds(at[None, :-1], at[-1])
        return (at, gap) if solved and isolated and inside else None

    def leaving(self, y: np.ndarray) -> list[CurvePoint]:
        """A point on each branch from a branch point. They lie where ψ · f changes sign around it in the null plane."""
        left, _, right = np.linalg.svd(self.jacobian(y))
        angles = np.linspace(0, 2 * np.pi, 361) + 0.005
        ring = np.column_stack([np.cos(angles), np.sin(angles)]) @ right[-2:]
        around = y + _AROUND * ring
        heights = self.family.rates(around[:, :-1], around[:, -1]) / self.family.largest_rates @ left[:, -1]
        found = (corrected(self, y, ring[at], _AROUND) for at in np.flatnonzero(heights[:-1] * heights[1:] < 0))
        return [each for each in found if each]


def _seeds(curve: FixedPoints) -> list[CurvePoint]:
    family, ones, found = curve.family, np.ones(curve.family.size), []
    for p in SEARCHED:
        functions = partial(family.rates, p=p), partial(family.slopes, p=p)
        plain = Coordinates(tuple(map(str, range(family.size))), ())
        side = Autonomous(*functions, Region(-1.02 * ones, 1.02 * ones), plain, 1e-11 * family.largest_rates)
        ends = family.orbits(family.to_unit(family.starts[:8]), np.array([0, family.duration]), p)[:, -1]
        guesses = [*(each.state for each in fixed_points(side, _NEWTON_STARTS)), *ends[np.isfinite(ends).all(axis=1)]]
        found += [corrected(curve, np.append(z, p), np.append(0 * ones, 1), 0.0) for z in guesses]
    return [each for each in found if each]


@dataclass
class Equilibria:
    """The search for all branches that are joined to a fixed point which Newton's method finds."""

    curve: FixedPoints
    branches: list[Branch] = field(default_factory=list)
    paths: list[np.ndarray] = field(default_factory=list)  # the y along each
    hopfs: list[CurvePoint] = field(default_factory=list)
    folds: list[CurvePoint] = field(default_factory=list)
    crossings: list[tuple[np.ndarray, float]] = field(default_factory=list)  # each y with its |b|
    cut_short: bool = False  # whether a further branch was found, and not followed

    @staticmethod
    def of(family: Family) -> "Equilibria":
        found = Equilibria(FixedPoints(family))
        waiting = _seeds(found.curve)
        while waiting:
            if (
                abs((seed := waiting.pop(0)).y[-1]) < 1
                and family.holds(seed.y[None, :-1], seed.y[-1])
                and not found._is_known(seed.y)
            ):
                if len(found.branches) >= _MOST_BRANCHES:
                    return replace(found, cut_short=True)
                known = len(found.crossings)
                found._follow(seed)
                waiting[:0] = [point for y, _ in found.crossings[known:] for point in found.curve.leaving(y)]
        return found

    def _is_known(self, y: np.ndarray) -> bool:
        return any(is_near(y, path, _SAME_BRANCH) for path in self.paths)

    def _half(self, start: CurvePoint) -> tuple[list[CurvePoint], str | None]:
        """The points from the start on; and why it is lost, or None, or `closed` for a loop."""
        family, points, steps = self.curve.family, [start], Continuation(start, _LONGEST_STEP / 4)
        for step in steps:
            if not family.holds(step.after.y[None, :-1], step.after.y[-1]):
                return points, "it leaves the region"
            found = [
                (h, point, self.hopfs)
                for h, point, value in step.crossings(_NEUTRAL * family.largest_rates.max())
                if value.imag
            ]
            found += [(*step.zero_of(lambda each: each.tangent[-1]), self.folds)] if step.turns_back else []
            for _, point, kind in sorted(found, key=lambda each: each[0]):
                kind += [point] * all(np.linalg.norm(point.y - each.y) > _SAME_POINT for each in kind)
                points.append(point)
            points.append(step.after)
            if self._is_known(step.before.y) and self._is_known(step.after.y) and step.h > _SAME_BRANCH * 4:
                return points, None
            if len(points) > 10 and is_near(start.y, np.array([step.before.y, step.after.y]), step.h / 10):
                return points, _CLOSED
        return points, None if steps.end == ENDS else steps.end

    def _look_for_crossings(self, points: list[CurvePoint]) -> None:
        """Where [f_z f_p] comes nearest to losing rank, and where a real eigenvalue changes sides."""
        least = np.array([np.linalg.svd(self.curve.jacobian(each.y), compute_uv=False)[-1] for each in points])
        padded, counts = np.pad(least, 1, constant_values=np.inf), np.array([each.unstable for each in points])
        dips = (least < padded[:-2]) & (least <= padded[2:]) & (least < 0.5 * least.max())
        for at in np.flatnonzero(dips | (np.diff(counts, append=counts[-1]) % 2 == 1)):
            found = self.curve.crossing_near(points[at].y)
            if found and all(np.linalg.norm(found[0] - y) > _SAME_BRANCH for y, _ in self.crossings):
                self.crossings.append(found)

    def _follow(self, seed: CurvePoint) -> None:
        family, (ahead, end) = self.curve.family, self._half(seed)
        back, other_end = ([seed], None) if end == _CLOSED else self._half(replace(seed, tangent=-seed.tangent))
        if len(points := [*back[:0:-1], *ahead]) < 2:
            return
        path, growth = np.array([each.y for each in points]), np.array([each.growth[0] for each in points])
        values, states = family.along.value(path[:, -1]), family.user_states(path[:, :-1])
        why_lost = [None if why == _CLOSED else why for why in (other_end, end)]
        self.branches.append(Branch.of(family.along.name, values, (states, states), growth, why_lost))
        self.paths.append(path)
        self._look_for_crossings(points)

    @property
    def special_points(self) -> list[SpecialPoint]:
        """Where an error b parts two branches, they fold within about b^(1/3). Those folds are the branch point."""
        family = self.curve.family

        def special(kind: str, y: np.ndarray, period: float | None = None) -> SpecialPoint:
            return SpecialPoint(kind, float(family.along.value(y[-1])), family.user_states(y[:-1]), period)

        def is_apart(point: CurvePoint) -> bool:
            return all(np.linalg.norm(point.y - y) > _SAME_BRANCH + 4 * np.cbrt(gap) for y, gap in self.crossings)

        return [
            *(special("fold", each.y) for each in self.folds if is_apart(each)),
            *(special("hopf", each.y, 2 * np.pi / hopf_frequency(each)) for each in self.hopfs),
            *(special("branch_point", y) for y, _ in self.crossings),
        ]


def hopf_frequency(point: CurvePoint) -> float:
    turning = point.spectrum[point.spectrum.imag > 0]
    return float(turning[np.abs(turning.real).argmin()].imag)
