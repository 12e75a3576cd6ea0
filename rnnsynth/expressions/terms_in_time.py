"""The parts of a rate that depend on t alone."""

from collections.abc import Sequence
from typing import Any

import sympy

from rnnsynth.expressions.printing import as_text

_MOST_INNER = 3  # terms that do not merely add. Each is a variable of the fit, where t would be one


def _lifted(node: Any, time: Any, found: dict[Any, Any], inner: bool) -> Any:
    """With a new symbol for each largest part in t alone. Unless `inner`, only for the part that is added."""
    if time not in node.free_symbols or node == time:
        return node
    if node.free_symbols == {time}:
        return found.setdefault(node, sympy.Symbol(f"w{len(found):05}"))
    parts = list(node.args)
    alone = [part for part in parts if part.free_symbols == {time}]
    if alone and (node.is_Add or (node.is_Mul and inner)):
        rest, joined = [part for part in parts if part.free_symbols != {time}], node.func(*alone)
        term = joined if joined.as_coeff_Mul()[1] == time else _lifted(joined, time, found, inner)
        return node.func(term, *(_lifted(part, time, found, inner) if inner else part for part in rest))
    return node.func(*(_lifted(part, time, found, inner) for part in parts)) if inner else node


def split_timed(rates: Sequence[Any], time: Any) -> tuple[list[Any], dict[Any, Any]]:
    """The rates with new symbols, and each term with the symbol that stands for it."""
    added: dict[Any, Any] = {}
    rates = [_lifted(rate, time, added, inner=False) for rate in rates]
    every = dict(added)
    deeper = [_lifted(rate, time, every, inner=True) for rate in rates]
    return (deeper, every) if len(every) - len(added) <= _MOST_INNER else (list(rates), added)


def term_name(term: Any, time: Any) -> str:
    """Its text in brackets, by which a network file tells it from an input that the user supplies."""
    return f"({as_text(term, {time: 't'}, exact=False)})"
