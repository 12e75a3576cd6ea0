"""An angle as a point on the unit circle."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.fitted.rewrites.base import Coordinate

_BEYOND_THE_CIRCLE = 1.1  # the box is this much wider than the circle, which leaves room for the network's error
_MOST_HARMONICS = 6  # sin(kx) is a polynomial of degree k on the circle, and a higher one costs more than atan2


@dataclass(frozen=True)
class Angle(Coordinate):
    """y = (cos x, sin x), for a state in which the field has the period 2π. It may then wind without end.

    `fitted/periodicity.py` checks that condition.
    """

    @property
    def outputs(self) -> tuple[str, ...]:
        return f"cos({self.state})", f"sin({self.state})"

    def forward(self, x: Any, library: Any = np) -> list[Any]:
        return [library.cos(x), library.sin(x)]

    def restore(self, y: Any, library: Any = np) -> Any:
        """In [-π, π]."""
        return library.arctan2(y[..., 1], y[..., 0])

    def restore_orbits(self, y: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Unwound from the start. The angle must move by less than π between two rows."""
        angles = np.unwrap(self.restore(y), axis=1)
        return angles + 2 * np.pi * np.round((starts[:, None] - angles[:, :1]) / (2 * np.pi))

    def forward_limits(self, limits: np.ndarray) -> np.ndarray:
        return np.tile([-_BEYOND_THE_CIRCLE, _BEYOND_THE_CIRCLE], (2, 1))

    def restore_limits(self, box: np.ndarray) -> np.ndarray:
        return np.array([-np.inf, np.inf])

    def error_scale(self, ranges: np.ndarray) -> np.ndarray:
        return np.full(2, min(float(np.hypot(*ranges)), 2.0))  # the chord of its arc, up to the circle's diameter

    def tangent(self, y: np.ndarray) -> np.ndarray:
        return y[:, ::-1] * [-1, 1] / (np.linalg.norm(y, axis=1, keepdims=True) + 1e-300)

    def substitute(self, expression: Any, x: Any, y: list[Any]) -> Any:
        """A sine or cosine of k x + rest becomes a polynomial in y, by the addition theorem. Any other x is atan2."""
        import sympy

        from rnnsynth.expressions import functions
        from rnnsynth.expressions.compiler import gradient

        if x not in expression.free_symbols:
            return expression
        if expression == x:
            return functions.atan2(y[1], y[0])
        if expression.func in (functions.sin, functions.cos):
            k = gradient(expression.args[0], {}).get(x, sympy.S.Zero)
            rest = sympy.expand(expression.args[0] - k * x)
            if k.is_Integer and abs(k) <= _MOST_HARMONICS and x not in rest.free_symbols:
                cos, sin, sine = functions.cos(rest), functions.sin(rest), y[1] * sympy.sign(k)
                for _ in range(abs(k)):
                    cos, sin = sympy.expand(cos * y[0] - sin * sine), sympy.expand(cos * sine + sin * y[0])
                return cos if expression.func is functions.cos else sin
        return expression.func(*(self.substitute(each, x, y) for each in expression.args))

    def restoring_rates(self, y: list[Any], pace: Any) -> list[Any]:
        """The normal form of a limit cycle, which makes the circle attract."""
        return [pace * (1 - y[0] ** 2 - y[1] ** 2) / 2 * each for each in y]
