"""Jumps and roots rounded off, so that an orbit which would stick on one can be followed.

Each corner whose argument x depends on a state is rounded over a width w:

    sign(x)            becomes  tanh(x / w)
    heaviside(x)       becomes  (1 + tanh(x / w)) / 2, and so does a comparison, which is made of such steps
    xᵖ for 0 < p < 1   becomes  x (x² + w²)^((p - 1) / 2)
    where(x, a, b)     becomes  x a + (1 - x) b, if x is made of steps, and so has been rounded itself

The width is in the units of x. It must be so narrow that a narrower one changes nothing.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rnnsynth.errors import InputError, quote
from rnnsynth.fitted.rewrites.base import Rewrite

if TYPE_CHECKING:
    from rnnsynth.expressions.scope import Scope


@dataclass(frozen=True)
class Smoothing(Rewrite):
    """The rounding of all corners of a system's field."""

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
        """Return the rates, which are SymPy expressions, with each jump or root that depends on their states smoothed.

        Those states are the scope's first variables.
        """
        states = set(scope.symbols[: len(rates)])
        widths = self._widths_of(corners(rates, scope), scope)
        return [_smoothed(rate, states, widths) for rate in rates]

    def _widths_of(self, arguments: list[Any], scope: "Scope") -> dict[Any, Any]:
        """Return the width for each of the corners' arguments, as the exact rational that the user wrote."""
        import sympy

        special = {scope.expression(f"smoothing_of.{text}", text): (text, width) for text, width in self.widths}
        widths = dict.fromkeys(arguments, self.width)
        for argument, (text, width) in special.items():
            if argument not in widths:
                raise InputError(
                    f"smoothing_of: {quote(text)} is not the argument of a jump or a root. Write it as there."
                )
            widths[argument] = width
        return {argument: sympy.Rational(repr(width)) for argument, width in widths.items()}


def corners(rates: list[Any], scope: "Scope") -> list[Any]:
    """Return the arguments of the jumps and roots that depend on the rates' states, each once and in a fixed order."""
    import sympy

    from rnnsynth.expressions import functions

    arguments = set()
    for rate in rates:
        for node in rate.atoms(sympy.Function):
            is_jump = node.func in (functions.sign, functions.heaviside)
            if is_jump or _root_exponent(node) is not None:
                arguments.add(node.args[0])

    states = set(scope.symbols[: len(rates)])
    of_states = [argument for argument in arguments if argument.free_symbols & states]
    return sorted(of_states, key=sympy.default_sort_key)


def _smoothed(node: Any, states: set[Any], widths: dict[Any, Any]) -> Any:
    """Return the expression with its corners rounded as the module says. `widths` goes by their written arguments."""
    from rnnsynth.expressions import functions

    if not node.args or not node.free_symbols & states:
        return node
    written_x = node.args[0]
    x, *others = (_smoothed(argument, states, widths) for argument in node.args)

    if node.func is functions.sign:
        return functions.tanh(x / widths[written_x])
    if node.func is functions.heaviside:
        return (1 + functions.tanh(x / widths[written_x])) / 2
    if node.func is functions.where:
        then, otherwise = others
        if _is_truth_value(written_x):
            return x * then + (1 - x) * otherwise
        return functions.where(written_x, then, otherwise)

    exponent = _root_exponent(node)
    if exponent is not None:
        return x * functions.power(x**2 + widths[written_x] ** 2, (exponent - 1) / 2)
    return node.func(x, *others)


def _root_exponent(node: Any) -> Any:
    """Return the exponent p if the node is a root xᵖ with 0 < p < 1, and otherwise None."""
    from rnnsynth.expressions import functions

    if node.func is functions.sqrt:
        return functions.HALF
    if node.func is not functions.real_power:
        return None
    exponent = node.args[1].replace(functions.unfolded, lambda value: value)
    if exponent.is_Rational and 0 < exponent < 1:
        return exponent
    return None


def _is_truth_value(node: Any) -> bool:
    """Return whether the expression is always 0 or 1."""
    from rnnsynth.expressions import functions

    if node.func is functions.where:
        return all(_is_truth_value(branch) for branch in node.args[1:])
    if node.is_Mul:
        return all(_is_truth_value(factor) for factor in node.args)
    return node in (0, 1) or node.func is functions.heaviside
