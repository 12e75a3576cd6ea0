"""The delays in a spec's equations, taken out as variables of their own.

A delay is pushed inwards until it reaches the variables:

    delay(f(x, u, t), τ)  =  f(x_τ, u_τ, t - τ)

Here x_τ is a new symbol for x(t - τ). The lags of nested delays add up. No `delay` is then left in the rates.
"""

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
    """Return the symbol for the variable in that column, as it was `lag` ago."""
    return sympy.Symbol(f"d{column:05}_{lag!r}")


@dataclass
class DelayReader:
    """Parses rates that may hold delays, and notes each delayed variable that it meets."""

    scope: Scope  # its variables are the `names`, any white noises, and t
    names: Sequence[str]  # the states and the named inputs
    steady_inputs: Collection[str]  # the varied parameters that no event sets, which have no past of their own
    delays_met: set[tuple[int, float]] = field(default_factory=set)  # each delayed variable's column, with the lag

    def read_rate(self, place: str, text: str) -> Any:
        """Return the rate as a SymPy expression, with a `delayed_symbol` for each delayed variable."""
        rate = self.scope.rate(place, text)
        if not self.scope.has_delays:
            return rate
        return self._delayed_by(place, rate, lag=sympy.S.Zero)

    def lags(self, history: Mapping[str, str]) -> tuple[Lag, ...]:
        """Return the delayed variables of the rates that have been read, each with its text of the spec's `history`."""
        histories = history_texts("history", history, self.names, self.scope)
        lags = []
        for column, lag in sorted(self.delays_met):
            variable = self.names[column]
            lags.append(Lag(variable=variable, lag=lag, history=histories.get(variable)))
        return tuple(lags)

    @property
    def _time(self) -> Any:
        return self.scope.symbols[-1]

    def _delayed_by(self, place: str, node: Any, lag: Any) -> Any:
        """Return the expression as it was `lag` ago, without any `delay` in it. The lag is an exact rational."""
        if node.func is functions.delay:
            delayed, further_lag = node.args
            return self._delayed_by(place, delayed, lag + self._checked_lag(place, further_lag))
        if node.is_Symbol and lag != 0:
            return self._delayed_variable(place, node, lag)
        if not node.args:
            return node
        arguments = [self._delayed_by(place, argument, lag) for argument in node.args]
        return node.func(*arguments)

    def _delayed_variable(self, place: str, symbol: Any, lag: Any) -> Any:
        """Return what stands for that variable as it was `lag` ago, and note the delay if it needs a past."""
        if symbol == self._time:
            return symbol - lag

        column = self.scope.symbols.index(symbol)
        if column >= len(self.names):
            raise InputError(f"{place}: white noise cannot be delayed. Take it out of the delay.")
        if self.names[column] in self.steady_inputs:
            return symbol

        rounded_lag = lag.p / lag.q
        self.delays_met.add((column, rounded_lag))
        return delayed_symbol(column, rounded_lag)

    def _checked_lag(self, place: str, expression: Any) -> Any:
        """Return the lag as an exact rational. Raise an InputError if it varies or is negative."""
        lag = expression.replace(functions.unfolded, lambda value: value)  # so that one such as sqrt(2) is a number
        if not lag.is_Rational:
            names_by_symbol = dict(zip(self.scope.symbols, self.names))
            names_by_symbol[self._time] = TIME
            used = ", ".join(sorted(names_by_symbol.get(symbol, "noise") for symbol in lag.free_symbols))
            raise InputError(
                f"{place}: the lag of a delay depends on {used}, and a delay that varies is not supported. A network's "
                "memory has one length, which is part of its weights. Give a constant lag."
            )
        if lag < 0:
            raise InputError(f"{place}: the lag {float(lag):g} is negative, which looks ahead. Give a positive lag.")
        return lag


def history_texts(section: str, history: Mapping[str, str], names: Sequence[str], scope: Scope) -> dict[str, str]:
    """Return each variable's history as the text of an expression of t alone, with its parameters written out."""
    time = scope.symbols[-1]
    texts = {}
    for key, text in history.items():
        name = normalize(key)
        if name not in names:
            raise InputError(f"{section}: {quote(key)} is no state and no input. {suggestion(key, names)}")
        expression = scope.expression(f"{section}.{key}", text)
        if not expression.free_symbols <= {time}:
            raise InputError(f"{section}.{key}: {quote(text)} may depend on t and on constant parameters only.")
        texts[name] = as_text(expression, {time: TIME})
    return texts
