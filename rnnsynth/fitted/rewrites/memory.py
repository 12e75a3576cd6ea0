"""A delay as a finite, linear memory (Voelker, Kajić & Eliasmith 2019).

The last `lag` of a signal x is held by d coefficients of the shifted Legendre polynomials, with i and j from 0:

    x(t - r · lag) ≈ Σ_i m_i P_i(2r - 1)                          for r from 0 to 1
    lag · m_i' = (2i + 1) ((-1)^i x + Σ_j a_ij m_j)               a_ij = -1 if i < j, and else (-1)^(i - j + 1)

From x to the delayed value Σ_i m_i, this is the Padé approximant [d - 1 / d] of exp(-lag · s). That sum is the first
state in place of m_0, so that the rest of the field depends on one state of the memory alone.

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

_NODES = 1024  # of the quadrature over a history. It is exact for polynomials, and errs by 1e-3 of a jump


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import roots_legendre

    return roots_legendre(_NODES)


@dataclass(frozen=True)
class Memory(Lag, Rewrite):
    order: int  # of all pieces together
    pieces: int = 1

    def describe(self) -> str:
        chain = f", in {self.pieces} pieces" if self.pieces > 1 else ""
        return f"{self.name()} is read from a linear memory of order {self.order}{chain}"

    def labelled(self, label: str) -> "Memory":
        return replace(self, variable=f"{label}_{self.variable}")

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

    @staticmethod
    def from_record(record: Mapping[str, Any]) -> "Memory":
        order, pieces = int(record["order"]), int(record.get("pieces", 1))
        return Memory(str(record["variable"]), float(record["lag"]), record["history"], order, pieces)

    def to_record(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "pieces" or value > 1}

    def blocks(self, coordinate: Coordinate, first: int) -> list["LatentBlock"]:
        """Its latent states from that column on. The variable is held in its coordinate, so an angle has two blocks."""
        blocks = []
        for entry in range(len(coordinate.outputs)):
            begin = first + entry * self.order
            blocks.append(LatentBlock(self, coordinate, entry, slice(begin, begin + self.order)))
        return blocks

    @property
    def _piece_order(self) -> int:
        return self.order // self.pieces

    @property
    def delayed_columns(self) -> slice:
        """Of the states that are delayed values themselves: the first of each piece."""
        return slice(0, self.order, self._piece_order)

    @property
    def _from_coefficients(self) -> np.ndarray:
        """From one piece's m to its states."""
        return np.vstack([np.ones(self._piece_order), np.eye(self._piece_order)[1:]])

    @property
    def equations(self) -> tuple[np.ndarray, np.ndarray]:
        """M (d, d) and b (d,) of y' = M y + b x."""
        size, lag = self._piece_order, self.lag / self.pieces
        a, b = legendre_memory(size)
        change = self._from_coefficients
        inverse = 2 * np.eye(size) - change
        own, fed = change @ a @ inverse / lag, change @ b / lag
        from_next = np.outer(fed, np.eye(size)[0])
        matrix = np.kron(np.eye(self.pieces), own) + np.kron(np.eye(self.pieces, k=1), from_next)
        return matrix, np.kron(np.eye(self.pieces)[-1], fed)

    def times_before(self, time: float) -> np.ndarray:
        """(pieces · Q,): where `holding` needs the signal."""
        ages = np.arange(self.pieces)[::-1, None] + (_quadrature()[0] + 1) / 2
        return (time - self.lag / self.pieces * ages).ravel()

    def holding(self, values: np.ndarray) -> np.ndarray:
        """(..., pieces · Q) -> (..., d): its states after such a past, by m_i = (2i + 1) ∫₀¹ x P_i(2r - 1) dr."""
        size, (nodes, weights) = self._piece_order, _quadrature()
        projection = legendre.legvander(nodes, size - 1) * weights[:, None] * (np.arange(size) + 0.5)
        by_piece = values.reshape(*values.shape[:-1], self.pieces, len(nodes))
        newest = by_piece[..., :1]  # taken out first, so that a constant is held exactly
        states = (by_piece - newest) @ projection @ self._from_coefficients.T + newest * np.eye(size)[0]
        return states.reshape(*values.shape[:-1], self.order)

    def at_rest(self, value: np.ndarray) -> np.ndarray:
        """(...) -> (..., d): its states after a constant past."""
        pattern = np.zeros(self.order)
        pattern[self.delayed_columns] = 1
        return value[..., None] * pattern


def with_history(signal: Signal, history: Signal | None) -> Signal:
    """An input at any time. Without a history it has always had its first value, before any event at t = 0."""

    def extended(times: np.ndarray) -> np.ndarray:
        values = signal(times if isinstance(signal, Sampled) else times.clip(0))
        return np.where(times < 0, history(times.clip(max=0)), values) if history else values

    return extended


@dataclass(frozen=True)
class LatentBlock:
    """The states in which a memory holds one output or input. The first is the delayed value."""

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
        first = self.memory.name(self.signal)
        return [first, *(f"{first}[{i}]" for i in range(1, self.memory.order))]

    def start(
        self, outputs: Mapping[str, np.ndarray], inputs: Mapping[str, Signal], time: float, given: Mapping[str, Signal]
    ) -> np.ndarray:
        """(d,) or (orbits, d): its states at that time, from the outputs (orbits,) then and any given histories.

        A state of which no past is known has always been as it is.
        """
        memory = self.memory
        past = given.get(memory.variable) or (parsed(memory.history) if memory.history else None)
        if self.signal in inputs:
            past = with_history(inputs[self.signal], past)
        if past is None:
            return memory.at_rest(outputs[self.signal])
        times = memory.times_before(time)
        with np.errstate(all="ignore"):
            values = self.coordinate.forward(past(times))[self.entry]
        undefined = np.argwhere(~np.isfinite(values))
        if len(undefined):
            raise InputError(
                f"history.{memory.variable}: {self.signal} is not a finite number at t = {times[undefined[0, -1]]:g}. "
                f"Define it from t = {time - memory.lag:g} on."
            )
        return memory.holding(values)

    @property
    def start_per_value(self) -> np.ndarray:
        """(d,): how its start changes with the signal's first value, which is its past unless it has a history."""
        return self.memory.at_rest(np.array(0.0 if self.memory.history else 1.0))

    def true_values(self, times: np.ndarray, past: Signal) -> np.ndarray:
        """(N,): what its first state stands for at those times, given its variable at any time."""
        return self.coordinate.forward(past(times - self.memory.lag))[self.entry]

    def box(self, of_delayed: np.ndarray, of_signal: np.ndarray) -> np.ndarray:
        """(d, 2): limits that hold any past within those (2,) of the delayed value and of the signal.

        The high coefficients are tiny along a smooth orbit, which makes their own ranges no scale for an error.
        """
        low, high = np.fmin(of_delayed[0], of_signal[0]), np.fmax(of_delayed[1], of_signal[1])
        limits = np.tile([(low - high) / 2, (high - low) / 2], (self.memory.order, 1))
        limits[self.memory.delayed_columns] = low, high
        return limits
