"""Pseudo-arclength continuation (Keller 1977) of a curve G(y) = 0, whose last unknown is the parameter p.

G has one equation fewer than y has unknowns. From a point y₀ with the unit tangent t, a step of length h predicts
y₀ + h t, and Newton's method corrects that to the solution of

    G(y) = 0        ⟨t, y - y₀⟩ = h

The second equation keeps the system regular at a fold, where p alone would not. A special point is where a test
function of the corrected point is zero, which Brent's method finds in h. The curve is followed while -1 ≤ p ≤ 1.

We know of no library for Python that follows cycles with their stability and needs no Fortran compiler.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from rnnsynth.meter import current

_MOST_NEWTON_STEPS = 9  # a corrector that needs more is better served by a shorter step
_CONVERGED = 1e-8  # the largest entry of Newton's last change. The error is then about its square
_DIVERGED = 1  # a change of this size crosses half the range of an unknown, and so has left the branch
_LOCATED = 1e-10  # the precision in h of a special point

_SHORTEST_STEP = 1e-7  # if even this fails, the curve is lost
_MOST_STEPS = 1500  # in one direction, so that a curve without an end cannot take all the time
# The cosines of the angle by which the tangent turns in one step. After a sharper turn than the first, the corrector
# may have jumped to another branch, so the step is halved. After a gentler one than the second, the next step grows.
_SHARPEST_TURN = np.cos(0.25)
_GENTLE_TURN = np.cos(0.1)
_STEP_GROWTH = 1.6

# What one step of Newton's method costs on a typical processor.
_SECONDS_PER_NEWTON_STEP = 2e-4
_SECONDS_PER_UNKNOWN = 4e-6
OPERATIONS_PER_SECOND = 1e10  # of factorisations, which matter with the many states of a memory

LEFT_THE_REGION = "it leaves the region"  # why a branch is lost, in words for the user

Solve = Callable[[np.ndarray], np.ndarray]  # the right-hand side of a linear system -> its solution


class Curve(Protocol):
    """The equations G(y) = 0, and the stability of their solutions."""

    @property
    def weights(self) -> np.ndarray:
        """The w of the inner product ⟨a, b⟩ = Σ w a b, with an entry for each unknown."""

    @property
    def operations(self) -> float:
        """About how many floating-point operations its dense linear algebra takes for one step of Newton's method."""

    def linearised(self, y: np.ndarray, last_row: np.ndarray) -> tuple[np.ndarray, Solve]:
        """Return G(y), and the solver of the square system whose rows are ∂G/∂y and then `last_row`."""

    def spectrum(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues or multipliers, and the growth of each, with the largest growth first.

        The growth is an eigenvalue's real part, or log |multiplier|. So it is above 0 for an unstable mode.
        """

    def rebased(self, y: np.ndarray, tangent: np.ndarray) -> tuple["Curve", np.ndarray, np.ndarray]:
        """Return the same curve, point and tangent, in the form that suits the next step."""

    def longest_step(self, y: np.ndarray) -> float:
        """Return the largest h that may be tried from y."""


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """A solution y of its curve's equations."""

    curve: Curve
    y: np.ndarray
    tangent: np.ndarray  # of length 1, in the direction of travel
    spectrum: np.ndarray  # this and the growth are as `Curve.spectrum` gives them
    growth: np.ndarray

    @property
    def p(self) -> float:
        return self.y[-1]

    @property
    def dp_dh(self) -> float:
        """The tangent's part along the parameter. It changes its sign at a fold."""
        return self.tangent[-1]

    @property
    def unstable_modes(self) -> int:
        return int((self.growth > 0).sum())

    def turned_around(self) -> "CurvePoint":
        return replace(self, tangent=-self.tangent)


def normalised(curve: Curve, vector: np.ndarray) -> np.ndarray:
    """Return the vector with the length 1 in the curve's inner product."""
    return vector / np.sqrt(curve.weights @ vector**2)


def corrected(curve: Curve, start: np.ndarray, tangent: np.ndarray, h: float) -> CurvePoint | None:
    """Return the point with G(y) = 0 and ⟨tangent, y - start⟩ = h, or None if Newton's method fails."""
    try:
        return _newton(curve, start, tangent, h)
    except np.linalg.LinAlgError:
        return None


def _newton(curve: Curve, start: np.ndarray, tangent: np.ndarray, h: float) -> CurvePoint | None:
    y = start + h * tangent
    arclength_row = curve.weights * tangent
    for _ in range(_MOST_NEWTON_STEPS):
        if current().spent:
            return None
        residual, solve = curve.linearised(y, arclength_row)
        current().add(
            _SECONDS_PER_NEWTON_STEP + _SECONDS_PER_UNKNOWN * len(y) + curve.operations / OPERATIONS_PER_SECOND
        )

        missing_arclength = h - arclength_row @ (y - start)
        change = solve(np.append(-residual, missing_arclength))
        largest_change = np.abs(change).max()
        if not largest_change < _DIVERGED:  # or if it is NaN
            return None
        y = y + change

        if largest_change < _CONVERGED:
            # The new tangent v solves (∂G/∂y) v = 0 and ⟨tangent, v⟩ = 1, so it keeps the direction of travel.
            new_tangent = normalised(curve, solve(np.append(0 * residual, 1)))
            spectrum, growth = curve.spectrum(y)
            return CurvePoint(curve=curve, y=y, tangent=new_tangent, spectrum=spectrum, growth=growth)
    return None


class _CorrectorFailed(Exception):
    """Newton's method has failed within a step."""


class PointInStep(NamedTuple):
    h: float  # from the step's start
    point: CurvePoint


class StabilityChange(NamedTuple):
    """Where the growth of one mode, or of a complex pair, passes through 0."""

    h: float  # from the step's start
    point: CurvePoint
    value: complex  # the mode's eigenvalue or multiplier there


def _growth_of_mode(mode: int, point: CurvePoint) -> float:
    return point.growth[mode]


@dataclass(frozen=True)
class ContinuationStep:
    """Two neighbouring points on one curve, the pseudo-arclength h apart."""

    before: CurvePoint
    after: CurvePoint
    h: float

    @property
    def turn_cosine(self) -> float:
        """The cosine of the angle between the two tangents."""
        return self.before.curve.weights @ (self.after.tangent * self.before.tangent)

    @property
    def passes_a_fold(self) -> bool:
        """Whether the parameter turns back, and an odd number of modes changes its stability."""
        changed_modes = self.before.unstable_modes - self.after.unstable_modes
        return changed_modes % 2 == 1 and self.before.dp_dh * self.after.dp_dh < 0

    def zero_of(self, test: Callable[[CurvePoint], float]) -> PointInStep:
        """Locate the zero of a test function that has opposite signs at the step's ends.

        The corrector may fail close to the zero, as it does at a branch point. The result is then the point with the
        smallest test among those that it did reach.
        """
        reached = {0.0: self.before, self.h: self.after}

        def test_at(h: float) -> float:
            if h not in reached:
                point = corrected(self.before.curve, self.before.y, self.before.tangent, h)
                if point is None:
                    raise _CorrectorFailed
                reached[h] = point
            return test(reached[h])

        with suppress(_CorrectorFailed):
            brentq(test_at, 0.0, self.h, xtol=_LOCATED, disp=False)
        best_h = min(reached, key=lambda h: abs(test(reached[h])))
        return PointInStep(best_h, reached[best_h])

    def fold(self) -> PointInStep:
        """Locate the point with dp/dh = 0, in a step that passes a fold."""
        return self.zero_of(lambda point: point.dp_dh)

    def stability_changes(self, neutral: float) -> Iterator[StabilityChange]:
        """Locate each mode or pair that is stable at one end of the step, and unstable at the other.

        The modes are sorted by their growth. So if one end has a unstable modes and the other has b > a, those in the
        places from a to b - 1 change. It ends at a mode whose growth is within `neutral` of 0 at both ends, since
        rounding alone may have changed that.
        """
        mode = min(self.before.unstable_modes, self.after.unstable_modes)
        first_stable_mode = max(self.before.unstable_modes, self.after.unstable_modes)
        while mode < first_stable_mode:
            if max(abs(self.before.growth[mode]), abs(self.after.growth[mode])) < neutral:
                return
            h, point = self.zero_of(partial(_growth_of_mode, mode))
            value = complex(point.spectrum[mode])
            yield StabilityChange(h=h, point=point, value=value)
            mode += 2 if value.imag else 1  # a complex mode's conjugate has changed with it


def _rebased(point: CurvePoint) -> CurvePoint:
    curve, y, tangent = point.curve.rebased(point.y, point.tangent)
    return replace(point, curve=curve, y=y, tangent=normalised(curve, tangent))


def _accepted_step(point: CurvePoint, h: float) -> ContinuationStep | None:
    """Halve h until the corrector converges without a sharp turn. Return None if h or the meter runs out first."""
    while True:
        if h < _SHORTEST_STEP or current().spent:
            return None
        after = corrected(point.curve, point.y, point.tangent, h)
        if after is not None:
            step = ContinuationStep(before=point, after=after, h=h)
            if step.turn_cosine > _SHARPEST_TURN:
                return step
        h /= 2


class Continuation:
    """A walk along a curve, from a start in the direction of its tangent."""

    def __init__(self, start: CurvePoint, first_step: float) -> None:
        self.start = start
        self.first_step = first_step
        self.why_lost: str | None = None  # set once the steps have run out before the end of the range

    def steps(self) -> Iterator[ContinuationStep]:
        """Yield one step after another. If the curve reaches p = ±1, the last one ends there."""
        point = self.start
        h = self.first_step
        for _ in range(_MOST_STEPS):
            point = _rebased(point)
            step = _accepted_step(point, min(h, point.curve.longest_step(point.y)))
            if step is None:
                self.why_lost = (
                    f"it {current().complaint}" if current().spent else "Newton's method no longer converges"
                )
                return

            if abs(step.after.p) > 1:
                if abs(point.p) < 1:
                    edge = step.zero_of(lambda tried: abs(tried.p) - 1)
                    yield ContinuationStep(before=point, after=edge.point, h=edge.h)
                return

            yield step
            point = step.after
            h = step.h
            if step.turn_cosine > _GENTLE_TURN:
                h *= _STEP_GROWTH
        self.why_lost = f"it is still not finished after {_MOST_STEPS:,} steps"


@dataclass(frozen=True)
class HalfBranch:
    """The part of a branch that lies in one direction from its seed."""

    points: list[CurvePoint]  # the seed is the first
    why_lost: str | None = None  # for the user. None if it ends with the range, on another branch or on itself
    is_loop: bool = False  # whether it has come back to the seed


def joined(backward: HalfBranch, forward: HalfBranch) -> list[CurvePoint]:
    """Return the points of both halves from one end of the branch to the other, with the seed only once."""
    return [*reversed(backward.points[1:]), *forward.points]
