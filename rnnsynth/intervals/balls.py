"""Ball arithmetic on arrays: every operation returns a centre and a radius that hold the exact result.

A ball (c, r) stands for every real x with |x - c| ≤ r. Rounding is accounted for by three rules, here and in all that
builds on this module:

1. The float y that + - × or ÷ returns differs from the exact result by at most UNIT |y|, but for underflow.
   A sum of k products differs from its exact value by at most (k + 1) UNIT times the sum of their sizes.
2. The float y that an elementary function returns differs from the exact result by at most LIBRARY_ERROR |y|.
3. A radius is itself computed in floats, so it goes through `up`, which makes it an upper bound again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

UNIT = 2.0**-53  # the relative error of one correctly rounded operation
LIBRARY_ERROR = 32 * UNIT  # assumed of NumPy's elementary functions: 16 units in the last place
_INFLATION = 1 + 1e-9  # above (1 + UNIT)^k for a million roundings k
_UNDERFLOW = 1e-300  # above all that those operations can lose by underflow


def up(radius: Any) -> Any:
    """Return an upper bound of the exact value of a sum or product of non-negative floats.

    `radius` is its computed value, which may have taken up to a million roundings, or have underflowed.
    """
    return radius * _INFLATION + _UNDERFLOW


@dataclass(frozen=True)
class Ball:
    """All reals within `radius` of `centre`, entry by entry. NaN or inf in either field means that nothing is known."""

    centre: Any
    radius: Any = 0.0

    @staticmethod
    def between(low: Any, high: Any) -> "Ball":
        """Return a ball that holds the interval [low, high]."""
        centre = (low + high) / 2
        return Ball(centre, up(np.maximum(high - centre, centre - low)))

    @property
    def low(self) -> Any:
        """A float that is at most c - r."""
        return np.nextafter(self.centre - self.radius, -np.inf)

    @property
    def high(self) -> Any:
        """A float that is at least c + r."""
        return np.nextafter(self.centre + self.radius, np.inf)

    @property
    def magnitude(self) -> Any:
        """A float that is at least |x| for every x in the ball."""
        return up(np.abs(self.centre) + self.radius)

    def indexed(self, index: Any) -> "Ball":
        """Return the entries that a NumPy index selects. The radius must have the shape of the centre."""
        return Ball(self.centre[index], self.radius[index])

    def __neg__(self) -> "Ball":
        return Ball(-self.centre, self.radius)

    def __add__(self, other: "Ball | int") -> "Ball":
        """Add, by |x + y - (c₁ + c₂)| ≤ r₁ + r₂."""
        if not isinstance(other, Ball):
            other = Ball(float(other))
        centre = self.centre + other.centre
        both_radii = self.radius + other.radius
        return Ball(centre, up(both_radii + UNIT * np.abs(centre)))

    def __sub__(self, other: "Ball") -> "Ball":
        return self + -other

    def __mul__(self, other: "Ball | int") -> "Ball":
        """Multiply, by |x y - c₁ c₂| ≤ |c₁| r₂ + r₁ (|c₂| + r₂)."""
        if not isinstance(other, Ball):
            other = Ball(float(other))
        centre = self.centre * other.centre
        spread = np.abs(self.centre) * other.radius + self.radius * (np.abs(other.centre) + other.radius)
        return Ball(centre, up(spread + UNIT * np.abs(centre)))

    def __truediv__(self, divisor: int) -> "Ball":
        """Divide by a whole number k, by |x / k - c / k| ≤ r / |k|."""
        centre = self.centre / divisor
        return Ball(centre, up(self.radius / abs(divisor) + UNIT * np.abs(centre)))

    def scaled(self, power_of_two: float) -> "Ball":
        """Multiply by a positive power of two, which is exact but for underflow."""
        return Ball(self.centre * power_of_two, up(self.radius * power_of_two))

    def reciprocal(self) -> "Ball":
        """Enclose 1 / x. It is monotone on either side of zero, and unbounded on a ball that may hold zero."""
        one_sided = self.monotone(np.reciprocal)
        excludes_zero = (self.low > 0) | (self.high < 0)
        return Ball(one_sided.centre, np.where(excludes_zero, one_sided.radius, np.inf))

    def monotone(self, function: Callable[[Any], Any], floor: float = -np.inf, ceiling: float = np.inf) -> "Ball":
        """Enclose a monotone function, whose values lie between those at the two ends.

        Only the part of the ball within the function's domain [floor, ceiling] counts.
        """
        at_low = function(np.maximum(self.low, floor))
        at_high = function(np.minimum(self.high, ceiling))
        values = Ball.between(np.minimum(at_low, at_high), np.maximum(at_low, at_high))
        return Ball(values.centre, up(values.radius + LIBRARY_ERROR * values.magnitude))

    def wave(self, function: Callable[[Any], Any]) -> "Ball":
        """Enclose the sine or the cosine, by |f(x) - f(c)| ≤ r. If r > 1, then |f(x)| ≤ 1 is tighter."""
        is_wide = self.radius > 1
        centre = np.where(is_wide, 0.0, function(self.centre))
        radius = np.where(is_wide, 1.0, up(self.radius + LIBRARY_ERROR))
        return Ball(centre, radius)
