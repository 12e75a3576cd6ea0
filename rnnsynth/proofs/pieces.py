"""Time cut into pieces, and on each a polynomial p that is near the orbit. Together they are a tube's reference.

On a piece, t = middle + half · s with s in [-1, 1], and polynomials are in s. An array of their coefficients has the
axes (ORDER + 1, N, ...), for the powers of s and the N pieces.

Neither the cuts nor p need be accurate for a proof to be true: a poor choice only widens the tube. The proofs do rest
on the enclosures here, which are those of time, of the inputs, and of a polynomial at the ends of its piece.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from rnnsynth.intervals.arrays import matrix_norm, norm
from rnnsynth.intervals.balls import UNIT, Ball, up
from rnnsynth.intervals.taylor import TaylorModel, basis_for, select
from rnnsynth.numerics.blocks import in_blocks
from rnnsynth.proofs.enclosures import program_models
from rnnsynth.proofs.fields import Field, Place
from rnnsynth.proofs.premises import NotProved
from rnnsynth.systems.signals import Drive, Formula, Sampled, Signal

ORDER = 9  # of the polynomials in time
BASIS = basis_for(1, ORDER)

# The norm of the Jacobian times a piece's length. Longer pieces are fewer, but their polynomials miss by more, and
# Grönwall's factor on each is the exponential of this.
_JACOBIAN_TIMES_LENGTH = 0.25
_FEWEST_PIECES = 400  # over the duration, however flat the field is
_MOST_PIECES = 60_000  # after which a stiff system's proof ends. As many again may lie at switches
_PROBES = 2001  # times at which the Jacobian's norm is measured
_TIME_BITS = 50  # of an edge. That leaves three of a float's 53 for its halves and their sums
# Further edges, in quanta from a switch. Within the inner pair the input may be on either branch. The outer pair keeps
# the allowance for rounding of a long piece from reaching the switch.
_SLIVERS = np.array([-(2.0**17), -8, 8, 2.0**17])

_NODES = -np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER)  # Chebyshev's, in s
# From the rates at the nodes to the coefficients of their integral from s = -1.
_INTEGRAL = polynomial.polyint(np.linalg.inv(polynomial.polyvander(_NODES, ORDER - 1)), lbnd=-1)
_POWERS_OF_MINUS_ONE = (-1.0) ** np.arange(ORDER + 1)
_POWERS_OF_ONE = np.ones(ORDER + 1)


def quantum(duration: float) -> float:
    """Return the power of two of which all edges are multiples.

    The pieces' middles and halves are then exact, so that the pieces leave no gaps.
    """
    exponent = int(np.ceil(np.log2(duration))) - _TIME_BITS
    return float(np.ldexp(1.0, exponent))


def _input_switches(drive: Drive, duration: float) -> np.ndarray:
    """Return the times at which an input may jump or have a corner."""
    if not drive.compilable:
        raise NotProved("an input is a Python function. Give it as an expression or as samples")
    sample_times = [signal.times for signal in drive.signals if isinstance(signal, Sampled)]
    return np.concatenate([drive.switches(0, duration), *sample_times])


def _jacobian_norms(field: Field, start: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the norm of the Jacobian along the computed orbit, and 0 where it is not finite."""
    path = field.follow(start[None], times)[0]
    norms = []
    for rows in in_blocks(np.arange(len(times)), len(start) ** 2):
        norms.append(matrix_norm(field.in_scaled_states(field.jacobians(times[rows], path[rows]))))
    return np.nan_to_num(np.concatenate(norms), posinf=0)


def _edges_by_steepness(fields: list[Field], starts: list[np.ndarray], duration: float) -> np.ndarray:
    """Return edges that are closer where any field is steep along its orbit."""
    times = np.linspace(0, duration, _PROBES)
    density = np.full(_PROBES, _FEWEST_PIECES / duration)  # pieces in a unit of time
    for field, start in zip(fields, starts):
        density = np.fmax(density, _jacobian_norms(field, start, times) / _JACOBIAN_TIMES_LENGTH)

    between_probes = np.maximum(density[1:], density[:-1])
    pieces_so_far = np.append(0, np.cumsum(between_probes)) * times[1]
    total = min(pieces_so_far[-1], _MOST_PIECES)
    piece_count = min(int(pieces_so_far[-1]), _MOST_PIECES)
    return np.interp(np.linspace(0, total, piece_count + 1), pieces_so_far, times)


def edges_for(fields: list[Field], starts: list[np.ndarray], duration: float, switches: np.ndarray) -> np.ndarray:
    """Return the edges of pieces that suit the orbit of each field from its start.

    Thin pieces surround the `switches` and those of the inputs. The edges stop short of the duration if there would be
    too many.
    """
    edges = _edges_by_steepness(fields, starts, duration)

    step = quantum(duration)
    all_switches = np.append(_input_switches(fields[0].drive, duration), switches)
    slivers = (all_switches + step * _SLIVERS[:, None]).ravel()
    edges = np.append(edges, np.clip(slivers, 0, edges[-1]))

    return np.unique(np.ceil(edges / step) * step)[: 2 * _MOST_PIECES]


def _range_of_samples(values: np.ndarray, first: np.ndarray, last: np.ndarray) -> Ball:
    """Enclose values[first[i]] to values[last[i]], both included, for each i."""
    # `reduceat` reduces from each index to the next. Every other result is wanted, and each index must be a valid one.
    indices = np.column_stack([first, last + 1]).ravel()
    padded = np.append(values, values[-1])
    low = np.minimum.reduceat(padded, indices)[::2]
    high = np.maximum.reduceat(padded, indices)[::2]
    return Ball.between(low, high)


def _sampled_model(signal: Sampled, time: TaylorModel, edges: np.ndarray) -> TaylorModel:
    """Enclose a sampled signal on each piece.

    Between two neighbouring samples it is a line, or a constant if it is held. On any other piece it lies within the
    range of the samples in and around that piece.
    """
    before = np.searchsorted(signal.times, edges[:-1], "right") - 1  # the last sample up to the piece's beginning
    after = np.searchsorted(signal.times, edges[1:], "right")  # the first sample after its end
    first = before.clip(0)
    last = after.clip(max=len(signal.times) - 1)
    plain_range = time.constant(_range_of_samples(signal.values, first, last))

    first_value = Ball(signal.values[first])
    line = time.constant(first_value)
    if not signal.held:
        first_time = Ball(signal.times[first])
        rise = Ball(signal.values[last]) - first_value
        interval = Ball(signal.times[last]) - first_time
        slope = time.constant(rise * interval.reciprocal())
        line = line + (time - time.constant(first_time)) * slope

    holds_no_sample = after - before == 1
    has_two_neighbours = last > first
    return select(holds_no_sample & has_two_neighbours, line, plain_range)


def _signal_model(signal: Signal, time: TaylorModel, edges: np.ndarray) -> TaylorModel:
    if isinstance(signal, Sampled):
        return _sampled_model(signal, time, edges)
    assert isinstance(signal, Formula)
    return program_models(signal.program, [time])[0]


def _enclosed_sum(signs: np.ndarray, coefficients: np.ndarray) -> Ball:
    value = np.tensordot(signs, coefficients, 1)
    rounding = up((ORDER + 1) * UNIT * np.abs(coefficients).sum(axis=0))
    return Ball(value, rounding)


def at_beginning(coefficients: np.ndarray) -> Ball:
    """Enclose the values of polynomials at s = -1."""
    return _enclosed_sum(_POWERS_OF_MINUS_ONE, coefficients)


def at_end(coefficients: np.ndarray) -> Ball:
    """Enclose the values of polynomials at s = 1."""
    return _enclosed_sum(_POWERS_OF_ONE, coefficients)


@dataclass(frozen=True)
class PiecewiseOrbit:
    """A polynomial p for each of N pieces of time. They need not join up."""

    edges: np.ndarray  # (N + 1,)
    coefficients: np.ndarray  # (ORDER + 1, N, n), of the powers of s

    @staticmethod
    def along(field: Field, start: np.ndarray, edges: np.ndarray) -> "PiecewiseOrbit":
        """Follow the field's computed orbit from the start.

        Each p is that orbit's value at the piece's beginning, plus the integral of the polynomial that interpolates the
        rates at the nodes.
        """
        half = np.diff(edges) / 2
        node_times = edges[:-1] + half * (1 + _NODES[:, None])  # (ORDER, N)
        sorted_times, rows = np.unique(np.append(edges[:-1], node_times), return_inverse=True)
        path = field.follow(start[None], sorted_times)[0][rows]
        path = path.reshape(ORDER + 1, len(half), -1)  # at the beginnings, and then at each node

        rates = np.array([field.rates(times, states) for times, states in zip(node_times, path[1:])])
        coefficients = np.tensordot(_INTEGRAL, rates, 1) * half[:, None]
        coefficients[0] += path[0]
        return PiecewiseOrbit(edges, coefficients)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def part(self, first: int, end: int) -> "PiecewiseOrbit":
        """Return the pieces from `first` up to `end`, without that one."""
        return PiecewiseOrbit(self.edges[first : end + 1], self.coefficients[:, first:end])

    @property
    def half(self) -> np.ndarray:
        """Half of each piece's length (N,)."""
        return np.diff(self.edges) / 2

    @property
    def model(self) -> TaylorModel:
        """The polynomials as Taylor models (N, n) with no remainder."""
        return TaylorModel(BASIS, self.coefficients, np.zeros(self.coefficients.shape[1:]))

    def place(self, drive: Drive) -> Place:
        """Return the models of the states, the inputs and the time along these polynomials."""
        time_coefficients = np.zeros((ORDER + 1, len(self)))
        time_coefficients[0] = self.edges[:-1] + self.half
        time_coefficients[1] = self.half
        time = TaylorModel(BASIS, time_coefficients, np.zeros(len(self)))

        inputs = [_signal_model(signal, time, self.edges) for signal in drive.signals]
        return Place(states=self.model, inputs=inputs, time=time)

    def gaps(self, scale: np.ndarray) -> np.ndarray:
        """Return an upper bound (N - 1,) of the scaled distance from each polynomial's end to the next one's beginning.

        A gap that is not known counts as 1, which is wider than any tube.
        """
        differences = at_end(self.coefficients[:, :-1]) - at_beginning(self.coefficients[:, 1:])
        return np.nan_to_num(norm(differences.magnitude / scale), nan=1.0)
