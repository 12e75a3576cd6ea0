"""A delay as a finite, linear memory (Voelker, Kajić & Eliasmith 2019).

The last `lag` of a signal x is held by d coefficients of the shifted Legendre polynomials, with i and j from 0:

    x(t - r · lag) ≈ Σ_i m_i P_i(2r - 1)                          for r from 0 to 1
    lag · m_i' = (2i + 1) ((-1)^i x + Σ_j a_ij m_j)               a_ij = -1 if i < j, and else (-1)^(i - j + 1)

From x to the delayed value Σ_i m_i, this is the Padé approximant [d - 1 / d] of exp(-lag · s). That sum is the first
state in place of m_0, so that the rest of the field depends on one state of the memory alone. The states are thus

    y = T m = (Σ_i m_i, m_1, ..., m_(d - 1))

A solver's work on such a memory grows as d⁴. A high order is therefore split into a chain of equal pieces, each of
which delays what the one before it gives. The states of the last piece come first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from rnnsynth.errors import InputError
from rnnsynth.fitted.rewrites.base import Coordinate, Rewrite
from rnnsynth.limits import MAX_MEMORY_ORDER
from rnnsynth.numerics.linear.delay_line import legendre_memory
from rnnsynth.systems.lags import Lag
from rnnsynth.systems.signals import Sampled, Signal, parsed

_NODES = 1024  # Q, of the quadrature over a history. It is exact for polynomials, and errs by 1e-3 of a jump


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes (Q,) and the weights (Q,) of Gauss-Legendre quadrature on [-1, 1]."""
    from scipy.special import roots_legendre

    return roots_legendre(_NODES)


@dataclass(frozen=True)
class Memory(Lag, Rewrite):
    """The memory that stands for one delayed variable."""

    order: int  # d, the number of states of all pieces together
    pieces: int = 1

    def describe(self) -> str:
        chain = f", in {self.pieces} pieces" if self.pieces > 1 else ""
        return f"{self.name()} is read from a linear memory of order {self.order}{chain}"

    @property
    def subject(self) -> str:
        return "the system with a finite memory in place of each delay"

    @property
    def remedy(self) -> str:
        if self.order >= MAX_MEMORY_ORDER:
            return "smooth any jumps in what is delayed"
        return f"set a `memory` above {self.order}"

    @property
    def obstacle(self) -> str:
        return "the system has a delay"

    def labelled(self, label: str) -> "Memory":
        return replace(self, variable=f"{label}_{self.variable}")

    def to_record(self) -> dict[str, Any]:
        """Return its fields. `pieces` is stored only for a chain, since older formats do not have that key."""
        record = super().to_record()
        if self.pieces <= 1:
            del record["pieces"]
        return record

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Memory":
        return Memory(
            order=int(record["order"]),
            pieces=int(record.get("pieces", 1)),
            variable=str(record["variable"]),
            lag=float(record["lag"]),
            history=record["history"],
        )

    def blocks(self, coordinate: Coordinate, first: int) -> list["LatentBlock"]:
        """Return its latent states, from the column `first` on.

        The variable is held in its coordinate, with a block for each output, so an angle has two.
        """
        blocks = []
        for entry in range(len(coordinate.outputs)):
            begin = first + entry * self.order
            columns = slice(begin, begin + self.order)
            blocks.append(LatentBlock(memory=self, coordinate=coordinate, entry=entry, columns=columns))
        return blocks

    @property
    def _piece_order(self) -> int:
        return self.order // self.pieces

    @property
    def _piece_lag(self) -> float:
        return self.lag / self.pieces

    @property
    def delayed_columns(self) -> slice:
        """The states that are delayed values themselves, which is the first of each piece."""
        return slice(0, self.order, self._piece_order)

    @property
    def _states_from_coefficients(self) -> np.ndarray:
        """The matrix T of y = T m for one piece: the identity, but with ones in all of its first row."""
        T = np.eye(self._piece_order)
        T[0] = 1
        return T

    @property
    def equations(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix M (d, d) and the vector b (d,) of y' = M y + b x."""
        identity = np.eye(self._piece_order)

        # One piece follows lag · m' = A m + a x, and so y' = (T A T⁻¹ y + T a x) / lag.
        A, a = legendre_memory(self._piece_order)
        T = self._states_from_coefficients
        T_inverse = 2 * identity - T  # since (T - I)² = 0
        piece_matrix = T @ A @ T_inverse / self._piece_lag
        piece_input = T @ a / self._piece_lag

        # Each piece is fed by the first state of the one that is stored after it. The one stored last is fed by x.
        feed_from_next = np.outer(piece_input, identity[0])
        within_pieces = np.kron(np.eye(self.pieces), piece_matrix)
        between_pieces = np.kron(np.eye(self.pieces, k=1), feed_from_next)
        is_stored_last = np.eye(self.pieces)[-1]
        return within_pieces + between_pieces, np.kron(is_stored_last, piece_input)

    def times_before(self, time: float) -> np.ndarray:
        """Return the times (pieces · Q,) at which `states_after` needs the signal, for the states at `time`."""
        nodes, _ = _quadrature()
        pieces_before = np.arange(self.pieces)[::-1, None]  # how many the signal has passed before it reaches each
        ages = pieces_before + (nodes + 1) / 2  # in units of a piece's lag
        return (time - self._piece_lag * ages).ravel()

    def states_after(self, values: np.ndarray) -> np.ndarray:
        """Return its states (..., d) after a past with those values (..., pieces · Q) at `times_before`.

        For each piece, they are y = T m with the coefficients m_i = (2i + 1) ∫₀¹ x(t - r · lag) P_i(2r - 1) dr.
        """
        nodes, weights = _quadrature()
        degrees = np.arange(self._piece_order)
        polynomials = legendre.legvander(nodes, self._piece_order - 1)
        projection = polynomials * weights[:, None] * (degrees + 0.5)  # (2i + 1) / 2, as the nodes span 2

        batch_shape = values.shape[:-1]
        by_piece = values.reshape(*batch_shape, self.pieces, len(nodes))
        newest = by_piece[..., :1]  # taken out first, so that a constant is held exactly
        coefficients = (by_piece - newest) @ projection
        first_state = np.eye(self._piece_order)[0]
        states = coefficients @ self._states_from_coefficients.T + newest * first_state
        return states.reshape(*batch_shape, self.order)

    def states_at_rest(self, value: np.ndarray) -> np.ndarray:
        """Return its states (..., d) after a past that has always had the value (...)."""
        pattern = np.zeros(self.order)
        pattern[self.delayed_columns] = 1
        return value[..., None] * pattern


def with_history(signal: Signal, history: Signal | None) -> Signal:
    """Return an input's signal for all times, with its history before t = 0.

    Without a history it has always had its first value, which is that before any event at t = 0.
    """

    def at_any_time(times: np.ndarray) -> np.ndarray:
        if isinstance(signal, Sampled):  # which itself gives its first sample for earlier times
            values = signal(times)
        else:
            values = signal(times.clip(min=0))
        if history is None:
            return values
        return np.where(times < 0, history(times.clip(max=0)), values)

    return at_any_time


@dataclass(frozen=True)
class LatentBlock:
    """The d states in which a memory holds one output or input. The first is the delayed value."""

    memory: Memory
    coordinate: Coordinate  # of the memory's variable
    entry: int  # which of that coordinate's outputs is held
    columns: slice  # among the fitted system's states

    @property
    def signal(self) -> str:
        """The name of what it holds."""
        return self.coordinate.outputs[self.entry]

    @property
    def names(self) -> list[str]:
        """The names of its states, such as delay(x, 1), delay(x, 1)[1] and so on."""
        first = self.memory.name(self.signal)
        return [first, *(f"{first}[{index}]" for index in range(1, self.memory.order))]

    def start(
        self, outputs: Mapping[str, np.ndarray], inputs: Mapping[str, Signal], time: float, given: Mapping[str, Signal]
    ) -> np.ndarray:
        """Return its states at that time, as (d,) or (orbits, d).

        `outputs` holds each output's values (orbits,) at that time, and `given` any histories in place of the spec's.
        A state of which no past is known has always been as it is.
        """
        memory = self.memory
        past = self._known_past(inputs, given)
        if past is None:
            return memory.states_at_rest(outputs[self.signal])

        times = memory.times_before(time)
        with np.errstate(all="ignore"):
            values = self._held_values(past(times))
        undefined = np.argwhere(~np.isfinite(values))
        if len(undefined):
            undefined_time = times[undefined[0, -1]]
            raise InputError(
                f"history.{memory.variable}: {self.signal} is not a finite number at t = {undefined_time:g}. "
                f"Define it from t = {time - memory.lag:g} on."
            )
        return memory.states_after(values)

    def _known_past(self, inputs: Mapping[str, Signal], given: Mapping[str, Signal]) -> Signal | None:
        """Return the past of the memory's variable. That of an input is always known."""
        history = given.get(self.memory.variable)
        if history is None and self.memory.history:
            history = parsed(self.memory.history)
        if self.signal in inputs:
            return with_history(inputs[self.signal], history)
        return history

    def _held_values(self, variable_values: np.ndarray) -> np.ndarray:
        """Return what it holds, such as cos x, for those values of the memory's variable x."""
        return self.coordinate.forward(variable_values)[self.entry]

    @property
    def start_per_value(self) -> np.ndarray:
        """How its start (d,) changes with the signal's first value, which is its past unless it has a history."""
        return self.memory.states_at_rest(np.array(0.0 if self.memory.history else 1.0))

    def true_values(self, times: np.ndarray, past: Signal) -> np.ndarray:
        """Return what its first state stands for at the times (N,), given its variable at any time."""
        return self._held_values(past(times - self.memory.lag))

    def box(self, of_delayed: np.ndarray, of_signal: np.ndarray) -> np.ndarray:
        """Return limits (d, 2) for any past that stays within those (2,) of the delayed value and of the signal.

        The high coefficients are tiny along a smooth orbit, which makes their own ranges no scale for an error. So
        each gets the width of the signal's range, about zero.
        """
        low = np.fmin(of_delayed[0], of_signal[0])
        high = np.fmax(of_delayed[1], of_signal[1])
        limits = np.tile([(low - high) / 2, (high - low) / 2], (self.memory.order, 1))
        limits[self.memory.delayed_columns] = [low, high]
        return limits
