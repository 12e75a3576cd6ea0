"""Terms in t alone, as inputs that no user has to supply."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.program import Program
from rnnsynth.expressions.switches import switch_times
from rnnsynth.systems.fields import with_limits
from rnnsynth.systems.rewrites.base import Rewrite
from rnnsynth.systems.signals import CLOCK, TIME, Formula, parsed

_MOST_INNER = 3  # terms that do not merely add. Each is a variable of the fit, where t would be one
_TIMES, _MARGIN = 20_001, 0.15


@dataclass(frozen=True)
class TimeTerm(Rewrite):
    """A term in t alone, or t itself, is an input of the network. The input is named by the term's text."""

    text: str

    def describe(self) -> str:
        return f"the term {self.text} is an input of the network"

    @property
    def signal(self) -> Formula:
        return CLOCK if self.text == TIME else parsed(self.text)


def _lifted(node: Any, time: Any, found: dict[Any, Any], inner: bool) -> Any:
    """With a new symbol for each largest part in t alone. Unless `inner`, only for the part that is added."""
    import sympy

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


def signal_range(name: str, program: Program, duration: float) -> list[float]:
    """With a margin, except beyond zero, where the field may have a pole."""
    switches = switch_times(program, 0, duration)
    times = np.concatenate([np.linspace(0, duration, _TIMES), switches, np.nextafter(switches, 0)])
    values = with_limits(program, times[:, None])[:, 0]
    for time in times[~np.isfinite(values)][:1]:
        raise InputError(
            f"equations: the term {quote(name)} is undefined at t = {time:g}. Define it for the whole duration."
        )
    low, high = values.min(), values.max()
    margin = _MARGIN * (high - low or abs(high) or 1.0) / 2
    return [
        max(low - margin, low / 2) if low > 0 else low - margin,
        min(high + margin, high / 2) if high < 0 else high + margin,
    ]
