"""The delays in a spec's equations, taken out as variables of their own."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.expressions import functions
from rnnsynth.expressions.printing import as_text
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.lags import Lag
from rnnsynth.systems.signals import TIME


def delayed_symbol(column: int, lag: float) -> Any:
    return sympy.Symbol(f"d{column:05}_{lag!r}")


@dataclass
class DelayReader:
    """delay(f(x, t), lag) becomes f(x_lag, t - lag), with a new symbol for each variable and lag.
    Nested lags add up."""

    scope: Scope  # its variables are the `names`, any white noises, and t
    names: Sequence[str]  # the states and the named inputs
    constants: Collection[str]  # those of the inputs that are varied parameters, and so have no past of their own
    found: set[tuple[int, float]] = field(default_factory=set)  # each delayed variable's column, with the lag

    def rate(self, place: str, text: str) -> Any:
        rate = self.scope.rate(place, text)
        return self._shifted(place, rate, sympy.S.Zero) if self.scope.has_delays else rate

    def _lag(self, place: str, given: Any) -> Any:
        lag = given.replace(functions.unfolded, lambda value: value)
        if not lag.is_Rational:
            spelt = {**dict(zip(self.scope.symbols, self.names)), self.scope.symbols[-1]: TIME}
            used = ", ".join(sorted(spelt.get(each, "noise") for each in lag.free_symbols))
            raise InputError(
                f"{place}: the lag of a delay depends on {used}, and a delay that varies is not supported. A network's "
                "memory has one length, which is part of its weights. Give a constant lag."
            )
        if lag < 0:
            raise InputError(f"{place}: the lag {float(lag):g} is negative, which looks ahead. Give a positive lag.")
        return lag

    def _shifted(self, place: str, node: Any, lag: Any) -> Any:
        if node.func is functions.delay:
            return self._shifted(place, node.args[0], lag + self._lag(place, node.args[1]))
        if not node.is_Symbol or lag == 0:
            return node.func(*(self._shifted(place, each, lag) for each in node.args)) if node.args else node
        if node == self.scope.symbols[-1]:
            return node - lag
        if (column := self.scope.symbols.index(node)) >= len(self.names):
            raise InputError(f"{place}: white noise cannot be delayed. Take it out of the delay.")
        if self.names[column] in self.constants:
            return node
        self.found.add((column, lag.p / lag.q))
        return delayed_symbol(column, lag.p / lag.q)

    def lags(self, history: Mapping[str, str]) -> tuple[Lag, ...]:
        """Of the rates that have been read."""
        texts = history_texts("history", history, self.names, self.scope)
        return tuple(Lag(self.names[at], lag, texts.get(self.names[at])) for at, lag in sorted(self.found))


def history_texts(section: str, history: Mapping[str, str], names: Sequence[str], scope: Scope) -> dict[str, str]:
    """Each history as an expression of t alone, with its parameters written out."""
    time = scope.symbols[-1]
    texts = {}
    for key, text in history.items():
        if normalize(key) not in names:
            raise InputError(f"{section}: {quote(key)} is no state and no input. {suggestion(key, names)}")
        expression = scope.expression(f"{section}.{key}", text)
        if expression.free_symbols - {time}:
            raise InputError(f"{section}.{key}: {quote(text)} may depend on t and on constant parameters only.")
        texts[normalize(key)] = as_text(expression, {time: TIME})
    return texts
