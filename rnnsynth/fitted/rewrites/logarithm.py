"""A positive state as its logarithm."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.fitted.rewrites.base import Coordinate


@dataclass(frozen=True)
class Logarithm(Coordinate):
    """The coordinate y = log x, for a state that stays positive and spans decades.

    An error in y is a relative error in x.
    """

    @property
    def outputs(self) -> tuple[str, ...]:
        return (f"log({self.state})",)

    def forward(self, x: Any, library: Any = np) -> list[Any]:
        return [library.log(x)]

    def restore(self, y: Any, library: Any = np) -> Any:
        return library.exp(y[..., 0])

    def check_start(self, x: Any) -> None:
        if not (x > 0).all():
            raise InputError(f"{quote(self.state)} starts at {float(x.min()):g}, but is a logarithm. Start it above 0.")

    def forward_limits(self, limits: np.ndarray) -> np.ndarray:
        """Return the logarithms of the limits, or no limits if the lower one is not above 0."""
        if limits[0] > 0:
            return np.log(limits[None])
        return np.full((1, 2), np.nan)

    def restore_limits(self, box: np.ndarray) -> np.ndarray:
        return np.exp(box[0])

    def error_scale(self, ranges: np.ndarray) -> np.ndarray:
        """Return the range of y, but at most 1, so that spanning many decades excuses no relative error in x."""
        return np.minimum(ranges, 1.0)

    def substitute(self, expression: Any, x: Any, y: list[Any]) -> Any:
        from rnnsynth.expressions.functions import exp

        return _with_exponentials_merged(expression.xreplace({x: exp(y[0])}))


def _with_exponentials_merged(node: Any) -> Any:
    """Return the expression with each product exp(a)^p exp(b)^q as exp(p a + q b).

    That is a function of one linear form, for which a network can be constructed.
    """
    import sympy

    from rnnsynth.expressions.functions import exp

    if not node.args:
        return node
    if not (node.is_Mul or node.is_Pow):
        return node.func(*map(_with_exponentials_merged, node.args))

    exponents = []
    other_factors = []
    for factor in sympy.Mul.make_args(node):
        base, power = factor.as_base_exp()
        if base.func is exp:
            exponents.append(base.args[0] * power)
        else:
            other_factors.append(_with_exponentials_merged(base) ** power)
    return exp(sympy.Add(*exponents)) * sympy.Mul(*other_factors)
