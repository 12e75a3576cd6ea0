"""The parts of a rate that depend on t alone, each of which can be replaced by a symbol and so become an input.

In x' = x sin(t) + cos(2 t), the term cos(2 t) is merely *added*, and sin(t) is an *inner* term.
"""

from collections.abc import Sequence
from typing import Any

import sympy

from rnnsynth.expressions.printing import as_text

_MOST_INNER_TERMS = 3  # each is a variable of the fit, where t would be only one


class _TermReplacer:
    """Replaces terms in t alone by symbols. Equal terms get the same one."""

    def __init__(self, time: Any) -> None:
        self.time = time
        self.symbols: dict[Any, Any] = {}  # for each term

    def _is_in_time_alone(self, node: Any) -> bool:
        return bool(node.free_symbols == {self.time})

    def _symbol_for(self, term: Any) -> Any:
        """Return the symbol that stands for a term in t alone. t itself needs none."""
        if term == self.time:
            return term
        return self.symbols.setdefault(term, sympy.Symbol(f"w{len(self.symbols):05}"))

    def _gathered(self, node: Any) -> tuple[list[Any], list[Any]]:
        """Return one operand for all those of a sum or product that are in t alone, if any are, and the others."""
        in_time_alone = [operand for operand in node.args if self._is_in_time_alone(operand)]
        others = [operand for operand in node.args if not self._is_in_time_alone(operand)]
        if not in_time_alone:
            return [], others

        term = node.func(*in_time_alone)
        _, without_coefficient = term.as_coeff_Mul()
        if without_coefficient == self.time:  # a multiple of t is as simple as a symbol would be
            return [term], others
        return [self._symbol_for(term)], others

    def without_added_term(self, rate: Any) -> Any:
        """Return the rate with a symbol for the part in t alone that is added to the rest."""
        if self._is_in_time_alone(rate):
            return self._symbol_for(rate)
        if not rate.is_Add:
            return rate
        gathered, others = self._gathered(rate)
        if not gathered:
            return rate
        return rate.func(*gathered, *others)

    def without_any_term(self, node: Any) -> Any:
        """Return the expression with a symbol for each largest part in t alone, however deep it lies."""
        if self.time not in node.free_symbols:
            return node
        if self._is_in_time_alone(node):
            return self._symbol_for(node)
        if node.is_Add or node.is_Mul:
            gathered, others = self._gathered(node)
            return node.func(*gathered, *map(self.without_any_term, others))
        return node.func(*map(self.without_any_term, node.args))


def split_timed(rates: Sequence[Any], time: Any) -> tuple[list[Any], dict[Any, Any]]:
    """Return the rates with new symbols for their terms in t alone, and for each term the symbol that stands for it.

    Added terms are always replaced. Inner terms are replaced only if there are few.
    """
    replacer = _TermReplacer(time)
    without_added = [replacer.without_added_term(rate) for rate in rates]
    added_terms = dict(replacer.symbols)

    without_any = [replacer.without_any_term(rate) for rate in without_added]
    inner_count = len(replacer.symbols) - len(added_terms)
    if inner_count > _MOST_INNER_TERMS:
        return without_added, added_terms
    return without_any, replacer.symbols


def term_name(term: Any, time: Any) -> str:
    """Return the term's text in brackets, by which a network file tells it from an input that the user supplies."""
    return f"({as_text(term, {time: 't'}, exact=False)})"
