"""Jumps and roots rounded off, so that an orbit which would stick on one can be followed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rnnsynth.errors import InputError, quote
from rnnsynth.fitted.rewrites.base import Rewrite

if TYPE_CHECKING:
    from rnnsynth.expressions.scope import Scope


@dataclass(frozen=True)
class Smoothing(Rewrite):
    """sign(x) becomes tanh(x / w), a step or a comparison likewise, and a root xᵖ becomes x (x² + w²)^((p - 1) / 2).

    The width w is in the units of the argument x. It must be so narrow that a narrower one changes nothing.
    """

    width: float
    widths: tuple[tuple[str, float], ...] = ()  # the text of each argument that has a width of its own, and that width

    def describe(self) -> str:
        others = "".join(f", and over {width:g} in {text}" for text, width in self.widths)
        return f"jumps and roots were smoothed over a width of {self.width:g}{others}"

    @property
    def subject(self) -> str:
        return f"the system smoothed over {self.width:g}"

    @property
    def remedy(self) -> str:
        return "set a narrower `smoothing`"

    def apply(self, rates: list[Any], scope: "Scope") -> list[Any]:
        """The SymPy expressions with each jump or root that depends on their states smoothed."""
        import sympy

        states, known = set(scope.symbols[: len(rates)]), corners(rates, scope)
        own = {scope.expression(f"smoothing_of.{text}", text): (text, width) for text, width in self.widths}
        for text, _ in (pair for argument, pair in own.items() if argument not in known):
            raise InputError(f"smoothing_of: {quote(text)} is not the argument of a jump or a root. Write it as there.")
        widths = {each: sympy.Rational(repr(own[each][1] if each in own else self.width)) for each in known}
        return [_smoothed(rate, states, widths) for rate in rates]


def _root(node: Any) -> Any:
    """The exponent p of a root xᵖ with 0 < p < 1; None for any other node."""
    from rnnsynth.expressions import functions as f

    if node.func is not f.real_power:
        return f.HALF if node.func is f.sqrt else None
    exponent = node.args[1].replace(f.unfolded, lambda value: value)
    return exponent if exponent.is_Rational and 0 < exponent < 1 else None


def corners(rates: list[Any], scope: "Scope") -> list[Any]:
    """The arguments of the jumps and roots that depend on the rates' states."""
    from sympy import Function, default_sort_key

    from rnnsynth.expressions import functions as f

    states, nodes = set(scope.symbols[: len(rates)]), {node for rate in rates for node in rate.atoms(Function)}
    found = {node.args[0] for node in nodes if node.func in (f.sign, f.heaviside) or _root(node)}
    return sorted((each for each in found if each.free_symbols & states), key=default_sort_key)


def _smoothed(node: Any, states: set[Any], widths: dict[Any, Any]) -> Any:
    from rnnsynth.expressions import functions as f

    if not node.args or not node.free_symbols & states:
        return node
    x, *rest = (_smoothed(each, states, widths) for each in node.args)
    if node.func is f.where:
        return x * rest[0] + (1 - x) * rest[1] if _is_truth(node.args[0]) else f.where(node.args[0], *rest)
    if node.func in (f.sign, f.heaviside):
        step = f.tanh(x / widths[node.args[0]])
        return step if node.func is f.sign else (1 + step) / 2
    if exponent := _root(node):
        return x * f.power(x**2 + widths[node.args[0]] ** 2, (exponent - 1) / 2)
    return node.func(x, *rest)


def _is_truth(node: Any) -> bool:
    """Whether it is always 0 or 1."""
    from rnnsynth.expressions import functions as f

    if node.func is f.where:
        return all(map(_is_truth, node.args[1:]))
    return node in (0, 1) or node.func is f.heaviside or (node.is_Mul and all(map(_is_truth, node.args)))
