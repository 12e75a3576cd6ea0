"""Pseudo-arclength continuation (Keller 1977) of a curve G(y) = 0, whose last unknown is the parameter.

From a point y₀ with the tangent t, Newton's method solves G(y) = 0 together with ⟨t, y - y₀⟩ = h. A special point is
where a test function of the corrected point is zero, which Brent's method finds in h.

We know of no library for Python that follows cycles with their stability and needs no Fortran compiler.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from rnnsynth.meter import current

_NEWTON_STEPS, _CONVERGED = 9, 1e-8  # the error is then about the square of that last change
_SHORTEST_STEP, _MOST_STEPS = 1e-7, 1500
_SHARPEST, _GENTLE = (
    np.cos(0.25),
    np.cos(0.1),
)  # of the turn of the tangent in one step: to refuse it, and to lengthen it
_LOCATED = 1e-10  # in h
ENDS = "it reaches the end of the range"

Solve = Callable[[np.ndarray], np.ndarray]
_SECONDS_PER_NEWTON_STEP, _SECONDS_PER_UNKNOWN = 2e-4, 4e-6  # on a typical processor


class Curve(Protocol):
    @property
    def weights(self) -> np.ndarray:
        """Of the inner product of two y."""

    def linearised(self, y: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, Solve]:
        """G(y), and the solver of the linear system whose rows are G's Jacobian and then `row`."""

    def spectrum(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues or multipliers, and the growth of each, which is above 0 if it is unstable. Largest first."""

    def rebased(self, y: np.ndarray, tangent: np.ndarray) -> tuple["Curve", np.ndarray, np.ndarray]:
        """The same curve, point and tangent, in the form that suits the next step."""

    def longest_step(self, y: np.ndarray) -> float: ...


@dataclass(frozen=True, eq=False)
class CurvePoint:
    curve: Curve
    y: np.ndarray
    tangent: np.ndarray
    spectrum: np.ndarray
    growth: np.ndarray

    @property
    def unstable(self) -> int:
        return int((self.growth > 0).sum())


def unit(curve: Curve, vector: np.ndarray) -> np.ndarray:
    return vector / np.sqrt(curve.weights @ vector**2)


def corrected(curve: Curve, start: np.ndarray, tangent: np.ndarray, h: float) -> CurvePoint | None:
    """The point at the pseudo-arclength h from the start, or None if Newton's method fails."""
    y, row = start + h * tangent, curve.weights * tangent
    try:
        for _ in range(_NEWTON_STEPS):
            residual, solve = curve.linearised(y, row)
            current().add(_SECONDS_PER_NEWTON_STEP + _SECONDS_PER_UNKNOWN * len(y))
            change = solve(np.append(-residual, h - row @ (y - start)))
            if not (size := np.abs(change).max()) < 1:
                return None
            y = y + change
            if size < _CONVERGED:
                return CurvePoint(curve, y, unit(curve, solve(np.append(0 * residual, 1))), *curve.spectrum(y))
    except np.linalg.LinAlgError:
        pass
    return None


class _Failed(Exception):
    """Newton's method has failed within a step."""


@dataclass(frozen=True)
class ContinuationStep:
    before: CurvePoint
    after: CurvePoint
    h: float

    def zero_of(self, test: Callable[[CurvePoint], float]) -> tuple[float, CurvePoint]:
        """The h and the point at which a test that changes its sign is zero. If the corrector fails close to it, as at
        a branch point, the nearest point that it did reach."""
        found = {0.0: self.before, self.h: self.after}

        def value(h: float) -> float:
            if h not in found:
                if not (point := corrected(self.before.curve, self.before.y, self.before.tangent, h)):
                    raise _Failed
                found[h] = point
            return test(found[h])

        with suppress(_Failed):
            brentq(value, 0.0, self.h, xtol=_LOCATED, disp=False)
        return min(found.items(), key=lambda pair: abs(test(pair[1])))

    @property
    def turns_back(self) -> bool:
        """Whether it passes a fold: the parameter turns, and one real eigenvalue changes sides."""
        odd = (self.before.unstable - self.after.unstable) % 2 == 1
        return odd and self.before.tangent[-1] * self.after.tangent[-1] < 0

    def crossings(self, least: float) -> Iterator[tuple[float, CurvePoint, complex]]:
        """Where each eigenvalue, or pair, changes sides by more than `least`: h, the point, and the eigenvalue."""
        first, last = sorted((self.before.unstable, self.after.unstable))
        while first < last:
            if max(abs(each.growth[first]) for each in (self.before, self.after)) < least:
                return
            h, point = self.zero_of(lambda each, k=first: each.growth[k])  # type: ignore[misc]
            yield h, point, complex(point.spectrum[first])
            first += 1 + bool(point.spectrum[first].imag)


class Continuation:
    """Iterating gives its steps, and `end` then says why there are no more."""

    def __init__(self, start: CurvePoint, h: float) -> None:
        self.start, self.first_step, self.end = start, h, f"it is still not finished after {_MOST_STEPS:,} steps"

    def __iter__(self) -> Iterator[ContinuationStep]:
        point, h = self.start, self.first_step
        for _ in range(_MOST_STEPS):
            curve, y, tangent = point.curve.rebased(point.y, point.tangent)
            point, h = (
                CurvePoint(curve, y, unit(curve, tangent), point.spectrum, point.growth),
                min(h, curve.longest_step(y)),
            )
            while True:
                if h < _SHORTEST_STEP or current().spent:
                    self.end = f"it {current().complaint}" if current().spent else "Newton's method no longer converges"
                    return
                after = corrected(curve, point.y, point.tangent, h)
                if after and (turn := curve.weights @ (after.tangent * point.tangent)) > _SHARPEST:
                    break
                h /= 2
            if abs(after.y[-1]) > 1:
                if abs(point.y[-1]) < 1:
                    h, after = ContinuationStep(point, after, h).zero_of(lambda each: abs(each.y[-1]) - 1)
                    yield ContinuationStep(point, after, h)
                self.end = ENDS
                return
            yield ContinuationStep(point, after, h)
            point, h = after, h * (1.6 if turn > _GENTLE else 1)
