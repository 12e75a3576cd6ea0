"""An angle as a point on the unit circle."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.fitted.rewrites.base import Coordinate

_BEYOND_THE_CIRCLE = 1.1  # the box is this much wider than the circle, which leaves room for the network's error
_MOST_HARMONICS = 6  # sin(kx) is a polynomial of degree k on the circle, and a higher one costs more than atan2
_DIAMETER = 2.0
_TINY = 1e-300  # keeps the tangent at the circle's centre from being 0 / 0


@dataclass(frozen=True)
class Angle(Coordinate):
    """The coordinate y = (cos x, sin x), for a state in which the field has the period 2π. It may wind without end.

    `fitted/periodicity.py` checks that condition.
    """

    @property
    def outputs(self) -> tuple[str, ...]:
        return f"cos({self.state})", f"sin({self.state})"

    def forward(self, x: Any, library: Any = np) -> list[Any]:
        return [library.cos(x), library.sin(x)]

    def restore(self, y: Any, library: Any = np) -> Any:
        """Return the angle in [-π, π]."""
        return library.arctan2(y[..., 1], y[..., 0])

    def restore_orbits(self, y: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return the angles unwound from their starts. They must move by less than π between two rows."""
        angles = np.unwrap(self.restore(y), axis=1)
        turns_at_start = np.round((starts[:, None] - angles[:, :1]) / (2 * np.pi))
        return angles + 2 * np.pi * turns_at_start

    def forward_limits(self, limits: np.ndarray) -> np.ndarray:
        return np.tile([-_BEYOND_THE_CIRCLE, _BEYOND_THE_CIRCLE], (2, 1))

    def restore_limits(self, box: np.ndarray) -> np.ndarray:
        return np.array([-np.inf, np.inf])

    def error_scale(self, ranges: np.ndarray) -> np.ndarray:
        """Return the chord of the arc that the angle covers, up to the circle's diameter, for both outputs."""
        chord = float(np.hypot(*ranges))
        return np.full(2, min(chord, _DIAMETER))

    def tangent(self, y: np.ndarray) -> np.ndarray:
        """Return (-sin x, cos x)."""
        turned = y[:, ::-1] * [-1, 1]
        radii = np.linalg.norm(y, axis=1, keepdims=True)
        return turned / (radii + _TINY)

    def substitute(self, expression: Any, x: Any, y: list[Any]) -> Any:
        """Return the expression in y. A sine or cosine of k x + rest becomes a polynomial, and any other x is atan2."""
        from rnnsynth.expressions import functions

        if x not in expression.free_symbols:
            return expression
        if expression == x:
            return functions.atan2(y[1], y[0])
        if expression.func in (functions.sin, functions.cos):
            polynomials = _cosine_and_sine(expression.args[0], x, y)
            if polynomials is not None:
                cosine, sine = polynomials
                return cosine if expression.func is functions.cos else sine

        arguments = [self.substitute(argument, x, y) for argument in expression.args]
        return expression.func(*arguments)

    def restoring_rates(self, y: list[Any], pace: Any) -> list[Any]:
        """Return pace · (1 - |y|²) / 2 · y, the normal form of a limit cycle, which makes the circle attract."""
        growth = pace * (1 - y[0] ** 2 - y[1] ** 2) / 2
        return [growth * output for output in y]


def _cosine_and_sine(argument: Any, x: Any, y: list[Any]) -> tuple[Any, Any] | None:
    """Return the cosine and the sine of the argument k x + rest, as polynomials in y = (cos x, sin x).

    They are built from those of the rest, by turning |k| times through ±x with the addition theorems

        cos(a + x) = cos a cos x - sin a sin x,    sin(a + x) = cos a sin x + sin a cos x

    Return None if the argument is not of that form with a small whole k.
    """
    import sympy

    from rnnsynth.expressions import functions
    from rnnsynth.expressions.compiler import gradient

    k = gradient(argument, {}).get(x, sympy.S.Zero)
    rest = sympy.expand(argument - k * x)
    if not k.is_Integer or abs(k) > _MOST_HARMONICS or x in rest.free_symbols:
        return None

    cosine_of_turn = y[0]
    sine_of_turn = y[1] * sympy.sign(k)
    cosine = functions.cos(rest)
    sine = functions.sin(rest)
    for _ in range(abs(k)):
        next_cosine = sympy.expand(cosine * cosine_of_turn - sine * sine_of_turn)
        sine = sympy.expand(cosine * sine_of_turn + sine * cosine_of_turn)
        cosine = next_cosine
    return cosine, sine
