"""Jumps and roots rounded off, so that an orbit which would stick on one can be followed."""

from dataclasses import dataclass
from typing import Any

from rnnsynth.systems.rewrites.base import Rewrite


@dataclass(frozen=True)
class Smoothing(Rewrite):
    """sign(x) becomes tanh(x / w), a step or a comparison likewise, and a root xᵖ becomes x (x² + w²)^((p - 1) / 2)."""

    width: float  # w

    def describe(self) -> str:
        return f"jumps and roots were smoothed over a width of {self.width:g}"

    def apply(self, node: Any, states: set[Any]) -> Any:
        """The SymPy expression with each jump or root that depends on those symbols smoothed."""
        import sympy

        from rnnsynth.expressions import functions as f

        if not node.args or not node.free_symbols & states:
            return node
        width, (x, *rest) = sympy.Rational(repr(self.width)), (self.apply(each, states) for each in node.args)
        if node.func is f.where:
            return x * rest[0] + (1 - x) * rest[1] if _is_truth(node.args[0]) else f.where(node.args[0], *rest)
        if node.func in (f.sign, f.heaviside):
            return f.tanh(x / width) if node.func is f.sign else (1 + f.tanh(x / width)) / 2
        exponent = f.HALF if node.func is f.sqrt else rest[0] if node.func is f.real_power else sympy.S.One
        exponent = exponent.replace(f.unfolded, lambda value: value)
        if exponent.is_Rational and 0 < exponent < 1:
            return x * f.power(x**2 + width**2, (exponent - 1) / 2)
        return node.func(x, *rest)


def _is_truth(node: Any) -> bool:
    """Whether it is always 0 or 1."""
    from rnnsynth.expressions import functions as f

    if node.func is f.where:
        return all(map(_is_truth, node.args[1:]))
    return node in (0, 1) or node.func is f.heaviside or (node.is_Mul and all(map(_is_truth, node.args)))
