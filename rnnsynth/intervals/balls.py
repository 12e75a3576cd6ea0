"""Ball arithmetic on arrays: every operation returns a centre and a radius that hold the exact result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

UNIT = 2.0**-53  # the relative error of one correctly rounded operation
LIBRARY_ERROR = 32 * UNIT  # assumed of NumPy's elementary functions: 16 units in the last place
_TINY = 1e-300


def up(radius: Any) -> Any:
    """Above the exact value of a non-negative sum or product that took up to a million roundings, or underflowed."""
    return radius * (1 + 1e-9) + _TINY


@dataclass(frozen=True)
class Ball:
    """NaN or inf in either field means that nothing is known."""

    centre: Any
    radius: Any = 0.0

    @staticmethod
    def between(low: Any, high: Any) -> "Ball":
        centre = (low + high) / 2
        return Ball(centre, up(np.maximum(high - centre, centre - low)))

    @property
    def low(self) -> Any:
        return np.nextafter(self.centre - self.radius, -np.inf)

    @property
    def high(self) -> Any:
        return np.nextafter(self.centre + self.radius, np.inf)

    @property
    def magnitude(self) -> Any:
        return up(np.abs(self.centre) + self.radius)

    def __neg__(self) -> "Ball":
        return Ball(-self.centre, self.radius)

    def __add__(self, other: "Ball | int") -> "Ball":
        other = other if isinstance(other, Ball) else Ball(float(other))
        centre = self.centre + other.centre
        return Ball(centre, up(self.radius + other.radius + UNIT * np.abs(centre)))

    def __mul__(self, other: "Ball | int") -> "Ball":
        other = other if isinstance(other, Ball) else Ball(float(other))
        centre = self.centre * other.centre
        spread = np.abs(self.centre) * other.radius + self.radius * (np.abs(other.centre) + other.radius)
        return Ball(centre, up(spread + UNIT * np.abs(centre)))

    def __truediv__(self, whole: int) -> "Ball":
        centre = self.centre / whole
        return Ball(centre, up(self.radius / abs(whole) + UNIT * np.abs(centre)))

    def scaled(self, power_of_two: float) -> "Ball":
        """Exact, but for underflow."""
        return Ball(self.centre * power_of_two, up(self.radius * power_of_two))

    def reciprocal(self) -> "Ball":
        ball = self.monotone(np.reciprocal)
        return Ball(ball.centre, np.where((self.low > 0) | (self.high < 0), ball.radius, np.inf))

    def monotone(self, function: Callable[[Any], Any], floor: float = -np.inf, ceiling: float = np.inf) -> "Ball":
        """A monotone function's values over the part of the ball that is within its domain [floor, ceiling]."""
        ends = function(np.maximum(self.low, floor)), function(np.minimum(self.high, ceiling))
        ball = Ball.between(np.minimum(*ends), np.maximum(*ends))
        return Ball(ball.centre, up(ball.radius + LIBRARY_ERROR * ball.magnitude))

    def wave(self, function: Callable[[Any], Any]) -> "Ball":
        """Sine or cosine, whose slope is at most 1."""
        wide = self.radius > 1
        return Ball(np.where(wide, 0.0, function(self.centre)), np.where(wide, 1.0, up(self.radius + LIBRARY_ERROR)))
