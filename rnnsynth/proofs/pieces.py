"""Time cut into pieces, and on each a polynomial that is near the orbit. Nothing here needs to be accurate for a proof
to be true, except the models of time and of the inputs.

On a piece, t = middle + half · s with s in [-1, 1].
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from rnnsynth.intervals.arrays import matrix_norm
from rnnsynth.intervals.balls import Ball
from rnnsynth.intervals.taylor import TaylorModel, basis_for
from rnnsynth.numerics.blocks import in_blocks
from rnnsynth.proofs.enclosures import program_models
from rnnsynth.proofs.fields import Field, Place
from rnnsynth.proofs.fit_error import NotProved
from rnnsynth.systems.signals import Drive, Formula, Sampled, Signal

ORDER = 9
BASIS = basis_for(1, ORDER)
_TURN = 0.25  # the norm of the Jacobian times a piece's length
_FEWEST, MOST = 400, 60_000  # pieces
_PROBES = 2001
# Quanta from a switch. Within the inner pair the input may be on either branch. The outer pair keeps the allowance for
# rounding of a long piece from reaching the switch.
_SLIVERS = np.array([-(2.0**17), -8, 8, 2.0**17])
_NODES = -np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)
# From the rates at the nodes to the coefficients of their integral from s = -1.
_INTEGRAL = polynomial.polyint(np.linalg.inv(polynomial.polyvander(_NODES, ORDER - 1)), lbnd=-1)


def quantum(duration: float) -> float:
    """The ends of pieces are multiples of it, so that their middles and halves are exact and they leave no gaps."""
    return float(np.ldexp(1.0, int(np.ceil(np.log2(duration))) - 50))


def _switches(drive: Drive, duration: float) -> np.ndarray:
    if not drive.compilable:
        raise NotProved("an input is a Python function. Give it as an expression or as samples")
    samples = (signal.times for signal in drive.signals if isinstance(signal, Sampled))
    return np.concatenate([drive.switches(0, duration), *samples])


def _steepness(field: Field, start: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The norm of the Jacobian along the computed orbit, and 0 where it is not finite."""
    path, blocks = field.follow(start[None], times)[0], in_blocks(np.arange(len(times)), len(start) ** 2)
    norms = [matrix_norm(field.relative(field.jacobians(times[rows], path[rows]))) for rows in blocks]
    return np.nan_to_num(np.concatenate(norms), posinf=0)


def edges_for(fields: list[Field], starts: list[np.ndarray], duration: float, switches: np.ndarray) -> np.ndarray:
    """The pieces' ends, closer where any field is steep along its orbit. They stop short if there would be too many."""
    times, density = np.linspace(0, duration, _PROBES), np.full(_PROBES, _FEWEST / duration)
    for field, start in zip(fields, starts):
        density = np.fmax(density, _steepness(field, start, times) / _TURN)
    count = np.append(0, np.cumsum(np.maximum(density[1:], density[:-1]))) * times[1]
    edges = np.interp(np.linspace(0, min(count[-1], MOST), min(int(count[-1]), MOST) + 1), count, times)
    step, marks = quantum(duration), np.append(_switches(fields[0].drive, duration), switches)
    slivers = np.clip((marks + step * _SLIVERS[:, None]).ravel(), 0, edges[-1])
    return np.unique(np.ceil(np.append(edges, slivers) / step) * step)[: 2 * MOST]


def _sampled_model(signal: Sampled, time: TaylorModel, edges: np.ndarray) -> TaylorModel:
    """A line or a constant between two samples; on a piece that holds samples, the range of those around it."""
    clock, values = signal.times, signal.values
    before, after = np.searchsorted(clock, edges[:-1], "right") - 1, np.searchsorted(clock, edges[1:], "right")
    first, last = before.clip(0), after.clip(max=len(clock) - 1)
    ends = np.column_stack([first, last + 1]).ravel()
    low, high = (each.reduceat(np.append(values, values[-1]), ends)[::2] for each in (np.minimum, np.maximum))
    hull, line = time.like(Ball.between(low, high)), time.like(Ball(values[first]))
    if not signal.held:
        slope = (Ball(values[last]) + Ball(-values[first])) * (Ball(clock[last]) + Ball(-clock[first])).reciprocal()
        line = line + (time - time.like(Ball(clock[first]))) * time.like(slope)
    return line.chosen((after - before == 1) & (last > first), hull)


def _signal_model(signal: Signal, time: TaylorModel, edges: np.ndarray) -> TaylorModel:
    if isinstance(signal, Sampled):
        return _sampled_model(signal, time, edges)
    assert isinstance(signal, Formula)
    return program_models(signal.program, [time])[0]


@dataclass(frozen=True)
class PiecewiseOrbit:
    edges: np.ndarray  # (N + 1,)
    coefficients: np.ndarray  # (ORDER + 1, N, n), of the powers of s

    @staticmethod
    def along(field: Field, start: np.ndarray, edges: np.ndarray) -> "PiecewiseOrbit":
        """The integral of the rates along the computed orbit, from its value at each piece's beginning."""
        half = np.diff(edges) / 2
        nodes = edges[:-1] + half * (1 + _NODES[:, None])
        times, places = np.unique(np.append(edges[:-1], nodes), return_inverse=True)
        path = field.follow(start[None], times)[0][places].reshape(ORDER + 1, len(half), -1)
        rates = np.array([field.rates(clock, states) for clock, states in zip(nodes, path[1:])])
        coefficients = np.tensordot(_INTEGRAL, rates, 1) * half[:, None]
        coefficients[0] += path[0]
        return PiecewiseOrbit(edges, coefficients)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def part(self, first: int, end: int) -> "PiecewiseOrbit":
        return PiecewiseOrbit(self.edges[first : end + 1], self.coefficients[:, first:end])

    @property
    def half(self) -> np.ndarray:
        return np.diff(self.edges) / 2

    @property
    def model(self) -> TaylorModel:
        return TaylorModel(BASIS, self.coefficients, np.zeros(self.coefficients.shape[1:]))

    def place(self, drive: Drive) -> Place:
        clock = np.zeros((ORDER + 1, len(self)))
        clock[:2] = self.edges[:-1] + self.half, self.half
        time = TaylorModel(BASIS, clock, np.zeros(len(self)))
        return Place(self.model, [_signal_model(signal, time, self.edges) for signal in drive.signals], time)
