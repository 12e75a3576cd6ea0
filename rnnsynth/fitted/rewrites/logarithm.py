"""A positive state as its logarithm."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.fitted.rewrites.base import Coordinate


@dataclass(frozen=True)
class Logarithm(Coordinate):
    """y = log x, for a state that stays positive and spans decades. An error in y is a relative error in x."""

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
        return np.log(limits[None]) if limits[0] > 0 else np.full((1, 2), np.nan)

    def restore_limits(self, box: np.ndarray) -> np.ndarray:
        return np.exp(box[0])

    def error_scale(self, ranges: np.ndarray) -> np.ndarray:
        return np.minimum(ranges, 1.0)

    def substitute(self, expression: Any, x: Any, y: list[Any]) -> Any:
        from rnnsynth.expressions.functions import exp

        return _with_exponentials_merged(expression.xreplace({x: exp(y[0])}))


def _with_exponentials_merged(node: Any) -> Any:
    """exp(a) exp(b) as exp(a + b), which is a function of one linear form and so can be constructed."""
    import sympy

    from rnnsynth.expressions.functions import exp

    if not (node.is_Mul or node.is_Pow):
        return node.func(*map(_with_exponentials_merged, node.args)) if node.args else node
    powers = [each.as_base_exp() for each in sympy.Mul.make_args(node)]
    total = sympy.Add(*(base.args[0] * power for base, power in powers if base.func is exp))
    others = (_with_exponentials_merged(base) ** power for base, power in powers if base.func is not exp)
    return exp(total) * sympy.Mul(*others)
