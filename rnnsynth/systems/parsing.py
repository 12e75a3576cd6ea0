"""The last step in reading a spec: its rates, its noise and its forcing as SymPy expressions.

With the main states x, the forcing's states z and the inputs u, a spec describes

    dx = (F(x, u, delayed values, t) + C z) dt + G dW
    dz = H(z) dt

`Equations` holds F, G, H and C. The entries of G may depend on all present variables and on t, and the key `noise` may
also put one on a state of the forcing.

This is all that the user's problem and the fitted system take from one source. Each compiles its own field from it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.compiler import compile_jacobian, compile_program, gradient
from rnnsynth.expressions.program import Program
from rnnsynth.expressions.scope import Scope
from rnnsynth.expressions.syntax import normalize
from rnnsynth.systems.declarations import Declared
from rnnsynth.systems.delays import DelayReader, delayed_symbol
from rnnsynth.systems.events import targets_of
from rnnsynth.systems.fields import SymbolicField
from rnnsynth.systems.lags import Lag
from rnnsynth.systems.names import first_order_equations, index_of_name
from rnnsynth.systems.noise import TIME_COLUMN, NoiseTerm
from rnnsynth.systems.signals import TIME
from rnnsynth.systems.spec import ForcingSpec
from rnnsynth.systems.varying import scope_of


class NoiseEntry(NamedTuple):
    """An entry of G, before it is compiled to a `NoiseTerm`."""

    state: int  # its row
    source: int  # its column: which of the independent Wiener processes, or ITO
    size: Any  # a SymPy expression


@dataclass(frozen=True, kw_only=True)
class Equations:
    """A spec's equations as SymPy expressions."""

    declared: Declared
    scope: Scope  # in which they were read
    variables: list[Any]  # the symbols of the states, of the inputs, and of t
    rates: list[Any]  # F: those of the main states, without their noise and their forcing
    noise: list[NoiseEntry]  # G
    lags: tuple[Lag, ...]
    delayed_symbols: list[Any]  # the symbol that stands for each of the lags in the rates
    forcing_rates: list[Any]  # H
    forcing_matrix: np.ndarray  # C, (main states, forcing's states): what the forcing adds to the rates

    @property
    def time(self) -> Any:
        """The symbol of t."""
        return self.variables[-1]

    def symbol_of(self, name: str) -> Any:
        """Return the symbol of a state or an input."""
        return self.variables[self.declared.variables.index(name)]

    def undelayed_rates(self) -> list[Any]:
        """Return the rates with every lag taken as 0."""
        present = {symbol: self.symbol_of(delay.variable) for delay, symbol in zip(self.lags, self.delayed_symbols)}
        return [rate.xreplace(present) for rate in self.rates]

    def compile_signals(self, texts: Mapping[str, str], section: str = "signals") -> dict[str, Program]:
        """Return a program of t for each input that has an expression among the texts, by the input's name."""
        inputs = self.declared.inputs
        programs = {}
        for key, text in texts.items():
            name = inputs[index_of_name(section, key, inputs)]
            expression = self.scope.expression(f"{section}.{key}", text)
            if not expression.free_symbols <= {self.time}:
                raise InputError(
                    f"{section}.{key}: {quote(text)} may depend on t only, and on parameters that never change."
                )
            programs[name] = compile_program([expression], [self.time])
        return programs


def read_equations(declared: Declared, fold: bool = True) -> Equations:
    """Return the spec's equations as SymPy expressions. Raise an InputError at the first mistake in them.

    With `fold`, a function of constants such as sqrt(2) is rounded to a number. Without, it stays as it is, so that a
    proof can enclose it.
    """
    spec = declared.spec
    names = declared.variables
    scope = _scope_of_rates(declared, fold)  # its symbols are those of the names, of the white noises, and of t
    white_noises = scope.symbols[-1 - len(spec.wiener) : -1]
    time = scope.symbols[-1]

    steady_inputs = set(declared.user_spec.vary) - set(targets_of(declared.events.all_events))
    reader = DelayReader(scope=scope, names=names, steady_inputs=steady_inputs)
    rate_texts = first_order_equations(spec.equations, taken=set())
    rates = [reader.read_rate(rate.place, rate.text) for rate in rate_texts.values()]

    noise = _read_noise(declared, scope, rates, white_noises)
    if white_noises:
        without_noise = dict.fromkeys(white_noises, sympy.S.Zero)
        rates = [rate.xreplace(without_noise) for rate in rates]

    lags = reader.lags(spec.history)
    delayed_symbols = [delayed_symbol(names.index(delay.variable), delay.lag) for delay in lags]

    forcing_rates = []
    forcing_matrix = np.zeros((len(declared.main_states), 0))
    if spec.forcing:
        forcing_symbols = scope.symbols[len(declared.main_states) : len(declared.states)]
        _check_free_of_forcing(declared, rates, forcing_symbols, lags)
        forcing_rates = _read_forcing_rates(spec.forcing, scope, forcing_symbols)
        forcing_matrix = _read_forcing_matrix(spec.forcing, scope, forcing_symbols, declared.main_states)

    return Equations(
        declared=declared,
        scope=scope,
        variables=[*scope.symbols[: len(names)], time],
        rates=rates,
        noise=noise,
        lags=lags,
        delayed_symbols=delayed_symbols,
        forcing_rates=forcing_rates,
        forcing_matrix=forcing_matrix,
    )


def _scope_of_rates(declared: Declared, fold: bool) -> Scope:
    """Return a scope whose variables are the states, the inputs, the white noises and t."""
    has_changing_parameters = declared.user_spec.vary or declared.events.parameters
    if fold and not has_changing_parameters:
        return declared.constants  # which has the same variables, and has built the definitions already
    white_noises = [normalize(name) for name in declared.spec.wiener]
    return scope_of(declared.spec, [*declared.variables, *white_noises, TIME], fold)


def _read_noise(
    declared: Declared, scope: Scope, noisy_rates: Sequence[Any], white_noises: Sequence[Any]
) -> list[NoiseEntry]:
    """Return the entries of G.

    The first sources are the white noises w_j under `wiener`, for which G_ij = ∂(rate i)/∂w_j. After them, each entry
    of the key `noise` has a source of its own.
    """
    placed_entries = []
    for state, rate in enumerate(noisy_rates):
        for source, white_noise in enumerate(white_noises):
            if white_noise in rate.free_symbols:
                size = gradient(rate, {}).get(white_noise, sympy.S.Zero)
                place = f"equations.{declared.states[state]}"
                placed_entries.append((place, NoiseEntry(state=state, source=source, size=size)))

    for source, (key, text) in enumerate(declared.spec.noise.items(), start=len(white_noises)):
        place = f"noise.{key}"
        size = scope.expression(place, text)
        state = index_of_name("noise", key, declared.states)
        placed_entries.append((place, NoiseEntry(state=state, source=source, size=size)))

    for place, entry in placed_entries:
        _check_noise_entry(place, entry, scope, white_noises)
    return [entry for _, entry in placed_entries]


def _check_noise_entry(place: str, entry: NoiseEntry, scope: Scope, white_noises: Sequence[Any]) -> None:
    """Raise an InputError unless the noise enters linearly, with a size that depends on the present alone."""
    # A rate that holds a white noise and yet has no derivative by it holds it within a step, as in sign(w).
    is_within_step = entry.size == 0 and entry.source < len(white_noises)
    size_is_noisy = not entry.size.free_symbols.isdisjoint(white_noises)
    if size_is_noisy or is_within_step:
        raise InputError(f"{place}: white noise may only be added, times a factor without noise, as in 0.3 * x * w.")
    if not entry.size.free_symbols <= set(scope.symbols):
        raise InputError(f"{place}: the size of a noise cannot be delayed. Use the states' present values.")


def _check_free_of_forcing(
    declared: Declared, rates: Sequence[Any], forcing_symbols: Sequence[Any], lags: Sequence[Lag]
) -> None:
    """Raise an InputError if a main state's rate holds a state of the forcing, whether present or delayed."""
    forbidden = set(forcing_symbols)
    for delay in lags:
        if delay.variable in declared.forcing_states:
            forbidden.add(delayed_symbol(declared.states.index(delay.variable), delay.lag))

    for state, rate in zip(declared.main_states, rates):
        if rate.free_symbols & forbidden:
            raise InputError(f"equations.{state}: a forcing state appears here. Add the force under forcing.drives.")


def _read_forcing_rates(forcing: ForcingSpec, scope: Scope, forcing_symbols: Sequence[Any]) -> list[Any]:
    """Return H, the rates of the forcing's states."""
    rates = []
    for key, text in forcing.equations.items():
        rate = scope.expression(f"forcing.equations.{key}", text)
        if not rate.free_symbols <= set(forcing_symbols):
            raise InputError(f"forcing.equations.{key}: {quote(text)} may use the forcing's own states only.")
        rates.append(rate)
    return rates


def _read_forcing_matrix(
    forcing: ForcingSpec, scope: Scope, forcing_symbols: Sequence[Any], main_states: Sequence[str]
) -> np.ndarray:
    """Return C (main states, forcing's states), by which the forcing adds to the main states' rates."""
    matrix = np.zeros((len(main_states), len(forcing_symbols)))
    for key, text in forcing.drives.items():
        row = index_of_name("forcing.drives", key, main_states)
        matrix[row] = linear_coefficients(f"forcing.drives.{key}", text, scope, forcing_symbols)
    return matrix


def linear_coefficients(place: str, text: str, scope: Scope, symbols: Sequence[Any]) -> np.ndarray:
    """Return the constants c (symbols,) of a text that means Σ c_i symbol_i. Raise an InputError for any other."""
    expression = scope.expression(place, text)
    derivatives = gradient(expression, {})
    if not _is_linear_form(expression, derivatives, symbols):
        raise InputError(f"{place}: {quote(text)} must be a sum of constant multiples of the driving states, as 2 * f.")
    return np.array([float(derivatives.get(symbol, 0)) for symbol in symbols])


def _is_linear_form(expression: Any, derivatives: Mapping[Any, Any], symbols: Sequence[Any]) -> bool:
    """Return whether the expression with those derivatives is linear in the symbols, and has no other term."""
    terms = []
    for symbol, derivative in derivatives.items():
        if symbol not in symbols or not derivative.is_Rational:
            return False
        terms.append(derivative * symbol)
    return expression - sympy.Add(*terms) == 0


def noise_terms(entries: Sequence[NoiseEntry], symbols: Sequence[Any]) -> tuple[NoiseTerm, ...]:
    """Return the entries of G compiled. The symbols are those of the states, of the named inputs, and of t."""
    columns = [*range(len(symbols) - 1), TIME_COLUMN]
    terms = []
    for state, source, size in entries:
        terms.append(NoiseTerm(state=state, source=source, size=compile_program([size], symbols), columns=columns))
    return tuple(terms)


def symbolic_field(rates: Sequence[Any], symbols: Sequence[Any]) -> SymbolicField:
    """Return the rates compiled, with their Jacobian. The first len(rates) symbols are states, and the rest inputs."""
    return _compiled_field(tuple(rates), tuple(symbols))


@lru_cache(maxsize=4)  # most systems are fitted just as they are written, and a large Jacobian takes seconds
def _compiled_field(rates: tuple[Any, ...], symbols: tuple[Any, ...]) -> SymbolicField:
    values = compile_program(rates, symbols)
    derivatives, entries = compile_jacobian(rates, symbols)
    return SymbolicField(values=values, derivatives=derivatives, entries=entries)
